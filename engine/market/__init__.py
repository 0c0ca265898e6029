"""Market data: from columns to ticks, and from ticks to what the agent sees."""
