"""What fits the shipped priors, validates them, or reproduces the paper. No run imports it."""
