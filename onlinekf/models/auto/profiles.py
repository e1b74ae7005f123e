"""Seasonal profiles: a running mean for each phase of a season. A cell that is exactly zero has seen nothing."""

import math

from ...linalg.dense import clear
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, length, mat, vec
from ...statespace.family import Y
from . import layout as f

_ASKED, _BETTER = 16, 0.85  # the channels that say whether the clocks have changed; the misfit that says so
_YEAR_CELLS = 36.0  # a year of days has too few cycles for a cell a day


@inline
def profile_of(b: Vec, j: int, number: int) -> Vec:
    return mat(b, f.PROFILES)[j * f.PROFILES_EACH + number]


@inline
def place(season: Vec, position: float) -> tuple[int, int, float]:
    """The two cells that a position lies between, and the second one's share."""
    period, size = season[f.PERIOD], min(season[f.SIZE], float(f.CELLS))
    at = position - period * math.floor(position / period)
    if size != period:
        at *= size / period
    cell = int(at) if 0.0 <= at < size else 0
    return cell, cell + 1 if cell + 1 < size else 0, at - cell


@inline
def read(profile: Vec, cell: int, after: int, share: float) -> float:
    if share == 0.0 or profile[cell] == 0.0 or profile[after] == 0.0:
        return profile[cell]
    return profile[cell] + share * (profile[after] - profile[cell])


@inline
def update(profile: Vec, season: Vec, cell: int, after: int, share: float, value: float, rate: float) -> None:
    """`rate` is for one whole cycle. The first cycles are averaged."""
    rate = max(rate, season[f.PERIOD] / (season[f.PERIOD] + season[f.ELAPSED]))
    if season[f.SIZE] != season[f.PERIOD]:
        rate *= season[f.SIZE] / season[f.PERIOD]
    if profile[cell] == 0.0:
        profile[cell] = value + 1e-200
    if share > 0.0 and profile[after] == 0.0:
        profile[after] = value + 1e-200
    change = rate * (value - read(profile, cell, after, share))
    profile[cell] = profile[cell] + (1.0 - share) * change + 1e-200
    if share > 0.0:
        profile[after] = profile[after] + share * change + 1e-200


@inline
def is_ready(season: Vec) -> bool:
    return 0.0 < season[f.PERIOD] <= season[f.ELAPSED]


@kernel
def begin(b: Vec, number: int, period: float, found: float) -> None:
    """Give one of the places for a season to this one."""
    season = mat(b, f.SEASON)[number]
    yearly = not found and period > 2 * _YEAR_CELLS and period == vec(b, f.CALENDAR)[3]
    season[f.PERIOD], season[f.ELAPSED], season[f.FOUND] = period, 0.0, found
    season[f.SIZE] = _YEAR_CELLS if yearly else min(float(math.floor(period)), float(f.CELLS))
    for j in range(length(b, Y)):
        for kind in range(3 if number == 0 else 2):
            clear(profile_of(b, j, 2 * number + kind if kind < 2 else 2 * f.SEASONS), f.CELLS)


@kernel
def follow_clock_changes(b: Vec) -> None:
    """Move the position by an hour if the last days' values fit the profile much better so.

    People keep their habits through a change of the clocks, which rows with no times do not show.
    """
    day, slips, number = mat(b, f.SEASON)[0], vec(b, f.SLIPS), 0
    if vec(b, f.CALENDAR)[1] or day[f.PERIOD] % 24.0 != 0.0 or not 0.0 < 4.0 * day[f.PERIOD] <= day[f.ELAPSED]:
        return
    if is_ready(mat(b, f.SEASON)[1]) and mat(b, f.SEASON)[1, f.PERIOD] == 7.0 * day[f.PERIOD]:
        number = 1
    hour, rate = day[f.PERIOD] / 24.0, 0.7 / day[f.PERIOD]
    for k in range(3):
        cell, after, share = place(mat(b, f.SEASON)[number], b[f.POSITION] + (k - 1) * hour)
        before = place(mat(b, f.SEASON)[number], b[f.POSITION] + (k - 1) * hour - 1.0)
        misfit = 0.0
        for j in range(min(length(b, Y), _ASKED)):
            channel, profile, y = mat(b, f.CHANNEL)[j], profile_of(b, j, 2 * number + 1), vec(b, Y)[j]
            if y == y and channel[f.AGE] == 1.0 and channel[f.TYPICAL] > 0.0:
                step = read(profile, cell, after, share) - read(profile, before[0], before[1], before[2])
                misfit += min(4.0, abs(y - channel[f.ORIGIN] - channel[f.VALUE] - step) / channel[f.TYPICAL])
        slips[k] += rate * (misfit - slips[k])
    side = -1 if slips[0] < slips[2] else 1
    better = slips[1 + side] < _BETTER * slips[1] and abs(b[f.SLIP] + side * hour) <= hour
    slips[3] = slips[3] + 1.0 if better else 0.0
    if slips[3] > 1.5 * day[f.PERIOD]:  # and not for a holiday alone
        b[f.POSITION] += side * hour
        b[f.SLIP] += side * hour
        slips[0], slips[1], slips[2], slips[3] = slips[1], slips[1 + side], slips[1], 0.0
