"""One cluster that all users share, by Benders decomposition (docs/solver.md).

A batch of clusters is an integer array [n, B] of station indices, padded with -1. Work is counted
in units of about a nanosecond, and never timed.
"""
