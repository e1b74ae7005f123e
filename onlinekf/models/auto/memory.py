"""What a channel remembers of its own past, as the features that do not depend on the horizon."""

import math

from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, length, mat, tail, vec
from ...statespace.family import X
from . import layout as f
from .intervals import phase_factor
from .profiles import is_ready, place, profile_of, read, update

_RATES = 0.2, 0.05, 0.01, 0.002  # of the running means. The last is no feature: it gives the slope and the deviation
_RESTLESS_RATE, _CALM_RATE, _SETTLED_RATE, _PHASE_RATE = 0.2, 0.02, 0.003, 0.03  # of the errors' sizes
_LARGEST_ERROR = 8.0  # times their size so far
_PROFILE_RATES = 0.35, 0.05, 0.35, 0.1  # for a cycle: the first season's fast and slow profile, then the others'
_SHORTFALL_RATE, _LEAST_HEIGHT = 0.2, 0.3  # the second, in spreads, keeps the ratio steady where a profile is low
_EXCESS, _TAMED = 3.0, 6.0  # in expected errors: what lies beyond is a feature; and is kept out of means and profiles
_SWELL_RATE = 0.015  # fixed, as a changing filter would bend the period of what passes through it
_JUMP, _HELD = 12.0, 24.0  # a jump of so many expected errors, which holds for so many values, is a change of level
_FAR = 7.0  # and of so many spreads: a smaller change is too often undone, and the means follow it soon enough
_YOUNG = 6.0, 4.0, 2.5, 1.0  # over the count, while that is more: the means differ from the start


@inline
def _clip(value: float, limit: float) -> float:
    return min(limit, max(-limit, value))


@inline
def _average(mean: float, value: float, rate: float, count: float) -> float:
    return mean + (value - mean) * max(rate, 1.0 / count)


@inline
def note_inputs(b: Vec, own: Vec) -> None:
    """Each input's distance from its running mean, its last change, and its value."""
    k, state = length(b, X), mat(b, f.INPUT)
    for i in range(k):
        known = state[f.INPUT_COUNT, i] > 0.0
        own[f.INPUTS + i] = vec(b, f.LAST)[i] - state[f.INPUT_MEAN, i] if known else 0.0
        own[f.INPUTS + k + i], own[f.INPUTS + 2 * k + i] = state[f.INPUT_CHANGE, i], vec(b, f.LAST)[i]


@inline
def _sizes(b: Vec, j: int, change: float, error: float, learning: bool) -> None:
    """The mean sizes of changes and errors. One wild value moves them only so far."""
    channel = mat(b, f.CHANNEL)[j]
    count, typical = channel[f.COUNT], channel[f.TYPICAL]
    if change != 0.0 and (learning or typical == 0.0):
        size = abs(change) / math.sqrt(channel[f.AGE])
        channel[f.TYPICAL] = _average(typical, min(size, 10.0 * typical), 0.005, count) if typical else size
    typical = channel[f.TYPICAL]
    size, settled = abs(error), channel[f.SETTLED]
    if settled == 0.0:
        channel[f.RESTLESS] = channel[f.CALM] = channel[f.SETTLED] = typical
        return
    even = min(size / phase_factor(b, j, b[f.POSITION]), _LARGEST_ERROR * max(channel[f.RESTLESS], typical))
    season = mat(b, f.SEASON)[0]
    if learning and season[f.PERIOD] > 0.0:
        cell, after, share = place(season, b[f.POSITION])
        update(
            profile_of(b, j, 2 * f.SEASONS), season, cell, after, share, min(8.0, size / channel[f.CALM]), _PHASE_RATE
        )
    rate = _RESTLESS_RATE * min(1.0, phase_factor(b, j, b[f.POSITION]) * 2.0)
    channel[f.RESTLESS] = max(1e-6 * typical, _average(channel[f.RESTLESS], even, rate, count + 1.0))
    if learning:
        channel[f.CALM] = max(1e-4 * typical, _average(channel[f.CALM], even, _CALM_RATE, count + 1.0))
        channel[f.SETTLED] = max(
            0.02 * typical, _average(settled, min(size, 10.0 * max(settled, typical)), _SETTLED_RATE, count + 1.0)
        )


@inline
def _seasons(b: Vec, j: int, value: float, tame: float, learning: bool) -> None:
    channel, own = mat(b, f.CHANNEL)[j], mat(b, f.OWN)[j]
    for number in range(f.SEASONS):
        season = mat(b, f.SEASON)[number]
        if season[f.PERIOD] == 0.0:
            continue
        far, near = tail(own, f.far_columns(number)), tail(own, f.near_columns(number))
        cell, after, share = place(season, b[f.POSITION])
        ready, known = is_ready(season), far[f.SLOW_STEP] != 0.0
        for kind in range(2):
            profile, gaps, at = (
                profile_of(b, j, 2 * number + kind),
                far if kind else near,
                f.SLOW_GAP if kind else f.FAST_GAP,
            )
            then = read(profile, cell, after, share) if ready else 0.0
            gap = then - value if then else 0.0
            near[f.FAST_TURN + kind] = gap - gaps[at] if known and then else 0.0
            far[f.FAST_STEP + kind], gaps[at] = then, gap
            if learning:
                update(profile, season, cell, after, share, tame, _PROFILE_RATES[2 * min(number, 1) + kind])
        slow, rate, far[f.SCALED] = far[f.SLOW_STEP], _SHORTFALL_RATE if known else 1.0, 0.0
        if slow:
            channel[f.SHORTFALLS + number] += rate * (slow - tame - channel[f.SHORTFALLS + number])
            channel[f.HEIGHTS + number] += rate * (slow - channel[f.LOW] - channel[f.HEIGHTS + number])
            height = channel[f.HEIGHTS + number] + _LEAST_HEIGHT * channel[f.SPREAD]
            far[f.SCALED] = _clip(channel[f.SHORTFALLS + number] / height, 1.5) if height > 0.0 else 0.0


@inline
def _move_level(b: Vec, j: int) -> None:
    """Carry the means and profiles over a change of level, by measuring from a new origin."""
    channel, own, jump = mat(b, f.CHANNEL)[j], mat(b, f.OWN)[j], mat(b, f.CHANNEL)[j, f.JUMP]
    channel[f.ORIGIN], channel[f.JUMP] = channel[f.ORIGIN] + jump, 0.0
    for at in f.VALUE, f.LOW, f.HIGH, f.DEVIATION:
        channel[at] -= jump
    for k in range(f.MEANS):
        own[f.LEVEL + k] += jump
    for number in range(f.SEASONS):
        if own[f.far_columns(number) + f.SLOW_STEP]:
            own[f.far_columns(number) + f.SLOW_GAP] += jump
            own[f.near_columns(number) + f.FAST_GAP] += jump
    for e in range(f.EXAMPLES):
        f.notes_of(b, mat(b, f.PENDING)[j * f.EXAMPLES + e])[f.DUE] = 0.0


@kernel
def remember(b: Vec, j: int, value: float, error: float, deviation: float, grown: float, learning: bool) -> None:
    """Take in a value, less ORIGIN. Its forecast was off by `error`, where `deviation` was to be expected."""
    channel, own = mat(b, f.CHANNEL)[j], mat(b, f.OWN)[j]
    change, age, count = value - channel[f.VALUE], channel[f.AGE], channel[f.COUNT] + 1.0
    excess = error - _clip(error, _EXCESS * deviation) if deviation > 0.0 else 0.0
    tame = value - (error - _clip(error, _TAMED * deviation) if deviation > 0.0 and count > 8.0 else 0.0)
    if channel[f.JUMP] and abs(change) < 0.4 * abs(channel[f.JUMP]) and -own[f.LEVEL] / channel[f.JUMP] > 0.6:
        channel[f.HELD] += 1.0
    else:
        large = (
            learning
            and count > 30.0
            and abs(error) > max(_JUMP * grown * channel[f.SETTLED], _FAR * channel[f.SPREAD])
            and not channel[f.JUMP]
        )
        channel[f.JUMP], channel[f.HELD] = error if large else 0.0, 0.0
    if channel[f.JUMP]:
        tame = value - channel[f.JUMP]
    if count > 1.0:
        _sizes(b, j, change, error / grown, learning)
        for lag in range(3):
            own[f.PAST + lag] = (own[f.PAST + lag + 1] if lag < 2 else 0.0) - change
    for k in range(f.MEANS + 1):
        rate = min(1.0, max(_RATES[k], _YOUNG[k] / (count + _YOUNG[k] - 1.0)))
        mean = channel[f.VALUE] + (own[f.LEVEL + k] if k < f.MEANS else -channel[f.DEVIATION])
        mean += rate * (tame - mean)
        if k < f.MEANS:
            own[f.LEVEL + k] = mean - value
        else:
            channel[f.DEVIATION] = value - mean
        if k >= f.MEANS - 1:
            channel[f.MEAN_AGES + k - f.MEANS + 1] = (1.0 - rate) * (channel[f.MEAN_AGES + k - f.MEANS + 1] + age)
    apart = channel[f.MEAN_AGES + 1] - channel[f.MEAN_AGES]
    channel[f.SLOPE] = (own[f.LEVEL + f.MEANS - 1] + channel[f.DEVIATION]) / apart if apart > 0.0 else 0.0
    own[f.EXCESS] = excess
    channel[f.SWELL + 1] += _SWELL_RATE * (tame - channel[f.SWELL] - channel[f.SWELL + 1])
    channel[f.SWELL] += _SWELL_RATE * (tame - channel[f.SWELL])
    usual = 1.0 / channel[f.SHARE]  # an outage is not the channel's pace
    channel[f.SHARE] = 1.0 / _average(usual, min(age, 4.0 * usual) if count > 4.0 else age, 0.03, max(1.0, count - 1.0))
    if learning or channel[f.SPREAD] == 0.0:
        size = abs(channel[f.DEVIATION])
        channel[f.SPREAD] = _average(
            channel[f.SPREAD], min(size, 10.0 * channel[f.SPREAD]) if channel[f.SPREAD] else size, 0.002, count
        )
    channel[f.LOW], channel[f.HIGH] = min(channel[f.LOW], value), max(channel[f.HIGH], value)
    _seasons(b, j, value, tame, learning)
    note_inputs(b, own)
    channel[f.COUNT], channel[f.VALUE], channel[f.SPACING], channel[f.AGE] = (
        count,
        value,
        min(age, channel[f.SPACING] + 1.0),
        0.0,
    )
    if channel[f.JUMP] and channel[f.HELD] >= _HELD and learning:
        _move_level(b, j)
