"""A run for people to read: as files, in a notebook, and as the view that the web app shares."""
