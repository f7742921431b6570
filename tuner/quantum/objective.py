"""What a quantum is judged by."""

import math
import re
from collections.abc import Sequence

# Without a floor, one job of no length would be the whole of the mean slowdown.
SHORTEST_JOB_OVER_MEAN = 0.01


class Objective:
    """`"wait"`, `"slowdown"`, or a percentile of wait such as `"p95"`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._percentile: float | None = None
        if name in ("wait", "slowdown"):
            self.label = f"mean {name}"
        elif isinstance(name, str) and re.fullmatch(r"p[1-9][0-9](\.[0-9]+)?", name):
            self.label = f"{name} wait"
            self._percentile = float(name[1:]) / 100
        else:
            raise ValueError(f'objective must be "wait", "slowdown" or a percentile such as "p95", not {name!r}')

    def loss(self, waits: Sequence[float], sizes: Sequence[float]) -> float:
        """The objective as a pure number: times are in units of the mean job."""
        mean_size = sum(sizes) / len(sizes)
        if self.name == "slowdown":
            floor = SHORTEST_JOB_OVER_MEAN * mean_size
            return 1 + sum(wait / max(size, floor) for wait, size in zip(waits, sizes, strict=True)) / len(waits)
        if self._percentile is None:
            return sum(waits) / len(waits) / mean_size
        # A band of ranks around the percentile has a slope where a single rank has steps.
        spread = min(self._percentile, 1 - self._percentile) / 2
        first = int((self._percentile - spread) * len(waits))
        band = sorted(waits)[first : math.ceil((self._percentile + spread) * len(waits))]
        return sum(band) / len(band) / mean_size
