"""Fitting the shipped priors on true tables. No run imports this."""
