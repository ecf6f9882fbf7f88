"""Readers for users' own files: sites, requests, GPS tracks and CSI traces.

A table passes through four steps. `unpacking` and `decoding` give its bytes. `formats` picks the
adapter for its layout, which gives a `Sheet`: headings, and rows of text in batches. `tables`
collects the columns that have a role. `places` and `requests` turn those into numbers.

The readers of tables need Arrow, so the world imports them only when a scenario names a table.
"""
