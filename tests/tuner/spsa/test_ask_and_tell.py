import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from trimtab import Range, Tuner


@pytest.fixture
def tuner():
    return Tuner({"x": Range(0, 1)}, seed=1)


def test_asking_again_gives_the_same_trial(tuner):
    assert tuner.ask() is tuner.ask()


def test_a_trial_told_twice_is_an_error(tuner):
    tuner.tell(trial := tuner.ask(), 1.0)
    before = tuner.state()
    with pytest.raises(ValueError, match="already told"):
        tuner.tell(trial, 1.0)
    assert tuner.state() == before


def test_a_twins_trial_is_an_error(tuner):
    tuner.ask()
    with pytest.raises(ValueError, match="another tuner"):
        tuner.tell(Tuner({"x": Range(0, 1)}, seed=1).ask(), 1.0)


def test_a_loss_that_is_no_number_leaves_the_trial_open(tuner):
    trial = tuner.ask()
    with pytest.raises(TypeError, match="loss must be a number or None"):
        tuner.tell(trial, "3")
    assert tuner.tell(trial, np.float32(3)).action == "probe"


@pytest.mark.parametrize("loss", [None, math.nan, math.inf, -math.inf, 10**400])
def test_nothing_measured_is_counted_and_moves_nothing(tuner, loss):
    assert {tuner.tell(tuner.ask(), loss).action for _ in range(20)} == {"skip"}
    assert (tuner.ignored, tuner.estimate) == (20, {"x": 0.5})


def test_a_step_says_what_moved_and_why(tuner):
    tuner.tell(tuner.ask(), 3.0)
    decision = tuner.tell(tuner.ask(), 4.0)
    assert str(decision) == f"step: x 0.5 -> {tuner.estimate['x']:.5g}: the probes gave losses of 3 and 4"


def test_changing_a_trials_values_harms_nothing(tuner):
    twin = Tuner({"x": Range(0, 1)}, seed=1)
    for loss in range(6):
        tuner.ask().values["x"] = 99
        assert tuner.tell(tuner.ask(), loss) == twin.tell(twin.ask(), loss)


def test_fixed_gains_take_the_papers_step():
    tuner = Tuner({"x": Range(0, 1), "y": Range(0, 1)}, seed=3, step=0.01, probe=0.1)
    for _ in range(10):
        before = np.array(list(tuner.estimate.values()))
        points, losses = [], []
        for _ in "+-":
            points.append(np.array(list(tuner.ask().values.values())))
            losses.append(float(((points[-1] - [0.2, 0.6]) ** 2).sum()))
            tuner.tell(tuner.ask(), losses[-1])
        delta = np.sign(points[0] - before)
        assert points[1] == pytest.approx(before - 0.1 * delta)
        assert list(tuner.estimate.values()) == pytest.approx(before - 0.01 * delta * (losses[0] - losses[1]) / 0.2)


def test_state_does_not_grow_with_age(tuner):
    random, sizes = np.random.default_rng(0), []
    for trials in 100, 20_000:
        for noise in random.random(trials):
            tuner.tell(tuner.ask(), noise)
        sizes.append(len(json.dumps(tuner.state())))
    assert sizes[1] < 1.2 * sizes[0]


def test_each_trial_is_taken_once_from_many_threads(tuner):
    def work(_):
        trial = tuner.ask()
        try:
            tuner.tell(trial, (trial.values["x"] - 0.8) ** 2)
        except ValueError:
            return None
        return trial.id

    with ThreadPoolExecutor(8) as threads:
        told = sorted(filter(None, threads.map(work, range(5000))))
    assert told == list(range(1, len(told) + 1))
    assert tuner.estimate["x"] == pytest.approx(0.8, abs=0.02)
