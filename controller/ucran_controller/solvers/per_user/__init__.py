"""A cluster for every user, as in cell-free MIMO, by Lagrangian relaxation (docs/per-user.md).

Shapes: T tasks, C candidate stations per task, O options (clusters of candidates), M stations.
A rank is a position among a task's candidates, and a station band is one station on one band.
"""
