"""A farm of nodes in virtual time, behind any balancer with `pick` and `done`."""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from heapq import heappop, heappush, heapreplace
from typing import Literal, NamedTuple, Protocol

from trimtab.simulator.round_robin import VirtualClock
from trimtab.simulator.workload import Workload

FAILURE_SECONDS = 1e-4


@dataclass(frozen=True)
class Machine:
    """Its workers share one first-come first-served queue. `delay` is the network's round trip."""

    speed: float = 1.0
    workers: int = 1
    delay: float = 0.0
    fault: Literal["fail", "hang"] | None = None

    @property
    def capacity(self) -> float:
        return self.speed * self.workers


Farm = Mapping[str, Machine]


class Ticket(Protocol):
    @property
    def node(self) -> str: ...

    def done(self, ok: bool = True) -> None: ...


class Balancer(Protocol):
    def pick(self) -> Ticket: ...


class Served(NamedTuple):
    """For each request. A failed one has a latency of NaN, and a hung one of infinity."""

    nodes: list[str]
    latencies: list[float]


def dispatch(
    workload: Workload,
    phases: Sequence[tuple[float, Farm]],
    balancers: Sequence[Balancer],
    clock: VirtualClock,
) -> Served:
    """Each phase is the farm from that time on; its workers stay as they began. Balancers take requests in turn."""
    changes = [time for time, _ in phases[1:]]
    free_at = {name: [0.0] * machine.workers for name, machine in phases[0][1].items()}
    replies: list[tuple[float, int, Ticket, bool]] = []
    served = Served([], [])

    def run_until(time: float) -> None:
        while replies and replies[0][0] <= time:
            clock.now, _, ticket, ok = heappop(replies)
            ticket.done(ok)

    for index, (arrival, size) in enumerate(zip(workload.arrivals, workload.sizes, strict=True)):
        run_until(arrival)
        clock.now = arrival
        ticket = balancers[index % len(balancers)].pick()
        name = ticket.node
        machine, latency = phases[bisect_right(changes, arrival)][1][name], math.inf
        if machine.fault == "fail":
            heappush(replies, (arrival + FAILURE_SECONDS, index, ticket, False))
            latency = math.nan
        elif machine.fault is None:
            start = max(arrival + machine.delay / 2, free_at[name][0])
            finish = start + size / phases[bisect_right(changes, start)][1][name].speed
            heapreplace(free_at[name], finish)
            heappush(replies, (finish + machine.delay / 2, index, ticket, True))
            latency = finish + machine.delay / 2 - arrival
        served.nodes.append(name)
        served.latencies.append(latency)
    run_until(math.inf)
    return served
