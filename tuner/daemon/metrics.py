"""`/metrics`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from trimtab.daemon.adapter import Reading
from trimtab.daemon.loop import Loop
from trimtab.spsa.space import Values
from trimtab.text import InputError


@contextmanager
def serving_metrics(address: tuple[str, int], loops: Sequence[Loop]) -> Iterator[str]:
    """Gives the page's URL."""
    host, port = address
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(LoopCollector(loops))
    try:
        server, thread = start_http_server(port, host, registry)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", error)
        raise MetricsAddressError(f"cannot listen on {host}:{port}: {cause}; set another metrics_listen") from None
    try:
        yield f"http://{f'[{host}]' if ':' in host else host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
        thread.join()


class MetricsAddressError(InputError):
    """The address is taken or is not this machine's."""


class LoopCollector(Collector):
    def __init__(self, loops: Sequence[Loop]) -> None:
        self._loops = loops

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {}
        for loop in self._loops:
            for reading in _readings(loop):
                name = f"trimtab_{reading.name}"
                if name not in families:
                    kind = "counter" if name.endswith("_total") else "gauge"
                    families[name] = Metric(name.removesuffix("_total"), reading.help, kind)
                families[name].add_sample(name, {"loop": loop.name, **reading.labels}, reading.value)
        yield from families.values()


def _readings(loop: Loop) -> Iterator[Reading]:
    yield Reading("loop_up", "1 while the loop's adapter is open and working.", float(loop.up))
    yield from _by_knob("knob_value", "The setting in effect, which may be a probe.", loop.tuning.settings)
    yield from _by_knob("knob_estimate", "The best setting so far.", loop.tuning.estimate)
    for action, count in list(loop.decisions.items()):
        yield Reading("decisions_total", "Decisions taken.", count, {"action": action})
    for source, count in loop.errors.items():
        yield Reading("errors_total", "Errors that the loop survived.", count, {"source": source})
    yield from loop.tuning.readings()


def _by_knob(name: str, help: str, values: Values) -> Iterator[Reading]:
    for knob, setting in values.items():
        if isinstance(setting, dict):
            yield from (Reading(name, help, share, {"knob": f"{knob}.{part}"}) for part, share in setting.items())
        else:
            yield Reading(name, help, setting, {"knob": knob})
