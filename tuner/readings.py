"""Metrics as plain values, before any library exposes them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple


class Reading(NamedTuple):
    """A name that ends in `_total` is a counter."""

    name: str
    help: str
    value: float
    labels: Mapping[str, str] = {}


def knob_readings(settings: Mapping[str, Any], estimate: Mapping[str, Any]) -> Iterator[Reading]:
    for name, help, values in (
        ("knob_value", "The setting in effect, which may be a probe.", settings),
        ("knob_estimate", "The best setting so far.", estimate),
    ):
        for knob, setting in values.items():
            if isinstance(setting, dict):
                yield from (Reading(name, help, share, {"knob": f"{knob}.{part}"}) for part, share in setting.items())
            else:
                yield Reading(name, help, setting, {"knob": knob})
