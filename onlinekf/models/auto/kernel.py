"""`Auto`'s step. docs/auto.md describes the method, and the files beside this one each hold one part of it."""

import math

from ...linalg.givens import solve
from ...linalg.householder import LOG_2PI
from ...runtime.jit import inline, kernel
from ...runtime.pointers import corner
from ...steps.family import Family
from ...steps.row import is_observed
from . import layout as f
from .blend import note_surprise, panel_unit, share_of
from .events import calendar_effect, learn_calendar, learn_flags
from .examples import complete_examples, learn_example, start_examples
from .forecasting import ahead, describe_next, expect, next_input_effect, prepare, special_effect
from .layout import AutoState
from .panel.experts import absorb_value
from .panel.layout import SEASONS, YOUTH
from .regression import across
from .regression.intervals import floor_of
from .regression.memory import remember, take_inputs
from .season_search import search_seasons
from .seasons import advance_position, follow_calendar, follow_clock_changes

_LEAD_PERIOD = 16  # rows between two readings of how far the other channels help


@inline
def _wake(auto: AutoState) -> None:
    """The regressions start when the feed is no longer short, or has inputs or a second channel."""
    live = 0
    for j in range(auto.channels):
        live += auto.channel[j].count > 0.0 or is_observed(auto.y[j])
    if auto.grown and (auto.rows >= YOUTH or auto.inputs or live > 1):
        auto.asleep = 0.0


@inline
def _score_row(auto: AutoState) -> float:
    """Describe the predictions, and set the row's values against them. Returns the log-likelihood."""
    loglik = 0.0
    determinant = 1.0
    for j in range(auto.channels):
        std = auto.std[j] = describe_next(auto, j, auto.shape, 0, 1)
        if is_observed(auto.y[j]) and 0.0 < std < math.inf:
            square = ((auto.y[j] - auto.predicted[j]) / std) ** 2
            auto.whitened.squares += square
            auto.whitened.count += 1.0
            loglik -= 0.5 * (square + LOG_2PI)
            determinant *= std
            if not 1e-100 < determinant < 1e100:
                loglik -= math.log(determinant)
                determinant = 1.0
    return loglik - math.log(determinant)


@inline
def _remove_special(auto: AutoState, j: int, learning: bool) -> None:
    """Learn what is special about the row, and make `usual` the value without it."""
    value, usual = auto.y[j], auto.usual[j]
    if learning and is_observed(value) and auto.channel[j].count > 0.0:
        special = auto.events.next[j]
        learn_calendar(auto, j, value, usual)
        if special.doubt or special.effect:
            special.effect = calendar_effect(auto, j, auto.seasons.position, usual)[0]
        if auto.inputs:
            learn_flags(auto, j, value - special.effect, usual, auto.regressions.effects[j])
    effect = special_effect(auto, j)
    auto.usual[j] = value - effect
    if effect and value >= 0.0:
        auto.usual[j] = max(auto.usual[j], floor_of(auto.channel[j]))


@inline
def _usual_prediction(auto: AutoState, j: int) -> float:
    channel = auto.channel[j]
    return max(channel.next + next_input_effect(auto, j) + channel.origin, floor_of(channel))


@inline
def _estimate_row(auto: AutoState, observed: bool) -> None:
    """A gap takes its prediction, corrected by what the other channels show in this same row."""
    for j in range(auto.channels):
        channel = auto.channel[j]
        auto.now[j] = auto.y[j] if is_observed(auto.y[j]) else auto.predicted[j]
        if across.is_joint(auto):
            across.sum_clues(channel, auto.across.table, j, observed)
            if math.isnan(auto.y[j]) and channel.count > 0.0:
                across.clues(auto, j, f.notes_of(auto, auto.regressions.upcoming[j]), channel.age, 0.0, auto.work.row)
                corrected = channel.own_next + across.correction(auto, j, f.band_of(channel.age), auto.work.row)
                auto.now[j] = max(auto.now[j] + corrected - channel.next, floor_of(channel))


@inline
def _learn_examples(auto: AutoState, j: int) -> None:
    channel = auto.channel[j]
    value = auto.usual[j] - channel.origin
    effect = next_input_effect(auto, j)
    blended = channel.own_next - channel.value + effect
    shown = _usual_prediction(auto, j) - channel.origin
    example = auto.regressions.upcoming[j]
    learn_example(auto, j, example, value, channel.panel_next, channel.claim, effect, blended, shown)
    complete_examples(auto, j, value)


@inline
def _input_offset(auto: AutoState, j: int) -> float:
    """The inputs' part in the latest value. A flag counts from zero, and any other input from its running mean."""
    total = 0.0
    for i in range(auto.inputs):
        if is_observed(auto.last[i]):
            reference = 0.0 if auto.flags[i] else auto.input_sums[f.INPUT_MEAN, i]
            total += auto.regressions.effects[j, i] * (auto.last[i] - reference)
    return total


@inline
def _take_value(auto: AutoState, j: int, learning: bool) -> None:
    channel, value = auto.channel[j], auto.usual[j]
    error = auto.y[j] - auto.predicted[j] if channel.count else 0.0
    if channel.count == 0.0:
        channel.origin = value
        channel.age = channel.share = 1.0
    channel.input_offset = _input_offset(auto, j)
    seasons = auto.seasons
    absorb_value(auto.panels, j, seasons.table, value - channel.input_offset, seasons.position, channel.age, learning)
    note_surprise(auto.renewals[j], error, auto.std[j] if channel.age == 1.0 else 0.0)
    remember(auto, j, value - channel.origin, error, learning)
    if across.is_joint(auto):
        across.mark_start(auto, j)


@inline
def _read_lead_weight(auto: AutoState, j: int) -> None:
    solve(corner(f.triangle_of(auto, j, 0), f.LEAD, f.LEAD), f.feature_count(auto) - f.LEAD, auto.work.coef)
    auto.channel[j].lead_weight = auto.work.coef[0] * share_of(auto.regressions.bands[j * f.BANDS])


@inline
def _move_on(auto: AutoState, learning: bool) -> None:
    """To the next row, which each channel forecasts."""
    advance_position(auto.seasons)
    for number in range(SEASONS if learning and not auto.asleep else 0):
        auto.seasons.table[number].elapsed += 1.0
    for j in range(auto.channels):
        channel = auto.channel[j]
        if channel.count == 0.0:
            continue
        channel.age += 1.0
        unit = panel_unit(auto, j)
        prepare(auto, j, unit, learning)
        if learning and not auto.asleep and channel.age == 1.0:
            start_examples(auto, j, unit)
        if learning and across.is_joint(auto) and int(auto.rows) % _LEAD_PERIOD == 0:
            _read_lead_weight(auto, j)


@kernel
def step(auto: AutoState) -> float:
    learning = auto.frozen == 0.0
    expect(auto)
    loglik = _score_row(auto)
    if auto.asleep:
        _wake(auto)
    observed = False
    for j in range(auto.channels):
        observed |= is_observed(auto.y[j])
        _remove_special(auto, j, learning)
        across.note_shock(auto, j, auto.usual[j], _usual_prediction(auto, j), learning)
    if across.is_joint(auto):
        across.imply(auto)
    _estimate_row(auto, observed)
    if auto.on_trial[0]:
        return loglik

    for j in range(auto.channels if learning and not auto.asleep else 0):
        if is_observed(auto.y[j]) and auto.channel[j].count > 0.0:
            _learn_examples(auto, j)
    take_inputs(auto)
    if learning:
        follow_calendar(auto)
        follow_clock_changes(auto)
    if learning and auto.seasons.automatic:
        search_seasons(auto)
    if across.is_joint(auto):
        if learning and observed:
            across.learn(auto)
        across.lead(auto)
    for j in range(auto.channels):
        if is_observed(auto.y[j]):
            _take_value(auto, j, learning)
    _move_on(auto, learning)
    return loglik


FAMILY = Family(AutoState, step, expect, ahead)
