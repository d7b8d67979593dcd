"""The study area on the ground: its zones, facilities and streets, and edge correction."""
