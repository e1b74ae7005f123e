"""The fields that every model has: a row going in, what was said of it, and the running totals."""

import math

from ..linalg.dense import copy, padded
from ..runtime.fields import Record, Whole, learnt, scalar, scratch, size, state
from ..runtime.jit import entry, inline
from ..runtime.packed import STATE_START
from ..runtime.pointers import Array, Mat, Vec, clipped, load, splat, store, tail, where_known

LARGEST = 1e140  # sums of squares of larger values would overflow
PATIENCE = 3  # the gate drops at most this many values of a channel in a row
ON_TRIAL = 2.0  # `frozen` in a question: learn nothing, but be as unsure as if learning
KNOTS = -2.5758293, -1.6448536, -0.6744898, 0.0, 0.6744898, 1.6448536, 2.5758293  # normal scores of a shape

# The rows of the tally. For each channel: its values; the count, sum of squares and lagged products of its
# standardised innovations; and their past.
LAGS = 4
VALUES, SCORED, SQUARES, PRODUCTS = range(4)
_PAST = PRODUCTS + LAGS
_TALLY_LIMIT = 4.0  # deviations: one wild row must not decide whether the innovations look white


class Whitened(Record):
    """A row's whitened errors. The step adds to it."""

    squares: float
    count: float


class Row(Whole):
    channels: int = size("channel")
    inputs: int = size("input")
    knots: int = size("knot")
    gated: int = size("gate")  # 1 for a GatedRow
    front_size: int = size("front")
    row_limit: int = size("row_limit")  # if it is not 0, the state must grow before it learns more rows

    y: Vec = scratch("channel")
    x: Vec = scratch("input")
    predicted: Vec = scratch("channel")
    std: Vec = scratch("channel")
    shape: Mat = scratch("knot", "channel")  # of a prediction that is not Gaussian: see `stream.results`
    now: Vec = state("channel")  # the row, with its gaps estimated
    whitened: Whitened = scratch(Whitened)

    rows: float = scalar()
    loglik: float = scalar()
    frozen: float = scalar()  # 0, 1 or ON_TRIAL
    forgetting: float = scalar()
    time: float = scalar(since=2)  # the latest that was given, in UTC and on the local clock
    local_time: float = scalar(since=2)
    timed: float = scalar(since=2)  # `rows` after the row of that time; 0 if there has been none
    tally: Mat = learnt(_PAST + LAGS, "channel", since=2)
    tallied: float = scalar(since=2)  # the rows that it covers

    on_trial: Vec = scratch(1)  # 1 while a row is tried: only the front will be put back
    preview: Vec = scratch("channel")  # `now` of a row on trial
    front: Vec = scratch("front")  # a copy of what a question may change


class GatedRow(Row):
    gate: float = scalar()  # in standard deviations; 0 is off
    streak: Vec = state("channel")
    dropped: Vec = state("channel")  # the values dropped from the latest row, else NaN
    drops: float = scalar()


@inline
def is_observed(value: float) -> bool:
    return not math.isnan(value)


@inline
def apply_gate(row: GatedRow) -> None:
    """Blank the values that are too far from their predictions, unless their channel keeps insisting."""
    if row.gate > 0.0:
        for j in range(row.channels):
            row.dropped[j] = math.nan
            distance = abs(row.y[j] - row.predicted[j])
            limit = row.gate * row.std[j]
            if distance <= limit:
                row.streak[j] = 0.0
            elif distance > limit and row.streak[j] < PATIENCE:
                row.streak[j] += 1.0
                row.drops += 1.0
                row.dropped[j] = row.y[j]
                row.y[j] = math.nan


@inline
def switched_on(row: Row, first: float) -> bool:
    """Is an input's first value that of a flag, which was off so far? Any other late input stood at its first value."""
    return first == 1.0 and row.rows > 0.0


@inline
def any_too_large(values: Vec, count: int) -> bool:
    found = False
    for j in range(count):
        found |= abs(values[j]) > LARGEST
    return found


@entry("boolean(f8[::1])", nogil=True)
def out_of_range(values: Array) -> bool:
    """Whether any value is infinite or too large to square."""
    found = False
    for j in range(len(values)):  # on the array itself, so that the compiler vectorises it
        found |= abs(values[j]) > LARGEST
    return found


@inline
def count_row(row: Row, loglik: float) -> None:
    row.loglik += loglik
    row.rows += 1.0
    row.tallied += 1.0
    tally = row.tally
    zero, one = splat(0.0), splat(1.0)
    for c in range(0, padded(row.channels), 4):
        y = load(row.y, c)
        std = load(row.std, c)
        z = (y - load(row.predicted, c)) / std
        scored = z * 0.0 + std * 0.0  # NaN unless both are finite
        z = where_known(scored, clipped(z, _TALLY_LIMIT), zero)
        store(tally[VALUES], c, load(tally[VALUES], c) + where_known(y, one, zero))
        store(tally[SCORED], c, load(tally[SCORED], c) + where_known(scored, one, zero))
        store(tally[SQUARES], c, load(tally[SQUARES], c) + z * z)
        newer = z
        for lag in range(LAGS):
            past = load(tally[_PAST + lag], c)
            store(tally[PRODUCTS + lag], c, load(tally[PRODUCTS + lag], c) + z * past)
            store(tally[_PAST + lag], c, where_known(scored, newer, past))
            newer = past


@inline
def block_of(whole: Whole) -> Vec:
    """The part of the buffer that rows change. It starts with the front."""
    return tail(whole.cells, STATE_START)


@inline
def keep_front(row: Row) -> None:
    copy(row.front, block_of(row), row.front_size)


@inline
def restore_front(row: Row) -> None:
    copy(block_of(row), row.front, row.front_size)


# For the few scalars that Python reads at every row, straight from the buffer
ROWS, TIME, LOCAL_TIME, TIMED = (Row.layout.scalars[name] for name in ("rows", "time", "local_time", "timed"))
