"""Farms in seeded virtual time."""

from dataclasses import replace

import numpy as np

from trimtab import Splitter
from trimtab.simulator.farm import Machine, dispatch
from trimtab.simulator.round_robin import VirtualClock
from trimtab.simulator.workload import Workload

UNEQUAL = {name: Machine(speed) for name, speed in zip("abcdef", np.geomspace(1, 0.1, 6).tolist(), strict=True)}
EQUAL = dict.fromkeys("abcdef", Machine())


def poisson(farm, load, count, seed=0, start=0.0):
    random, rate = np.random.default_rng(seed), load * sum(machine.capacity for machine in farm.values())
    return Workload(
        (start + random.exponential(1 / rate, count).cumsum()).tolist(), random.exponential(size=count).tolist()
    )


def changed(farm, name, **changes):
    return farm | {name: replace(farm[name], **changes)}


class Run:
    """One splitter, through one farm after another."""

    def __init__(self, farm, first_workload=0, **options):
        self.clock, self.decisions, self._runs = VirtualClock(), [], first_workload
        self.splitter = Splitter(farm, seed=1, clock=self.clock, on_decision=self.decisions.append, **options)

    def serve(self, farm, count, load=0.5):
        self._runs += 1
        workload = poisson(farm, load, count, self._runs, self.clock.now)
        self.nodes, self.latencies = dispatch(workload, [(0, farm)], [self.splitter], self.clock)
        return self

    def share(self, node):
        return self.nodes.count(node) / len(self.nodes)

    def reasons(self, action):
        return [decision.reason for decision in self.decisions if decision.action == action]
