"""The joint statistics of many channels: a few factors, and a variance of its own for each channel.

With loadings L and those variances D, the correlations are LL' + D. A row costs channels times the rank squared. The
loadings follow by block power iteration: each snapshot regresses the channels on the rows' scores so far.
"""

import math

from ....linalg.dense import add, clear, clip, copy, dot, padded, scale
from ....linalg.givens import factorise, include, solve
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Mat, corner
from ....steps.row import is_observed
from ..layout import Joint

_LEAST_UNIQUENESS = 0.01


@inline
def _loadings(joint: Joint, which: int, channels: int) -> Mat:
    return corner(joint.loadings, which * channels, 0)


@kernel
def solve_pulls(joint: Joint, which: int, channels: int) -> None:
    """Turn the standardised row in `pulls` into the inverse correlations times it. Leaves its scores in vectors[2]."""
    rank, width, loadings = joint.rank, padded(joint.rank + 1), _loadings(joint, which, channels)
    pivots, row, scores, pulls = joint.vectors[0], joint.vectors[1], joint.vectors[2], joint.pulls[which]
    for k in range(rank):
        pivots[k] = 1.0
        clear(joint.work[k], width)
    for j in range(channels):
        if is_observed(pulls[j]):
            clear(row, width)
            copy(row, loadings[j], rank)
            row[rank] = pulls[j]
            include(pivots, joint.work, row, 1.0 / joint.uniquenesses[which, j], rank, width, joint.vectors[3])
    solve(joint.work, rank, scores)
    for j in range(channels):
        residual = pulls[j] - dot(loadings[j], scores, rank)
        pulls[j] = residual / joint.uniquenesses[which, j] if is_observed(residual) else 0.0


@kernel
def add_row(joint: Joint, which: int, channels: int, keep: float) -> None:
    """After `solve_pulls`. A missing value counts as what the scores imply."""
    rank, scores, loadings = joint.rank, joint.vectors[2], _loadings(joint, which, channels)
    joint.sum_rows[which] = keep * joint.sum_rows[which] + 1.0
    for k in range(rank):
        sums = joint.score_sums[which * rank + k]
        scale(sums, keep, rank)
        add(sums, scores[k], scores, rank)
    for j in range(channels):
        value = dot(loadings[j], scores, rank) + clip(joint.pulls[which, j] * joint.uniquenesses[which, j], 6.0)
        sums = joint.cross_sums[which * channels + j]
        scale(sums, keep, rank)
        add(sums, value, scores, rank)


@kernel
def renew_loadings(joint: Joint, which: int, channels: int) -> None:
    """Regress on the whitened scores. The sums go on from these loadings, with a weight that leaves room to improve."""
    rank, loadings, rows = joint.rank, _loadings(joint, which, channels), joint.statistics[which].rows
    sums, pivots = corner(joint.score_sums, which * rank, 0), joint.vectors[0]
    weight = 0.0
    for k in range(rank):
        weight += sums[k, k] / rank
        pivots[k] = 1e-9 * sums[k, k]
    factorise(pivots, sums, rank)
    kept = 0.25 * rows
    for j in range(channels):
        cross, explained = joint.cross_sums[which * channels + j], 0.0
        for k in range(rank):
            add(cross, -cross[k], sums[k], rank)
            loadings[j, k] = (
                cross[k] / math.sqrt(pivots[k] * joint.sum_rows[which])
                if pivots[k] > 0.0
                else 0.1 * math.sin((j + 1.0) * (k + 1.0) ** 1.5)
            )
            explained += loadings[j, k] ** 2
        joint.uniquenesses[which, j] = max(1.0 - explained, _LEAST_UNIQUENESS + rank / (rank + rows))
        for k in range(rank):
            cross[k] = kept * loadings[j, k] if weight else 0.0
    for k in range(rank):
        clear(sums[k], rank)
        sums[k, k] = kept if weight else 0.0
    joint.sum_rows[which] = kept if weight else 0.0
