"""The flows on a network of any model's tables, and the fit of a table to traffic counts."""
