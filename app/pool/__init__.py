"""The worker pool. The bus is its queue and its only shared state."""
