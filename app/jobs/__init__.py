"""Comparison jobs: one agent under several models, day by day."""
