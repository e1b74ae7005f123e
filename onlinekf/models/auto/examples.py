"""Examples: forecasts that are noted when they start, and learnt from when their rows come.

They teach the regressions, each band's share against the panel, the fills, and the channel's own quantiles.
"""

import math

from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec
from . import layout as f
from .blend import judge_share, panel_change, share_of
from .layout import AutoState, Channel, Notes
from .panel.experts import forecast_experts
from .regression import across, bands
from .regression.intervals import (
    CERTAIN,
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

_GOLDEN = 0.6180339887498949
_LEAST_ERROR = 0.2  # in typical changes: rows of a stuck spell must not outweigh all others
_RESTLESS_WEIGHT = 0.1, 0.3  # how far an example that starts in a restless spell counts for less: near, and far
_BORROWED = 100.0  # until a band has had so many examples, it also learns from those of the band before


@inline
def start_example(auto: AutoState, j: int, horizon: float, example: Vec) -> None:
    channel, notes = auto.channel[j], f.notes_of(auto, example)
    bands.features(auto, j, horizon, auto.seasons.position + horizon - channel.age, example)
    notes.base = channel.value
    notes.due = auto.rows + horizon - channel.age + 1.0
    notes.unit = unit_of(channel, horizon)


@kernel
def start_examples(auto: AutoState, j: int, unit: float) -> None:
    """From a fresh value, in each band that has a free place. `unit` is the panel's."""
    spacing = auto.channel[j].spacing
    started = -1
    for e in range(f.EXAMPLES):
        example = auto.regressions.pending[j * f.EXAMPLES + e]
        band = f.EXAMPLE_BANDS[e]
        if f.notes_of(auto, example).due > auto.rows or band == started:
            continue
        started = band
        draw = (auto.rows + 7.0 * e) * _GOLDEN
        low, high = f.BAND_ENDS[band - 1], f.BAND_ENDS[band]
        horizon = low + 1.0 + math.floor((draw - math.floor(draw)) * (high - low))
        horizon = spacing * math.ceil(horizon / spacing)  # where a slow channel will have a value
        if spacing < horizon <= f.BAND_ENDS[-1] + spacing:
            start_example(auto, j, horizon, example)
            if unit:
                forecast_experts(auto.panels, j, horizon, auto.seasons.position + horizon - 1.0)
            weighing = auto.regressions.weighings[j * f.BANDS + f.band_of(horizon)]
            auto.regressions.panel_changes[j * f.EXAMPLES + e] = panel_change(auto, j, weighing, unit)


@inline
def _error_for_weight(channel: Channel, unit: float, horizon: float, grown: float) -> float:
    """Where the next row is nearly certain, `grown` counts in tiny units, and must not multiply the least error."""
    usual = max(channel.slow_error, _LEAST_ERROR * channel.typical)
    restless = usual + _RESTLESS_WEIGHT[0 if horizon == 1.0 else 1] * max(0.0, unit - usual)
    if channel.medium_error > CERTAIN * channel.typical or unit > usual:
        return grown * restless
    return max(grown * unit, usual * min(grown, math.sqrt(horizon)))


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
    band = auto.regressions.bands[j * f.BANDS + number]
    grown = growth(auto.regressions, j, notes.horizon)
    deviation = _error_for_weight(channel, notes.unit, notes.horizon, grown)
    change = value - notes.base
    judge_share(band, number, (by_regression - by_panel) / deviation, (change - effect - by_panel) / deviation)
    bands.learn(auto, j, number, example, change, by_regression + effect, deviation, 1.0)
    if 0 < number < f.BANDS - 1 and auto.regressions.bands[j * f.BANDS + number + 1].seen < _BORROWED:
        bands.learn(auto, j, number + 1, example, change, by_regression + effect, deviation, 0.5)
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
            share = share_of(auto.regressions.bands[j * f.BANDS + number])
            blended = by_panel + share * (by_regression - by_panel) + effect
            shown = max(notes.base + blended, floor_of(channel) - channel.origin)
            learn_example(auto, j, example, value, by_panel, by_regression, effect, blended, shown)
