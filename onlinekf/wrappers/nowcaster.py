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
from ..stream.access.facts import facts
from ..stream.access.window import Row, Window, latest_time, smooth_on_grid, table_of
from ..stream.forecaster import MAX_HORIZON, NOTHING, Forecaster, one_table
from ..stream.interface.river_base import RiverForecaster
from ..stream.interface.saved import Checked, Saved
from ..stream.interface.types import Horizon, Label, RowLike, Seed, TableLike, Time, TimesLike, Values
from ..stream.ports import KINDS
from ..stream.results import Distribution, Replay, Smoothed, last_of, redated
from ..stream.summary import Summary
from ..stream.tables import Names, Table
from ..stream.time.calendar import Frequency, plain_freq
from ..stream.time.clock import Clock, Latest
from ..stream.time.stamps import Dress, Times, read_times, to_datetime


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
        model: Forecaster,
        window: int = 24,
        freq: str | dt.timedelta | None = None,
        *,
        start: Time | None = None,
        max_ahead: int = 10_000,
        outside: str = "raise",
    ) -> None:
        if not isinstance(model, Forecaster):
            raise TypeError(f"model must be a VARMA, KalmanFilter, ARIMA, DynamicFactor or Auto, not {model!r}")
        self.model, self.window, self.freq = model, checks.integer("window", window, 1, 100_000), plain_freq(freq)
        self.max_ahead, self.outside = max_ahead, outside
        grid, latest = facts(model).grid if model.freq is not None else None, latest_time(model)
        self._grid = Frequency(freq) if freq is not None else grid
        self._grid = None if self._grid and self._grid.numeric and freq is None else self._grid
        if self._grid and self._grid.numeric:
            raise ValueError(f"freq must be like '15min', 'h', 'D' or 'M', not {freq!r}")
        self._example: Any = latest if grid and self._grid else None  # a time that was given: forecasts' are like it
        self._watch = Clock(None)  # for dates that come without a freq
        self.start = None if start is None else self._label(self._number(start))
        before = int(self._grid.count(*latest[:2])[0]) if self._grid and grid and latest else None
        self._recent = Window(model, self.window, before if start is None else self._number(start) - 1)
        self._dropped = 0

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": registry.public("VARMA")()}

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"model", "max_ahead", "outside"}

    def _dump(self) -> dict[str, Any]:
        kind = next(label for label, kind in KINDS.items() if kind is self._recent.kind)
        example = (times := self._anchor()) and (times.utc, times.local, tuple(times.dress))
        return self._recent.dump() | {"kind": kind, "dropped": self._dropped, "example": example}

    def _load(self, state: dict[str, Any]) -> None:
        self._recent.load(state)
        self._recent.kind, self._dropped = KINDS[state["kind"]], state["dropped"]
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

    def learn_one(self, y: RowLike, x: RowLike = None, t: Time | None = None) -> None:
        """Add values to period `t`, or to the next one. They replace older ones; what is missing is left alone."""
        number, row = self._period(t), self._recent.check(y, x)
        if problem := self._problem(number):
            given = [name for name, value in row.y.items() if value == value]
            if self.outside == "raise":
                raise InputError(f"period {self._label(number)} of {given!r:.200} {problem}")
            self._dropped += len(given)
            return
        self._recent.put(number, row)
        if t is not None and self._grid:
            self._example = t

    def withdraw(self, name: Hashable, t: Time) -> None:
        """Take back a channel's value for period `t`, as if it had never come."""
        recent, number = self._recent, self._reachable(t)
        index = number - recent.first
        if not recent.holds(name, number):
            raise InputError(f"channel {name!r} has no value for period {self._label(number)}")
        recent.periods[index].y = recent.periods[index].y | {name: math.nan}
        recent.relearn(index)

    def replay(self, Y: TableLike, X: TableLike | None = None, t: TimesLike | None = None) -> Replay:
        """Learn like `learn_many`, and return what was predicted and filled in at each row."""
        example = self._example

        def periods_of(table: Table) -> Array | None:
            nonlocal example
            if (numbers := self._numbers(table, t is not None)) is None:
                self._period(None)
                return None
            self._check_periods(np.sort(numbers).tolist(), table.values.shape[1])
            example = table.times.take([numbers.argmax()]) if self._grid and table.times else None
            return numbers

        replay = self._recent.replay(Y, X, t, periods_of)
        self._example = example
        return replay

    def _check_periods(self, ordered: list[int], channels: int) -> None:
        first = ordered[0] if self._recent.latest is None else self._recent.latest + 1
        for before, number in itertools.pairwise([first - 1, *ordered]):
            if not 0 < number - before <= self.max_ahead:
                raise InputError(
                    f"the table's period {self._label(number)} must come within max_ahead after "
                    f"{self._label(before)}: give late values to the Nowcaster's learn_one"
                )
        check_size((ordered[-1] - first) * 4.0 * channels, "the span of the table's dates")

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

    def learn_many(
        self, Y: TableLike = NOTHING, X: TableLike | None = None, t: TimesLike | None = None, *, y: TableLike = NOTHING
    ) -> None:
        """Learn a table as the next periods. With a `freq`, its dates say which they are."""
        self.replay(one_table(Y, y), X, t)

    @property
    def names(self) -> Names:
        return self.model.names

    @property
    def latest(self) -> Label:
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

    def predict_one(self, x: RowLike = None) -> Values:
        """The row of the next period."""
        return self._recent.give(self._recent.next(x))

    def _rows_in(self, horizon: Any) -> Any:
        if not isinstance(horizon, str | dt.timedelta | np.timedelta64):
            return horizon
        now = self._timeline(0, 0)()[0]
        return Clock(self._grid and self._grid.freq).horizon(horizon, now and Latest(now.utc[0], now.local[0], 0.0))

    def forecast(self, horizon: Horizon, xs: TableLike | None = None) -> list[Any]:
        """A list of the rows of the next `horizon` periods, or of those in a duration."""
        return self._recent.give(self._recent.means(self._rows_in(horizon), xs))

    def forecast_dist(self, horizon: Horizon, xs: TableLike | None = None) -> Distribution:
        dist = self.model.forecast_dist(self._rows_in(horizon), xs)
        return redated(dist, self._timeline(1, len(dist.mean)))

    def sample(self, horizon: Horizon, count: int = 1, seed: Seed = None, xs: TableLike | None = None) -> Array:
        return self.model.sample(self._rows_in(horizon), count, seed, xs)

    def smooth(self, Y: TableLike, X: TableLike | None = None, t: TimesLike | None = None) -> Smoothed:
        """Fill a table's gaps from both sides, with a copy of the model."""
        freq = self._grid.freq if self._grid else None if t is None else 1
        return smooth_on_grid(self.model, freq, Y, X, t)

    def summary(self) -> Summary:
        return self.model.summary()

    def _ahead(self, t: Any) -> int:
        """How many periods t is after the latest."""
        if t is None:
            return 0
        if self._recent.latest is None:
            raise InputError(f"period {t!r} cannot be placed before any period is known: give start")
        return self._reachable(t) - self._recent.latest

    def nowcast(self, t: Time | None = None, xs: TableLike | None = None) -> Values:
        """Period `t`, or the latest, estimated from all rows. `xs` holds the inputs of periods to come."""
        ahead = self._ahead(t)
        if ahead > 0:
            return self._recent.give(self._recent.means(ahead, xs)[-1])
        return self._recent.give(self.nowcast_dist(t).mean if ahead else self._recent.now)

    def nowcast_dist(self, t: Time | None = None, xs: TableLike | None = None) -> Distribution:
        """The same with its covariance: `mean` is (n,) and `cov` is (n, n). What was observed has no variance."""
        ahead, latest = self._ahead(t), self._recent.latest
        if ahead > 0:
            path = self.forecast_dist(ahead, xs)
            return last_of(path, self._timeline(ahead, ahead))
        if latest is None or not self._recent.periods or not self.names:
            raise InputError("no period has been learnt yet")
        (system, controls, offsets), rows = self._recent.span(latest + ahead, latest, self.names)
        smoothed, seen = inference.smooth(system, rows - offsets, controls), ~np.isnan(rows[0])
        mean = np.where(seen, rows[0], smoothed.channels[0] + offsets[0]) if ahead else self._recent.now.copy()
        cov = np.where(seen | seen[:, None], 0.0, smoothed.channel_covs[0])
        return Distribution.of(mean, np.sqrt(cov.diagonal()), self.names, cov.copy, self._timeline(ahead, ahead))

    def news(self, y: RowLike, t: Time | None = None, target: tuple[Hashable, Any] | None = None) -> News:
        """What the values `y` for period `t` would do to `target`, a (channel, period). Nothing changes.

        A model that learns is held at the parameters that it had before the earlier of the two periods.
        """
        row = self._recent.check(y).y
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
