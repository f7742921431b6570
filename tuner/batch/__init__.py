"""Splitting a divisible batch so that all nodes finish together."""
