"""Spatial interaction models under the Harris-Wilson prior."""
