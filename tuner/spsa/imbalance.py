"""A loss for balancing nodes: Granichin 2015, equations (11) and (13)."""

import math
from collections.abc import Hashable, Iterable, Mapping

from trimtab import checks

Link = tuple[str, str]


def imbalance(
    times: Mapping[str, float | None], links: Mapping[Link, float] | Iterable[Link] | None = None, *, size: float = 1.0
) -> float:
    """Σ weight × (difference in time)² over linked nodes, divided by (nodes − 1) × size². It is 0 only at balance.

    `links` are pairs of nodes, or a mapping from pairs to weights; by default every pair has weight 1. `size` is the
    work that was split, so that batches of any size compare. A missing time gives NaN, which a tuner ignores.
    """
    if not isinstance(times, Mapping) or len(times) < 2:
        raise ValueError(f"times must map two or more nodes to the time that each took, not {times!r}")
    size = checks.positive("size", size)
    weights = None if links is None else _weights(links, times)
    measured = ((node, checks.measurement(f"the time of {node!r}", time)) for node, time in times.items())
    paces = {node: math.nan if time is None else time / size for node, time in measured}
    if weights is None:
        mean = sum(paces.values()) / len(paces)
        gaps = [(float(len(paces)), pace - mean) for pace in paces.values()]  # the same sum, without every pair
    else:
        gaps = [(weight, paces[one] - paces[other]) for (one, other), weight in weights.items()]
    return sum(weight * gap * gap for weight, gap in gaps) / (len(paces) - 1)


def _weights(links: Mapping[Link, float] | Iterable[Link], nodes: Mapping[str, object]) -> dict[Link, float]:
    if not isinstance(links, Iterable):
        raise TypeError(f"links must be pairs of nodes, or map pairs to weights, not {links!r}")
    weights: dict[Link, float] = {}
    neighbours: dict[str, list[str]] = {node: [] for node in nodes}
    for link, weight in links.items() if isinstance(links, Mapping) else ((link, 1.0) for link in links):
        if not (isinstance(link, tuple | list) and len(link) == 2 and all(_among(node, nodes) for node in link)):
            raise ValueError(f"a link must be a pair of the nodes in times, not {link!r}")
        if checks.finite(f"the weight of {link}", weight) < 0:
            raise ValueError(f"the weight of {link} cannot be negative: {weight}")
        one, other = link
        if weight:
            weights[one, other] = float(weight)
            neighbours[one].append(other)
            neighbours[other].append(one)
    first = next(iter(nodes))
    waiting = [first]
    while waiting:
        waiting += neighbours.pop(waiting.pop(), [])
    if neighbours:
        raise ValueError(f"no links lead from {first!r} to {next(iter(neighbours))!r}, so nothing would balance them")
    return weights


def _among(node: object, nodes: Mapping[str, object]) -> bool:
    return isinstance(node, Hashable) and node in nodes
