"""Seasonal profiles: a running mean for each phase of a season. A cell that is exactly zero has seen nothing."""

from ....linalg.dense import clear
from ....runtime.jit import inline
from ....runtime.pointers import Vec
from .. import layout as f
from ..layout import Regressions
from ..panel.layout import CELLS, SEASONS, Season


@inline
def profile_of(regressions: Regressions, j: int, number: int) -> Vec:
    return regressions.profiles[j * f.PROFILES_EACH + number]


@inline
def read(profile: Vec, cell: int, after: int, share: float) -> float:
    if share == 0.0 or profile[cell] == 0.0 or profile[after] == 0.0:
        return profile[cell]
    return profile[cell] + share * (profile[after] - profile[cell])


@inline
def update(profile: Vec, season: Season, cell: int, after: int, share: float, value: float, rate: float) -> None:
    """`rate` is for one whole cycle. The first cycles are averaged."""
    rate = max(rate, season.period / (season.period + season.elapsed))
    if season.size != season.period:
        rate *= season.size / season.period
    if profile[cell] == 0.0:
        profile[cell] = value + 1e-200
    if share > 0.0 and profile[after] == 0.0:
        profile[after] = value + 1e-200
    change = rate * (value - read(profile, cell, after, share))
    profile[cell] = profile[cell] + (1.0 - share) * change + 1e-200
    if share > 0.0:
        profile[after] = profile[after] + share * change + 1e-200


@inline
def is_ready(season: Season) -> bool:
    return 0.0 < season.period <= season.elapsed


@inline
def clear_profiles(regressions: Regressions, j: int, number: int) -> None:
    """Those of one season."""
    clear(profile_of(regressions, j, 2 * number), CELLS)
    clear(profile_of(regressions, j, 2 * number + 1), CELLS)
    if number == 0:
        clear(profile_of(regressions, j, 2 * SEASONS), CELLS)
