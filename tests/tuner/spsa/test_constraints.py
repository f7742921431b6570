"""Linear constraints hold in every trial and estimate, whatever the method, while their totals move."""

import itertools

import numpy as np
import pytest
from support import through_json

from trimtab import Constraint, Range, Shares, Tuner
from trimtab.spsa.classic import METHODS
from trimtab.spsa.polytope import nearest_on

every_method = pytest.mark.parametrize("method", METHODS)
RATES = {name: Range(0, 10) for name in ("web", "db", "cache")}
COSTS = {"web": 1, "db": 3, "cache": 2}
POOLS = {name: Range(1, 12, integer=True) for name in ("p", "q", "r")}


def budgeted(**options):
    return Tuner(RATES, seed=1, constraints={"budget": Constraint(COSTS, 30)}, **options)


def spent(values):
    return sum(cost * values[name] for name, cost in COSTS.items())


def tune(tuner, loss, trials):
    for _ in range(trials):
        trial = tuner.ask()
        tuner.tell(trial, loss(trial.values))
    return tuner.estimate


@every_method
def test_they_hold_as_totals_move_and_through_restores(method):
    knobs = RATES | POOLS | {"split": Shares([*"abc"], floor=0.1), "free": Range(1, 100, log=True, integer=True)}
    constraints = {
        "budget": Constraint(COSTS, 30),
        "tie": Constraint({"web": -0.01, "split": {"a": 1}}, 0.3),
        "workers": Constraint(dict.fromkeys(POOLS, 1), 12),
    }
    tuner, twin = (Tuner(knobs, seed=1, method=method, constraints=constraints) for _ in range(2))
    random = np.random.default_rng(2)
    for turn in range(50):
        totals = {"budget": random.choice([0, 60, *random.uniform(0, 60, 6)]), "workers": int(random.integers(3, 37))}
        for each in tuner, twin:
            each.set_totals(totals)
        trial = tuner.ask()
        for values in trial.values, tuner.estimate:
            assert spent(values) == pytest.approx(totals["budget"], abs=1e-9)
            assert values["split"]["a"] - 0.01 * values["web"] == pytest.approx(0.3, abs=1e-11)
            assert sum(values["split"].values()) == pytest.approx(1, abs=1e-11)
            assert sum(values[name] for name in POOLS) == totals["workers"]
            assert all(type(values[name]) is int and 1 <= values[name] <= 12 for name in POOLS)
            assert all(0 <= values[name] <= 10 for name in RATES)
            assert min(values["split"].values()) >= 0.1
        twin = Tuner.restore(through_json(twin.state())) if turn % 5 == 0 else twin
        loss = None if turn % 7 == 0 else random.random()
        assert twin.ask().values == trial.values
        assert tuner.tell(trial, loss) == twin.tell(twin.ask(), loss)


@every_method
def test_finds_the_best_setting_that_meets_a_budget(method):
    def loss(values):  # least on the budget at (6, 2, 9), where its slope is along the costs
        return (values["web"] - 7) ** 2 + (values["db"] - 5) ** 2 + (values["cache"] - 11) ** 2

    assert tune(budgeted(method=method), loss, 800) == pytest.approx({"web": 6, "db": 2, "cache": 9}, abs=0.7)


@every_method
def test_shares_out_a_whole_number_of_workers(method):
    best = {"p": 2, "q": 9, "r": 4}
    tuner = Tuner(POOLS, seed=1, method=method, constraints={"workers": Constraint(dict.fromkeys(POOLS, 1), 15)})
    assert tune(tuner, lambda values: sum((values[name] - best[name]) ** 2 for name in best), 500) == pytest.approx(
        best, abs=1
    )


def test_follows_the_square_root_rule_as_the_budget_grows():
    knobs = {name: Range(0.5, 20) for name in COSTS}
    tuner = Tuner(knobs, seed=1, constraints={"budget": Constraint(COSTS, 20)})
    for budget in np.linspace(20, 50, 600):
        tuner.set_totals({"budget": budget})
        found = tune(tuner, lambda values: sum(1 / rate for rate in values.values()), 1)
    least = sum(cost**0.5 for cost in COSTS.values()) ** 2 / 50
    assert sum(1 / rate for rate in found.values()) == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize("seed", range(2))
def test_a_total_that_swings_between_probes_sets_off_no_runaway(seed):
    random, knobs = np.random.default_rng(seed), {f"k{index}": Range(0, 3, 1) for index in range(50)}
    tuner = Tuner(knobs, seed=seed, constraints={"work": Constraint(dict.fromkeys(knobs, 1), 50)})
    speeds = random.uniform(0.5, 1.5, 50)

    def loss(values):
        work = np.array(list(values.values()))
        return float(np.var(work / work.mean() / speeds))

    untuned = loss(tuner.estimate)
    for total in random.uniform(38, 62, 600):
        tuner.set_totals({"work": total})
        tune(tuner, loss, 1)
    tuner.set_totals({"work": 50})
    assert loss(tuner.estimate) < 3 * untuned  # taking the swings for slopes gives ten times


@every_method
def test_max_step_holds_where_one_knob_must_answer_for_many(method):
    knobs = {f"k{index}": Range(0, 1) for index in range(40)}
    weights = dict.fromkeys(knobs, 1) | {"k0": 6}
    tuner = Tuner(knobs, seed=1, method=method, max_step=0.02, constraints={"c": Constraint(weights, 22.5)})
    for loss in np.random.default_rng(0).random(40):
        before, trial = tuner.estimate, tuner.ask()
        tuner.tell(trial, loss)
        assert trial.values == pytest.approx(before, abs=0.02 + 1e-9)
        assert tuner.estimate == pytest.approx(before, abs=0.02 + 1e-9)


def test_starts_are_moved_as_little_as_meets_the_constraint():
    knobs = {"a": Range(0, 10, 1), "b": Range(0, 10, 3), "free": Range(0, 10, 7)}
    tuner = Tuner(knobs, constraints={"sum": Constraint({"a": 1, "b": 1}, 10)})
    assert tuner.estimate == pytest.approx({"a": 4, "b": 6, "free": 7})


def test_an_open_trial_outlives_a_change_of_total_and_a_restore():
    tuner = budgeted()
    trial = tuner.ask()
    for total in 35, 40:
        tuner.set_totals({"budget": total})
    copy = Tuner.restore(through_json(tuner.state()))
    assert tuner.ask() is trial
    assert spent(tuner.estimate) == pytest.approx(40)
    for each in copy, tuner:
        assert each.tell(trial, 1.0).action == "probe"
        assert spent(each.ask().values) == pytest.approx(40)


@pytest.mark.parametrize(
    ("totals", "message"),
    [
        ({"budget": 61}, "cannot total 61: its knobs reach 0 to 60"),
        ({"budgte": 20}, r"some of \['budget'\]"),
        ({"budget": float("nan")}, "total must be finite"),
    ],
)
def test_a_refused_total_changes_nothing(totals, message):
    tuner = budgeted()
    before = tuner.state()
    with pytest.raises(ValueError, match=message):
        tuner.set_totals(totals)
    assert tuner.state() == before
    assert spent(tuner.ask().values) == pytest.approx(30)


def test_totals_need_constraints():
    with pytest.raises(ValueError, match="no constraints"):
        Tuner(RATES).set_totals({"budget": 1})


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ([({"wbe": 1}, 1)], "names 'wbe', which is not among"),
        ([({"timeout": 1, "web": 1}, 5)], "cannot have log=True"),
        ([({"web": 0}, 0)], "a weight that is not 0"),
        ([({"split": 1}, 1)], "must be a dict"),
        ([({"web": {"a": 1}}, 1)], "must be one number"),
        ([({"split": {"a": 1, "b": 1}}, 1)], "repeats or contradicts"),
        ([({"web": 1, "db": 1}, 5), ({"web": 2, "db": 2}, 9)], "'c1' repeats or contradicts"),
        ([({"web": 1, "db": 1}, 19), ({"web": 1, "db": -1}, 5)], "no setting within"),
        ([({"p": 1, "web": 1}, 5)], "plain sum"),
        ([({"p": 1, "q": 2}, 5)], "plain sum"),
        ([({"p": 1, "q": 1}, 5), ({"p": 1, "r": 1}, 5)], "plain sum"),
        ([({"p": 1, "q": 1}, 5.5)], "cannot be 5.5"),
    ],
)
def test_a_constraint_that_cannot_be_kept_is_refused(equations, message):
    knobs = RATES | POOLS | {"timeout": Range(1, 9, log=True), "split": Shares(["a", "b"])}
    with pytest.raises(ValueError, match=message):
        Tuner(knobs, constraints={f"c{index}": Constraint(*each) for index, each in enumerate(equations)})


def test_something_must_be_left_to_tune():
    with pytest.raises(ValueError, match="nothing to tune"):
        Tuner({"x": Range(0, 1)}, constraints={"c": Constraint({"x": 1}, 0.5)})


def test_the_nearest_point_is_the_best_of_all_ways_to_touch_the_bounds():
    random, lows, highs = np.random.default_rng(0), np.zeros(4), np.ones(4)
    for _ in range(25):
        rows, far = np.linalg.qr(random.normal(size=(4, 2)))[0].T, random.normal(0.5, 2, 4)
        levels, candidates = rows @ random.uniform(-0.3, 1.3, 4), []
        for pins in map(np.array, itertools.product((0, 1, np.nan), repeat=4)):
            free = np.isnan(pins)
            point = np.where(free, far, pins)
            point[free] += np.linalg.pinv(rows[:, free]) @ (levels - rows @ point)
            if np.allclose(rows @ point, levels) and (abs(point - 0.5) <= 0.5).all():
                candidates.append(point)
        best = min(candidates, key=lambda point: np.linalg.norm(point - far), default=None)
        assert nearest_on(far, rows, levels, lows, highs) == pytest.approx(best)
