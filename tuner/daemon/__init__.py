"""The daemon: its config, loops, state, metrics and control socket."""
