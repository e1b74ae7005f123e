"""The regressions of a channel's change over h rows, one for each band of h.

An example's features are noted when it starts, and it is learnt when its row comes. Each is weighted by the
inverse of its variance, so the ridge is a prior on the coefficients, whose zero is "no change".
"""

from ...linalg.dense import clear, copy, padded
from ...linalg.givens import include, leverage, solve
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, length, mat, tail, vec
from ...statespace.family import X, Y
from . import layout as f
from .profiles import is_ready, place, profile_of, read

# Of a pair, the first is for the next row, and the second for the further bands.
RIDGE = 30.0, 20.0  # the inverse of a coefficient's prior variance
_MEMORY = 1500.0, 2000.0  # examples
_YOUTH = 0.3  # early examples fade faster, by this power of their number, as their features had not settled
_OUTLIER = 6.0, 3.0  # an error beyond so many of those expected counts for less
_UNSETTLED = 30.0  # examples that the past is worth when a season is found
_LASTING = 4.0  # rows for which the other channels' deviations go on pushing
_FIRST_TRUST, _TRUST_PRIOR, _TRUST_OUTLIER, _TRUST_MEMORY = 0.8, 5.0, 8.0, (1000.0, 500.0)
_FOUND_SCALE = 5.0  # a season that was found in the data is likely to matter, so its step has a wider prior
_PERIOD = 64  # examples between two acts of forgetting
_FARTHEST = f.BAND_ENDS[-1]


@kernel
def features(b: Vec, j: int, horizon: float, position: float, example: Vec) -> None:
    """Channel j's, for the row `horizon` after its last value, which stands at `position`. Inputs count as held."""
    channel, own, band = mat(b, f.CHANNEL)[j], mat(b, f.OWN)[j], f.band_of(horizon)
    copy(example, own, padded(f.feature_count(b) + f.NOTES))
    example[f.TREND] = channel[f.SLOPE] * min(horizon, _FARTHEST)
    for number in range(f.SEASONS):
        season, at = mat(b, f.SEASON)[number], tail(example, f.far_columns(number))
        if is_ready(season):
            cell, after, share = place(season, position)
            fast, slow = (
                read(profile_of(b, j, 2 * number), cell, after, share),
                read(profile_of(b, j, 2 * number + 1), cell, after, share),
            )
            known = slow != 0.0 and at[f.SLOW_STEP] != 0.0  # these hold the profiles at the last value
            at[f.SCALED] *= slow - channel[f.LOW] if known else 0.0
            at[f.FAST_STEP], at[f.SLOW_STEP] = (fast - at[f.FAST_STEP], slow - at[f.SLOW_STEP]) if known else (0.0, 0.0)
            if band > 0 and season[f.FOUND]:
                at[f.SLOW_STEP] *= _FOUND_SCALE
        else:
            clear(at, f.FAR_EACH)
    for c in range(f.FAR_EACH, f.LEAD if band > 0 else 0):
        example[c] = 0.0
    if band > 1:
        example[f.LEAD] = channel[f.LASTING_LEAD] * min(horizon, _LASTING)
    f.notes_of(b, example)[f.HORIZON] = horizon


@inline
def input_change(b: Vec, example: Vec, i: int) -> float:
    """Of input i, from the example's start to the row X. The example has its value at the start, or NaN."""
    value = vec(b, X)[i] if vec(b, X)[i] == vec(b, X)[i] else vec(b, f.LAST)[i]
    then = example[f.INPUTS + 2 * length(b, X) + i]
    if then != then:  # it starts late: a flag was off, and anything else stood at its first value
        return 1.0 if value == 1.0 else 0.0
    return value - then


@inline
def _row(b: Vec, example: Vec) -> Vec:
    """The features, with no change of the inputs and no target."""
    row, d = vec(b, f.ROW), f.feature_count(b)
    copy(row, example, padded(d + 1))
    for c in range(d - length(b, X), padded(d + 1)):
        row[c] = 0.0
    return row


@inline
def predict(b: Vec, j: int, band: int, example: Vec, effects: Vec) -> float:
    """The change that the example expects if the inputs hold. `effects` gets those of their changes."""
    d, k, triangle, row = f.feature_count(b), length(b, X), f.triangle_of(b, j, band), _row(b, example)
    leverage(mat(b, f.WEIGHTS)[j * f.BANDS + band], triangle, row, d, padded(d + 1), vec(b, f.ZEROS))
    solve(corner(triangle, d - k, d - k), k, effects)
    return -row[d]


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


@inline
def _forget_band(b: Vec, j: int, band: int, keep: float) -> None:
    d, weights = f.feature_count(b), mat(b, f.WEIGHTS)[j * f.BANDS + band]
    forget(
        weights,
        f.triangle_of(b, j, band),
        d,
        f.INPUTS,
        padded(d + 1),
        keep,
        RIDGE[min(band, 1)],
        vec(b, f.SPARE),
        vec(b, f.ZEROS),
    )


@kernel
def unsettle(b: Vec, number: int) -> None:
    """A new season changes what all features mean, so little of the past stays; and none of the old season's."""
    first = f.far_columns(number)
    for j in range(length(b, Y)):
        for band in range(f.BANDS):
            record = mat(b, f.RECORD)[j * f.BANDS + band]
            keep = min(1.0, _UNSETTLED / (1.0 + min(record[f.SEEN], 2000.0)))
            _forget_band(b, j, band, keep)
            record[f.SEEN] = min(record[f.SEEN], _UNSETTLED)
        for c in range(f.FAR_EACH):
            mat(b, f.OWN)[j, first + c] = 0.0


@kernel
def learn(
    b: Vec, j: int, band: int, example: Vec, change: float, expected: float, deviation: float, share: float
) -> None:
    """`deviation` is the size of error to expect. A far larger one counts for less, as do wild features."""
    d, k, record = f.feature_count(b), length(b, X), mat(b, f.RECORD)[j * f.BANDS + band]
    weights, row = mat(b, f.WEIGHTS)[j * f.BANDS + band], _row(b, example)
    size = abs(change - expected) / (deviation * _OUTLIER[min(band, 1)])
    weight = share / (deviation * deviation * (1.0 if size < 1.0 else size if size < 4.0 else size * size / 4.0))
    for i in range(k):
        row[d - k + i] = input_change(b, example, i)
    for c in range(f.INPUTS, d):  # an input's ridge is in its own unit, which its first move shows
        if weights[c] == 0.0:
            weights[c] = 0.1 * weight * row[c] * row[c]
    row[d] = change
    include(weights, f.triangle_of(b, j, band), row, weight, d, padded(d + 1), vec(b, f.ZEROS))
    record[f.SEEN] += share
    if share == 1.0 and int(record[f.SEEN]) % _PERIOD == 0:
        keep = 1.0 - _PERIOD / _MEMORY[min(band, 1)]
        _forget_band(b, j, band, keep * (1.0 - _YOUTH * _PERIOD / (record[f.SEEN] + 2.0 * _PERIOD)))


@inline
def trust(b: Vec, j: int, band: int) -> float:
    """The share of the band's predicted changes that has come true. It is low where there is little to predict."""
    record = mat(b, f.RECORD)[j * f.BANDS + band]
    return min(1.0, max(0.0, (record[f.AGREED] + _TRUST_PRIOR * _FIRST_TRUST) / (record[f.CLAIMED] + _TRUST_PRIOR)))


@inline
def judge(b: Vec, j: int, band: int, claim: float, change: float) -> None:
    """Both are in units of the error to expect."""
    record, keep = mat(b, f.RECORD)[j * f.BANDS + band], 1.0 - 1.0 / _TRUST_MEMORY[min(band, 1)]
    weight = 1.0 / max(1.0, abs(change - claim) / _TRUST_OUTLIER) ** 2
    record[f.AGREED] = keep * record[f.AGREED] + weight * claim * change
    record[f.CLAIMED] = keep * record[f.CLAIMED] + weight * claim * claim
