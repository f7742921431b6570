"""Sharing a budget of service rate over a queueing network."""
