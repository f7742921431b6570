"""The chance that a queue overflows, by multilevel splitting."""
