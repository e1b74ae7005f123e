"""`backtest`: how good a model's forecasts would have been, from every origin of a table."""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..runtime.pointers import Array
from ..steps import passes
from ..stream import plots
from ..stream.flags import held
from ..stream.frames import new_frame
from ..stream.layout import Laid
from ..stream.protocol import Core, core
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
    twin, laid = _prepared(model, Y, X, t)
    tally = _tally(twin, laid, horizon, level, start)
    dress = laid.table.times.dress if laid.table.times else None
    return Backtest(twin.channels.names, level, *tally.scores(tally.sums), dress)  # type: ignore[call-arg, arg-type]


def tally_of(model: Any, Y: Any, t: Any, horizon: int, level: float, start: int, X: Any = None) -> Tally:
    """A backtest's sums, which can be added to another's."""
    return _tally(*_prepared(model, Y, X, t), horizon, level, start)


def ahead_of_each(model: Any, Y: Any, t: Any, horizon: int, level: float) -> tuple[Names, Array]:
    """After each row, the forecast of the row so far on: (rows, channels, 3), of the mean and the interval."""
    twin, laid = _prepared(model, Y, None, t)
    found = _forecasts(twin, laid, horizon, level, range(1, len(laid.rows) + 1))
    table = laid.back(np.concatenate([np.stack([part[:, -1] for part in parts], axis=2) for _, *parts in found]))
    return twin.channels.names, np.where(np.isfinite(table).all(axis=2, keepdims=True), table, np.nan)


def _prepared(model: Any, Y: Any, X: Any, t: Any) -> tuple[Core, Laid]:
    """A copy of the model, and the rows that it is about to learn."""
    wrapped = isinstance(forecaster("model", model), Nowcaster)
    twin = core(core(model).on_grid(model.freq) if wrapped else copy.deepcopy(model))
    laid = twin.arranged(Y, X, t)
    if laid.given.keys() - {"calendar"}:
        raise ValueError("a backtest needs rows that are evenly spaced: give the model a freq")
    return twin, laid


def _padded(values: Array, rows: int) -> Array:
    return np.vstack([values, np.full((rows, values.shape[1]), np.nan)])


def _forecasts(twin: Core, laid: Laid, horizon: int, level: float, origins: range) -> Iterator[tuple[Array, ...]]:
    """Some origins at a time, as the rows are learnt: their numbers, and the means and the intervals from them."""
    state, n, z, start = twin.state, laid.rows.shape[1], half_width(level), origins.start
    planes, size = 2 + state.sizes.get("knot", 0), max(1, _CELLS // (horizon * n))
    (places, given), inputs = passes.scattered(state, laid.given), _padded(laid.inputs, horizon)
    early = {name: part[:start] for name, part in laid.given.items()}
    passes.run(twin.family, state, laid.rows[:start], laid.inputs[:start], False, early)
    no_bank, unrecorded = (passes.NO_BLOCKS, passes.NO_SLOTS, passes.NO_SLOTS), passes.Pass.empty(0, state)
    for first in origins[::size]:
        some = range(first, min(origins.stop, first + size))
        out = np.empty((planes, len(some), horizon, n))
        for i, origin in enumerate(some):
            out[:, i] = twin.forecast_planes(inputs[origin : origin + horizon], planes)
            row = slice(origin, origin + 1)
            twin.family.run(state.buffer, *no_bank, places, given[row], laid.rows[row], inputs[row], *unrecorded)
        shape = out[2:] if planes > 2 else None
        yield np.array(some), out[0], at_score(out[0], out[1], shape, -z), at_score(out[0], out[1], shape, z)


def _tally(twin: Core, laid: Laid, horizon: Any, level: float, start: int | None) -> Tally:
    (count, n), learnt, now = laid.rows.shape, twin.state["rows"], twin.state["now"]
    horizon = checks.integer("horizon", twin.rows_in(horizon), 1, 100_000)
    start = (0 if learnt else count // 4) if start is None else checks.integer("start", start)
    if start >= count:
        raise InputError(f"the table has {count} rows, and none is left to forecast")
    before = np.where(now == 0, np.nan, now) if learnt else np.full(n, np.nan)
    lasts, rows = held(np.vstack([before, laid.rows]), before), _padded(laid.rows, horizon)
    tally = Tally(horizon, n, level)
    for origins, *forecast in _forecasts(twin, laid, horizon, level, range(start, count)):
        tally.add(rows[origins[:, None] + np.arange(horizon)], lasts[origins, None], *forecast)
    return tally
