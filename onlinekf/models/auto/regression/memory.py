"""What a channel remembers of its own past, as the features that do not depend on the horizon."""

import math

from ....linalg.dense import clip, one_if
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Vec, tail
from ....steps.row import is_observed, switched_on
from .. import layout as f
from ..layout import AutoState, Channel
from ..panel.layout import CELLS, SEASONS, locate
from .intervals import growth, phase_factor, unit_of
from .profiles import is_ready, profile_of, read, update

_RATES = 0.2, 0.05, 0.01, 0.002  # of the running means. The last is no feature: it gives the slope and the deviation
_FAST_RATE, _MEDIUM_RATE, _SLOW_RATE, _PHASE_RATE = 0.2, 0.02, 0.003, 0.03  # of the errors' sizes
_LARGEST_ERROR = 8.0  # times their size so far
_PROFILE_RATES = 0.35, 0.05, 0.35, 0.1  # for a cycle: the first season's fast and slow profile, then the others'
_SHORTFALL_RATE, _LEAST_HEIGHT = 0.2, 0.3  # the second, in spreads, keeps the ratio steady where a profile is low
_EXCESS = 3.0  # in expected errors: what lies beyond is a feature, so that a spike can be undone
_BASELINE_RATE = 0.015  # fixed, as a changing filter would bend the period of what passes through it
_YOUNG = 6.0, 4.0, 2.5, 1.0  # over the count, while that is more: the means differ from the start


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
    if learning and season.period > 0.0 and not auto.asleep:
        cell, after, share = locate(season, auto.seasons.position, CELLS)
        update(
            profile_of(auto.regressions, j, 2 * SEASONS),
            season,
            cell,
            after,
            share,
            min(8.0, size / channel.medium_error),
            _PHASE_RATE,
        )
    rate = _FAST_RATE * min(1.0, phase_factor(auto.regressions, auto.seasons, j, auto.seasons.position) * 2.0)
    channel.fast_error = max(1e-6 * typical, _average(channel.fast_error, even, rate, count + 1.0))
    if learning:
        channel.medium_error = max(1e-4 * typical, _average(channel.medium_error, even, _MEDIUM_RATE, count + 1.0))
        channel.slow_error = max(
            0.02 * typical, _average(settled, min(size, 10.0 * max(settled, typical)), _SLOW_RATE, count + 1.0)
        )


@inline
def _seasons(auto: AutoState, j: int, value: float, tame: float, learning: bool) -> None:
    channel = auto.channel[j]
    own = auto.regressions.own[j]
    for number in range(SEASONS):
        season = auto.seasons.table[number]
        if season.period == 0.0:
            continue
        far = tail(own, f.far_columns(number))
        near = tail(own, f.near_columns(number))
        cell, after, share = locate(season, auto.seasons.position, CELLS)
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
            far[f.SCALED] = clip(channel.shortfalls[number] / height, 1.5) if height > 0.0 else 0.0


@inline
def _running_means(channel: Channel, own: Vec, value: float, tame: float) -> None:
    """Each is kept as its distance from the last value. The two slowest give the slope."""
    count = channel.count + 1.0
    for k in range(f.MEANS + 1):
        rate = min(1.0, max(_RATES[k], _YOUNG[k] / (count + _YOUNG[k] - 1.0)))
        mean = channel.value + (own[f.LEVEL + k] if k < f.MEANS else -channel.deviation)
        mean += rate * (tame - mean)
        if k < f.MEANS:
            own[f.LEVEL + k] = mean - value
        else:
            channel.deviation = value - mean
        if k >= f.MEANS - 1:
            channel.mean_ages[k - f.MEANS + 1] = (1.0 - rate) * (channel.mean_ages[k - f.MEANS + 1] + channel.age)
    apart = channel.mean_ages[1] - channel.mean_ages[0]
    channel.slope = (own[f.LEVEL + f.MEANS - 1] + channel.deviation) / apart if apart > 0.0 else 0.0
    channel.baseline[1] += _BASELINE_RATE * (tame - channel.baseline[0] - channel.baseline[1])
    channel.baseline[0] += _BASELINE_RATE * (tame - channel.baseline[0])


@inline
def _pace(channel: Channel) -> None:
    """An outage is not the channel's pace."""
    usual = 1.0 / channel.share
    gap = min(channel.age, 4.0 * usual) if channel.count > 3.0 else channel.age
    channel.share = 1.0 / _average(usual, gap, 0.03, max(1.0, channel.count))
    channel.spacing = min(channel.age, channel.spacing + 1.0)


@kernel
def remember(auto: AutoState, j: int, value: float, error: float, learning: bool) -> None:
    """Take in a value, less the channel's origin, whose forecast was off by `error`."""
    channel, own = auto.channel[j], auto.regressions.own[j]
    change = value - channel.value
    grown = math.sqrt(channel.age) if auto.asleep else growth(auto.regressions, j, channel.age)
    deviation = grown * max(unit_of(channel, channel.age), channel.slow_error)
    own[f.EXCESS] = error - clip(error, _EXCESS * deviation) if deviation > 0.0 else 0.0
    tame = value - error if auto.panels.of[j].suspect_lag else value  # what the panel keeps back, so do the means
    if channel.count > 0.0:
        per_row = 1.0 / grown if auto.asleep else growth(auto.regressions, j, 1.0) / grown
        _sizes(auto, j, change, error * per_row, learning)
        for lag in range(3):
            own[f.PAST + lag] = (own[f.PAST + lag + 1] if lag < 2 else 0.0) - change
    _running_means(channel, own, value, tame)
    _pace(channel)
    if learning or channel.spread == 0.0:
        size = min(abs(channel.deviation), 10.0 * channel.spread) if channel.spread else abs(channel.deviation)
        channel.spread = _average(channel.spread, size, 0.002, channel.count + 1.0)
    channel.low = min(channel.low, value)
    channel.high = max(channel.high, value)
    if not auto.asleep:
        _seasons(auto, j, value, tame, learning)
    note_inputs(auto, own)
    channel.count += 1.0
    channel.value = value
    channel.age = 0.0


@inline
def take_inputs(auto: AutoState) -> None:
    """A missing input keeps its last value."""
    sums = auto.input_sums
    for i in range(auto.inputs):
        last = auto.last[i]
        if math.isnan(last) and switched_on(auto, auto.x[i]):
            last = 0.0
            sums[f.INPUT_COUNT, i] = auto.rows
        value = auto.x[i] if is_observed(auto.x[i]) else last
        if is_observed(value):
            sums[f.INPUT_COUNT, i] += 1.0
            sums[f.INPUT_MEAN, i] = _average(sums[f.INPUT_MEAN, i], value, 0.01, sums[f.INPUT_COUNT, i])
            sums[f.INPUT_CHANGE, i] = value - last if is_observed(last) else 0.0
            auto.flags[i] *= one_if(value == 0.0 or value == 1.0)
            auto.last[i] = value
