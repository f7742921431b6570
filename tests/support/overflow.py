"""Exact chances that a busy period's queue reaches a limit."""

import math

import numpy as np


def exponential_chance(load, limit):
    """The gambler's ruin."""
    return 1 / limit if load == 1 else (1 / load - 1) / (load**-limit - 1)


def exact_chance(sizes, chances, load, limit):
    """For any work, from the chain at departures. It only adds and multiplies, so tiny chances stay exact."""
    means = load * np.asarray(sizes, dtype=float)
    counts = range(int(limit + 30 * math.sqrt(limit) + 200))
    exactly = np.array([np.exp(count * np.log(means) - means - math.lgamma(count + 1)) for count in counts])
    at_least = exactly[::-1].cumsum(axis=0)[::-1]
    at_least = np.where(means > limit, 1 - exactly.cumsum(axis=0) + exactly, at_least) @ chances
    none = exactly[0] @ chances
    # rises[n] is how much likelier an overflow is with n + 1 places left than with n + 2, up to a common factor.
    rises = np.ones(limit)
    for n in range(1, limit):
        rises[n] = (at_least[n] + rises[1:n] @ at_least[n:1:-1]) / none
    return rises[limit - 1] / rises.sum()
