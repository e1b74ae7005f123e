"""Seasonal profiles: a running mean for each phase of a season. A cell that is exactly zero has seen nothing."""

import math

from ...linalg.dense import clear
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec
from ...steps.row import is_observed
from . import layout as f
from .layout import AutoState, Regressions, Season

_ASKED, _BETTER = 16, 0.85  # the channels that say whether the clocks have changed; the misfit that says so
_YEAR_CELLS = 36.0  # a year of days has too few cycles for a cell a day


@inline
def profile_of(regressions: Regressions, j: int, number: int) -> Vec:
    return regressions.profiles[j * f.PROFILES_EACH + number]


@inline
def place(season: Season, position: float) -> tuple[int, int, float]:
    """The two cells that a position lies between, and the second one's share."""
    period = season.period
    size = min(season.size, float(f.CELLS))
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
def update(profile: Vec, season: Season, cell: int, after: int, share: float, value: float, rate: float) -> None:
    """`rate` is for one whole cycle. The first cycles are averaged."""
    rate = max(rate, season.period / (season.period + season.elapsed))
    if season.size != season.period:
        rate *= season.size / season.period
    if profile[cell] == 0.0:
        profile[cell] = value + 1e-200
    if share > 0.0 and profile[after] == 0.0:
        profile[after] = value + 1e-200
    change = rate * (value - read(profile, cell, after, share))
    profile[cell] = profile[cell] + (1.0 - share) * change + 1e-200
    if share > 0.0:
        profile[after] = profile[after] + share * change + 1e-200


@inline
def is_ready(season: Season) -> bool:
    return 0.0 < season.period <= season.elapsed


@kernel
def begin(auto: AutoState, number: int, period: float, found: float) -> None:
    """Give one of the places for a season to this one."""
    season = auto.seasons.table[number]
    yearly = not found and period > 2 * _YEAR_CELLS and period == auto.seasons.calendar[3]
    season.period = period
    season.elapsed = 0.0
    season.found = found
    season.size = _YEAR_CELLS if yearly else min(float(math.floor(period)), float(f.CELLS))
    for j in range(auto.channels):
        for kind in range(3 if number == 0 else 2):
            clear(profile_of(auto.regressions, j, 2 * number + kind if kind < 2 else 2 * f.SEASONS), f.CELLS)


@kernel
def follow_clock_changes(auto: AutoState) -> None:
    """Move the position by an hour if the last days' values fit the profile much better so.

    People keep their habits through a change of the clocks, which rows with no times do not show.
    """
    day = auto.seasons.table[0]
    slips = auto.seasons.slips
    number = 0
    if auto.seasons.calendar[1] or day.period % 24.0 != 0.0 or not 0.0 < 4.0 * day.period <= day.elapsed:
        return
    if is_ready(auto.seasons.table[1]) and auto.seasons.table[1].period == 7.0 * day.period:
        number = 1
    hour = day.period / 24.0
    rate = 0.7 / day.period
    for k in range(3):
        cell, after, share = place(auto.seasons.table[number], auto.seasons.position + (k - 1) * hour)
        before = place(auto.seasons.table[number], auto.seasons.position + (k - 1) * hour - 1.0)
        misfit = 0.0
        for j in range(min(auto.channels, _ASKED)):
            channel = auto.channel[j]
            profile = profile_of(auto.regressions, j, 2 * number + 1)
            y = auto.y[j]
            if is_observed(y) and channel.age == 1.0 and channel.typical > 0.0:
                step = read(profile, cell, after, share) - read(profile, before[0], before[1], before[2])
                misfit += min(4.0, abs(y - channel.origin - channel.value - step) / channel.typical)
        slips[k] += rate * (misfit - slips[k])
    side = -1 if slips[0] < slips[2] else 1
    better = slips[1 + side] < _BETTER * slips[1] and abs(auto.seasons.slip + side * hour) <= hour
    slips[3] = slips[3] + 1.0 if better else 0.0
    if slips[3] > 1.5 * day.period:  # and not for a holiday alone
        auto.seasons.position += side * hour
        auto.seasons.slip += side * hour
        slips[0], slips[1], slips[2], slips[3] = slips[1], slips[1 + side], slips[1], 0.0
