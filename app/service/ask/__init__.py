"""Making chosen decisions of a run again, from their recorded state."""
