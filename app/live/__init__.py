"""Paper trading: a live source of ticks for the same engine."""
