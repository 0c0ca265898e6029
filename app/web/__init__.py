"""The HTTP API and the web app that `backtape serve` runs."""
