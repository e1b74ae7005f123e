"""What all streaming kernels share: the fields of a row, and the loops around a step.

A family is a layout and two kernels on a packed buffer:

    expect(b)   from the inputs X, write the next row's prediction to PREDICTED; change no state
    step(b)     from the row Y and inputs X, write PREDICTED, STD and NOW, advance the state, and return
                the row's log-likelihood

`learn_one`, `replay`, forecasts and `Bank` all reach that one step through the entries built here.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

from ..linalg.dense import copy
from ..runtime.jit import Entry, entry, inline
from ..runtime.packed import STATE_START, Layout
from ..runtime.pointers import Array, Vec, length, tail, vec, view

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
FROZEN = COMMON.scalar("frozen")
FORGETTING = COMMON.scalar("forgetting")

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


class Family(ModuleType):
    """The compiled entries of one family.

    As a module, it is left out of river's count of a model's memory, which would else wander through numba.
    """

    def __init__(self, layout: Layout, step: Callable[[Vec], float], expect: Callable[[Vec], None]) -> None:
        def tick(buffer: Array) -> bool:
            """Learn the row in Y and X. Returns True, with nothing changed, if a value is out of range."""
            b = view(buffer)
            if _out_of_range(vec(b, Y), length(b, Y)) or _out_of_range(vec(b, X), length(b, X)):
                return True
            loglik = step(b)
            b[LOGLIK] += loglik
            b[ROWS] += 1.0
            return False

        def peek(buffer: Array) -> float:
            """Predict from X. Returns the first channel, or NaN if a value is out of range."""
            b = view(buffer)
            if _out_of_range(vec(b, X), length(b, X)):
                return math.nan
            expect(b)
            return vec(b, PREDICTED)[0] if length(b, Y) else 0.0

        def run(
            buffer: Array, blocks: Array, slots: Array, order: Array, rows: Array, inputs: Array,
            predicted: Array, std: Array, filled: Array, logliks: Array,
        ) -> None:  # fmt: skip
            """Learn many rows. With `blocks`, only the rows in `order`, row t into blocks[slots[t]]."""
            b, bank = view(buffer), view(blocks)
            m, block = length(b, Y), tail(b, STATE_START)
            y, x, now = vec(b, Y), vec(b, X), vec(b, NOW)
            mean, deviation = vec(b, PREDICTED), vec(b, STD)
            keyed, size, held = blocks.shape[0] > 0, blocks.shape[1], -1
            for i in range(len(order) if keyed else len(rows)):
                t = order[i] if keyed else i
                if keyed and slots[t] != held:
                    if held >= 0:
                        copy(bank[held], block, size)
                    held = slots[t]
                    copy(block, bank[held], size)
                for j in range(m):
                    y[j] = view(rows)[t, j]
                for j in range(inputs.shape[1]):
                    x[j] = view(inputs)[t, j]
                loglik = step(b)
                b[LOGLIK] += loglik
                b[ROWS] += 1.0
                if len(logliks):
                    view(logliks)[t] = loglik
                    for j in range(m):
                        view(predicted)[t, j] = mean[j]
                        view(std)[t, j] = deviation[j]
                        view(filled)[t, j] = now[j]
            if held >= 0:
                copy(bank[held], block, size)

        def declare(function: Any, signature: str, nogil: bool = False) -> Entry:
            function.__qualname__ = f"{step.__module__}.{function.__name__}"  # numba names its cache files by this
            return Entry(function, signature, nogil, step.__module__)

        super().__init__(step.__module__)
        self.layout = layout
        self.tick = declare(tick, "boolean(f8[::1])")
        self.peek = declare(peek, "f8(f8[::1])")
        tables = ", ".join(["f8[:, ::1]"] * 5)
        self.run = declare(run, f"void(f8[::1], f8[:, ::1], i8[::1], i8[::1], {tables}, f8[::1])", True)

    @functools.cached_property
    def learn(self) -> Callable[[Array], bool]:
        """`tick`, for calls on a state's own buffer."""
        return self.tick.direct

    @functools.cached_property
    def predict(self) -> Callable[[Array], float]:
        return self.peek.direct
