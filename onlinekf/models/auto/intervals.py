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
from .profiles import is_ready, place, profile_of, read

RUNGS = len(KNOTS)
FIRST_LADDER = -4.2, -2.2, -0.8, 0.0, 0.8, 2.2, 4.2  # in mean absolute errors: a little wider than a Gaussian's
_RESTLESS_SHARE, _CALM_SHARE = 0.55, 0.35  # of the next row's unit. They halve in 8 rows and in 100
_SWAY_GAIN = 1.2
_PHASE_DOUBT, _LEAST_FACTOR = 2.0, 0.05  # a phase's factor is half believed after so many values to a cell
_ERROR_RATE = 0.002, 0.012  # of a band's mean error: the next row's, and the others'
CLIMB_RATE = 0.015, 0.025  # and of its ladder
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
    trust = season[f.ELAPSED] / (season[f.ELAPSED] + _PHASE_DOUBT * season[f.SIZE])
    return max(_LEAST_FACTOR, 1.0 + trust * (factor - 1.0)) if factor else 1.0


@inline
def _unrest(channel: Vec, horizon: float) -> float:
    """How much larger than usual the errors have been of late. That says less about rows that are far off."""
    recent, middle = _RESTLESS_SHARE * 8.0 / (7.0 + horizon), _CALM_SHARE * 100.0 / (99.0 + horizon)
    return recent * (channel[f.RESTLESS] - channel[f.SETTLED]) + middle * (channel[f.CALM] - channel[f.SETTLED])


@inline
def unit_of(channel: Vec, horizon: float) -> float:
    sway = min(1.0, max(0.0, _SWAY_GAIN * (channel[f.SWAY] + 0.5) / (channel[f.SWAY + 1] + 1.0)))
    return channel[f.SETTLED] + sway * _unrest(channel, horizon)


@inline
def note_sway(channel: Vec, size: float) -> None:
    """Regress the size of a one-step error on the unrest before it. Steady noise gets a steady interval."""
    unrest = _unrest(channel, 1.0)
    unit = channel[f.SETTLED] + max(0.0, unrest)
    channel[f.SWAY] = 0.999 * channel[f.SWAY] + unrest * min(size - channel[f.SETTLED], 6.0 * unit) / (unit * unit)
    channel[f.SWAY + 1] = 0.999 * channel[f.SWAY + 1] + unrest * unrest / (unit * unit)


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
    rate = max(_ERROR_RATE[min(band, 1)], 2.0 / (4.0 + record[f.SEEN]))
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
