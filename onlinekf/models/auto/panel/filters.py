"""Steady-state filters of a level and a damped slope, on a channel less each of its profiles, and their losses.

    level += damping slope + gain error        slope = damping slope + slope_gain error

They start diffuse: their gains are those of a mean, or of a straight line, until the steady ones pass them.
"""

import math

from ....linalg.dense import clear
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Vec, Wide, greater, lane, lesser, load_wide, magnitude, splat_wide, store_wide
from .layout import DAMPING, LEVEL_GAIN, PROFILES, SLOPE_GAIN, SLOPED, UNCLIPPED, Filters, Panel, Panels

_CLIP = 4.0  # usual errors
_REFERENCE_LANE = 1  # of the filter on all seasons whose errors stand for the panel's


@inline
def damped(panels: Panels, steps: float) -> tuple[Wide, Wide]:
    """The sum of each filter's damping to the powers 1 to `steps`, and the last of those powers."""
    damping = load_wide(panels.gains[DAMPING], 0)
    total, power = splat_wide(0.0), splat_wide(1.0)
    stretch_total = stretch_power = damping
    left = int(steps)
    while left > 0:
        if left & 1:
            total = total + power * stretch_total
            power = power * stretch_power
        stretch_total = stretch_total + stretch_power * stretch_total
        stretch_power = stretch_power * stretch_power
        left >>= 1
    return total, power


@inline
def _follow(mean: Vec, value: Wide, rate: float) -> None:
    old = load_wide(mean, 0)
    store_wide(mean, 0, old + rate * (value - old))


@inline
def _span(panel: Panel) -> float:
    """Rows between far forecasts: about a cycle, but not exactly, so that they start from every phase."""
    return min(48.0, max(4.0, panel.seasons[0].period)) + 1.0


@inline
def _loss_rates(panel: Panel) -> tuple[float, float, float]:
    count, span = panel.filtered, _span(panel)
    youthful = 2.0 / (count + 1.0)
    return max(0.25, 1.0 / count), max(0.3 / (span + 6.0), youthful), max(0.2 / span, youthful)


@inline
def _gains(panels: Panels, count: float, steps: float) -> tuple[Wide, Wide]:
    steady = load_wide(panels.gains[LEVEL_GAIN], 0)
    sloped = load_wide(panels.gains[SLOPED], 0)
    of_mean = 1.0 / (count + 1.0)
    of_line = 2.0 * (2.0 * count + 1.0) * of_mean / (count + 2.0)
    level = greater(lesser(steady * math.sqrt(steps), splat_wide(1.0)), of_mean + sloped * (of_line - of_mean))
    slope = greater(load_wide(panels.gains[SLOPE_GAIN], 0), steady * (1.0 / count))
    slope = greater(slope, splat_wide(6.0 * of_mean / (count + 2.0)))
    return level, sloped * slope * (1.0 / steps)


@kernel
def start_filters(panels: Panels, j: int, value: float) -> None:
    """At the first value. The seasonal terms must be those of its row."""
    panel = panels.of[j]
    for profile in range(PROFILES):
        filters = panel.filters[profile]
        clear(filters.cells, _FILTERS_WIDTH)
        level = splat_wide((value - panels.offsets[profile]) / max(panels.factors[profile], 0.1))
        store_wide(filters.level, 0, level)
        store_wide(filters.far_level, 0, level)
    panel.since_renewal = 0.0


_FILTERS_WIDTH = Filters.width


@kernel
def update_filters(panels: Panels, j: int, value: float, steps: float) -> float:
    """Take a value so many rows after the last. The seasonal terms must be those of its row.

    Returns the reference filter's error.
    """
    panel = panels.of[j]
    reach, decay = damped(panels, steps)
    level_gain, slope_gain = _gains(panels, panel.filtered, steps)
    recent_rate, lasting_rate, far_rate = _loss_rates(panel)
    usual_rate = max(0.1, 1.0 / panel.filtered)
    per_row = 1.0 / math.sqrt(steps)
    least_limit = 0.1 * panel.habits.step if panel.filtered > 6.0 else math.inf
    panel.since_renewal += steps
    renews = panel.since_renewal >= _span(panel)
    if renews:
        panel.since_renewal = 0.0
    error = splat_wide(0.0)
    for profile in range(PROFILES):
        filters = panel.filters[profile]
        factor = panels.factors[profile]
        adjusted = value - panels.offsets[profile]
        level = load_wide(filters.level, 0) + reach * load_wide(filters.slope, 0)
        far_level = load_wide(filters.far_level, 0) + reach * load_wide(filters.far_slope, 0)
        error = adjusted - factor * level
        size = magnitude(error) * per_row
        limit = _CLIP * load_wide(filters.usual, 0) + least_limit

        _follow(filters.usual, lesser(size, 2.0 * limit), usual_rate)
        _follow(filters.losses.recent, size, recent_rate)
        _follow(filters.losses.lasting, lesser(size, 3.0 * limit), lasting_rate)
        _follow(filters.losses.far, lesser(magnitude(adjusted - factor * far_level), 10.0 * limit), far_rate)

        limit = limit * math.sqrt(steps) + load_wide(panels.gains[UNCLIPPED], 0) * size
        change = greater(lesser(error, limit), 0.0 - limit) * (factor / max(factor * factor, 0.25))
        level = level + level_gain * change
        slope = decay * load_wide(filters.slope, 0) + slope_gain * change
        store_wide(filters.level, 0, level)
        store_wide(filters.slope, 0, slope)
        store_wide(filters.far_level, 0, level if renews else far_level)
        store_wide(filters.far_slope, 0, slope if renews else decay * load_wide(filters.far_slope, 0))
    return lane(error, _REFERENCE_LANE) * per_row


@inline
def score_rules(panel: Panel, forecasts: Vec, value: float) -> None:
    """A rule hardly depends on the horizon, so its far loss is its lasting one, less clipped."""
    recent_rate, lasting_rate, far_rate = _loss_rates(panel)
    losses = panel.rule_losses
    size = magnitude(value - load_wide(forecasts, 0))
    limit = 8.0 * load_wide(losses.lasting, 0) + (panel.habits.step if panel.filtered > 6.0 else math.inf)
    _follow(losses.recent, size, recent_rate)
    _follow(losses.lasting, lesser(size, limit), lasting_rate)
    _follow(losses.far, lesser(size, 4.0 * limit), far_rate)
