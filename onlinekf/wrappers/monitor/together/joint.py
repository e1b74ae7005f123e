"""Hotelling's T² of a row's values and of its innovations, with any subset of the channels present.

The sums of squares and products are kept as U'DU. A row is scored against a snapshot of them, which is some rows old:
against sums that held its own neighbours, it would look far too ordinary. The snapshot is of the correlations, with a
ridge, so constant, duplicated and collinear channels do no harm, nor do more channels than rows.
"""

import math

from ....linalg.dense import add, clear, clip, copy, dot, padded, scale
from ....linalg.givens import include, leverage
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Mat, corner, tail
from ....steps.row import is_observed
from ..layout import Joint
from . import low_rank

VALUES, INNOVATIONS = range(2)
MEMORY = 2000.0  # rows
RIDGE = 0.002  # of each variance, at least
_SNAPSHOT_ROWS = 48.0
_NEW_VALUES = 340.0  # a channel that has had this many independent values has shown half of its variance
_FEWEST = 16.0  # values before a channel joins
_WILD = 6.0  # deviations beyond which a value is learnt as if it were no farther


@inline
def _triangle(joint: Joint, which: int, snapshot: bool) -> Mat:
    return corner(joint.triangles, (which + 2 * snapshot) * joint.width, 0)


@inline
def standardised(joint: Joint, which: int, j: int) -> float:
    """NaN for a channel that is left out."""
    scale = joint.snapshot_scales[which, j]
    return (
        clip((joint.rows[which, j] - joint.snapshot_means[which, j]) * scale, 1e6)
        if scale and is_observed(joint.rows[which, j])
        else math.nan
    )


@kernel
def _solve(joint: Joint, which: int) -> None:
    """The row's `pulls`. A missing channel's source is folded into the later ones, which leaves their marginal."""
    n, width = joint.width, padded(joint.width)
    pivots, triangle, pulls = joint.pivots[which + 2], _triangle(joint, which, True), joint.pulls[which]
    complete = True
    for j in range(n):
        pulls[j] = standardised(joint, which, j)
        complete &= is_observed(pulls[j])
    if not complete:
        copy(joint.vectors[0], pivots, width)
        for j in range(n):
            copy(joint.work[j], triangle[j], width)
        pivots, triangle = joint.vectors[0], joint.work
    for j in range(n):
        if math.isnan(pulls[j]):
            weight, pivots[j] = pivots[j], math.inf
            copy(joint.vectors[1], triangle[j], width)
            include(pivots, triangle, joint.vectors[1], weight, n, width, joint.vectors[3])
            pulls[j] = 0.0
        else:
            add(tail(pulls, j & -4), -pulls[j], tail(triangle[j], j & -4), width - (j & -4))
    for j in range(n - 1, -1, -1):
        later = dot(tail(triangle[j], j + 1), tail(pulls, j + 1), n - j - 1)
        pulls[j] = pulls[j] / pivots[j] - later if 0.0 < pivots[j] < math.inf else 0.0


@kernel
def t_square(joint: Joint, which: int, channels: int) -> tuple[float, float]:
    """Of the row, and its degrees of freedom."""
    if joint.rank:
        for j in range(channels):
            joint.pulls[which, j] = standardised(joint, which, j)
        low_rank.solve_pulls(joint, which, channels)
    else:
        _solve(joint, which)
    total = count = 0.0
    for j in range(channels):
        value = standardised(joint, which, j)
        if is_observed(value):
            total += value * joint.pulls[which, j]
            count += 1.0
    return max(0.0, total), count


@kernel
def contribution(joint: Joint, which: int, j: int) -> float:
    """How far T² would fall if channel j had the value that the others imply."""
    return joint.pulls[which, j] ** 2 / precision(joint, which, j) if joint.pulls[which, j] else 0.0


@kernel
def precision(joint: Joint, which: int, j: int) -> float:
    """One over channel j's variance given all the others."""
    if joint.rank:
        return 1.0 / joint.uniquenesses[which, j]
    unit, width = joint.vectors[1], padded(joint.width)
    clear(unit, width)
    unit[j] = 1.0
    return leverage(joint.pivots[which + 2], _triangle(joint, which, True), unit, joint.width, width, joint.vectors[3])


@kernel
def _add_row(joint: Joint, which: int, keep: float) -> None:
    """A missing value counts as what the others imply, with the variance that its own pivot gives."""
    n, width = joint.width, padded(joint.width)
    row, implied, zeros = joint.vectors[1], joint.vectors[2], joint.vectors[3]
    snapshot, pivots, triangle = _triangle(joint, which, True), joint.pivots[which], _triangle(joint, which, False)
    scale(pivots, keep, width)
    clear(implied, width)
    complete = True
    for j in range(n):
        complete &= is_observed(joint.rows[which, j])
    for j in range(0 if complete else n):
        source = joint.pivots[which + 2, j] * (joint.pulls[which, j] + dot(snapshot[j], joint.pulls[which], n))
        implied[j] += source
        add(implied, source, snapshot[j], width)
    for j in range(n):
        inverse = joint.snapshot_scales[which, j]
        if is_observed(joint.rows[which, j]):
            implied[j] = tamed(joint, which, j)
        elif inverse:
            implied[j] /= inverse
            clear(row, width)
            row[j] = 1.0 / inverse
            include(pivots, triangle, row, joint.pivots[which + 2, j], n, width, zeros)
        else:
            implied[j] = 0.0
    include(pivots, triangle, implied, 1.0, n, width, zeros)


@inline
def tamed(joint: Joint, which: int, j: int) -> float:
    """A value's distance from its running mean."""
    distance, variance = joint.rows[which, j] - joint.means[which, j], joint.variances[which, j]
    if joint.counts[which, j] == 0.0:
        return 0.0
    return clip(distance, _WILD * math.sqrt(variance)) if joint.counts[which, j] > _FEWEST and variance else distance


@inline
def _wander(joint: Joint, j: int) -> float:
    """The variance that a channel has yet to show, over what it has shown. Few of a slow one's values are new."""
    if not joint.variances[INNOVATIONS, j] > 0.0:
        return 0.0
    memory = joint.variances[VALUES, j] / joint.variances[INNOVATIONS, j]
    return min(1e3, (_NEW_VALUES * memory / max(1.0, joint.counts[VALUES, j])) ** 2.8)


@kernel
def _snapshot(joint: Joint, which: int, channels: int) -> None:
    rows = joint.statistics[which].rows
    for j in range(channels):
        usable = joint.counts[which, j] >= _FEWEST and joint.variances[which, j] > 0.0
        joint.snapshot_means[which, j] = joint.means[which, j]
        joint.snapshot_scales[which, j] = 1.0 / math.sqrt(joint.variances[which, j]) if usable else 0.0
    if joint.rank:
        low_rank.renew_loadings(joint, which, channels)
        return
    n, width, scales = joint.width, padded(joint.width), joint.snapshot_scales[which]
    pivots, triangle, row = joint.pivots[which + 2], _triangle(joint, which, True), joint.vectors[1]
    for j in range(n):
        youth = 1.0 / max(1.0, joint.counts[which, j]) + (n / (n + joint.counts[which, j])) ** 2
        pivots[j] = RIDGE + youth + (_wander(joint, j) if which == VALUES else 0.0)
        clear(triangle[j], width)
    for i in range(n):
        clear(row, width)
        for j in range(i, n):
            row[j] = scales[j] * (1.0 if j == i else _triangle(joint, which, False)[i, j])
        include(pivots, triangle, row, joint.pivots[which, i] / rows, n, width, joint.vectors[3])
    for j in range(n):  # a channel that came late is in only some of the sums' rows
        absent = max(0.0, 1.0 - joint.counts[which, j] / rows - 0.5) * 2.0
        clear(row, width)
        row[j] = 1.0
        include(pivots, triangle, row, absent, n, width, joint.vectors[3])


@kernel
def learn_row(joint: Joint, which: int, channels: int) -> None:
    """After `t_square`."""
    statistic = joint.statistics[which]
    keep = 1.0 - 1.0 / MEMORY
    statistic.rows = keep * statistic.rows + 1.0
    if joint.rank:
        low_rank.add_row(joint, which, channels, keep)
    else:
        _add_row(joint, which, keep)
    for j in range(channels):
        if is_observed(joint.rows[which, j]):
            distance = tamed(joint, which, j) if joint.counts[which, j] else joint.rows[which, j]
            joint.counts[which, j] = keep * joint.counts[which, j] + 1.0
            rate = 1.0 / joint.counts[which, j]
            joint.means[which, j] += rate * distance
            joint.variances[which, j] = (1.0 - rate) * (joint.variances[which, j] + rate * distance * distance)
    statistic.since_snapshot += 1.0
    if statistic.since_snapshot >= min(_SNAPSHOT_ROWS, 4.0 + 0.25 * statistic.rows):
        statistic.since_snapshot = 0.0
        _snapshot(joint, which, channels)
