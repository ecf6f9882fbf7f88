"""Reinforcement learning: the Gymnasium environment, and a trained agent as a policy."""
