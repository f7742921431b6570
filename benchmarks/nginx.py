"""The nginx example, with a real nginx, Prometheus and daemon, against the best fixed weights."""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import fmean, median

from benchmarks.figures import ROOT, Figures, Unavailable, table

sys.path.append(str(ROOT / "tests"))
from support.daemon import Daemon
from support.nginx import NginxSite
from support.servers import find

SERVICE_SECONDS = {"a": 0.004, "b": 0.016}
LOADS = 0.25, 0.35  # of both servers' capacity; at 0.4 the even split that it starts from overloads the slow one
FIXED_WEIGHTS = [800, 850, 900, 940, 970, 999]  # the fast server's, of 1000
RUNS = 3
SEARCH_SECONDS, FIXED_SECONDS, TUNED_SECONDS = 7, 12, 135


def latency(load: float, seconds: float, weight: int | None, seed: int) -> float:
    """The clients' mean at a fixed weight; or with none, over the last third of a tuned run."""
    rate = load * sum(1 / each for each in SERVICE_SECONDS.values())
    with tempfile.TemporaryDirectory() as folder:
        site, daemon = NginxSite(Path(folder), SERVICE_SECONDS), Daemon(Path(folder))
        try:
            if weight:
                site.set_weights(weight, 1000 - weight)
            site.start(measured=not weight)
            if not weight:
                daemon.start(site.loop)
            site.load(rate, seconds, seed).result()
        finally:
            daemon.clean_up()
            site.close()
    counted = [answer for answer in site.answers if weight or answer[0] > seconds * 2 / 3]
    if any(status != 200 for *_, status in counted):
        return float("inf")
    return fmean(taken for _, taken, _ in counted)


def measure(seed: int) -> Figures:
    if not (find("nginx") and find("prometheus")):
        raise Unavailable("nginx or Prometheus is not installed; `make test` installs them")
    rows, seeds = [], range(seed, seed + RUNS)
    with ProcessPoolExecutor(RUNS) as pool:  # they mostly sleep
        for load in LOADS:
            searched = pool.map(partial(latency, load, SEARCH_SECONDS, seed=seed + RUNS), FIXED_WEIGHTS)
            _, weight = min(zip(searched, FIXED_WEIGHTS, strict=True))
            best, even, tuned = (
                list(pool.map(partial(latency, load, seconds, each), seeds))
                for seconds, each in ((FIXED_SECONDS, weight), (FIXED_SECONDS, 500), (TUNED_SECONDS, None))
            )
            ratios = [[one / other for one, other in zip(each, best, strict=True)] for each in (even, tuned)]
            cells = [f"{median(each):.2f} ({max(each):.2f})" for each in ratios]
            rows.append([f"{load:.0%}", f"{weight}:{1000 - weight}", f"{1000 * median(best):.1f} ms", *cells])
    return {"nginx": table(["Load", "Best fixed weights", "Their mean latency", "Even weights", "Tuned"], rows)}
