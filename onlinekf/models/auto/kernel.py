"""`Auto`'s step and forecast. The files beside this one each hold one part of the method."""

import math

from ...linalg.givens import solve
from ...linalg.householder import LOG_2PI
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, length, mat, tail, vec
from ...statespace.family import FROZEN, JUDGED, NOW, PREDICTED, ROWS, SHAPE, STD, Family, X, Y, switched_on
from . import across, regressions
from . import layout as f
from .intervals import RUNGS, climb, floor_of, growth, ladder_of, note_error, phase_factor, unit_of
from .layout import tune
from .memory import remember
from .season_search import follow_calendar, listen

FILL_STD, FLOOR = RUNGS, RUNGS + 1  # the rows of SHAPE after the quantiles
_GOLDEN = 0.6180339887498949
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
    """Write a prediction's shape in column j, on every `stride`-th row. Returns its standard deviation."""
    channel, ladder = mat(b, f.CHANNEL)[j], ladder_of(b, j, band)
    known = channel[f.COUNT] > 1.0 and deviation < math.inf
    for rung in range(RUNGS):
        shape[first + rung * stride, j] = mean + deviation * ladder[rung] if known else mean
    std = deviation * ladder[f.LADDER_STD] if known else math.inf
    shape[first + FILL_STD * stride, j], shape[first + FLOOR * stride, j] = (
        std * min(1.0, ladder[f.FILL_ERROR]),
        floor_of(channel),
    )
    return std


@kernel
def _score(b: Vec, j: int, example: Vec, value: float, claim: float, expected: float, shown: float) -> None:
    """Learn an example whose row has come. `expected` was its own forecast, and `shown` the one given."""
    channel, notes = mat(b, f.CHANNEL)[j], f.notes_of(b, example)
    horizon = notes[f.HORIZON]
    band, grown = f.band_of(horizon), growth(b, j, horizon)
    unit, ladder = notes[f.UNIT] * phase_factor(b, j, b[f.POSITION]), ladder_of(b, j, band)
    if not notes[f.UNIT] > 0.0:
        return
    usual = max(channel[f.SETTLED], tune(b, 39) * channel[f.TYPICAL])
    deviation = grown * (usual + tune(b, 40 if band == 0 else 41) * (max(tune(b, 47) * usual, notes[f.UNIT]) - usual))
    regressions.learn(b, j, band, example, value - notes[f.BASE], expected - notes[f.BASE], deviation, 1.0)
    regressions.judge(b, j, band, claim / deviation, (value - expected) / deviation + regressions.trust(b, j, band) * claim / deviation)
    if 0 < band < f.BANDS - 1 and mat(b, f.RECORD)[j * f.BANDS + band + 1, f.SEEN] < tune(b, 42):
        regressions.learn(b, j, band + 1, example, value - notes[f.BASE], expected - notes[f.BASE], deviation, 0.5)
    if across.partners(b) > 1 and (horizon > 1.0 or int(b[ROWS]) % 2 == 0):
        across.clues(b, j, notes, horizon, 0.0, vec(b, f.ROW))
        across.learn_fill(b, j, band, vec(b, f.ROW), value - expected, deviation, ladder)
    note_error(b, j, band, horizon, abs(value - shown) / unit, grown)
    least = (floor_of(channel) - channel[f.ORIGIN] - shown) / (unit * grown)
    climb(b, ladder, (value - shown) / (unit * grown), least, tune(b, 43 if band == 0 else 44))


@inline
def _complete(b: Vec, j: int, value: float) -> None:
    """Learn the examples of channel j that end at this row."""
    channel = mat(b, f.CHANNEL)[j]
    for e in range(f.EXAMPLES):
        example = mat(b, f.PENDING)[j * f.EXAMPLES + e]
        notes = f.notes_of(b, example)
        if notes[f.DUE] == b[ROWS]:
            change = regressions.predict(b, j, f.band_of(notes[f.HORIZON]), example, vec(b, f.SPARE))
            expected = _bounded(channel, notes[f.BASE] + regressions.trust(b, j, f.band_of(notes[f.HORIZON])) * change, notes[f.HORIZON]) + _input_effect(
                b, example, vec(b, f.SPARE)
            )
            _score(b, j, example, value, change, expected, _finished(channel, expected) - channel[f.ORIGIN])


@inline
def _start(b: Vec, j: int, horizon: float, example: Vec) -> None:
    channel, notes = mat(b, f.CHANNEL)[j], f.notes_of(b, example)
    regressions.features(b, j, horizon, b[f.POSITION] + horizon - channel[f.AGE], example)
    notes[f.DUE], notes[f.UNIT] = b[ROWS] + horizon - channel[f.AGE] + 1.0, unit_of(b, channel, horizon)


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
        channel, example, y, mean = mat(b, f.CHANNEL)[j], mat(b, f.UPCOMING)[j], vec(b, Y)[j], vec(b, PREDICTED)[j]
        age, own, settled = channel[f.AGE], mat(b, f.OWN)[j], channel[f.SETTLED]
        deviation = f.notes_of(b, example)[f.UNIT] * phase_factor(b, j, b[f.POSITION]) * growth(b, j, age)
        deviation = math.inf if length(b, X) and _untried(b, j, example) else deviation
        std = vec(b, STD)[j] = _describe(b, j, f.band_of(age), mean, deviation, mat(b, SHAPE), 0, 1)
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
        level = (y if seen else mean) - channel[f.ORIGIN] - channel[f.VALUE] + channel[f.DEVIATION]
        usable = channel[f.SPREAD] > 0.0 and (seen or channel[f.SHARE] > 0.5)
        table[across.DEVIATIONS, j], table[across.KNOWN + 1, j] = (
            level / channel[f.SPREAD] if usable else 0.0,
            1.0 if seen else 0.0,
        )
    return loglik - math.log(product)


@inline
def _pool(b: Vec) -> float:
    """The row's shocks as one, each with the sign that agrees with the rest."""
    total, count, table = 0.0, 0.0, mat(b, f.ACROSS)
    for again in range(2):
        for j in range(length(b, Y)):
            channel, z = mat(b, f.CHANNEL)[j], (vec(b, Y)[j] - vec(b, PREDICTED)[j]) / vec(b, STD)[j]
            if table[across.KNOWN + 1, j] and z == z:
                z = (vec(b, Y)[j] - vec(b, PREDICTED)[j]) / channel[f.CALM] if channel[f.CALM] > 0.0 else 0.0
                z = min(2.5, max(-2.5, z))
                signed = -z if channel[f.SIGN] < -0.1 else z
                if again:
                    channel[f.SIGN] += 0.003 * (z * (total - signed) / math.sqrt(count) - channel[f.SIGN])
                else:
                    total, count = total + signed, count + 1.0
    return total / math.sqrt(max(1.0, count))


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
            channel[f.SUMS + k] = across.DECAYS[k] * channel[f.SUMS + k] + table[across.IMPLIED, j] * channel[f.SETTLED]
        if joined:
            channel[f.LEVEL_CLUE] = table[across.IMPLIED + 1, j] * channel[f.SPREAD]
        vec(b, NOW)[j], observed = y, observed or y == y
        effect = _input_effect(b, example, mat(b, f.EFFECTS)[j])
        if y == y and channel[f.COUNT] > 0.0 and learning:
            value = y - channel[f.ORIGIN]
            _score(b, j, example, value, channel[f.CLAIM], channel[f.OWN_NEXT] + effect, vec(b, PREDICTED)[j] - channel[f.ORIGIN])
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
    if learning and joined and observed:
        across.learn(b)
    pooled = _pool(b)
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
            channel[f.LASTING_LEAD] = table[across.LEADS, j] * channel[f.SETTLED]
            own[f.LEAD] = table[across.LEADS + 1, j] * channel[f.SETTLED]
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
    if learning and b[f.AUTOMATIC] and observed:
        listen(b, pooled)
    elif learning and b[f.AUTOMATIC] and b[f.POOLED] > 0.0:
        listen(b, 0.0)
    for j in range(n):
        if mat(b, f.CHANNEL)[j, f.COUNT] > 0.0:
            _prepare(b, j, learning)
            if joined and learning and int(b[ROWS]) % 16 == 0:
                d, coef = f.feature_count(b), vec(b, f.COEF)
                solve(corner(f.triangle_of(b, j, 0), f.LEAD, f.LEAD), d - f.LEAD, coef)
                mat(b, f.CHANNEL)[j, f.LEAD_WEIGHT] = coef[0] * regressions.trust(b, j, 0)
    return loglik


@kernel
def ahead(b: Vec, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, work: Mat) -> None:
    """A column after the inputs, if there is one, has how far the local clock has moved by each row."""
    d, k, example, coef, held = f.feature_count(b), length(b, X), vec(b, f.SPARE), vec(b, f.COEF), vec(b, X)
    for j in range(length(b, Y)):
        channel, solved, unknown = mat(b, f.CHANNEL)[j], -1, False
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
            if far > f.BAND_ENDS[-1]:  # a trend goes on only if it has held
                value += min(1.0, max(0.0, 4.0 * coef[f.TREND] - 2.0)) * channel[f.SLOPE] * (far - f.BAND_ENDS[-1])
            if channel[f.AGE] > 1.0 and across.partners(b) > 1:
                across.clues(b, j, f.notes_of(b, example), channel[f.AGE] - 1.0, t + 1.0, vec(b, f.ROW))
                value += across.correction(b, j, band, vec(b, f.ROW))
            effect = _input_effect(b, example, tail(coef, d - k)) if channel[f.COUNT] else 0.0
            out[t, j] = _finished(channel, _bounded(channel, value, far) + effect)
            if planes > 1:
                unknown |= k > 0 and _untried(b, j, example)
                deviation = unit_of(b, channel, far) * phase_factor(b, j, position) * growth(b, j, far)
                out[horizon + t, j] = _describe(
                    b, j, band, out[t, j], math.inf if unknown else deviation, out, 2 * horizon + t, horizon
                )


FAMILY = Family(f.LAYOUT, step, expect, ahead)
