"""`trimtab run`."""

import asyncio
import logging
import os
import resource
import signal
from contextlib import suppress
from pathlib import Path

from trimtab.adapters.registry import Registry
from trimtab.daemon.config import Config, load_config
from trimtab.daemon.service import running

log = logging.getLogger("trimtab")


def run_daemon(config_path: Path) -> None:
    config = load_config(config_path, Registry())
    log_to_stderr()
    allow_many_open_files()
    asyncio.run(_until_stopped(config))


def log_to_stderr() -> None:
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "  # the journal adds its own
    logging.basicConfig(format=f"{stamp}%(levelname)s %(message)s")
    log.setLevel(logging.INFO)


def allow_many_open_files() -> None:
    """Each job in a pool holds a socket open."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def stop_on_signals() -> asyncio.Event:
    stop = asyncio.Event()
    for number in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop


async def _until_stopped(config: Config) -> None:
    stop = stop_on_signals()
    async with running(config):
        await stop.wait()
    log.info("stopped")
