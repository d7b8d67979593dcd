"""A synthetic town, generated from a seed as the raw files that a real city comes in."""
