"""What is due is expected: short jobs that recur, at any period.

An excursion is a jump away from a channel's level and back. One that also came one, two and three periods earlier is a
job. A job raises no alarm, and its absence raises one.
"""

import math

from ...runtime.jit import inline, kernel
from .layout import EXCURSIONS, Channel, Excursion, Routine

_EDGE = 7.0  # usual changes, by which an excursion starts
_BACK = 0.35  # the share of its size within which it is over
_LONGEST = 20_000.0  # rows
_ALIKE = 2.5  # the largest ratio of two sizes of one job
_SHORTEST_PERIOD = 6.0  # rows, and times the job's own
_EARLIER = 3  # times that a job must have come before
_MOST_MISSED = 3.0  # times in a row that a job may fail to come, as over a weekend, and still be expected


@inline
def _tolerance(period: float) -> float:
    """Five minutes of a day; and a row, unless there are only a few in a period."""
    return max(1.0 if period >= 48.0 else 0.0, period / 288.0) + 0.5


@inline
def _is_like(past: Excursion, size: float) -> bool:
    return past.size != 0.0 and 1.0 / _ALIKE < past.size / size < _ALIKE


@kernel
def _find(routine: Routine, start: float, size: float, period: float) -> int:
    """An excursion of about this start and size, or -1."""
    for k in range(EXCURSIONS):
        if _is_like(routine.past[k], size) and abs(routine.past[k].start - start) <= _tolerance(period):
            return k
    return -1


@kernel
def _recognise(routine: Routine, start: float, size: float) -> None:
    """Give the current excursion the shortest period with which it has recurred, if there is one."""
    current = routine.current
    current.period = routine.due = routine.due_rows = 0.0
    for k in range(EXCURSIONS):
        past = routine.past[k]
        period = start - past.start
        if not _is_like(past, size) or period < _SHORTEST_PERIOD or 0.0 < current.period <= period:
            continue
        if abs(period - past.period) <= 2.0 * _tolerance(period):
            period = 0.8 * past.period + 0.2 * period
        else:
            for times in range(2, _EARLIER + 1):
                period = period if _find(routine, start - times * period, size, times * period) >= 0 else 0.0
        if period > 0.0:
            current.period = period
            routine.due = _ALIKE * abs(past.size)
            routine.due_rows = 2.0 * past.rows + 2.0


@kernel
def _file(routine: Routine, start: float, size: float, rows: float, period: float, missed: float) -> None:
    """In place of the oldest. A job's earlier turn is now no longer waited for."""
    oldest = 0
    for k in range(EXCURSIONS):
        past = routine.past[k]
        if period and _is_like(past, size) and abs(start - past.start - past.period) <= 2.0 * _tolerance(period):
            past.period = 0.0
        if (
            past.size == 0.0
            or routine.past[oldest].size != 0.0
            and _kept_until(past) < _kept_until(routine.past[oldest])
        ):
            oldest = k
    filed = routine.past[oldest]
    filed.start, filed.size, filed.rows, filed.period, filed.missed = start, size, rows, period, missed
    _set_deadline(routine)


@inline
def _kept_until(past: Excursion) -> float:
    return past.start + 2.0 * past.period


@inline
def _deadline_of(past: Excursion) -> float:
    return past.start + past.period + 2.0 * _tolerance(past.period) + math.floor(0.5 * past.rows)


@inline
def _set_deadline(routine: Routine) -> None:
    first = math.inf
    for k in range(EXCURSIONS):
        if routine.past[k].period > 0.0:
            first = min(first, _deadline_of(routine.past[k]))
    routine.deadline = first if first < math.inf else 0.0


@inline
def is_due(routine: Routine, channel: Channel, y: float, clock: float) -> bool:
    """Is this value part of a job? It changes nothing but the description of an excursion that starts here."""
    current = routine.current
    if current.size != 0.0:
        within = abs(y - routine.base) < routine.due and clock - current.start <= routine.due_rows
        return within and current.period > 0.0
    if not (channel.count > 16.0 and abs(y - channel.last) > _EDGE * channel.change > 0.0):
        return False
    _recognise(routine, clock, y - channel.last)
    found, current.period, routine.due, routine.due_rows = current.period > 0.0, 0.0, 0.0, 0.0
    return found


@kernel
def follow_excursion(routine: Routine, channel: Channel, y: float, clock: float) -> None:
    current = routine.current
    if current.size == 0.0:
        if channel.count > 16.0 and abs(y - channel.last) > _EDGE * channel.change > 0.0:
            _recognise(routine, clock, y - channel.last)
            current.start, current.size, routine.base = clock, y - channel.last, channel.last
        return
    rows, height = clock - current.start, y - routine.base
    if height / current.size < _BACK:
        period = current.period if rows * _SHORTEST_PERIOD <= current.period + 1.0 else 0.0
        _file(routine, current.start, current.size, rows, period, 0.0)
    if height / current.size < _BACK or not 0.0 <= rows < min(_LONGEST, 0.2 * channel.count):
        current.size = current.period = routine.due = routine.due_rows = 0.0


@kernel
def missed_job(routine: Routine, clock: float, watched: bool) -> tuple[float, float]:
    """The size of a job that has just become overdue, and by how many rows; or zeros.

    It is news only if it came last time, did not fail at this time last week too, and could have been seen.
    """
    size = late = 0.0
    for k in range(EXCURSIONS):
        past = routine.past[k]
        if past.period > 0.0 and clock >= _deadline_of(past):
            due, period = past.start + past.period, past.period
            week_ago = _find(routine, due - 7.0 * period, past.size, 7.0 * period)
            usual = week_ago >= 0 and routine.past[week_ago].missed > 0.0
            if watched and past.missed == 0.0 and not usual and clock - due < 0.5 * period:
                size, late = past.size, math.floor(clock - due + 0.5)
            past.period = 0.0
            if past.missed < _MOST_MISSED:
                _file(routine, due, past.size, past.rows, period, past.missed + 1.0)
    _set_deadline(routine)
    return size, late
