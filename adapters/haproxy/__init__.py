"""Tunes the server weights of an HAProxy back end."""
