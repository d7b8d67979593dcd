"""Fitting the prior of the modes."""
