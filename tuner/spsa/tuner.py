"""`Tuner`: SPSA behind ask and tell."""

import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from trimtab import checks
from trimtab.decision import Decision
from trimtab.knobs import Knob, Vector, described
from trimtab.readings import Reading, knob_readings
from trimtab.saved import State, envelope, fields_of, load_fields, opening
from trimtab.spsa.gains import Finding
from trimtab.spsa.space import Space, Values
from trimtab.spsa.tracker import Limits, Tracker

TRIES_PER_PROBE = 3

FIRST_OF_PAIR = Decision("probe", "measured one probe; the step waits for the opposite one")
TRY_AGAIN = Decision("skip", "nothing was measured; the same probe will be tried again")
GIVE_UP = Decision("skip", f"nothing was measured in {TRIES_PER_PROBE} tries; moving on to other probes")

# What is done about each finding, and how it is explained after the two losses.
OUTCOMES = {
    Finding.ORDINARY: ("step", ""),
    Finding.CLIPPED: ("step", ", a gap so unusual that only part of it was believed"),
    Finding.JUMP: ("jump", ", both far above the recent level, so steps are longer for now"),
    Finding.WILD: ("hold", ", too far from all recent losses to believe yet"),
    Finding.FLAT: ("hold", ", which shows no slope"),
    Finding.RESTART: ("hold", "; the loss has changed its scale, so the gains will be calibrated again"),
}


class Trial:
    """A setting to measure. `values` maps each knob's name to a float, an int or a dict of shares."""

    __slots__ = ("_tuner", "id", "values")

    def __init__(self, id: int, values: Values, tuner: "Tuner | None") -> None:
        self.id, self.values, self._tuner = id, values, tuner

    def __repr__(self) -> str:
        return f"Trial(id={self.id}, values={self.values})"


@dataclass(slots=True)
class Progress:
    told: int = 0
    ignored: int = 0
    drawn: bool = False
    asked: bool = False
    side: int = 0
    first_loss: float = 0.0
    tries: int = 0
    abandoned_pairs: int = 0  # in a row


class Tuner:
    """Keeps any knobs near the setting with the lowest loss. Safe to call from many threads.

    `step` and `probe` fix SPSA's α and β, which are otherwise calibrated. `max_step` caps how far a step or a probe
    moves any knob. All three are in fractions of a knob's range.
    """

    def __init__(
        self,
        knobs: Mapping[str, Knob],
        *,
        seed: int | None = None,
        step: float | None = None,
        probe: float | None = None,
        max_step: float | None = None,
    ) -> None:
        self._space = Space(knobs)
        self._limits = Limits(
            None if step is None else checks.positive("step", step),
            _fraction("probe", probe, most=0.5),
            _fraction("max_step", max_step, most=1.0),
        )
        self._tracker = Tracker(self._space, self._limits, seed)
        self._progress = Progress()
        self._trial: Trial | None = None
        self._asked_before_restore = False
        self._lock = threading.Lock()

    @property
    def estimate(self) -> Values:
        """The best values so far, in the same shape as a trial's."""
        point = self._tracker.estimate
        if (point == self._space.start).all():  # give back the very numbers that were given, with no rounding
            return {name: knob._description()["start"] for name, knob in self._space.knobs.items()}
        return self._space.values(point)

    @property
    def ignored(self) -> int:
        """How many losses were missing, NaN or infinite."""
        return self._progress.ignored

    def ask(self) -> Trial:
        """The trial to measure next. Until it is told, asking again returns that same trial."""
        with self._lock:
            if self._trial is None:
                progress = self._progress
                if not progress.drawn:
                    # If one side never gives a measurement, a narrower pair may.
                    self._tracker.draw(narrowing=0.5 ** (progress.abandoned_pairs % 4))
                progress.drawn = progress.asked = True
                self._trial = Trial(progress.told + 1, self._probe_values(), self)
            return self._trial

    def tell(self, trial: Trial, loss: float | None) -> Decision:
        """Report a trial's loss; lower is better. None, NaN and infinity mean that nothing was measured."""
        measured = checks.measurement("loss", loss)
        with self._lock:
            if trial is None or trial is not self._trial:
                self._check_inherited(trial)
            progress = self._progress
            self._trial, self._asked_before_restore, progress.asked = None, False, False
            progress.told += 1
            if measured is None:
                return self._nothing_measured()
            progress.tries = 0
            if not progress.side:
                progress.side, progress.first_loss = 1, measured
                return FIRST_OF_PAIR
            progress.side, progress.drawn, progress.abandoned_pairs = 0, False, 0
            return self._step(progress.first_loss, measured)

    def _probe_values(self) -> Values:
        return self._space.values(self._tracker.probes[self._progress.side])

    def _check_inherited(self, trial: Trial) -> None:
        """Beside its own open trial, a tuner takes only the one that was open in the state it was restored from."""
        if not isinstance(trial, Trial):
            raise TypeError(f"tell() needs the trial that ask() returned, not {trial!r}")
        if trial._tuner is self:
            raise ValueError(f"trial {trial.id} was already told; ask() for the next one")
        if not (
            self._asked_before_restore and (trial.id, trial.values) == (self._progress.told + 1, self._probe_values())
        ):
            raise ValueError(f"trial {trial.id} came from another tuner")

    def _nothing_measured(self) -> Decision:
        progress = self._progress
        progress.ignored += 1
        progress.tries += 1
        if progress.tries < TRIES_PER_PROBE:
            return TRY_AGAIN
        progress.side, progress.tries, progress.drawn = 0, 0, False
        progress.abandoned_pairs += 1
        return GIVE_UP

    def _step(self, first: float, second: float) -> Decision:
        space, before = self._space, self._tracker.estimate
        action, remark = OUTCOMES[self._tracker.step(first, second)]
        after = self._tracker.estimate
        return Decision(
            action,
            lambda: (
                f"{space.largest_change(before, after)}: the probes gave losses of {first:.5g} and {second:.5g}{remark}"
            ),
        )

    def _jump_to(self, point: Vector) -> None:
        """Go on from here with the same gains. The pair under way is dropped."""
        with self._lock:
            progress, self._trial = self._progress, None
            progress.side, progress.tries, progress.drawn, progress.asked = 0, 0, False, False
            self._tracker.jump_to(point)

    def _readings(self) -> Iterable[Reading]:
        trial, estimate = self._trial, self.estimate
        return knob_readings(trial.values if trial else estimate, estimate)

    def state(self) -> State:
        """Everything the tuner knows, as strict JSON."""
        with self._lock:
            return envelope(
                "Tuner",
                knobs=[[name, knob._description()] for name, knob in self._space.knobs.items()],
                limits=self._limits._asdict(),
                progress=fields_of(self._progress),
                tracker=self._tracker.state(),
            )

    @classmethod
    def restore(cls, state: State) -> Self:
        """A tuner that goes on exactly as the one that gave `state` would."""
        with opening(state, "Tuner"):
            tuner = cls({name: described(knob) for name, knob in state["knobs"]}, **state["limits"])
            load_fields(tuner._progress, state["progress"])
            tuner._tracker.load(state["tracker"])
            tuner._asked_before_restore = tuner._progress.asked
        return tuner


def _fraction(name: str, value: float | None, most: float) -> float | None:
    if value is not None and checks.positive(name, value) > most:
        raise ValueError(f"{name} is a fraction of each knob's range, at most {most}, not {value}")
    return None if value is None else float(value)
