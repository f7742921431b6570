"""`QuantumTuner` as a caller sees it."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import through_json

from trimtab import QuantumTuner
from trimtab.simulator.round_robin import VirtualClock, serve
from trimtab.simulator.workload import Workload, log_normal


def new_tuner(start=1.0, **options):
    clock, decisions = VirtualClock(), []
    return (
        QuantumTuner(0.001, 100, start, seed=1, clock=clock, on_decision=decisions.append, **options),
        clock,
        decisions,
    )


def run(tuner, clock, count, seed=0):
    jobs = log_normal(count, 1.0, 1.5, 0.7, np.random.default_rng(seed))
    return serve(Workload([clock.now + at for at in jobs.arrivals], jobs.sizes), tuner, lambda _: 0.02, clock)


def test_the_guard_leaves_the_cliff_before_any_job_finishes():
    tuner, _, decisions = new_tuner(start=0.002)
    for _ in range(10):
        tuner.arrive()
    tuner.switched(0.01)
    assert tuner.quantum == pytest.approx(0.09)
    assert str(decisions[-1]).startswith("guard: quantum 0.002 s -> 0.09 s: 10 jobs are queued")


def test_a_backlog_alone_does_not_trip_the_guard():
    tuner, _, decisions = new_tuner()
    for _ in range(500):
        tuner.arrive()
        tuner.switched(0.01)
    assert (tuner.quantum, {decision.action for decision in decisions}) == (1, {"hold"})


def test_moves_are_explained():
    tuner, clock, decisions = new_tuner(start=50)
    run(tuner, clock, 300)
    moves = [decision for decision in decisions if decision.action != "hold"]
    assert moves[0].reason.startswith("quantum 50 s -> ")
    assert all("replaying" in move.reason and "mean wait" in move.reason for move in moves)


def test_a_window_spaces_decisions():
    tuner, clock, decisions = new_tuner(window_jobs=100)
    run(tuner, clock, 1050)
    assert len(decisions) == 10


def test_closing_a_job_twice():
    job = new_tuner()[0].arrive()
    job.done(1)
    job.cancel()
    with pytest.raises(ValueError, match="already done"):
        job.done(1)


@pytest.mark.parametrize("fate", ["cancelled", "lost"])
def test_jobs_that_never_finish_do_not_spoil_the_quantum_or_the_memory(fate):
    tuner, clock, _ = new_tuner()
    clean, clean_clock, _ = new_tuner()
    for _ in range(20_000):
        clock.now += 1
        job = tuner.arrive()
        if fate == "cancelled":
            job.cancel()
    assert np.mean(run(tuner, clock, 4000)) < 1.1 * np.mean(run(clean, clean_clock, 4000))
    assert len(json.dumps(tuner.state())) < 30_000


odd_numbers = st.none() | st.floats() | st.floats(0, 2) | st.floats(0, 2)


@given(st.lists(st.tuples(odd_numbers, odd_numbers, st.floats() | st.floats(0, 1)), min_size=40, max_size=80))
def test_any_measurements_and_any_clock_leave_a_legal_quantum(events):
    tuner, clock, _ = new_tuner()
    waiting = []
    for work, cost, clock.now in events:
        waiting.append(tuner.arrive())
        tuner.switched(cost)
        if len(waiting) > 3:
            waiting.pop(0).done(work)
        assert 0.001 <= tuner.quantum <= 100
    assert QuantumTuner.restore(through_json(tuner.state())).quantum == tuner.quantum


def test_unusable_measurements_are_counted():
    tuner, clock, _ = new_tuner()
    tuner.arrive().done(math.nan)
    tuner.switched(-1)
    clock.now -= 5
    tuner.arrive()
    assert tuner.ignored == 3


def test_a_restored_tuner_goes_on_exactly():
    tuner, clock, _ = new_tuner(objective="p95")
    run(tuner, clock, 1000)
    copy_clock = VirtualClock()
    copy_clock.now = clock.now
    copy = QuantumTuner.restore(through_json(tuner.state()), clock=copy_clock)
    assert run(copy, copy_clock, 1000, seed=1) == run(tuner, clock, 1000, seed=1)


def test_many_threads():
    tuner = QuantumTuner(0.001, 1, seed=1)

    def work(index):
        job = tuner.arrive()
        tuner.switched(1e-4)
        job.done(0.001 * (1 + index % 50))

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(work, range(2000)))
    assert (tuner.ignored, len(tuner.state()["history"]["sizes"])) == (0, 512)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, 1), {}, "low must be above 0"),
        ((2, 1), {}, "must be below high"),
        ((1, 2, 3), {}, "must be between"),
        ((1, 2), {"objective": "p100"}, 'such as "p95"'),
        ((1, 2), {"slots": 0}, "slots must be at least 1"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        QuantumTuner(*arguments, **options)
