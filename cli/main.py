"""The command line. Each command imports what it needs when it runs, so that `submit` starts quickly."""

import json
import sys
from pathlib import Path

import click

from trimtab.text import InputError

BAD_INPUT = 2
INTERRUPTED = 130

file_path = click.Path(path_type=Path, readable=False)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="trimtab")
def trimtab() -> None:
    """Keeps a running scheduler tuned. Try `trimtab demo` first."""


@trimtab.command()
@click.option("--split", is_flag=True, help="Split requests over unequal worker processes instead.")
@click.option("--trace", type=file_path, metavar="FILE", help="Take arrivals and sizes from an SWF job log.")
@click.option("--jobs", type=click.IntRange(10, 5000), help="Jobs in each run.  [default: 220, or 1500 with --split]")
@click.option("--seed", type=click.IntRange(min=0), default=1, show_default=True, help="Which workload to generate.")
@click.option(
    "--metrics-listen", metavar="HOST:PORT", help="[default: 127.0.0.1:9478, or a free port if that is taken]"
)
@json_option
def demo(
    split: bool, trace: Path | None, jobs: int | None, seed: int, metrics_listen: str | None, as_json: bool
) -> None:
    """Tune a pool of real processes, with no set-up."""
    if split and trace:
        raise click.UsageError("--trace is for the pool's demo, and cannot be combined with --split")
    if split:
        from trimtab.cli.demo.split import run_split_demo

        run_split_demo(jobs or 1500, seed, metrics_listen, as_json)
    else:
        from trimtab.cli.demo.command import run_demo

        run_demo(trace, jobs or 220, seed, metrics_listen, as_json)


@trimtab.command()
@click.argument("config", type=file_path)
def run(config: Path) -> None:
    """Run the daemon until SIGTERM or Ctrl-C."""
    from trimtab.cli.run import run_daemon

    run_daemon(config)


@trimtab.command()
@click.argument("config", type=file_path)
@json_option
def check(config: Path, as_json: bool) -> None:
    """Validate a config, contacting nothing."""
    from trimtab.adapters.registry import Registry
    from trimtab.daemon.config import load_config

    checked = load_config(config, Registry())
    loops = [{"name": loop.config.name, "adapter": loop.config.adapter} for loop in checked.loops]
    if as_json:
        paths = {"state_dir": str(checked.state_dir), "control_socket": str(checked.control_socket)}
        click.echo(json.dumps({"ok": True, "loops": loops, **paths}))
    else:
        listing = ", ".join(f"{loop['name']} ({loop['adapter']})" for loop in loops)
        click.echo(f"{config} is valid. Loops: {listing}. State goes in {checked.state_dir}.")


@trimtab.command(context_settings={"allow_interspersed_args": False})
@click.option("--config", type=file_path, required=True, metavar="CONFIG", help="The running daemon's config.")
@click.option("--loop", metavar="NAME", help="Which pool, if the daemon has several.")
@click.argument("command", nargs=-1, required=True, type=click.UNPROCESSED)
def submit(config: Path, loop: str | None, command: tuple[str, ...]) -> None:
    """Run COMMAND in the pool, passing on its input, output and exit status."""
    from trimtab.cli.submit import submit_job

    sys.exit(submit_job(config, loop, command))


def main() -> None:
    try:
        sys.exit(trimtab(prog_name="trimtab", standalone_mode=False))
    except InputError as error:
        for line in str(error).splitlines():
            click.echo(f"trimtab: {line}", err=True)
        sys.exit(BAD_INPUT)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        sys.exit(INTERRUPTED)
