"""The recent periods of a feed, each with the model's state before it, so that any can be learnt again."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from ..runtime.pointers import Array
from ..steps import passes
from ..stream.estimator import Snapshot
from ..stream.forecaster import Outlook
from ..stream.protocol import Core
from ..stream.tables import Names, Table

Row = dict[Hashable, float]


@dataclasses.dataclass(slots=True)
class Period:
    y: Row
    x: Row
    frozen: bool
    settings: dict[str, float | None]
    before: Snapshot
    dropped: tuple[Hashable, ...] = ()  # by the model's gate


def _merged(old: Row, new: Row) -> Row:
    return new | old | {name: value for name, value in new.items() if value == value}


def table_of(rows: list[Row], names: Names) -> Array:
    return np.array([[row.get(name, math.nan) for name in names] for row in rows]).reshape(len(rows), len(names))


class Window:
    """`periods` ends with period `latest`, and the model stands after that one."""

    def __init__(self, core: Core, size: int, latest: int | None) -> None:
        self.core, self.size, self.latest = core, size, latest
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
        core = self.core
        period.before = core.snapshot()
        core.state["frozen"] = period.frozen
        core.apply(period.settings)
        core.model.learn_one(period.y, period.x or None)
        period.dropped = tuple(getattr(core.model, "dropped", ()))

    def relearn(self, index: int) -> None:
        """Rewind to the period at `index`, and go forward through all that is known."""
        core, frozen = self.core, bool(self.core.state["frozen"])
        core.rewind(self.periods[index].before)
        for period in itertools.islice(self.periods, index, None):
            self._learn(period)
        core.state["frozen"] = frozen
        core.apply(core.apply())

    def _close(self, keep: int) -> None:
        while len(self.periods) > keep:
            first, self.closed = self.first, True
            self.known.update({name: first for name, value in self.periods.popleft().y.items() if value == value})

    def _append(self, y: Row, x: Row) -> None:
        self.periods.append(Period(y, x, bool(self.core.state["frozen"]), self.core.apply(), None))  # type: ignore[arg-type]
        self._learn(self.periods[-1])
        self.latest = self.latest + 1  # type: ignore[operator]
        self._close(self.size)

    def put(self, t: int, y: Row, x: Row) -> None:
        """Add checked values to period t, which is in the window or after it."""
        if self.latest is None:
            self.latest = t - 1
        if t > self.latest:
            if (skipped := t - self.latest - self.size) > 0:
                self.extend(
                    np.full((skipped, self.core.channels.size), np.nan),
                    np.full((skipped, self.core.inputs.size), np.nan),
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

    def extend(self, rows: Array, inputs: Array, kept: int) -> passes.Pass:
        """Learn the next periods from arranged tables, of which the last `kept` stay open."""
        core, bulk = self.core, max(0, len(rows) - kept)
        parts, latest = [], -1 if self.latest is None else self.latest
        if bulk:
            self._close(0)
            parts.append(passes.run(core.family, core.state, rows[:bulk], inputs[:bulk]))
            for name, column in zip(core.channels.names, rows[:bulk].T, strict=True):
                if len(seen := np.flatnonzero(~np.isnan(column))):
                    self.known[name] = latest + 1 + int(seen[-1])
            self.closed = True
        self.latest = latest + bulk if len(rows) else self.latest
        for t in range(bulk, len(rows)):
            with core.trial():
                parts.append(passes.run(core.family, core.state, rows[t : t + 1], inputs[t : t + 1]))
            y, x = (
                zip(core.channels.names, rows[t].tolist(), strict=True),
                zip(core.inputs.names, inputs[t].tolist(), strict=True),
            )
            self._append(dict(y), dict(x))
        return passes.Pass(*map(np.concatenate, zip(passes.Pass.empty(0, core.state), *parts, strict=True)))

    def span(self, first: int, last: int, names: Names) -> tuple[Outlook, Array]:
        """The system from period `first` on, at the parameters of that time, and its rows up to `last`."""
        core, inputs, empty = self.core, self.core.inputs.names, Period({}, {}, False, {}, None)  # type: ignore[arg-type]
        index = range(first - self.first, last - self.first + 1)
        periods = [self.periods[i] if 0 <= i < len(self.periods) else empty for i in index]
        with core.trial():
            if index[0] < len(self.periods) > 0:
                core.rewind(self.periods[max(0, index[0])].before)
            core.admit(
                Table(np.full((1, len(names)), np.nan), names, dict),
                Table(np.full((1, len(inputs)), np.nan), inputs, dict),
            )
            outlook = core.outlook(table_of([period.x for period in periods], core.inputs.names))
        return outlook, table_of([period.y | dict.fromkeys(period.dropped, math.nan) for period in periods], names)

    def dump(self) -> dict[str, Any]:
        with self.core.trial():
            if self.periods:
                self.core.rewind(self.periods[0].before)
            base = self.core.dump()
        periods = [(period.y, period.x, period.frozen, period.settings) for period in self.periods]
        return {"base": base, "periods": periods, "latest": self.latest, "closed": self.closed, "known": self.known}

    def load(self, state: dict[str, Any]) -> None:
        self.latest, self.closed, self.known = state["latest"], state["closed"], dict(state["known"])
        if state["periods"]:
            frozen = bool(self.core.state["frozen"])
            self.core.load(state["base"])
            before = self.core.snapshot()
            self.periods.extend(
                Period(dict(y), dict(x), bool(flag), dict(*settings), before)
                for y, x, flag, *settings in state["periods"]
            )
            self.core.state["frozen"] = frozen
            self.relearn(0)
