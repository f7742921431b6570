"""What the recent jobs would have waited under another quantum."""

import math
from collections import deque
from collections.abc import Sequence
from heapq import heappop, heappush

SLICES_PER_JOB = 24


def waits(
    arrivals: Sequence[float], sizes: Sequence[float], quantum: float, switch_cost: float, slots: int
) -> list[float]:
    """Each job's wait under round robin, in time linear in the number of jobs."""
    budget = SLICES_PER_JOB * max(len(sizes), 64)
    result = _round_robin(arrivals, sizes, quantum, switch_cost, slots, budget)
    if result is None:
        # So many slices are close to processor sharing, where only the share of time spent switching matters.
        coarser = sum(sizes) / quantum / (budget - 2 * len(sizes))
        result = _round_robin(arrivals, sizes, quantum * coarser, switch_cost * coarser, slots, 2 * budget)
    return result or [math.inf] * len(sizes)


def _round_robin(
    arrivals: Sequence[float], sizes: Sequence[float], quantum: float, switch_cost: float, slots: int, budget: int
) -> list[float] | None:
    left, result = list(sizes), [0.0] * len(sizes)
    upcoming = [*arrivals, math.inf]
    queue: deque[int] = deque()
    running: list[tuple[float, int]] = []
    arrived = 0
    while running or arrived < len(sizes):
        if not running or upcoming[arrived] <= running[0][0]:
            job, now = arrived, upcoming[arrived] + switch_cost
            arrived += 1
            if len(running) == slots:
                queue.append(job)
                continue
        else:
            now, job = heappop(running)
            if left[job] <= 0:
                result[job] = now - upcoming[job] - sizes[job]
                if not queue:
                    continue
                job, now = queue.popleft(), now + switch_cost
            elif queue:
                queue.append(job)
                job, now = queue.popleft(), now + switch_cost
        budget -= 1
        if budget < 0:
            return None
        turn = left[job]
        if turn > quantum:
            if queue:
                turn = quantum
            elif now + turn > upcoming[arrived]:
                # Nobody can preempt it before the next arrival, so take its slices up to then at once.
                turn = min(turn, quantum * max(1, math.ceil((upcoming[arrived] - now) / quantum)))
        left[job] -= turn
        heappush(running, (now + turn, job))
    return result
