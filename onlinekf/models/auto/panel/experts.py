"""A channel's values going into its panel, and the experts' forecasts coming out.

A young panel is started again and again from its ring, so that its profiles use all the cycles that it has seen. A
value that jumps is a suspect, which the filters do not see until the next value confirms it.
"""

import math

from ....linalg.dense import clip, one_if
from ....runtime.fields import Rows
from ....runtime.jit import inline, kernel
from ....runtime.pointers import load_wide, store_wide, tail
from .filters import damped, score_rules, start_filters, update_filters
from .history import ESTIMATED, SPIKED, apply_rules, marks_at, oldest_row, value_at, write_row
from .layout import (
    ALL_SEASONS,
    CELLS,
    ERROR_SIZES,
    FILTERS,
    HISTORY,
    LANES,
    PROFILES,
    RATE_OF,
    SEASONS,
    YOUNG_CELLS,
    YOUTH,
    Habits,
    Panel,
    Panels,
    Season,
    locate,
)
from .profiles import FITTED_CYCLES, between, cells_of, move_cells, set_seasonal_terms, start_profiles, update_profiles

FARTHEST = 1000.0  # rows for which a trend is followed
_JUMP = 9.0  # usual steps
_NEAR_ZERO = 8.0  # a channel is proportional if it is never negative, and its range is within so many of zero
_HABIT_RATE = 0.01


@inline
def _clock_move(panel: Panel, position: float, steps: float) -> float:
    """The rows by which the local clock is put forward on the way to a position, as it is in spring."""
    moved = math.floor(position - panel.position - steps + 0.5)
    return moved if abs(moved) <= panel.seasons[0].period / 20.0 and steps + moved >= 1.0 else 0.0


@kernel
def forecast_experts(panels: Panels, j: int, horizon: float, position: float) -> None:
    """Into `forecasts`, for the row so far after the channel's last value, which stands at `position`."""
    panel = panels.of[j]
    steps = horizon + panel.suspect_lag
    reach = damped(panels, min(steps, FARTHEST))[0]
    set_seasonal_terms(panels, j, position)
    for profile in range(PROFILES):
        filters = panel.filters[profile]
        trend = load_wide(filters.level, 0) + reach * load_wide(filters.slope, 0)
        store_wide(panels.forecasts, profile * LANES, trend * panels.factors[profile] + panels.offsets[profile])
    rules = tail(panels.forecasts, FILTERS)
    apply_rules(panels, j, int(panel.rows) - 1, panel.rows - 1.0 + steps + _clock_move(panel, position, steps), rules)
    rules[6] = panel.habits.last + excess_of(panel)
    rules[7] = panels.forecasts[ALL_SEASONS * LANES] + excess_of(panel)


@inline
def excess_of(panel: Panel) -> float:
    """How far the suspect has jumped, if there is one."""
    return panel.suspect - panel.habits.last if panel.suspect_lag else 0.0


@inline
def error_factor(panels: Panels, j: int, position: float) -> float:
    """How large errors are at this phase of the first season, against their mean."""
    season = panels.of[j].seasons[0]
    if season.period == 0.0:
        return 1.0
    place = locate(season, position, panels.cell_count)
    return max(0.0, 1.0 + between(cells_of(panels, j, ERROR_SIZES), place))


@inline
def _note_error(panels: Panels, j: int, error: float, position: float) -> None:
    panel = panels.of[j]
    errors = panel.errors
    errors.latest[2], errors.latest[1], errors.latest[0] = errors.latest[1], errors.latest[0], error
    rate = max(_HABIT_RATE, 1.0 / panel.filtered)
    if panel.filtered > 6.0:
        error = clip(error, 12.0 * errors.size + panel.habits.step)
    errors.size += rate * (abs(error) - errors.size)
    errors.square += rate * (error * error - errors.square)
    errors.signed_square += rate * (error * abs(error) - errors.signed_square)
    scale = errors.size + 0.01 * panel.habits.step
    if scale == 0.0:
        return
    errors.positive += rate * (error / (abs(error) + 0.1 * scale) - errors.positive)
    season = panel.seasons[0]
    if season.period > 0.0:
        place = locate(season, position, panels.cell_count)
        cells = cells_of(panels, j, ERROR_SIZES)
        rate = max(RATE_OF[ERROR_SIZES], season.period / (2.0 * season.period + panel.filtered))
        miss = abs(error) / scale - 1.0 - between(cells, place)
        move_cells(cells, place, miss * rate * season.size / season.period)


@kernel
def _filter_row(panels: Panels, j: int, row: int, position: float, steps: float) -> None:
    """Score the experts on a row of the ring, and update the filters."""
    panel = panels.of[j]
    value = value_at(panels, j, row)
    set_seasonal_terms(panels, j, position)
    if panel.filtered == 0.0:
        start_filters(panels, j, value)
    else:
        newest = max(row - int(steps), oldest_row(panels, j))
        rules = tail(panels.forecasts, FILTERS)
        apply_rules(panels, j, newest, float(row), rules)
        rules[6] = value_at(panels, j, newest)
        rules[7] = panel.filters[ALL_SEASONS].level[0] + panels.offsets[ALL_SEASONS]
        score_rules(panel, rules, value)
        _note_error(panels, j, update_filters(panels, j, value, steps), position)
    panel.filtered += 1.0


@kernel
def _restart(panels: Panels, j: int) -> None:
    """Fit the profiles to the ring, and run the filters through it."""
    panel = panels.of[j]
    first = oldest_row(panels, j)
    panel.first = float(first)
    panel.filtered = 0.0
    start_profiles(panels, j)
    steps = 0.0
    for row in range(first, int(panel.rows)):
        position = panel.position - (panel.rows - 1.0 - row)
        steps += 1.0
        if not marks_at(panels, j, row) & ESTIMATED:
            _filter_row(panels, j, row, position, steps)
            steps = 0.0
        update_profiles(panels, j, row, position, True)
    longest = max(panel.seasons[0].period, max(panel.seasons[1].period, panel.seasons[2].period))
    young = panel.rows < min(FITTED_CYCLES * longest, 0.8 * HISTORY)
    panel.restart_at = panel.rows + max(2.0, panel.rows // 4.0) if young else math.inf


@inline
def _take_seasons(panels: Panels, j: int, seasons: Rows[Season]) -> bool:
    """Use those of the seasons that the ring holds a cycle of. Returns whether that is a change.

    A long season over a shorter one waits for a second cycle, as one cannot tell its pattern from an event.
    """
    panel = panels.of[j]
    most_cells = min(panels.cell_count, YOUNG_CELLS if panel.rows < YOUTH else CELLS)
    changed = False
    used = 0
    for k in range(SEASONS):
        swapped = 0.0 < seasons[1].period < seasons[0].period and k < 2
        season = seasons[1 - k if swapped else k]
        held = 0.0 < season.period <= min(panel.rows, panels.capacity) - 2.0 and season.size <= most_cells
        untried = used > 0 and season.period > CELLS and panel.rows < 2.0 * season.period
        if held and not untried:
            changed |= panel.seasons[used].period != season.period
            panel.seasons[used].period = season.period
            panel.seasons[used].size = season.size
            used += 1
    for k in range(used, SEASONS):
        changed |= panel.seasons[k].period != 0.0
        panel.seasons[k].period = 0.0
    return changed


@inline
def _note_habits(habits: Habits, value: float, steps: float) -> None:
    if habits.count == 0.0:
        habits.last = habits.low = habits.high = value
    habits.count += 1.0
    habits.since_jump += 1.0
    change = value - habits.last
    rate = max(_HABIT_RATE, 1.0 / max(1.0, habits.count - 1.0))
    if change != 0.0:
        size = min(abs(change), _JUMP * habits.step) if habits.step else abs(change)
        changes_seen = (habits.rises + habits.falls) * (habits.count - 2.0)
        habits.step += max(_HABIT_RATE, 1.0 / (1.0 + changes_seen)) * (size - habits.step)
    if value < habits.low:
        habits.at_low = habits.lately_at_low = 0.0
    habits.low = min(habits.low, value)
    habits.high = max(habits.high, value)
    habits.spacing += max(0.1, rate) * (min(steps, 4.0 * habits.spacing + 1.0) - habits.spacing)
    habits.changes[1], habits.changes[0] = habits.changes[0], change
    habits.rises += rate * ((change > 0.0) - habits.rises)
    habits.falls += rate * ((change < 0.0) - habits.falls)
    habits.has_fallen = max(habits.has_fallen, one_if(change < 0.0))
    habits.flat_run = habits.flat_run + 1.0 if change == 0.0 else 0.0
    habits.lately_at_low += max(0.1, 1.0 / habits.count) * ((value == habits.low) - habits.lately_at_low)
    habits.at_low += max(_HABIT_RATE, 1.0 / habits.count) * ((value == habits.low) - habits.at_low)
    habits.spike_rate *= 1.0 - max(0.002, 1.0 / habits.count)
    habits.last = value


@kernel
def _append(panels: Panels, j: int, value: float, marks: int, position: float, learning: bool) -> None:
    panel = panels.of[j]
    row = int(panel.rows)
    write_row(panels, j, row, value, marks)
    panel.rows += 1.0
    panel.position = position
    update_profiles(panels, j, row, position, learning)


@kernel
def _accept(
    panels: Panels,
    j: int,
    seasons: Rows[Season],
    value: float,
    marks: int,
    position: float,
    steps: float,
    learning: bool,
) -> None:
    """Put estimates in the ring for the gap before a value, and then take the value."""
    panel = panels.of[j]
    habits = panel.habits
    for back in range(min(int(steps) - 1, panels.capacity), 0, -1):
        set_seasonal_terms(panels, j, position - back)
        estimate = panel.filters[ALL_SEASONS].level[2] + panels.offsets[ALL_SEASONS]
        spiked = SPIKED if steps - back == panel.suspect_lag else 0
        _append(panels, j, min(habits.high, max(habits.low, estimate)), ESTIMATED | spiked, position - back, False)
    panel.suspect_lag = 0.0
    _note_habits(habits, value, steps)
    write_row(panels, j, int(panel.rows), value, marks)
    _filter_row(panels, j, int(panel.rows), position, steps)
    _append(panels, j, value, marks, position, learning)
    proportional = one_if(0.0 <= habits.low < _NEAR_ZERO * (habits.high - habits.low) and habits.count >= 5.0)
    if learning and (
        _take_seasons(panels, j, seasons) | (proportional != panel.proportional) | (panel.rows >= panel.restart_at)
    ):
        panel.proportional = proportional
        _restart(panels, j)


@inline
def _recurs(panels: Panels, j: int, value: float, row: float) -> bool:
    """Did a spike, or a value like this one, come a cycle earlier?"""
    panel = panels.of[j]
    found = False
    for number in range(SEASONS):
        earlier = int(row - panel.seasons[number].period + 0.5)
        if oldest_row(panels, j) <= earlier < panel.rows:
            found |= marks_at(panels, j, earlier) & SPIKED != 0
            found |= abs(value - value_at(panels, j, earlier)) < 0.5 * abs(value - panel.habits.last)
    return found


@kernel
def absorb_value(
    panels: Panels, j: int, seasons: Rows[Season], value: float, position: float, steps: float, learning: bool
) -> None:
    """Take a channel's value, so many rows after its last. Without `learning`, the profiles stay as they are."""
    panel = panels.of[j]
    habits = panel.habits
    if panel.suspect_lag:
        lag = panel.suspect_lag
        if abs(value - panel.suspect) < abs(value - habits.last):
            habits.jump = excess_of(panel)
            habits.since_jump = 0.0
            _accept(panels, j, seasons, panel.suspect, SPIKED, position - steps, lag, learning)
        else:
            habits.spike_size += (excess_of(panel) - habits.spike_size) * (0.3 if habits.spike_rate else 1.0)
            habits.spike_rate += max(0.002, 1.0 / habits.count)
            _accept(panels, j, seasons, value, 0, position, lag + steps, learning)
            return
    limit = _JUMP * habits.step * math.sqrt(max(1.0, steps / max(1.0, habits.spacing)))
    jumps = habits.count > 12.0 and 0.0 < limit < abs(value - habits.last)
    if jumps and not _recurs(panels, j, value, panel.rows - 1.0 + steps):
        panel.suspect = value
        panel.suspect_lag = steps
    else:
        _accept(panels, j, seasons, value, SPIKED if jumps else 0, position, steps if habits.count else 1.0, learning)
