"""Tuning through an `Adapter`: apply a trial, measure it over a window, tell the tuner."""

import asyncio
import copy
import logging
from collections.abc import Awaitable, Mapping
from typing import TypeVar

import numpy as np

from trimtab import checks
from trimtab.daemon.adapter import Adapter, Tuning
from trimtab.daemon.config_models import Window
from trimtab.daemon.pace import REAL_TIME, Pace
from trimtab.daemon.samples import ErrorRate, Ignored
from trimtab.decision import Decision
from trimtab.knobs import Knob, Range, Shares
from trimtab.saved import State
from trimtab.spsa.space import Values
from trimtab.spsa.tuner import Trial, Tuner

log = logging.getLogger("trimtab")
T = TypeVar("T")

DEFAULT_WINDOW = Window(seconds=10.0)
CALL_SECONDS = 30.0
LEAST_PATIENCE_SECONDS = 60.0
POLLS_PER_WINDOW = 4


class WindowedTuning(Tuning):
    def __init__(self, adapter: Adapter, pace: Pace = REAL_TIME) -> None:
        self._adapter, self._pace = adapter, pace
        self._window: Window = adapter.config.window or DEFAULT_WINDOW
        self._tuner: Tuner | None = None
        self._settings: Values = {}

    def resume(self, saved: State) -> None:
        self._tuner = Tuner.restore(saved)

    def state(self) -> State | None:
        return self._tuner.state() if self._tuner else None

    @property
    def settings(self) -> Values:
        return self._settings

    @property
    def estimate(self) -> Values:
        return self._tuner.estimate if self._tuner else {}

    async def open(self) -> None:
        await _in_time("open", self._adapter.open())
        knobs = self._adapter.knobs()
        if self._tuner is None:
            self._tuner = Tuner(knobs)
        elif _limits(knobs) != _limits(self._tuner._space.knobs):
            log.info("%s: the knobs have changed, so the gains will be calibrated again", self._adapter.config.name)
            self._tuner = Tuner({name: _starting_near(knob, self.estimate.get(name)) for name, knob in knobs.items()})

    async def close(self) -> None:
        await _in_time("close", self._adapter.close())

    async def next_decision(self) -> Decision:
        assert self._tuner
        trial = self._tuner.ask()
        await _in_time("apply", self._adapter.apply(trial))
        self._settings = trial.values
        return self._tuner.tell(trial, await self._measure(trial))

    async def _measure(self, trial: Trial) -> float | None:
        """The window's mean loss, or None if no sample comes for a long time before it has enough."""
        window, clock = self._window, self._pace.now
        poll = min(max(window.seconds / POLLS_PER_WINDOW, 0.005), 1.0) if window.seconds else 0.1
        patience = max(LEAST_PATIENCE_SECONDS, 5 * window.seconds)
        began = last_sample = clock()
        mean, samples = 0.0, 0
        while samples < window.samples or clock() - began < window.seconds:
            if clock() - last_sample > patience:
                return None
            await self._pace.sleep(poll)
            for sample in await _in_time("collect", self._adapter.collect(trial)):
                if isinstance(sample, Ignored | ErrorRate):
                    continue
                if (loss := checks.measurement("a loss from collect()", sample)) is not None:
                    samples, last_sample = samples + 1, clock()
                    mean += loss / samples - mean / samples
        return mean


async def _in_time(method: str, call: Awaitable[T]) -> T:
    try:
        async with asyncio.timeout(CALL_SECONDS) as timeout:
            return await call
    except TimeoutError:
        if not timeout.expired():
            raise
        raise TimeoutError(f"the adapter's {method}() took over {CALL_SECONDS:g} s") from None


def _limits(knobs: Mapping[str, Knob]) -> dict[str, State]:
    return {name: knob._description() | {"start": None} for name, knob in knobs.items()}


def _starting_near(knob: Knob, learned: object) -> Knob:
    if isinstance(knob, Range) and isinstance(learned, int | float):
        knob = copy.copy(knob)
        knob.start = min(max(round(learned) if knob.integer else float(learned), knob.low), knob.high)
    elif isinstance(knob, Shares) and isinstance(learned, dict):
        knob = copy.copy(knob)
        knob.start = knob._setting(knob._nearest(np.array([learned.get(n, knob.start[n]) for n in knob.names])))
    return knob
