"""Stuck and silent channels: runs of one value, and of none, against the runs that a channel is used to."""

import math

from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, tail
from . import layout as f
from .layout import LONGEST, RUN, SHIFT, SILENT, SOUND, STARTS, STEPS, STUCK, raise_alarm

_SHORTEST, _OVER_LONGEST = 6.0, 1.2  # a fault is longer than so many rows, and than this times the longest usual run
_CHANCE = 0.05  # the share of the false alarms that runs may raise
_FIRST_NIGHT = 2000.0  # values within which a fall to zero may be the first of a habit


@inline
def _too_long(b: Vec, run: Vec) -> float:
    """A run's rows, over the most that its habits and its rate of going on allow."""
    onward = (run[STEPS] + 0.3) / (run[STEPS] + run[STARTS] + 1.0)
    by_chance = min(1.0 + math.log(_CHANCE * b[f.SHARE]) / math.log(onward), 3.0 * run[LONGEST] + 12.0)
    return run[RUN] / max(_SHORTEST, max(by_chance, _OVER_LONGEST * run[LONGEST] + 2.0))


@inline
def _end_run(b: Vec, run: Vec, faulty: bool) -> None:
    """A fault makes a habit only by coming back."""
    if b[f.FROZEN] == 0.0:
        rows = min(run[RUN], 2.0 * max(run[LONGEST], 4.0)) if faulty else run[RUN]
        run[LONGEST], run[STARTS], run[STEPS] = max(run[LONGEST], rows), run[STARTS] + 1.0, run[STEPS] + rows - 1.0
    run[RUN] = 0.0


@inline
def repeats_of(channel: Vec) -> Vec:
    """Zero, and the value that a channel rests at, have habits of their own."""
    return tail(channel, f.RESTS if channel[f.LAST] == 0.0 or channel[f.LAST] == channel[f.REST] else f.REPEATS)


@inline
def _end_repeats(b: Vec, channel: Vec, faulty: bool) -> None:
    repeats = repeats_of(channel)
    rests = repeats[RUN] > max(4.0, channel[f.RESTS + LONGEST]) and not faulty and b[f.FROZEN] == 0.0
    if repeats[RUN] > 0.0:
        _end_run(b, repeats, faulty)
    if rests:
        channel[f.REST], channel[f.RESTS + LONGEST] = channel[f.LAST], repeats[LONGEST]
    channel[f.PRIOR] = channel[f.LAST]


@kernel
def watch_runs(b: Vec, channel: Vec, y: float, expected: float) -> float:
    """Returns how near a gap or a repeated value is to an alarm."""
    gaps, repeats, fault = tail(channel, f.GAPS), repeats_of(channel), channel[f.FAULT]
    if y != y:
        gaps[RUN] += 1.0
        excess = _too_long(b, gaps) if channel[f.COUNT] >= 8.0 else 0.0
        if excess > 1.0 and fault != SILENT:
            channel[f.VALUE], channel[f.EXPECTED] = y, expected
            raise_alarm(channel, SILENT, gaps[RUN] - 1.0)
        return excess
    if gaps[RUN] > 0.0:
        _end_run(b, gaps, fault == SILENT)
    if fault == SILENT or fault == STUCK and y != channel[f.LAST]:
        channel[f.FAULT], channel[f.GRACE] = SOUND, f.GRACE_VALUES
    if y != channel[f.LAST]:
        _end_repeats(b, channel, fault == STUCK)
        return 0.0
    repeats[RUN] += 1.0
    unused_to_rest = channel[f.RESTS + LONGEST] < 8.0 and channel[f.COUNT] < _FIRST_NIGHT
    first_night = y == 0.0 == channel[f.LOW] and unused_to_rest and channel[f.PRIOR] < 0.2 * channel[f.HIGH]
    if channel[f.COUNT] - repeats[RUN] < f.WARM or channel[f.LOW] == channel[f.HIGH] or first_night:
        return 0.0
    excess = _too_long(b, repeats)
    if excess > 1.0 and channel[f.FAULT] != STUCK:
        if channel[f.FAULT] == SHIFT and channel[f.LASTED] <= repeats[RUN]:
            channel[f.FAULT] = STUCK  # the same fault, which has had its alarm
        else:
            channel[f.VALUE], channel[f.EXPECTED] = y, channel[f.EXPECTED] if channel[f.SUSPECT] else expected
            raise_alarm(channel, STUCK, repeats[RUN])
    return excess
