"""`trimtab demo`: the real daemon tuning a pool of real processes."""
