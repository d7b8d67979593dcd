"""The fitted prior: features of pairs of zones, and the table that it expects."""
