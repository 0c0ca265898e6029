"""Each module here has a `router`, which the application mounts, and may have `metric_families` for /metrics."""
