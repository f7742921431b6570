"""Comparing policies on the same jobs: the tuner, fixed settings and the usual rivals."""
