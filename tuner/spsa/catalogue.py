"""Each method by its name."""

from collections.abc import Callable

from trimtab.spsa.classic import METHODS, gradients
from trimtab.spsa.classic.monte_carlo import MonteCarlo
from trimtab.spsa.method import Limits, Method
from trimtab.spsa.space import Space
from trimtab.spsa.tracker import Tracker

MAKERS: dict[str, Callable[[Space, Limits, int | None], Method]] = {
    "tracking": Tracker,
    "two-sided": gradients.TwoSided,
    "one-sided": gradients.OneSided,
    "one-measurement": gradients.OneMeasurement,
    "kiefer-wolfowitz": gradients.KieferWolfowitz,
    "decaying": gradients.Decaying,
    "polyak": gradients.Polyak,
    "legendre-2": gradients.Legendre2,
    "legendre-5": gradients.Legendre5,
    "monte-carlo": MonteCarlo,
}


def new_method(name: str, space: Space, limits: Limits, seed: int | None) -> Method:
    if name not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}, not {name!r}")
    return MAKERS[name](space, limits, seed)
