"""The joint model of Zachos, Damoulas and Girolami (2024)."""
