"""The monitor's step: from a row and its forecast, to alarms and the row that the model should learn.

A value that jumps is a suspect, and is kept from the model until the next few values have shown which fault it
is. So one fault gets one alarm, of the right kind.
"""

import math

from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec
from ...steps.row import is_observed
from . import layout as f
from .layout import (
    BIAS,
    JUMP,
    LEVEL,
    NOISY,
    NOVELTY,
    ROUGHNESS,
    SHIFT,
    SILENT,
    SOUND,
    SPIKE,
    STUCK,
    Channel,
    Habits,
    log_event,
    raise_alarm,
)
from .routine import follow_excursion, is_due, missed_job
from .runs import repeats_of, watch_runs
from .statistics import learn_habits, measure, threshold
from .together.joint import INNOVATIONS, VALUES
from .together.relation import relearn_relation

_TRIAL, _LONGEST_TRIAL = 6.0, 14.0  # values that a suspect is followed for; and while they repeat
_CLEAR_SPREADS, _CLEAR_ERRORS = 2.4, 9.9  # a shift larger than either is followed by its size
_CALM, _CALM_FROZEN, _CALM_VALUES = 0.47, 0.54, 4.2  # a fault ends after so many values under this share of the bar
_NEW_NORMAL = 110.0  # or after so many in all
_UNDOABLE = 1100.0  # values for which the way back from a new normal is the end of its fault
_WILD = 3.2  # deviations: a value so far off is tried as a suspect, whichever statistic it has tipped
_MISLED, _MISLED_VALUES = 1.8, 24.0  # the other channels' errors may be so much larger, so far into a fault
_PLAIN_BLAME = 30.0
_DUE_SCORE = 0.9  # of a job's value, which is far from ordinary, and yet no fault
_WARY_VALUES, _WARY_JUMP, _WARY_SLOW = 37.0, 1.6, 1.8  # for so long after an alarm, the bars are so much higher


@inline
def _end_fault(channel: Channel, abruptly: bool) -> None:
    channel.fault = SOUND
    channel.grace = f.GRACE_VALUES
    if abruptly:
        channel.running_bias = 0.0
        channel.running_level = 0.0
        channel.running_roughness = 1.0


@kernel
def _undoes_shift(channel: Channel, level: float) -> bool:
    """If this level is the one before a shift that became the new normal, that fault is over, and this is none."""
    undone = channel.undoable > 0.0 and -1.6 < (level - channel.mean) / channel.accepted < -0.4
    if undone:
        channel.mean -= channel.accepted
        channel.suspect = channel.undoable = 0.0
        _end_fault(channel, True)
    return undone


@kernel
def _try_suspect(channel: Channel, error: float, z: float) -> None:
    """One more value after a jump. Two ordinary ones make it a spike; else some more show a shift or noise."""
    jump = channel.value - channel.expected
    share = error / jump
    ordinary = abs(z) < 2.5 and abs(share) < 0.6 or abs(share) < 0.08
    count = channel.suspect = channel.suspect + 1.0
    channel.sum += share
    channel.squares += share * share
    channel.wild += 0.0 if ordinary else 1.0
    channel.tame = channel.tame + 1.0 if ordinary else 0.0
    if channel.tame >= 2.0 and channel.wild < 3.0:
        raise_alarm(channel, SPIKE, count - 1.0)
    elif count >= _TRIAL and (repeats_of(channel).rows < 3.0 or count > _LONGEST_TRIAL):  # it may yet be stuck
        steady = channel.sum * channel.sum > 0.75 * count * channel.squares
        size = channel.sum * jump / count
        if steady and _undoes_shift(channel, channel.expected + size):
            return
        raise_alarm(channel, SHIFT if steady else NOISY if channel.wild >= 3.0 else SPIKE, count - 1.0)
        clear = abs(size) > min(_CLEAR_SPREADS * channel.spread, _CLEAR_ERRORS * channel.error)
        channel.sum = size if clear else 0.0


@kernel
def _follow_fault(habits: Habits, channel: Channel, y: float, excess: Vec) -> None:
    """A shift or a noisy spell ends when its statistics fall back, or in the end becomes the new normal."""
    channel.lasted += 1.0
    size = channel.sum
    strongest = max(excess[BIAS], max(excess[LEVEL], excess[ROUGHNESS]))
    jumped = channel.fault == SHIFT and size != 0.0  # it began with a jump of this size
    if jumped:
        calm = (y - channel.expected) / size < 0.35 and excess[BIAS] < 0.5
    else:
        calm = strongest < (_CALM_FROZEN if habits.frozen == 1.0 else _CALM)
    channel.calm = channel.calm + 1.0 if calm else 0.0
    jumped_back = jumped and (y - channel.last) / size < -0.7 and abs(size) > 6.0 * channel.change
    faded = not jumped_back and channel.calm >= _CALM_VALUES
    accepted = not jumped_back and not faded and channel.lasted > _NEW_NORMAL and habits.frozen == 0.0
    if accepted:
        channel.mean += size if jumped else channel.running_level * channel.spread
        channel.low = min(channel.low, y)
        channel.high = max(channel.high, y)
        channel.accepted = size
        relearn_relation(habits)
        channel.undoable = _UNDOABLE if jumped else 0.0
    if accepted or jumped_back or faded:
        _end_fault(channel, not faded)


@inline
def _look_for_fault(channel: Channel, y: float, expected: float, z: float, excess: Vec, fault: float) -> None:
    """`fault` is the one that was going on before this value."""
    jump = max(excess[JUMP], excess[NOVELTY])
    slow = max(excess[BIAS], excess[LEVEL])
    wary = channel.wary > 0.0
    bar = max(1.0, _WARY_JUMP * channel.height) if wary else 1.0
    jumped = jump > (bar if fault == SOUND else 2.0 * max(bar, channel.height)) and fault != NOISY
    tipped = fault == SOUND and max(slow, excess[ROUGHNESS]) > (_WARY_SLOW if wary else 1.0)
    if y != expected and (jumped or tipped and slow > excess[ROUGHNESS] and abs(z) > _WILD):
        channel.suspect = channel.sum = channel.squares = channel.wild = 1.0
        channel.tame = 0.0
        channel.value = y
        channel.expected = expected
        channel.fault = SOUND
    elif tipped and not 0.0 < repeats_of(channel).rows < _LONGEST_TRIAL:  # it may yet be stuck
        channel.sum = 0.0
        channel.value = y
        channel.expected = expected
        rough = excess[ROUGHNESS] > slow and abs(channel.running_bias) < 0.6 * channel.running_roughness
        if not _undoes_shift(channel, y):
            raise_alarm(channel, NOISY if rough else SHIFT, 0.0)


@kernel
def _watch_value(habits: Habits, j: int, y: float, expected: float, std: float, misled: bool) -> float:
    """Returns how near the value is to an alarm. The model is `misled` by a channel whose fault is new."""
    channel = habits.channel[j]
    found = habits.found[0]
    excess = habits.found[1]
    error = y - expected
    z = measure(habits, j, y, error, std, found)
    score = 0.0
    fault = channel.fault
    suspect = channel.suspect > 0.0
    warm = channel.count > f.WARM
    if misled and fault == SOUND:
        found[JUMP], found[BIAS] = found[JUMP] / _MISLED, found[BIAS] / _MISLED
    if channel.grace > 0.0:
        found[JUMP] = found[NOVELTY] = channel.running_bias = 0.0
        channel.running_roughness = min(1.0, channel.running_roughness)
    channel.grace = max(0.0, channel.grace - 1.0)
    channel.wary = max(0.0, channel.wary - 1.0)
    channel.undoable = max(0.0, channel.undoable - 1.0)
    for k in range(f.STATISTICS):
        excess[k] = found[k] / threshold(habits, j, k)
        score = max(score, excess[k])
    if suspect:
        _try_suspect(channel, error, z)
    elif fault in (SHIFT, NOISY):
        _follow_fault(habits, channel, y, excess)
    if warm and not suspect and channel.grace == 0.0 and fault != STUCK:
        _look_for_fault(channel, y, expected, z, excess, fault)
    if score > 1.0 and warm:
        height = channel.height if channel.wary > 0.0 else 0.0
        channel.height = max(height, max(excess[JUMP], excess[NOVELTY]))
        channel.wary = _WARY_VALUES
    if habits.frozen == 0.0 and fault != STUCK and channel.fault != STUCK:
        learn_habits(habits, j, y, error, found, fault == SOUND)
    return score


@inline
def _blame(channel: Channel) -> float:
    """An alarm's size in usual errors. A channel that is stuck or silent is plainly the one at fault."""
    if channel.raised in (STUCK, SILENT) or not channel.error > 0.0:
        return _PLAIN_BLAME
    return max(abs(channel.value - channel.expected) / channel.error, abs(channel.running_level))


@inline
def _watch_routine(habits: Habits, j: int, y: float) -> bool:
    """Returns whether the value is a job's. A job that is overdue raises its alarm here."""
    channel, routine = habits.channel[j], habits.routines[j]
    due = is_observed(y) and is_due(routine, channel, y, habits.clock) and channel.fault == SOUND
    if habits.log.asking:
        return due
    if is_observed(y):
        follow_excursion(routine, channel, y, habits.clock)
    if 0.0 < routine.deadline <= habits.clock and routine.current.size == 0.0:
        quiet = channel.fault == SOUND and channel.suspect == 0.0 and channel.wary == 0.0
        size, late = missed_job(routine, habits.clock, quiet and is_observed(y) and channel.gaps.rows == 0.0)
        if size:
            channel.value, channel.expected = y, y + size
            raise_alarm(channel, SPIKE, late)
    return due


@inline
def _watch_channel(habits: Habits, j: int, y: float, expected: float, std: float, misled: bool) -> bool:
    """Returns whether the model should learn the value, and leaves it in the joint rows if it is ordinary."""
    channel = habits.channel[j]
    before = channel.fault
    channel.raised = SOUND
    channel.fault = SOUND if before == SPIKE else before
    due = channel.count > 0.0 and _watch_routine(habits, j, y)
    if due:
        channel.suspect = channel.gaps.rows = 0.0
        habits.score = max(habits.score, _DUE_SCORE)
    elif channel.count > 0.0:
        habits.score = max(habits.score, watch_runs(habits, j, y, expected))
        if is_observed(y) and channel.raised != SPIKE:
            habits.score = max(habits.score, _watch_value(habits, j, y, expected, std, misled))
    elif is_observed(y):
        channel.low = channel.high = channel.mean = y
    if is_observed(y):
        habits.courses[j].change = y - channel.last if channel.count else 0.0
        channel.last = y
        channel.count += 1.0
    if channel.raised != SOUND:
        log_event(habits, j, channel.raised, channel.value, channel.expected, channel.began, _blame(channel))
    elif channel.fault == SOUND != before:
        log_event(habits, j, SOUND, 0.0, 0.0, 0.0, 0.0)

    ordinary = not due and channel.suspect == 0.0 and channel.fault == SOUND and channel.grace == 0.0
    habits.joint.rows[VALUES, j] = y if ordinary else math.nan
    habits.joint.rows[INNOVATIONS, j] = (
        y - expected if ordinary and std < math.inf and channel.count > 8.0 else math.nan
    )
    unforeseen_job = due and abs(y - expected) > _CLEAR_ERRORS / 2.0 * channel.error
    return not (channel.suspect > 0.0 and channel.tame == 0.0 or channel.fault == STUCK or unforeseen_job)


@inline
def _may_be_at_fault(channel: Channel) -> bool:
    sticking = 1.0 < channel.repeats.rows - channel.repeats.longest < _LONGEST_TRIAL
    return channel.suspect > 0.0 or channel.grace > 0.0 or sticking or channel.fault in (SHIFT, NOISY)


@kernel
def judge_row(habits: Habits, row: Vec, means: Vec, stds: Vec) -> tuple[bool, bool]:
    """Each channel on its own. Values of `row` that the model should not learn become NaN.

    Returns whether any has a fault, and whether any may explain values that do not fit together.
    """
    misled = explained = active = False
    habits.score = 0.0
    for j in range(habits.channels):
        misled |= habits.channel[j].fault in (SHIFT, NOISY) and habits.channel[j].lasted < _MISLED_VALUES
    for j in range(habits.channels):
        channel = habits.channel[j]
        if not _watch_channel(habits, j, row[j], means[j], stds[j], misled):
            row[j] = math.nan
        active |= channel.fault != SOUND
        explained |= _may_be_at_fault(channel)
    return active, explained
