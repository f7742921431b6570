import itertools
import math

import pytest

from trimtab import Shares, Tuner, imbalance

TIMES = {"a": 1.0, "b": 2.0, "c": 4.0}


def test_by_default_every_pair_counts():
    assert imbalance(TIMES) == pytest.approx((1 + 9 + 4) / 2)
    assert imbalance(TIMES, itertools.combinations(TIMES, 2)) == pytest.approx(imbalance(TIMES))


def test_weights_and_size():
    assert imbalance(TIMES, {("a", "b"): 3, ("c", "b"): 0.5}, size=10) == pytest.approx((3 * 1 + 0.5 * 4) / 2 / 100)


@pytest.mark.parametrize("links", [None, [("a", "b"), ("b", "c")]])
@pytest.mark.parametrize("missing", [None, math.nan, math.inf])
def test_a_missing_time_is_a_missing_loss(links, missing):
    assert math.isnan(imbalance(TIMES | {"c": missing}, links))


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([("a", "b")], "no links lead from 'a' to 'c'"),
        ({("a", "b"): 1, ("b", "c"): 0}, "no links lead from 'a' to 'c'"),
        ([("a", "z")], "a pair of the nodes"),
        ([(["a"], "b")], "a pair of the nodes"),
        (["ab", "bc"], "a pair of the nodes"),
        ({("a", "b"): -1}, "cannot be negative"),
    ],
)
def test_a_graph_that_cannot_balance_is_refused(links, message):
    with pytest.raises(ValueError, match=message):
        imbalance(TIMES, links)


def test_a_size_in_place_of_links_is_refused():
    with pytest.raises(TypeError, match="links must be pairs"):
        imbalance(TIMES, 100)


def test_comparing_only_neighbours_balances_a_chain():
    speeds = {"a": 1, "b": 4, "c": 2, "d": 3}
    tuner = Tuner({"split": Shares(speeds)}, seed=1)
    for size in range(100, 700):
        trial = tuner.ask()
        times = {node: size * share / speeds[node] for node, share in trial.values["split"].items()}
        tuner.tell(trial, imbalance(times, itertools.pairwise(speeds), size=size))
    assert tuner.estimate["split"] == pytest.approx({node: speed / 10 for node, speed in speeds.items()}, abs=0.01)
