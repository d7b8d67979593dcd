"""Facilities, networks, travel costs and edge corrections."""
