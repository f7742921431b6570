"""The daemon as a whole."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

from trimtab.daemon.config import Config, ConfiguredLoop
from trimtab.daemon.control import serving_control
from trimtab.daemon.loop import Loop
from trimtab.daemon.metrics import registry_of, serving_metrics
from trimtab.daemon.store import locked
from trimtab.text import InputError

log = logging.getLogger("trimtab")


class Daemon(NamedTuple):
    loops: list[Loop]
    metrics_url: str


@asynccontextmanager
async def running(config: Config, metrics_addresses: Sequence[tuple[str, int]] = ()) -> AsyncIterator[Daemon]:
    """Runs every loop for the length of the block, and saves their state after it.

    `metrics_addresses`, if given, are tried in turn in place of the config's.
    """
    async with AsyncExitStack() as stack:
        stack.enter_context(locked(config.state_dir))
        # One thread, so that saves land in order and a slow disk stalls no loop.
        disk = stack.enter_context(ThreadPoolExecutor(1, "trimtab-save"))
        loops = [_resumed(configured, config, disk) for configured in config.loops]
        metrics_url = stack.enter_context(
            serving_metrics(metrics_addresses or [config.metrics_address], registry_of(loops))
        )
        tunings = {loop.name: loop.tuning for loop in loops}
        control = await stack.enter_async_context(AsyncExitStack())
        await control.enter_async_context(serving_control(config.control_socket, config.control_group, tunings))
        tasks = [asyncio.create_task(loop.run()) for loop in loops]
        log.info("tuning %s; metrics at %s", ", ".join(tunings), metrics_url)
        try:
            yield Daemon(loops, metrics_url)
        finally:
            await control.aclose()  # clients first, so that no job waits on a slow adapter or disk
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)


def _resumed(configured: ConfiguredLoop, config: Config, disk: ThreadPoolExecutor) -> Loop:
    try:
        loop = Loop(configured, config.state_dir, disk)
    except Exception as error:
        raise InputError(f"loop {configured.config.name!r}: its adapter cannot be set up: {error}") from None
    loop.resume()
    return loop
