"""The `ucran` command."""
