"""Steady-state filters of a level and a damped slope, on a channel less each of its profiles, and their losses.

    level += damping slope + gain error        slope = damping slope + slope_gain error

They start diffuse: their gains are those of a mean, or of a straight line, until the steady ones pass them.
"""

import math

from ....linalg.dense import clear
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Vec, Wide, greater, lane, lesser, load_wide, magnitude, splat_wide, store_wide
from .layout import DAMPING, LEVEL_GAIN, PROFILES, SLOPE_GAIN, SLOPED, UNCLIPPED, Filters, Panel, Panels, Projection

_FILTERS_WIDTH = Filters.width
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
def _loss_rates(panel: Panel) -> tuple[float, float, float, float]:
    count, span = panel.filtered, _span(panel)
    youthful = 2.0 / (count + 1.0)
    return (
        max(0.25, 1.0 / count),
        max(0.3 / (span + 6.0), youthful),
        max(0.2 / span, youthful),
        max(0.001, 0.7 * youthful),
    )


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
        store_wide(filters.far.level, 0, level)
        store_wide(filters.distant.level, 0, level)
    panel.far_age = panel.distant_age = 0.0


@inline
def _aged(age: float, steps: float, span: float) -> float:
    return 0.0 if age + steps >= span else age + steps


@inline
def _renew(path: Projection, level: Wide, slope: Wide) -> None:
    store_wide(path.level, 0, level)
    store_wide(path.slope, 0, slope)


@inline
def _extend(path: Projection, reach: Wide, decay: Wide) -> Wide:
    """Move a forecast on, and return it."""
    level = load_wide(path.level, 0) + reach * load_wide(path.slope, 0)
    _renew(path, level, decay * load_wide(path.slope, 0))
    return level


@kernel
def update_filters(panels: Panels, j: int, value: float, steps: float) -> float:
    """Take a value so many rows after the last. The seasonal terms must be those of its row.

    Returns the reference filter's error.
    """
    panel = panels.of[j]
    reach, decay = damped(panels, steps)
    level_gain, slope_gain = _gains(panels, panel.filtered, steps)
    recent_rate, lasting_rate, far_rate, distant_rate = _loss_rates(panel)
    usual_rate = max(0.1, 1.0 / panel.filtered)
    per_row = 1.0 / math.sqrt(steps)
    least_limit = 0.1 * panel.habits.step if panel.filtered > 6.0 else math.inf
    panel.far_age = _aged(panel.far_age, steps, _span(panel))
    panel.distant_age = _aged(panel.distant_age, steps, min(4.0 * _span(panel) + 1.0, 2.0 + panel.filtered / 3.0))
    error = splat_wide(0.0)
    for profile in range(PROFILES):
        filters = panel.filters[profile]
        factor = panels.factors[profile]
        adjusted = value - panels.offsets[profile]
        level = load_wide(filters.level, 0) + reach * load_wide(filters.slope, 0)
        error = adjusted - factor * level
        size = magnitude(error) * per_row
        limit = _CLIP * load_wide(filters.usual, 0) + least_limit

        _follow(filters.usual, lesser(size, 2.0 * limit), usual_rate)
        _follow(filters.losses.recent, size, recent_rate)
        _follow(filters.losses.lasting, lesser(size, 3.0 * limit), lasting_rate)
        far_error = adjusted - factor * _extend(filters.far, reach, decay)
        _follow(filters.losses.far, lesser(magnitude(far_error), 10.0 * limit), far_rate)
        distant_error = adjusted - factor * _extend(filters.distant, reach, decay)
        _follow(filters.losses.distant, lesser(magnitude(distant_error), 30.0 * limit), distant_rate)

        limit = limit * math.sqrt(steps) + load_wide(panels.gains[UNCLIPPED], 0) * size
        change = greater(lesser(error, limit), 0.0 - limit) * (factor / max(factor * factor, 0.25))
        level = level + level_gain * change
        slope = decay * load_wide(filters.slope, 0) + slope_gain * change
        store_wide(filters.level, 0, level)
        store_wide(filters.slope, 0, slope)
        if panel.far_age == 0.0:
            _renew(filters.far, level, slope)
        if panel.distant_age == 0.0:
            _renew(filters.distant, level, slope)
    return lane(error, _REFERENCE_LANE) * per_row


@inline
def score_rules(panel: Panel, forecasts: Vec, value: float) -> None:
    """A rule hardly depends on the horizon, so all its losses are those of the next row."""
    recent_rate, lasting_rate, far_rate, distant_rate = _loss_rates(panel)
    losses = panel.rule_losses
    size = magnitude(value - load_wide(forecasts, 0))
    limit = 8.0 * load_wide(losses.lasting, 0) + (panel.habits.step if panel.filtered > 6.0 else math.inf)
    _follow(losses.recent, size, recent_rate)
    _follow(losses.lasting, lesser(size, limit), lasting_rate)
    _follow(losses.far, lesser(size, 4.0 * limit), far_rate)
    _follow(losses.distant, lesser(size, 4.0 * limit), distant_rate)
