"""Gaps filled from both sides by three fillers, which are weighed for each channel and each length of gap.

They are a straight line, the forecasts from either side, and a Kalman smoother across the channels.
"""

from collections.abc import Sequence

import numpy as np

from ....runtime.packed import Packed
from ....runtime.pointers import Array
from ....stream.layout import Laid
from ..findings import seasons_in_use
from . import practice
from .directions import Passes
from .gaps import bridged, distances, line_deviation
from .kalman import LONGEST_GAP, across_channels
from .practice import Fills

_PRACTICE_CELLS, _MOST_ROUNDS = 200_000, 3  # a smaller table has fewer gaps to learn from, and so more rounds


class _Fillers:
    """They fill a table, or that table with practice holes."""

    def __init__(self, state: Packed, fresh: Packed, laid: Laid) -> None:
        self._passes = Passes(state, fresh, laid)
        self._periods = list(seasons_in_use(state))
        self._floors = np.where((laid.rows < 0).any(axis=0), -np.inf, 0.0)

    def _at_gaps(self, found: Array, rows: Array) -> list[Array]:
        """Each channel's means and deviations, in its missing rows alone."""
        np.maximum(found[0], self._floors, out=found[0])
        return [found[:, np.isnan(values), j] for j, values in enumerate(rows.T)]

    def forecasts(self, rows: Array) -> list[Array]:
        return self._at_gaps(self._passes.both_ways(rows), rows)

    def inner_fills(self, rows: Array, forecasts: list[Array]) -> list[Fills]:
        """For each channel, of the cells between two of its values."""
        smoothed = self._at_gaps(across_channels(rows, self._passes.positions[1:], self._periods), rows)
        return list(map(_gather, rows.T, forecasts, smoothed))


def _gather(values: Array, forecast: Array, smoothed: Array) -> Fills:
    """The forecast stands in where another filler has nothing to say."""
    rows, before, after = distances(values)
    places, lengths = np.searchsorted(np.flatnonzero(np.isnan(values)), rows), before + after - 1
    forecast, smoothed = forecast[:, places], smoothed[:, places]
    smoothed = np.where(np.isfinite(smoothed).all(axis=0) & (lengths <= LONGEST_GAP), smoothed, forecast)
    line_std = line_deviation(values, before, after)
    line = bridged(values)[rows], np.where(np.isnan(line_std), forecast[1], line_std)
    return Fills(rows, rows - before, lengths, *np.stack([line, forecast, smoothed], axis=2))


def _known(fills: Fills, values: Array) -> Fills:
    known = ~np.isnan(values[fills.rows])
    return Fills(*(part[known] for part in fills))


def _joined(rounds: Sequence[Fills]) -> Fills:
    return Fills(*map(np.concatenate, zip(*rounds, strict=True)))


def _practise(fillers: _Fillers, rows: Array) -> list[Fills]:
    """Each channel's fills of the values that were hidden."""
    rounds = []
    for round_ in range(np.clip(_PRACTICE_CELLS // rows.size, 1, _MOST_ROUNDS)):
        holed = np.column_stack([np.where(practice.holes(values, round_), np.nan, values) for values in rows.T])
        rounds.append(list(map(_known, fillers.inner_fills(holed, fillers.forecasts(holed)), rows.T)))
    return list(map(_joined, zip(*rounds, strict=True)))


def fill_gaps(state: Packed, fresh: Packed, laid: Laid) -> tuple[Array, Array]:
    """Each missing cell's mean and deviation. Before a channel's first value and after its last, it is a forecast.

    `state` learns the rows, to find the seasons, and `fresh` has learnt nothing.
    """
    rows = laid.rows
    if not np.isnan(rows).any():
        return rows, np.zeros(rows.shape)
    fillers = _Fillers(state, fresh, laid)
    forecasts = fillers.forecasts(rows)
    bridges = any(len(distances(values)[0]) for values in rows.T)
    tried, inner = (_practise(fillers, rows), fillers.inner_fills(rows, forecasts)) if bridges else ([], [])
    found = np.zeros((2, *rows.shape))
    for j, forecast in enumerate(forecasts):
        found[:, np.isnan(rows[:, j]), j] = forecast
    for j, fills in enumerate(inner):
        found[:, fills.rows, j] = practice.combine(fills, tried[j], rows[:, j])
    return found[0], found[1]
