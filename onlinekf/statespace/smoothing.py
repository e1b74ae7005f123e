"""The square-root smoother.

A filtered row is  mean + s W,  with s standard normal sources. If W is given identity columns, the next
time and measurement update carry those along and so write the old sources in terms of the new ones:

    s_t = g + s_{t+1} G + (sources that no later row can see) N

The backward pass applies this to the mean and factor of s. It inverts nothing, so singular covariances
and diffuse starts need no special case, and errors cannot grow on the way back.
"""

import math

from ..linalg.dense import add_product, clear, column_square, copy, multiply, padded
from ..linalg.householder import NEGLIGIBLE, compress
from ..runtime.jit import entry, inline, kernel
from ..runtime.pointers import Array, Mat, Vec, corner, table, tail, view
from ..steps.loops import check_places, scatter
from .filter_layout import Filter, Filtered
from .filtering import aim, correct, move


@kernel
def step_back(
    mean: Vec, V: Mat, rank: int, g: Vec, G: Mat, sources: int, N: Mat, unseen: int, width: int, work: Mat
) -> int:
    """From the smoothed mean and factor V of s_{t+1} to those of s_t, in place. Returns the new rank."""
    copy(work[0], g, width)
    add_product(work[0], mean, G, sources, width)
    copy(mean, work[0], width)
    multiply(work, V, G, rank, sources, width, 0, sources)
    for i in range(unseen):
        copy(work[rank + i], N[i], width)
    rank = compress(work, rank + unseen, width, width)
    for i in range(rank):
        copy(V[i], work[i], width)
    return rank


@inline
def _arrive(kf: Filter, rows: Mat, inputs: Mat, places: Array, given: Mat, t: int) -> None:
    """The time update into row t, unless it is the first, and its measurement update."""
    if len(places):
        scatter(kf, places, given[t])
    if t > 0:
        for j in range(kf.inputs):
            kf.control[j] = 0.0 if math.isnan(inputs[t - 1, j]) else inputs[t - 1, j]
        move(kf)
    for j in range(kf.channels):
        kf.y[j] = rows[t, j]
    aim(kf)
    correct(kf)


@kernel
def _sources(filtered: Filtered, out: Mat, first: int, width: int) -> None:
    """Columns of the filtered W and D, stacked, with zeros for the rows not in use."""
    finite = filtered.sources
    for i in range(finite + filtered.diffuse_sources):
        if int(filtered.top) <= i < finite + int(filtered.diffuse_count):
            row = filtered.factor[i] if i < finite else filtered.diffuse[i - finite]
            copy(out[i], tail(row, first), width)
        else:
            clear(out[i], width)


@inline
def _resume(filtered: Filtered, mean: Vec, factor: Mat, mark: Vec, joint: int, width: int) -> None:
    """Stand at a row of the tape again, with identity columns on its sources."""
    finite = filtered.sources
    filtered.top, filtered.diffuse_count = mark[0], mark[1]
    copy(filtered.mean, mean, joint)
    for i in range(finite + filtered.diffuse_sources):
        row = filtered.factor[i] if i < finite else filtered.diffuse[i - finite]
        copy(row, factor[i], joint)
        clear(tail(row, joint), width)
        row[joint + i] = 1.0


@inline
def _mark_diffuse(out: Vec, reached: Mat, diffuse: int, before: Mat, sources: int, joint: int) -> None:
    """Infinity for each variable that a source which is still diffuse has `reached`."""
    for j in range(joint if diffuse else 0):
        if column_square(reached, diffuse, j) > NEGLIGIBLE**2 * column_square(before, sources, j):
            out[j] = math.inf


@inline
def _overwrite(out: Mat, rows: Mat, count: int, height: int, width: int) -> None:
    for i in range(height):
        if i < count:
            copy(out[i], rows[i], width)
        else:
            clear(out[i], width)


@entry(
    "void(f8[::1], i8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])",
    nogil=True,
)
def smooth(
    buffer: Array,
    places: Array,
    given: Array,
    rows: Array,
    inputs: Array,
    means: Array,
    tape: Array,
    marks: Array,
    work: Array,
) -> None:
    """Smooth `rows` from the start in `buffer`, a Kalman layout with a carried column for each source.

    With e sources, `tape` is (T e, M + N), `marks` (T, 2) and `work` (7 e + 2, the wider of e and M + N).
    On return `means` holds the joint means, and each e rows of `tape` a factor of their covariance. A
    variable that stays diffuse has infinity in the first of those rows.
    """
    kf = Filter(view(buffer))
    count = len(rows)
    finite = kf.filtered.sources
    joint = means.shape[1]
    e = finite + kf.filtered.diffuse_sources
    width = kf.filtered.width - joint
    mean = table(means, count, padded(kf.channels) + padded(kf.system.states))
    factors = table(tape, count * e, joint)
    scratch = table(work, 7 * e + 2, max(e, joint))
    extras = table(given, count if len(places) else 0, len(places))
    values = table(rows, count, kf.channels)
    controls = table(inputs, count, kf.inputs)
    check_places(buffer, places)
    for t in range(count):
        _arrive(kf, values, controls, places, extras, t)
        copy(mean[t], kf.filtered.mean, joint)
        _sources(kf.filtered, corner(factors, t * e, 0), 0, joint)
        marks[t, 0] = kf.filtered.top
        marks[t, 1] = kf.filtered.diffuse_count

    s, V, E = scratch[7 * e], scratch, corner(scratch, 2 * e, 0)  # the sources' mean, factor and diffuse rows
    G, spare = corner(scratch, e, 0), corner(scratch, 3 * e, 0)
    rank = finite
    diffuse = int(kf.filtered.diffuse_count)
    for i in range(finite):
        V[i, i] = 1.0
    for i in range(diffuse):
        E[i, finite + i] = 1.0
    for t in range(len(rows) - 1, -1, -1):
        base = corner(factors, t * e, 0)
        if t + 1 < len(rows):
            _resume(kf.filtered, mean[t], base, view(marks)[t], joint, width)
            _arrive(kf, values, controls, places, extras, t + 1)
            _sources(kf.filtered, G, joint, width)
            unseen = corner(kf.moved, 0, padded(kf.system.states))
            g = tail(kf.filtered.mean, joint)
            rank = step_back(s, V, rank, g, G, e, unseen, finite - int(marks[t, 0]), width, spare)
            multiply(spare, E, G, diffuse, e, width, e, e)
            _overwrite(E, spare, diffuse, diffuse, width)
        add_product(mean[t], s, base, e, joint)
        multiply(spare, V, base, rank, e, joint, 0, e)
        multiply(G, E, base, diffuse, e, joint, e, e)
        _mark_diffuse(spare[0], G, diffuse, corner(base, finite, 0), e - finite, joint)
        _overwrite(base, spare, rank, e, joint)
