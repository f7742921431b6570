"""A scenario: a system and the workload that it meets, as a TOML file."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationError, model_validator

from trimtab.daemon.config_errors import problems
from trimtab.daemon.config_file import read_table
from trimtab.daemon.config_models import Section
from trimtab.text import InputError

MOST_JOBS = 5_000_000
FOLDER = Path(str(files("trimtab.simulator"))) / "scenarios"

Positive = Annotated[float, Field(ge=1e-9, le=1e9)]
Seconds = Annotated[float, Field(ge=0, le=1e9)]


class Node(Section):
    name: str = Field(min_length=1, max_length=60)
    speed: Positive = 1.0
    workers: int = Field(default=1, ge=1, le=4096)
    delay: Seconds = 0.0  # a farm's round trip, or the fixed cost of a batch
    weight: Positive = 1.0  # the fixed setting


class Phase(Section):
    """A key that is left out keeps its value from the phase before."""

    jobs: int = Field(default=10_000, ge=1, le=MOST_JOBS)
    load: float = Field(default=0.7, ge=1e-6, le=100)
    arrivals: Literal["poisson", "bursty", "daily"] = "poisson"
    work: Literal["exponential", "lognormal", "pareto", "bimodal", "constant"] = "exponential"
    mean_work: Positive = 1.0
    shape: Positive | None = None
    switch_cost: Seconds = 0.0
    speeds: dict[str, Positive] = Field(default_factory=dict)
    faults: dict[str, Literal["fail", "hang"]] = Field(default_factory=dict)
    drift: bool = False

    @model_validator(mode="after")
    def _shape_fits(self) -> Self:
        least, most = {"lognormal": (0, 4), "pareto": (1, 100), "bimodal": (1, 1e6)}.get(self.work, (0, 1e9))
        if self.shape is not None and not least < self.shape <= most:
            raise ValueError(f"the shape of {self.work} work must be over {least:g} and at most {most:g}")
        return self


class Noise(Section):
    """On what the tuner is told, as shares of the truth."""

    bias: float = Field(default=0.0, gt=-1, le=100)
    scatter: float = Field(default=0.0, ge=0, le=3)
    swing: float = Field(default=0.0, ge=0, lt=1)
    period: int = Field(default=1000, ge=2)
    spike_chance: float = Field(default=0.0, ge=0, le=1)
    spike: Positive = 20.0


class Scenario(Section):
    description: str = ""
    system: Literal["round-robin", "farm", "batches"]
    slots: int = Field(default=1, ge=1, le=4096)
    quantum: Positive | None = None
    hidden_share: float = Field(default=0.0, ge=0, le=1)
    mode: Literal["least-loaded", "shares"] = "least-loaded"
    node: list[Node] = Field(default_factory=list, max_length=1000)
    phase: list[Phase] = Field(min_length=1, max_length=1000)
    noise: Noise = Noise()

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        names = [node.name for node in self.node]
        given = self.model_fields_set.union(*(phase.model_fields_set for phase in self.phase))
        if unused := given & UNUSED_KEYS[self.system]:
            raise ValueError(f"{min(unused)}: means nothing to the {self.system} system; remove it")
        if self.system != "round-robin" and len(set(names)) < max(len(names), 2):
            raise ValueError("node: give two or more [[node]] tables, each with a name of its own")
        if unknown := {name for phase in self.phase for name in (*phase.speeds, *phase.faults)} - set(names):
            raise ValueError(f"phase: there is no [[node]] called {min(unknown)!r}")
        most = MOST_JOBS // (100 if self.system == "batches" else 1)
        if sum(phase.jobs for phase in self.phase) > most:
            raise ValueError(f"phase: the jobs add up to over the limit of {most:,}")
        return self


UNUSED_KEYS = {
    "round-robin": {"mode", "node", "speeds", "faults"},
    "farm": {"slots", "quantum", "hidden_share", "switch_cost"},
    "batches": {"slots", "quantum", "hidden_share", "switch_cost", "mode", "load", "arrivals", "faults"},
}


def named_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(FOLDER.glob("*.toml"))}


def load_scenario(path: Path) -> Scenario:
    table = read_table(path)
    if isinstance(phases := table.get("phase"), list) and all(isinstance(phase, dict) for phase in phases):
        table["phase"] = _inherited(phases)
    try:
        return Scenario.model_validate(table)
    except ValidationError as error:
        found = dict.fromkeys(problems(error, Scenario))
        raise InputError("\n".join(f"{path}: {problem}" for problem in list(found)[:10])) from None


def _inherited(phases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    whole: list[dict[str, Any]] = []
    for phase in phases:
        before = {key: value for key, value in (whole[-1] if whole else {}).items() if key != "drift"}
        if "work" in phase:
            before.pop("shape", None)
        whole.append(before | phase)
        if isinstance(before.get("speeds"), dict) and isinstance(phase.get("speeds"), dict):
            whole[-1]["speeds"] = before["speeds"] | phase["speeds"]
    return whole
