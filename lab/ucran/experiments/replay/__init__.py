"""`ucran replay`: running a recording again, and exporting it."""
