"""Fitting the prior of the overdispersed model on true tables, and validating it."""
