"""`QuantumTuner` on work that is not log-normal, including sizes whose hard floor looks like hidden switch cost."""

from collections.abc import Callable
from statistics import fmean, median

import numpy as np

from benchmarks.figures import Figures, on_all_cores, table
from benchmarks.hindsight import best_fixed, tuned_waits
from trimtab.simulator.workload import Workload

JOBS = 20_000
LOAD = 0.65
SWITCH_COST = 0.02
RUNS = 4

SHAPES: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "Exponential": lambda random: random.exponential(size=JOBS),
    "Pareto, α = 1.7": lambda random: 1 + random.pareto(1.7, JOBS),
    "Nine short jobs to one 25 times longer": lambda random: (
        random.choice([1, 25], JOBS, p=[0.9, 0.1]) * random.uniform(0.9, 1.1, JOBS)
    ),
    "Log-normal over a floor of 10% of the mean": lambda random: 0.34 + random.lognormal(0, 1.5, JOBS),
}


def ratio(shape: str, hidden_share: float, seed: int) -> float:
    random = np.random.default_rng(seed)
    arrivals = random.exponential(size=JOBS).cumsum()
    workload = Workload(arrivals.tolist(), SHAPES[shape](random).tolist()).scaled(1.0, LOAD)
    tuned = tuned_waits(workload, (0.01, 100, 25 if seed % 2 else 0.02), lambda _: SWITCH_COST, seed, hidden_share)
    return fmean(tuned) / best_fixed(workload, SWITCH_COST)[0]


def measure(seed: int) -> Figures:
    calls = [(shape, hidden, seed + run) for shape in SHAPES for hidden in (0.0, 0.9) for run in range(RUNS)]
    results = np.reshape(on_all_cores(ratio, calls), (len(SHAPES), 2, RUNS))
    rows = [
        [shape, *(f"{median(runs):.2f} ({max(runs):.2f})" for runs in pair)]
        for shape, pair in zip(SHAPES, results, strict=True)
    ]
    return {"shapes": table(["Work", "Nothing hidden: median (worst)", "90% hidden: median (worst)"], rows)}
