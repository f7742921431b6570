"""`trimtab demo`: trimtab at work on real processes."""
