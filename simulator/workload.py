"""Jobs to serve: when each arrives and how much work it needs."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Workload:
    """In seconds, in order of arrival."""

    arrivals: list[float]
    sizes: list[float]

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def mean_work(self) -> float:
        return sum(self.sizes) / len(self)

    @property
    def span(self) -> float:
        return self.arrivals[-1] - self.arrivals[0]

    def first(self, jobs: int) -> "Workload":
        return Workload(self.arrivals[:jobs], self.sizes[:jobs])

    def scaled(self, mean_work: float, load: float) -> "Workload":
        """The same pattern from time 0, with this mean work and this load on one slot."""
        size_scale = mean_work / self.mean_work
        time_scale = len(self) * mean_work / load / self.span
        return Workload(
            [(arrival - self.arrivals[0]) * time_scale for arrival in self.arrivals],
            [size * size_scale for size in self.sizes],
        )

    def then(self, later: "Workload") -> "Workload":
        end = self.arrivals[-1]
        return Workload(self.arrivals + [end + arrival for arrival in later.arrivals], self.sizes + later.sizes)


def log_normal(jobs: int, mean_work: float, sigma: float, load: float, random: np.random.Generator) -> Workload:
    """Poisson arrivals; `sigma` is the standard deviation of the logarithm of the work."""
    arrivals = np.cumsum(random.exponential(mean_work / load, jobs))
    return Workload(arrivals.tolist(), (mean_work * random.lognormal(-(sigma**2) / 2, sigma, jobs)).tolist())
