"""Two unequal servers in virtual time, where a bad split leaves a backlog that shows late and drains slowly."""

import heapq
import random
from statistics import fmean

from support.plant import Flight, Plant
from trimtab import Shares

SERVICE_SECONDS, WORKERS = (0.025, 0.1), 5
WINDOW_SECONDS, MEASURED_SECONDS, WINDOWS = 1.6, 1.0, 180


class Servers:
    def __init__(self, rate, seed):
        self._rate, self._coins = rate, random.Random(seed)
        self._free_at = [[0.0] * WORKERS for _ in SERVICE_SECONDS]
        self._now = self._end = self._credit = 0.0
        self._running, self.latencies = [], []

    def window(self, setting):
        """The mean latency of the requests that finished towards its end, as a query would give."""
        self._end += WINDOW_SECONDS
        while self._now < self._end:
            self._now += self._coins.expovariate(self._rate)
            is_slow, self._credit = divmod(self._credit + setting["split"]["slow"], 1)
            workers, work = self._free_at[int(is_slow)], SERVICE_SECONDS[int(is_slow)] * self._coins.expovariate(1)
            heapq.heapreplace(workers, finish := max(workers[0], self._now) + work)
            heapq.heappush(self._running, (finish, finish - self._now))
            self.latencies.append(finish - self._now)
        seen = []
        while self._running and self._running[0][0] < self._end:
            finish, latency = heapq.heappop(self._running)
            seen += [latency] if finish > self._end - MEASURED_SECONDS else []
        return [fmean(seen)] if seen else []


def loss_over_untouched(busy, seed):
    """The original split keeps the slow server this busy. The total load is 30% to 70%."""
    fast, slow = (WORKERS / seconds for seconds in SERVICE_SECONDS)
    rate = random.Random(-seed).uniform(0.3, 0.7) * (fast + slow)
    start = {"fast": 1 - busy * slow / rate, "slow": busy * slow / rate}
    tuned, untouched = Servers(rate, seed), Servers(rate, seed)
    plant = Plant(tuned.window, {"split": Shares(list(start), floor=0.02, start=start)}, window={"samples": 1})
    Flight(plant, seed).fly(WINDOWS)
    for _ in plant.history:
        untouched.window({"split": start})
    return fmean(tuned.latencies) / fmean(untouched.latencies)
