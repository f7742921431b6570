"""What a loop needs from the system that it tunes."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from trimtab.daemon.config_models import LoopConfig
from trimtab.daemon.wire import Connection, Message
from trimtab.decision import Decision
from trimtab.knobs import Knob
from trimtab.readings import Reading
from trimtab.saved import State
from trimtab.spsa.space import Values
from trimtab.spsa.tuner import Trial


class Adapter(ABC):
    """One outside system. The daemon owns the tuner, windows, time-outs, retries, metrics and state."""

    Config: ClassVar[type[LoopConfig]] = LoopConfig

    def __init__(self, config: Any) -> None:
        """`config` is an instance of `Config`. Contact nothing here."""
        self.config = config

    async def open(self) -> None:  # noqa: B027
        """Connect. After an error in any method, the daemon calls `close`, waits, and calls this again."""

    async def close(self) -> None:  # noqa: B027
        """Let go of whatever `open` took, even if it failed halfway."""

    @abstractmethod
    def knobs(self) -> Mapping[str, Knob]:
        """What may be set. Called after each `open`."""

    @abstractmethod
    async def apply(self, trial: Trial) -> None:
        """Put `trial.values` into effect."""

    @abstractmethod
    async def collect(self, trial: Trial) -> Iterable[float | None]:
        """The losses measured under this trial since the last call. Return at once, with none if there are none."""


class Tuning(ABC):
    """A tuner joined to its system: all that a loop runs.

    An `Adapter` gets one that measures windows. A scheduler that learns from each job, as the pool does, is its own.
    """

    Config: ClassVar[type[LoopConfig]]

    @abstractmethod
    def __init__(self, config: Any) -> None: ...

    @abstractmethod
    def resume(self, saved: State) -> None:
        """Go on from an earlier `state()`. Raises `StateError`, having changed nothing, if it is unusable."""

    @abstractmethod
    def state(self) -> State | None: ...

    async def open(self) -> None:  # noqa: B027
        """May be called again after `close`."""

    async def close(self) -> None: ...  # noqa: B027

    @abstractmethod
    async def next_decision(self) -> Decision: ...

    @property
    @abstractmethod
    def settings(self) -> Values:
        """What is in effect now. This, `estimate` and `readings` are read from the metrics thread."""

    @property
    @abstractmethod
    def estimate(self) -> Values: ...

    def readings(self) -> Iterable[Reading]:
        return ()

    commands: ClassVar[frozenset[str]] = frozenset()

    async def serve(self, request: Message, connection: Connection) -> None:
        """Answer one of `commands` from the control socket."""
        raise NotImplementedError


AdapterClass = type[Adapter] | type[Tuning]
