"""Which seasons there are: the calendar's, and those that the one-step errors still repeat with.

The channels' shocks are pooled into one series, whose autocorrelations are kept. A period's score is the sum of
those at its multiples, each less its neighbours' mean, in standard errors.
"""

import math

from ...linalg.dense import add, clear, scale
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, mat, tail, vec
from . import layout as f
from .profiles import begin
from .regressions import unsettle

_EVIDENCE = 5.5  # standard errors: some hundreds of periods are tried, many times over
_BESIDE_CALENDAR = 1.3  # times that, where the calendar has given the likely seasons
_LEAST = 0.025  # a mean autocorrelation that is not worth a season
_MEMORY = 6000.0  # rows
_LONGEST = 700_000.0  # of the calendar's cycles, in rows


@kernel
def follow_calendar(b: Vec) -> None:
    """Start the seasons that were asked for, or the two shortest of the calendar's, once their rows are known."""
    calendar, unit = vec(b, f.CALENDAR), 1
    for number in range(f.SEASONS):
        wanted, season, period = mat(b, f.WANTED)[number], mat(b, f.SEASON)[number], 0.0
        if b[f.AUTOMATIC] == 0.0:
            period = wanted[0] * (calendar[int(wanted[1])] if wanted[1] else 1.0)
        elif number < 2:
            while unit < 4 and not 2.0 <= calendar[unit] <= _LONGEST:
                unit += 1
            period, unit = calendar[unit] if unit < 4 else 0.0, unit + 1
        period = period if period >= 2.0 else 0.0
        if period != season[f.PERIOD] and (period or not season[f.FOUND]) and calendar[1] == calendar[1]:
            begin(b, number, period, False)


@inline
def _lags(b: Vec) -> int:
    return f.LAGS_WITH_CALENDAR if vec(b, f.CALENDAR)[1] > 0.0 else f.LAGS


@inline
def _comb(scores: Vec, sums: Vec, period: int, lags: int) -> tuple[float, int]:
    total, count, half = 0.0, 0, period // 2
    for lag in range(period, lags, period):
        low, high = max(1, lag - half), min(lags, lag - half + period)
        if lag > 3:
            total, count = total + scores[lag] - (sums[high - 1] - sums[low - 1]) / (high - low), count + 1
    return total / math.sqrt(max(1, count) * (1.0 - 1.0 / period)), count


@inline
def _sharpen(scores: Vec, period: int, lags: int) -> int:
    """A smooth season's peak is too flat to place, but its cosine fits all the lags."""
    best, most = period, -math.inf
    for trial in range(period - period // 8, period + period // 8 + 1):
        total = 0.0
        for lag in range(trial // 4, lags):
            total += scores[lag] * math.cos(2.0 * math.pi * lag / trial)
        if total > most:
            best, most = trial, total
    return best


@kernel
def _scan(b: Vec) -> int:
    """The best period that is not in use, or 0."""
    products, scores, sums, rows = vec(b, f.PRODUCTS), mat(b, f.SCAN)[0], mat(b, f.SCAN)[1], b[f.POOLED]
    lags = min(_lags(b), int(0.75 * b[f.LISTENED]))
    if not products[0] > 0.0:
        return 0
    for lag in range(1, lags):
        scores[lag] = products[lag] / products[0] * math.sqrt(rows / (1.0 - lag / b[f.LISTENED]))
    for number in range(f.SEASONS):  # what a season in use leaves is no sign of its multiples
        period, mean = int(mat(b, f.SEASON)[number, f.PERIOD] + 0.5), 0.0
        for lag in range(period, lags if period > 0 else 0, max(1, period)):
            mean += scores[lag] / ((lags - 1) // period)
        for lag in range(period, lags if period > 0 else 0, max(1, period)):
            scores[lag] -= mean
    sums[0] = 0.0
    for lag in range(1, lags):
        sums[lag] = sums[lag - 1] + scores[lag]
    best, most = 0, _EVIDENCE * (_BESIDE_CALENDAR if lags <= f.LAGS_WITH_CALENDAR == _lags(b) else 1.0)
    for period in range(2, lags):
        score, count = _comb(scores, sums, period, lags)
        if score > most and score > _LEAST * math.sqrt(count * rows) and (count > 1 or lags == _lags(b)):
            best, most = period, score
    if (
        best >= 16
        and _comb(scores, sums, best + best // 16, min(lags, 3 * best))[0]
        > 0.7 * _comb(scores, sums, best, min(lags, 3 * best))[0]
    ):
        best = _sharpen(scores, best, lags)
    return best


@inline
def _adopt(b: Vec, period: float) -> None:
    """It takes a free place; else that of a found season which it is near to or a multiple of; else the last found."""
    chosen, merit = -1, 0
    for number in range(f.SEASONS):
        season = mat(b, f.SEASON)[number]
        near = abs(period - season[f.PERIOD]) < 0.05 * period
        beside = period - season[f.PERIOD] * math.floor(period / season[f.PERIOD] + 0.5)  # what its profile leaves
        if period == season[f.PERIOD] or near and not season[f.FOUND] or not near and period > 8.0 and 0.0 < abs(beside) < min(3.0, season[f.PERIOD] / 4):
            return
        own = (
            3
            if season[f.PERIOD] == 0.0
            else 0
            if not season[f.FOUND]
            else 4
            if near
            else 2
            if period % season[f.PERIOD] == 0.0
            else 1
        )
        if own > merit or own == merit == 1:
            chosen, merit = number, own
    if chosen >= 0:
        begin(b, chosen, period, True)
        unsettle(b, chosen)
        clear(vec(b, f.PRODUCTS), f.LAGS)
        clear(vec(b, f.HISTORY), f.LAGS)
        b[f.POOLED], b[f.LISTENED] = 0.0, -2.0 * period  # its profile needs some cycles


@kernel
def listen(b: Vec, shock: float) -> None:
    """Take in a row's pooled shock, and now and then look for a season."""
    b[f.LISTENED] += 1.0
    if b[f.LISTENED] <= 0.0:
        return
    history, products, lags = vec(b, f.HISTORY), vec(b, f.PRODUCTS), _lags(b)
    head = int(b[f.HEAD]) - 1 if 0.0 < b[f.HEAD] <= lags else lags - 1
    history[head], b[f.HEAD] = shock, float(head)
    b[f.POOLED] += 1.0
    whole = (lags - head) & -4
    add(products, shock, tail(history, head), whole)
    for lag in range(whole, lags - head):
        products[lag] += shock * history[head + lag]
    if b[f.LISTENED] > lags - head:
        add(tail(products, lags - head), shock, history, head & -4)
        for i in range(head & -4, head):
            products[lags - head + i] += shock * history[i]
    rows = int(b[f.LISTENED])
    if rows >= 32 and rows % (16 if rows < 128 else 64 if rows < 1024 else 256) == 0:
        period = _scan(b)
        if period > 0:
            _adopt(b, float(period))
        if b[f.POOLED] > _MEMORY:
            scale(products, 0.9, f.LAGS)
            b[f.POOLED] *= 0.9
