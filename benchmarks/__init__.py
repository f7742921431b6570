"""Measures the figures in the docs. Run with `make bench`."""
