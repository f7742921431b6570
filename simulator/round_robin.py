"""A one-slot round-robin server in virtual time, which a `QuantumTuner` drives as it would a real one."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from trimtab.quantum.tuner import Job, QuantumTuner
from trimtab.simulator.workload import Workload


class VirtualClock:
    def __init__(self) -> None:
        self.now = 0.0

    def __call__(self) -> float:
        return self.now


def serve(
    workload: Workload,
    quantum: QuantumTuner | Callable[[float], float],
    switch_cost: Callable[[float], float],
    clock: VirtualClock,
    hidden_share: float = 0.0,
) -> list[float]:
    """Each job's wait. A quantum that is not tuned, and the switch cost, are functions of time.

    A tuner is not told `hidden_share` of each switch: it sees that much more work in the job instead.
    """
    tuner = quantum if isinstance(quantum, QuantumTuner) else None
    arrivals: Sequence[float] = [*workload.arrivals, math.inf]
    left, apparent = list(workload.sizes), list(workload.sizes)
    waits = [0.0] * len(left)
    handles: dict[int, Job] = {}
    queue: deque[int] = deque()
    arrived, previous = 0, -1

    def run_until(time: float) -> None:
        nonlocal arrived
        while arrivals[arrived] <= time:
            clock.now = arrivals[arrived]
            if tuner:
                handles[arrived] = tuner.arrive()
            queue.append(arrived)
            arrived += 1
        clock.now = time

    while queue or arrived < len(left):
        if not queue:
            run_until(arrivals[arrived])
        job = queue.popleft()
        if job != previous:
            cost = switch_cost(clock.now)
            run_until(clock.now + cost)
            apparent[job] += cost * hidden_share
            if tuner:
                tuner.switched(cost * (1 - hidden_share))
        previous = job
        turn = min(left[job], quantum.quantum if isinstance(quantum, QuantumTuner) else quantum(clock.now))
        left[job] -= turn
        run_until(clock.now + turn)
        if left[job] > 0:
            queue.append(job)
            continue
        waits[job] = clock.now - arrivals[job] - workload.sizes[job]
        if tuner:
            handles.pop(job).done(work=apparent[job])
    return waits
