"""From rows to bars that are placed in time, with their corporate actions."""
