"""The regressions of a channel's change over h rows, one for each band of h.

An example's features are noted when it starts, and it is learnt when its row comes. Each is weighted by the
inverse of its variance, so the ridge is a prior on the coefficients, whose zero is "no change".
"""

import math

from ....linalg.dense import clear, copy, mix, padded
from ....linalg.givens import include, leverage, solve
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Mat, Vec, corner, tail
from ....steps.row import is_observed
from .. import layout as f
from ..layout import AutoState
from ..panel.layout import CELLS, SEASONS, locate
from .profiles import is_ready, profile_of, read

RIDGE = 20.0  # the inverse of a coefficient's prior variance
# Of a pair, the first is for the next row, and the second for the further bands.
_MEMORY = 1500.0, 2000.0  # examples
_OUTLIER = 9.0, 3.0  # an error beyond so many of those expected counts for less
_LASTING = 4.0  # rows for which the other channels' deviations go on pushing
_FOUND_SCALE = 5.0  # a season that was found in the data is likely to matter, so its step has a wider prior
_PERIOD = 64  # examples between two acts of forgetting
_FARTHEST = f.BAND_ENDS[-1]


@kernel
def features(auto: AutoState, j: int, horizon: float, position: float, example: Vec) -> None:
    """Channel j's, for the row `horizon` after its last value, which stands at `position`. Inputs count as held."""
    channel = auto.channel[j]
    own = auto.regressions.own[j]
    band = f.band_of(horizon)
    copy(example, own, padded(f.feature_count(auto) + f.NOTES))
    example[f.TREND] = channel.slope * min(horizon, _FARTHEST)
    for number in range(SEASONS):
        season = auto.seasons.table[number]
        at = tail(example, f.far_columns(number))
        if is_ready(season):
            cell, after, share = locate(season, position, CELLS)
            fast = read(profile_of(auto.regressions, j, 2 * number), cell, after, share)
            slow = read(profile_of(auto.regressions, j, 2 * number + 1), cell, after, share)
            known = slow != 0.0 and at[f.SLOW_STEP] != 0.0  # these hold the profiles at the last value
            at[f.SCALED] *= slow - channel.low if known else 0.0
            at[f.FAST_STEP], at[f.SLOW_STEP] = (fast - at[f.FAST_STEP], slow - at[f.SLOW_STEP]) if known else (0.0, 0.0)
            if band > 0 and season.found:
                at[f.SLOW_STEP] *= _FOUND_SCALE
        else:
            clear(at, f.FAR_EACH)
    for c in range(f.FAR_EACH, f.LEAD if band > 0 else 0):
        example[c] = 0.0
    if band > 1:
        example[f.LEAD] = channel.lasting_lead * min(horizon, _LASTING)
    f.notes_of(auto, example).horizon = horizon


@inline
def input_change(auto: AutoState, example: Vec, i: int) -> float:
    """Of input i, from the example's start to the row x. The example has its value at the start, or NaN."""
    value = auto.x[i] if is_observed(auto.x[i]) else auto.last[i]
    then = example[f.INPUTS + 2 * auto.inputs + i]
    if math.isnan(then):  # it starts late: a flag was off, and anything else stood at its first value
        return 1.0 if value == 1.0 else 0.0
    return value - then


@inline
def _row(auto: AutoState, example: Vec) -> Vec:
    """The features, with no change of the inputs and no target."""
    row = auto.work.row
    d = f.feature_count(auto)
    copy(row, example, padded(d + 1))
    for c in range(d - auto.inputs, padded(d + 1)):
        row[c] = 0.0
    return row


@kernel
def predict(auto: AutoState, j: int, band: int, example: Vec, effects: Vec) -> float:
    """The change that the example expects if the inputs hold. `effects` gets those of their changes."""
    d = f.feature_count(auto)
    k = auto.inputs
    triangle = f.triangle_of(auto, j, band)
    row = _row(auto, example)
    leverage(auto.regressions.information[j * f.BANDS + band], triangle, row, d, padded(d + 1), auto.work.zeros)
    solve(corner(triangle, d - k, d - k), k, effects)
    return -row[d]


@inline
def predict_between(auto: AutoState, j: int, horizon: float, example: Vec, effects: Vec) -> float:
    """The same, from the two bands around the example's horizon."""
    near, far, along = f.bands_around(horizon)
    change = predict(auto, j, near, example, effects)
    if along:
        change = mix(change, predict(auto, j, far, example, auto.work.far_effects), along)
        for i in range(auto.inputs):
            effects[i] = mix(effects[i], auto.work.far_effects[i], along)
    return change


@kernel
def forget(
    weights: Vec, triangle: Mat, pivots: int, ridged: int, width: int, keep: float, ridge: float, spare: Vec, zeros: Vec
) -> None:
    """Discount the past, but not the ridge on the first `ridged` columns."""
    for c in range(pivots):
        weights[c] *= keep if weights[c] > 1e-200 else 1.0
    for c in range(ridged):
        clear(spare, width)
        spare[c] = 1.0
        include(
            tail(weights, c & -4),
            corner(triangle, c & -4, c & -4),
            tail(spare, c & -4),
            (1.0 - keep) * ridge,
            pivots - (c & -4),
            width - (c & -4),
            zeros,
        )


@kernel
def learn(auto: AutoState, j: int, band: int, example: Vec, change: float, expected: float, deviation: float) -> None:
    """`deviation` is the size of error to expect. A far larger one counts for less, as do wild features."""
    d = f.feature_count(auto)
    k = auto.inputs
    record = auto.regressions.bands[j * f.BANDS + band]
    weights = auto.regressions.information[j * f.BANDS + band]
    row = _row(auto, example)
    size = abs(change - expected) / (deviation * _OUTLIER[min(band, 1)])
    weight = 1.0 / (deviation * deviation * (1.0 if size < 1.0 else size if size < 4.0 else size * size / 4.0))
    for i in range(k):
        row[d - k + i] = input_change(auto, example, i)
    for c in range(f.INPUTS, d):  # an input's ridge is in its own unit, which its first move shows
        if weights[c] == 0.0:
            weights[c] = 0.1 * weight * row[c] * row[c]
    row[d] = change
    triangle = f.triangle_of(auto, j, band)
    include(weights, triangle, row, weight, d, padded(d + 1), auto.work.zeros)
    record.seen += 1.0
    if int(record.seen) % _PERIOD == 0:
        keep = 1.0 - _PERIOD / _MEMORY[min(band, 1)]
        forget(weights, triangle, d, f.INPUTS, padded(d + 1), keep, RIDGE, auto.work.spare, auto.work.zeros)


@inline
def input_effect(auto: AutoState, example: Vec, effects: Vec) -> float:
    total = 0.0
    for i in range(auto.inputs):
        total += effects[i] * input_change(auto, example, i)
    return total


@kernel
def moves_untried_input(auto: AutoState, j: int, example: Vec) -> bool:
    """Does an input move that has never been seen to?"""
    first = f.feature_count(auto) - auto.inputs
    found = False
    for i in range(0 if auto.asleep else auto.inputs):
        tried = False
        for band in range(f.BANDS):
            tried |= auto.regressions.information[j * f.BANDS + band, first + i] > 0.0
        found |= not tried and abs(input_change(auto, example, i)) > 0.0
    return found
