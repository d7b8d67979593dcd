"""Scoring the default model on tables that its prior has not seen."""
