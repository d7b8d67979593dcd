"""The field and the tables, given known cells and observations."""
