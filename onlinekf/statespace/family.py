"""What all streaming kernels share: the fields of a row, and the loops around a step.

A family is a layout and these kernels on a packed buffer:

    expect(b)   from the inputs X, write the next row's prediction to PREDICTED; change no state
    step(b)     from the row Y and inputs X, write PREDICTED, STD and NOW, advance the state, and return
                the row's log-likelihood
    ahead(b, inputs, columns, horizon, out, planes, work)
                write a forecast, and change no state. Row t of plane p is out[p * horizon + t]: the means,
                the deviations, and whatever else the family has. By default it steps through empty rows.

`learn_one`, `replay`, questions and `Bank` all reach that one step through the entries built here.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

from ..linalg.dense import copy, padded
from ..runtime.jit import Entry, entry, inline, kernel
from ..runtime.packed import STATE_START, Layout
from ..runtime.pointers import (
    Array,
    Mat,
    Vec,
    clipped,
    column,
    length,
    load,
    mat,
    splat,
    store,
    table,
    tail,
    vec,
    view,
    where_known,
)

LARGEST = 1e140  # sums of squares of larger values would overflow
PATIENCE = 3  # the gate drops at most this many values of a channel in a row

COMMON = Layout()
Y = COMMON.scratch("y", "channel")
X = COMMON.scratch("x", "input")
PREDICTED = COMMON.scratch("predicted", "channel")
STD = COMMON.scratch("std", "channel")
NOW = COMMON.state("now", "channel")
ROWS = COMMON.scalar("rows")
LOGLIK = COMMON.scalar("loglik")
FROZEN = COMMON.scalar("frozen")  # 0 or 1, or in a question ON_TRIAL: learn nothing, but be as unsure as if learning
ON_TRIAL = 2.0
FORGETTING = COMMON.scalar("forgetting")
TIME = COMMON.scalar("time", since=2)  # the latest that was given, in UTC and on the local clock
LOCAL_TIME = COMMON.scalar("local_time", since=2)
TIMED = COMMON.scalar("timed", since=2)  # ROWS after the row of that time; 0 if there has been none
# For each channel: its values; the count, sum of squares and lagged products of its standardised innovations;
# and their past
LAGS = 4
VALUES, SCORED, SQUARES, PRODUCTS, PAST = 0, 1, 2, 3, 3 + LAGS
TALLY = COMMON.learnt("tally", PAST + LAGS, "channel", since=2)
TALLIED = COMMON.scalar("tallied", since=2)  # the rows that it covers
KNOTS = -2.5758293, -1.6448536, -0.6744898, 0.0, 0.6744898, 1.6448536, 2.5758293  # normal scores of a shape
SHAPE = COMMON.scratch("shape", "knot", "channel")  # of a prediction that is not Gaussian: see `stream.results`
JUDGED = COMMON.scratch("judged", 2)  # the step adds the squares of its whitened errors, and their number
PREVIEW = COMMON.scratch("preview", "channel")
FRONT = COMMON.scratch("front", "front")
_TALLY_LIMIT = 4.0  # deviations: one wild row must not decide whether the innovations look white
_FIRST_MOVE = 3.0  # deviations: what it counts as when a channel that has never moved does

GATED = COMMON.extend()
GATE = GATED.scalar("gate")  # in standard deviations; 0 is off
STREAK = GATED.state("streak", "channel")
DROPPED = GATED.state("dropped", "channel")  # the values dropped from the latest row, else NaN
DROPS = GATED.scalar("drops")


@inline
def apply_gate(b: Vec) -> None:
    """Blank the values of Y that are too far from PREDICTED, unless their channel keeps insisting."""
    if b[GATE] > 0.0:
        y, streak, dropped = vec(b, Y), vec(b, STREAK), vec(b, DROPPED)
        for j in range(length(b, Y)):
            dropped[j] = math.nan
            distance, limit = abs(y[j] - vec(b, PREDICTED)[j]), b[GATE] * vec(b, STD)[j]
            if distance <= limit:
                streak[j] = 0.0
            elif distance > limit and streak[j] < PATIENCE:
                streak[j] += 1.0
                b[DROPS] += 1.0
                dropped[j], y[j] = y[j], math.nan


@inline
def switched_on(b: Vec, first: float) -> bool:
    """Is an input's first value that of a flag, which was off so far? Any other late input stood at its first value."""
    return first == 1.0 and b[ROWS] > 0.0


@inline
def _out_of_range(v: Vec, count: int) -> bool:
    found = False
    for j in range(count):
        found |= abs(v[j]) > LARGEST
    return found


@entry("boolean(f8[::1])", nogil=True)
def out_of_range(values: Array) -> bool:
    """Whether any value is infinite or too large to square."""
    found = False
    for j in range(len(values)):  # on the array itself, so that the compiler vectorises it
        found |= abs(values[j]) > LARGEST
    return found


@inline
def _count_row(b: Vec, loglik: float) -> None:
    b[LOGLIK] += loglik
    b[ROWS] += 1.0
    b[TALLIED] += 1.0
    tally, zero, one = mat(b, TALLY), splat(0.0), splat(1.0)
    for c in range(0, padded(length(b, Y)), 4):
        y, std = load(vec(b, Y), c), load(vec(b, STD), c)
        z = (y - load(vec(b, PREDICTED), c)) / std
        test = z * 0.0 + std * 0.0  # NaN unless both are finite
        z = where_known(test, clipped(z, _TALLY_LIMIT), zero)
        store(tally[VALUES], c, load(tally[VALUES], c) + where_known(y, one, zero))
        store(tally[SCORED], c, load(tally[SCORED], c) + where_known(test, one, zero))
        store(tally[SQUARES], c, load(tally[SQUARES], c) + z * z)
        newer = z
        for lag in range(LAGS):
            past = load(tally[PAST + lag], c)
            store(tally[PRODUCTS + lag], c, load(tally[PRODUCTS + lag], c) + z * past)
            store(tally[PAST + lag], c, where_known(test, newer, past))
            newer = past


@inline
def keep_front(b: Vec) -> None:
    copy(vec(b, FRONT), tail(b, STATE_START), length(b, FRONT))


@inline
def restore_front(b: Vec) -> None:
    copy(tail(b, STATE_START), vec(b, FRONT), length(b, FRONT))


@inline
def check_places(buffer: Array, places: Array) -> None:
    for place in places:
        if not STATE_START <= place < len(buffer):
            raise ValueError("a value for a row has no place in the model")


@inline
def scatter(b: Vec, places: Array, values: Vec) -> None:
    """What a row brings beside its values and inputs, such as its time or its own matrices, goes to its places."""
    for j in range(len(places)):
        b[places[j]] = values[j]


@inline
def _as_it_is(b: Vec, t: int, learning: bool) -> None:
    pass


def _through_empty_rows(step: Callable[[Vec], float], widen: Callable[[Vec, int, bool], None]) -> Callable[..., None]:
    def ahead(b: Vec, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, work: Mat) -> None:
        keep_front(b)
        learning, b[FROZEN] = b[FROZEN] == 0.0, 1.0
        for t in range(horizon):
            for j in range(length(b, Y)):
                vec(b, Y)[j] = math.nan
            for j in range(length(b, X)):
                vec(b, X)[j] = inputs[t, j]
            step(b)
            if planes > 1:
                widen(b, t, learning)
            for j in range(length(b, Y)):
                out[t, j] = vec(b, PREDICTED)[j]
                if planes > 1:
                    out[horizon + t, j] = vec(b, STD)[j]
        restore_front(b)

    ahead.__qualname__ = f"{step.__module__}.through_empty_rows"
    return kernel(ahead)


class Family(ModuleType):
    """The compiled entries of one family. `widen(b, t, learning)` may correct STD at row t of the default `ahead`.

    As a module, it is left out of river's count of a model's memory, which would else wander through numba.
    """

    def __init__(
        self,
        layout: Layout,
        step: Callable[[Vec], float],
        expect: Callable[[Vec], None],
        ahead: Callable[..., None] | None = None,
        widen: Callable[[Vec, int, bool], None] = _as_it_is,
    ) -> None:
        forecast, gated = ahead or _through_empty_rows(step, widen), "gate" in layout.scalars

        def tick(buffer: Array) -> bool:
            """Learn the row in Y and X. Returns True, with nothing changed, if a value is out of range."""
            b = view(buffer)
            if _out_of_range(vec(b, Y), length(b, Y)) or _out_of_range(vec(b, X), length(b, X)):
                return True
            _count_row(b, step(b))
            return False

        def peek(buffer: Array) -> float:
            """Predict from X. Returns the first channel, or NaN if a value is out of range."""
            b = view(buffer)
            if _out_of_range(vec(b, X), length(b, X)):
                return math.nan
            expect(b)
            return vec(b, PREDICTED)[0] if length(b, Y) else 0.0

        def trial(buffer: Array, gate: bool) -> float:
            """Take the row in Y and X, and undo it. Leaves PREDICTED and STD, and the row's estimate in PREVIEW.

            Returns the root mean square of its whitened errors, or -1 if a value is out of range.
            """
            b = view(buffer)
            if _out_of_range(vec(b, Y), length(b, Y)) or _out_of_range(vec(b, X), length(b, X)):
                return -1.0
            keep_front(b)
            judged = vec(b, JUDGED)
            judged[0] = judged[1] = 0.0
            b[FROZEN] = b[FROZEN] or ON_TRIAL
            if gated and not gate:
                b[GATE] = 0.0
            step(b)
            for j in range(length(b, Y)):
                vec(b, PREVIEW)[j] = vec(b, NOW)[j]
                if vec(b, STD)[j] == 0.0 and abs(vec(b, Y)[j] - vec(b, PREDICTED)[j]) > 0.0:
                    judged[0], judged[1] = judged[0] + _FIRST_MOVE**2, judged[1] + 1.0
            restore_front(b)
            return math.sqrt(min(judged[0], 1e200) / max(1.0, judged[1]))

        def foresee(buffer: Array, inputs: Array, out: Array, work: Array) -> None:
            """`out` is (planes, horizon, channels)."""
            b, (planes, horizon, n) = view(buffer), out.shape
            if n != length(b, Y):
                raise ValueError("a forecast's table does not fit the model")
            spare = table(work, horizon if planes > 1 else 0, 0)
            forecast(b, table(inputs, horizon, length(b, X)), inputs.shape[1], horizon, view(out), planes, spare)

        def run(
            buffer: Array, blocks: Array, slots: Array, order: Array, places: Array, given: Array, rows: Array,
            inputs: Array, predicted: Array, std: Array, filled: Array, logliks: Array, shapes: Array,
        ) -> None:  # fmt: skip
            """Learn many rows. With `blocks`, only the rows in `order`, row t into blocks[slots[t]]."""
            b, bank, count = view(buffer), view(blocks), len(rows)
            m, k, block, recorded = length(b, Y), length(b, X), tail(b, STATE_START), count if len(logliks) else 0
            y, x, now = vec(b, Y), vec(b, X), vec(b, NOW)
            mean, deviation, knots = vec(b, PREDICTED), vec(b, STD), length(b, SHAPE)
            keyed, size, held = blocks.shape[0] > 0, blocks.shape[1], -1
            values, controls = table(rows, count, m), table(inputs, count, k)
            extras, terms = table(given, count if len(places) else 0, len(places)), column(logliks, recorded)
            means, deviations, estimates = (
                table(predicted, recorded, m),
                table(std, recorded, m),
                table(filled, recorded, m),
            )
            ladders = table(shapes, recorded, m * knots)
            check_places(buffer, places)
            for i in range(len(order) if keyed else count):
                t = order[i] if keyed else i
                if keyed and slots[t] != held:
                    if held >= 0:
                        copy(bank[held], block, size)
                    held = slots[t]
                    copy(block, bank[held], size)
                for j in range(m):
                    y[j] = values[t, j]
                for j in range(k):
                    x[j] = controls[t, j]
                if len(places):
                    scatter(b, places, extras[t])
                loglik = step(b)
                _count_row(b, loglik)
                if recorded:
                    terms[t] = loglik
                    for j in range(m):
                        means[t, j], deviations[t, j], estimates[t, j] = mean[j], deviation[j], now[j]
                        for knot in range(knots):
                            ladders[t, j * knots + knot] = mat(b, SHAPE)[knot, j]
            if held >= 0:
                copy(bank[held], block, size)

        def declare(function: Any, signature: str, nogil: bool = False) -> Entry:
            function.__qualname__ = f"{step.__module__}.{function.__name__}"  # numba names its cache files by this
            return Entry(function, signature, nogil, step.__module__)

        super().__init__(step.__module__)
        self.layout, vector, matrix, integers = layout, "f8[::1]", "f8[:, ::1]", "i8[::1]"
        self.tick = declare(tick, f"boolean({vector})")
        self.peek = declare(peek, f"f8({vector})")
        self.trial = declare(trial, f"f8({vector}, boolean)")
        self.foresee = declare(foresee, f"void({vector}, {matrix}, f8[:, :, ::1], {matrix})")
        arguments = [vector, matrix, *[integers] * 3, *[matrix] * 6, vector, matrix]
        self.run = declare(run, f"void({', '.join(arguments)})", True)

    @functools.cached_property
    def learn(self) -> Callable[[Array], bool]:
        """`tick`, for calls on a state's own buffer."""
        return self.tick.direct

    @functools.cached_property
    def predict(self) -> Callable[[Array], float]:
        return self.peek.direct
