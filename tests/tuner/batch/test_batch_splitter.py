import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import through_json

from trimtab import BatchSplitter

SPEEDS = {"a": 1.0, "b": 2.0, "c": 5.0}


def seconds(plan, speeds=SPEEDS, fixed=None):
    return {node: (fixed or {}).get(node, 0) + amount / speeds[node] for node, amount in plan.items() if amount}


def train(splitter, totals, **truth):
    for total in totals:
        plan = splitter.split(total)
        splitter.report(plan, seconds(plan, **truth))
    return splitter


def trained():
    return train(BatchSplitter(SPEEDS, seed=1), [800] * 10)


def test_one_report_is_enough_without_noise():
    splitter = BatchSplitter(SPEEDS)
    plan = splitter.split(900)
    assert plan == {"a": 300, "b": 300, "c": 300}
    assert str(splitter.report(plan, seconds(plan))) == "step: a finished last, in 300 s, and c first, in 60 s"
    assert splitter.split(800) == pytest.approx({"a": 100, "b": 200, "c": 500}, abs=1)


def test_fixed_costs_are_learned_and_a_node_not_worth_starting_gets_nothing():
    fixed = {"a": 0, "b": 10, "c": 50}
    splitter = train(BatchSplitter(SPEEDS), [500, 900, 600, 1200] * 4, fixed=fixed)
    assert splitter.split(2130.0) == pytest.approx({"a": 300, "b": 580, "c": 1250}, rel=0.02)
    assert splitter.split(70.0) == pytest.approx({"a": 30, "b": 40, "c": 0}, abs=2)


def test_fewer_items_than_nodes_find_the_fastest():
    speeds = {f"n{index}": 1 + index / 10 for index in range(10)}
    splitter = train(BatchSplitter(speeds), [3] * 15, speeds=speeds)
    assert {node for node, amount in splitter.split(3).items() if amount} == {"n7", "n8", "n9"}


def test_whole_amounts_are_the_best_there_are():
    splitter = trained()
    for total in range(1, 25):
        splits = (
            dict(zip(SPEEDS, (a, b, total - a - b), strict=True)) for a, b in itertools.product(range(9), repeat=2)
        )
        best = min(max(seconds(plan).values()) for plan in splits if plan["c"] >= 0)
        assert max(seconds(splitter.split(total)).values()) == pytest.approx(best)


@pytest.mark.parametrize("missing", [{}, {"c": None}, {"c": math.nan}, {"c": -1}, {"c": 0}])
def test_a_node_that_does_not_report_loses_its_share_and_can_win_it_back(missing):
    splitter, shares = trained(), []
    for _ in range(12):
        plan = splitter.split(800)
        times = {node: time for node, time in seconds(plan).items() if node != "c"}
        splitter.report(plan, times | missing)
        shares.append(splitter.weights["c"])
    assert shares[0] == pytest.approx(5 / 8, abs=0.01)
    assert shares[-1] < 0.01
    assert train(splitter, [800] * 12).weights["c"] == pytest.approx(5 / 8, abs=0.02)


def test_one_absurdly_quick_report_draws_no_work_but_a_real_leap_does():
    splitter = trained()
    plan = splitter.split(800)
    splitter.report(plan, seconds(plan) | {"a": 1e-3})
    assert splitter.weights["a"] == pytest.approx(1 / 8, abs=0.01)
    assert train(splitter, [800] * 3).weights["a"] == pytest.approx(1 / 8, abs=0.01)
    assert train(splitter, [800] * 3, speeds=SPEEDS | {"a": 7}).weights["a"] == pytest.approx(0.5, abs=0.02)


def test_a_slowdown_is_followed_at_once():
    assert train(trained(), [800], speeds=SPEEDS | {"c": 1}).weights["c"] == pytest.approx(0.25, abs=0.02)


@pytest.mark.parametrize(("nodes", "batch_scatter"), [(5, 0), (200, 0), (5, 0.5), (200, 0.5)])
def test_noise_is_averaged_out_even_when_batches_differ_in_hardness(nodes, batch_scatter):
    random, ratios = np.random.default_rng(0), []
    speeds = random.uniform(0.5, 3, nodes)
    splitter = BatchSplitter(map(str, range(nodes)))
    for _ in range(80):
        plan = splitter.split(total := random.uniform(500, 1500))
        times = np.array(list(plan.values())) / speeds
        ratios.append(times.max() * speeds.sum() / total)
        seen = times * random.normal(1, 0.04, nodes) * random.lognormal(0, batch_scatter)
        splitter.report(plan, dict(zip(plan, seen.tolist(), strict=True)))
    assert np.mean(ratios[30:]) < 1.04


def test_the_whole_batchs_time_alone_is_enough():
    splitter = BatchSplitter(SPEEDS, seed=1)
    for _ in range(500):
        plan = splitter.split(8000)
        splitter.report(plan, max(seconds(plan).values()))
    assert splitter.weights == pytest.approx({"a": 1 / 8, "b": 2 / 8, "c": 5 / 8}, abs=0.03)
    assert splitter.report({"a": 1, "b": 1, "c": 7998}, 1.0).action == "skip"


def test_nodes_join_and_leave():
    splitter = trained()
    old_plan = splitter.split(800)
    splitter.remove("c")
    splitter.add("d")
    splitter.report(old_plan, seconds(old_plan))
    assert 0 < splitter.weights["d"] < 0.25
    assert train(splitter, [800] * 2, speeds=SPEEDS | {"d": 3}).weights["d"] == pytest.approx(0.5, abs=0.02)


totals = st.integers(0, 20) | st.integers(0, 10**25) | st.floats(1e-20, 1e25) | st.floats(1, 100)
times = st.none() | st.floats() | st.floats(0.1, 10) | st.floats(0.1, 10)


@given(
    st.lists(st.tuples(totals, times | st.fixed_dictionaries(dict.fromkeys("abcd", times))), min_size=10, max_size=30)
)
def test_sums_are_exact_and_a_restored_splitter_agrees_whatever_is_reported(batches):
    splitter = BatchSplitter(list("abcd"), seed=1)
    for total, reported in batches:
        copy = BatchSplitter.restore(through_json(splitter.state()))
        plan = splitter.split(total)
        assert plan == copy.split(total)
        assert sum(plan.values()) == sum(reversed(plan.values())) == total
        assert all(type(amount) is type(total) and amount >= 0 for amount in plan.values())
        assert splitter.report(plan, reported) == copy.report(plan, reported)
        assert copy.state() == splitter.state()


def test_many_threads():
    splitter = BatchSplitter(SPEEDS)
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda _: train(splitter, [800] * 20), range(8)))
    assert splitter.weights["c"] == pytest.approx(5 / 8, abs=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.split(-1), "at least 0"),
        (lambda s: s.split(-1.5), "must be 0, or from"),
        (lambda s: s.split(math.inf), "must be finite"),
        (lambda s: s.split("9"), "must be a number"),
        (lambda s: s.report(s.split(9), {"z": 1}), "not in the plan"),
        (lambda s: s.report(s.split(9), [1, 2, 3]), "must be a number or None"),
        (lambda s: s.add("a"), "already there"),
    ],
)
def test_bad_arguments_name_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(BatchSplitter(SPEEDS))


def test_a_steady_drift_is_not_mistaken_for_noise():
    random, splitter, ratios = np.random.default_rng(0), BatchSplitter(SPEEDS), []
    for batch in range(250):
        moved = 1.01 ** max(batch - 100, 0)
        speeds = {"a": moved, "b": 2.0, "c": 5 / moved}
        times = seconds(plan := splitter.split(800.0), speeds)
        ratios.append(max(times.values()) * sum(speeds.values()) / 800)
        splitter.report(plan, {node: time * random.normal(1, 0.03) for node, time in times.items()})
    assert np.mean(ratios[150:]) < 1.07
