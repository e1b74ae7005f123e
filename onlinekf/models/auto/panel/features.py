"""What the weigher is told of a panel. Nothing here depends on the channel's unit.

Zero matters only to a channel that is proportional; else nothing depends on the origin either.
"""

import math

from ....linalg.dense import least_of, one_if, total_of
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Vec, Wide, lesser, load_wide, magnitude, splat_wide, store_wide
from .experts import error_factor, excess_of
from .layout import EXPERTS, FILTERS, HISTORY, LANES, LOSS_KINDS, PROFILES, Losses, Panel, Panels

LOSS_FEATURES = LOSS_KINDS * EXPERTS
STANDING = LOSS_FEATURES + 32  # features that are the same for every horizon
FOR_HORIZON = EXPERTS + 17


@inline
def _losses_of(panel: Panel, group: int) -> Losses:
    return panel.filters[group].losses if group < PROFILES else panel.rule_losses


@inline
def _squash(value: float) -> float:
    """Like the value near zero, and like its logarithm far away."""
    return 0.6 * math.copysign(math.log(1.0 + min(abs(value), 1e6)), value)


@inline
def _log(ratio: float) -> float:
    return 0.6 * math.log(min(ratio, 1e6) + 0.05)


@kernel
def error_unit(panel: Panel) -> float:
    """The best filter's mean error, but no less than a share of a usual step; 0 if the channel has never moved.

    The share keeps it from collapsing in a flat spell. It is larger while the profiles are scored on their own data.
    """
    best = load_wide(panel.filters[0].losses.lasting, 0)
    for profile in range(1, PROFILES):
        best = lesser(best, load_wide(panel.filters[profile].losses.lasting, 0))
    longest = max(max(1.0, panel.seasons[0].period), max(panel.seasons[1].period, panel.seasons[2].period))
    return least_of(best) + panel.habits.step * (0.02 + 0.3 * (longest / panel.rows) ** 2)


@inline
def _merits(panel: Panel, unit: float, out: Vec) -> tuple[float, float]:
    """For each kind of loss, the best one over each expert's. Returns the best recent and far losses, in units."""
    least_recent = least_far = 0.0
    for kind in range(LOSS_KINDS):
        best = splat_wide(math.inf)
        for group in range(PROFILES + 1):
            best = lesser(best, load_wide(_losses_of(panel, group).cells, kind * LANES))
        least = least_of(best) + 0.1 * unit
        for group in range(PROFILES + 1):
            losses = load_wide(_losses_of(panel, group).cells, kind * LANES)
            store_wide(out, kind * EXPERTS + group * LANES, 3.0 * least / (losses + 0.1 * unit) - 2.0)
        if kind == 0:
            least_recent = least
        if kind == 2:
            least_far = least
    return least_recent / unit, least_far / unit


@kernel
def standing_features(panel: Panel, unit: float, out: Vec) -> None:
    habits, errors = panel.habits, panel.errors
    recent, far = _merits(panel, unit, out)
    period = max(1.0, panel.seasons[0].period)
    rows = min(panel.rows, 2.0 * HISTORY)
    root_square = math.sqrt(errors.square) + 0.05 * unit
    since_jump = min(habits.since_jump, 400.0) if habits.jump else 500.0
    traits = (
        _log(recent),
        _log(far),
        _log(min(habits.count, rows) / 90.0),
        _log(period / 8.0),
        _log(min(rows / period, 100.0) / 8.0),
        1.0 / habits.count * 4.0,
        one_if(panel.seasons[0].period == 0.0),
        panel.seasons[1].period / rows + one_if(panel.seasons[1].period > 0.0),
        _log(since_jump / 100.0),
        _squash(habits.jump / unit / (1.0 + 0.1 * habits.since_jump)),
        panel.proportional,
        _log(habits.spacing),
        _log(habits.step / unit),
        _log((habits.high - habits.low) / unit / 8.0),
        3.0 * (habits.rises - habits.falls),
        3.0 * (1.0 - habits.rises - habits.falls),
        1.0 - habits.has_fallen,
        _squash(habits.flat_run),
        3.0 * habits.lately_at_low,
        3.0 * habits.at_low,
        _squash(habits.changes[0] / unit),
        _squash(habits.changes[1] / unit),
        _squash(excess_of(panel) / unit),
        _squash(300.0 * habits.spike_rate),
        _squash(habits.spike_size / unit) * min(1.0, 500.0 * habits.spike_rate),
        _squash(errors.latest[0] / unit),
        _squash(errors.latest[1] / unit),
        _squash(errors.latest[2] / unit),
        3.0 * errors.positive,
        _log(errors.size / unit),
        3.0 * (errors.size / root_square - 0.7),
        2.0 * errors.signed_square / root_square / root_square,
    )
    for i, trait in enumerate(traits):
        out[LOSS_FEATURES + i] = trait


@inline
def _consensus(panels: Panels, standing: Vec) -> tuple[float, float]:
    """The mean of the filters' forecasts, weighted steeply by their merits, and their mean distance from it."""
    weights = weighted = distances = splat_wide(0.0)
    origin = panels.forecasts[0]
    for at in range(0, FILTERS, LANES):
        weight = _steep(standing, at)
        weights = weights + weight
        weighted = weighted + weight * (load_wide(panels.forecasts, at) - origin)
    total = total_of(weights)
    centre = origin + total_of(weighted) / total
    for at in range(0, FILTERS, LANES):
        distances = distances + _steep(standing, at) * magnitude(load_wide(panels.forecasts, at) - centre)
    return centre, total_of(distances) / total


@inline
def _steep(standing: Vec, at: int) -> Wide:
    merit = (load_wide(standing, EXPERTS + at) + 2.0) * (load_wide(standing, 2 * EXPERTS + at) + 2.0)
    merit = merit * merit
    return merit * merit + 1e-100


@inline
def _range_of(panels: Panels, which: int) -> float:
    ordered = panels.same_phase[which]
    return ordered[int(panels.phase_counts[which]) - 1] - ordered[0]


@kernel
def horizon_features(
    panels: Panels, j: int, unit: float, horizon: float, position: float, serves: float, standing: Vec, out: Vec
) -> tuple[float, float]:
    """They describe the experts' `forecasts`. Returns the centre and the scale that those are measured in.

    The answer `serves` for so many later rows too, so the network must not lean on this row's accidents.
    """
    panel = panels.of[j]
    habits = panel.habits
    centre, dispersion = _consensus(panels, standing)
    scale = unit + dispersion
    for at in range(0, EXPERTS, LANES):
        distance = (load_wide(panels.forecasts, at) - centre) * (1.0 / scale)
        store_wide(out, at, distance / (1.5 + 0.3 * magnitude(distance)))
    near, count = panels.same_phase[0], int(panels.phase_counts[0])
    at_low = 0.0
    for i in range(count):
        at_low += (near[i] == habits.low) / count
    horizon = min(horizon, float(HISTORY))
    traits = (
        _log(horizon / 8.0),
        1.0 / horizon,
        _squash(serves),
        _log(horizon / max(1.0, panel.seasons[0].period)),
        _log(horizon / min(panel.rows, 2.0 * HISTORY) * 4.0),
        _log(scale / unit),
        _log(error_factor(panels, j, position)),
        _log(_range_of(panels, 0) / scale / 3.0),
        _log(_range_of(panels, 1) / scale / 2.0),
        _log((near[count * 3 // 4] - near[count // 4]) / scale),
        _squash((near[count - 1] - centre) / scale),
        _squash((near[0] - centre) / scale),
        2.0 * at_low,
        _squash((habits.high - centre) / scale) - 1.0,
        _squash((habits.low - centre) / scale) + 1.0,
        panel.proportional * _squash(centre / scale) / 2.0,
        panel.proportional * _log(max(0.0, centre) / (abs(habits.last) + scale)),
    )
    for i, trait in enumerate(traits):
        out[EXPERTS + i] = trait
    return centre, scale
