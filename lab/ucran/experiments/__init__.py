"""Comparing policies, replaying recordings and reproducing the paper."""
