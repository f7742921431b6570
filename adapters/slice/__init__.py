"""The kernel's time slice for a group of running processes."""
