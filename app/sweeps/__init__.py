"""Sweeps: variants of one spec, run on the pool and ranked, with what the search itself is worth taken off."""
