"""The outside world: the bus, the cache, files, exchanges, models and workers."""
