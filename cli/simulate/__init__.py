"""`trimtab simulate` and `trimtab trace`."""
