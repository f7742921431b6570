"""Reading job logs, however they were saved. `read.read_log` is the way in."""
