"""A round-robin server, whose knob is the quantum."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from trimtab.quantum.tuner import QuantumTuner
from trimtab.simulator.fixed_quantum import fixed_waits, speed_up_replays
from trimtab.simulator.generate import World
from trimtab.simulator.round_robin import Server, VirtualClock
from trimtab.simulator.study.system import (
    STRETCHES,
    Outcome,
    Policy,
    Settings,
    System,
    by_stretch,
    outcome,
    readable_seconds,
)
from trimtab.simulator.workload import Workload
from trimtab.text import InputError

MOST_SLICES = 100_000_000
MOST_SLICES_PER_JOB = 50  # for quanta that the user did not choose
SWEEP_POINTS = 12
NEARLY_BEST = 1.005


class RoundRobin(System):
    measure, knob, unit_of_work = "wait", "quantum", "jobs"

    def __init__(
        self, world: Callable[[int], World], seed: int, quantum: float, slots: int, hidden_share: float, is_log: bool
    ) -> None:
        self._world, self._quantum, self._slots, self._hidden_share, self._is_log = (
            world,
            quantum,
            slots,
            hidden_share,
            is_log,
        )
        workload, costs, *_ = world(seed)
        self.jobs = len(workload)
        self.load = workload.load(slots) if workload.span else math.inf
        check_slices(workload.total_work, quantum, "give a larger --quantum")
        stretches = by_stretch(workload.sizes)
        typical_work = min(workload.mean_work, float(stretches[stretches > 0].min()))
        self._least = (
            max(typical_work if not is_log else workload.mean_work, workload.mean_work / 20) / MOST_SLICES_PER_JOB
        )
        self._least = max(self._least, workload.total_work / MOST_SLICES)
        self._longest = max(float(workload.sizes.max()), 4 * self._least)
        self._least_worth_trying = min(max(self._least, 4 * float(costs.min())), self._longest / 4)
        self.titles = {"tuned": "Tuned by trimtab", "fixed": f"Fixed at {readable_seconds(quantum)}", "fifo": "FIFO"}

    def run(self, policy: Policy, seed: int) -> Outcome:
        workload, costs, _, noise = self._world(seed)
        if policy != "tuned":
            quantum = policy if isinstance(policy, float) else self._quantum if policy == "fixed" else math.inf
            return outcome(fixed_waits(workload, quantum, costs, self._slots))
        clock = VirtualClock()
        low, high = min(self._least, self._quantum), max(2 * self._longest, self._quantum)
        tuner = QuantumTuner(low, high, self._quantum, slots=self._slots, seed=seed, clock=clock)
        tuner._replayer = speed_up_replays()
        server = Server(workload, tuner, costs, clock, self._hidden_share, noise)
        deque(server.run(), maxlen=0)
        return outcome(server.waits, {"quantum": np.exp(by_stretch(np.log(server.quanta)))})

    def varies_with_seed(self, policy: Policy) -> bool:
        return policy == "tuned" or not self._is_log

    def sweep(self) -> list[float]:
        return list(np.geomspace(self._least_worth_trying, self._longest, SWEEP_POINTS).tolist())

    def between(self, one: float, other: float) -> float:
        return math.sqrt(one * other)

    def describe(self, setting: float) -> str:
        return readable_seconds(setting)

    def ideal_settings(self, seed: int) -> Settings:
        """Each stretch is served on its own, so that it inherits no backlog from a quantum that was wrong earlier."""
        (workload, costs, *_), best = self._world(seed), []
        reach = min(max(self.jobs // STRETCHES, 300), 1000)
        for middle in by_stretch(np.arange(float(self.jobs))).astype(int).tolist():
            near = slice(max(middle - reach, 0), middle + reach)
            jobs = Workload(workload.arrivals[near], workload.sizes[near])
            least = max(jobs.mean_work / 20, 3 * float(costs[near].mean()), self._least)
            quanta = least * 1.4 ** np.arange(20)
            waits = np.array([fixed_waits(jobs, quantum, costs[near], self._slots).mean() for quantum in quanta])
            best.append(quanta[(waits <= NEARLY_BEST * abs(waits.min()) + 1e-12).argmax()])
        return {"quantum": np.array(best)}

    def advice(self, best: float) -> str:
        start = max(best, 0.005)
        low, high, start = (float(f"{seconds:.2g}") for seconds in (max(start / 50, 0.005), start * 50, start))
        return (
            f'[[loop]]\nname = "jobs"\nadapter = "pool"\nslots = {self._slots}\n'
            f"quantum = {{ low = {low:g}, high = {high:g}, start = {start:g} }}\n"
        )


def check_slices(total_work: float, quantum: float, advice: str) -> None:
    if (slices := total_work / quantum) > MOST_SLICES:
        raise InputError(
            f"a quantum of {quantum:g} s would cut the work into {slices:.1e} slices, over the limit of "
            f"{MOST_SLICES:.0e}; {advice}, of at least {1.06 * total_work / MOST_SLICES:.2g}"
        )
