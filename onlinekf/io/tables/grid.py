"""Rows to steps: how they follow one another in time."""

import datetime as dt
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from ...errors import TableError
from ...stream.time.calendar import Frequency
from ...stream.time.clock import MAX_JUMP
from . import cells
from .sheet import BadRow, Sheet
from .times import Row, as_datetime, instant, plain


class Grid:
    """Rows as steps: with a `freq` skipped periods become gaps, and without one irregular times draw a warning."""

    def __init__(self, freq: str | None, warn: Callable[[str], None]) -> None:
        self.freq, self.warn, self.warned, self.left_out = freq, warn, False, 0
        self.last: dict[Hashable, Any] = {}  # each key's latest time
        self._step = self._spacing = 0.0
        self._grid = None
        if freq is not None:
            self._spacing = cells.number(str(freq), ".") or 0.0
            self._grid = None if 0 < self._spacing < math.inf else Frequency(freq)

    def _complain(self, message: str) -> None:
        if not self.warned:
            self.warn(message)
        self.warned = True

    def _number(self, time: Any) -> int:
        if isinstance(time, dt.date) and self._grid:
            return self._grid.number(as_datetime(time))
        if isinstance(time, int | float) and not self._grid:
            return round(time / self._spacing)
        needed = "dates" if self._grid else "times that are plain numbers"
        raise TableError(f"--freq {self.freq} needs {needed}, and a row's time is {time}; see --time")

    def _label(self, number: int, like: Any) -> Any:
        if not self._grid:
            return plain(round(number * self._spacing, 12))
        label = self._grid.label(number)
        if self._grid.intraday and getattr(like, "tzinfo", None):
            return as_datetime(label).replace(tzinfo=dt.UTC).astimezone(like.tzinfo)
        return label

    def _steps(self, row: Row, place: Callable[[], str]) -> Iterator[Row]:
        before = self.last.get(row.key)
        if self.freq is not None:
            number = self._number(row.time)
            previous = number - 1 if before is None else self._number(before)
            if number <= previous:
                self.left_out += 1
                return self._complain(f"{place()}: its period has passed, so this row and any like it are left out")
            if number - previous > MAX_JUMP:
                raise BadRow(f"{place()}: the time jumps {number - previous:,} periods, and the limit is {MAX_JUMP:,}")
            blank = [math.nan] * len(row.values)
            yield from (Row(self._label(gap, row.time), blank, row.key) for gap in range(previous + 1, number))
        elif not self.warned and (now := instant(row.time)) is not None and (then := instant(before)) is not None:
            self._step = self._step or now - then
            if now <= then or abs(now - then - self._step) > 0.12 * self._step:  # months differ by less
                how = "backward" if now < then else "repeated" if now == then else "uneven"
                self._complain(f"{place()}: times are {how}, yet each row is one step; --freq puts rows on a grid")
        self.last[row.key] = row.time
        yield row

    def steps(self, sheet: Sheet, line: int, row: Row) -> list[Row]:
        """The steps that a row stands for."""
        try:
            return list(self._steps(row, lambda: sheet.place(line)))
        except BadRow as error:
            sheet.reject(error)
            return []
