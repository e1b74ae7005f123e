"""`Nowcaster`: late values, revisions and news around any forecaster."""

import datetime as dt
import itertools
import math
import numbers
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
from river.time_series import base

from .. import checks, registry
from ..errors import InputError, InputTypeError
from ..runtime.packed import check_size
from ..runtime.pointers import Array
from ..statespace import passes
from ..statespace.news import News, decompose, rekeyed
from ..stream.calendar import Frequency, to_datetime
from ..stream.estimator import Saved
from ..stream.forecaster import MAX_HORIZON, Forecaster
from ..stream.ports import KINDS, Port
from ..stream.protocol import core
from ..stream.results import Distribution, Replay
from ..stream.tables import Names, Table, as_row
from .nowcast_window import Row, Window, table_of


class Nowcaster(Saved, base.Forecaster):
    """Lets a forecaster take values for any recent period, in any order, at bounded cost.

    The model always stands where the values known so far, fed in order, would have put it. Fit it before
    wrapping it, and afterwards teach it only through the `Nowcaster`.

    Parameters
    ----------
    model
        A `VARMA`, `KalmanFilter`, `ARIMA` or `DynamicFactor`.
    window
        How many periods stay open, the latest included.
    freq
        With one of "15min", "h", "D", "B", "W", "M", "Q", "Y" or the like, periods are dates; else integers.
    start
        The period of the model's next row. If None, it is the earliest period that is given.
    max_ahead
        The most periods that one value may jump.
    outside
        What a value before the window, or beyond `max_ahead`, meets: "raise", or "drop" and count.

    Examples
    --------
    >>> from onlinekf import KalmanFilter, StateSpace
    >>> feed = Nowcaster(KalmanFilter(StateSpace.local_level(1.0, 0.0)), freq="M")
    >>> feed.learn_one(5.0, t="2024-05")
    >>> feed.learn_one(1.0, t="2024-03")
    >>> round(feed.nowcast("2024-04"), 9)
    3.0
    """

    def __init__(
        self,
        model: Any,
        window: int = 24,
        freq: str | dt.timedelta | None = None,
        *,
        start: Any = None,
        max_ahead: int = 10_000,
        outside: str = "raise",
    ) -> None:
        if not isinstance(model, Forecaster):
            raise TypeError(f"model must be a VARMA, KalmanFilter, ARIMA or DynamicFactor, not {model!r}")
        self.model, self.window, self.freq = model, checks.integer("window", window, 1, 100_000), freq
        self.max_ahead = checks.integer("max_ahead", max_ahead, 1, MAX_HORIZON)
        self.outside = checks.choice("outside", outside, ("raise", "drop"))
        self._grid = None if freq is None else Frequency(freq)
        self.start = None if start is None else self._label(self._number(start))
        self._core = core(model)
        self._recent = Window(self._core, self.window, None if start is None else self._number(start) - 1)
        self._kind, self._dropped = self._core.channels.kind, 0

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": registry.public("VARMA")()}

    def _dump(self) -> dict[str, Any]:
        kind = next(label for label, kind in KINDS.items() if kind is self._kind)
        return self._recent.dump() | {"kind": kind, "dropped": self._dropped}

    def _load(self, state: dict[str, Any]) -> None:
        self._recent.load(state)
        self._kind, self._dropped = KINDS[state["kind"]], state["dropped"]

    def _number(self, t: Any) -> int:
        if self._grid:
            try:
                return self._grid.number(to_datetime(t))
            except (TypeError, ValueError) as error:
                raise InputTypeError(f"bad period for freq={self.freq!r}: {error}") from None
        if type(t) is not int and (isinstance(t, bool) or not isinstance(t, numbers.Integral)):
            raise InputTypeError(f"period {t!r} is not an integer: dates need a freq")
        return int(t)

    def _label(self, number: int) -> Any:
        return self._grid.label(number) if self._grid else number

    def _period(self, t: Any) -> int:
        """The number of t, or of the next period if it is None."""
        if t is not None:
            return self._number(t)
        if self._recent.latest is None and self._grid:
            raise InputError("the first period needs a date: give t, or start")
        return 0 if self._recent.latest is None else self._recent.latest + 1

    def _problem(self, t: int, new: bool = True) -> str:
        """Why period t is out of reach, if it is. A `new` value may move an unsettled start back."""
        recent = self._recent
        if recent.latest is None:
            return ""
        if t > recent.latest + self.max_ahead:
            return f"is more than max_ahead={self.max_ahead} periods after the latest, {self._label(recent.latest)}"
        oldest = recent.latest - self.window + 1 if new and not recent.closed else recent.first
        return f"is older than the window, which starts at {self._label(oldest)}" if t < oldest else ""

    def _reachable(self, t: Any, new: bool = False) -> int:
        if problem := self._problem(number := self._period(t), new):
            raise InputError(f"period {self._label(number)} {problem}")
        return number

    @staticmethod
    def _named(table: Table, port: Port) -> Row:
        names = port.admit(table)
        if table.names is not None:
            names = table.names
        return dict(zip(names, table.values[0].tolist(), strict=False))

    def learn_one(self, y: Any, x: Any = None, t: Any = None) -> None:
        """Add values to period `t`, or to the next one. They replace older ones; what is missing is left alone."""
        model, number = self._core, self._period(t)
        row, inputs = as_row(y, "channel", self.names), model.read_inputs(x)
        values, controls = self._named(row, model.channels), self._named(inputs, model.inputs)
        if problem := self._problem(number):
            given = [name for name, value in values.items() if value == value]
            if self.outside == "raise":
                raise InputError(f"period {self._label(number)} of {given!r:.200} {problem}")
            self._dropped += len(given)
            return
        if not values.keys() <= model.channels.slots.keys() or not controls.keys() <= model.inputs.slots.keys():
            with model.trial():  # the model may refuse to grow so large
                model.admit(row, inputs)
        self._recent.put(number, values, controls)
        self._kind = self._kind if y is None else row.kind

    def withdraw(self, name: Hashable, t: Any) -> None:
        """Take back a channel's value for period `t`, as if it had never come."""
        recent, number = self._recent, self._reachable(t)
        index = number - recent.first
        if not recent.holds(name, number):
            raise InputError(f"channel {name!r} has no value for period {self._label(number)}")
        recent.periods[index].y = recent.periods[index].y | {name: math.nan}
        recent.relearn(index)

    def replay(self, Y: Any, X: Any = None) -> Replay:
        """Learn like `learn_many`, and return what was predicted and filled in at each row."""
        recent, dated = self._recent, self._dated(Y)
        first = dated[0] if dated and recent.latest is None else self._period(None)
        if dated:
            for before, number in itertools.pairwise([first - 1, *dated]):
                if not 0 < number - before <= self.max_ahead:
                    raise InputError(
                        f"the table's period {self._label(number)} must come within max_ahead after "
                        f"{self._label(before)}: give late values to learn_one"
                    )
            check_size((dated[-1] - first) * 4.0 * np.size(Y) / len(dated), "the span of the table's dates")
        table, rows, inputs = self._core.arranged(Y, X)
        self._kind = self._core.channels.kind if len(rows) else self._kind
        if not dated:
            return self._core.report(table, recent.extend(rows, inputs, self.window))
        places, recent.latest = np.array(dated) - first, first - 1
        spread = [np.full((places[-1] + 1, part.shape[1]), np.nan) for part in (rows, inputs)]
        spread[0][places], spread[1][places] = rows, inputs
        out = recent.extend(spread[0], spread[1], self.window)
        return self._core.report(table, passes.Pass(*(part[places] for part in out)))

    def _dated(self, Y: Any) -> list[int]:
        """The periods of a pandas table's rows, if there is a `freq` and its index holds dates."""
        index = getattr(Y, "index", None)
        dates = getattr(index, "inferred_type", "") in ("datetime64", "datetime", "date", "period")
        return [self._number(t) for t in index] if self._grid and dates else []  # type: ignore[union-attr]

    def learn_many(self, Y: Any, X: Any = None) -> None:
        """Learn a table as the next periods. With a `freq`, a pandas index of dates says which they are."""
        self.replay(Y, X)

    @property
    def names(self) -> Names:
        return self.model.names

    @property
    def latest(self) -> Any:
        """The latest period, or None before the first. A date stands for the period that it starts."""
        return self._label(self._recent.latest) if self._recent.periods else None  # type: ignore[arg-type]

    @property
    def known_until(self) -> dict[Hashable, Any]:
        """For each channel, the last period for which a value was given, or None."""
        known = dict(self._recent.known)
        for t, period in enumerate(self._recent.periods, self._recent.first):
            known.update({name: t for name, value in period.y.items() if value == value})
        return {name: self._label(known[name]) if name in known else None for name in self.names}

    @property
    def dropped_count(self) -> int:
        """How many values were dropped for being out of reach."""
        return self._dropped

    def freeze(self) -> None:
        """Learn no parameters from the periods to come. An earlier period that changes is still learnt again."""
        self.model.freeze()

    def unfreeze(self) -> None:
        self.model.unfreeze()

    def _give(self, values: Array) -> Any:
        return self._core.channels.give(values, self._kind)

    def predict_one(self, x: Any = None) -> Any:
        """The row of the next period."""
        self.model.predict_one(x)
        return self._give(self._core.state["predicted"])

    def forecast(self, horizon: int, xs: Any = None) -> list[Any]:
        """A list of the rows of the next `horizon` periods."""
        return [self._give(row) for row in self._core.means(horizon, xs)]

    def forecast_dist(self, horizon: int, xs: Any = None) -> Distribution:
        return self.model.forecast_dist(horizon, xs)

    def _ahead(self, t: Any) -> int:
        """How many periods t is after the latest."""
        if t is None:
            return 0
        if self._recent.latest is None:
            raise InputError(f"period {t!r} cannot be placed before any period is known: give start")
        return self._reachable(t) - self._recent.latest

    def nowcast(self, t: Any = None, xs: Any = None) -> Any:
        """Period `t`, or the latest, estimated from all rows. `xs` holds the inputs of periods to come."""
        ahead = self._ahead(t)
        if ahead > 0:
            return self._give(self._core.means(ahead, xs)[-1])
        return self._give(self.nowcast_dist(t).mean if ahead else self._core.state["now"])

    def nowcast_dist(self, t: Any = None, xs: Any = None) -> Distribution:
        """The same with its covariance: `mean` is (n,) and `cov` is (n, n). What was observed has no variance."""
        ahead, latest = self._ahead(t), self._recent.latest
        if ahead > 0:
            path = self.forecast_dist(ahead, xs)
            return Distribution(path.mean[-1], path.cov[-1], self.names)
        if latest is None or not self._recent.periods or not self.names:
            raise InputError("no period has been learnt yet")
        (system, controls, offsets), rows = self._recent.span(latest + ahead, latest, self.names)
        smoothed, seen = passes.smooth(system, rows - offsets, controls), ~np.isnan(rows[0])
        mean = np.where(seen, rows[0], smoothed.channels[0] + offsets[0]) if ahead else self._core.state["now"].copy()
        return Distribution(mean, np.where(seen | seen[:, None], 0.0, smoothed.channel_covs[0]), self.names)

    def news(self, y: Any, t: Any = None, target: tuple[Hashable, Any] | None = None) -> News:
        """What the values `y` for period `t` would do to `target`, a (channel, period). Nothing changes.

        A model that learns is held at the parameters that it had before the earlier of the two periods.
        """
        row = self._named(as_row(y, "channel", self.names), self._core.channels)
        found = self._news({self._reachable(t, new=True): row}, target)
        return rekeyed(found, lambda cell: cell[1])

    def _news(self, release: Mapping[int, Row], target: Any) -> News:
        """The news of values for several periods, by (period number, channel)."""
        if not isinstance(target, tuple | list) or len(target) != 2:
            raise InputTypeError(f"target must be (channel, period), not {target!r}")
        names = tuple(dict.fromkeys([*self.names, *(name for row in release.values() for name in row)]))
        if target[0] not in names:
            raise InputError(f"unknown target channel {target[0]!r}: the model has {names!r:.200}")
        when, latest = self._reachable(target[1], new=True), self._recent.latest
        ends = [*release, when]
        first, last = (min(ends), max(ends)) if latest is None else (min(*ends, latest + 1), max(*ends, latest))
        outlook, old = self._recent.span(first, last, names)
        new = table_of([release.get(t, {}) for t in range(first, last + 1)], names)
        found = decompose(*outlook, old, np.where(np.isnan(new), old, new), (when - first, names.index(target[0])))
        return rekeyed(found, lambda cell: (first + cell[0], names[cell[1]]))


def learn_release(feed: Nowcaster, cells: list[tuple[int, str, float]], target: tuple[str, int]) -> list[float]:
    """Learn a release, its revisions first. Returns the news by series."""
    fresh: dict[int, Row] = {}
    for period, name, value in cells:
        if value != value:
            feed.withdraw(name, period)
        elif feed._recent.holds(name, period):
            feed.learn_one({name: value}, t=period)
        else:
            fresh.setdefault(period, {})[name] = value
    items: dict[Any, Any] = feed._news(fresh, target).releases if fresh else {}
    for period, row in fresh.items():
        feed.learn_one(row, t=period)
    return [sum(item.impact for (_, series), item in items.items() if series == name) for name in feed.names]
