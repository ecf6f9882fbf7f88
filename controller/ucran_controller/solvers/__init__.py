"""Optimisers for clusters and caches. They know nothing of policies."""
