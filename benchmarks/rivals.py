"""Other optimisers on the moving bowls. Each is reported at the best of several settings, one for all the cases."""

import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import cmaes
import nevergrad
import noisyopt
import numpy as np
import optuna

from benchmarks.bowls import hindsight_regrets, tuned_regret
from benchmarks.figures import Figures, on_all_cores, table
from benchmarks.moving_bowl import CASES, TRIALS, Bowl, Case

Method = Callable[[Bowl, int], object]


def new_cma(knobs: int, seed: int, lr_adapt: bool = False) -> cmaes.CMA:
    size = max(knobs, 2)  # it needs two dimensions; the bowl ignores the spare one
    return cmaes.CMA(np.full(size, 0.5), 0.2, bounds=np.tile([0.0, 1.0], (size, 1)), seed=seed, lr_adapt=lr_adapt)


def cma(bowl: Bowl, seed: int, least_spread: float = 0.0, lr_adapt: bool = False) -> None:
    optimiser = new_cma(bowl.knobs, seed, lr_adapt)
    while not bowl.over:
        points = [optimiser.ask() for _ in range(optimiser.population_size)]
        optimiser.tell([(point, bowl.measure(point)) for point in points])
        # It has no option for tracking, so it is kept from collapsing by hand.
        spread = np.sqrt(np.diag(optimiser._C)[: bowl.knobs].mean())
        optimiser._sigma = max(optimiser._sigma, least_spread / spread)


def noisy_spsa(bowl: Bowl, seed: int, normalise: bool = False, **gains: float) -> None:
    np.random.seed(seed)
    start = np.full(bowl.knobs, 0.5)
    unit = bowl.measure(start) if normalise else 1.0
    bounds = [[0, 1]] * bowl.knobs
    noisyopt.minimizeSPSA(
        lambda x: bowl.measure(x) / unit, start, bounds=bounds, niter=TRIALS // 2, paired=False, **gains
    )


def never(bowl: Bowl, seed: int, name: str) -> None:
    np.random.seed(seed)
    size = max(bowl.knobs, 2) if "CMA" in name else bowl.knobs
    space = nevergrad.p.Array(init=np.full(size, 0.5), lower=0.0, upper=1.0)
    space.random_state.seed(seed)
    optimiser = nevergrad.optimizers.registry[name](space, budget=TRIALS)
    while not bowl.over:
        candidate = optimiser.ask()
        optimiser.tell(candidate, bowl.measure(candidate.value))


def tpe(bowl: Bowl, seed: int, restart: int) -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {f"knob{index}": optuna.distributions.FloatDistribution(0, 1) for index in range(bowl.knobs)}
    while not bowl.over:
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed + bowl.trials, multivariate=True))
        for _ in range(restart):
            trial = study.ask(space)
            study.tell(trial, bowl.measure([trial.params[name] for name in space]))


METHODS: dict[str, dict[str, Method]] = {
    "trimtab": {"defaults": tuned_regret},
    "cmaes": {
        "defaults": cma,
        "learning-rate adaptation": partial(cma, lr_adapt=True),
        **{f"spread kept over {least}": partial(cma, least_spread=least) for least in (0.01, 0.02, 0.04, 0.08)},
    },
    "noisyopt": {
        "defaults": noisy_spsa,
        **{
            f"constant a={a}, c={c}, loss divided by its first value": partial(
                noisy_spsa, normalise=True, a=a, c=c, alpha=0, gamma=0
            )
            for a in (0.001, 0.003, 0.01, 0.03)
            for c in (0.03, 0.06, 0.12)
        },
    },
    "nevergrad": {name: partial(never, name=name) for name in ("TBPSA", "SPSA", "NoisyOnePlusOne", "DiagonalCMA")},
    "Optuna": {f"TPE, restarted every {trials} trials": partial(tpe, restart=trials) for trials in (125, 375)},
}


def regret(library: str, setting: str, case: Case, seed: int) -> float:
    bowl = Bowl(case, seed)
    with warnings.catch_warnings(action="ignore"):
        METHODS[library][setting](bowl, seed)
    return bowl.regret


def measure(seed: int) -> Figures:
    plain = np.array(on_all_cores(hindsight_regrets, [(case, range(seed, seed + 1)) for case in CASES]))[:, 0]
    best = {}
    for library, settings in METHODS.items():
        calls = [(library, setting, case, seed) for setting in settings for case in CASES]
        ratios = np.reshape(on_all_cores(regret, calls), (len(settings), -1)) / plain
        best[library] = min(zip(settings, ratios, strict=True), key=lambda entry: geometric_mean(entry[1]))
    ours = best["trimtab"][1]
    rows = [
        [
            library,
            f"{setting} (best of {len(METHODS[library])})" if library != "trimtab" else setting,
            geometric_mean(ratios),
            float(ratios.max()),
            f"{(ratios < ours).sum()} of {len(CASES)}" if library != "trimtab" else "",
        ]
        for library, (setting, ratios) in best.items()
    ]
    return {"rivals": table(["Library", "Setting", "Geometric mean", "Worst case", "Cases it beats trimtab"], rows)}
