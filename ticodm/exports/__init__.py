"""Draws in the formats that simulations and GIS programs read."""
