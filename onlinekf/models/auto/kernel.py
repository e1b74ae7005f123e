"""`Auto`'s step and forecast. The files beside this one each hold one part of the method."""

import math

from ...linalg.givens import solve
from ...linalg.householder import LOG_2PI
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, length, mat, tail, vec
from ...statespace.family import FROZEN, JUDGED, NOW, PREDICTED, ROWS, SHAPE, STD, Family, X, Y, switched_on
from . import across, regressions
from . import layout as f
from .intervals import (
    CLIMB_RATE,
    RUNGS,
    climb,
    floor_of,
    growth,
    ladder_of,
    note_error,
    note_sway,
    phase_factor,
    unit_of,
)
from .memory import remember
from .profiles import follow_clock_changes
from .season_search import CERTAIN, follow_calendar, listen

FILL_STD, FLOOR = RUNGS, RUNGS + 1  # the rows of SHAPE after the quantiles
_GOLDEN = 0.6180339887498949
_LEAST_ERROR = 0.2  # in typical changes: rows of a stuck spell must not outweigh all others
_RESTLESS_WEIGHT = 0.1, 0.3  # how far an example that starts in a restless spell counts for less: near, and far
_BORROWED = 100.0  # until a band has had so many examples, it also learns from those of the band before
_MARGIN = 0.1  # a forecast stays within the range seen, widened by this share of it and by the trend


@inline
def _bounded(channel: Vec, value: float, horizon: float) -> float:
    margin, trend = _MARGIN * (channel[f.HIGH] - channel[f.LOW]), 1.5 * horizon * channel[f.SLOPE]
    return min(channel[f.HIGH] + margin + max(0.0, trend), max(channel[f.LOW] - margin + min(0.0, trend), value))


@inline
def _input_effect(b: Vec, example: Vec, effects: Vec) -> float:
    total = 0.0
    for i in range(length(b, X)):
        total += effects[i] * regressions.input_change(b, example, i)
    return total


@kernel
def _untried(b: Vec, j: int, example: Vec) -> bool:
    """Does an input move that has never been seen to?"""
    d, k, found = f.feature_count(b), length(b, X), False
    for i in range(k):
        tried = False
        for band in range(f.BANDS):
            tried |= mat(b, f.WEIGHTS)[j * f.BANDS + band, d - k + i] > 0.0
        found |= not tried and abs(regressions.input_change(b, example, i)) > 0.0
    return found


@inline
def _finished(channel: Vec, value: float) -> float:
    return max(value + channel[f.ORIGIN], floor_of(channel))


@kernel
def expect(b: Vec) -> None:
    for j in range(length(b, Y)):
        channel = mat(b, f.CHANNEL)[j]
        effect = _input_effect(b, mat(b, f.UPCOMING)[j], mat(b, f.EFFECTS)[j]) if channel[f.COUNT] else 0.0
        vec(b, PREDICTED)[j] = _finished(channel, channel[f.NEXT] + effect)


@kernel
def _describe(b: Vec, j: int, band: int, mean: float, deviation: float, shape: Mat, first: int, stride: int) -> float:
    """Write a prediction's shape in column j, on every `stride`-th row, unless that is 0. Returns its deviation."""
    channel, ladder = mat(b, f.CHANNEL)[j], ladder_of(b, j, band)
    known = channel[f.COUNT] > 1.0 and deviation < math.inf
    std = deviation * ladder[f.LADDER_STD] if known else math.inf
    if stride:
        for rung in range(RUNGS):
            shape[first + rung * stride, j] = mean + deviation * ladder[rung] if known else mean
        shape[first + FILL_STD * stride, j] = std * min(1.0, ladder[f.FILL_ERROR])
        shape[first + FLOOR * stride, j] = floor_of(channel)
    return std


@kernel
def _describe_next(b: Vec, j: int, shape: Mat, first: int, wanted: bool) -> float:
    example, age = mat(b, f.UPCOMING)[j], mat(b, f.CHANNEL)[j, f.AGE]
    deviation = f.notes_of(b, example)[f.UNIT] * phase_factor(b, j, b[f.POSITION]) * growth(b, j, age)
    deviation = math.inf if length(b, X) and _untried(b, j, example) else deviation
    return _describe(b, j, f.band_of(age), vec(b, PREDICTED)[j], deviation, shape, first, 1 if wanted else 0)


@inline
def _error_for_weight(channel: Vec, unit: float, horizon: float, grown: float) -> float:
    """Where the next row is nearly certain, `grown` counts in tiny units, and must not multiply the least error."""
    usual = max(channel[f.SETTLED], _LEAST_ERROR * channel[f.TYPICAL])
    restless = usual + _RESTLESS_WEIGHT[0 if horizon == 1.0 else 1] * max(0.0, unit - usual)
    if channel[f.CALM] > CERTAIN * channel[f.TYPICAL] or unit > usual:
        return grown * restless
    return max(grown * unit, usual * min(grown, math.sqrt(horizon)))


@kernel
def _score(b: Vec, j: int, example: Vec, value: float, claim: float, expected: float, shown: float) -> None:
    """Learn an example whose row has come. `expected` was its own forecast, and `shown` the one given."""
    channel, notes = mat(b, f.CHANNEL)[j], f.notes_of(b, example)
    horizon = notes[f.HORIZON]
    band, grown = f.band_of(horizon), growth(b, j, horizon)
    unit, ladder = notes[f.UNIT] * phase_factor(b, j, b[f.POSITION]), ladder_of(b, j, band)
    if not notes[f.UNIT] > 0.0:
        return
    if horizon == 1.0:
        note_sway(channel, abs(value - shown) / (phase_factor(b, j, b[f.POSITION]) * grown))
    deviation = _error_for_weight(channel, notes[f.UNIT], horizon, grown)
    regressions.learn(b, j, band, example, value - notes[f.BASE], expected - notes[f.BASE], deviation, 1.0)
    regressions.judge(
        b,
        j,
        band,
        claim / deviation,
        (value - expected) / deviation + regressions.trust(b, j, band) * claim / deviation,
    )
    if 0 < band < f.BANDS - 1 and mat(b, f.RECORD)[j * f.BANDS + band + 1, f.SEEN] < _BORROWED:
        regressions.learn(b, j, band + 1, example, value - notes[f.BASE], expected - notes[f.BASE], deviation, 0.5)
    if across.partners(b) > 1 and (horizon > 1.0 or int(b[ROWS]) % 2 == 0):
        across.clues(b, j, notes, horizon, 0.0, vec(b, f.ROW))
        across.learn_fill(b, j, band, vec(b, f.ROW), value - expected, deviation, ladder)
    note_error(b, j, band, horizon, abs(value - shown) / unit, grown)
    least = (floor_of(channel) - channel[f.ORIGIN] - shown) / (unit * grown)
    climb(b, ladder, (value - shown) / (unit * grown), least, CLIMB_RATE[min(band, 1)])


@inline
def _complete(b: Vec, j: int, value: float) -> None:
    """Learn the examples of channel j that end at this row."""
    channel = mat(b, f.CHANNEL)[j]
    for e in range(f.EXAMPLES):
        example = mat(b, f.PENDING)[j * f.EXAMPLES + e]
        notes = f.notes_of(b, example)
        if notes[f.DUE] == b[ROWS]:
            change = regressions.predict(b, j, f.band_of(notes[f.HORIZON]), example, vec(b, f.SPARE))
            expected = _bounded(
                channel, notes[f.BASE] + regressions.trust(b, j, f.band_of(notes[f.HORIZON])) * change, notes[f.HORIZON]
            ) + _input_effect(b, example, vec(b, f.SPARE))
            _score(b, j, example, value, change, expected, _finished(channel, expected) - channel[f.ORIGIN])


@inline
def _start(b: Vec, j: int, horizon: float, example: Vec) -> None:
    channel, notes = mat(b, f.CHANNEL)[j], f.notes_of(b, example)
    regressions.features(b, j, horizon, b[f.POSITION] + horizon - channel[f.AGE], example)
    notes[f.DUE], notes[f.UNIT] = b[ROWS] + horizon - channel[f.AGE] + 1.0, unit_of(channel, horizon)


@kernel
def _prepare(b: Vec, j: int, learning: bool) -> None:
    """Forecast channel j's next row. From a fresh value, start an example in each place that is free."""
    channel, example = mat(b, f.CHANNEL)[j], mat(b, f.UPCOMING)[j]
    age, band = channel[f.AGE], f.band_of(channel[f.AGE])
    _start(b, j, age, example)
    channel[f.CLAIM] = regressions.predict(b, j, band, example, mat(b, f.EFFECTS)[j])
    own = channel[f.VALUE] + regressions.trust(b, j, band) * channel[f.CLAIM]
    channel[f.OWN_NEXT] = channel[f.NEXT] = _bounded(channel, own, age)
    if age > 1.0 and across.partners(b) > 1:
        across.clues(b, j, f.notes_of(b, example), age - 1.0, 1.0, vec(b, f.ROW))
        channel[f.NEXT] = _bounded(channel, own + across.correction(b, j, band, vec(b, f.ROW)), age)
    started = -1
    for e in range(f.EXAMPLES if learning and age == 1.0 else 0):
        example, band, spacing = mat(b, f.PENDING)[j * f.EXAMPLES + e], f.EXAMPLE_BANDS[e], channel[f.SPACING]
        if f.notes_of(b, example)[f.DUE] <= b[ROWS] and band != started:
            draw, low, high, started = (b[ROWS] + 7.0 * e) * _GOLDEN, f.BAND_ENDS[band - 1], f.BAND_ENDS[band], band
            horizon = low + 1.0 + math.floor((draw - math.floor(draw)) * (high - low))
            horizon = spacing * math.ceil(horizon / spacing)  # where a slow channel will have a value
            if spacing < horizon <= f.BAND_ENDS[-1] + spacing:
                _start(b, j, horizon, example)


@inline
def _compare(b: Vec) -> float:
    """Describe the predictions, and set the row's values against them. Returns the log-likelihood."""
    table, loglik, product, judged = mat(b, f.ACROSS), 0.0, 1.0, vec(b, JUDGED)
    for j in range(length(b, Y)):
        channel, y, mean = mat(b, f.CHANNEL)[j], vec(b, Y)[j], vec(b, PREDICTED)[j]
        age, own, settled = channel[f.AGE], mat(b, f.OWN)[j], channel[f.SHOCK_SIZE]
        std = vec(b, STD)[j] = _describe_next(b, j, mat(b, SHAPE), 0, True)
        seen = not math.isnan(y) and channel[f.COUNT] > 0.0
        if seen and 0.0 < std < math.inf:
            square = ((y - mean) / std) ** 2
            loglik, product, judged[0], judged[1] = (
                loglik - 0.5 * (square + LOG_2PI),
                product * std,
                judged[0] + square,
                judged[1] + 1.0,
            )
            if not 1e-100 < product < 1e100:
                loglik, product = loglik - math.log(product), 1.0
        fresh = seen and age == 1.0 and settled > 0.0
        lead = own[f.LEAD] * channel[f.LEAD_WEIGHT]  # what the others added to the forecast is still news to them
        table[across.SHOCKS, j], table[across.KNOWN, j] = ((y - mean + lead) / settled, 1.0) if fresh else (0.0, 0.0)
        if seen and (b[FROZEN] == 0.0 or settled == 0.0):
            size = abs(y - mean + lead) / math.sqrt(age)
            size = min(size, 10.0 * max(settled, channel[f.TYPICAL])) if settled else size
            channel[f.SHOCK_SIZE] = max(
                0.02 * channel[f.TYPICAL], settled + (size - settled) * max(0.003, 1.0 / channel[f.COUNT])
            )
        level = (y if seen else mean) - channel[f.ORIGIN] - channel[f.VALUE] + channel[f.DEVIATION]
        usable = channel[f.SPREAD] > 0.0 and (seen or channel[f.SHARE] > 0.5)
        table[across.DEVIATIONS, j], table[across.KNOWN + 1, j] = (
            level / channel[f.SPREAD] if usable else 0.0,
            1.0 if seen else 0.0,
        )
    return loglik - math.log(product)


@inline
def _pool(b: Vec) -> tuple[float, float]:
    """The row's shocks as one, and its levels, each with the sign that agrees with the rest."""
    shocks, levels, count = 0.0, 0.0, 0.0
    for again in range(2):
        for j in range(length(b, Y)):
            channel, y = mat(b, f.CHANNEL)[j], vec(b, Y)[j]
            if y == y and channel[f.CALM] > 0.0 and channel[f.SPREAD] > 0.0:
                shock = min(2.5, max(-2.5, (y - vec(b, PREDICTED)[j]) / channel[f.CALM]))
                level = y - channel[f.ORIGIN] - channel[f.SWELL] - channel[f.SWELL + 1]
                level, sign = min(3.0, max(-3.0, level / channel[f.SPREAD])), -1.0 if channel[f.SIGN] < 0.0 else 1.0
                if again:  # it is slow to change sides, as that breaks the series
                    agreed = channel[f.SIGN] + 0.003 * (
                        level * (levels - sign * level) / math.sqrt(count) + 0.2 * sign - channel[f.SIGN]
                    )
                    channel[f.SIGN] = agreed
                else:
                    shocks, levels, count = shocks + sign * shock, levels + sign * level, count + 1.0
    return shocks / math.sqrt(max(1.0, count)), levels / math.sqrt(max(1.0, count))


@inline
def _take_inputs(b: Vec) -> None:
    state = mat(b, f.INPUT)
    for i in range(length(b, X)):
        value, last = vec(b, X)[i], vec(b, f.LAST)[i]
        if last != last and switched_on(b, value):
            last, state[f.INPUT_COUNT, i] = 0.0, b[ROWS]
        value = value if value == value else last
        if value == value:
            state[f.INPUT_COUNT, i] += 1.0
            state[f.INPUT_MEAN, i] += (value - state[f.INPUT_MEAN, i]) * max(0.01, 1.0 / state[f.INPUT_COUNT, i])
            vec(b, f.LAST)[i], state[f.INPUT_CHANGE, i] = value, value - last if last == last else 0.0


@kernel
def step(b: Vec) -> float:
    n, learning, calendar, table = length(b, Y), b[FROZEN] == 0.0, vec(b, f.CALENDAR), mat(b, f.ACROSS)
    expect(b)
    loglik, joined, observed = _compare(b), across.partners(b) > 1, False
    if joined:
        across.imply(b)
    for j in range(n):
        channel, example, y = mat(b, f.CHANNEL)[j], mat(b, f.UPCOMING)[j], vec(b, Y)[j]
        for k in range(3 if joined else 0):
            channel[f.SUMS + k] = (
                across.DECAYS[k] * channel[f.SUMS + k] + table[across.IMPLIED, j] * channel[f.SHOCK_SIZE]
            )
        if joined:
            channel[f.LEVEL_CLUE] = table[across.IMPLIED + 1, j] * channel[f.SPREAD]
        vec(b, NOW)[j], observed = y, observed or y == y
        effect = _input_effect(b, example, mat(b, f.EFFECTS)[j])
        if y == y and channel[f.COUNT] > 0.0 and learning:
            value = y - channel[f.ORIGIN]
            _score(
                b,
                j,
                example,
                value,
                channel[f.CLAIM],
                channel[f.OWN_NEXT] + effect,
                vec(b, PREDICTED)[j] - channel[f.ORIGIN],
            )
            _complete(b, j, value)
        elif y != y:
            vec(b, NOW)[j] = vec(b, PREDICTED)[j]
            if joined and channel[f.COUNT] > 0.0:
                across.clues(b, j, f.notes_of(b, example), channel[f.AGE], 0.0, vec(b, f.ROW))
                found = channel[f.OWN_NEXT] + across.correction(b, j, f.band_of(channel[f.AGE]), vec(b, f.ROW))
                vec(b, NOW)[j] = _finished(channel, _bounded(channel, found, channel[f.AGE]) + effect)
    _take_inputs(b)
    if learning:
        follow_calendar(b)
        follow_clock_changes(b)
    if learning and joined and observed:
        across.learn(b)
    shocks, levels = _pool(b)
    if joined:
        across.lead(b)
    for j in range(n):
        channel, y = mat(b, f.CHANNEL)[j], vec(b, Y)[j]
        if y == y:
            if channel[f.COUNT] == 0.0:
                channel[f.ORIGIN], channel[f.AGE], channel[f.SHARE] = y, 1.0, 1.0
            error, grown = y - vec(b, PREDICTED)[j] if channel[f.COUNT] else 0.0, growth(b, j, channel[f.AGE])
            deviation = grown * max(f.notes_of(b, mat(b, f.UPCOMING)[j])[f.UNIT], channel[f.SETTLED])
            remember(b, j, y - channel[f.ORIGIN], error, deviation, grown / growth(b, j, 1.0), learning)
            own, notes = mat(b, f.OWN)[j], f.notes_of(b, mat(b, f.OWN)[j])
            channel[f.LASTING_LEAD] = table[across.LEADS, j] * channel[f.SHOCK_SIZE]
            own[f.LEAD] = table[across.LEADS + 1, j] * channel[f.SHOCK_SIZE]
            notes[f.BASE], notes[f.RESIDUAL] = (
                channel[f.VALUE],
                channel[f.LEVEL_CLUE] - channel[f.DEVIATION] if joined else 0.0,
            )
            for k in range(4):
                notes[f.MARKS + k] = channel[f.SUMS + k]
        if channel[f.COUNT] > 0.0:
            channel[f.AGE] += 1.0
    b[f.POSITION] += 1.0
    if abs(calendar[0] - b[f.POSITION]) > 0.75:
        b[f.POSITION] = float(math.floor(calendar[0] + 0.5))
    calendar[0] = math.nan
    for number in range(f.SEASONS if learning else 0):
        mat(b, f.SEASON)[number, f.ELAPSED] += 1.0
    for ear in range(2 if learning and b[f.AUTOMATIC] else 0):
        listen(b, ear, levels if ear else shocks)
    for j in range(n):
        if mat(b, f.CHANNEL)[j, f.COUNT] > 0.0:
            _prepare(b, j, learning)
            if joined and learning and int(b[ROWS]) % 16 == 0:
                d, coef = f.feature_count(b), vec(b, f.COEF)
                solve(corner(f.triangle_of(b, j, 0), f.LEAD, f.LEAD), d - f.LEAD, coef)
                mat(b, f.CHANNEL)[j, f.LEAD_WEIGHT] = coef[0] * regressions.trust(b, j, 0)
    return loglik


@inline
def _lasting_slope(b: Vec, j: int) -> float:
    """A trend goes on beyond the last band only if, within that, it is several times the error."""
    channel, end = mat(b, f.CHANNEL)[j], f.BAND_ENDS[-1]
    rise, error = (
        abs(channel[f.SLOPE]) * end,
        channel[f.SETTLED] * min(growth(b, j, end), 2.2 * growth(b, j, 0.2 * end)),
    )
    return channel[f.SLOPE] * min(1.0, max(0.0, rise / error - 2.5)) if rise else 0.0


@kernel
def ahead(b: Vec, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, work: Mat) -> None:
    """A column after the inputs, if there is one, has how far the local clock has moved by each row."""
    if horizon == 1:  # the step has prepared it
        for i in range(length(b, X)):
            vec(b, X)[i] = inputs[0, i]
        expect(b)
        for j in range(length(b, Y)):
            out[0, j] = vec(b, PREDICTED)[j]
            if planes > 1:
                out[1, j] = _describe_next(b, j, out, 2, planes > 2)
        return
    d, k, example, coef, held = f.feature_count(b), length(b, X), vec(b, f.SPARE), vec(b, f.COEF), vec(b, X)
    for j in range(length(b, Y)):
        channel, solved, unknown = mat(b, f.CHANNEL)[j], -1, False
        lasting = _lasting_slope(b, j) if channel[f.AGE] + horizon > f.BAND_ENDS[-1] else 0.0
        for t in range(horizon):
            far, position = max(1.0, channel[f.AGE]) + t, b[f.POSITION] + t + (inputs[t, k] if columns > k else 0.0)
            band = f.band_of(far)
            if band != solved:
                solve(f.triangle_of(b, j, band), d, coef)
                solved = band
            for i in range(k):
                held[i] = inputs[t, i]
            regressions.features(b, j, far, position, example)
            value = 0.0
            for c in range(d - k):
                value += coef[c] * example[c]
            value = channel[f.VALUE] + regressions.trust(b, j, band) * value
            value += lasting * max(0.0, far - f.BAND_ENDS[-1])
            if channel[f.AGE] > 1.0 and across.partners(b) > 1:
                across.clues(b, j, f.notes_of(b, example), channel[f.AGE] - 1.0, t + 1.0, vec(b, f.ROW))
                value += across.correction(b, j, band, vec(b, f.ROW))
            effect = _input_effect(b, example, tail(coef, d - k)) if channel[f.COUNT] else 0.0
            out[t, j] = _finished(channel, _bounded(channel, value, far) + effect)
            if planes > 1:
                unknown |= k > 0 and _untried(b, j, example)
                deviation = unit_of(channel, far) * phase_factor(b, j, position) * growth(b, j, far)
                out[horizon + t, j] = _describe(
                    b,
                    j,
                    band,
                    out[t, j],
                    math.inf if unknown else deviation,
                    out,
                    2 * horizon + t,
                    horizon if planes > 2 else 0,
                )


FAMILY = Family(f.LAYOUT, step, expect, ahead)
