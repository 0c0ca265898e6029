"""What a reader has to know before trusting a run's figures. A warning gives a count, an instance and a remedy."""

from backtape.projections.figures import counted

__all__ = ["counted"]
