"""The commands and their flags."""

import click

COMMANDS: tuple[click.Command, ...] = ()
