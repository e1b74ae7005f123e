"""What special rows add to a forecast: holidays, days of the month, and flags that act by a factor.

The rest of `Auto` learns each value less these effects, so a special row leaves no trace in the seasons or the level.
"""

import math
from typing import Any

from ...linalg.givens import include, leverage, solve
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, rows_of, tail
from ...steps.row import is_observed
from . import layout as f
from .days import ORDINARY, day_at, has_days, holiday_kind, month_places
from .layout import DAY, WEEK, AutoState, Effect, Events, MonthDay, Seasons
from .panel.layout import ALL_SEASONS, Panels
from .panel.profiles import set_seasonal_terms

# An effect's features, with the mean and the deviation of each coefficient's prior
_QUIET, _USUAL, _CONSTANT, _FEATURES = range(4)
_HOLIDAY_PRIORS = (
    (1.0, 0.4, 0.2, 1.0),
    (0.0, 0.15, 0.04, 0.3),
    (0.0, 0.15, 0.04, 0.3),
)  # by kind: a mean, three deviations
_FLAG_PRIOR = 0.0, 1.0, 0.5, 100.0  # the regressions take the constant, so it is left free here
_SLOW_LANE = 4  # the panel's filter whose level one day hardly moves
_SAMPLES = 8  # of a day, to find the quietest
_EVIDENCE = 12.0  # the squared standard errors by which a day of the month must stand out
_MONTHS_KEPT = 24.0
_MONTH_DAY_WIDTH = MonthDay.width


@inline
def _slow_forecast(panels: Panels, j: int, position: float) -> float:
    profile = ALL_SEASONS - 1 if panels.of[j].proportional else ALL_SEASONS
    set_seasonal_terms(panels, j, position)
    return panels.of[j].filters[profile].level[_SLOW_LANE] * panels.factors[profile] + panels.offsets[profile]


@kernel
def _quiet_difference(panels: Panels, seasons: Seasons, j: int, position: float) -> float:
    """From a position to the same time on the week's quietest day."""
    day = seasons.calendar[DAY]
    midnight = position - (position - seasons.slip) % day
    samples = min(_SAMPLES, int(day))
    quietest, least = 0, math.inf
    for later in range(int(seasons.calendar[WEEK] / day)):
        total = 0.0
        for k in range(samples):
            total += _slow_forecast(panels, j, midnight + later * day + math.floor(k * day / samples))
        if total < least:
            quietest, least = later, total
    return _slow_forecast(panels, j, position + quietest * day) - _slow_forecast(panels, j, position)


@inline
def _fill_features(auto: AutoState, j: int, effect: Effect, quiet: float, usual: float) -> Vec:
    features = auto.events.features
    features[_QUIET] = quiet
    features[_USUAL] = usual * auto.panels.of[j].proportional
    features[_CONSTANT] = effect.constant or auto.channel[j].spread
    features[_FEATURES] = 0.0
    return features


@kernel
def _learn_effect(effect: Effect, prior: Any, features: Vec, error: float, deviation: float, zeros: Vec) -> None:
    triangle = rows_of(effect.triangle, 4)
    if effect.count == 0.0:
        effect.constant = features[_CONSTANT]
        triangle[_QUIET, _FEATURES] = prior[0]
        for c in range(_FEATURES):
            effect.information[c] = 1.0 / prior[1 + c] ** 2
    effect.count += 1.0
    features[_FEATURES] = error
    include(effect.information, triangle, features, 1.0 / deviation**2, _FEATURES, 4, zeros)
    solve(triangle, _FEATURES, effect.coef)


@kernel
def _holiday_effect(auto: AutoState, j: int, kind: int, position: float, usual: float) -> tuple[float, float]:
    """Its mean and its deviation."""
    effect = auto.events.of_holidays[j * f.HOLIDAY_KINDS + kind]
    prior = _HOLIDAY_PRIORS[kind]
    features = _fill_features(auto, j, effect, _quiet_difference(auto.panels, auto.seasons, j, position), usual)
    mean = variance = 0.0
    for c in range(_FEATURES):
        mean += effect.coef[c] * features[c]
        variance += (prior[1 + c] * features[c]) ** 2
    if effect.count == 0.0:
        return prior[0] * features[_QUIET], math.sqrt(variance)
    return mean, math.sqrt(leverage(effect.information, rows_of(effect.triangle, 4), features, 3, 4, auto.work.zeros))


@inline
def _month_day(events: Events, j: int, place: int) -> MonthDay:
    return MonthDay(tail(events.month_days[j], place * _MONTH_DAY_WIDTH))


@inline
def _month_day_effect(auto: AutoState, j: int, place: int) -> float:
    """The day's mean error, as far as it stands out from the day's own scatter and from the usual one."""
    if place < 0:
        return 0.0
    day = _month_day(auto.events, j, place)
    if day.count < 3.0 or day.mean == 0.0:
        return 0.0
    variance = max(day.variance * day.count / (day.count - 2.0), 1.5 * auto.channel[j].slow_error ** 2)
    chance = _EVIDENCE * variance / (day.count * day.mean**2)
    return day.mean * max(0.0, 1.0 - chance * chance)


@kernel
def calendar_effect(auto: AutoState, j: int, position: float, usual: float) -> tuple[float, float]:
    """What the date adds to a row whose forecast would else be `usual`, and the deviation of that."""
    if not has_days(auto.seasons) or not auto.panels.of[j].rows:
        return 0.0, 0.0
    from_start, from_end = month_places(auto.seasons, position)
    effect = _month_day_effect(auto, j, from_start) + _month_day_effect(auto, j, from_end)
    kind = holiday_kind(auto.events, auto.seasons, position)
    mean, doubt = (0.0, 0.0) if kind == ORDINARY else _holiday_effect(auto, j, kind, position, usual)
    return effect + mean, doubt


@inline
def _learn_month_day(auto: AutoState, j: int, place: int, error: float) -> None:
    if place >= 0:
        day = _month_day(auto.events, j, place)
        day.count = min(_MONTHS_KEPT, day.count + 1.0)
        miss = error - day.mean
        day.mean += miss / day.count
        day.variance += (miss * (error - day.mean) - day.variance) / day.count


@kernel
def learn_calendar(auto: AutoState, j: int, value: float, usual: float) -> None:
    """A holiday is set against the forecast from before it began, as its own rows pull the later forecasts along."""
    seasons, special = auto.seasons, auto.events.next[j]
    if not has_days(seasons) or auto.channel[j].count < 2.0 * seasons.calendar[WEEK]:
        return
    kind = holiday_kind(auto.events, seasons, seasons.position)
    from_start, from_end = month_places(seasons, seasons.position)
    by_start, by_end = _month_day_effect(auto, j, from_start), _month_day_effect(auto, j, from_end)
    if kind == ORDINARY:
        _learn_month_day(auto, j, from_end, value - usual - by_start)
        _learn_month_day(auto, j, from_start, value - usual - _month_day_effect(auto, j, from_end))
        return
    slow = _slow_forecast(auto.panels, j, seasons.position)
    if day_at(seasons, seasons.position - auto.channel[j].age) != day_at(seasons, seasons.position):
        special.anchor = usual - slow
    usual = slow + special.anchor
    effect = auto.events.of_holidays[j * f.HOLIDAY_KINDS + kind]
    features = _fill_features(auto, j, effect, _quiet_difference(auto.panels, seasons, j, seasons.position), usual)
    deviation = 2.0 * auto.channel[j].slow_error * seasons.calendar[DAY] ** 0.6  # a day's rows err together
    if deviation > 0.0:
        error = value - usual - by_start - by_end
        _learn_effect(effect, _HOLIDAY_PRIORS[kind], features, error, deviation, auto.work.zeros)


@inline
def _is_raised(auto: AutoState, i: int) -> bool:
    return auto.flags[i] == 1.0 and (auto.x[i] if is_observed(auto.x[i]) else auto.last[i]) == 1.0


@kernel
def flag_effect(auto: AutoState, j: int, usual: float, sums: Vec) -> float:
    """What the flags that are 1 in x add by their factors. `usual` has their `sums` in it already."""
    total = 0.0
    for i in range(auto.inputs):
        if _is_raised(auto, i):
            factor = auto.events.of_flags[j * auto.inputs + i].coef[_USUAL]
            total += factor * (usual - sums[i]) * auto.panels.of[j].proportional
    return total


@kernel
def learn_flags(auto: AutoState, j: int, value: float, usual: float, sums: Vec) -> None:
    deviation = 2.0 * auto.channel[j].slow_error
    for i in range(auto.inputs if deviation > 0.0 and auto.channel[j].count > 20.0 else 0):
        if _is_raised(auto, i):
            effect = auto.events.of_flags[j * auto.inputs + i]
            lowered = usual - sums[i]
            others = flag_effect(auto, j, usual, sums) - effect.coef[_USUAL] * lowered * auto.panels.of[j].proportional
            features = _fill_features(auto, j, effect, 0.0, lowered)
            _learn_effect(effect, _FLAG_PRIOR, features, value - lowered - others, deviation, auto.work.zeros)
