"""Which seasons there are: the calendar's, and those that the data repeat with.

The channels are pooled into two series, whose autocorrelations are kept. A sharp season shows in the shocks, as
a comb of peaks. A smooth one hardly does, as the regressions follow it anyway; it shows in the levels, as a cosine.
"""

import math

from ...linalg.dense import add, clear, clip, scale
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, tail
from ...steps.row import is_observed
from . import layout as f
from .layout import DAY, AutoState, Channel, Search, Seasons
from .panel.layout import SEASONS, YOUTH, Season
from .seasons import begin_season

_SHOCKS, _LEVELS = 0, 1
_COMB_EVIDENCE, _COSINE_EVIDENCE = 5.5, 8.0  # standard errors: hundreds of periods are tried, many times over
_LEAST, _LEAST_MULTIPLE, _LEAST_ALONE = 0.03, 0.04, 0.15  # a comb's height: any; on a season in use; on little evidence
_NEAR = 0.06  # two periods so near are the same season
_LEAST_RISE = 0.15  # of the levels' autocorrelation, from its trough
_CERTAIN = 0.1  # one-step errors below this share of a typical change leave nothing to explain
_MEMORY = 6000.0  # rows


@inline
def _lags(seasons: Seasons) -> int:
    return f.LAGS_WITH_CALENDAR if seasons.calendar[DAY] > 0.0 else f.LAGS


@inline
def _correlations(search: Search, pool: int, lags: int) -> Vec:
    products = search.products[pool]
    found = search.scan[0]
    for lag in range(lags):
        found[lag] = products[lag] / products[0] / (1.0 - lag / search.pools[pool].rows)
    return found


@inline
def _comb(correlations: Vec, sums: Vec, period: int, lags: int) -> tuple[float, int]:
    """The mean height of the correlations at a period's multiples over their neighbours; and their number."""
    total = 0.0
    count = 0
    half = period // 2
    for lag in range(period, lags, period):
        low = max(1, lag - half)
        high = min(lags, lag - half + period)
        if lag > 3:
            total = total + correlations[lag] - (sums[high - 1] - sums[low - 1]) / (high - low)
            count = count + 1
    return total / max(1, count) / (1.0 - 1.0 / period), count


@kernel
def _least_height(seasons: Seasons, period: float, count: int) -> float:
    """A season in use leaves echoes at its multiples, and beside them. One from the levels may be a little out."""
    least = _LEAST if period < 100.0 else _LEAST_ALONE
    used = 0
    for number in range(SEASONS):
        used += seasons.table[number].period > 0.0
    for number in range(SEASONS):
        known = seasons.table[number].period
        found = seasons.table[number].found
        if known > 0.0:
            times = math.floor(period / known + 0.5)
            beside = abs(period - known * times)
            if beside == 0.0 and times > 1:
                least = _LEAST_MULTIPLE if count > 3 and used == 1 else _LEAST_ALONE
            elif times == 1 and 0.0 < beside < _NEAR * known and found == 1.0 + _LEVELS:
                pass
            elif (
                times >= 1
                and beside < max(0.12 * known, min(2.5, known / 4))
                or known % period == 0.0
                and known < 200.0
            ):
                return math.inf
    return least


@kernel
def _sharp_season(search: Search, seasons: Seasons, lags: int) -> float:
    """The shortest period whose comb is nearly the highest of those that stand out; or 0."""
    found = _correlations(search, _SHOCKS, lags)
    sums = search.scan[1]
    rough = 0.0
    for number in range(SEASONS):  # what a season in use leaves is no sign of its multiples
        period = max(1, int(seasons.table[number].period + 0.5))
        mean = 0.0
        for lag in range(period, lags if period > 1 else 0, period):
            mean += found[lag] / ((lags - 1) // period)
        for lag in range(period, lags if period > 1 else 0, period):
            found[lag] -= mean
    sums[0] = 0.0
    for lag in range(1, lags):
        sums[lag] = sums[lag - 1] + found[lag]
        rough = rough + (abs(found[lag] - found[lag - 1]) if lag > 4 else 0.0)
    error = max(0.9 * rough / lags, 1.0 / math.sqrt(search.pools[_SHOCKS].weight))  # a long season looks like noise
    best = 0
    highest = 0.0
    for period in range(2, lags):
        height, count = _comb(found, sums, period, lags)
        sure = height * math.sqrt(count * (1.0 - 1.0 / period)) > _COMB_EVIDENCE * error
        if (
            sure
            and height
            > highest + (0.15 * highest + 3.0 * error / math.sqrt(count) if best and period % best == 0 else 0.0)
            and height > _least_height(seasons, float(period), count)
        ):
            best, highest = period, height
    first = seasons.table[0].period
    if (
        best >= 16
        and not (first and best % first == 0.0)
        and _comb(found, sums, best - max(1, best // 32), min(lags, 2 * best))[0] > 0.6 * highest
    ):
        return 0.0  # a smooth season's peak is too flat to place
    return float(best)


@kernel
def _cosine(correlations: Vec, period: float, first: int, stop: int, taper: bool) -> float:
    turn = 2.0 * math.pi / period
    now = math.cos(turn * first)
    before = math.cos(turn * (first - 1))
    factor = 2.0 * math.cos(turn)
    total = 0.0
    for lag in range(first, stop):
        total += correlations[lag] * now * (1.0 - lag / stop if taper else 1.0)
        now, before = factor * now - before, now
    return total


@kernel
def _goes_on(correlations: Vec, period: float, lags: int, rows: float) -> bool:
    """Does a cosine of this period stand out, as much at the far lags as at the near?"""
    background = 1.0 + 2.0 * _cosine(correlations, period, 1, max(8, int(period)), True)  # the spectrum there, blurred
    near = _cosine(correlations, period, int(period) // 2, lags // 2, False)
    far = _cosine(correlations, period, lags // 2, lags, False)
    return far > max(0.6 * near, 0.012 * lags) and near + far > _COSINE_EVIDENCE * background * math.sqrt(
        0.5 * lags / rows
    )


@inline
def _first_peak(correlations: Vec, rises: Vec, lags: int) -> int:
    """The lag of the first high peak after a trough, or 0."""
    trough = 1.0
    highest = 0.0
    for lag in range(1, lags):
        trough = min(trough, correlations[lag])
        rises[lag] = correlations[lag] - trough
        highest = max(highest, rises[lag])
    peak = 0
    for lag in range(1, lags):
        if peak == 0 and rises[lag] > 0.7 * highest or peak > 0 and lag <= 1.4 * peak and rises[lag] > rises[peak]:
            peak = lag
    return peak if highest >= _LEAST_RISE else 0


@inline
def _best_period(correlations: Vec, peak: int, lags: int) -> float:
    """Of a cosine, near a peak: by ever finer grids, on the lags where the background has died away."""
    period = float(peak)
    reach = 0.15 * peak + 0.5
    for _ in range(4 if peak > 4 else 0):
        centre = period
        step = min(reach / 2.0, 0.25 * peak * peak / lags)
        most = -math.inf
        for k in range(-int(reach / step), int(reach / step) + 1):
            fit = _cosine(correlations, centre + k * step, peak // 2, lags, True)
            if fit > most:
                period = centre + k * step
                most = fit
        reach = step / 2.0
    return period


@inline
def _is_known(season: Season, period: float, rows: float) -> bool:
    """Is this period a season in use, or its multiple or overtone, and no better estimate of it?"""
    ratio = max(season.period / period, period / season.period)
    if not abs(ratio - math.floor(ratio + 0.5)) < _NEAR * min(ratio, 3.0):
        return False
    refines = ratio < 1.0 + _NEAR and period != season.period and season.elapsed > 0.3 * rows
    refines &= period % 1.0 == 0.0 or (ratio - 1.0) * rows > 0.2 * period and season.found == 1.0 + _LEVELS
    return not season.found or not refines and period < 1.5 * season.period


@kernel
def _smooth_season(search: Search, seasons: Seasons, lags: int) -> float:
    """The period of the first high peak after a trough, if a cosine goes on with it; or 0."""
    found, rows, first = _correlations(search, _LEVELS, lags), search.pools[_LEVELS].weight, seasons.table[0]
    for times in range(2, 5 if first.found else 0):  # what was found may be an overtone
        if 4.0 * times * first.period < lags and _goes_on(found, times * first.period, lags, rows):
            return times * first.period
    peak = _first_peak(found, search.scan[1], lags)
    if not 2 <= peak <= lags / (2.5 if lags == _lags(seasons) else 3.5):
        return 0.0
    period = _best_period(found, peak, lags)
    if not _goes_on(found, period, lags, rows):
        return 0.0
    whole = float(math.floor(period + 0.5))
    period = whole if abs(period - whole) * lags < 0.12 * period * period else period
    for number in range(SEASONS):
        if _is_known(seasons.table[number], period, rows):
            return 0.0
    return period


@kernel
def _adopt(auto: AutoState, pool: int, period: float) -> None:
    """It replaces a found season that is near it, or its overtone; else takes a free place, or the last found."""
    chosen = -1
    merit = 0
    for number in range(SEASONS):
        season = auto.seasons.table[number]
        near = abs(period - season.period) < _NEAR * period
        if near and not season.found:
            return
        overtone = period % season.period == 0.0 and period <= 4.0 * season.period
        own = 2 if season.period == 0.0 else 0 if not season.found else 3 if near or overtone else 1
        if own > merit or own == merit == 1:
            chosen, merit = number, own
    if chosen >= 0:
        begin_season(auto, chosen, period, 1.0 + pool)
        clear(auto.search.products[_SHOCKS], auto.search.capacity)
        clear(auto.search.history[_SHOCKS], auto.search.capacity)
        auto.search.pools[_SHOCKS].weight = 0.0
        auto.search.pools[_SHOCKS].rows = -2.0 * period - 32.0  # the season needs some cycles to leave the shocks


@kernel
def _explained(auto: AutoState) -> bool:
    """Is a season in use, and every channel all but certain? What is left then repeats with anything."""
    certain = auto.seasons.table[0].period > 0.0
    for j in range(auto.channels):
        certain &= auto.channel[j].medium_error <= _CERTAIN * auto.channel[j].typical
    return certain


@inline
def _record(search: Search, which: int, value: float, lags: int, young: bool) -> None:
    """Add a value to a pool's ring and to its lagged products. A young ring is shifted, to need little room."""
    pool, history, products = search.pools[which], search.history[which], search.products[which]
    head = int(pool.head) - 1 if 1.0 <= pool.head <= lags else lags - 1
    if young:
        head = 0
        lags = min(lags, YOUTH)
        for lag in range(min(lags - 1, int(pool.rows)), 0, -1):
            history[lag] = history[lag - 1]
    history[head] = value
    pool.head = float(head)
    pool.weight += 1.0
    _add_products(products, value, tail(history, head), lags - head)
    if pool.rows > lags - head:
        _add_products(tail(products, lags - head), value, history, head)


@kernel
def _add_products(products: Vec, value: float, past: Vec, count: int) -> None:
    add(products, value, past, count & -4)
    for lag in range(count & -4, count):
        products[lag] += value * past[lag]


@kernel
def _search(auto: AutoState, which: int, value: float) -> None:
    """Take in a row of one of the two pooled series, and now and then look for a season in it."""
    pool, products = auto.search.pools[which], auto.search.products[which]
    lags = _lags(auto.seasons)
    first = auto.seasons.table[0]
    if which == _SHOCKS and not first.found and first.elapsed < 4.0 * first.period < 4.0 * lags:
        return  # the calendar's season is still in the shocks
    pool.rows += 1.0
    if not pool.rows > 0.0:
        return
    lags = min(lags, auto.search.capacity) if not auto.grown else lags
    _record(auto.search, which, value, lags, not auto.grown or auto.rows < YOUTH and pool.head == 0.0)
    rows = int(pool.rows)
    due = rows >= (48 if which == _SHOCKS else 128) and rows % (16 if rows < 128 else 64 if rows < 1024 else 256) == 0
    if not (due and products[0] > 0.0):
        return
    if which == _SHOCKS:
        period = 0.0 if _explained(auto) else _sharp_season(auto.search, auto.seasons, min(lags, rows * 2 // 3))
    else:
        period = _smooth_season(auto.search, auto.seasons, min(lags, rows // 2))
    if not abs(period - pool.candidate) <= (0.02 * period if which == _LEVELS else 0.0):
        pool.candidate = period
        pool.proposed = float(rows)
    elif period > 0.0 and rows >= min(1.25 * pool.proposed, pool.proposed + 256.0):  # it has held
        _adopt(auto, which, period)
        pool.candidate = 0.0
    if pool.weight > _MEMORY:
        scale(products, 0.9, auto.search.capacity)
        pool.weight *= 0.9


@inline
def _pooled_level(channel: Channel, value: float) -> float:
    return clip((value - channel.origin - channel.baseline[0] - channel.baseline[1]) / channel.spread, 3.0)


@inline
def _joins_pool(channel: Channel, value: float) -> bool:
    return is_observed(value) and channel.medium_error > 0.0 and channel.spread > 0.0


@kernel
def search_seasons(auto: AutoState) -> None:
    """Pool the row's shocks, and its levels, each with the sign that agrees with the rest; and search them."""
    shocks = levels = count = 0.0
    for j in range(auto.channels):
        channel = auto.channel[j]
        if _joins_pool(channel, auto.y[j]):
            sign = -1.0 if channel.sign < 0.0 else 1.0
            shocks += sign * clip((auto.y[j] - auto.predicted[j]) / channel.medium_error, 2.5)
            levels += sign * _pooled_level(channel, auto.y[j])
            count += 1.0
    root = math.sqrt(max(1.0, count))
    for j in range(auto.channels):
        channel = auto.channel[j]
        if _joins_pool(channel, auto.y[j]):  # it is slow to change sides, as that breaks the series
            sign = -1.0 if channel.sign < 0.0 else 1.0
            level = _pooled_level(channel, auto.y[j])
            channel.sign += 0.003 * (level * (levels - sign * level) / root + 0.2 * sign - channel.sign)
    _search(auto, _SHOCKS, shocks / root)
    _search(auto, _LEVELS, levels / root)
