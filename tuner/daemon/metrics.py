"""`/metrics`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from trimtab.daemon.loop import Loop
from trimtab.metrics import families
from trimtab.readings import Reading, knob_readings
from trimtab.text import InputError

ANY_PORT = "127.0.0.1", 0


def registry_of(loops: Sequence[Loop]) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(LoopCollector(loops))
    return registry


@contextmanager
def serving_metrics(addresses: Sequence[tuple[str, int]], registry: CollectorRegistry) -> Iterator[str]:
    """On the first of the addresses that can be had. Gives the page's URL."""
    for host, port in addresses:
        try:
            server, thread = start_http_server(port, host, registry)
            break
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
    else:
        raise InputError(f"cannot listen on {host}:{port}: {cause}; set another metrics_listen")
    try:
        yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
        thread.join()


class LoopCollector(Collector):
    def __init__(self, loops: Sequence[Loop]) -> None:
        self._loops = loops

    def collect(self) -> Iterator[Metric]:
        return families((loop.name, _readings(loop)) for loop in self._loops)


def _readings(loop: Loop) -> Iterator[Reading]:
    yield Reading("loop_up", "1 while the loop's adapter is open and working.", float(loop.up))
    yield from knob_readings(loop.tuning.settings, loop.tuning.estimate)
    for action, count in list(loop.decisions.items()):
        yield Reading("decisions_total", "Decisions taken.", count, {"action": action})
    for source, count in ("adapter", loop.errors), ("save", loop.saver.errors):
        yield Reading("errors_total", "Errors that the loop survived.", count, {"source": source})
    yield from loop.pilot.meter.readings()
    yield from loop.tuning.readings()
