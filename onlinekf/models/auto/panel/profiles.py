"""The panel's seasonal profiles: for each phase, a running mean of values against the cycle around them.

A cell of zero is neutral. In a profile that multiplies, a cell is the factor less one.
"""

import math

from ....linalg.dense import clear, clip, copy
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Vec
from ....steps.row import is_observed
from .history import ESTIMATED, marks_at, value_at
from .layout import BASE_OF, MULTIPLIES, PROFILES, RATE_OF, SEASON_OF, SEASONS, Panel, Panels, Place, Season, locate

FITTED_CYCLES = 4.0  # a profile starts from so many cycles at once
_WILD = 5.0  # a value moves a cell as if it were at most so many usual distances from it
_HUBER = 2.5  # at the start, a value beyond so many counts for less
_LEAST_FACTOR = 0.1  # that a value is divided by


@inline
def cells_of(panels: Panels, j: int, profile: int) -> Vec:
    return panels.cells_of[j * PROFILES + profile]


@inline
def between(cells: Vec, place: Place) -> float:
    cell, after, share = place
    return cells[cell] + share * (cells[after] - cells[cell])


@inline
def _multiplies(panel: Panel, profile: int) -> bool:
    return MULTIPLIES[profile] and panel.proportional == 1.0


@inline
def _term(panels: Panels, j: int, profile: int, place: Place) -> None:
    """A profile's offset and factor, from its base's. One whose season is not in use is the same as its base."""
    panel = panels.of[j]
    offset = panels.offsets[BASE_OF[profile]]
    factor = panels.factors[BASE_OF[profile]]
    if panel.seasons[SEASON_OF[profile]].period > 0.0:
        term = between(cells_of(panels, j, profile), place)
        if _multiplies(panel, profile):
            factor *= max(0.0, 1.0 + term)
        else:
            offset += term
    panels.offsets[profile] = offset
    panels.factors[profile] = factor


@inline
def _place(panels: Panels, j: int, number: int, position: float) -> Place:
    season = panels.of[j].seasons[number]
    return locate(season, position, panels.cell_count) if season.period > 0.0 else (0, 0, 0.0)


@kernel
def set_seasonal_terms(panels: Panels, j: int, position: float) -> None:
    """Each profile's offset and factor at a position. It is written out, so that the compiler knows each profile."""
    first, second, third = (
        _place(panels, j, 0, position),
        _place(panels, j, 1, position),
        _place(panels, j, 2, position),
    )
    panels.offsets[0], panels.factors[0] = 0.0, 1.0
    _term(panels, j, 1, first)
    _term(panels, j, 2, first)
    _term(panels, j, 3, first)
    _term(panels, j, 4, first)
    _term(panels, j, 5, second)
    _term(panels, j, 6, second)
    _term(panels, j, 7, third)


@inline
def _departure(panels: Panels, j: int, profile: int, value: float, centre: float) -> float:
    """What a cell should be, by one value. The seasonal terms must be those of its row. NaN if it cannot tell."""
    panel = panels.of[j]
    base = BASE_OF[profile]
    if not _multiplies(panel, profile):
        return value - centre - panels.offsets[base]
    if panels.factors[base] < _LEAST_FACTOR or not centre > 0.0:
        return math.nan
    return value / (centre * panels.factors[base]) - 1.0


@inline
def move_cells(cells: Vec, place: Place, change: float) -> None:
    cell, after, share = place
    cells[cell] += (1.0 - share) * change
    cells[after] += share * change


@inline
def _window(season: Season) -> int:
    return int(season.period + 0.5)


@inline
def _slide(panels: Panels, j: int, number: int, row: int) -> float:
    """Move a season's window on to end at `row`. Returns the mean of the cycle around the window's middle."""
    panel = panels.of[j]
    window = _window(panel.seasons[number])
    before = panel.window_sums[number]
    total = before + value_at(panels, j, row)
    if row - window >= panel.first:
        total -= value_at(panels, j, row - window)
        if row & (panels.capacity - 1) == 0:  # or rounding errors would stay in the sum for ever
            total = 0.0
            for back in range(min(window, panels.capacity)):
                total += value_at(panels, j, row - back)
    panel.window_sums[number] = total
    return (total if window % 2 else 0.5 * (total + before)) / window


@inline
def _learn_cell(
    panels: Panels, j: int, profile: int, place: Place, value: float, centre: float, least_rate: float
) -> None:
    panel, cells = panels.of[j], cells_of(panels, j, profile)
    season = panel.seasons[SEASON_OF[profile]]
    miss = _departure(panels, j, profile, value, centre) - between(cells, place)
    if is_observed(miss):
        usual = panel.profile_errors[profile]
        usual += 0.03 * (min(abs(miss), 8.0 * usual + 0.01 * abs(miss)) - usual)
        panel.profile_errors[profile] = usual
        rate = max(RATE_OF[profile], least_rate) * season.size / season.period
        move_cells(cells, place, rate * clip(miss, _WILD * usual))


@kernel
def update_profiles(panels: Panels, j: int, row: int, position: float, learning: bool) -> None:
    """Row `row` completes the cycle around an earlier one, which each season's profiles now learn."""
    panel = panels.of[j]
    for number in range(SEASONS):
        season = panel.seasons[number]
        if season.period == 0.0:
            break
        centre = _slide(panels, j, number, row)
        half = _window(season) // 2
        if not learning or row - 2 * half < panel.first or marks_at(panels, j, row - half) & ESTIMATED:
            continue
        value = value_at(panels, j, row - half)
        place = locate(season, position - half, panels.cell_count)
        rate = season.period / (FITTED_CYCLES * season.period + row - panel.first)
        if number == 0:
            panels.offsets[0], panels.factors[0] = 0.0, 1.0
            _learn_cell(panels, j, 1, place, value, centre, rate)
            _learn_cell(panels, j, 2, place, value, centre, rate)
            _learn_cell(panels, j, 3, place, value, centre, rate)
            _learn_cell(panels, j, 4, place, value, centre, rate)
            continue
        set_seasonal_terms(panels, j, position - half)
        if number == 1:
            _learn_cell(panels, j, 5, place, value, centre, rate)
            _learn_cell(panels, j, 6, place, value, centre, rate)
        else:
            _learn_cell(panels, j, 7, place, value, centre, rate)


@kernel
def _centred_means(panels: Panels, j: int, number: int, count: int) -> None:
    """Of the first `count` rows, in `centres`. Near the ends they follow a straight line."""
    panel = panels.of[j]
    half = _window(panel.seasons[number]) // 2
    centres = panels.centres
    panel.window_sums[number] = 0.0
    for i in range(count):
        centre = _slide(panels, j, number, int(panel.first) + i)
        if i >= 2 * half:
            centres[i - half] = centre
    panel.window_sums[number] = 0.0
    last = count - half - 1
    slope = (centres[last] - centres[half]) / max(last - half, 2 * half)
    for i in range(1, half + 1):
        centres[half - i] = centres[half] - slope * i
        centres[last + i] = centres[last] + slope * i


@kernel
def _refit(panels: Panels, j: int, profile: int, count: int, limit: float) -> float:
    """Make each cell a weighted mean of its departures, by Huber's weights. Returns their mean distance before."""
    panel = panels.of[j]
    season = panel.seasons[SEASON_OF[profile]]
    cells = cells_of(panels, j, profile)
    sums, weights = panels.cell_sums[0], panels.cell_sums[1]
    clear(sums, panels.cell_count)
    clear(weights, panels.cell_count)
    panels.offsets[0], panels.factors[0] = 0.0, 1.0
    distance = seen = 0.0
    for i in range(count):
        row = int(panel.first) + i
        position = panel.position - (panel.rows - 1.0 - row)
        if BASE_OF[profile]:
            set_seasonal_terms(panels, j, position)
        departure = _departure(panels, j, profile, value_at(panels, j, row), panels.centres[i])
        if is_observed(departure) and not marks_at(panels, j, row) & ESTIMATED:
            place = locate(season, position, panels.cell_count)
            miss = abs(departure - between(cells, place))
            weight = limit / miss if miss > limit else 1.0
            move_cells(sums, place, weight * departure)
            move_cells(weights, place, weight)
            distance += miss
            seen += 1.0
    for cell in range(panels.cell_count):
        cells[cell] = sums[cell] / weights[cell] if weights[cell] > 0.0 else 0.0
    return distance / max(1.0, seen)


@kernel
def start_profiles(panels: Panels, j: int) -> None:
    """Fit each profile to the first few cycles in the ring."""
    panel = panels.of[j]
    for profile in range(PROFILES):
        clear(cells_of(panels, j, profile), panels.cell_count)
    count = 0
    for profile in range(1, PROFILES):
        number = SEASON_OF[profile]
        if panel.seasons[number].period == 0.0:
            break
        if profile == 1 or number != SEASON_OF[profile - 1]:
            count = int(min(panel.rows - panel.first, FITTED_CYCLES * panel.seasons[number].period))
            _centred_means(panels, j, number, count)
        elif _multiplies(panel, profile) == _multiplies(panel, profile - 1) and number == 0:  # only the rates differ
            copy(cells_of(panels, j, profile), cells_of(panels, j, profile - 1), panels.cell_count)
            panel.profile_errors[profile] = panel.profile_errors[profile - 1]
            continue
        usual = _refit(panels, j, profile, count, math.inf)
        for _ in range(2):
            usual = _refit(panels, j, profile, count, _HUBER * usual)
        panel.profile_errors[profile] = usual
