"""A distribution given by its quantiles at the knots, between which they are linear in the normal score."""

import math

import numpy as np

from ....runtime.jit import kernel
from ....runtime.pointers import Vec
from ....steps.row import KNOTS

RUNGS = len(KNOTS)


def _moments() -> tuple[float, ...]:
    """The matrix of the quadratic form that gives its variance."""
    z = np.linspace(-6, 6, 1201)
    cells = np.clip(np.searchsorted(KNOTS, z) - 1, 0, RUNGS - 2)
    weights = np.exp(-z * z / 2)
    share = ((z - np.take(KNOTS, cells)) / np.diff(KNOTS)[cells])[:, None]
    hats = np.eye(RUNGS)[cells] * (1 - share) + np.eye(RUNGS)[cells + 1] * share
    return tuple(np.cov(hats.T, aweights=weights, bias=True).ravel().tolist())


VARIANCE = np.array(_moments()).reshape(RUNGS, RUNGS)


@kernel
def deviation_of(quantiles: Vec) -> float:
    total = 0.0
    for i in range(RUNGS):
        for k in range(RUNGS):
            total += quantiles[i] * VARIANCE[i, k] * quantiles[k]
    return math.sqrt(max(0.0, total))
