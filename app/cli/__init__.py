"""The `backtape` command."""
