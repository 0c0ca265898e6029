"""Whole-array indicators: computed ahead, checked on cut histories, and released one row at a time."""
