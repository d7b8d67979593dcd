"""What if: the draws of a fitted run, pivoted to a scenario."""
