"""How far off a forecast may be: a unit, times the band's mean error in such units, times a ladder of quantiles.

The unit follows the one-step errors, and the phase of the first season. Each rung of a ladder moves out when
it is passed and in when it is not, so that it is passed as often as it should be.
"""

import math
from statistics import NormalDist

from ....runtime.jit import inline, kernel
from ....steps.row import KNOTS
from .. import layout as f
from ..layout import AutoState, Channel, Ladder, Regressions, Seasons
from ..panel.knots import RUNGS, deviation_of
from ..panel.layout import CELLS, SEASONS, locate
from .profiles import is_ready, profile_of, read

FIRST_LADDER = -4.2, -2.2, -0.8, 0.0, 0.8, 2.2, 4.2  # in mean absolute errors: a little wider than a Gaussian's
_FAST_SHARE, _MEDIUM_SHARE = 0.55, 0.35  # of the next row's unit. They halve in 8 rows and in 100
_PERSISTENCE_GAIN = 1.2
_PHASE_DOUBT, _LEAST_FACTOR = 2.0, 0.05  # a phase's factor is half believed after so many values to a cell
_ERROR_RATE = 0.002, 0.012  # of a band's mean error: the next row's, and the others'
CLIMB_RATE = 0.015, 0.025  # and of its ladder
_TAILS = tuple(NormalDist().cdf(-abs(knot)) for knot in KNOTS)


@inline
def phase_factor(regressions: Regressions, seasons: Seasons, j: int, position: float) -> float:
    season = seasons.table[0]
    if not is_ready(season):
        return 1.0
    cell, after, share = locate(season, position, CELLS)
    factor = read(profile_of(regressions, j, 2 * SEASONS), cell, after, share)
    trust = season.elapsed / (season.elapsed + _PHASE_DOUBT * season.size)
    return max(_LEAST_FACTOR, 1.0 + trust * (factor - 1.0)) if factor else 1.0


@inline
def _unrest(channel: Channel, horizon: float) -> float:
    """How much larger than usual the errors have been of late. That says less about rows that are far off."""
    recent = _FAST_SHARE * 8.0 / (7.0 + horizon)
    middle = _MEDIUM_SHARE * 100.0 / (99.0 + horizon)
    return recent * (channel.fast_error - channel.slow_error) + middle * (channel.medium_error - channel.slow_error)


@inline
def unit_of(channel: Channel, horizon: float) -> float:
    persistence = min(
        1.0, max(0.0, _PERSISTENCE_GAIN * (channel.persistence[0] + 0.5) / (channel.persistence[1] + 1.0))
    )
    return channel.slow_error + persistence * _unrest(channel, horizon)


@inline
def note_persistence(channel: Channel, size: float) -> None:
    """Regress the size of a one-step error on the unrest before it. Steady noise gets a steady interval."""
    unrest = _unrest(channel, 1.0)
    unit = channel.slow_error + max(0.0, unrest)
    channel.persistence[0] = 0.999 * channel.persistence[0] + unrest * min(size - channel.slow_error, 6.0 * unit) / (
        unit * unit
    )
    channel.persistence[1] = 0.999 * channel.persistence[1] + unrest * unrest / (unit * unit)


@kernel
def growth(regressions: Regressions, j: int, horizon: float) -> float:
    """The mean error in units. Its square is linear between the bands' centres, and goes on so beyond them."""
    before = 0.0
    low = 0.0
    slope = 1.0
    for band in range(f.BANDS):
        record = regressions.bands[j * f.BANDS + band]
        if record.centre > 0.0:
            square = record.error * record.error
            slope = (square - low) / (record.centre - before)
            if horizon <= record.centre:
                return math.sqrt(low + slope * (horizon - before))
            before = record.centre
            low = square
    return math.sqrt(low + min(max(0.0, slope), low / before if before else 1.0) * (horizon - before))


@inline
def floor_of(channel: Channel) -> float:
    """A channel that has never been negative is not expected to be."""
    return 0.0 if channel.low + channel.origin >= 0.0 else -math.inf


@inline
def note_error(regressions: Regressions, j: int, band: int, horizon: float, size: float, expected: float) -> None:
    """An error of `size` units, where `expected` was the mean."""
    record = regressions.bands[j * f.BANDS + band]
    if record.centre == 0.0:
        record.centre = horizon
        record.error = expected
    rate = max(_ERROR_RATE[min(band, 1)], 2.0 / (4.0 + record.seen))
    record.error += rate * (min(max(size, 1e-3), 8.0 * expected) - record.error)
    record.centre += rate * (horizon - record.centre)


@kernel
def climb(ladder: Ladder, z: float, least: float, rate: float) -> None:
    """Move the rungs for an error of z mean errors. No error can be below `least`."""
    ladder.count += 1.0
    rate = rate * (1.0 + 100.0 / (50.0 + ladder.count))
    middle = RUNGS // 2
    centre = ladder.rungs[middle]
    ladder.rungs[middle] += (
        0.2
        * rate
        * (ladder.rungs[middle + 1] - ladder.rungs[middle - 1])
        * (0.0 if z == centre else 0.5 if z > centre else -0.5)
    )
    for side in range(-1, 2, 2):
        for rung in range(middle + side, middle + 4 * side, side):
            reach = side * (ladder.rungs[rung] - centre)
            passed = side * (z - max(ladder.rungs[rung], least)) > 1e-9
            reach *= 1.0 + rate * (2.0 if _TAILS[rung] < 0.01 else 1.0) * ((1.0 if passed else 0.0) - _TAILS[rung])
            ladder.rungs[rung] = ladder.rungs[middle] + side * min(max(reach, 0.01), 30.0)
        inner = middle + side
        main = middle + 2 * side
        outer = middle + 3 * side
        reach = side * (ladder.rungs[main] - ladder.rungs[middle])
        ladder.rungs[inner] = ladder.rungs[middle] + side * min(
            side * (ladder.rungs[inner] - ladder.rungs[middle]), 0.8 * reach
        )
        ladder.rungs[outer] = ladder.rungs[middle] + side * max(
            side * (ladder.rungs[outer] - ladder.rungs[middle]), 1.25 * reach
        )
    if int(ladder.count) % 4 == 1:
        ladder.std = deviation_of(ladder.rungs)


@inline
def ladder_of(auto: AutoState, j: int, band: int) -> Ladder:
    return auto.ladders[j * f.GROUPS + f.group_of(band)]
