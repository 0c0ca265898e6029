"""Runs, ticks, skills and reports as the bus and the cache hold them."""
