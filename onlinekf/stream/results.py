"""What estimators return."""

import dataclasses
from statistics import NormalDist
from typing import Any

import numpy as np

from .. import checks
from ..runtime.pointers import Array
from .tables import Names


@dataclasses.dataclass(frozen=True)
class Distribution:
    """Gaussian rows: `mean` is (h, n) and `cov` (h, n, n), or (n,) and (n, n) for a single period.

    The last axis follows `names`. A channel of which nothing is known yet has infinite variance.
    """

    mean: Array
    cov: Array
    names: Names

    @property
    def std(self) -> Array:
        return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of each channel's central interval."""
        half = NormalDist().inv_cdf(0.5 + checks.number("level", level, 0, 1, "()") / 2) * self.std
        return self.mean - half, self.mean + half


@dataclasses.dataclass(frozen=True)
class Replay:
    """For each row: the prediction made before it was seen, its deviation, and the row with gaps filled.

    They come as the same kind of table as the rows did. `dropped` is a boolean array of the cells that the
    outlier gate dropped, or None without a gate.
    """

    predicted: Any
    predicted_std: Any
    filled: Any
    loglik: float
    dropped: Array | None = None


@dataclasses.dataclass(frozen=True)
class Smoothed:
    """Estimates from all rows: `state` (T, states) and `state_cov`, the rows `filled`, and `filled_std`."""

    state: Array
    state_cov: Array
    filled: Any
    filled_std: Any
