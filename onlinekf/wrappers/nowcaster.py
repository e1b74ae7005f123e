"""`Nowcaster`: late values, revisions and news around any forecaster."""

import datetime as dt
import functools
import itertools
import math
import numbers
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from .. import checks, registry
from ..errors import InputError, InputTypeError
from ..runtime.packed import check_size
from ..runtime.pointers import Array
from ..statespace import inference
from ..statespace.news import News, decompose, rekeyed
from ..stream.forecaster import MAX_HORIZON, NOTHING, Forecaster, one_table
from ..stream.interface.river_base import RiverForecaster
from ..stream.interface.saved import Checked, Saved
from ..stream.ports import KINDS, Port
from ..stream.protocol import core
from ..stream.results import Distribution, Replay, Smoothed, last_of
from ..stream.summary import Summary
from ..stream.tables import Names, Table, as_row
from ..stream.time.calendar import Frequency, plain_freq
from ..stream.time.clock import Clock, Latest
from ..stream.time.stamps import Dress, Times, read_times, to_datetime
from .nowcast_window import Row, Window, table_of


class Nowcaster(Saved, RiverForecaster):
    """Lets a forecaster take values for any recent period, in any order, at bounded cost.

    The model always stands where the values known so far, fed in order, would have put it. Fit it before
    wrapping it, and afterwards teach it only through the `Nowcaster`.

    Parameters
    ----------
    model
        A forecaster.
    window
        How many periods stay open, the latest included.
    freq
        With one of "15min", "h", "D", "B", "W", "M", "Q", "Y" or the like, periods are dates. If None, they are the
        model's own, or else integers.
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

    max_ahead = Checked(functools.partial(checks.integer, least=1, most=MAX_HORIZON))
    outside = Checked(functools.partial(checks.choice, options=("raise", "drop")))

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
            raise TypeError(f"model must be a VARMA, KalmanFilter, ARIMA, DynamicFactor or Auto, not {model!r}")
        self.model, self.window, self.freq = model, checks.integer("window", window, 1, 100_000), plain_freq(freq)
        self.max_ahead, self.outside, self._core = max_ahead, outside, core(model)
        grid, latest = (
            self._core.clock_for(False).grid if model.freq is not None else None,
            self._core.timeline(0, 0)()[0],
        )
        self._grid = Frequency(freq) if freq is not None else grid
        self._grid = None if self._grid and self._grid.numeric and freq is None else self._grid
        if self._grid and self._grid.numeric:
            raise ValueError(f"freq must be like '15min', 'h', 'D' or 'M', not {freq!r}")
        self._example: Any = latest if grid and self._grid else None  # a time that was given: forecasts' are like it
        self._watch = Clock(None)  # for dates that come without a freq
        self.start = None if start is None else self._label(self._number(start))
        before = int(self._grid.count(*latest[:2])[0]) if self._grid and grid and latest else None
        self._core.reserve(math.inf)  # its window rewinds and relearns by itself
        self._recent = Window(self._core, self.window, before if start is None else self._number(start) - 1)
        self._kind, self._dropped = self._core.channels.kind, 0

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": registry.public("VARMA")()}

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"model", "max_ahead", "outside"}

    def _dump(self) -> dict[str, Any]:
        kind = next(label for label, kind in KINDS.items() if kind is self._kind)
        example = (times := self._anchor()) and (times.utc, times.local, tuple(times.dress))
        return self._recent.dump() | {"kind": kind, "dropped": self._dropped, "example": example}

    def _load(self, state: dict[str, Any]) -> None:
        self._recent.load(state)
        self._kind, self._dropped = KINDS[state["kind"]], state["dropped"]
        self._example = (example := state.get("example")) and Times(example[0], example[1], Dress(*example[2]))

    def _anchor(self) -> Times | None:
        return (
            self._example if self._example is None or isinstance(self._example, Times) else read_times([self._example])
        )

    def _timeline(self, first: int, last: int) -> Any:
        """The times of the periods so far after the latest, to be worked out if they are wanted."""
        return functools.partial(_times, self._grid, self._example, self._recent.latest, first, last)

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
        if t is not None and self._grid:
            self._example = t

    def withdraw(self, name: Hashable, t: Any) -> None:
        """Take back a channel's value for period `t`, as if it had never come."""
        recent, number = self._recent, self._reachable(t)
        index = number - recent.first
        if not recent.holds(name, number):
            raise InputError(f"channel {name!r} has no value for period {self._label(number)}")
        recent.periods[index].y = recent.periods[index].y | {name: math.nan}
        recent.relearn(index)

    def replay(self, Y: Any, X: Any = None, t: Any = None) -> Replay:
        """Learn like `learn_many`, and return what was predicted and filled in at each row."""
        recent, model = self._recent, self._core
        table, inputs = model.read_tables(Y, X, None, t)
        numbers, first = self._numbers(table, t is not None), 0
        if numbers is None:
            self._period(None)
        else:
            ordered = np.sort(numbers).tolist()
            first = ordered[0] if recent.latest is None else recent.latest + 1
            for before, number in itertools.pairwise([first - 1, *ordered]):
                if not 0 < number - before <= self.max_ahead:
                    raise InputError(
                        f"the table's period {self._label(number)} must come within max_ahead after "
                        f"{self._label(before)}: give late values to the Nowcaster's learn_one"
                    )
            check_size((ordered[-1] - first) * 4.0 * table.values.shape[1], "the span of the table's dates")
        inputs = model.admit(table, inputs)
        parts, places = [model.channels.arrange(table), model.inputs.arrange(inputs)], None
        self._kind = model.channels.kind if len(table.values) else self._kind
        if numbers is not None:
            places, recent.latest, given = numbers - first, first - 1, parts
            parts = [np.full((places.max() + 1, part.shape[1]), np.nan) for part in given]
            parts[0][places], parts[1][places] = given
            self._example = table.times.take([places.argmax()]) if self._grid and table.times else None
        return model.report(table, recent.extend(parts[0], parts[1], self.window).take(places))

    def _numbers(self, table: Table, explicit: bool) -> Array | None:
        """The periods of a table's rows, if its times say."""
        times = table.times
        if times and not self._grid and not explicit:
            self._watch = self._watch.plan(times, None).clock
        elif times and self._grid and times.dress.style in ("date", "datetime"):
            return self._grid.count(*times[:2]).astype(np.int64)
        elif times:
            return np.array([self._number(time) for time in times.labels()])
        return None

    def learn_many(self, Y: Any = NOTHING, X: Any = None, t: Any = None, *, y: Any = NOTHING) -> None:
        """Learn a table as the next periods. With a `freq`, its dates say which they are."""
        self.replay(one_table(Y, y), X, t)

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

    def _rows_in(self, horizon: Any) -> Any:
        if not isinstance(horizon, str | dt.timedelta | np.timedelta64):
            return horizon
        now = self._timeline(0, 0)()[0]
        return Clock(self._grid and self._grid.freq).horizon(horizon, now and Latest(now.utc[0], now.local[0], 0.0))

    def forecast(self, horizon: Any, xs: Any = None) -> list[Any]:
        """A list of the rows of the next `horizon` periods, or of those in a duration."""
        model = self._core
        return model.channels.give_many(
            model.forecast_planes(model.future(self._rows_in(horizon), xs), 1)[0], self._kind
        )

    def forecast_dist(self, horizon: Any, xs: Any = None) -> Distribution:
        inputs = self._core.future(self._rows_in(horizon), xs)
        return self._core.distribution(inputs, self._timeline(1, len(inputs)))

    def sample(self, horizon: Any, count: int = 1, seed: Any = None, xs: Any = None) -> Array:
        return self.model.sample(self._rows_in(horizon), count, seed, xs)

    def smooth(self, Y: Any, X: Any = None, t: Any = None) -> Smoothed:
        """Fill a table's gaps from both sides, with a copy of the model."""
        freq = self._grid.freq if self._grid else None if t is None else 1
        return self._core.on_grid(freq).smooth(Y, X, t=t)

    def summary(self) -> Summary:
        return self.model.summary()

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
            return self._give(self._core.forecast_planes(self._core.future(ahead, xs), 1)[0, -1])
        return self._give(self.nowcast_dist(t).mean if ahead else self._core.state["now"])

    def nowcast_dist(self, t: Any = None, xs: Any = None) -> Distribution:
        """The same with its covariance: `mean` is (n,) and `cov` is (n, n). What was observed has no variance."""
        ahead, latest = self._ahead(t), self._recent.latest
        if ahead > 0:
            path = self.forecast_dist(ahead, xs)
            return last_of(path, self._timeline(ahead, ahead))
        if latest is None or not self._recent.periods or not self.names:
            raise InputError("no period has been learnt yet")
        (system, controls, offsets), rows = self._recent.span(latest + ahead, latest, self.names)
        smoothed, seen = inference.smooth(system, rows - offsets, controls), ~np.isnan(rows[0])
        mean = np.where(seen, rows[0], smoothed.channels[0] + offsets[0]) if ahead else self._core.state["now"].copy()
        cov = np.where(seen | seen[:, None], 0.0, smoothed.channel_covs[0])
        return Distribution.of(mean, np.sqrt(cov.diagonal()), self.names, cov.copy, self._timeline(ahead, ahead))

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


def _times(
    grid: Frequency | None, example: Any, latest: int | None, first: int, last: int
) -> tuple[Times | None, Dress | None]:
    if latest is None:
        return None, None
    periods = latest + np.arange(first, last + 1.0)
    if not grid:
        return Times(periods, periods, Dress("number", name="period")), None
    like = example if isinstance(example, Times) else read_times([grid.label(latest) if example is None else example])
    stamp = like.utc[0], like.local[0]
    return grid.after(*stamp, periods - grid.count(*stamp), like.dress), like.dress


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
