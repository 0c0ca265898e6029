"""Playing a run that this process has claimed."""
