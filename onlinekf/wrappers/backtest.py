"""`backtest`: how good a model's forecasts would have been, from every origin of a table."""

import copy
import dataclasses
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..runtime.pointers import Array
from ..statespace import passes
from ..stream import plots
from ..stream.flags import held
from ..stream.frames import new_frame
from ..stream.protocol import core
from ..stream.results import at_score, half_width
from ..stream.tables import Names
from ..stream.time.stamps import Dress
from .adapters import forecaster
from .nowcaster import Nowcaster

_SCORES = "count", "rmse", "mae", "ratio", "coverage", "interval_score"
_CELLS = 2**16  # forecasts are scored about so many cells at a time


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

    def to_frame(self) -> Any:
        """A row for each channel and horizon."""
        horizons = range(1, len(self.count) + 1)
        labels = {"channel": [name for name in self.names for _ in horizons], "horizon": [*horizons] * len(self.names)}
        return new_frame(labels | {score: getattr(self, score).T.ravel() for score in _SCORES}, self._dress)

    def plot(self, ax: Any = None) -> Any:
        """Draw each channel's `ratio` by horizon. Returns the axes."""
        ax = plots.new_axes(1, 3.2)[0] if ax is None else ax
        for name, ratio in zip(self.names[: plots.MOST_CHANNELS], self.ratio.T, strict=False):
            ax.plot(range(1, len(ratio) + 1), ratio, ".-", label=f" {plots.label(name)}")
        ax.axhline(1, color="black", linewidth=0.7)
        ax.set(xlabel="rows ahead", ylabel="RMSE over the last value's")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        return ax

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
    model: Any, Y: Any, horizon: Any = 1, X: Any = None, *, level: float = 0.9, start: int | None = None, t: Any = None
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
    z, wrapped = half_width(level), isinstance(forecaster("model", model), Nowcaster)
    twin = core(core(model).on_grid(model.freq) if wrapped else copy.deepcopy(model))
    learnt, laid = twin.state["rows"], twin.arranged(Y, X, t)
    (count, n), state = laid.rows.shape, twin.state
    if laid.given.keys() - {"calendar"}:
        raise ValueError("a backtest needs rows that are evenly spaced: give the model a freq")
    horizon = checks.integer("horizon", twin.rows_in(horizon), 1, 100_000)
    start = (0 if learnt else count // 4) if start is None else checks.integer("start", start)
    if start >= count:
        raise InputError(f"the table has {count} rows, and none is left to forecast")
    rows, inputs = (np.vstack([part, np.full((horizon, part.shape[1]), np.nan)]) for part in (laid.rows, laid.inputs))
    before = np.where(state["now"] == 0, np.nan, state["now"]) if learnt else np.full(n, np.nan)
    lasts, tally = held(np.vstack([before, laid.rows]), before), Tally(horizon, n, level)
    planes, size = 2 + state.sizes.get("knot", 0), max(1, _CELLS // (horizon * n))
    places, given = passes.scattered(state, laid.given)
    passes.run(
        twin.family,
        state,
        laid.rows[:start],
        laid.inputs[:start],
        False,
        {name: part[:start] for name, part in laid.given.items()},
    )
    for first in range(start, count, size):
        origins = np.arange(first, min(count, first + size))
        out = np.empty((planes, len(origins), horizon, n))
        for i, origin in enumerate(origins.tolist()):
            out[:, i] = twin.foresee(inputs[origin : origin + horizon], planes)
            twin.channels.target[:], twin.inputs.target[:] = rows[origin], inputs[origin]
            if len(places):
                state.buffer[places] = given[origin]
            twin.family.learn(state.buffer)
        ends = (at_score(out[0], out[1], out[2:] if planes > 2 else None, score) for score in (-z, z))
        tally.add(rows[origins[:, None] + np.arange(horizon)], lasts[origins, None], out[0], *ends)
    return Backtest(twin.channels.names, level, *tally.scores(tally.sums), laid.table.times and laid.table.times.dress)  # type: ignore[call-arg, arg-type]
