"""The monitor's step: from a row and its forecast, to alarms and the row that the model should learn.

docs/monitor.md describes the statistics. A value that jumps is a suspect, and is kept from the model until the
next few values have shown which fault it is. So one fault gets one alarm, of the right kind.
"""

import math

from ...linalg.dense import copy
from ...runtime.jit import entry, inline, kernel
from ...runtime.packed import STATE_START, Layout
from ...runtime.pointers import Array, Vec, column, length, mat, table, tail, vec, view
from ...statespace.family import LARGEST
from .thresholds import RECORD, THRESHOLD, VALUES, note

KINDS = "spike", "shift", "noisy", "stuck", "silent"
SOUND, SPIKE, SHIFT, NOISY, STUCK, SILENT = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0
JUMP, NOVELTY, BIAS, LEVEL, ROUGHNESS, STATISTICS = range(6)
QUIET, ACTIVE, CHANGED, REFUSED = range(4)  # what the step returns

LAYOUT = Layout()
SHARE = LAYOUT.scalar("false_alarms")
FROZEN = LAYOUT.scalar("frozen")
SCORE = LAYOUT.scalar("score")
CHANNEL = LAYOUT.state("channel", "channel", 40)
COUNT, LAST, LOW, HIGH, MEAN, SPREAD, ERROR, CHANGE = range(8)  # the last three are mean sizes
RUNNING_BIAS, RUNNING_LEVEL, RUNNING_ROUGHNESS = 8, 9, 10
FAULT, LASTED, CALM, VALUE, EXPECTED, BEGAN, RAISED, WARY, HEIGHT = range(11, 20)  # of the latest fault
SUSPECT, SUM, SQUARES, WILD, TAME, GRACE = range(
    20, 26
)  # the values since a jump, and their errors in units of its own
RUNS = 26  # four entries each for a repeated value, a repeated resting value, and a gap:
RUN, LONGEST, STARTS, STEPS = range(4)  # its rows; the longest that were usual; how many began, and went on
REST, PRIOR = 38, 39  # the value that it has stayed at longest; the one before the last value
RECORDS = LAYOUT.learnt("records", "record", RECORD)
FRONT = LAYOUT.scratch("front", "front")
FOUND = LAYOUT.scratch("found", 16)  # the statistics, and each over its threshold
TUNE = LAYOUT.derived("tune", 64)

_SHARES = 0.5, 0.05, 0.15, 0.15, 0.15  # of the false alarms, by statistic
_WARM = 64.0  # values before the statistics may raise an alarm


@inline
def tune(b: Vec, i: int) -> float:
    return vec(b, TUNE)[i]


@inline
def _clip(value: float, limit: float) -> float:
    return min(limit, max(-limit, value))


@inline
def _raise(channel: Vec, kind: float, began: float) -> None:
    channel[FAULT] = channel[RAISED] = kind
    channel[BEGAN], channel[LASTED], channel[CALM], channel[SUSPECT] = began, 0.0, 0.0, 0.0


@inline
def _too_long(b: Vec, run: Vec) -> float:
    """A run's rows, over the most that its habits and its rate of going on allow."""
    onward = (run[STEPS] + 0.3) / (run[STEPS] + run[STARTS] + 1.0)
    by_chance = 1.0 + math.log(0.05 * b[SHARE]) / math.log(onward)
    return run[RUN] / max(tune(b, 0), max(min(by_chance, 3.0 * run[LONGEST] + 12.0), tune(b, 1) * run[LONGEST] + 2.0))


@inline
def _end_run(b: Vec, run: Vec, faulty: bool) -> None:
    """A fault makes a habit only by coming back."""
    if b[FROZEN] == 0.0:
        rows = min(run[RUN], tune(b, 2) * max(run[LONGEST], 4.0)) if faulty else run[RUN]
        run[LONGEST], run[STARTS], run[STEPS] = max(run[LONGEST], rows), run[STARTS] + 1.0, run[STEPS] + rows - 1.0
    run[RUN] = 0.0


@inline
def _repeats(channel: Vec) -> Vec:
    """Zero, and the value that a channel rests at, have habits of their own."""
    return tail(channel, RUNS + (4 if channel[LAST] == 0.0 or channel[LAST] == channel[REST] else 0))


@kernel
def _watch_runs(b: Vec, channel: Vec, y: float, expected: float) -> float:
    """Gaps and repeated values. Returns how near either is to an alarm."""
    gaps, repeats, fault = tail(channel, RUNS + 8), _repeats(channel), channel[FAULT]
    if y != y:
        gaps[RUN] += 1.0
        excess = _too_long(b, gaps) if channel[COUNT] >= 8.0 else 0.0
        if excess > 1.0 and fault != SILENT:
            channel[VALUE], channel[EXPECTED] = y, expected
            _raise(channel, SILENT, gaps[RUN] - 1.0)
        return excess
    if gaps[RUN] > 0.0:
        _end_run(b, gaps, fault == SILENT)
    if fault == SILENT or fault == STUCK and y != channel[LAST]:
        channel[FAULT], channel[GRACE] = SOUND, tune(b, 3)
    if y != channel[LAST]:
        if repeats[RUN] > 0.0:
            rests = (
                repeats[RUN] > 4.0
                and repeats[RUN] > channel[RUNS + 4 + LONGEST]
                and fault != STUCK
                and b[FROZEN] == 0.0
            )
            _end_run(b, repeats, fault == STUCK)
            if rests:
                channel[REST], channel[RUNS + 4 + LONGEST] = channel[LAST], repeats[LONGEST]
        channel[PRIOR] = channel[LAST]
        return 0.0
    repeats[RUN] += 1.0
    settling = (
        y == 0.0 == channel[LOW] and channel[RUNS + 4 + LONGEST] < 8.0 and channel[COUNT] < 2000.0
    )  # a first night
    if (
        channel[COUNT] - repeats[RUN] < _WARM
        or channel[LOW] == channel[HIGH]
        or settling
        and channel[PRIOR] < 0.2 * channel[HIGH]
    ):
        return 0.0
    excess = _too_long(b, repeats)
    if excess > 1.0 and channel[FAULT] != STUCK:
        if channel[FAULT] == SHIFT and channel[LASTED] <= repeats[RUN]:
            channel[FAULT] = STUCK  # the same fault, which has had its alarm
        else:
            channel[VALUE], channel[EXPECTED] = y, channel[EXPECTED] if channel[SUSPECT] else expected
            _raise(channel, STUCK, repeats[RUN])
    return excess


@kernel
def _measure(b: Vec, channel: Vec, y: float, error: float, std: float, found: Vec) -> float:
    """Put the statistics in `found`. Returns the error in deviations."""
    usual, change = 1.25 * channel[ERROR], abs(y - channel[LAST])
    z = (
        error / math.sqrt(tune(b, 4) * std * std + (1.0 - tune(b, 4)) * usual * usual)
        if error and std < math.inf
        else 0.0
    )
    z, span = _clip(z, 1e6), channel[HIGH] - channel[LOW]
    channel[RUNNING_BIAS] += tune(b, 5) * (_clip(z, tune(b, 6)) - channel[RUNNING_BIAS])
    if channel[SPREAD] > 0.0:
        level = _clip((y - channel[MEAN]) / channel[SPREAD], tune(b, 7))
        channel[RUNNING_LEVEL] += tune(b, 8) * (level - channel[RUNNING_LEVEL])
    if channel[ERROR] > 0.0 and channel[CHANGE] > 0.0:
        rough = min(tune(b, 9), min(abs(error) / channel[ERROR], tune(b, 10) * change / channel[CHANGE]))
        channel[RUNNING_ROUGHNESS] += tune(b, 11) * (rough - channel[RUNNING_ROUGHNESS])
    found[JUMP], found[BIAS], found[ROUGHNESS] = abs(z), abs(channel[RUNNING_BIAS]), channel[RUNNING_ROUGHNESS]
    found[NOVELTY] = max(0.0, max(y - channel[HIGH], channel[LOW] - y)) / span if span > 0.0 else 0.0
    found[LEVEL] = abs(channel[RUNNING_LEVEL])
    if length(b, CHANNEL) > 1:  # another channel's fault spoils this one's forecast, but does not move its values
        found[JUMP] *= min(1.0, change / (tune(b, 12) * channel[CHANGE])) if channel[CHANGE] > 0.0 else 1.0
        found[BIAS] *= min(1.0, abs(channel[RUNNING_LEVEL]) / tune(b, 13))
    return z


@inline
def _threshold(b: Vec, j: int, k: int) -> float:
    """A frozen monitor cannot learn from a false alarm, so it is more careful. Most of all about a level that wanders."""
    channel, record = mat(b, CHANNEL)[j], mat(b, RECORDS)[j * STATISTICS + k]
    found = record[THRESHOLD] if record[VALUES] > 32.0 else 3.0 * tune(b, 20 + k)
    if b[FROZEN] != 1.0:
        return found
    if k == LEVEL and channel[CHANGE] > 0.0:
        wander = max(1.0, 2.0 * (channel[SPREAD] / channel[CHANGE]) ** 2)  # 1 / (1 - the autocorrelation)
        return max(tune(b, 44) * found, tune(b, 14) * wander ** tune(b, 46))
    return tune(b, 41 if k < BIAS else 42 if k == BIAS else 43) * found


@kernel
def _learn_habits(b: Vec, j: int, y: float, error: float, found: Vec, sound: bool) -> None:
    channel = mat(b, CHANNEL)[j]
    count, span = channel[COUNT], channel[HIGH] - channel[LOW]
    others = min(8, length(b, CHANNEL) - 1)
    for k in range(STATISTICS if count > tune(b, 15) and sound else 0):
        record = mat(b, RECORDS)[j * STATISTICS + k]
        caution = 1.0 + tune(b, 56 if k < BIAS else 48) * others
        value = min(found[k], tune(b, 16) * max(record[THRESHOLD], tune(b, 45) * tune(b, 20 + k)))
        if k == NOVELTY and count < 200.0:
            value = min(value, 0.05)  # at first, much is new
        note(record, value, _SHARES[k] * b[SHARE], tune(b, 20 + k), tune(b, 25 + k) * caution, tune(b, 30) * caution)
        record[THRESHOLD] = min(record[THRESHOLD], tune(b, 51 + k) * (1e-4 / b[SHARE]) ** 0.25)
    rate, most = max(tune(b, 17), 1.0 / count), 1e9 if count < 16.0 else 10.0
    for at, size in (SPREAD, abs(y - channel[MEAN])), (ERROR, abs(error)), (CHANGE, abs(y - channel[LAST])):
        channel[at] += rate * ((min(size, most * channel[at]) if channel[at] > 1e-9 * size else size) - channel[at])
    channel[MEAN] += max(tune(b, 18), 1.0 / (count + 1.0)) * _clip(y - channel[MEAN], most * channel[SPREAD] + 1e-300)
    reach = tune(b, 19) * span if count > _WARM and span > 0.0 else math.inf
    channel[LOW], channel[HIGH] = (
        min(channel[LOW], max(y, channel[LOW] - reach)),
        max(channel[HIGH], min(y, channel[HIGH] + reach)),
    )


@kernel
def _try_suspect(b: Vec, channel: Vec, y: float, error: float, z: float) -> None:
    """One more value after a jump. Two ordinary ones make it a spike; else some more show a shift or noise."""
    share = error / (channel[VALUE] - channel[EXPECTED])
    ordinary = abs(z) < 2.5 and abs(share) < 0.6 or abs(share) < 0.08
    channel[SUSPECT], channel[SUM], channel[SQUARES] = (
        channel[SUSPECT] + 1.0,
        channel[SUM] + share,
        channel[SQUARES] + share * share,
    )
    channel[WILD], channel[TAME] = channel[WILD] + (0.0 if ordinary else 1.0), channel[TAME] + 1.0 if ordinary else 0.0
    count, repeats = channel[SUSPECT], _repeats(channel)
    if channel[TAME] >= 2.0 and channel[WILD] < 3.0:
        _raise(channel, SPIKE, count - 1.0)
    elif count >= 6.0 and (repeats[RUN] < 3.0 or count > 12.0):  # it may yet turn out stuck
        steady = channel[SUM] * channel[SUM] > 0.75 * count * channel[SQUARES]
        _raise(channel, SHIFT if steady else NOISY if channel[WILD] >= 3.0 else SPIKE, count - 1.0)
        size = channel[SUM] * (channel[VALUE] - channel[EXPECTED]) / count
        channel[SUM] = (
            size if abs(size) > tune(b, 49) * channel[SPREAD] or abs(size) > tune(b, 50) * channel[ERROR] else 0.0
        )


@kernel
def _follow_fault(b: Vec, channel: Vec, y: float, excess: Vec) -> None:
    """A shift or a noisy spell ends when its statistics fall back, or in the end becomes the new normal."""
    channel[LASTED] += 1.0
    size, strongest = channel[SUM], max(excess[BIAS], max(excess[LEVEL], excess[ROUGHNESS]))
    if channel[FAULT] == SHIFT and size != 0.0:  # it began with a jump of this size
        jumped_back = (y - channel[LAST]) / size < -0.7 and abs(size) > 6.0 * channel[CHANGE]
        channel[CALM] = (
            1e9
            if jumped_back
            else channel[CALM] + 1.0
            if (y - channel[EXPECTED]) / size < 0.35 and excess[BIAS] < 0.5
            else 0.0
        )
    else:
        channel[CALM] = channel[CALM] + 1.0 if strongest < tune(b, 47 if b[FROZEN] == 1.0 else 35) else 0.0
    if channel[CALM] >= tune(b, 36) or channel[LASTED] > tune(b, 37) and b[FROZEN] == 0.0:
        if channel[CALM] < tune(b, 36):  # the new normal
            channel[MEAN] += (
                channel[RUNNING_LEVEL] * channel[SPREAD] if size == 0.0 or channel[FAULT] == NOISY else size
            )
            channel[LOW], channel[HIGH] = min(channel[LOW], y), max(channel[HIGH], y)
        channel[FAULT], channel[GRACE] = SOUND, tune(b, 3)
        if channel[CALM] != tune(b, 36):
            channel[RUNNING_BIAS], channel[RUNNING_LEVEL], channel[RUNNING_ROUGHNESS] = 0.0, 0.0, 1.0


@kernel
def _watch_value(b: Vec, j: int, y: float, expected: float, std: float) -> float:
    """Returns how near the value is to an alarm."""
    channel, found, error = mat(b, CHANNEL)[j], vec(b, FOUND), y - expected
    z = _measure(b, channel, y, error, std, found)
    fault, suspect, graced = channel[FAULT], channel[SUSPECT] > 0.0, channel[GRACE] > 0.0
    channel[GRACE], channel[WARY] = max(0.0, channel[GRACE] - 1.0), max(0.0, channel[WARY] - 1.0)
    if graced:  # the way back from a fault is no new one
        found[JUMP] = found[NOVELTY] = channel[RUNNING_BIAS] = 0.0
        channel[RUNNING_ROUGHNESS] = min(1.0, channel[RUNNING_ROUGHNESS])
    score, excess = 0.0, tail(found, 8)
    for k in range(STATISTICS):
        excess[k] = found[k] / _threshold(b, j, k)
        score = max(score, excess[k])
    jump, slow = max(excess[JUMP], excess[NOVELTY]), max(excess[BIAS], excess[LEVEL])
    bar = max(1.0, tune(b, 39) * channel[HEIGHT]) if channel[WARY] > 0.0 else 1.0
    if suspect:
        _try_suspect(b, channel, y, error, z)
    elif fault in (SHIFT, NOISY):
        _follow_fault(b, channel, y, excess)
    if channel[COUNT] > _WARM and not suspect and channel[GRACE] == 0.0 and fault != STUCK:
        if jump > (bar if fault == SOUND else 2.0 * max(bar, channel[HEIGHT])) and error != 0.0 and fault != NOISY:
            channel[SUSPECT] = channel[SUM] = channel[SQUARES] = channel[WILD] = 1.0
            channel[TAME], channel[VALUE], channel[EXPECTED], channel[FAULT] = 0.0, y, expected, SOUND
        elif fault == SOUND and max(slow, excess[ROUGHNESS]) > (tune(b, 40) if channel[WARY] > 0.0 else 1.0):
            channel[SUM], channel[VALUE], channel[EXPECTED] = 0.0, y, expected
            _raise(
                channel,
                NOISY
                if excess[ROUGHNESS] > slow and abs(channel[RUNNING_BIAS]) < 0.6 * channel[RUNNING_ROUGHNESS]
                else SHIFT,
                0.0,
            )
    if score > 1.0 and channel[COUNT] > _WARM:
        channel[HEIGHT], channel[WARY] = max(jump, channel[HEIGHT] if channel[WARY] > 0.0 else 0.0), tune(b, 38)
    if b[FROZEN] == 0.0 and fault != STUCK and channel[FAULT] != STUCK:
        _learn_habits(b, j, y, error, found, fault == SOUND)
    return score


@kernel
def _step(b: Vec, row: Vec, forecast: Vec) -> int:
    n, outcome, b[SCORE] = length(b, CHANNEL), QUIET, 0.0
    for j in range(n):
        if abs(row[j]) > LARGEST:
            return REFUSED
    for j in range(n):
        channel, y = mat(b, CHANNEL)[j], row[j]
        before, channel[RAISED] = channel[FAULT], SOUND
        channel[FAULT] = SOUND if before == SPIKE else before
        if channel[COUNT] > 0.0:
            b[SCORE] = max(b[SCORE], _watch_runs(b, channel, y, forecast[j]))
            if y == y:
                b[SCORE] = max(b[SCORE], _watch_value(b, j, y, forecast[j], forecast[n + j]))
        elif y == y:
            channel[LOW] = channel[HIGH] = channel[MEAN] = y
        if y == y:
            channel[LAST], channel[COUNT] = y, channel[COUNT] + 1.0
        if channel[SUSPECT] > 0.0 and channel[TAME] == 0.0 or channel[FAULT] == STUCK:
            row[j] = math.nan
        if channel[RAISED] != SOUND or channel[FAULT] != before:
            outcome = CHANGED
        elif channel[FAULT] != SOUND:
            outcome = max(outcome, ACTIVE)
    return outcome


@entry("i8(f8[::1], f8[::1], f8[:, ::1], boolean)")
def step(buffer: Array, row: Array, forecast: Array, commit: bool) -> int:
    """`forecast` has the means and the deviations. Values of `row` that the model should not learn become NaN.

    Without `commit`, only SCORE changes.
    """
    b = view(buffer)
    n, frozen = length(b, CHANNEL), b[FROZEN]
    if not commit:
        copy(vec(b, FRONT), tail(b, STATE_START), length(b, FRONT))
        b[FROZEN] = frozen or 2.0
    outcome = _step(b, column(row, n), table(forecast, 2, n)[0])
    if not commit:
        score = b[SCORE]
        copy(tail(b, STATE_START), vec(b, FRONT), length(b, FRONT))
        b[SCORE] = score
    return outcome
