"""Placing services at stations that need time to load them. See docs/loading.md.

Shapes: P stations that are remembered, whether or not they reported in this slot; K services;
N sampled users with C stations each. A user's place is its strongest station.
"""
