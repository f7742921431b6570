"""Simulate, fit, move to the best rates on the fits, and repeat."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from trimtab.knobs import Vector
from trimtab.simulator.capacity.fits import GUESS_EVIDENCE, Fits
from trimtab.simulator.capacity.network import Network
from trimtab.simulator.capacity.run import Run, Sample

RUNS = 12
VISITS_PER_NODE, FEWEST_VISITS, MOST_VISITS = 50_000, 1_000_000, 10_000_000
NOISE = 25.0  # roughly the relative variance of a slope, times its evidence
MOST_GUESSED = 0.2  # of mean time, before a plan says so


@dataclass(frozen=True)
class Plan:
    network: Network
    rates: Vector
    times: Vector  # the mean job's, at each node
    equal_times: Vector  # the same at equal utilisation
    history: list[float]  # the mean time in each run
    tried: list[Vector]  # the rates of each run
    guessed: list[str]  # nodes that matter, and that the runs were too short to measure

    @property
    def mean_time(self) -> float:
        return float(self.times.sum())

    @property
    def equal_mean_time(self) -> float:
        return float(self.equal_times.sum())


def default_visits(network: Network) -> int:
    return min(max(VISITS_PER_NODE * len(network.nodes), FEWEST_VISITS), MOST_VISITS)


def plan(
    network: Network,
    seed: int,
    runs: int = RUNS,
    visits: int | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Plan:
    """The first run is at equal utilisation. The last tries the answer on the same sample, for a fair comparison."""
    fits, rates = Fits(network), network.equal_utilisation

    def run_on(sample: int) -> Run:
        run = Sample(network, visits or default_visits(network), np.random.default_rng([seed, sample])).run(rates)
        on_progress(len(fits.runs) + 1, runs)
        return run

    for sample in range(runs - 1):
        fits.runs.append(run_on(sample))
        rates = fits.best_rates()
    first, last = fits.runs[0], run_on(0)
    every = [*fits.runs, last]

    equal_times, last_times = fits.times(first.rates, [first]), fits.times(rates, [last])
    if _clearly_slower(last_times - equal_times, fits.evidence(first)):
        rates, times = first.rates, equal_times
    else:
        times = fits.times(rates, every[1:])
        # Both were lucky or unlucky alike on that sample, and the other runs say by how much.
        equal_times *= times.sum() / last_times.sum()
    unsure = np.sum([fits.evidence(run) for run in every], axis=0) < GUESS_EVIDENCE
    guessed = [network.names[node] for node in np.argsort(-times) if unsure[node]]
    return Plan(
        network,
        rates,
        times,
        equal_times,
        [run.mean_time for run in every],
        [run.rates for run in every],
        guessed if times @ unsure > MOST_GUESSED * times.sum() else [],
    )


def _clearly_slower(extra_times: Vector, evidence: Vector) -> bool:
    """By three standard errors. On one sample, the noise in a node's difference is in proportion to that difference."""
    return bool(extra_times.sum() > 3 * np.sqrt((extra_times**2 * NOISE / evidence).sum()))
