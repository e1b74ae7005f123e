"""What a channel remembers of its own past, as the features that do not depend on the horizon."""

import math

from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, tail
from . import layout as f
from .intervals import phase_factor
from .layout import AutoState
from .profiles import is_ready, place, profile_of, read, update

_RATES = 0.2, 0.05, 0.01, 0.002  # of the running means. The last is no feature: it gives the slope and the deviation
_RESTLESS_RATE, _CALM_RATE, _SETTLED_RATE, _PHASE_RATE = 0.2, 0.02, 0.003, 0.03  # of the errors' sizes
_LARGEST_ERROR = 8.0  # times their size so far
_PROFILE_RATES = 0.35, 0.05, 0.35, 0.1  # for a cycle: the first season's fast and slow profile, then the others'
_SHORTFALL_RATE, _LEAST_HEIGHT = 0.2, 0.3  # the second, in spreads, keeps the ratio steady where a profile is low
_EXCESS, _TAMED = 3.0, 6.0  # in expected errors: what lies beyond is a feature; and is kept out of means and profiles
_BASELINE_RATE = 0.015  # fixed, as a changing filter would bend the period of what passes through it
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
def note_inputs(auto: AutoState, own: Vec) -> None:
    """Each input's distance from its running mean, its last change, and its value."""
    k, state = auto.inputs, auto.input_sums
    for i in range(k):
        known = state[f.INPUT_COUNT, i] > 0.0
        own[f.INPUTS + i] = auto.last[i] - state[f.INPUT_MEAN, i] if known else 0.0
        own[f.INPUTS + k + i] = state[f.INPUT_CHANGE, i]
        own[f.INPUTS + 2 * k + i] = auto.last[i]


@inline
def _sizes(auto: AutoState, j: int, change: float, error: float, learning: bool) -> None:
    """The mean sizes of changes and errors. One wild value moves them only so far."""
    channel = auto.channel[j]
    count, typical = channel.count, channel.typical
    if change != 0.0 and (learning or typical == 0.0):
        size = abs(change) / math.sqrt(channel.age)
        channel.typical = _average(typical, min(size, 10.0 * typical), 0.005, count) if typical else size
    typical = channel.typical
    size = abs(error)
    settled = channel.slow_error
    if settled == 0.0:
        channel.fast_error = channel.medium_error = channel.slow_error = typical
        return
    even = min(
        size / phase_factor(auto.regressions, auto.seasons, j, auto.seasons.position),
        _LARGEST_ERROR * max(channel.fast_error, typical),
    )
    season = auto.seasons.table[0]
    if learning and season.period > 0.0:
        cell, after, share = place(season, auto.seasons.position)
        update(
            profile_of(auto.regressions, j, 2 * f.SEASONS),
            season,
            cell,
            after,
            share,
            min(8.0, size / channel.medium_error),
            _PHASE_RATE,
        )
    rate = _RESTLESS_RATE * min(1.0, phase_factor(auto.regressions, auto.seasons, j, auto.seasons.position) * 2.0)
    channel.fast_error = max(1e-6 * typical, _average(channel.fast_error, even, rate, count + 1.0))
    if learning:
        channel.medium_error = max(1e-4 * typical, _average(channel.medium_error, even, _CALM_RATE, count + 1.0))
        channel.slow_error = max(
            0.02 * typical, _average(settled, min(size, 10.0 * max(settled, typical)), _SETTLED_RATE, count + 1.0)
        )


@inline
def _seasons(auto: AutoState, j: int, value: float, tame: float, learning: bool) -> None:
    channel = auto.channel[j]
    own = auto.regressions.own[j]
    for number in range(f.SEASONS):
        season = auto.seasons.table[number]
        if season.period == 0.0:
            continue
        far = tail(own, f.far_columns(number))
        near = tail(own, f.near_columns(number))
        cell, after, share = place(season, auto.seasons.position)
        ready = is_ready(season)
        known = far[f.SLOW_STEP] != 0.0
        for kind in range(2):
            profile = profile_of(auto.regressions, j, 2 * number + kind)
            gaps = far if kind else near
            at = f.SLOW_GAP if kind else f.FAST_GAP
            then = read(profile, cell, after, share) if ready else 0.0
            gap = then - value if then else 0.0
            near[f.FAST_TURN + kind] = gap - gaps[at] if known and then else 0.0
            far[f.FAST_STEP + kind] = then
            gaps[at] = gap
            if learning:
                update(profile, season, cell, after, share, tame, _PROFILE_RATES[2 * min(number, 1) + kind])
        slow = far[f.SLOW_STEP]
        rate = _SHORTFALL_RATE if known else 1.0
        far[f.SCALED] = 0.0
        if slow:
            channel.shortfalls[number] += rate * (slow - tame - channel.shortfalls[number])
            channel.heights[number] += rate * (slow - channel.low - channel.heights[number])
            height = channel.heights[number] + _LEAST_HEIGHT * channel.spread
            far[f.SCALED] = _clip(channel.shortfalls[number] / height, 1.5) if height > 0.0 else 0.0


@inline
def _move_level(auto: AutoState, j: int) -> None:
    """Carry the means and profiles over a change of level, by measuring from a new origin."""
    channel = auto.channel[j]
    own = auto.regressions.own[j]
    jump = auto.channel[j].jump
    channel.origin = channel.origin + jump
    channel.jump = 0.0
    channel.value -= jump
    channel.low -= jump
    channel.high -= jump
    channel.deviation -= jump
    for k in range(f.MEANS):
        own[f.LEVEL + k] += jump
    for number in range(f.SEASONS):
        if own[f.far_columns(number) + f.SLOW_STEP]:
            own[f.far_columns(number) + f.SLOW_GAP] += jump
            own[f.near_columns(number) + f.FAST_GAP] += jump
    for e in range(f.EXAMPLES):
        f.notes_of(auto, auto.regressions.pending[j * f.EXAMPLES + e]).due = 0.0


@kernel
def remember(
    auto: AutoState, j: int, value: float, error: float, deviation: float, grown: float, learning: bool
) -> None:
    """Take in a value, less ORIGIN. Its forecast was off by `error`, where `deviation` was to be expected."""
    channel = auto.channel[j]
    own = auto.regressions.own[j]
    change = value - channel.value
    age = channel.age
    count = channel.count + 1.0
    excess = error - _clip(error, _EXCESS * deviation) if deviation > 0.0 else 0.0
    tame = value - (error - _clip(error, _TAMED * deviation) if deviation > 0.0 and count > 8.0 else 0.0)
    if channel.jump and abs(change) < 0.4 * abs(channel.jump) and -own[f.LEVEL] / channel.jump > 0.6:
        channel.held += 1.0
    else:
        large = (
            learning
            and count > 30.0
            and abs(error) > max(_JUMP * grown * channel.slow_error, _FAR * channel.spread)
            and not channel.jump
        )
        channel.jump = error if large else 0.0
        channel.held = 0.0
    if channel.jump:
        tame = value - channel.jump
    if count > 1.0:
        _sizes(auto, j, change, error / grown, learning)
        for lag in range(3):
            own[f.PAST + lag] = (own[f.PAST + lag + 1] if lag < 2 else 0.0) - change
    for k in range(f.MEANS + 1):
        rate = min(1.0, max(_RATES[k], _YOUNG[k] / (count + _YOUNG[k] - 1.0)))
        mean = channel.value + (own[f.LEVEL + k] if k < f.MEANS else -channel.deviation)
        mean += rate * (tame - mean)
        if k < f.MEANS:
            own[f.LEVEL + k] = mean - value
        else:
            channel.deviation = value - mean
        if k >= f.MEANS - 1:
            channel.mean_ages[k - f.MEANS + 1] = (1.0 - rate) * (channel.mean_ages[k - f.MEANS + 1] + age)
    apart = channel.mean_ages[1] - channel.mean_ages[0]
    channel.slope = (own[f.LEVEL + f.MEANS - 1] + channel.deviation) / apart if apart > 0.0 else 0.0
    own[f.EXCESS] = excess
    channel.baseline[1] += _BASELINE_RATE * (tame - channel.baseline[0] - channel.baseline[1])
    channel.baseline[0] += _BASELINE_RATE * (tame - channel.baseline[0])
    usual = 1.0 / channel.share  # an outage is not the channel's pace
    channel.share = 1.0 / _average(usual, min(age, 4.0 * usual) if count > 4.0 else age, 0.03, max(1.0, count - 1.0))
    if learning or channel.spread == 0.0:
        size = abs(channel.deviation)
        channel.spread = _average(
            channel.spread, min(size, 10.0 * channel.spread) if channel.spread else size, 0.002, count
        )
    channel.low = min(channel.low, value)
    channel.high = max(channel.high, value)
    _seasons(auto, j, value, tame, learning)
    note_inputs(auto, own)
    channel.count = count
    channel.value = value
    channel.spacing = min(age, channel.spacing + 1.0)
    channel.age = 0.0
    if channel.jump and channel.held >= _HELD and learning:
        _move_level(auto, j)
