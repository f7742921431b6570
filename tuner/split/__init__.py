"""Splitting requests over nodes, one at a time."""
