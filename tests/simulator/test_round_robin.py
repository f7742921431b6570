import numpy as np
import pytest

from trimtab.simulator.round_robin import VirtualClock, serve
from trimtab.simulator.workload import Workload, log_normal


def served(workload, quantum, cost=0.0):
    return serve(workload, lambda _: quantum, lambda _: cost, VirtualClock())


def test_a_preempted_job_goes_behind_those_that_arrived_meanwhile():
    # Switch, A to 1.1; switch, B to 1.7; switch, and A runs on with no more switches to 3.8.
    assert served(Workload([0, 0.5], [3, 0.5]), 1, 0.1) == pytest.approx([0.8, 0.7])


def test_fifo_and_processor_sharing_agree_with_theory():
    workload = log_normal(40_000, 1.0, 0.5, 0.5, np.random.default_rng(0))
    assert np.mean(served(workload, 1e9)) == pytest.approx(np.exp(0.25) / 2, rel=0.05)
    assert np.mean(served(workload, 0.05)) == pytest.approx(1, rel=0.05)


def test_scaling_sets_mean_work_and_load():
    scaled = Workload([10, 20, 50], [1, 2, 6]).scaled(mean_work=1, load=0.5)
    assert (scaled.arrivals.tolist(), scaled.sizes.tolist()) == (
        pytest.approx([0, 1.5, 6]),
        pytest.approx([1 / 3, 2 / 3, 2]),
    )
