"""`backtest`: how good a model's forecasts would have been, from every origin of a table."""

import dataclasses
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..runtime.pointers import Array
from ..stream import plots
from ..stream.access.facts import innermost
from ..stream.access.rehearsal import Rehearsal, padded_rows
from ..stream.forecaster import Forecaster
from ..stream.frames import Frame, new_frame
from ..stream.interface.types import Drawable, Drawn, Horizon, TableLike, TimesLike
from ..stream.tables import Names
from ..stream.time.stamps import Dress
from .adapters import forecaster
from .nowcaster import Nowcaster

_SCORES = "count", "rmse", "mae", "ratio", "coverage", "interval_score"


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """Each score is an array (horizon, channels), whose last axis follows `names`.

    `count` is the forecasts scored, `ratio` the RMSE over that of repeating the last value, and
    `interval_score` the mean width of the interval, plus 2 / (1 - level) times any distance outside it.
    """

    names: Names
    level: float
    count: Array
    rmse: Array
    mae: Array
    ratio: Array
    coverage: Array
    interval_score: Array
    _dress: Dress | None = None

    def to_frame(self) -> Frame:
        """A row for each channel and horizon."""
        horizons = range(1, len(self.count) + 1)
        labels = {"channel": [name for name in self.names for _ in horizons], "horizon": [*horizons] * len(self.names)}
        return new_frame(labels | {score: getattr(self, score).T.ravel() for score in _SCORES}, self._dress)

    def plot(self, ax: Drawable | None = None) -> Drawn:
        """Draw each channel's `ratio` by horizon. Returns the axes."""
        panel: Drawn = plots.new_axes(1, 3.2)[0] if ax is None else ax
        for name, ratio in zip(self.names[: plots.MOST_CHANNELS], self.ratio.T, strict=False):
            panel.plot(range(1, len(ratio) + 1), ratio, ".-", label=f" {plots.label(name)}")
        panel.axhline(1, color="black", linewidth=0.7)
        panel.set(xlabel="rows ahead", ylabel="RMSE over the last value's")
        panel.xaxis.get_major_locator().set_params(integer=True)
        panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        return panel

    def __repr__(self) -> str:
        ratios = ", ".join(
            f"{name!r}: {ratio:.3f}" for name, ratio in zip(self.names, self.ratio.mean(axis=0), strict=True)
        )
        return f"Backtest(horizon={len(self.count)}, mean ratio to the last value: {ratios:.400})"


class Tally:
    """Running sums of the scores, by horizon and channel."""

    def __init__(self, horizon: int, channels: int, level: float) -> None:
        self.level, self.sums = level, np.zeros((6, horizon, channels))

    def add(self, truth: Array, last: Array, mean: Array, low: Array, high: Array) -> None:
        """Each is (origins, horizon, channels). Only cells with a value, a last value and an interval count."""
        with np.errstate(invalid="ignore"):
            scored, outside = np.isfinite(truth + last + low + high), np.maximum(low - truth, truth - high)
            penalty = high - low + 2 / (1 - self.level) * np.maximum(outside, 0)
            terms = scored, (mean - truth) ** 2, np.abs(mean - truth), (last - truth) ** 2, outside <= 0, penalty
        self.sums += [np.where(scored, term, 0.0).sum(axis=0) for term in terms]

    def scores(self, sums: Array) -> tuple[Array, ...]:
        count, squares, errors, naive, covered, penalty = sums
        with np.errstate(invalid="ignore", divide="ignore"):
            return (
                count.astype(int),
                np.sqrt(squares / count),
                errors / count,
                np.sqrt(squares / naive),
                covered / count,
                penalty / count,
            )


def backtest(
    model: Forecaster | Nowcaster,
    Y: TableLike,
    horizon: Horizon = 1,
    X: TableLike | None = None,
    *,
    level: float = 0.9,
    start: int | None = None,
    t: TimesLike | None = None,
) -> Backtest:
    """Forecast `horizon` rows from every origin of a table, as a copy of `model` learns it, and score the forecasts.

    No forecast sees a later row of `Y`; the inputs `X` count as known ahead. The first origin comes after
    `start` rows: by default a quarter of the table, or none if the model has learnt before.

    Examples
    --------
    >>> from onlinekf import VARMA
    >>> result = backtest(VARMA(p=2), np.sin(np.arange(400) / 5), horizon=3)
    >>> bool((result.ratio < 0.1).all())
    True
    """
    rehearsal = _rehearsal(model, Y, X, t)
    tally, times = _tally(rehearsal, horizon, level, start), rehearsal.laid.table.times
    return Backtest(rehearsal.names, level, *tally.scores(tally.sums), times and times.dress)  # type: ignore[call-arg, arg-type]


def tally_of(model: Any, Y: Any, t: Any, horizon: int, level: float, start: int, X: Any = None) -> Tally:
    """A backtest's sums, which can be added to another's."""
    return _tally(_rehearsal(model, Y, X, t), horizon, level, start)


def ahead_of_each(model: Any, Y: Any, t: Any, horizon: int, level: float) -> tuple[Names, Array]:
    """After each row, the forecast of the row so far on: (rows, channels, 3), of the mean and the interval."""
    rehearsal = _rehearsal(model, Y, None, t)
    found = rehearsal.forecasts(horizon, level, range(1, len(rehearsal.laid.rows) + 1))
    table = rehearsal.laid.back(
        np.concatenate([np.stack([part[:, -1] for part in parts], axis=2) for _, *parts in found])
    )
    return rehearsal.names, np.where(np.isfinite(table).all(axis=2, keepdims=True), table, np.nan)


def _rehearsal(model: Any, Y: Any, X: Any, t: Any) -> Rehearsal:
    return Rehearsal(innermost(forecaster("model", model)), Y, X, t, forget_time=isinstance(model, Nowcaster))


def _tally(rehearsal: Rehearsal, horizon: Any, level: float, start: int | None) -> Tally:
    (count, channels), horizon = rehearsal.laid.rows.shape, rehearsal.rows_in(horizon)
    start = (0 if rehearsal.has_learnt else count // 4) if start is None else checks.integer("start", start)
    if start >= count:
        raise InputError(f"the table has {count} rows, and none is left to forecast")
    lasts, rows = rehearsal.last_values(), padded_rows(rehearsal.laid.rows, horizon)
    tally = Tally(horizon, channels, level)
    for origins, *forecast in rehearsal.forecasts(horizon, level, range(start, count)):
        tally.add(rows[origins[:, None] + np.arange(horizon)], lasts[origins, None], *forecast)
    return tally
