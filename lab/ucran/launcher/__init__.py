"""`ucran up`: a deployment as processes on this machine."""
