"""A feed's opening hours: the times of the week at which it has rows."""

from typing import Any, NamedTuple

import numpy as np

from ...runtime.pointers import Array
from .calendar import Frequency
from .stamps import DAY

_WEEK, _MINUTE = 7 * DAY, 6e7
_FEWEST_DAYS, _FEWEST_WEEKS = 5, 3  # on which a time must have had no row
_SHORTEST_NIGHT, _LONGEST_WEEKEND = DAY / 6, 4 * DAY
_DEAD_OF_NIGHT = 210 * _MINUTE
_SUNDAY_NOON = 3.5 * DAY  # into a week that starts on Thursday, as time does
_CHANCE = 0.02  # that rows which are lost at random leave any time empty so often


class Hours(NamedTuple):
    """Times are periods on the local clock. It changes only at a gap, so the rows between gaps cost nothing."""

    step: float
    first: int
    run_start: int  # of the rows since the latest gap
    seen: str = "0"  # a bit for each period of the week that had a row before those, in hexadecimal
    rows: int = 0  # and how many rows that were

    @classmethod
    def starting(cls, grid: Frequency | None, local: float) -> "Hours | None":
        """None if the grid's periods do not make up a day."""
        if not grid or grid.numeric or not grid.even or grid.step < _MINUTE or DAY % grid.step:
            return None
        return cls(grid.step, int(local // grid.step), int(local // grid.step))

    @property
    def _periods(self) -> int:
        return int(_WEEK // self.step)

    def after_gap(self, then: float, now: float) -> "Hours":
        periods, count = self._periods, max(0, int(then // self.step) - self.run_start + 1)
        run = (2 ** min(count, periods) - 1) << self.run_start % periods
        seen = int(self.seen, 16) | (run | run >> periods) % 2**periods
        return self._replace(run_start=int(now // self.step), seen=f"{seen:x}", rows=self.rows + count)

    def open_periods(self, latest: float) -> Array | None:
        """For each period of the week, whether the feed is open; None if it is not known ever to close."""
        periods = self._periods
        if not self.rows or latest // self.step - self.run_start >= periods:
            return None
        whole = self.after_gap(latest, latest)
        if int(whole.seen, 16).bit_count() == periods:
            return None
        bits = np.frombuffer(int(whole.seen, 16).to_bytes(periods // 8 + 1, "little"), np.uint8)
        weekly = np.unpackbits(bits, bitorder="little")[:periods].astype(bool)
        daily = np.tile(weekly.reshape(7, -1).any(axis=0), 7)
        weeks = (whole.run_start - self.first + 1) / periods
        for pattern, cycles, fewest in (weekly, weeks, _FEWEST_WEEKS), (daily, 7 * weeks, _FEWEST_DAYS):
            lost = max(0.0, 1 - whole.rows / max(1.0, weeks * pattern.sum()))
            chance = periods * weeks / cycles * lost ** int(cycles) if cycles >= fewest - 0.5 else 1.0
            if chance < _CHANCE and not pattern.all():
                return pattern
        return None

    def is_open(self, pattern: Array, local: Any) -> Array:
        return pattern[(np.asarray(local) // self.step % self._periods).astype(int)]


def first_closures(local: Array, places: Array, step: float, steps_before: float) -> list[tuple[int, int]]:
    """The skipped periods in a feed's first week that look like a night or a weekend: each one's start and rows.

    `local` has the times of the rows, and `places` their steps, in order.
    """
    rows = np.diff(places, prepend=-1) - 1
    found = []
    for t in np.flatnonzero((rows > 0) & ((steps_before + places - rows) * step <= _WEEK)).tolist():
        span = rows[t] * step
        night = _SHORTEST_NIGHT <= span < DAY and (local[t] - _DEAD_OF_NIGHT) % DAY <= span
        weekend = DAY <= span <= _LONGEST_WEEKEND and (local[t] - _SUNDAY_NOON) % _WEEK <= span
        if night or weekend:
            found.append((int(places[t] - rows[t]), int(rows[t])))
    return found
