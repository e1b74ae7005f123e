"""Times at which a feed is closed: a gap is expected if one began at that time a week ago, or on an earlier day."""

import math

import numpy as np

from ...runtime.jit import inline, kernel
from ...runtime.packed import Packed
from .layout import CLOSURES, Channel, Closure, Closures

_SHORTEST = 4.0  # rows
_DAYS_KEPT = 15.0


@inline
def _is_whole(rows: float, cycle: float, day: float) -> bool:
    """Is this a whole number of cycles, to within a row or a quarter of an hour?"""
    cycles = math.floor(rows / cycle + 0.5)
    return cycles >= 1.0 and abs(rows - cycles * cycle) <= day / 96.0 + 0.5 and rows < _DAYS_KEPT * day


@kernel
def expected_rows(closures: Closures, start: float, day: float) -> float:
    """Of a gap that starts so. `day` is the rows in a day."""
    weekly, daily = 0.0, math.inf
    for k in range(CLOSURES if day >= 1.0 else 0):
        past = closures.past[k]
        if past.rows and _is_whole(start - past.start, 7.0 * day, day):
            weekly = max(weekly, past.rows)
        elif past.rows and _is_whole(start - past.start, day, day) and past.rows < day:
            daily = min(daily, past.rows)
    return weekly or (daily if daily < math.inf else 0.0)


@kernel
def note_closure(closures: Closures, rows: float) -> None:
    """The present gap has ended after so many rows."""
    if rows >= _SHORTEST:
        for k in range(CLOSURES - 1, 0, -1):
            closures.past[k].start = closures.past[k - 1].start
            closures.past[k].rows = closures.past[k - 1].rows
        closures.past[0].start = closures.start
        closures.past[0].rows = rows


def expect_first_closure(state: Packed, clock: float, rows: int, day: float) -> None:
    """Take a gap that starts now as one that came last week too. Not a night, if the feed has had a day's values."""
    if rows >= day or np.max(Channel(state["channel"]).count, initial=0.0) < day:
        past = Closures(state["closures"]).past.rows
        past[:, 1:] = past[:, :-1].copy()
        latest = Closure(past[:, 0])
        latest.start, latest.rows = clock - 7.0 * day, rows
