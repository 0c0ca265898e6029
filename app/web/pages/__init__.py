"""The web app: its files, and the reading that only it needs. routes/pages.py serves them."""
