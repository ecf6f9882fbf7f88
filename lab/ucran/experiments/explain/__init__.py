"""`ucran explain`: what happened to one user in a span of a recording, and why."""
