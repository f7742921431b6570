import math

import numpy as np
import pytest
from support.farms import UNEQUAL, poisson

from trimtab.simulator.balancers import LeastConnections, PeakEwma, SmoothRoundRobin, TwoChoices
from trimtab.simulator.farm import Machine, dispatch
from trimtab.simulator.round_robin import VirtualClock
from trimtab.simulator.workload import Workload


def test_two_workers_agree_with_theory():
    farm = {"a": Machine(1, 2, delay=0.5)}
    served = dispatch(poisson(farm, 0.5, 60_000), [(0, farm)], [LeastConnections(farm)], VirtualClock())
    assert np.mean(served.latencies) == pytest.approx(0.5 + 4 / 3, rel=0.03)


def test_phases_and_faults():
    phases = [
        (time, {"a": machine})
        for time, machine in enumerate([Machine(2), Machine(fault="fail"), Machine(fault="hang")])
    ]
    served = dispatch(Workload([0, 1.5, 2.5], [1, 1, 1]), phases, [LeastConnections(["a"])], VirtualClock())
    assert served.latencies == pytest.approx([0.5, math.nan, math.inf], nan_ok=True)


def test_smooth_round_robin_spaces_its_turns():
    balancer = SmoothRoundRobin(lambda: {"a": 5, "b": 1, "c": 1})
    assert "".join(balancer.pick().node for _ in range(7)) == "aabacaa"


def test_peak_ewma_makes_use_of_latency():
    def mean(make):
        clock = VirtualClock()
        return np.mean(dispatch(poisson(UNEQUAL, 0.3, 10_000), [(0, UNEQUAL)], [make(clock)], clock).latencies)

    assert mean(lambda clock: PeakEwma(UNEQUAL, 1, 100, clock)) < 0.8 * mean(lambda _: TwoChoices(UNEQUAL, 1))


def test_a_node_that_rejects_agrees_with_erlang():
    farm = {"a": Machine(1, 3, delay=0.5, rejects=True)}
    served = dispatch(poisson(farm, 2 / 3, 30_000), [(0, farm)], [LeastConnections(farm)], VirtualClock())
    assert (np.isnan(served.latencies).mean(), np.nanmean(served.latencies)) == pytest.approx((4 / 19, 1.5), rel=0.04)
