"""From a file or DataFrame to a table."""
