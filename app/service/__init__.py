"""Use cases, async and on a `Session`. The Python API, the CLI, workers and the web server all call these."""
