"""The monitor's step: from a row and its forecast, to alarms and the row that the model should learn.

A value that jumps is a suspect, and is kept from the model until the next few values have shown which fault it
is. So one fault gets one alarm, of the right kind.
"""

import math

from ...linalg.dense import copy
from ...runtime.jit import entry, inline, kernel
from ...runtime.packed import STATE_START
from ...runtime.pointers import Array, Vec, column, length, mat, table, tail, vec, view
from ...statespace.family import LARGEST, ON_TRIAL
from . import layout as f
from .layout import BIAS, JUMP, LEVEL, NOISY, NOVELTY, ROUGHNESS, SHIFT, SOUND, SPIKE, STUCK, raise_alarm
from .runs import repeats_of, watch_runs
from .statistics import learn_habits, measure, threshold

QUIET, ACTIVE, CHANGED, REFUSED = range(4)  # what the step returns

_TRIAL, _LONGEST_TRIAL = 6.0, 14.0  # values that a suspect is followed for; and while they repeat
_CLEAR_SPREADS, _CLEAR_ERRORS = 2.0, 14.0  # a shift larger than either is followed by its size
_CALM, _CALM_FROZEN, _CALM_VALUES = 0.48, 0.65, 4.0  # a fault ends after so many values under this share of the bar
_NEW_NORMAL = 110.0  # or after so many in all
_UNDOABLE = 1100.0  # values for which the way back from a new normal is the end of its fault
_WILD = 2.9  # deviations: a value so far off is tried as a suspect, whichever statistic it has tipped
_MISLED, _MISLED_VALUES = 2.0, 40.0  # the other channels' errors may be so much larger, so far into a fault
_WARY_VALUES, _WARY_JUMP, _WARY_SLOW = 28.0, 1.7, 2.6  # for so long after an alarm, the bars are so much higher


@inline
def _end_fault(channel: Vec, abruptly: bool) -> None:
    channel[f.FAULT], channel[f.GRACE] = SOUND, f.GRACE_VALUES
    if abruptly:
        channel[f.RUNNING_BIAS], channel[f.RUNNING_LEVEL], channel[f.RUNNING_ROUGHNESS] = 0.0, 0.0, 1.0


@kernel
def _undoes_shift(channel: Vec, level: float) -> bool:
    """If this level is the one before a shift that became the new normal, that fault is over, and this is none."""
    undone = channel[f.UNDOABLE] > 0.0 and -1.6 < (level - channel[f.MEAN]) / channel[f.ACCEPTED] < -0.4
    if undone:
        channel[f.MEAN] -= channel[f.ACCEPTED]
        channel[f.SUSPECT] = channel[f.UNDOABLE] = 0.0
        _end_fault(channel, True)
    return undone


@kernel
def _try_suspect(channel: Vec, error: float, z: float) -> None:
    """One more value after a jump. Two ordinary ones make it a spike; else some more show a shift or noise."""
    jump = channel[f.VALUE] - channel[f.EXPECTED]
    share = error / jump
    ordinary = abs(z) < 2.5 and abs(share) < 0.6 or abs(share) < 0.08
    count = channel[f.SUSPECT] = channel[f.SUSPECT] + 1.0
    channel[f.SUM] += share
    channel[f.SQUARES] += share * share
    channel[f.WILD] += 0.0 if ordinary else 1.0
    channel[f.TAME] = channel[f.TAME] + 1.0 if ordinary else 0.0
    if channel[f.TAME] >= 2.0 and channel[f.WILD] < 3.0:
        raise_alarm(channel, SPIKE, count - 1.0)
    elif count >= _TRIAL and (repeats_of(channel)[f.RUN] < 3.0 or count > _LONGEST_TRIAL):  # it may yet be stuck
        steady = channel[f.SUM] * channel[f.SUM] > 0.75 * count * channel[f.SQUARES]
        size = channel[f.SUM] * jump / count
        if steady and _undoes_shift(channel, channel[f.EXPECTED] + size):
            return
        raise_alarm(channel, SHIFT if steady else NOISY if channel[f.WILD] >= 3.0 else SPIKE, count - 1.0)
        clear = abs(size) > min(_CLEAR_SPREADS * channel[f.SPREAD], _CLEAR_ERRORS * channel[f.ERROR])
        channel[f.SUM] = size if clear else 0.0


@kernel
def _follow_fault(b: Vec, channel: Vec, y: float, excess: Vec) -> None:
    """A shift or a noisy spell ends when its statistics fall back, or in the end becomes the new normal."""
    channel[f.LASTED] += 1.0
    size, strongest = channel[f.SUM], max(excess[BIAS], max(excess[LEVEL], excess[ROUGHNESS]))
    jumped = channel[f.FAULT] == SHIFT and size != 0.0  # it began with a jump of this size
    if jumped:
        calm = (y - channel[f.EXPECTED]) / size < 0.35 and excess[BIAS] < 0.5
    else:
        calm = strongest < (_CALM_FROZEN if b[f.FROZEN] == 1.0 else _CALM)
    channel[f.CALM] = channel[f.CALM] + 1.0 if calm else 0.0
    jumped_back = jumped and (y - channel[f.LAST]) / size < -0.7 and abs(size) > 6.0 * channel[f.CHANGE]
    faded = not jumped_back and channel[f.CALM] >= _CALM_VALUES
    accepted = not jumped_back and not faded and channel[f.LASTED] > _NEW_NORMAL and b[f.FROZEN] == 0.0
    if accepted:
        channel[f.MEAN] += size if jumped else channel[f.RUNNING_LEVEL] * channel[f.SPREAD]
        channel[f.LOW], channel[f.HIGH] = min(channel[f.LOW], y), max(channel[f.HIGH], y)
        channel[f.ACCEPTED], channel[f.UNDOABLE] = size, _UNDOABLE if jumped else 0.0
    if accepted or jumped_back or faded:
        _end_fault(channel, not faded)


@inline
def _look_for_fault(channel: Vec, y: float, expected: float, z: float, excess: Vec, fault: float) -> None:
    """`fault` is the one that was going on before this value."""
    jump, slow, wary = max(excess[JUMP], excess[NOVELTY]), max(excess[BIAS], excess[LEVEL]), channel[f.WARY] > 0.0
    bar = max(1.0, _WARY_JUMP * channel[f.HEIGHT]) if wary else 1.0
    jumped = jump > (bar if fault == SOUND else 2.0 * max(bar, channel[f.HEIGHT])) and fault != NOISY
    tipped = fault == SOUND and max(slow, excess[ROUGHNESS]) > (_WARY_SLOW if wary else 1.0)
    if y != expected and (jumped or tipped and slow > excess[ROUGHNESS] and abs(z) > _WILD):
        channel[f.SUSPECT] = channel[f.SUM] = channel[f.SQUARES] = channel[f.WILD] = 1.0
        channel[f.TAME], channel[f.VALUE], channel[f.EXPECTED], channel[f.FAULT] = 0.0, y, expected, SOUND
    elif tipped and not 0.0 < repeats_of(channel)[f.RUN] < _LONGEST_TRIAL:  # it may yet be stuck
        channel[f.SUM], channel[f.VALUE], channel[f.EXPECTED] = 0.0, y, expected
        rough = excess[ROUGHNESS] > slow and abs(channel[f.RUNNING_BIAS]) < 0.6 * channel[f.RUNNING_ROUGHNESS]
        if not _undoes_shift(channel, y):
            raise_alarm(channel, NOISY if rough else SHIFT, 0.0)


@kernel
def _watch_value(b: Vec, j: int, y: float, expected: float, std: float, misled: bool) -> float:
    """Returns how near the value is to an alarm. The model is `misled` by a channel whose fault is new."""
    channel, found, excess, error = mat(b, f.CHANNEL)[j], mat(b, f.FOUND)[0], mat(b, f.FOUND)[1], y - expected
    z, score = measure(b, channel, y, error, std, found), 0.0
    fault, suspect, warm = channel[f.FAULT], channel[f.SUSPECT] > 0.0, channel[f.COUNT] > f.WARM
    if misled and fault == SOUND:
        found[JUMP], found[BIAS] = found[JUMP] / _MISLED, found[BIAS] / _MISLED
    if channel[f.GRACE] > 0.0:
        found[JUMP] = found[NOVELTY] = channel[f.RUNNING_BIAS] = 0.0
        channel[f.RUNNING_ROUGHNESS] = min(1.0, channel[f.RUNNING_ROUGHNESS])
    channel[f.GRACE], channel[f.WARY] = max(0.0, channel[f.GRACE] - 1.0), max(0.0, channel[f.WARY] - 1.0)
    channel[f.UNDOABLE] = max(0.0, channel[f.UNDOABLE] - 1.0)
    for k in range(f.STATISTICS):
        excess[k] = found[k] / threshold(b, j, k)
        score = max(score, excess[k])
    if suspect:
        _try_suspect(channel, error, z)
    elif fault in (SHIFT, NOISY):
        _follow_fault(b, channel, y, excess)
    if warm and not suspect and channel[f.GRACE] == 0.0 and fault != STUCK:
        _look_for_fault(channel, y, expected, z, excess, fault)
    if score > 1.0 and warm:
        height = channel[f.HEIGHT] if channel[f.WARY] > 0.0 else 0.0
        channel[f.HEIGHT], channel[f.WARY] = max(height, max(excess[JUMP], excess[NOVELTY])), _WARY_VALUES
    if b[f.FROZEN] == 0.0 and fault != STUCK and channel[f.FAULT] != STUCK:
        learn_habits(b, j, y, error, found, fault == SOUND)
    return score


@kernel
def _step(b: Vec, row: Vec, forecast: Vec) -> int:
    n, outcome, misled, b[f.SCORE] = length(b, f.CHANNEL), QUIET, False, 0.0
    for j in range(n):
        if abs(row[j]) > LARGEST:
            return REFUSED
        misled |= mat(b, f.CHANNEL)[j, f.FAULT] in (SHIFT, NOISY) and mat(b, f.CHANNEL)[j, f.LASTED] < _MISLED_VALUES
    for j in range(n):
        channel, y = mat(b, f.CHANNEL)[j], row[j]
        before, channel[f.RAISED] = channel[f.FAULT], SOUND
        channel[f.FAULT] = SOUND if before == SPIKE else before
        if channel[f.COUNT] > 0.0:
            b[f.SCORE] = max(b[f.SCORE], watch_runs(b, channel, y, forecast[j]))
            if y == y:
                b[f.SCORE] = max(b[f.SCORE], _watch_value(b, j, y, forecast[j], forecast[n + j], misled))
        elif y == y:
            channel[f.LOW] = channel[f.HIGH] = channel[f.MEAN] = y
        if y == y:
            channel[f.LAST], channel[f.COUNT] = y, channel[f.COUNT] + 1.0
        if channel[f.SUSPECT] > 0.0 and channel[f.TAME] == 0.0 or channel[f.FAULT] == STUCK:
            row[j] = math.nan
        if channel[f.RAISED] != SOUND or channel[f.FAULT] != before:
            outcome = CHANGED
        elif channel[f.FAULT] != SOUND:
            outcome = max(outcome, ACTIVE)
    return outcome


@entry("i8(f8[::1], f8[::1], f8[:, ::1], boolean)")
def step(buffer: Array, row: Array, forecast: Array, commit: bool) -> int:
    """`forecast` has the means and the deviations. Values of `row` that the model should not learn become NaN.

    Without `commit`, only SCORE changes.
    """
    b = view(buffer)
    n = length(b, f.CHANNEL)
    if not commit:
        copy(vec(b, f.FRONT), tail(b, STATE_START), length(b, f.FRONT))
        b[f.FROZEN] = b[f.FROZEN] or ON_TRIAL
    outcome = _step(b, column(row, n), table(forecast, 2, n)[0])
    if not commit:
        score = b[f.SCORE]
        copy(tail(b, STATE_START), vec(b, f.FRONT), length(b, f.FRONT))
        b[f.SCORE] = score
    return outcome
