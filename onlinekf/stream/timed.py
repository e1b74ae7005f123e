"""An estimator whose rows may have times."""

import copy
import datetime as dt
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..runtime.pointers import Array
from ..steps import passes
from ..steps.row import LOCAL_TIME, ROWS, TIME, TIMED
from .estimator import Compiled
from .layout import Laid, check_plan, lay_out
from .tables import Table, as_row
from .time.calendar import plain_freq
from .time.clock import Clock, Latest, Plan
from .time.stamps import DAY, EPOCH, MICROSECOND, UTC_EPOCH, Dress, Times, is_date, next_change, read_times


def _unknown(t: Any) -> float:
    return math.nan


def _microseconds(timestamp: Any) -> float:
    try:
        return float(timestamp.value // 1000)
    except OverflowError:  # it lies beyond the range of nanoseconds
        return float(timestamp.asm8.astype("datetime64[us]").view(np.int64))


def _reader(example: Any) -> Callable[[Any], float]:
    """A quick way to the instant of another time like this one. Any other kind gives NaN."""
    kind, zone, nan = type(example), getattr(example, "tzinfo", None), math.nan
    if kind is dt.datetime:
        epoch = EPOCH if zone is None else UTC_EPOCH
        return lambda t: (t - epoch) / MICROSECOND if type(t) is kind and t.tzinfo == zone else nan
    if kind.__name__ == "Timestamp":
        return lambda t: _microseconds(t) if type(t) is kind and t.tzinfo == zone else nan
    if kind is dt.date:
        return lambda t: (t.toordinal() - 719_163) * DAY if type(t) is kind else nan
    if kind is np.datetime64:
        return lambda t: float(t.astype("datetime64[us]").view(np.int64)) if type(t) is kind else nan
    return (lambda t: float(t) if type(t) is kind else nan) if isinstance(example, numbers.Real) else _unknown


def without_date(x: Any) -> tuple[Any, Any]:
    """A row of inputs less its one date, and that date or None."""
    names = [name for name in x if isinstance(x[name], dt.date | np.datetime64)] if isinstance(x, dict) else []
    if len(names) != 1:
        return x, None
    return {name: value for name, value in x.items() if name != names[0]}, x[names[0]]


def _timeline(
    clock: Clock, latest: Latest | None, horizon: int, first: int, when_open: bool = False
) -> tuple[Times | None, Dress | None]:
    steps = clock.open_steps(latest, horizon) if when_open and first == 1 else None
    return latest and clock.coming(latest, np.arange(first, horizon + 1) if steps is None else steps), clock.dress


class Timed(Compiled):
    """The latest time is in the state, and the rest in a `Clock`.

    A step that wants to know each row's place in the calendar has a field `calendar`: see `layout.lay_out`.
    """

    freq: Any = None
    _has_real_time = False  # whether a step is a unit of time, so that times which are given explicitly set `dt`
    _skips_closed_times = False  # whether its forecasts leave out the times at which the feed never has rows
    _instant = staticmethod(_unknown)
    _step = math.nan  # between the times that `_instant` reads
    _calm = -math.inf  # before this instant, the clock needs no attention

    def _set_freq(self, freq: Any, elapsed: bool = False) -> None:
        self.freq = plain_freq(freq)
        self._clock = self._first_clock = Clock(self.freq, elapsed)

    def _on_grid(self, freq: Any) -> Self:
        """A copy with another `freq`, which knows no time yet."""
        twin = copy.deepcopy(self)
        del twin.freq
        twin._set_freq(freq, self._first_clock.rule == "elapsed")
        twin._forget_time()
        return twin

    def _set_clock(self, clock: Clock) -> None:
        self._clock, self._calm = clock, -math.inf

    def _forget_time(self) -> None:
        self._set_clock(self._first_clock)
        self._state["timed"] = 0.0

    def _latest_time(self) -> Latest | None:
        cells = self._scalars
        return Latest(cells[TIME], cells[LOCAL_TIME], cells[ROWS] - cells[TIMED]) if cells[TIMED] else None

    def _timeline(self, horizon: int, first: int = 1) -> Callable[[], tuple[Times | None, Dress | None]]:
        """The times of the coming rows, to be worked out if they are wanted."""
        return functools.partial(_timeline, self._clock, self._latest_time(), horizon, first, self._skips_closed_times)

    def _rows_in(self, horizon: Any) -> Any:
        timed = isinstance(horizon, str | dt.timedelta | np.timedelta64) or hasattr(horizon, "freqstr")
        if not timed:
            return horizon
        periods = self._clock.horizon(horizon, self._latest_time())
        steps = self._open_steps(periods)
        return periods if steps is None else max(1, int((steps <= periods).sum()))

    def _open_steps(self, count: int) -> Array | None:
        """See `Clock.open_steps`."""
        hours = self._clock.hours
        if hours is None or not hours.rows or not self._skips_closed_times:
            return None
        return self._clock.open_steps(self._latest_time(), count)

    def _given(self, table: Table, plan: Plan | None, **options: Any) -> dict[str, Array]:
        """What each of the table's rows brings for the step, beside its values."""
        if given := [name for name, value in options.items() if value is not None]:
            raise TypeError(f"a {type(self).__name__} takes no {given[0]}")
        return {}

    def _times_between(self, plan: Plan | None, dt: Any) -> Any:
        """For a model that takes `dt`: the time before each of a table's rows, if that is given or measured."""
        if dt is not None and self.freq is not None:
            raise ValueError("dt cannot go with a freq, which makes each period one step")
        if plan and plan.clock.rule == "elapsed":
            return plan.steps if plan.order is None else plan.steps[np.argsort(plan.order)]
        return dt

    def _clock_for(self, explicit: bool) -> Clock:
        """The clock for times that a table came with, or that were given explicitly."""
        measures = explicit and self._has_real_time and self.freq is None and self._clock.dress is None
        return Clock(None, elapsed=True) if measures else self._clock

    def _plan(self, times: Times | None, explicit: bool) -> Plan | None:
        return times and self._clock_for(explicit).plan(times, self._latest_time())

    def _arranged(self, Y: Any, X: Any, t: Any = None, **options: Any) -> Laid:
        """Read, check and admit tables. The caller must then learn all the rows."""
        table, inputs = self._read_tables(Y, X, None, t)
        plan = self._plan(table.times, t is not None) if options.get("dt") is None else None
        return self._admitted(table, inputs, plan, **options)

    def _admitted(self, table: Table, inputs: Table, plan: Plan | None, **options: Any) -> Laid:
        given = self._given(table, plan, **options)
        if plan:
            check_plan(plan, self._y.size + table.values.shape[1] + self._x.size)
        inputs = self._admit(table, inputs)
        laid = Laid(table, self._y.arrange(table), self._x.arrange(inputs), given)
        if plan:
            laid = lay_out(laid, plan, "calendar" in self._state.layout)
            self._note_time(plan, len(laid.rows))
        self._reserve(self._scalars[ROWS] + len(laid.rows))
        return laid

    def _note_time(self, plan: Plan, coming: int) -> None:
        """The plan's last time is that of the row which so many more will reach."""
        cells = self._scalars
        cells[TIME], cells[LOCAL_TIME], cells[TIMED] = plan.times.utc[-1], plan.times.local[-1], cells[ROWS] + coming
        self._set_clock(plan.clock)

    def _learn_next(self, t: Any, learn: Callable[[Array], bool]) -> bool:
        """Have `learn` take the row in the buffer, if `t` is plainly the next period."""
        now, cells = self._instant(t), self._scalars
        if not now < self._calm or cells[ROWS] != cells[TIMED] or self._clock.rule == "elapsed":
            return False
        then, offset = cells[TIME], cells[LOCAL_TIME] - cells[TIME]
        if now - then != self._step:
            if not self._clock.steps((then, then + offset), (now, now + offset))[1]:
                return False
            if "calendar" in self._state.layout and self._clock.grid.even:  # type: ignore[union-attr]
                self._state["calendar"][0] = (now + offset) / self._clock.grid.step + 1  # type: ignore[union-attr]
        if learn(self._buffer):
            return False
        cells[TIME], cells[LOCAL_TIME], cells[TIMED] = now, now + offset, cells[ROWS]
        return True

    def _inputs_and_time(self, y: Any, x: Any, t: Any) -> tuple[Any, Any]:
        """A row's time may also be its name, in a pandas frame; or the one date among its inputs, in river's data."""
        x, date = without_date(x)
        if t is None and self.freq is not None and is_date(getattr(y, "name", None)):
            return x, y.name
        return x, date if t is None else t

    def _learn_carefully(self, y: Any, x: Any, t: Any) -> None:
        """For a row of a new kind, with new names or an unusual time; or a bad one."""
        x, t = self._inputs_and_time(y, x, t)
        if t is None:
            self._enter(y, x)
            self._family.learn(self._buffer)
            return
        laid = self._arranged_row(y, x, t)
        passes.run(self._family, self._state, laid.rows, laid.inputs, False, laid.given)

    def _arranged_row(self, y: Any, x: Any, t: Any, **options: Any) -> Laid:
        """`_arranged`, for one row."""
        x, t = self._inputs_and_time(y, x, t)
        times = None if t is None else read_times([t])
        row, inputs = as_row(y, self._y.role, self._y.names)._replace(times=times), self._read_inputs(x)
        laid = self._admitted(row, inputs, self._plan(times, True), **options)
        if times:
            self._expect_more_like(t)
        return laid

    def _expect_more_like(self, t: Any) -> None:
        clock, grid = self._clock, self._clock.grid
        if clock.sample is None and not clock.misfits and clock.dress:
            self._instant, self._step = _reader(t), grid.step if grid and grid.even else math.nan  # type: ignore[assignment]
            self._calm = next_change(clock.dress.zone, self._scalars[TIME]) - (1.5 * grid.step if grid else 0.0)
