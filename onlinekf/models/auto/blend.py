"""The panel, the regressions and the last value, as one forecast.

    change = trust (panel + share (regression - panel))

Each band's share and trust are regressions on the channel's own examples, so on a long feed the record decides. The
panel was trained on shocks and the regressions were not, so a regression that is far outside the panel's own
distribution loses its say. The quantiles pass in the same way from the weigher's to those of the channel's own errors.
"""

import math

from ...linalg.dense import mix
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat
from . import layout as f
from .layout import AutoState, Band, Hold, Renewal, Spread
from .panel.experts import forecast_experts
from .panel.features import error_unit
from .panel.knots import RUNGS
from .panel.layout import HISTORY, Panel
from .panel.weigher import Weighing, longest_wait, study, weigh, weighted_mean
from .regression.intervals import floor_of, growth, ladder_of, phase_factor, unit_of

FILL_STD, FLOOR = RUNGS, RUNGS + 1  # the planes of a shape after its quantiles
# Of a pair, the first is for the next row, and the second for the further bands.
_FIRST_SHARE = 0.7, 0.38  # before there is a record
_SHARE_PRIOR = 10.0  # what that is worth, in squared errors
_DOUBT = 0.2  # standard errors that are taken off a share
_BENEFIT = 0.7, 1.5  # and that are added to a trust
_PROOF = 2.0  # standard errors of skill, with which a band keeps half of its trust
_LONG_RECORD = 100.0  # examples after which that test counts for half
_PROVEN = 5.0  # examples after which a band has half of its share
_MEMORY = 500.0, 1000.0  # examples
_OUTLIER = 13.0  # an example whose error is so many times the usual one counts for less
_STRAYED = 10.0, 0.8  # deviations of the panel at which a regression's odds are halved
_OWN_RECORD = 50.0, 400.0  # examples after which a channel's own errors give half of its quantiles
_OWN_RECORD_EACH = 100.0  # and more, for each row of a further horizon
_FIRST_VALUES = 4.0  # after the first two, over which the panel gains its say: the weigher was not trained on fewer
_LONG_FEED = 2000.0  # values after which the weigher's quantiles count for half as much
_SURPRISE = 4.0  # deviations: the weigher is asked again at once


@inline
def share_of(band: Band) -> float:
    """Examples overlap, so at a horizon of h rows, h of them count as one."""
    evidence = band.claimed + _SHARE_PRIOR
    slope = (band.agreed + _SHARE_PRIOR * _FIRST_SHARE[int(band.centre > 1.0)]) / evidence
    slope -= _DOUBT * math.sqrt(band.centre / evidence)
    return min(0.9999, max(0.0, slope)) * band.seen / (band.seen + _PROVEN)


@inline
def trust_of(hold: Hold, band: Band) -> float:
    """It falls below 1 only as far as the record leaves no doubt."""
    evidence = hold.claimed + 1.0
    benefit = _BENEFIT[int(band.centre > 1.0)] * math.sqrt(band.centre / evidence)
    return min(1.0, max(0.0, (hold.agreed + 1.0) / evidence + benefit))


@inline
def _proof_of(hold: Hold, band: Band) -> float:
    """A factor on the trust: once a further band has a long record, that must show that it beats the last value."""
    score = max(0.0, hold.agreed) ** 2 / (hold.claimed * math.sqrt(band.centre) + 1e-9)  # a t statistic, squared
    odds = (score / _PROOF**2) ** 2
    return mix(1.0, odds / (1.0 + odds), band.seen**2 / (band.seen**2 + _LONG_RECORD**2))


@inline
def _judge(sums: Band | Hold, number: int, claim: float, outcome: float) -> None:
    keep = 1.0 - 1.0 / _MEMORY[min(number, 1)]
    weight = 1.0 / max(1.0, max(abs(outcome), abs(claim)) / _OUTLIER) ** 2
    sums.agreed = keep * sums.agreed + weight * claim * outcome
    sums.claimed = keep * sums.claimed + weight * claim * claim


@inline
def judge_blend(auto: AutoState, j: int, number: int, by_panel: float, by_regression: float, change: float) -> None:
    """Add an example to a band's record. The three changes are in units of the error to expect."""
    band, hold = auto.regressions.bands[j * f.BANDS + number], auto.regressions.holds[j * f.BANDS + number]
    _judge(hold, number, mix(by_panel, by_regression, share_of(band)), change)
    _judge(band, number, by_regression - by_panel, change - by_panel)


@inline
def share_and_trust(auto: AutoState, j: int, number: int) -> tuple[float, float]:
    """A last value that may be a spike is not one to fall back on."""
    band, hold = auto.regressions.bands[j * f.BANDS + number], auto.regressions.holds[j * f.BANDS + number]
    tested = number > 0 and not auto.panels.of[j].suspect_lag
    return share_of(band), trust_of(hold, band) * (_proof_of(hold, band) if tested else 1.0)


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


@inline
def _record_at(auto: AutoState, j: int, horizon: float) -> tuple[float, float, float]:
    """The share, the trust and the number of examples. Beyond the last band's middle, the record fades."""
    near, far, along = f.bands_around(horizon)
    share, trust = share_and_trust(auto, j, near)
    seen = auto.regressions.bands[j * f.BANDS + near].seen
    if along:
        far_share, far_trust = share_and_trust(auto, j, far)
        far_seen = auto.regressions.bands[j * f.BANDS + far].seen
        return mix(share, far_share, along), mix(trust, far_trust, along), mix(seen, far_seen, along)
    fade = f.BAND_MIDDLES[near] / horizon
    return share * fade, mix(1.0, trust, fade), seen * fade * fade


@kernel
def blend(
    auto: AutoState, j: int, horizon: float, by_panel: float, by_regression: float,
    weighing: Weighing, unit: float, spread: Spread,
) -> float:  # fmt: skip
    """The change that the two changes come to. `spread` gets the panel's part.

    A panel is immature after an upgrade from format 2, and until it has caught up the regressions keep their say.
    """
    spread.say = 1.0
    spread.std = unit * weighing.std
    for k in range(RUNGS):
        spread.knots[k] = unit * (weighing.knots[k] - weighing.mean)
    if auto.asleep:
        return by_panel
    count, far = auto.channel[j].count, int(horizon > 1.0)
    share, trust, seen = _record_at(auto, j, horizon)
    maturity = min(1.0, (auto.panels.of[j].habits.count + 1.0) / min(count, float(HISTORY))) if unit else 0.0
    allowed = _STRAYED[far] * spread.std
    strayed = min(1e6, abs(by_regression - by_panel) / allowed) ** 4 * maturity**2 if allowed > 0.0 else 0.0
    share /= share + (1.0 - share) * (1.0 + strayed)
    prior = (
        (_OWN_RECORD[far] + far * _OWN_RECORD_EACH * horizon)
        * maturity
        * (1.0 + strayed)
        / (1.0 + (count / _LONG_FEED) ** 2)
    )
    spread.say = prior / (prior + seen) if prior else 0.0
    return trust * mix(by_panel, by_regression, share)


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
        near, far, along = f.bands_around(horizon)
        one, other = ladder_of(auto, j, near), ladder_of(auto, j, far)
        own = (1.0 - spread.say) * deviation
        std += own * mix(one.std, other.std, along)
        fill_error = min(1.0, mix(one.fill_error, other.fill_error, along))
        for rung in range(RUNGS if stride else 0):
            shape[first + rung * stride, j] += own * mix(one.rungs[rung], other.rungs[rung], along)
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
    renewal.wait = min(longest_wait(panels.of[j].habits.count), renewal.calm)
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
