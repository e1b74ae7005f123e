"""Stuck and silent channels: runs of one value, and of none, against the runs that a channel is used to."""

import math

from ...runtime.jit import inline, kernel
from . import layout as f
from .closures import expected_rows, note_closure
from .layout import SHIFT, SILENT, SOUND, STUCK, Channel, Habits, Run, raise_alarm

_SHORTEST, _OVER_LONGEST = 6.0, 1.2  # a fault is longer than so many rows, and than this times the longest usual run
_CHANCE = 0.05  # the share of the false alarms that runs may raise
_FIRST_NIGHT = 2000.0  # values within which a fall to zero may be the first of a habit


@inline
def _too_long(habits: Habits, run: Run, rows: float) -> float:
    """So many rows of a run, over the most that its habits and its rate of going on allow."""
    onward = (run.steps + 0.3) / (run.steps + run.starts + 1.0)
    by_chance = min(1.0 + math.log(_CHANCE * habits.false_alarms) / math.log(onward), 3.0 * run.longest + 12.0)
    return rows / max(_SHORTEST, max(by_chance, _OVER_LONGEST * run.longest + 2.0))


@inline
def _end_run(habits: Habits, run: Run, faulty: bool) -> None:
    """A fault makes a habit only by coming back."""
    if habits.frozen == 0.0:
        rows = min(run.rows, 2.0 * max(run.longest, 4.0)) if faulty else run.rows
        run.longest = max(run.longest, rows)
        run.starts = run.starts + 1.0
        run.steps = run.steps + rows - 1.0
    run.rows = 0.0


@inline
def repeats_of(channel: Channel) -> Run:
    """Zero, and the value that a channel rests at, have habits of their own."""
    return channel.rests if channel.last == 0.0 or channel.last == channel.rest else channel.repeats


@inline
def _end_repeats(habits: Habits, channel: Channel, faulty: bool) -> None:
    repeats = repeats_of(channel)
    rests = repeats.rows > max(4.0, channel.rests.longest) and not faulty and habits.frozen == 0.0
    if repeats.rows > 0.0:
        _end_run(habits, repeats, faulty)
    if rests:
        channel.rest = channel.last
        channel.rests.longest = repeats.longest
    channel.prior = channel.last


@inline
def _watch_gap(habits: Habits, j: int, expected: float) -> float:
    """Only the rows beyond a time at which the feed is closed count."""
    channel, closures = habits.channel[j], habits.closures[j]
    start = closures.start if channel.gaps.rows else habits.clock
    if not habits.log.asking:
        closures.start = start
    channel.gaps.rows += 1.0
    unexpected = max(0.0, channel.gaps.rows - expected_rows(closures, start, habits.log.day))
    excess = _too_long(habits, channel.gaps, unexpected) if channel.count >= 8.0 else 0.0
    if excess > 1.0 and channel.fault != SILENT:
        channel.value = math.nan
        channel.expected = expected
        raise_alarm(channel, SILENT, unexpected - 1.0)
    return excess


@inline
def _end_gap(habits: Habits, j: int) -> None:
    channel, closures = habits.channel[j], habits.closures[j]
    rows = channel.gaps.rows
    channel.gaps.rows = max(0.0, rows - expected_rows(closures, closures.start, habits.log.day))
    if habits.frozen == 0.0:
        note_closure(closures, rows)
    if channel.gaps.rows:
        _end_run(habits, channel.gaps, channel.fault == SILENT)


@kernel
def watch_runs(habits: Habits, j: int, y: float, expected: float) -> float:
    """Returns how near a gap or a repeated value is to an alarm."""
    if math.isnan(y):
        return _watch_gap(habits, j, expected)
    channel = habits.channel[j]
    repeats = repeats_of(channel)
    fault = channel.fault
    if channel.gaps.rows > 0.0:
        _end_gap(habits, j)
    if fault == SILENT or fault == STUCK and y != channel.last:
        channel.fault = SOUND
        channel.grace = f.GRACE_VALUES
    if y != channel.last:
        _end_repeats(habits, channel, fault == STUCK)
        return 0.0
    repeats.rows += 1.0
    unused_to_rest = channel.rests.longest < 8.0 and channel.count < _FIRST_NIGHT
    first_night = y == 0.0 == channel.low and unused_to_rest and channel.prior < 0.2 * channel.high
    if channel.count - repeats.rows < f.WARM or channel.low == channel.high or first_night:
        return 0.0
    excess = _too_long(habits, repeats, repeats.rows)
    if excess > 1.0 and channel.fault != STUCK:
        if channel.fault == SHIFT and channel.lasted <= repeats.rows:
            channel.fault = STUCK  # the same fault, which has had its alarm
        else:
            channel.value = y
            channel.expected = channel.expected if channel.suspect else expected
            raise_alarm(channel, STUCK, repeats.rows)
    return excess
