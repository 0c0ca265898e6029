"""Pure folds from a run's events to what people read: equity, trades, metrics, snapshots."""
