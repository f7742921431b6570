"""The `pool` adapter: the pool as a loop of the daemon."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Self

from pydantic import Field, field_validator, model_validator

from trimtab.adapters.pool.embedded import usable_cores
from trimtab.adapters.pool.remote import RemoteJob
from trimtab.adapters.pool.scheduler import (
    DEFAULT_HIGH,
    DEFAULT_LOW,
    DEFAULT_QUEUE_LIMIT,
    DEFAULT_START,
    PoolFull,
    Scheduler,
)
from trimtab.daemon.adapter import Tuning
from trimtab.daemon.config_models import LoopConfig, Section
from trimtab.daemon.wire import Connection, Message
from trimtab.decision import Decision
from trimtab.quantum.objective import Objective
from trimtab.quantum.tuner import QuantumTuner
from trimtab.readings import Reading
from trimtab.saved import State
from trimtab.spsa.space import Values

UNLOGGED_DECISIONS = 1000


class QuantumBounds(Section):
    low: float = Field(default=DEFAULT_LOW, ge=0.001)
    high: float = Field(default=DEFAULT_HIGH, gt=0)
    start: float | None = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        QuantumTuner(self.low, self.high, self.start)
        return self

    @property
    def first(self) -> float:
        return self.start or min(max(DEFAULT_START, self.low), self.high)


class PoolConfig(LoopConfig):
    slots: int = Field(default_factory=usable_cores, ge=1, le=4096)
    quantum: QuantumBounds = QuantumBounds()
    objective: str = "wait"
    queue_limit: int = Field(default=DEFAULT_QUEUE_LIMIT, ge=1, le=100_000)

    @field_validator("objective")
    @classmethod
    def _known(cls, name: str) -> str:
        return Objective(name).name


class PoolAdapter(Tuning):
    Config = PoolConfig
    commands = frozenset({"submit"})

    def __init__(self, config: PoolConfig, clock: Callable[[], float] = time.monotonic) -> None:
        self._config, self._clock = config, clock
        self._decisions: asyncio.Queue[Decision] = asyncio.Queue(UNLOGGED_DECISIONS)
        self._scheduler = Scheduler(self._new_tuner(), config.queue_limit)

    def _new_tuner(self) -> QuantumTuner:
        config, window = self._config, self._config.window
        return QuantumTuner(
            config.quantum.low,
            config.quantum.high,
            config.quantum.first,
            objective=config.objective,
            slots=config.slots,
            window_jobs=window.samples if window else 0,
            window_seconds=window.seconds if window else 0.0,
            clock=self._clock,
            on_decision=self._decided,
        )

    def _decided(self, decision: Decision) -> None:
        with suppress(asyncio.QueueFull):
            self._decisions.put_nowait(decision)

    def resume(self, saved: State) -> None:
        tuner = self._new_tuner()
        tuner._adopt(saved)
        self._scheduler = Scheduler(tuner, self._config.queue_limit)

    def state(self) -> State:
        return self._scheduler.tuner.state()

    async def next_decision(self) -> Decision:
        return await self._decisions.get()

    @property
    def settings(self) -> Values:
        return {"quantum": self._scheduler.tuner.quantum}

    @property
    def estimate(self) -> Values:
        return {"quantum": self._scheduler.tuner.estimate}

    async def serve(self, request: Message, connection: Connection) -> None:
        job = RemoteJob(connection)
        try:
            await self._scheduler.serve(job)
        except PoolFull as error:
            connection.send(error=str(error))
        self._scheduler.totals.cpu += job.cpu_seconds

    def readings(self) -> Iterator[Reading]:
        return self._scheduler.readings()
