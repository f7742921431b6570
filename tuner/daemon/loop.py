"""One loop: runs a tuning, logs and counts its decisions, contains its errors and saves its state."""

import asyncio
import logging
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from trimtab.daemon.adapter import Adapter, Tuning
from trimtab.daemon.config import ConfiguredLoop
from trimtab.daemon.store import StateFile
from trimtab.daemon.windows import WindowedTuning
from trimtab.saved import State
from trimtab.text import InputError

log = logging.getLogger("trimtab")

SECONDS_BETWEEN_SAVES = 2.0
FIRST_RETRY_SECONDS = 0.5
LONGEST_RETRY_SECONDS = 30.0


class Loop:
    def __init__(self, configured: ConfiguredLoop, state_dir: Path, disk: ThreadPoolExecutor) -> None:
        adapter = configured.build(configured.config)
        self.tuning: Tuning = WindowedTuning(adapter) if isinstance(adapter, Adapter) else adapter
        self.name = configured.config.name
        self.up = False
        self.decisions: Counter[str] = Counter()
        self.errors = {"adapter": 0, "save": 0}
        self._file = StateFile(state_dir, self.name, configured.config.adapter)
        self._disk = disk
        self._unsaved = asyncio.Event()
        self._saving_fails = False
        self._retry_seconds = FIRST_RETRY_SECONDS

    def resume(self) -> None:
        if self._file.load_into(self.tuning.resume):
            log.info("%s: resumed from %s", self.name, self._file.path)

    async def run(self) -> None:
        """Until cancelled."""
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._keep_tuning())
                tasks.create_task(self._keep_saving())
        finally:
            await self._save()

    async def _keep_tuning(self) -> None:
        while True:
            try:
                await self._tune()
            except Exception as error:
                self.errors["adapter"] += 1
                log.warning("%s: %s; trying again in %g s", self.name, _one_line(error), self._retry_seconds)
            finally:
                self.up = False
                await self._close()
            await asyncio.sleep(self._retry_seconds)
            self._retry_seconds = min(2 * self._retry_seconds, LONGEST_RETRY_SECONDS)

    async def _tune(self) -> None:
        await self.tuning.open()
        self.up = True
        while True:
            decision = await self.tuning.next_decision()
            log.info("%s: %s", self.name, decision)
            self.decisions[decision.action] += 1
            self._retry_seconds = FIRST_RETRY_SECONDS
            self._unsaved.set()

    async def _close(self) -> None:
        try:
            await self.tuning.close()
        except Exception as error:
            self.errors["adapter"] += 1
            log.warning("%s: while closing: %s", self.name, _one_line(error))

    async def _keep_saving(self) -> None:
        while True:
            await self._unsaved.wait()
            self._unsaved.clear()
            await self._save()
            await asyncio.sleep(SECONDS_BETWEEN_SAVES)

    async def _save(self) -> None:
        if (state := self.tuning.state()) is None:
            return
        if not await asyncio.get_running_loop().run_in_executor(self._disk, self._write, state):
            self._unsaved.set()

    def _write(self, state: State) -> bool:
        try:
            self._file.save(state)
        except (OSError, ValueError) as error:
            self.errors["save"] += 1
            if not self._saving_fails:
                log.warning("%s: cannot save %s, and goes on tuning: %s", self.name, self._file.path, error)
            self._saving_fails = True
        else:
            self._saving_fails = False
        return not self._saving_fails


def _one_line(error: Exception) -> str:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())
