"""Tuning the time quantum of a round-robin server."""
