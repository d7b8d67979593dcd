"""Splitting any model's tables by mode or by type of person."""
