"""Simulated series: the prior that the weigher learns.

A series is a sum of parts, seen through a link such as counting, and then marred as real feeds are. To improve the
weigher, add a kind of behaviour here. Never shape it to one data set.
"""

import numpy as np
from numba import njit

from .parts import Array, autoregression, between, bursts, chance, cycle, recent_row, season, shocks, switches, wander

# The first and second season, the shortest and longest history, the longest horizon, and the share of series.
CALENDARS = np.array(
    [
        (0, 0, 3, 300, 14, 0.15),  # years, or no calendar
        (0, 0, 200, 2500, 200, 0.05),
        (4, 0, 6, 160, 12, 0.11),
        (12, 0, 10, 400, 24, 0.22),
        (52.1775, 0, 20, 1000, 60, 0.07),
        (7, 365.2425, 10, 2000, 90, 0.14),
        (5, 260.8875, 20, 2000, 60, 0.03),
        (24, 168, 30, 2500, 720, 0.15),
        (48, 336, 96, 2500, 336, 0.025),
        (96, 672, 150, 2500, 192, 0.025),
        (288, 2016, 200, 2500, 288, 0.015),
        (1440, 0, 1000, 3000, 200, 0.005),
        (-1, 0, 60, 1500, 100, 0.02),  # a season of any length, found in the data
    ]
)


@njit
def _trend(count: int, period: float) -> Array:
    """A slope that drifts, and sometimes breaks or dies away."""
    slope = np.ones(count) + between(0.1, 2.5) * wander(count, between(2, 30) * period**0.7)
    if chance(0.2):
        slope[np.random.randint(count) :] += np.random.randn() - 0.5
    if chance(0.15):
        slope *= np.exp(-np.arange(count) / (count * between(0.2, 2)))
    return np.cumsum(slope) * between(0.1, 3.5) / period**0.75 * (1 if chance(0.75) else -0.6)


@njit
def _background(count: int, period: float, fine: bool) -> Array:
    """All but the seasons. A `fine` series has rows of a day or less: it seldom trends, and tends to come back."""
    y = 0.02 * np.random.randn(count)
    if chance(0.07):  # a price
        return np.cumsum(shocks(count) + 0.1 * np.random.randn() * chance(0.3))
    if chance(0.07):  # plain noise, perhaps along a line
        return shocks(count) + np.arange(count) * np.random.randn() * between(0.1, 10) / period * chance(0.6)
    if chance(0.85):
        y += shocks(count) * between(0.05, 1.5)
    if chance(0.6 if fine else 0.75):
        y += np.cumsum(shocks(count)) * between(0.02 if fine else 0.08, 1.2)
    for _ in range(np.random.randint(0, 3) + fine):
        y += autoregression(shocks(count), between(1, 6 * period + 10)) * between(0.2, 4)
    if chance(0.15):
        y += np.cumsum(wander(count, between(1, 5))) * between(0.1, 1)
    if chance(0.12):
        y += cycle(count, between(4, 8 * period + 12)) * between(0.3, 5)
    if chance(0.2 if fine else 0.75):
        y += _trend(count, period)
    if chance(0.1 if fine else 0.02):
        y += bursts(count) * between(1, 15)
    return y


@njit
def _seasons(count: int, first: float, second: float, fine: bool) -> Array:
    y = np.zeros(count)
    if first > 0 and chance(0.88 if first >= 24 else 0.68):
        decay = np.random.uniform(0.5 if first > 12 else 0, 2.2)
        pattern = season(count, first, decay) * between(0.3, 40 if first >= 24 else 10)
        y += pattern
        if second == 7 * first and chance(0.6):
            weekend = (np.arange(count) // first + np.random.randint(7)) % 7 < np.random.randint(1, 3)
            other = between(0.1, 1) * pattern.std() * (0.5 * season(count, first, 1.5) - 1)
            y += weekend * (other - 0.7 * np.random.random() * pattern)
        if fine and chance(0.15):  # holidays
            for day in range(int(count / max(1, first if second == 7 * first else 1))):
                if chance(0.025):
                    rows = int(first) if second == 7 * first else 1
                    y[day * rows : (day + 1) * rows] = 0.4 * y[day * rows : (day + 1) * rows] - pattern.std()
    if second > 0 and chance(0.45):
        y += season(count, second, np.random.uniform(0.7, 2.5)) * between(0.3, 8)
    return y


@njit
def _shift(y: Array) -> None:
    """Changes of level, for good or for a while; or a level that keeps switching."""
    count, usual = len(y), np.abs(y[1:] - y[:-1]).mean()
    if chance(0.3):
        for _ in range(np.random.randint(1, 4)):
            start = recent_row(count)
            stop = count if chance(0.8) else start + int(between(2, count + 2))
            y[start:stop] += np.random.randn() * usual * between(2, 40)
    if chance(0.1):  # brief dips or surges, from which it recovers
        brief = switches(count, between(8, 100), between(1, 6)) - 1
        y += brief * np.abs(1 + 0.4 * np.random.randn(count)) * usual * between(2, 10) * (1 if chance(0.7) else -1)
    if chance(0.06):
        y += switches(count, between(3, 200), between(3, 200)) * usual * between(2, 40)


@njit
def _counts(rate: Array) -> Array:
    """Poisson counts that come in bursts. Some items start late, or stop selling."""
    count, steadiness = len(rate), between(0.3, 30)
    lot = between(1, 12) if chance(0.25) else 1.0
    if chance(0.25):
        rate = rate * (0.02 + switches(count, between(0.3, 2) * count + 1, between(0.1, 2) * count + 1))
    out = np.empty(count)
    for t in range(count):
        out[t] = np.random.poisson(min(rate[t] * np.random.gamma(steadiness, 1 / steadiness), 1e6))
        if lot > 1 and out[t] > 0:
            out[t] += np.random.poisson(out[t] * (lot - 1))
    return out


@njit
def _link(y: Array) -> Array:
    """How the sum of parts shows in the values."""
    y = y - np.median(y)
    spread, kind = y.std() + 1e-9, np.random.random()
    if kind < 0.38:
        return np.exp(np.minimum(y / spread, 12) * between(0.05, 1.0))
    if kind < 0.51:
        return _counts(np.exp(np.minimum(y / spread, 6) * between(0.1, 1.2)) * between(0.03, 40))
    if kind < 0.57:
        return np.maximum(y + spread * np.random.uniform(-0.5, 1.5), 0)
    if kind < 0.595:  # a running total
        return np.cumsum(np.exp(np.minimum(y / spread, 6) * between(0.1, 1))) + between(0.1, 1000)
    if kind < 0.61:  # a share, or a capacity
        return 1 / (1 + np.exp(-y / spread * between(0.5, 3) - np.random.randn()))
    if kind < 0.84:
        return y - y.min() + spread * between(0.02, 20)
    return y


@njit
def _close_and_scale(y: Array, first: float) -> None:
    """For a quantity that cannot be negative: closed times, being switched off, and a change by a factor."""
    count = len(y)
    if first >= 5 and chance(0.05):
        phase = (np.arange(count) + np.random.randint(int(first))) % first
        y *= phase >= first * np.random.uniform(0.1, 0.5)
    if chance(0.03):
        y *= switches(count, between(10, 1000), between(3, 300))
    if chance(0.1):
        y[recent_row(count) :] *= between(0.2, 4)


@njit
def _mar(y: Array, fine: bool) -> None:
    """Faults of the sensor: wild values, stuck spells and rounding."""
    count, spread = len(y), y.std()
    if chance(0.2):
        size = between(1, 30) if chance(0.9) else between(30, 1000)
        upwards = 0.9 if y.min() >= 0 else 0.5
        for _ in range(np.random.randint(1, 3 + count // 100)):
            row = recent_row(count) if chance(0.4) else np.random.randint(count)
            rows = slice(row, row + (1 if chance(0.85) else np.random.randint(2, 5)))
            if chance(upwards):
                y[rows] += spread * size * between(0.5, 2)
            elif upwards > 0.5:
                y[rows] *= np.random.random() * chance(0.5)
            else:
                y[rows] -= spread * size * between(0.5, 2)
    if chance(0.08 if fine else 0.02):
        stuck = switches(count, between(3, 300), between(10, 1000))
        for t in range(1, count):
            y[t] = y[t - 1] if stuck[t] else y[t]
    if chance(0.08) and spread > 0:
        resolution = np.abs(y[1:] - y[:-1]).mean() * between(0.3, 6) + 1e-9
        y[:] = np.floor(y / resolution + 0.5) * resolution


@njit
def series(count: int, first: float, second: float, third: float) -> Array:
    fine = (
        first == 7
        or first == 5
        and chance(0.5)
        or first >= 24
        and second > 0
        or first > 100
        or first == 0
        and count > 330
    )
    y = _background(count, max(first, 1.0), fine) + _seasons(count, first, second, fine)
    if third > 0:
        y += season(count, third, 1.0) * between(1, 20)
    if first == 0 and chance(0.08) or chance(0.02):  # a season that the panel is not told of
        y += season(count, float(np.random.randint(2, 30)), 1.0) * between(0.5, 10)
    _shift(y)
    y = _link(y)
    if y.min() >= 0:
        _close_and_scale(y, first)
    _mar(y, fine)
    return y


@njit
def observed(count: int, first: float) -> Array:
    """Which rows have a value: all; or all but random ones, outages or closed hours; or every so many."""
    seen = np.ones(count, np.bool_)
    if chance(0.08):
        seen &= np.random.random(count) > between(0.01, 0.5)
    if chance(0.06):
        seen &= switches(count, between(20, 500), between(2, 100)) > 0
    if count > 200 and chance(0.03):
        seen &= np.arange(count) % np.random.randint(2, 25) == 0
    if first >= 7 and chance(0.025):
        seen &= np.arange(count) % first < first * np.random.uniform(0.4, 0.9)
    return seen
