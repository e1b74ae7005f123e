"""The panel and the regressions, as one forecast.

    forecast = panel + share (regression - panel)

A band's share is the regression of the panel's errors on that difference, so on a long feed the record decides. The
panel was trained on shocks and the regressions were not, so a regression that is far outside the panel's own
distribution loses its say. The quantiles pass in the same way from the weigher's to those of the channel's own errors.
"""

import math

from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat
from . import layout as f
from .layout import AutoState, Band, Renewal, Spread
from .panel.experts import forecast_experts
from .panel.features import error_unit
from .panel.knots import RUNGS
from .panel.layout import HISTORY, Panel
from .panel.weigher import LONGEST_WAIT, Weighing, study, weigh, weighted_mean
from .regression.intervals import floor_of, growth, ladder_of, phase_factor, unit_of

FILL_STD, FLOOR = RUNGS, RUNGS + 1  # the planes of a shape after its quantiles
_FIRST_SHARE, _SHARE_PRIOR = 0.4, 10.0  # before there is a record; and what that is worth, in squared errors
_PROVEN = 5.0  # examples after which a band has half of its share
_MEMORY = 1000.0, 500.0  # examples: of the next row's share, and of the others'
_OUTLIER = 30.0  # an example whose error is so many times the usual one counts for less
_STRAYED = 1.5  # deviations of the panel at which a regression's odds are halved
_NEXT_STRAYED = 10.0  # the same for the next row, of which the other channels may know what the panel cannot
_OWN_RECORD = 50.0, 200.0  # examples after which a channel's own errors give half of its quantiles
_FIRST_VALUES = 4.0  # after the first two, over which the panel gains its say: the weigher was not trained on fewer
_LONG_FEED = 2000.0  # values after which the weigher's quantiles count for half as much
_SURPRISE = 4.0  # deviations: the weigher is asked again at once


@inline
def share_of(band: Band) -> float:
    slope = (band.agreed + _SHARE_PRIOR * _FIRST_SHARE) / (band.claimed + _SHARE_PRIOR)
    return min(0.9999, max(0.0, slope)) * band.seen / (band.seen + _PROVEN)


@inline
def judge_share(band: Band, number: int, difference: float, panel_error: float) -> None:
    """Both are in units of the error to expect."""
    keep = 1.0 - 1.0 / (_MEMORY[1] if number else _MEMORY[0])
    weight = 1.0 / max(1.0, max(abs(panel_error), abs(difference)) / _OUTLIER) ** 2
    band.agreed = keep * band.agreed + weight * difference * panel_error
    band.claimed = keep * band.claimed + weight * difference * difference


@inline
def panel_unit(auto: AutoState, j: int) -> float:
    return error_unit(auto.panels.of[j]) if auto.panels.of[j].rows else 0.0


@inline
def panel_change(auto: AutoState, j: int, weighing: Weighing, unit: float) -> float:
    """From the channel's last value to the panel's mean. The experts must have made their forecasts."""
    channel = auto.channel[j]
    if unit == 0.0 or weighing.std == 0.0:
        return 0.0
    mean = weighted_mean(auto.panels.forecasts, weighing.weights) + unit * weighing.mean
    start = min(1.0, max(0.0, auto.panels.of[j].habits.count - 2.0) / _FIRST_VALUES)
    return start * (mean + channel.input_offset - channel.origin - channel.value)


@kernel
def own_deviation(auto: AutoState, j: int, horizon: float, position: float) -> float:
    """The mean absolute error to expect, by the channel's own record."""
    if auto.asleep:
        return 0.0
    unit = unit_of(auto.channel[j], horizon) * phase_factor(auto.regressions, auto.seasons, j, position)
    return unit * growth(auto.regressions, j, horizon)


@kernel
def blend(
    auto: AutoState, j: int, horizon: float, by_panel: float, by_regression: float,
    weighing: Weighing, unit: float, spread: Spread,
) -> float:  # fmt: skip
    """The change that the two changes come to. `spread` gets the panel's part."""
    change = by_panel
    spread.say = 1.0
    spread.std = unit * weighing.std
    for k in range(RUNGS):
        spread.knots[k] = unit * (weighing.knots[k] - weighing.mean)
    if not auto.asleep:
        number = f.band_of(horizon)
        band = auto.regressions.bands[j * f.BANDS + number]
        known = min(auto.channel[j].count, float(HISTORY))
        maturity = min(1.0, (auto.panels.of[j].habits.count + 1.0) / known) if unit else 0.0  # low after an upgrade
        allowed = _STRAYED * spread.std if horizon > 1.0 else _NEXT_STRAYED * spread.std
        strayed = min(1e6, abs(by_regression - by_panel) / allowed) ** 4 * maturity**2 if allowed > 0.0 else 0.0
        share = share_of(band)
        change += (by_regression - by_panel) * share / (share + (1.0 - share) * (1.0 + strayed))
        prior = (_OWN_RECORD[1] if number else _OWN_RECORD[0]) * maturity * (1.0 + strayed)
        prior /= 1.0 + (auto.channel[j].count / _LONG_FEED) ** 2
        spread.say = prior / (prior + band.seen) if prior else 0.0
    return change


@kernel
def describe(
    auto: AutoState, j: int, horizon: float, mean: float, deviation: float, doubt: float, spread: Spread,
    shape: Mat, first: int, stride: int,
) -> float:  # fmt: skip
    """Return a prediction's deviation, and write its shape in column j, on every `stride`-th row, unless that is 0.

    `doubt` is the deviation of what special days and inputs add, which is infinite for an untried input.
    """
    channel = auto.channel[j]
    std = spread.say * spread.std
    fill_error = 1.0
    for rung in range(RUNGS if stride else 0):
        shape[first + rung * stride, j] = spread.say * spread.knots[rung]
    if spread.say < 1.0 and not auto.asleep:
        ladder = ladder_of(auto, j, f.band_of(horizon))
        own = (1.0 - spread.say) * deviation
        std += own * ladder.std
        fill_error = min(1.0, ladder.fill_error)
        for rung in range(RUNGS if stride else 0):
            shape[first + rung * stride, j] += own * ladder.rungs[rung]
    known = channel.count > 1.0 and doubt < math.inf
    widening = math.sqrt(1.0 + (doubt / std) ** 2) if known and doubt > 0.0 and std > 0.0 else 1.0
    std = std * widening if known else math.inf
    if stride:
        for rung in range(RUNGS):
            shape[first + rung * stride, j] = mean + (widening * shape[first + rung * stride, j] if known else 0.0)
        shape[first + FILL_STD * stride, j] = std * fill_error
        shape[first + FLOOR * stride, j] = floor_of(channel)
    return std


@inline
def note_surprise(renewal: Renewal, error: float, std: float) -> None:
    renewal.calm += 1.0
    renewal.wait -= 1.0
    if abs(error) > _SURPRISE * std:
        renewal.calm = 0.0
        renewal.wait = -1.0


@kernel
def renew_weighings(auto: AutoState, j: int, unit: float, learning: bool) -> None:
    """Ask the weigher about the next row, and about one band in turn. It is asked often after a start or a surprise."""
    renewal, panels, weigher = auto.renewals[j], auto.panels, auto.weigher
    renewal.wait = min(LONGEST_WAIT, min(panels.of[j].habits.count // 16.0, renewal.calm))
    study(weigher, panels.of[j], unit)
    band = 1 + int(renewal.band) % (f.BANDS - 1)
    renewal.band = float(band)
    for k in range(2 if learning and not auto.asleep else 1):
        horizon = math.ceil(0.5 * (f.BAND_ENDS[band - 1] + f.BAND_ENDS[band])) if k else 1
        position = auto.seasons.position + horizon - 1.0
        out = auto.regressions.weighings[j * f.BANDS + band] if k else auto.weighings[j]
        forecast_experts(panels, j, float(horizon), position)
        serves = (f.BANDS - 1) * (renewal.wait + 1.0) if k else renewal.wait
        weigh(weigher, panels, j, unit, float(horizon), position, serves, out)


@inline
def only_rises(panel: Panel) -> bool:
    """A running total is not forecast to fall."""
    return panel.habits.has_fallen == 0.0 and panel.habits.count * panel.habits.rises > 12.0
