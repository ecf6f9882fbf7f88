"""The command line and the experiments behind it. Only the command line is public."""
