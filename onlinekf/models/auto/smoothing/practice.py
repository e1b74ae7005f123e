"""Practice holes: gaps like the real ones, cut where the values are known, to see how each filler really does."""

from typing import NamedTuple

import numpy as np

from ....runtime.pointers import Array
from .gaps import distances

_LEAST_HIDDEN, _MOST_HIDDEN = 0.08, 0.16  # of a channel's values, in one round
_MOST_COPIES = 24  # of its gaps, likewise
_LONGEST = 200  # rows of a practice hole
_GOLDEN = 0.6180339887
_LENGTHS = 3, 12, 48  # rows: gaps between these lengths are judged together
_OTHER_LENGTHS = 0.2  # what the other gaps count for
_TAMED = 0.95  # no gap counts for more than this quantile of them
_PROOF, _SHARPNESS = 2.75, 6  # the evidence at which the fillers get half of their weights; how fast that rises
_PRIOR_CELLS = 12.0  # for which the fillers' own deviations count
_Z90 = 1.645
_SHARES = np.array([(one, other) for one in range(21) for other in range(21 - one)]) / 20  # the rest is the line's


class Fills(NamedTuple):
    """Some of one channel's missing cells. The fillers, on the last axis, are the straight line and two others."""

    rows: Array
    gaps: Array  # the row before each cell's gap
    lengths: Array  # of its gap
    means: Array
    stds: Array


def holes(values: Array, round_: int) -> Array:
    """Which of a channel's values to hide: those under copies of its gaps, which are moved along the table.

    All channels' are moved alike, so that those which fail together do so in practice too. If one copy would hide too
    many, it is thinned, by a draw from 0 to 1 for each gap.
    """
    seen, hidden = ~np.isnan(values), np.zeros(len(values), bool)
    count = np.count_nonzero(seen)
    rows, before, _ = distances(values)
    short = before <= min(_LONGEST, max(1.0, _LEAST_HIDDEN * count))
    rows, gaps = rows[short], (rows - before)[short]
    for copy in range(round_ * _MOST_COPIES + 1, (round_ + 1) * _MOST_COPIES + 1):
        if hidden.sum() >= _LEAST_HIDDEN * count:
            break
        moved = (rows + int(copy * _GOLDEN % 1 * len(values))) % len(values)
        draws, known = (gaps + copy) * 2**0.5 % 1, seen[moved]
        room = _MOST_HIDDEN * count - hidden.sum()
        hidden[moved[known & (draws * np.count_nonzero(known) < room)]] = True
    return hidden


def _shares(tried: Fills, truth: Array, band: int) -> Array:
    """Of the three fillers: those with the least squared error, but the line's as far as chance could explain the gain.

    The cells of a gap err together, so evidence is counted in gaps. It is the t statistic that the gaps favour the
    other fillers, times the factor by which they cut the squared error: a large gain needs few gaps.
    """
    moves = np.c_[tried.means[:, 1:], truth] - tried.means[:, :1]
    if not moves[:, 2].any():
        return np.array([1.0, 0.0, 0.0])
    moves /= np.abs(moves).max()
    starts = np.flatnonzero(np.diff(tried.gaps, prepend=-1))
    lengths, products = tried.lengths[starts], np.add.reduceat(moves[:, :, None] * moves[:, None, :], starts)
    weights = np.where(np.searchsorted(_LENGTHS, lengths) == band, 1.0, _OTHER_LENGTHS) / np.sqrt(lengths)
    sizes = weights * np.trace(products, axis1=1, axis2=2)
    limit = np.quantile(sizes[sizes > 0], _TAMED)
    products *= (weights * limit / np.maximum(sizes, limit))[:, None, None]

    total, contrasts = products.sum(axis=0), np.c_[_SHARES, -np.ones(len(_SHARES))]
    losses = ((contrasts @ total) * contrasts).sum(axis=1)
    best = _SHARES[losses.argmin()]
    agreements = products[:, :2, 2] @ best
    statistic = agreements.sum() / (np.linalg.norm(agreements) or 1.0)
    evidence = max(0.0, statistic) * total[2, 2] / max(losses.min(), 1e-6 * total[2, 2], 1e-300)
    best = best * evidence**_SHARPNESS / (evidence**_SHARPNESS + _PROOF**_SHARPNESS)
    return np.r_[1 - best.sum(), best]


def _widening(errors: Array, std: Array) -> float:
    """The factor on the deviations with which 90% intervals would have held 90%."""
    usable = (std > 0) & np.isfinite(std)
    if not usable.any():
        return 1.0
    factor = np.quantile(np.abs(errors[usable]) / std[usable], 0.9) / _Z90
    return float(1 + (factor - 1) * usable.sum() / (usable.sum() + _PRIOR_CELLS))


def _deviations(fills: Fills, shares: Array) -> Array:
    return np.asarray(fills.stds[:, shares > 0] @ shares[shares > 0])


def combine(fills: Fills, tried: Fills, values: Array) -> tuple[Array, Array]:
    """Each cell's mean and deviation, with the fillers weighed by how they did in the channel's practice."""
    mean, std, truth = np.empty(len(fills.rows)), np.empty(len(fills.rows)), values[tried.rows]
    bands, tried_bands = (np.searchsorted(_LENGTHS, each.lengths) for each in (fills, tried))
    for band in np.unique(bands).tolist():
        shares, cells = _shares(tried, truth, band), bands == band
        alike = tried_bands == band if band in tried_bands else slice(None)
        factor = _widening((truth - tried.means @ shares)[alike], _deviations(tried, shares)[alike])
        moves = fills.means[cells] - fills.means[cells, :1]
        mean[cells] = fills.means[cells, 0] + moves @ shares
        std[cells] = factor * _deviations(fills, shares)[cells]
    return mean, std
