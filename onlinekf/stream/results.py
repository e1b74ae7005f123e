"""What estimators return.

A prediction is Gaussian, unless it has a shape: its quantiles at the normal scores KNOTS, and then the least
that a value can be. Between and beyond the knots, a quantile is linear in its score.
"""

import dataclasses
import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..runtime.pointers import Array
from ..steps.row import KNOTS
from . import plots
from .frames import Frame, dated_frame
from .interface.types import AxesLike, Drawn, Filled, Label, MaybeNone, TableLike
from .tables import Names
from .time.stamps import Dress, Times

SUFFIXES = "", "_now", "_pred", "_lo", "_hi"


@functools.lru_cache(64, typed=True)
def half_width(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + checks.number("level", level, 0, 1, "()") / 2)


def at_score(mean: Array, std: Array, shape: Array | None, z: Any) -> Array:
    """The quantile at a normal score, or at an array of scores. The first axis of `shape` is the knots'."""
    if shape is None:
        return mean + z * std if np.ndim(z) or z else mean.copy()
    rungs = shape[: len(KNOTS)]
    if np.ndim(z):
        below = np.clip(np.searchsorted(KNOTS, z) - 1, 0, len(KNOTS) - 2)
        low, high = (np.take_along_axis(rungs, below + up, 0) for up in (0, 1))
        share = (z - np.take(KNOTS, below)) / np.diff(KNOTS)[below]
    else:
        k = sum(z > knot for knot in KNOTS[1:-1])
        low, high, share = rungs[k], rungs[k + 1], (z - KNOTS[k]) / (KNOTS[k + 1] - KNOTS[k])
    found = np.maximum(low + share * (high - low), shape[-1])
    return np.where(std < np.inf, found, np.copysign(np.inf, z)) if std.max(initial=0) == np.inf else found


@dataclasses.dataclass(frozen=True)
class Distribution:
    """A forecast: `mean` is (h, n) and `cov` (h, n, n), or (n,) and (n, n) for a single period.

    The last axis follows `names`. A channel of which nothing is known yet has infinite variance.
    """

    mean: Array
    cov: Array
    names: Names
    _shape = None  # these three are no fields
    _covariance = None
    _timeline = None

    @classmethod
    def of(
        cls,
        mean: Array,
        std: Array,
        names: Names,
        covariance: Callable[[], Array],
        timeline: Any,
        shape: Array | None = None,
    ) -> "Distribution":
        """One whose covariances and times are computed when they are asked for."""
        found = object.__new__(cls)
        found.__dict__.update(mean=mean, std=std, names=names, _covariance=covariance, _timeline=timeline, _shape=shape)
        return found

    if not TYPE_CHECKING:  # or every name would pass for a member

        def __getattr__(self, name: str) -> Any:
            if name != "cov" or self._covariance is None:
                raise AttributeError(f"a Distribution has no {name!r}")
            self.__dict__.update(cov=self._covariance(), _covariance=None)
            return self.cov

    def __getstate__(self) -> dict[str, Any]:
        return {"cov": self.cov} | vars(self) | {"_times": self._times, "_timeline": None}

    @functools.cached_property
    def std(self) -> Array:
        return np.sqrt(np.diagonal(self.cov, axis1=-2, axis2=-1))

    @functools.cached_property
    def _times(self) -> tuple[Times | None, Dress | None]:
        return self._timeline() if self._timeline else (None, None)

    @property
    def times(self) -> list[Label] | MaybeNone:
        """The time of each row, or None if the model knows none."""
        return self._times[0] and self._times[0].labels()

    def quantile(self, q: ArrayLike) -> Array:
        """The value that each cell stays below with probability `q`. A list of those adds a first axis."""
        if np.ndim(q):
            return np.array([self.quantile(each) for each in np.asarray(q)])
        return at_score(self.mean, self.std, self._shape, NormalDist().inv_cdf(checks.number("q", q, 0, 1, "()")))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of each channel's central interval."""
        z, mean = half_width(level), self.mean
        if self._shape is None:
            half = self.std * z
            return mean - half, mean + half
        return at_score(mean, self.std, self._shape, -z), at_score(mean, self.std, self._shape, z)

    def _band(self, level: float) -> list[Array]:
        return [np.atleast_2d(part) for part in (self.mean, *self.interval(level))]

    def to_frame(self, level: float = 0.9) -> Frame:
        """The time, or else the `horizon`, and for each channel NAME, NAME_lo and NAME_hi."""
        (times, dress), parts = self._times, dict(zip(("", "_lo", "_hi"), self._band(level), strict=True))
        return dated_frame(times or np.arange(1, len(parts[""]) + 1), dress, self.names, parts, "horizon")

    def plot(self, ax: AxesLike | None = None, level: float = 0.9, history: TableLike | None = None) -> Drawn:
        """Draw a panel for each channel, after the rows of `history`, a table. Returns the axes."""
        mean, low, high = self._band(level)
        return plots.forecast(ax, self._times[0], self.names, mean, low, high, level, history)


def redated(dist: Distribution, timeline: Any) -> Distribution:
    """The same forecast, at other times."""
    return Distribution.of(dist.mean, dist.std, dist.names, lambda: dist.cov, timeline, dist._shape)


def last_of(dist: Distribution, timeline: Any) -> Distribution:
    """A forecast's last row, as a single period."""
    shape = None if dist._shape is None else dist._shape[:, -1]
    return Distribution.of(dist.mean[-1], dist.std[-1], dist.names, lambda: dist.cov[-1], timeline, shape)


def paths(dist: Distribution, scores: Array) -> Array:
    """Joint paths from correlated normal scores, (count, horizon, channels), with the forecast's means."""
    if dist._shape is None:
        return dist.mean + scores * dist.std
    floor, even = dist._shape[-1], np.array([NormalDist().inv_cdf((i + 0.5) / 128) for i in range(128)])
    centre = at_score(
        dist.mean, dist.std, dist._shape, np.broadcast_to(even[:, None, None], (128, *dist.mean.shape))
    ).mean(axis=0)
    found = at_score(dist.mean, dist.std, dist._shape, scores)
    stretch = np.divide(dist.mean, centre, out=np.ones(centre.shape), where=(floor == 0) & (centre > dist.mean))
    return np.where(stretch < 1, found * stretch, found + (dist.mean - centre))  # a shift would go below zero


class Cells(NamedTuple):
    """A result's table as plain arrays, in the order of its rows and columns."""

    names: Names
    times: Times | None
    wrap: Callable[[Array], Any]
    values: Array
    filled: Array
    mean: Array
    std: Array
    shape: Array | None = None
    backend: str | None = None  # the table's library

    @property
    def dress(self) -> Dress:
        return self.times.dress if self.times else Dress(name="row", backend=self.backend)

    def band(self, level: float) -> tuple[Array, Array]:
        z = half_width(level)
        return at_score(self.mean, self.std, self.shape, -z), at_score(self.mean, self.std, self.shape, z)

    def in_order(self, *parts: Array) -> tuple[Any, list[Array]]:
        """The times or the rows' numbers, and the parts, earliest first."""
        if self.times is None:
            return np.arange(len(self.values)), list(parts)
        order = np.argsort(self.times.utc, kind="stable")
        return self.times.take(order), [part[order] for part in parts]

    def frame(self, parts: dict[str, Array]) -> Any:
        times, ordered = self.in_order(*parts.values())
        return dated_frame(times, self.dress, self.names, dict(zip(parts, ordered, strict=True)), "row")

    def _unseen(self) -> Array:
        return ~np.isfinite(self.std) & (self.mean == 0)

    def estimates(self) -> Array:
        """The values with their gaps filled, but for those of which nothing is known yet."""
        return np.where(self._unseen() & (self.filled == 0), self.values, self.filled)

    def results(self, level: float) -> Array:
        """(rows, channels, 5) in the order of SUFFIXES, with NaN where nothing is known yet."""
        low, high = (np.where(np.isfinite(self.std), end, np.nan) for end in self.band(level))
        return np.stack([self.values, self.estimates(), np.where(self._unseen(), np.nan, self.mean), low, high], axis=2)


class OfTable:
    """A result for each cell of a table."""

    _cells: Callable[[], Cells] | Cells | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cells": self._cells and cells(self)}

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The lower and upper ends of each cell's central interval, as the same kind of table."""
        low, high = (found := cells(self)).band(level)
        return found.wrap(low), found.wrap(high)


def cells(result: OfTable) -> Cells:
    if result._cells is None:
        raise ValueError("this result does not have its table: it is of a panel, or an earlier release made it")
    return result._cells if isinstance(result._cells, Cells) else result._cells()


def with_cells(result: Any, source: Callable[[], Cells] | Cells) -> Any:
    vars(result)["_cells"] = source
    return result


@dataclasses.dataclass(frozen=True)
class Replay(OfTable):
    """For each row: the prediction made before it was seen, its deviation, and the row with gaps filled.

    They come as the same kind of table as the rows did. `dropped` is a boolean array of the cells that the
    outlier gate dropped, or None without a gate.
    """

    predicted: Filled
    predicted_std: Filled
    filled: Filled
    loglik: float
    dropped: Array | None = None

    def to_frame(self, level: float = 0.9) -> Frame:
        """The time, and for each channel NAME, NAME_now (filled in), NAME_pred, NAME_lo and NAME_hi."""
        found = cells(self)
        return found.frame(dict(zip(SUFFIXES, found.results(level).transpose(2, 0, 1), strict=True)))

    def plot(self, ax: AxesLike | None = None, level: float = 0.9) -> Drawn:
        """Draw a panel for each channel: values, filled gaps, and the one-step forecast. Returns the axes."""
        found = cells(self)
        times, (table,) = found.in_order(found.results(level))
        return plots.feed(ax, times, found.names, table, level)


@dataclasses.dataclass(frozen=True)
class Smoothed(OfTable):
    """Estimates from all rows: the table `filled`, and `filled_std`, which is zero where a value was given.

    A `KalmanFilter` also gives `state` (rows, states) and `state_cov`.
    """

    state: Array | None
    state_cov: Array | None
    filled: Filled
    filled_std: Filled

    def to_frame(self, level: float = 0.9) -> Frame:
        """The time, and for each channel NAME (filled in), NAME_lo and NAME_hi."""
        found = cells(self)
        return found.frame(dict(zip(("", "_lo", "_hi"), (found.filled, *found.band(level)), strict=True)))

    def plot(self, ax: AxesLike | None = None, level: float = 0.9) -> Drawn:
        """Draw a panel for each channel, with a band over each gap. Returns the axes."""
        found = cells(self)
        times, (table,) = found.in_order(found.results(level))
        return plots.feed(ax, times, found.names, table, level, "estimate")
