"""The recent periods of a feed, each with the model's state before it, so that any can be learnt again."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from ...runtime.pointers import Array
from ...steps import passes
from ..estimator import Snapshot
from ..forecaster import Forecaster, Outlook
from ..ports import Port
from ..results import Replay, Smoothed
from ..tables import Names, Table, as_row
from ..time.stamps import Times

Row = dict[Hashable, float]


@dataclasses.dataclass(slots=True)
class Period:
    y: Row
    x: Row
    frozen: bool
    settings: dict[str, float | None]
    before: Snapshot
    dropped: tuple[Hashable, ...] = ()  # by the model's gate


class Checked(NamedTuple):
    y: Row
    x: Row
    tables: tuple[Table, Table]
    kind: type | None


def _named(table: Table, port: Port) -> Row:
    names = port.admit(table)
    return dict(zip(names if table.names is None else table.names, table.values[0].tolist(), strict=False))


def _merged(old: Row, new: Row) -> Row:
    return new | old | {name: value for name, value in new.items() if value == value}


def table_of(rows: list[Row], names: Names) -> Array:
    return np.array([[row.get(name, math.nan) for name in names] for row in rows]).reshape(len(rows), len(names))


class Window:
    """`periods` ends with period `latest`, and the model stands after that one."""

    def __init__(self, model: Forecaster, size: int, latest: int | None) -> None:
        model._reserve(math.inf)  # or its state could be replaced between a snapshot and a rewind
        self._model, self.size, self.latest = model, size, latest
        self.kind = model._y.kind  # of the rows that were last given
        self.periods: collections.deque[Period] = collections.deque()
        self.closed = latest is not None  # whether what comes before the first period is settled
        self.known: dict[Hashable, int] = {}  # each channel's last value before the first period

    @property
    def first(self) -> int:
        return (self.latest or 0) - len(self.periods) + 1

    def holds(self, name: Hashable, t: int) -> bool:
        index = t - self.first
        return 0 <= index < len(self.periods) and not math.isnan(self.periods[index].y.get(name, math.nan))

    def _learn(self, period: Period) -> None:
        model = self._model
        period.before = model._snapshot()
        model._state["frozen"] = period.frozen
        model._apply(period.settings)
        model.learn_one(period.y, period.x or None)
        period.dropped = tuple(getattr(model, "dropped", ()))

    def relearn(self, index: int) -> None:
        """Rewind to the period at `index`, and go forward through all that is known."""
        model, frozen = self._model, bool(self._model._state["frozen"])
        model._rewind(self.periods[index].before)
        for period in itertools.islice(self.periods, index, None):
            self._learn(period)
        model._state["frozen"] = frozen
        model._apply(model._settings)

    def _close(self, keep: int) -> None:
        while len(self.periods) > keep:
            first, self.closed = self.first, True
            self.known.update({name: first for name, value in self.periods.popleft().y.items() if value == value})

    def _append(self, y: Row, x: Row) -> None:
        self.periods.append(Period(y, x, bool(self._model._state["frozen"]), dict(self._model._settings), None))  # type: ignore[arg-type]
        self._learn(self.periods[-1])
        self.latest = self.latest + 1  # type: ignore[operator]
        self._close(self.size)

    def check(self, y: Any, x: Any = None) -> Checked:
        """Nothing changes."""
        model = self._model
        row, inputs = as_row(y, "channel", model.names), model._read_inputs(x)
        return Checked(_named(row, model._y), _named(inputs, model._x), (row, inputs), None if y is None else row.kind)

    def put(self, t: int, row: Checked) -> None:
        """Add values to period t, which is in the window or after it."""
        y, x, model = row.y, row.x, self._model
        if not y.keys() <= model._y.slots.keys() or not x.keys() <= model._x.slots.keys():
            with model._trial():  # it may refuse to grow so large
                model._admit(*row.tables)
        self.kind = row.kind or self.kind
        self._put(t, y, x)

    def _put(self, t: int, y: Row, x: Row) -> None:
        if self.latest is None:
            self.latest = t - 1
        if t > self.latest:
            if (skipped := t - self.latest - self.size) > 0:
                self._extend(
                    np.full((skipped, self._model._y.size), np.nan),
                    np.full((skipped, self._model._x.size), np.nan),
                    0,
                )
            while self.latest < t - 1:
                self._append({}, {})
            return self._append(y, x)
        while t < self.first:
            self.periods.appendleft(dataclasses.replace(self.periods[0], y={}, x={}))
        period = self.periods[t - self.first]
        period.y, period.x = _merged(period.y, y), _merged(period.x, x)
        self.relearn(t - self.first)

    def replay(self, Y: Any, X: Any, t: Any, periods_of: Callable[[Table], Array | None]) -> Replay:
        """Learn a table as the next periods, or as those that `periods_of` gives for it."""
        model = self._model
        table, inputs = model._read_tables(Y, X, None, t)
        periods = periods_of(table)
        inputs = model._admit(table, inputs)
        parts, places = [model._y.arrange(table), model._x.arrange(inputs)], None
        self.kind = model._y.kind if len(table.values) else self.kind
        if periods is not None:
            self.latest = int(periods.min()) - 1 if self.latest is None else self.latest
            places, given = periods - self.latest - 1, parts
            parts = [np.full((places.max() + 1, part.shape[1]), np.nan) for part in given]
            parts[0][places], parts[1][places] = given
        return model._report(table, self._extend(parts[0], parts[1], self.size).take(places))

    def give(self, values: Array) -> Any:
        """A row, or a list of rows, in the kind that was last given."""
        port = self._model._y
        return port.give(values, self.kind) if values.ndim == 1 else port.give_many(values, self.kind)

    @property
    def now(self) -> Array:
        """The latest period, with its gaps estimated."""
        return self._model._now

    def next(self, x: Any) -> Array:
        self._model.predict_one(x)
        return self._model._predicted

    def means(self, horizon: Any, xs: Any) -> Array:
        """Of the coming periods."""
        return self._model._forecast_planes(self._model._future(horizon, xs), 1)[0]

    def _extend(self, rows: Array, inputs: Array, kept: int) -> passes.Pass:
        """Learn the next periods from arranged tables, of which the last `kept` stay open."""
        model, bulk = self._model, max(0, len(rows) - kept)
        parts, latest = [], -1 if self.latest is None else self.latest
        if bulk:
            self._close(0)
            parts.append(passes.run(model._family, model._state, rows[:bulk], inputs[:bulk]))
            for name, column in zip(model._y.names, rows[:bulk].T, strict=True):
                if len(seen := np.flatnonzero(~np.isnan(column))):
                    self.known[name] = latest + 1 + int(seen[-1])
            self.closed = True
        self.latest = latest + bulk if len(rows) else self.latest
        for t in range(bulk, len(rows)):
            with model._trial():
                parts.append(passes.run(model._family, model._state, rows[t : t + 1], inputs[t : t + 1]))
            y, x = (
                zip(model._y.names, rows[t].tolist(), strict=True),
                zip(model._x.names, inputs[t].tolist(), strict=True),
            )
            self._append(dict(y), dict(x))
        return passes.Pass(*map(np.concatenate, zip(passes.Pass.empty(0, model._state), *parts, strict=True)))

    def span(self, first: int, last: int, names: Names) -> tuple[Outlook, Array]:
        """The system from period `first` on, at the parameters of that time, and its rows up to `last`."""
        model, inputs, empty = self._model, self._model._x.names, Period({}, {}, False, {}, None)  # type: ignore[arg-type]
        index = range(first - self.first, last - self.first + 1)
        periods = [self.periods[i] if 0 <= i < len(self.periods) else empty for i in index]
        with model._trial():
            if index[0] < len(self.periods) > 0:
                model._rewind(self.periods[max(0, index[0])].before)
            model._admit(
                Table(np.full((1, len(names)), np.nan), names, dict),
                Table(np.full((1, len(inputs)), np.nan), inputs, dict),
            )
            outlook = model._outlook(table_of([period.x for period in periods], model._x.names))
        return outlook, table_of([period.y | dict.fromkeys(period.dropped, math.nan) for period in periods], names)

    def dump(self) -> dict[str, Any]:
        with self._model._trial():
            if self.periods:
                self._model._rewind(self.periods[0].before)
            base = self._model._dump()
        periods = [(period.y, period.x, period.frozen, period.settings) for period in self.periods]
        return {"base": base, "periods": periods, "latest": self.latest, "closed": self.closed, "known": self.known}

    def load(self, state: dict[str, Any]) -> None:
        self.latest, self.closed, self.known = state["latest"], state["closed"], dict(state["known"])
        if state["periods"]:
            frozen = bool(self._model._state["frozen"])
            self._model._load(state["base"])
            before = self._model._snapshot()
            self.periods.extend(
                Period(dict(y), dict(x), bool(flag), dict(*settings), before)
                for y, x, flag, *settings in state["periods"]
            )
            self._model._state["frozen"] = frozen
            self.relearn(0)


def latest_time(model: Forecaster) -> Times | None:
    return model._timeline(0, 0)()[0]


def smooth_on_grid(model: Forecaster, freq: Any, Y: Any, X: Any, t: Any) -> Smoothed:
    """By a copy of the model with another `freq`."""
    return model._on_grid(freq).smooth(Y, X, t=t)
