"""Backtape: an event-sourced backtester for trading agents."""
