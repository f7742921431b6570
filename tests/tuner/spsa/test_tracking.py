"""Whether the tuner finds and follows the best setting. Each test is held to the worst of several seeds."""

import math

import numpy as np
import pytest

from trimtab import Range, Shares, Tuner

pytestmark = pytest.mark.parametrize("seed", range(5))


def tune(tuner, loss, trials):
    for _ in range(trials):
        trial = tuner.ask()
        tuner.tell(trial, loss(trial.values))
    return tuner.estimate


def bowl(best, seed, noise=0.003):
    random = np.random.default_rng(seed)
    return lambda values: sum((values[name] - best[name]) ** 2 for name in best) + noise * random.exponential()


def plane(seed, **options):
    return Tuner({"x": Range(0, 1), "y": Range(0, 1)}, seed=seed, **options)


BEST = {"x": 0.2, "y": 0.85}


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-200, 0), (1e200, 0), (1, -1000), (1e6, -1e6)])
def test_any_scale_or_sign_of_loss(seed, scale, offset):
    loss = bowl(BEST, seed)
    assert tune(plane(seed), lambda values: scale * loss(values) + offset, 400) == pytest.approx(BEST, abs=0.05)


def test_speeds_up_after_a_jump(seed):
    tuner, moved = plane(seed), {"x": 0.8, "y": 0.3}
    tune(tuner, bowl(BEST, seed), 3000)
    assert tune(tuner, bowl(moved, seed), 120) == pytest.approx(moved, abs=0.08)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_follows_when_the_loss_changes_its_units(seed, factor):
    tuner, moved = plane(seed), {"x": 0.7, "y": 0.3}
    tune(tuner, bowl(BEST, seed), 500)
    loss = bowl(moved, seed)
    assert tune(tuner, lambda values: factor * loss(values), 600) == pytest.approx(moved, abs=0.06)


@pytest.mark.parametrize("wild", [None, math.nan, 1e3, -1e9, 1e300])
def test_wild_losses_harm_nothing(seed, wild):
    tuner, loss, random = plane(seed), bowl(BEST, seed), np.random.default_rng(seed + 50)
    tune(tuner, loss, 200)
    for _ in range(60):
        estimate = tune(tuner, lambda values: wild if random.random() < 0.04 else loss(values), 10)
        assert estimate == pytest.approx(BEST, abs=0.1)


def test_a_wild_first_loss_is_outgrown(seed):
    tuner = plane(seed)
    tuner.tell(tuner.ask(), 1e12)
    assert tune(tuner, bowl(BEST, seed), 500) == pytest.approx(BEST, abs=0.06)


def test_noise_that_always_favours_the_first_probe(seed):
    tuner, loss = plane(seed), bowl(BEST, seed)
    assert tune(tuner, lambda values: loss(values) + 0.05 * (tuner.ask().id % 2), 1500) == pytest.approx(BEST, abs=0.06)


def test_leaves_a_bound_when_the_best_comes_back_inside(seed):
    tuner = plane(seed)
    assert tune(tuner, bowl({"x": 1.5, "y": 0.4}, seed), 1000) == pytest.approx({"x": 1, "y": 0.4}, abs=0.06)
    assert tune(tuner, bowl(BEST, seed), 400) == pytest.approx(BEST, abs=0.06)


def test_a_flat_loss_moves_nothing(seed):
    assert tune(plane(seed), lambda _: 5.0, 200) == {"x": 0.5, "y": 0.5}


def test_gets_off_a_plateau(seed):
    tuner = Tuner({"x": Range(0, 1, start=0.8)}, seed=seed)
    assert tune(tuner, lambda values: min((values["x"] - 0.3) ** 2, 0.1), 300)["x"] == pytest.approx(0.3, abs=0.05)


def test_mixed_knobs(seed):
    random, split = np.random.default_rng(seed), {"a": 0.6, "b": 0.3, "c": 0.1}
    knobs = {
        "timeout": Range(0.01, 10, start=1, log=True),
        "workers": Range(1, 64, start=4, integer=True),
        "split": Shares(list(split), floor=0.05),
    }

    def loss(values):
        off_split = sum((values["split"][name] - share) ** 2 for name, share in split.items())
        off_ranges = (math.log(values["timeout"] / 0.1) / 5) ** 2 + ((values["workers"] - 20) / 40) ** 2
        return off_split + off_ranges + random.normal(0, 0.002)

    estimate = tune(Tuner(knobs, seed=seed), loss, 1500)
    assert estimate["timeout"] == pytest.approx(0.1, rel=0.3)
    assert estimate["workers"] == pytest.approx(20, abs=3)
    assert estimate["split"] == pytest.approx(split, abs=0.05)


def test_a_queue_with_a_cliff_and_relative_noise(seed):
    random, rates = np.random.default_rng(seed), {"a": 1.0, "b": 0.5, "c": 0.3}

    def latency(split):
        return sum(share / max(rates[name] - share, 0.02) for name, share in split.items())

    tuner = Tuner({"split": Shares(list(rates))}, seed=seed)
    estimate = tune(tuner, lambda values: latency(values["split"]) * random.lognormal(0, 0.05), 1500)
    spare = (sum(rates.values()) - 1) / sum(map(math.sqrt, rates.values()))
    best = {name: rate - spare * math.sqrt(rate) for name, rate in rates.items()}
    assert latency(estimate["split"]) < 1.1 * latency(best)
