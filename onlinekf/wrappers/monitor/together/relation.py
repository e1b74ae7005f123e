"""The fault that shows only in the joint statistics: each value is ordinary, but they do not fit together."""

import math

from ....linalg.dense import one_if
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Vec
from .. import thresholds
from ..layout import CONTRIBUTION, FULL_RANK, RELATION, SOUND, Habits, log_event
from .joint import VALUES, contribution, learn_row, precision, t_square

_SMOOTHING = 0.3
_SHARE = 0.1  # of the false alarms, for each of the two statistics
_WARM = 100.0  # rows, and two more for each channel
_LEAST = 1.2  # threshold, over the statistic's usual value
_YOUTH = 58.0  # rows after those, at which a threshold is still twice as high
_REACH, _MARGIN = 0.44, 0.012  # see `thresholds.note`
_CAUTION, _FROZEN_CAUTION = (1.3, 1.6), (3.6, 0.75)  # for the values, and for the innovations
_FEW_CHANNELS = 9.4, 19.0  # with so few, one channel's drift rules a statistic, and a frozen threshold is doubled
_MOST_COUNTED = 3.5  # thresholds, of one row
_PATIENCE = 3.0  # rows beyond it that raise an alarm
_CALM, _CALM_ROWS = 0.57, 6.9  # the fault ends after so many rows under this share of it
_NEW_NORMAL = 110.0  # or after so many rows in all, unless the monitor is frozen
_LONGEST_GRACE = 500.0  # rows
_NAMED = 3  # channels at most


@inline
def _warm_rows(habits: Habits) -> float:
    return _WARM + 2.0 * min(habits.channels, FULL_RANK)


@inline
def _threshold(habits: Habits, which: int) -> float:
    joint = habits.joint
    learnt = joint.statistics[which].rows - _warm_rows(habits)
    if learnt <= 0.0 or joint.records[which, thresholds.THRESHOLD] == 0.0:
        return math.inf
    youth = 1.0 + _YOUTH * min(1.0, 1e-4 / habits.false_alarms) / (learnt + 20.0)
    caution = _CAUTION[which]
    if habits.frozen == 1.0:
        caution = _FROZEN_CAUTION[which] * (1.0 + (_FEW_CHANNELS[which] / max(4.0, habits.channels)) ** 2)
    return caution * youth * joint.records[which, thresholds.THRESHOLD] * joint.statistics[which].usual


@inline
def _learn(habits: Habits, which: int, measured: bool) -> None:
    joint, statistic = habits.joint, habits.joint.statistics[which]
    if measured:
        statistic.usual += (statistic.smoothed - statistic.usual) * max(0.002, min(1.0, 6.0 / statistic.rows))
    if measured and statistic.rows > 0.5 * _warm_rows(habits) and statistic.usual > 0.0:
        record = joint.records[which]
        ratio = statistic.smoothed / statistic.usual
        ratio = min(ratio, 1.2 * record[thresholds.THRESHOLD]) if statistic.rows > _warm_rows(habits) else ratio
        thresholds.note(record, ratio, _SHARE * habits.false_alarms * habits.channels, _LEAST, _REACH, _MARGIN)
    learn_row(joint, which, habits.channels)


@kernel
def _raise(habits: Habits, which: int, row: Vec) -> None:
    """Name the channels that contribute most, each with the value that the others imply for it."""
    joint = habits.joint
    ceiling, highest = math.inf, 0.0
    for place in range(_NAMED):
        slot, size = -1, 0.0
        for j in range(habits.channels):
            if size < contribution(joint, which, j) < ceiling:
                slot, size = j, contribution(joint, which, j)
        highest = max(highest, size)
        if slot < 0 or size < 0.2 * highest:
            break
        misfit = joint.pulls[which, slot] / precision(joint, which, slot) / joint.snapshot_scales[which, slot]
        kind = CONTRIBUTION if place else RELATION
        log_event(habits, slot, kind, row[slot], row[slot] - misfit, joint.relation.beyond - 1.0, math.sqrt(size))
        ceiling = size
    joint.relation.fault = one_if(highest > 0.0)
    joint.relation.lasted = joint.relation.calm = 0.0


@inline
def relearn_relation(habits: Habits) -> None:
    """After a change has become the new normal, there is no alarm until the statistics have caught up."""
    habits.joint.relation.grace = _LONGEST_GRACE


@inline
def _follow(habits: Habits, excess: float) -> None:
    relation = habits.joint.relation
    relation.lasted += 1.0
    relation.calm = relation.calm + 1.0 if excess < _CALM else 0.0
    accepted = relation.lasted > _NEW_NORMAL and habits.frozen == 0.0
    if relation.calm >= _CALM_ROWS or accepted:
        relation.fault = relation.beyond = 0.0
        if accepted:
            relearn_relation(habits)
        log_event(habits, -1, SOUND, 0.0, 0.0, 0.0, 0.0)


@kernel
def watch_relation(habits: Habits, row: Vec, explained: bool) -> float:
    """Returns how near the joint rows are to an alarm. They are `explained` if a channel has a new fault of its own."""
    joint, relation = habits.joint, habits.joint.relation
    excess, strongest = 0.0, VALUES
    for which in range(2):
        statistic = joint.statistics[which]
        total, freedom = t_square(joint, which, habits.channels)
        threshold = _threshold(habits, which)
        if freedom > 1.0:  # one wild row alone must not keep the statistic high for long
            statistic.smoothed += _SMOOTHING * (min(total / freedom, _MOST_COUNTED * threshold) - statistic.smoothed)
        if statistic.smoothed > excess * threshold:
            excess, strongest = statistic.smoothed / threshold, which
        if habits.frozen == 0.0 and not relation.fault:
            _learn(habits, which, freedom > 1.0)
    if relation.grace > 0.0:
        relation.grace = (
            0.0 if excess < _CALM and relation.grace < _LONGEST_GRACE - _NEW_NORMAL else relation.grace - 1.0
        )
        return 0.0
    relation.beyond = relation.beyond + 1.0 if excess > 1.0 and not explained else 0.0
    if relation.fault:
        _follow(habits, excess)
    elif relation.beyond >= _PATIENCE:
        t_square(joint, strongest, habits.channels)
        _raise(habits, strongest, row)
    return excess
