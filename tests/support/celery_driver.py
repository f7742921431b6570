"""The `celery` adapter, called as the daemon would, from a test that is not itself asynchronous."""

import asyncio
import itertools
import time

from support import PATIENCE_SECONDS
from trimtab.adapters import Ignored
from trimtab.adapters.celery.adapter import CeleryAdapter
from trimtab.spsa.tuner import Trial


def adapter_for(site, **keys):
    return CeleryAdapter(CeleryAdapter.Config(name="tasks", adapter="celery", broker=site.redis.url, **keys))


class Driver:
    def __init__(self, site, **keys):
        self.adapter, self._runner, self._ids = adapter_for(site, **keys), asyncio.Runner(), itertools.count(1)
        self.trial, self.samples = Trial(0, {}, None), []

    def __enter__(self):
        self._runner.run(self.adapter.open())
        return self

    def __exit__(self, *_):
        with self._runner:
            self._runner.run(self.adapter.close())

    def read(self):
        return self._runner.run(self.adapter.read())

    def apply(self, values):
        self.read()
        self.trial, self.samples = Trial(next(self._ids), values, None), []
        self._runner.run(self.adapter.apply(self.trial))

    def restore(self, original):
        values = {name: original.get(name, knob.start) for name, knob in self.adapter.knobs().items()}
        self._runner.run(self.adapter.restore(original, Trial(next(self._ids), values, None)))

    def until(self, condition):
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not condition():
            assert time.monotonic() < deadline, f"the condition never came true. {self.advice}"
            self._runner.run(asyncio.sleep(0.05))
            self.samples += self._runner.run(self.adapter.collect(self.trial))

    @property
    def losses(self):
        return [sample for sample in self.samples if isinstance(sample, float)]

    @property
    def advice(self):
        return "\n".join(sample.why for sample in self.samples if isinstance(sample, Ignored))
