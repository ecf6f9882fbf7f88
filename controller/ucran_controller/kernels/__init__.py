"""Compiled numerical routines. Channels are scaled so that noise has unit power."""
