"""`Tuner` with features against the same `Tuner` without, on workloads that recur and on some that do not."""

import numpy as np

from benchmarks.figures import Figures, on_all_cores, table
from benchmarks.recurring import NOT_RECURRING, RECURRING, Workload

SEEDS = 16
TARGETS = dict.fromkeys(RECURRING, 0.5) | dict.fromkeys(NOT_RECURRING, 1.05)


def regrets(kind: str, seed: int) -> tuple[float, float, float]:
    """With memory, without it, and without it on other coins, which shows how much of a ratio is chance."""
    workload = Workload(kind, seed)
    return workload.regret(seed, True), workload.regret(seed, False), workload.regret(seed + SEEDS, False)


def _spread(ratios: np.ndarray) -> str:
    return f"{np.median(ratios):.2f} ({ratios.max():.2f})"


def measure(seed: int) -> Figures:
    runs = on_all_cores(regrets, [(kind, each) for kind in TARGETS for each in range(seed, seed + SEEDS)])
    rows = []
    for (kind, target), of_kind in zip(TARGETS.items(), np.reshape(runs, (-1, SEEDS, 3)), strict=True):
        remembering, plain, reseeded = of_kind.T
        ratios, in_all = remembering / plain, remembering.sum() / plain.sum()
        met = f"{(ratios <= target).sum()} of {SEEDS}"
        rows.append([kind, target, _spread(ratios), in_all, met, _spread(reseeded / plain)])
    return {"memory": table(["Workload", "Target", "Median (worst)", "All runs", "Runs on target", "Chance"], rows)}
