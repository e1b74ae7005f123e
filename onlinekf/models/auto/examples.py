"""Examples: forecasts that are noted when they start, and learnt from when their rows come.

They teach the regressions, each band's share against the panel, the fills, and the channel's own quantiles.
"""

import math

from ...linalg.dense import mix
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec
from . import layout as f
from .blend import judge_blend, panel_change, share_and_trust
from .layout import AutoState, Notes
from .panel.experts import forecast_experts
from .regression import across, bands
from .regression.intervals import (
    CLIMB_RATE,
    climb,
    floor_of,
    growth,
    ladder_of,
    note_error,
    note_persistence,
    phase_factor,
    unit_of,
)

_BAND_STRIDE, _HORIZON_STRIDE = 0.7548776662466927, 0.5698402909980532  # of Roberts' sequence, which fills a square
_RESTLESS_WEIGHT = 0.1, 0.3  # how far an example that starts in a restless spell counts for less: near, and far
_YOUNG = 1000.0  # values for which a channel starts examples in every band


@inline
def start_example(auto: AutoState, j: int, horizon: float, example: Vec) -> None:
    channel, notes = auto.channel[j], f.notes_of(auto, example)
    bands.features(auto, j, horizon, auto.seasons.position + horizon - channel.age, example)
    notes.base = channel.value
    notes.due = auto.rows + horizon - channel.age + 1.0
    notes.unit = unit_of(channel, horizon)


@inline
def _draw(count: float, stride: float) -> float:
    """From 0 to 1, evenly, and in step with no season."""
    return count * stride - math.floor(count * stride)


@inline
def _free_place(auto: AutoState, j: int, band: int) -> int:
    """For an example, or -1."""
    for place in range(j * f.EXAMPLES + f.FIRST_EXAMPLES[band], j * f.EXAMPLES + f.FIRST_EXAMPLES[band + 1]):
        if f.notes_of(auto, auto.regressions.pending[place]).due <= auto.rows:
            return place
    return -1


@inline
def _start_in_band(auto: AutoState, j: int, band: int, unit: float) -> None:
    channel, place = auto.channel[j], _free_place(auto, j, band)
    low, high = f.BAND_ENDS[band - 1], f.BAND_ENDS[band]
    horizon = low + 1.0 + math.floor(_draw(channel.count, _HORIZON_STRIDE) * (high - low))
    horizon = channel.spacing * math.ceil(horizon / channel.spacing)  # where a slow channel will have a value
    if place >= 0 and channel.spacing < horizon <= f.BAND_ENDS[-1] + channel.spacing:
        start_example(auto, j, horizon, auto.regressions.pending[place])
        if unit:
            forecast_experts(auto.panels, j, horizon, auto.seasons.position + horizon - 1.0)
        weighing = auto.regressions.weighings[j * f.BANDS + f.band_of(horizon)]
        auto.regressions.panel_changes[place] = panel_change(auto, j, weighing, unit)


@kernel
def start_examples(auto: AutoState, j: int, unit: float) -> None:
    """From a fresh value: in each band while the channel is young, and then in one. `unit` is the panel's."""
    count = auto.channel[j].count
    first, stop = 1, f.BANDS
    if count > _YOUNG:
        first += int(_draw(count, _BAND_STRIDE) * (f.BANDS - 1))
        stop = first + 1
    for band in range(first, stop):
        _start_in_band(auto, j, band, unit)


@inline
def _learn_errors(auto: AutoState, j: int, notes: Notes, error: float, least: float, grown: float) -> None:
    """Of the forecast that was given, which could not be less than `least`."""
    band = f.band_of(notes.horizon)
    phase = phase_factor(auto.regressions, auto.seasons, j, auto.seasons.position)
    if notes.horizon == 1.0:
        note_persistence(auto.channel[j], abs(error) / (phase * grown))
    unit = notes.unit * phase
    note_error(auto.regressions, j, band, notes.horizon, abs(error) / unit, grown)
    climb(ladder_of(auto, j, band), error / (unit * grown), least / (unit * grown), CLIMB_RATE[min(band, 1)])


@kernel
def learn_example(
    auto: AutoState, j: int, example: Vec, value: float, by_panel: float, by_regression: float, effect: float,
    blended: float, shown: float,
) -> None:  # fmt: skip
    """Its row has come. The next four are changes from its base: each side's, the inputs' effect, and all together.

    `shown` is the value that was forecast in the end.
    """
    channel, notes = auto.channel[j], f.notes_of(auto, example)
    if not notes.unit > 0.0:
        return
    number = f.band_of(notes.horizon)
    grown = growth(auto.regressions, j, notes.horizon)
    restless = max(0.0, notes.unit - channel.slow_error)
    deviation = grown * (channel.slow_error + _RESTLESS_WEIGHT[min(number, 1)] * restless)
    change = value - notes.base
    judge_blend(auto, j, number, by_panel / deviation, by_regression / deviation, (change - effect) / deviation)
    bands.learn(auto, j, number, example, change, by_regression + effect, deviation)
    if across.is_joint(auto) and (notes.horizon > 1.0 or int(auto.rows) % 2 == 0):
        across.clues(auto, j, notes, notes.horizon, 0.0, auto.work.row)
        across.learn_fill(auto, j, number, auto.work.row, change - blended, deviation, ladder_of(auto, j, number))
    _learn_errors(auto, j, notes, value - shown, floor_of(channel) - channel.origin - shown, grown)


@kernel
def complete_examples(auto: AutoState, j: int, value: float) -> None:
    """Learn those of channel j that end at this row."""
    channel = auto.channel[j]
    for e in range(f.EXAMPLES):
        example = auto.regressions.pending[j * f.EXAMPLES + e]
        notes = f.notes_of(auto, example)
        if notes.due == auto.rows:
            number = f.band_of(notes.horizon)
            by_panel = auto.regressions.panel_changes[j * f.EXAMPLES + e]
            by_regression = bands.predict(auto, j, number, example, auto.work.spare)
            effect = bands.input_effect(auto, example, auto.work.spare)
            share, trust = share_and_trust(auto, j, number)
            blended = trust * mix(by_panel, by_regression, share) + effect
            shown = max(notes.base + blended, floor_of(channel) - channel.origin)
            learn_example(auto, j, example, value, by_panel, by_regression, effect, blended, shown)
