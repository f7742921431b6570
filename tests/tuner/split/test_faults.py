"""Nodes that fail, hang, join and leave, in both modes."""

import random

import pytest
from support.farms import EQUAL, UNEQUAL, Run, changed

from trimtab.simulator.farm import Machine

pytestmark = pytest.mark.parametrize("mode", ["least-loaded", "shares"])


def with_fault(farm, names, fault):
    for name in names:
        farm = changed(farm, name, fault=fault)
    return farm


@pytest.mark.parametrize(("fault", "cause"), [("fail", "in a row have failed"), ("hang", "has answered none of")])
def test_a_bad_node_is_shunned_retried_and_wins_its_share_back(mode, fault, cause):
    run = Run(UNEQUAL, mode=mode).serve(UNEQUAL, 3000, 0.4)
    healthy = run.serve(UNEQUAL, 3000, 0.4).share("a")
    assert 0 < run.serve(changed(UNEQUAL, "a", fault=fault), 3000, 0.4).share("a") < 0.02
    assert run.splitter.weights["a"] == 0
    assert sum(run.splitter.weights.values()) == pytest.approx(1)
    assert cause in run.reasons("shun")[-1]
    assert run.serve(UNEQUAL, 2500, 0.4).serve(UNEQUAL, 3000, 0.4).share("a") == pytest.approx(healthy, rel=0.25)
    assert run.splitter.in_flight["a"] == 0


@pytest.mark.parametrize("fault", ["fail", "hang"])
def test_a_node_that_is_bad_from_the_start(mode, fault):
    assert Run(EQUAL, mode=mode).serve(changed(EQUAL, "a", fault=fault), 3000).share("a") < 0.02


def test_half_the_nodes_failing(mode):
    run = Run(EQUAL, mode=mode).serve(EQUAL, 2000).serve(with_fault(EQUAL, "abc", "fail"), 5000, 0.3)
    assert sum(map(run.share, "abc")) < 0.02


@pytest.mark.parametrize("fault", ["fail", "hang"])
def test_when_all_are_bad_it_still_picks_and_all_come_back(mode, fault):
    run = Run(EQUAL, mode=mode).serve(EQUAL, 2000).serve(with_fault(EQUAL, EQUAL, fault), 3000)
    assert min(map(run.share, EQUAL)) > 0.02
    assert max(map(run.serve(EQUAL, 600).share, EQUAL)) < 0.4
    assert min(map(run.serve(EQUAL, 3000).serve(EQUAL, 3000).share, EQUAL)) > 0.12


def flaky(run, chances, count=20_000):
    coins, nodes = random.Random(1), []
    for _ in range(count):
        ticket = run.splitter.pick()
        ok = coins.random() >= chances[ticket.node]
        run.clock.now += coins.expovariate(1) if ok else 1e-3
        ticket.done(ok)
        nodes.append(ticket.node)
    run.nodes = nodes
    return run


def test_failing_sometimes_costs_a_node_its_share(mode):
    assert flaky(Run(EQUAL, mode=mode), dict.fromkeys(EQUAL, 0) | {"a": 0.2}).share("a") < 0.04


def test_failures_that_all_nodes_share_are_held_against_none(mode):
    run = flaky(Run(EQUAL, mode=mode), dict.fromkeys(EQUAL, 0.2))
    assert len(run.reasons("shun")) < 10
    assert min(map(run.share, EQUAL)) > 0.08


def test_a_new_node_starts_slowly_and_then_gets_its_due(mode):
    run, grown = Run(EQUAL, mode=mode).serve(EQUAL, 3000), EQUAL | {"new": Machine(3)}
    run.splitter.add("new")
    assert 0 < run.serve(grown, 150).share("new") < 0.3 / 7
    assert run.serve(grown, 2000).serve(grown, 2000).share("new") > 0.3


def test_draining_and_returning(mode):
    run = Run(UNEQUAL, mode=mode).serve(UNEQUAL, 3000, 0.3)
    run.splitter.drain("a")
    assert (run.serve(UNEQUAL, 2000, 0.3).share("a"), run.splitter.weights["a"]) == (0, 0)
    run.splitter.add("a")
    assert run.serve(UNEQUAL, 2000, 0.3).serve(UNEQUAL, 2000, 0.3).share("a") > 0.35


def test_removing_a_node_keeps_what_was_learned_of_the_rest(mode):
    run = Run(UNEQUAL, mode=mode).serve(UNEQUAL, 5000, 0.3)
    run.splitter.remove("a")
    weights = run.splitter.weights
    assert list(weights) == list("bcdef")
    assert weights["b"] > weights["d"] > weights["f"]


def test_floors_and_caps_hold_on_the_requests(mode):
    run = Run(UNEQUAL, mode=mode, floor={"f": 0.04}, cap={"a": 0.2}).serve(UNEQUAL, 10_000, 0.3)
    assert 0.18 < run.share("a") <= 0.201
    assert run.share("f") >= 0.039
    assert run.splitter.weights["a"] <= 0.2 + 1e-9
    assert run.splitter.weights["f"] >= 0.04 - 1e-9


def test_a_floor_does_not_keep_a_failing_node_in_use(mode):
    assert Run(EQUAL, mode=mode, floor=0.1).serve(changed(EQUAL, "a", fault="fail"), 3000).share("a") < 0.02
