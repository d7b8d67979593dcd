"""Whole-number tables drawn from the Poisson law conditioned on constraints."""
