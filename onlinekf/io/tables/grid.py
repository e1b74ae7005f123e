"""Rows to steps: how they follow one another in time."""

import datetime as dt
import itertools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from ...errors import TableError
from ...stream.time.calendar import Frequency
from ...stream.time.clock import MAX_JUMP, Clock, guess
from ...stream.time.hours import Hours
from ...stream.time.stamps import MICROSECOND, Times, instants, read_times
from . import cells
from .sheet import BadRow, Sheet
from .times import Row, as_datetime, instant, plain

INFER = "infer"


def given_grid(freq: Any) -> Frequency:
    """From a period's name, or a number for times that are plain numbers."""
    return Frequency(cells.number(freq, ".") or freq if isinstance(freq, str) and freq[-1:].isdigit() else freq)


def _stamp(time: Any) -> tuple[float, float]:
    return instants(as_datetime(time)) if isinstance(time, dt.date) else (float(time), float(time))


def inferred_grid(times: list[Any]) -> Frequency | None:
    return guess(sorted(map(_stamp, times)), not isinstance(times[0], dt.date))


def period_number(grid: Frequency, time: Any) -> int:
    if not isinstance(time, int | float if grid.numeric else dt.date):
        needed = "times that are plain numbers" if grid.numeric else "dates"
        raise TableError(f"--freq {grid.freq} needs {needed}, and a row's time is {time}; see --time")
    return int(grid.count(*_stamp(time)))


def period_label(grid: Frequency, number: int, like: Any) -> Any:
    if grid.numeric:
        return plain(round(number * grid.step, 12))
    label = grid.label(number)
    if grid.intraday and getattr(like, "tzinfo", None):
        return as_datetime(label).replace(tzinfo=dt.UTC).astimezone(like.tzinfo)
    return label


class Grid:
    """Rows as steps: with a `freq` skipped periods become gaps, and without one irregular times draw a warning.

    With "infer" no row is ever left out. Each key's step is that of `first`, or else is inferred as its rows come.
    """

    def __init__(self, freq: str | None, warn: Callable[[str], None]) -> None:
        self.freq, self.warn, self.warned, self.left_out = freq, warn, False, 0
        self.last: dict[Hashable, Any] = {}  # each key's latest time
        self.clocks: dict[Hashable, Clock] = {}
        self.first: Frequency | None = None
        self._surveyed: tuple[Hours, float] | None = None  # of the table's first rows, and the time of their last
        self._step, self._grid = 0.0, None if freq in (None, INFER) else given_grid(freq)

    def survey(self, grid: Frequency | None, times: list[Any]) -> None:
        """Start from what a table's first rows show: their grid, and the times of the week at which it is closed."""
        self.first, clocks = grid, sorted({_stamp(time)[1] for time in times if isinstance(time, dt.date)})
        if self.freq == INFER and clocks and (hours := Hours.starting(grid, clocks[0])):
            for then, now in itertools.pairwise(clocks):
                hours = hours.after_gap(then, now) if now - then > 1.5 * hours.step else hours
            self._surveyed = (hours, clocks[-1]) if hours.open_periods(clocks[-1]) is not None else None

    def _complain(self, message: str) -> None:
        if not self.warned:
            self.warn(message)
        self.warned = True

    def _skipped(self, row: Row, before: Any, place: Callable[[], str]) -> list[Any]:
        """The times between two, at the inferred step."""
        if row.key not in self.clocks:
            self.clocks[row.key] = Clock.inferring(self.first)
        clock, then, now = self.clocks[row.key], _stamp(before), _stamp(row.time)
        steps = clock.advance(then, now, not isinstance(row.time, dt.date))[0]
        if now[0] <= then[0]:
            self._complain(
                f"{place()}: times are {'backward' if now[0] < then[0] else 'repeated'}, "
                "yet each row is one step; see --key, --tz and --freq"
            )
        elif steps > MAX_JUMP:
            self._complain(f"{place()}: the time jumps more than {MAX_JUMP:,} steps, which are not filled in")
        elif steps > 1 and clock.grid:
            times = clock.grid.after(*then, np.arange(1, steps), read_times([before]).dress)
            hours, latest = self._surveyed or (clock.hours, now[1])
            if hours and (pattern := hours.open_periods(latest)) is not None:
                times = times.take(hours.is_open(pattern, times.local))
            return times.labels()
        return []

    def _steps(self, row: Row, place: Callable[[], str]) -> Iterator[Row]:
        before, gaps = self.last.get(row.key), []
        if self._grid:
            number = period_number(self._grid, row.time)
            previous = number - 1 if before is None else period_number(self._grid, before)
            if number <= previous:
                self.left_out += 1
                return self._complain(f"{place()}: its period has passed, so this row and any like it are left out")
            if number - previous > MAX_JUMP:
                raise BadRow(f"{place()}: the time jumps {number - previous:,} periods, and the limit is {MAX_JUMP:,}")
            gaps = [period_label(self._grid, gap, row.time) for gap in range(previous + 1, number)]
        elif self.freq == INFER:
            gaps = [] if before is None or isinstance(before, str) else self._skipped(row, before, place)
        elif not self.warned and (now := instant(row.time)) is not None and (then := instant(before)) is not None:
            self._step = self._step or now - then
            if now <= then or abs(now - then - self._step) > 0.12 * self._step:  # months differ by less
                how = "backward" if now < then else "repeated" if now == then else "uneven"
                self._complain(f"{place()}: times are {how}, yet each row is one step; --freq puts rows on a grid")
        self.last[row.key] = row.time
        for time in gaps:
            yield Row(time, [math.nan] * len(row.values), row.key)
        yield row

    def _is_next(self, row: Row) -> bool:
        """Whether a row is plainly one step after its key's latest, as most are."""
        clock, before = self.clocks.get(row.key), self.last.get(row.key)
        if not (clock and clock.grid and clock.sample is None and not clock.misfits and clock.hours):
            return False
        dated = type(row.time) is type(before) is dt.datetime and row.time.tzinfo == before.tzinfo
        return dated and clock.hours.step == clock.grid.step == (row.time - before) / MICROSECOND

    def follows_on(self, times: list[Any], t: Times) -> bool:
        """Take these times of a table with no keys, if each is plainly one step after the one before."""
        clock, before = self.clocks.get(None), self.last.get(None)
        grid = self._grid or (clock.grid if clock and clock.sample is None and not clock.misfits else None)
        if not (grid and grid.even and type(before) is type(times[0])):
            return False
        utc, local = _stamp(before)
        steps = np.diff(t.utc, prepend=utc) if grid.intraday else np.diff(t.local, prepend=local)
        if plain := bool((steps == grid.step).all()):
            self.last[None] = times[-1]
        return plain

    def steps(self, sheet: Sheet, line: int, row: Row) -> list[Row]:
        """The steps that a row stands for."""
        if self._is_next(row):
            self.last[row.key] = row.time
            return [row]
        try:
            return list(self._steps(row, lambda: sheet.place(line)))
        except BadRow as error:
            sheet.reject(error)
            return []
