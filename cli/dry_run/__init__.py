"""`trimtab run --dry-run`: the real daemon and the real config, on simulated systems."""
