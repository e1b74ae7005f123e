"""`Auto`'s step and forecast. The files beside this one each hold one part of the method."""

import math

from ...linalg.givens import solve
from ...linalg.householder import LOG_2PI
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, tail
from ...steps.family import Family
from ...steps.row import is_observed, switched_on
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
    note_persistence,
    phase_factor,
    unit_of,
)
from .layout import AutoState, Channel
from .memory import remember
from .profiles import follow_clock_changes
from .season_search import CERTAIN, follow_calendar, search_seasons

FILL_STD, FLOOR = RUNGS, RUNGS + 1  # the rows of SHAPE after the quantiles
_GOLDEN = 0.6180339887498949
_LEAST_ERROR = 0.2  # in typical changes: rows of a stuck spell must not outweigh all others
_RESTLESS_WEIGHT = 0.1, 0.3  # how far an example that starts in a restless spell counts for less: near, and far
_BORROWED = 100.0  # until a band has had so many examples, it also learns from those of the band before
_MARGIN = 0.1  # a forecast stays within the range seen, widened by this share of it and by the trend


@inline
def _bounded(channel: Channel, value: float, horizon: float) -> float:
    margin = _MARGIN * (channel.high - channel.low)
    trend = 1.5 * horizon * channel.slope
    return min(channel.high + margin + max(0.0, trend), max(channel.low - margin + min(0.0, trend), value))


@inline
def _input_effect(auto: AutoState, example: Vec, effects: Vec) -> float:
    total = 0.0
    for i in range(auto.inputs):
        total += effects[i] * regressions.input_change(auto, example, i)
    return total


@kernel
def _untried(auto: AutoState, j: int, example: Vec) -> bool:
    """Does an input move that has never been seen to?"""
    d = f.feature_count(auto)
    k = auto.inputs
    found = False
    for i in range(k):
        tried = False
        for band in range(f.BANDS):
            tried |= auto.regressions.information[j * f.BANDS + band, d - k + i] > 0.0
        found |= not tried and abs(regressions.input_change(auto, example, i)) > 0.0
    return found


@inline
def _finished(channel: Channel, value: float) -> float:
    return max(value + channel.origin, floor_of(channel))


@kernel
def expect(auto: AutoState) -> None:
    for j in range(auto.channels):
        channel = auto.channel[j]
        effect = (
            _input_effect(auto, auto.regressions.upcoming[j], auto.regressions.effects[j]) if channel.count else 0.0
        )
        auto.predicted[j] = _finished(channel, channel.next + effect)


@kernel
def _describe(
    auto: AutoState, j: int, band: int, mean: float, deviation: float, shape: Mat, first: int, stride: int
) -> float:
    """Write a prediction's shape in column j, on every `stride`-th row, unless that is 0. Returns its deviation."""
    channel = auto.channel[j]
    ladder = ladder_of(auto, j, band)
    known = channel.count > 1.0 and deviation < math.inf
    std = deviation * ladder.std if known else math.inf
    if stride:
        for rung in range(RUNGS):
            shape[first + rung * stride, j] = mean + deviation * ladder.rungs[rung] if known else mean
        shape[first + FILL_STD * stride, j] = std * min(1.0, ladder.fill_error)
        shape[first + FLOOR * stride, j] = floor_of(channel)
    return std


@kernel
def _describe_next(auto: AutoState, j: int, shape: Mat, first: int, wanted: bool) -> float:
    example = auto.regressions.upcoming[j]
    age = auto.channel[j].age
    deviation = (
        f.notes_of(auto, example).unit
        * phase_factor(auto.regressions, auto.seasons, j, auto.seasons.position)
        * growth(auto.regressions, j, age)
    )
    deviation = math.inf if auto.inputs and _untried(auto, j, example) else deviation
    return _describe(auto, j, f.band_of(age), auto.predicted[j], deviation, shape, first, 1 if wanted else 0)


@inline
def _error_for_weight(channel: Channel, unit: float, horizon: float, grown: float) -> float:
    """Where the next row is nearly certain, `grown` counts in tiny units, and must not multiply the least error."""
    usual = max(channel.slow_error, _LEAST_ERROR * channel.typical)
    restless = usual + _RESTLESS_WEIGHT[0 if horizon == 1.0 else 1] * max(0.0, unit - usual)
    if channel.medium_error > CERTAIN * channel.typical or unit > usual:
        return grown * restless
    return max(grown * unit, usual * min(grown, math.sqrt(horizon)))


@kernel
def _score(auto: AutoState, j: int, example: Vec, value: float, claim: float, expected: float, shown: float) -> None:
    """Learn an example whose row has come. `expected` was its own forecast, and `shown` the one given."""
    channel = auto.channel[j]
    notes = f.notes_of(auto, example)
    horizon = notes.horizon
    band = f.band_of(horizon)
    grown = growth(auto.regressions, j, horizon)
    unit = notes.unit * phase_factor(auto.regressions, auto.seasons, j, auto.seasons.position)
    ladder = ladder_of(auto, j, band)
    if not notes.unit > 0.0:
        return
    if horizon == 1.0:
        note_persistence(
            channel,
            abs(value - shown) / (phase_factor(auto.regressions, auto.seasons, j, auto.seasons.position) * grown),
        )
    deviation = _error_for_weight(channel, notes.unit, horizon, grown)
    regressions.learn(auto, j, band, example, value - notes.base, expected - notes.base, deviation, 1.0)
    regressions.judge(
        auto,
        j,
        band,
        claim / deviation,
        (value - expected) / deviation + regressions.trust(auto, j, band) * claim / deviation,
    )
    if 0 < band < f.BANDS - 1 and auto.regressions.bands[j * f.BANDS + band + 1].seen < _BORROWED:
        regressions.learn(auto, j, band + 1, example, value - notes.base, expected - notes.base, deviation, 0.5)
    if across.partners(auto) > 1 and (horizon > 1.0 or int(auto.rows) % 2 == 0):
        across.clues(auto, j, notes, horizon, 0.0, auto.work.row)
        across.learn_fill(auto, j, band, auto.work.row, value - expected, deviation, ladder)
    note_error(auto.regressions, j, band, horizon, abs(value - shown) / unit, grown)
    least = (floor_of(channel) - channel.origin - shown) / (unit * grown)
    climb(auto, ladder, (value - shown) / (unit * grown), least, CLIMB_RATE[min(band, 1)])


@inline
def _complete(auto: AutoState, j: int, value: float) -> None:
    """Learn the examples of channel j that end at this row."""
    channel = auto.channel[j]
    for e in range(f.EXAMPLES):
        example = auto.regressions.pending[j * f.EXAMPLES + e]
        notes = f.notes_of(auto, example)
        if notes.due == auto.rows:
            change = regressions.predict(auto, j, f.band_of(notes.horizon), example, auto.work.spare)
            expected = _bounded(
                channel, notes.base + regressions.trust(auto, j, f.band_of(notes.horizon)) * change, notes.horizon
            ) + _input_effect(auto, example, auto.work.spare)
            _score(auto, j, example, value, change, expected, _finished(channel, expected) - channel.origin)


@inline
def _start(auto: AutoState, j: int, horizon: float, example: Vec) -> None:
    channel = auto.channel[j]
    notes = f.notes_of(auto, example)
    regressions.features(auto, j, horizon, auto.seasons.position + horizon - channel.age, example)
    notes.due = auto.rows + horizon - channel.age + 1.0
    notes.unit = unit_of(channel, horizon)


@kernel
def _prepare(auto: AutoState, j: int, learning: bool) -> None:
    """Forecast channel j's next row. From a fresh value, start an example in each place that is free."""
    channel = auto.channel[j]
    example = auto.regressions.upcoming[j]
    age = channel.age
    band = f.band_of(channel.age)
    _start(auto, j, age, example)
    channel.claim = regressions.predict(auto, j, band, example, auto.regressions.effects[j])
    own = channel.value + regressions.trust(auto, j, band) * channel.claim
    channel.own_next = channel.next = _bounded(channel, own, age)
    if age > 1.0 and across.partners(auto) > 1:
        across.clues(auto, j, f.notes_of(auto, example), age - 1.0, 1.0, auto.work.row)
        channel.next = _bounded(channel, own + across.correction(auto, j, band, auto.work.row), age)
    started = -1
    for e in range(f.EXAMPLES if learning and age == 1.0 else 0):
        example = auto.regressions.pending[j * f.EXAMPLES + e]
        band = f.EXAMPLE_BANDS[e]
        spacing = channel.spacing
        if f.notes_of(auto, example).due <= auto.rows and band != started:
            draw = (auto.rows + 7.0 * e) * _GOLDEN
            low = f.BAND_ENDS[band - 1]
            high = f.BAND_ENDS[band]
            started = band
            horizon = low + 1.0 + math.floor((draw - math.floor(draw)) * (high - low))
            horizon = spacing * math.ceil(horizon / spacing)  # where a slow channel will have a value
            if spacing < horizon <= f.BAND_ENDS[-1] + spacing:
                _start(auto, j, horizon, example)


@inline
def _compare(auto: AutoState) -> float:
    """Describe the predictions, and set the row's values against them. Returns the log-likelihood."""
    table = auto.across.table
    loglik = 0.0
    product = 1.0
    judged = auto.whitened
    for j in range(auto.channels):
        channel = auto.channel[j]
        y = auto.y[j]
        mean = auto.predicted[j]
        age = channel.age
        own = auto.regressions.own[j]
        settled = channel.shock_size
        std = auto.std[j] = _describe_next(auto, j, auto.shape, 0, True)
        seen = not math.isnan(y) and channel.count > 0.0
        if seen and 0.0 < std < math.inf:
            square = ((y - mean) / std) ** 2
            loglik = loglik - 0.5 * (square + LOG_2PI)
            product = product * std
            judged.squares = judged.squares + square
            judged.count = judged.count + 1.0
            if not 1e-100 < product < 1e100:
                loglik = loglik - math.log(product)
                product = 1.0
        fresh = seen and age == 1.0 and settled > 0.0
        lead = own[f.LEAD] * channel.lead_weight  # what the others added to the forecast is still news to them
        table[across.SHOCKS, j], table[across.KNOWN, j] = ((y - mean + lead) / settled, 1.0) if fresh else (0.0, 0.0)
        if seen and (auto.frozen == 0.0 or settled == 0.0):
            size = abs(y - mean + lead) / math.sqrt(age)
            size = min(size, 10.0 * max(settled, channel.typical)) if settled else size
            channel.shock_size = max(
                0.02 * channel.typical, settled + (size - settled) * max(0.003, 1.0 / channel.count)
            )
        level = (y if seen else mean) - channel.origin - channel.value + channel.deviation
        usable = channel.spread > 0.0 and (seen or channel.share > 0.5)
        table[across.DEVIATIONS, j] = level / channel.spread if usable else 0.0
        table[across.KNOWN + 1, j] = 1.0 if seen else 0.0
    return loglik - math.log(product)


@inline
def _pool(auto: AutoState) -> tuple[float, float]:
    """The row's shocks as one, and its levels, each with the sign that agrees with the rest."""
    shocks = 0.0
    levels = 0.0
    count = 0.0
    for again in range(2):
        for j in range(auto.channels):
            channel = auto.channel[j]
            y = auto.y[j]
            if is_observed(y) and channel.medium_error > 0.0 and channel.spread > 0.0:
                shock = min(2.5, max(-2.5, (y - auto.predicted[j]) / channel.medium_error))
                level = y - channel.origin - channel.baseline[0] - channel.baseline[1]
                level = min(3.0, max(-3.0, level / channel.spread))
                sign = -1.0 if channel.sign < 0.0 else 1.0
                if again:  # it is slow to change sides, as that breaks the series
                    agreed = channel.sign + 0.003 * (
                        level * (levels - sign * level) / math.sqrt(count) + 0.2 * sign - channel.sign
                    )
                    channel.sign = agreed
                else:
                    shocks = shocks + sign * shock
                    levels = levels + sign * level
                    count = count + 1.0
    return shocks / math.sqrt(max(1.0, count)), levels / math.sqrt(max(1.0, count))


@inline
def _take_inputs(auto: AutoState) -> None:
    state = auto.input_sums
    for i in range(auto.inputs):
        value = auto.x[i]
        last = auto.last[i]
        if math.isnan(last) and switched_on(auto, value):
            last = 0.0
            state[f.INPUT_COUNT, i] = auto.rows
        value = value if is_observed(value) else last
        if is_observed(value):
            state[f.INPUT_COUNT, i] += 1.0
            state[f.INPUT_MEAN, i] += (value - state[f.INPUT_MEAN, i]) * max(0.01, 1.0 / state[f.INPUT_COUNT, i])
            auto.last[i] = value
            state[f.INPUT_CHANGE, i] = value - last if is_observed(last) else 0.0


@kernel
def step(auto: AutoState) -> float:
    n = auto.channels
    learning = auto.frozen == 0.0
    calendar = auto.seasons.calendar
    table = auto.across.table
    expect(auto)
    loglik = _compare(auto)
    joined = across.partners(auto) > 1
    observed = False
    if joined:
        across.imply(auto)
    for j in range(n):
        channel = auto.channel[j]
        example = auto.regressions.upcoming[j]
        y = auto.y[j]
        for k in range(3 if joined else 0):
            channel.sums[k] = across.DECAYS[k] * channel.sums[k] + table[across.IMPLIED, j] * channel.shock_size
        if joined:
            channel.level_clue = table[across.IMPLIED + 1, j] * channel.spread
        auto.now[j] = y
        observed = observed or is_observed(y)
        effect = _input_effect(auto, example, auto.regressions.effects[j])
        if is_observed(y) and channel.count > 0.0 and learning:
            value = y - channel.origin
            _score(
                auto,
                j,
                example,
                value,
                channel.claim,
                channel.own_next + effect,
                auto.predicted[j] - channel.origin,
            )
            _complete(auto, j, value)
        elif math.isnan(y):
            auto.now[j] = auto.predicted[j]
            if joined and channel.count > 0.0:
                across.clues(auto, j, f.notes_of(auto, example), channel.age, 0.0, auto.work.row)
                found = channel.own_next + across.correction(auto, j, f.band_of(channel.age), auto.work.row)
                auto.now[j] = _finished(channel, _bounded(channel, found, channel.age) + effect)
    _take_inputs(auto)
    if learning:
        follow_calendar(auto)
        follow_clock_changes(auto)
    if learning and joined and observed:
        across.learn(auto)
    shocks, levels = _pool(auto)
    if joined:
        across.lead(auto)
    for j in range(n):
        channel = auto.channel[j]
        y = auto.y[j]
        if is_observed(y):
            if channel.count == 0.0:
                channel.origin = y
                channel.age = 1.0
                channel.share = 1.0
            error = y - auto.predicted[j] if channel.count else 0.0
            grown = growth(auto.regressions, j, channel.age)
            deviation = grown * max(f.notes_of(auto, auto.regressions.upcoming[j]).unit, channel.slow_error)
            remember(auto, j, y - channel.origin, error, deviation, grown / growth(auto.regressions, j, 1.0), learning)
            own = auto.regressions.own[j]
            notes = f.notes_of(auto, auto.regressions.own[j])
            channel.lasting_lead = table[across.LEADS, j] * channel.shock_size
            own[f.LEAD] = table[across.LEADS + 1, j] * channel.shock_size
            notes.base = channel.value
            notes.residual = channel.level_clue - channel.deviation if joined else 0.0
            for k in range(3):
                notes.marks[k] = channel.sums[k]
            notes.marks[3] = channel.level_clue
        if channel.count > 0.0:
            channel.age += 1.0
    auto.seasons.position += 1.0
    if abs(calendar[0] - auto.seasons.position) > 0.75:
        auto.seasons.position = float(math.floor(calendar[0] + 0.5))
    calendar[0] = math.nan
    for number in range(f.SEASONS if learning else 0):
        auto.seasons.table[number].elapsed += 1.0
    for pool in range(2 if learning and auto.seasons.automatic else 0):
        search_seasons(auto, pool, levels if pool else shocks)
    for j in range(n):
        if auto.channel[j].count > 0.0:
            _prepare(auto, j, learning)
            if joined and learning and int(auto.rows) % 16 == 0:
                d = f.feature_count(auto)
                coef = auto.work.coef
                solve(corner(f.triangle_of(auto, j, 0), f.LEAD, f.LEAD), d - f.LEAD, coef)
                auto.channel[j].lead_weight = coef[0] * regressions.trust(auto, j, 0)
    return loglik


@inline
def _lasting_slope(auto: AutoState, j: int) -> float:
    """A trend goes on beyond the last band only if, within that, it is several times the error."""
    channel = auto.channel[j]
    end = f.BAND_ENDS[-1]
    rise = abs(channel.slope) * end
    error = channel.slow_error * min(growth(auto.regressions, j, end), 2.2 * growth(auto.regressions, j, 0.2 * end))
    return channel.slope * min(1.0, max(0.0, rise / error - 2.5)) if rise else 0.0


@kernel
def ahead(auto: AutoState, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, work: Mat) -> None:
    """A column after the inputs, if there is one, has how far the local clock has moved by each row."""
    if horizon == 1:  # the step has prepared it
        for i in range(auto.inputs):
            auto.x[i] = inputs[0, i]
        expect(auto)
        for j in range(auto.channels):
            out[0, j] = auto.predicted[j]
            if planes > 1:
                out[1, j] = _describe_next(auto, j, out, 2, planes > 2)
        return
    d = f.feature_count(auto)
    k = auto.inputs
    example = auto.work.spare
    coef = auto.work.coef
    held = auto.x
    for j in range(auto.channels):
        channel = auto.channel[j]
        solved = -1
        unknown = False
        lasting = _lasting_slope(auto, j) if channel.age + horizon > f.BAND_ENDS[-1] else 0.0
        for t in range(horizon):
            far = max(1.0, channel.age) + t
            position = auto.seasons.position + t + (inputs[t, k] if columns > k else 0.0)
            band = f.band_of(far)
            if band != solved:
                solve(f.triangle_of(auto, j, band), d, coef)
                solved = band
            for i in range(k):
                held[i] = inputs[t, i]
            regressions.features(auto, j, far, position, example)
            value = 0.0
            for c in range(d - k):
                value += coef[c] * example[c]
            value = channel.value + regressions.trust(auto, j, band) * value
            value += lasting * max(0.0, far - f.BAND_ENDS[-1])
            if channel.age > 1.0 and across.partners(auto) > 1:
                across.clues(auto, j, f.notes_of(auto, example), channel.age - 1.0, t + 1.0, auto.work.row)
                value += across.correction(auto, j, band, auto.work.row)
            effect = _input_effect(auto, example, tail(coef, d - k)) if channel.count else 0.0
            out[t, j] = _finished(channel, _bounded(channel, value, far) + effect)
            if planes > 1:
                unknown |= k > 0 and _untried(auto, j, example)
                deviation = (
                    unit_of(channel, far)
                    * phase_factor(auto.regressions, auto.seasons, j, position)
                    * growth(auto.regressions, j, far)
                )
                out[horizon + t, j] = _describe(
                    auto,
                    j,
                    band,
                    out[t, j],
                    math.inf if unknown else deviation,
                    out,
                    2 * horizon + t,
                    horizon if planes > 2 else 0,
                )


FAMILY = Family(AutoState, step, expect, ahead)
