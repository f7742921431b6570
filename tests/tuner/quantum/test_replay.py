import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from trimtab.quantum import replay
from trimtab.quantum.objective import Objective
from trimtab.simulator.round_robin import VirtualClock, serve
from trimtab.simulator.workload import log_normal


def served(workload, quantum, cost):
    return serve(workload, lambda _: quantum, lambda _: cost, VirtualClock())


@given(st.integers(0, 1000), st.floats(0.2, 20), st.floats(0, 0.1))
def test_agrees_with_the_simulator(seed, quantum, cost):
    workload = log_normal(100, 1.0, 1.2, 0.8, np.random.default_rng(seed))
    waits = replay.waits(workload.arrivals.tolist(), workload.sizes.tolist(), quantum, cost, slots=1)
    assert waits == pytest.approx(served(workload, quantum, cost), abs=1e-6)


def test_two_slots_worked_by_hand():
    # The third job takes the first one's slot at 1; at 1.5 the first takes the second's, which resumes at 2.
    assert replay.waits([0, 0.5, 0.6], [3, 3, 1], 1, 0, slots=2) == pytest.approx([0.5, 0.5, 0.4])


def test_each_job_may_have_its_own_quantum():
    # The first runs from 0 to 2, the second to 2.5, the first to its end at 3.5, and the second to 4.
    assert replay.waits([0, 0.1], [3, 1], [2, 0.5], 0, slots=1) == pytest.approx([0.5, 2.9])


def test_a_tiny_quantum_is_replayed_coarsely_but_closely():
    workload = log_normal(200, 1.0, 1.2, 0.7, np.random.default_rng(0))
    waits = replay.waits(workload.arrivals, workload.sizes, 1e-9, 1e-10, slots=1)
    assert np.mean(waits) == pytest.approx(np.mean(served(workload, 1e-2, 1e-3)), rel=0.05)
    assert replay.waits(workload.arrivals, workload.sizes, [1e-9] * 200, 1e-10, slots=1) == pytest.approx(waits)


def test_objectives():
    waits, sizes = [float(n) for n in range(100)], [2.0] * 100
    assert [Objective(name).loss(waits, sizes) for name in ("wait", "slowdown", "p90")] == [24.75, 25.75, 44.75]
