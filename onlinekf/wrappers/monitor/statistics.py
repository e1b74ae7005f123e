"""Five statistics of a channel's values, their thresholds, and the habits that they are measured in.

The constants were chosen together, by the scores that docs/monitor.md reports.
"""

import math

from ...linalg.dense import clip, one_if
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec
from . import layout as f
from .layout import BIAS, JUMP, LEVEL, NOVELTY, ROUGHNESS, STATISTICS, Channel, Habits
from .thresholds import THRESHOLD, VALUES, note

# For each statistic: jump, novelty, bias, level, roughness.
_SHARES = 0.5, 0.05, 0.15, 0.15, 0.15  # of the false alarms
_LEAST = 2.6, 0.033, 1.1, 0.76, 2.6  # thresholds
_MOST = 470.0, 0.24, 2.0, 4.5, 4.7  # thresholds, when false_alarms is 1e-4: a wild past must not blind the monitor
_REACH = 0.2, 2.1, 0.33, 0.39, 0.19  # how far a threshold lies beyond the peaks, in their spacings
_CAUTION = 0.55, 0.25, 1.1, 1.0, 0.8  # and farther for each other channel, as all of them are tried on each row
_YOUTH = 200.0, 530.0, 240.0, 210.0, 41.0  # after so many values, a threshold is still twice as high
_FROZEN_CAUTION = 2.4, 1.7, 1.6, 0.45, 7.4  # a frozen monitor cannot learn from a false alarm

_BODY, _SHOULDER, _GAUSSIAN_RATIO = 0.25, 0.05, 1.704  # the shares beyond the two quantiles; their ratio if normal
_TAIL_REACH, _TAIL_POWER = 2.9, 35.0  # times the shoulder, for a normal tail; and how fast that grows for a heavier one
_TAIL_SLACK = 1.03  # that ratio is this much higher by chance
_MARGIN = 0.027  # of the largest peak, where the peaks are all alike
_COUNTED = 1.02  # a value counts as at most this times its threshold, so a fault raises that only a little
_MODEL_SHARE = 0.59  # of an error's variance, that the model's deviation gives; the rest is the channel's usual error
_BIAS_RATE, _LEVEL_RATE, _ROUGHNESS_RATE, _HABIT_RATE = 0.028, 0.081, 0.063, 0.002
_BIAS_LIMIT, _LEVEL_LIMIT, _ROUGHNESS_LIMIT = 2.4, 9.2, 13.0  # on one value's part in a running mean
_ROUGH_CHANGE, _OWN_CHANGE = 1.1, 0.95  # an error counts as far as the value itself has moved, in usual changes
_ROUGH_BEND, _OWN_BEND = 0.85, 1.7  # and as far as it has left a straight line, in usual bends
_RANGE_GROWTH = 0.41  # one value widens the range by at most this share
_WANDER, _WANDER_POWER = 2.1, 1.4  # when frozen, a level that wanders has a threshold to match


@kernel
def measure(habits: Habits, j: int, y: float, error: float, std: float, found: Vec) -> float:
    """Put the statistics in `found`. Returns the error in deviations."""
    channel, course = habits.channel[j], habits.courses[j]
    usual = 1.25 * channel.error
    change = abs(y - channel.last)
    bend = abs(y - channel.last - course.change) / course.bend if course.bend > 0.0 else math.inf
    span = channel.high - channel.low
    variance = _MODEL_SHARE * std * std + (1.0 - _MODEL_SHARE) * usual * usual
    z = clip(error / math.sqrt(variance), 1e6) if error and std < math.inf else 0.0
    channel.running_bias += _BIAS_RATE * (clip(z, _BIAS_LIMIT) - channel.running_bias)
    if channel.spread > 0.0:
        level = clip((y - channel.mean) / channel.spread, _LEVEL_LIMIT)
        channel.running_level += _LEVEL_RATE * (level - channel.running_level)
    if channel.error > 0.0 and channel.change > 0.0:
        rough = min(abs(error) / channel.error, min(_ROUGH_CHANGE * change / channel.change, _ROUGH_BEND * bend))
        channel.running_roughness += _ROUGHNESS_RATE * (min(rough, _ROUGHNESS_LIMIT) - channel.running_roughness)
    found[JUMP] = abs(z)
    found[BIAS] = abs(channel.running_bias)
    found[ROUGHNESS] = channel.running_roughness
    found[NOVELTY] = max(0.0, max(y - channel.high, channel.low - y)) / span if span > 0.0 else 0.0
    found[LEVEL] = abs(channel.running_level)
    if habits.channels > 1:  # another channel's fault spoils this one's forecast, but does not move its values
        found[JUMP] *= min(1.0, change / (_OWN_CHANGE * channel.change)) if channel.change > 0.0 else 1.0
        found[JUMP] *= min(1.0, bend / _OWN_BEND)
        found[BIAS] *= min(1.0, found[LEVEL])
    return z


@inline
def _tail_threshold(habits: Habits, channel: Channel) -> float:
    """Where the jump statistic's tail leads, by two of its quantiles: near for light tails, and far for heavy ones.

    Faults that come often are among the peaks, and would raise the threshold above themselves. They hardly move these.
    """
    if not channel.shoulder > channel.body > 0.0:
        return math.inf
    heaviness = max(1.0, channel.shoulder / channel.body / (_GAUSSIAN_RATIO * _TAIL_SLACK))
    rarity = math.sqrt(math.log(habits.false_alarms) / math.log(1e-4))
    return _TAIL_REACH * rarity * channel.shoulder * heaviness ** (_TAIL_POWER * rarity**2)


@inline
def _track_quantile(quantile: float, value: float, above: float, rate: float) -> float:
    """It settles where this share of the values is `above` it."""
    return max(1e-3, (quantile or 1.0) * (1.0 + rate * (one_if(value > quantile) - above) / math.sqrt(above)))


@inline
def threshold(habits: Habits, j: int, k: int) -> float:
    channel = habits.channel[j]
    record = habits.records[j * STATISTICS + k]
    found = record[THRESHOLD] if record[VALUES] > 32.0 else 3.0 * _LEAST[k]
    if habits.frozen != 1.0:  # a few peaks say too little of the tail
        youth = 1.0 + _YOUTH[k] * min(1.0, 1e-4 / habits.false_alarms) / channel.count
        return max(min(found, _tail_threshold(habits, channel)), youth * _LEAST[k]) if k == JUMP else youth * found
    if k == LEVEL and channel.change > 0.0:
        wander = max(1.0, 2.0 * (channel.spread / channel.change) ** 2)  # 1 / (1 - the autocorrelation)
        return max(_FROZEN_CAUTION[k] * found, _WANDER * wander**_WANDER_POWER)
    return _FROZEN_CAUTION[k] * found


@inline
def _mean_size(mean: float, size: float, rate: float, most: float) -> float:
    """One size counts as at `most` so many times the mean."""
    return mean + rate * ((min(size, most * mean) if mean > 1e-9 * size else size) - mean)


@kernel
def learn_habits(habits: Habits, j: int, y: float, error: float, found: Vec, sound: bool) -> None:
    channel = habits.channel[j]
    others = min(8, habits.channels - 1)
    count = channel.count
    span = channel.high - channel.low
    stricter = math.sqrt(math.sqrt(1e-4 / habits.false_alarms))
    for k in range(STATISTICS if count > 16.0 and sound else 0):
        record = habits.records[j * STATISTICS + k]
        caution = 1.0 + _CAUTION[k] * others
        value = min(found[k], _COUNTED * max(record[THRESHOLD], 1.2 * _LEAST[k]))
        if k == NOVELTY and count < 200.0:
            value = min(value, 0.05)  # at first, much is new
        note(
            record,
            value,
            _SHARES[k] * habits.false_alarms,
            _LEAST[k],
            _REACH[k] * caution,
            _MARGIN * caution,
        )
        record[THRESHOLD] = min(record[THRESHOLD], _MOST[k] * stricter)
    if sound and found[JUMP] > 0.0:
        rate = max(0.003, 3.0 / (count + 20.0))
        channel.body = _track_quantile(channel.body, found[JUMP], _BODY, rate)
        channel.shoulder = _track_quantile(channel.shoulder, found[JUMP], _SHOULDER, rate)
    rate = max(_HABIT_RATE, 1.0 / count)
    most = 1e9 if count < 16.0 else 10.0
    deviation, change = y - channel.mean, y - channel.last
    channel.spread = _mean_size(channel.spread, abs(deviation), rate, most)
    channel.error = _mean_size(channel.error, abs(error), rate, most)
    channel.change = _mean_size(channel.change, abs(change), rate, most)
    course = habits.courses[j]
    course.bend = _mean_size(course.bend, abs(change - course.change), rate, most)
    channel.mean += max(_HABIT_RATE, 1.0 / (count + 1.0)) * clip(deviation, most * channel.spread + 1e-300)
    reach = _RANGE_GROWTH * span if count > f.WARM and span > 0.0 else math.inf
    channel.low = min(channel.low, max(y, channel.low - reach))
    channel.high = max(channel.high, min(y, channel.high + reach))
