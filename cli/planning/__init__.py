"""`trimtab plan` and `trimtab risk`."""
