"""Tuning through an `Adapter`: the search, its fences, and the custody of the original setting."""
