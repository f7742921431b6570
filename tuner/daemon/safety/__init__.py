"""What makes a loop safe to leave running: its modes, its guard and its proof of benefit."""
