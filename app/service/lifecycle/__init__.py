"""Creating, continuing, replaying, moving and removing runs."""
