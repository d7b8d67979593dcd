"""Fetching raw files from public services."""
