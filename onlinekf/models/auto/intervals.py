"""How far off a forecast may be: a unit, times the band's mean error in such units, times a ladder of quantiles.

The unit follows the one-step errors, and the phase of the first season. Each rung of a ladder moves out when
it is passed and in when it is not, so that it is passed as often as it should be.
"""

import math
from statistics import NormalDist

import numpy as np

from ...runtime.jit import inline, kernel
from ...runtime.pointers import Vec, mat
from ...statespace.family import KNOTS
from . import layout as f
from .layout import tune
from .profiles import is_ready, place, profile_of, read

RUNGS = len(KNOTS)
FIRST_LADDER = -4.2, -2.2, -0.8, 0.0, 0.8, 2.2, 4.2  # in mean absolute errors: a little wider than a Gaussian's
_TAILS = tuple(NormalDist().cdf(-abs(knot)) for knot in KNOTS)


def _moments() -> tuple[float, ...]:
    """The matrix of the quadratic form that gives a ladder's variance."""
    z = np.linspace(-6, 6, 1201)
    cells, weights = np.clip(np.searchsorted(KNOTS, z) - 1, 0, RUNGS - 2), np.exp(-z * z / 2)
    share = ((z - np.take(KNOTS, cells)) / np.diff(KNOTS)[cells])[:, None]
    hats = np.eye(RUNGS)[cells] * (1 - share) + np.eye(RUNGS)[cells + 1] * share
    return tuple(np.cov(hats.T, aweights=weights, bias=True).ravel().tolist())


VARIANCE = np.array(_moments()).reshape(RUNGS, RUNGS)


@inline
def phase_factor(b: Vec, j: int, position: float) -> float:
    season = mat(b, f.SEASON)[0]
    if not is_ready(season):
        return 1.0
    cell, after, share = place(season, position)
    factor = read(profile_of(b, j, 2 * f.SEASONS), cell, after, share)
    trust = season[f.ELAPSED] / (season[f.ELAPSED] + tune(b, 11) * season[f.SIZE])
    return max(tune(b, 12), 1.0 + trust * (factor - 1.0)) if factor else 1.0


@inline
def unit_of(b: Vec, channel: Vec, horizon: float) -> float:
    """Today's restlessness says less about rows that are far off."""
    recent = tune(b, 13) * 8.0 / (7.0 + horizon)
    middle = tune(b, 14) * 100.0 / (99.0 + horizon)
    return recent * channel[f.RESTLESS] + middle * channel[f.CALM] + (1.0 - recent - middle) * channel[f.SETTLED]


@kernel
def growth(b: Vec, j: int, horizon: float) -> float:
    """The mean error in units. Its square is linear between the bands' centres, and goes on so beyond them."""
    before, low, slope = 0.0, 0.0, 1.0
    for band in range(f.BANDS):
        record = mat(b, f.RECORD)[j * f.BANDS + band]
        if record[f.CENTRE] > 0.0:
            square = record[f.ERROR] * record[f.ERROR]
            slope = (square - low) / (record[f.CENTRE] - before)
            if horizon <= record[f.CENTRE]:
                return math.sqrt(low + slope * (horizon - before))
            before, low = record[f.CENTRE], square
    return math.sqrt(low + min(max(0.0, slope), low / before if before else 1.0) * (horizon - before))


@inline
def floor_of(channel: Vec) -> float:
    """A channel that has never been negative is not expected to be."""
    return 0.0 if channel[f.LOW] + channel[f.ORIGIN] >= 0.0 else -math.inf


@inline
def note_error(b: Vec, j: int, band: int, horizon: float, size: float, expected: float) -> None:
    """An error of `size` units, where `expected` was the mean."""
    record = mat(b, f.RECORD)[j * f.BANDS + band]
    if record[f.CENTRE] == 0.0:
        record[f.CENTRE], record[f.ERROR] = horizon, expected
    rate = max(tune(b, 15 if band else 16), 1.0 / (2.0 + record[f.SEEN]))
    record[f.ERROR] += rate * (min(max(size, 1e-3), 8.0 * expected) - record[f.ERROR])
    record[f.CENTRE] += rate * (horizon - record[f.CENTRE])


@kernel
def climb(b: Vec, ladder: Vec, z: float, least: float, rate: float) -> None:
    """Move the rungs for an error of z mean errors. No error can be below `least`."""
    ladder[f.LADDER_SEEN] += 1.0
    rate, middle = rate * (1.0 + 100.0 / (50.0 + ladder[f.LADDER_SEEN])), RUNGS // 2
    centre = ladder[middle]
    ladder[middle] += (
        0.2 * rate * (ladder[middle + 1] - ladder[middle - 1]) * (0.0 if z == centre else 0.5 if z > centre else -0.5)
    )
    for side in range(-1, 2, 2):
        for rung in range(middle + side, middle + 4 * side, side):
            reach = side * (ladder[rung] - centre)
            passed = side * (z - max(ladder[rung], least)) > 1e-9
            reach *= 1.0 + rate * (2.0 if _TAILS[rung] < 0.01 else 1.0) * ((1.0 if passed else 0.0) - _TAILS[rung])
            ladder[rung] = ladder[middle] + side * min(max(reach, 0.01), 30.0)
        inner, main, outer = middle + side, middle + 2 * side, middle + 3 * side
        reach = side * (ladder[main] - ladder[middle])
        ladder[inner] = ladder[middle] + side * min(side * (ladder[inner] - ladder[middle]), 0.8 * reach)
        ladder[outer] = ladder[middle] + side * max(side * (ladder[outer] - ladder[middle]), 1.25 * reach)
    if int(ladder[f.LADDER_SEEN]) % 4 == 1:
        total = 0.0
        for i in range(RUNGS):
            for k in range(RUNGS):
                total += ladder[i] * VARIANCE[i, k] * ladder[k]
        ladder[f.LADDER_STD] = math.sqrt(total)


@inline
def ladder_of(b: Vec, j: int, band: int) -> Vec:
    return mat(b, f.LADDERS)[j * f.GROUPS + f.group_of(band)]
