"""`Auto`'s forecasts: of the next row, which the step prepares, and of any further one."""

import math

from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec
from . import layout as f
from .blend import FLOOR, blend, describe, only_rises, own_deviation, panel_change, panel_unit, renew_weighings
from .events import calendar_effect, flag_effect
from .examples import start_example
from .layout import AutoState
from .panel.experts import forecast_experts
from .panel.layout import ALL_SEASONS, BASE_OF, SEASONS
from .panel.profiles import set_seasonal_terms
from .panel.weigher import study, weigh
from .regression import across, bands
from .regression.intervals import floor_of

# Planes that `explain` asks for, after the mean, the deviation and the shape
FIRST_SEASON_PLANE = 2 + FLOOR + 1
CALENDAR_PLANE, INPUTS_PLANE, EXPLAINED_PLANES = range(FIRST_SEASON_PLANE + SEASONS, FIRST_SEASON_PLANE + SEASONS + 3)


@inline
def _clue_correction(auto: AutoState, j: int, example: Vec, horizon: float) -> float:
    """What the other channels have said since channel j's last value, of the row `horizon` after it."""
    age = auto.channel[j].age
    if age == 1.0 or not across.is_joint(auto):
        return 0.0
    across.clues(auto, j, f.notes_of(auto, example), age - 1.0, horizon - age + 1.0, auto.work.row)
    return across.correction(auto, j, f.band_of(horizon), auto.work.row)


@kernel
def prepare(auto: AutoState, j: int, unit: float, learning: bool) -> None:
    """Forecast channel j's next row, with the inputs held. `unit` is the panel's."""
    channel, example = auto.channel[j], auto.regressions.upcoming[j]
    horizon, position = channel.age, auto.seasons.position
    weighing = auto.weighings[j] if horizon == 1.0 else auto.weigher.fresh
    if unit and horizon == 1.0 and (auto.renewals[j].wait < 0.0 or weighing.std == 0.0):
        renew_weighings(auto, j, unit, learning)
    if unit:
        forecast_experts(auto.panels, j, horizon, position)
    if unit and horizon > 1.0:
        study(auto.weigher, auto.panels.of[j], unit)
        weigh(auto.weigher, auto.panels, j, unit, horizon, position, 0.0, weighing)
    channel.panel_next = panel_change(auto, j, weighing, unit)
    if not auto.asleep:
        start_example(auto, j, horizon, example)
        channel.claim = bands.predict_between(auto, j, horizon, example, auto.regressions.effects[j])
    change = blend(auto, j, horizon, channel.panel_next, channel.claim, weighing, unit, auto.spreads[j])
    channel.own_next = channel.value + change
    channel.next = channel.own_next + _clue_correction(auto, j, example, horizon)
    if only_rises(auto.panels.of[j]) and not auto.inputs:
        channel.next = max(channel.next, auto.now[j] - channel.origin)
    special = auto.events.next[j]
    special.effect, special.doubt = calendar_effect(auto, j, position, channel.next + channel.origin)


@inline
def next_input_effect(auto: AutoState, j: int) -> float:
    if not auto.inputs or auto.channel[j].count == 0.0:
        return 0.0
    return bands.input_effect(auto, auto.regressions.upcoming[j], auto.regressions.effects[j])


@inline
def special_effect(auto: AutoState, j: int) -> float:
    """Of the next row's date and flags. `usual` must hold its prediction."""
    flags = flag_effect(auto, j, auto.usual[j], auto.regressions.effects[j]) if auto.inputs else 0.0
    return auto.events.next[j].effect + flags


@kernel
def expect(auto: AutoState) -> None:
    for j in range(auto.channels):
        channel = auto.channel[j]
        auto.usual[j] = channel.next + next_input_effect(auto, j) + channel.origin
        auto.predicted[j] = max(auto.usual[j] + special_effect(auto, j), floor_of(channel))


@kernel
def describe_next(auto: AutoState, j: int, shape: Mat, first: int, stride: int) -> float:
    """After `expect`. See `describe`."""
    horizon = auto.channel[j].age
    deviation = own_deviation(auto, j, horizon, auto.seasons.position)
    untried = auto.inputs > 0 and bands.moves_untried_input(auto, j, auto.regressions.upcoming[j])
    doubt = math.inf if untried else auto.events.next[j].doubt
    return describe(auto, j, horizon, auto.predicted[j], deviation, doubt, auto.spreads[j], shape, first, stride)


@inline
def _usual_forecast(auto: AutoState, j: int, t: int, position: float, unit: float) -> float:
    """Of row t of a forecast, with the inputs held. It leaves the `spread`, the example and the inputs' effects."""
    channel, weighing = auto.channel[j], auto.weigher.fresh
    horizon = max(1.0, channel.age) + t
    if unit:
        forecast_experts(auto.panels, j, horizon, position)
        weigh(auto.weigher, auto.panels, j, unit, horizon, position, 0.0, weighing)
    by_panel = panel_change(auto, j, weighing, unit)
    by_regression = 0.0
    if not auto.asleep:
        bands.features(auto, j, horizon, position, auto.work.spare)
        by_regression = bands.predict_between(auto, j, horizon, auto.work.spare, auto.work.coef)
    change = blend(auto, j, horizon, by_panel, by_regression, weighing, unit, auto.spread)
    return channel.value + change + _clue_correction(auto, j, auto.work.spare, horizon) + channel.origin


@inline
def _explain(
    auto: AutoState, j: int, position: float, of_date: float, of_inputs: float, out: Mat, first: int, stride: int
) -> None:
    """Each season's term is that of the profiles that add."""
    set_seasonal_terms(auto.panels, j, position)
    terms = auto.panels.offsets
    out[first + FIRST_SEASON_PLANE * stride, j] = terms[1]
    out[first + (FIRST_SEASON_PLANE + 1) * stride, j] = terms[BASE_OF[ALL_SEASONS]] - terms[1]
    out[first + (FIRST_SEASON_PLANE + 2) * stride, j] = terms[ALL_SEASONS] - terms[BASE_OF[ALL_SEASONS]]
    out[first + CALENDAR_PLANE * stride, j] = of_date
    out[first + INPUTS_PLANE * stride, j] = of_inputs + auto.channel[j].input_offset


@inline
def _take_inputs(auto: AutoState, inputs: Vec) -> None:
    for i in range(auto.inputs):
        auto.x[i] = inputs[i]


@kernel
def _further_rows(auto: AutoState, j: int, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int) -> None:
    channel, example, sums = auto.channel[j], auto.work.spare, auto.work.coef
    unit = panel_unit(auto, j)
    if unit:
        study(auto.weigher, auto.panels.of[j], unit)
    rises = only_rises(auto.panels.of[j]) and not auto.inputs
    untried = planes > 1 and out[horizon, j] == math.inf
    for t in range(1, horizon):
        moved = inputs[t, auto.inputs] if columns > auto.inputs and not auto.seasons.follows_sun else 0.0
        position = auto.seasons.position + t + moved
        _take_inputs(auto, inputs[t])
        usual = _usual_forecast(auto, j, t, position, unit)
        of_date, doubt = calendar_effect(auto, j, position, usual)
        of_inputs = 0.0
        if auto.inputs and channel.count and not auto.asleep:
            of_inputs = bands.input_effect(auto, example, sums)
            of_inputs += flag_effect(auto, j, usual + of_inputs, sums)
            untried |= bands.moves_untried_input(auto, j, example)
        mean = out[t, j] = max(usual + of_date + of_inputs, out[t - 1, j] if rises else floor_of(channel))
        if planes > 1:
            far = max(1.0, channel.age) + t
            deviation = own_deviation(auto, j, far, position)
            stride = horizon if planes > 2 else 0
            doubt = math.inf if untried else doubt
            out[horizon + t, j] = describe(
                auto, j, far, mean, deviation, doubt, auto.spread, out, 2 * horizon + t, stride
            )
        if planes == EXPLAINED_PLANES:
            _explain(auto, j, position, of_date, of_inputs, out, t, horizon)


@kernel
def ahead(auto: AutoState, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, work: Mat) -> None:
    """A column after the inputs, if there is one, has how far the local clock has moved by each row."""
    if horizon == 0:
        return
    _take_inputs(auto, inputs[0])
    expect(auto)
    for j in range(auto.channels):
        out[0, j] = auto.predicted[j]
        if planes > 1:
            out[horizon, j] = describe_next(auto, j, out, 2 * horizon, horizon if planes > 2 else 0)
        if planes == EXPLAINED_PLANES:
            of_date = auto.events.next[j].effect
            of_inputs = next_input_effect(auto, j) + special_effect(auto, j) - of_date
            _explain(auto, j, auto.seasons.position, of_date, of_inputs, out, 0, horizon)
    for j in range(auto.channels if horizon > 1 else 0):
        _further_rows(auto, j, inputs, columns, horizon, out, planes)
