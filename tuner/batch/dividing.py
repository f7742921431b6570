"""Amounts that finish together and sum exactly to the total."""

import math
from heapq import heapify, heapreplace

import numpy as np

from trimtab.knobs import Vector


def together(total: float, fixed: Vector, per_item: Vector) -> Vector:
    """A node whose fixed cost alone is past the others' finish gets nothing."""
    fixed = fixed - fixed.min()
    order = fixed.argsort(kind="stable")
    speeds = 1 / per_item[order]
    finishes = (total + (fixed[order] * speeds).cumsum()) / speeds.cumsum()
    amounts: Vector = np.maximum(finishes.min() - fixed, 0) / per_item
    return amounts


def whole_amounts(total: int, fixed: Vector, per_item: Vector) -> list[int]:
    """Round down, then give each item left to the node that would finish it soonest."""
    amounts = [int(amount) for amount in together(total, fixed, per_item).tolist()]
    left = total - sum(amounts)
    if not 0 <= left <= len(amounts):  # only the rounding of huge numbers
        amounts[amounts.index(max(amounts))] += left
        return amounts
    costs = per_item.tolist()
    finishes = [(start + (amounts[node] + 1) * costs[node], node) for node, start in enumerate(fixed.tolist())]
    heapify(finishes)
    for _ in range(left):
        finish, node = finishes[0]
        amounts[node] += 1
        heapreplace(finishes, (finish + costs[node], node))
    return amounts


def summing_to(total: float, amounts: Vector) -> list[float]:
    """All are multiples of the total's last digit, so that they add up exactly in any order."""
    grain = math.ulp(total)
    if not amounts.any():
        amounts = np.ones(len(amounts))
    grains = [int(share * (total / grain)) for share in (amounts / amounts.sum()).tolist()]
    grains[grains.index(max(grains))] += int(total / grain) - sum(grains)
    return [count * grain for count in grains]
