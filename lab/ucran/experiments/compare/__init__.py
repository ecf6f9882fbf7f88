"""Running several policies on the same worlds, and reporting how they differ."""
