"""Constant-step tracking SPSA on one noisy loss."""
