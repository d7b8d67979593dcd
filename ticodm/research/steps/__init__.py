"""The functions that the workflow's research rules run."""
