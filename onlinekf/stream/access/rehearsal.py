"""A copy of a model that forecasts from each row of a table in turn, as it learns them."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from ... import checks
from ...runtime.pointers import Array
from ...steps import passes
from ..flags import held
from ..forecaster import Forecaster
from ..results import at_score, half_width

_CELLS = 2**16  # forecasts are given about so many cells at a time
_FARTHEST = 100_000


def padded_rows(values: Array, rows: int) -> Array:
    return np.vstack([values, np.full((rows, values.shape[1]), np.nan)])


class Rehearsal:
    """`laid` has the rows to come. With `forget_time`, they need not follow the model's latest time."""

    def __init__(self, model: Forecaster, Y: Any, X: Any, t: Any, forget_time: bool = False) -> None:
        self._model = model = model._on_grid(model.freq) if forget_time else copy.deepcopy(model)
        self.laid = model._arranged(Y, X, t)
        if self.laid.given.keys() - {"calendar"}:
            raise ValueError("a backtest needs rows that are evenly spaced: give the model a freq")
        self.names, self.has_learnt = model.names, bool(model._state["rows"])

    def rows_in(self, horizon: Any) -> int:
        return checks.integer("horizon", self._model._rows_in(horizon), 1, _FARTHEST)

    def last_values(self) -> Array:
        """Each channel's at each origin. Ask before `forecasts`."""
        now = self._model._now
        before = np.where(now == 0, np.nan, now) if self.has_learnt else np.full(len(now), np.nan)
        return held(np.vstack([before, self.laid.rows]), before)

    def forecasts(self, horizon: int, level: float, origins: range) -> Iterator[tuple[Array, ...]]:
        """Some origins at a time: their numbers, and the means and the intervals from them. It can be done once."""
        model, laid, z, start = self._model, self.laid, half_width(level), origins.start
        planes, channels = 2 + model._extra_planes, len(self.names)
        early = {name: part[:start] for name, part in laid.given.items()}
        passes.run(model._family, model._state, laid.rows[:start], laid.inputs[:start], False, early)
        later = {name: part[start:] for name, part in laid.given.items()}
        learning = passes.run_singly(model._family, model._state, laid.rows[start:], laid.inputs[start:], later)
        inputs, size = padded_rows(laid.inputs, horizon), max(1, _CELLS // (horizon * channels))
        for first in origins[::size]:
            some = range(first, min(origins.stop, first + size))
            out = np.empty((planes, len(some), horizon, channels))
            for i, origin in enumerate(some):
                out[:, i] = model._forecast_planes(inputs[origin : origin + horizon], planes)
                next(learning, None)
            shape = out[2:] if planes > 2 else None
            yield np.array(some), out[0], at_score(out[0], out[1], shape, -z), at_score(out[0], out[1], shape, z)
