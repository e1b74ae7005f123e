"""The table of seasons, and where each row stands in them: by the local clock, or by the sun."""

import math

from ...linalg.dense import clear
from ...runtime.jit import inline, kernel
from ...steps.row import is_observed
from .layout import DAY, NEXT_POSITION, YEAR, AutoState, Seasons
from .panel.layout import CELLS, SEASONS, locate
from .regression.profiles import clear_profiles, is_ready, profile_of, read

_YEAR_CELLS = 36.0  # a year of days has too few cycles for a cell a day
_LONGEST = 700_000.0  # of the calendar's cycles, in rows
_ASKED = 16  # the channels that say whether the pattern has moved by an hour
_BETTER = 0.85  # the share of the misfit that says so
_DOUBTED_DAYS = 10.0  # after the clocks change, the data may undo that for so long


@inline
def cells_for(period: float, yearly: bool) -> float:
    return _YEAR_CELLS if yearly and period > 2 * _YEAR_CELLS else min(float(math.floor(period)), float(CELLS))


@kernel
def begin_season(auto: AutoState, number: int, period: float, found: float) -> None:
    """Give one of the places for a season to this one."""
    season = auto.seasons.table[number]
    season.period = period
    season.elapsed = 0.0
    season.found = found
    season.size = cells_for(period, not found and period == auto.seasons.calendar[YEAR])
    for j in range(0 if auto.asleep else auto.channels):
        clear_profiles(auto.regressions, j, number)


@kernel
def follow_calendar(auto: AutoState) -> None:
    """Start the seasons that were asked for, or the two shortest of the calendar's, once their rows are known."""
    calendar = auto.seasons.calendar
    unit = DAY
    for number in range(SEASONS):
        wanted = auto.seasons.wanted[number]
        season = auto.seasons.table[number]
        period = 0.0
        if auto.seasons.automatic == 0.0:
            period = wanted[0] * (calendar[int(wanted[1])] if wanted[1] else 1.0)
        elif number < 2:
            while unit <= YEAR and not 2.0 <= calendar[unit] <= _LONGEST:
                unit += 1
            period = calendar[unit] if unit <= YEAR else 0.0
            unit += 1
        period = period if period >= 2.0 else 0.0
        if period != season.period and (period or not season.found) and is_observed(calendar[DAY]):
            begin_season(auto, number, period, 0.0)


@inline
def advance_position(seasons: Seasons) -> None:
    """To the next row. If its time is known, it says where that stands on the local clock."""
    told = seasons.calendar[NEXT_POSITION]
    seasons.calendar[NEXT_POSITION] = math.nan
    seasons.position += 1.0
    seasons.doubt = max(0.0, seasons.doubt - 1.0)
    if not is_observed(told):
        return
    jump = told + seasons.slip - seasons.position
    if abs(jump) > 0.75:
        moved = math.floor(told + 0.5) + seasons.slip - seasons.position
        clocks_changed = seasons.dated and abs(moved) == seasons.calendar[DAY] / 24.0
        if clocks_changed and seasons.follows_sun:
            seasons.slip -= moved
        else:
            seasons.position += moved
        if clocks_changed:
            seasons.doubt = _DOUBTED_DAYS * seasons.calendar[DAY]
            seasons.other_side = moved if seasons.follows_sun else -moved
    seasons.dated = 1.0
    seasons.lateness = told + seasons.slip - seasons.position


@inline
def _misfit(auto: AutoState, number: int, position: float) -> float:
    """How badly this row's changes fit those of a season's slow profiles at a position."""
    cell, after, share = locate(auto.seasons.table[number], position, CELLS)
    before = locate(auto.seasons.table[number], position - 1.0, CELLS)
    misfit = 0.0
    for j in range(min(auto.channels, _ASKED)):
        channel = auto.channel[j]
        profile = profile_of(auto.regressions, j, 2 * number + 1)
        if is_observed(auto.y[j]) and channel.age == 1.0 and channel.typical > 0.0:
            expected = read(profile, cell, after, share) - read(profile, before[0], before[1], before[2])
            misfit += min(4.0, abs(auto.y[j] - channel.origin - channel.value - expected) / channel.typical)
    return misfit


@kernel
def follow_clock_changes(auto: AutoState) -> None:
    """Move the position by an hour if the last days' values fit the profile much better so.

    People keep their habits through a change of the clocks, which rows with no times do not show. The sun keeps its
    own, which local times hide.
    """
    seasons = auto.seasons
    day, week = seasons.table[0], seasons.table[1]
    misfits = seasons.slips
    if seasons.calendar[DAY] and not seasons.doubt:
        clear(misfits, 4)
        return
    if day.period % 24.0 != 0.0 or not 0.0 < 4.0 * day.period <= day.elapsed:
        return
    number = 1 if is_ready(week) and week.period == 7.0 * day.period else 0
    hour = day.period / 24.0
    for k in range(3):
        misfits[k] += 0.7 / day.period * (_misfit(auto, number, seasons.position + (k - 1) * hour) - misfits[k])
    side = -1 if misfits[0] < misfits[2] else 1
    possible = side * hour == seasons.other_side if seasons.doubt else abs(seasons.slip + side * hour) <= hour
    misfits[3] = misfits[3] + 1.0 if possible and misfits[1 + side] < _BETTER * misfits[1] else 0.0
    if misfits[3] > 1.5 * day.period:  # and not for a holiday alone
        seasons.position += side * hour
        seasons.slip += side * hour
        seasons.follows_sun = 1.0 - seasons.follows_sun if seasons.doubt else 0.0
        seasons.doubt = 0.0
        misfits[0], misfits[1], misfits[2], misfits[3] = misfits[1], misfits[1 + side], misfits[1], 0.0
