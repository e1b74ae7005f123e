"""What a model's kernels must offer, and the loops around its step.

A family is a subclass of `Row`, and these kernels on it:

    expect(model)   from the inputs x, write the next row's prediction to `predicted`; change no state
    step(model)     from the row y and inputs x, write `predicted`, `std` and `now`, advance the state, and return
                    the row's log-likelihood
    ahead(model, inputs, columns, horizon, out, planes, work)
                    write a forecast, and change no state. Row t of plane p is out[p * horizon + t]: the means,
                    the deviations, and whatever else the family has. By default it steps through empty rows.

`learn_one`, `replay`, questions and `Bank` all reach that one step through the entries built here.
"""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

from ..linalg.dense import copy
from ..runtime.jit import Entry, inline, kernel
from ..runtime.packed import STATE_START
from ..runtime.pointers import Array, Mat, Vec, column, table, view
from .row import ON_TRIAL, GatedRow, Row, any_too_large, block_of, count_row, keep_front, restore_front

M = TypeVar("M", bound=Row)

VECTOR, MATRIX, INTEGERS = "f8[::1]", "f8[:, ::1]", "i8[::1]"
_FIRST_MOVE = 3.0  # deviations: what it counts as when a channel that has never moved does


@inline
def check_places(buffer: Array, places: Array) -> None:
    for place in places:
        if not STATE_START <= place < len(buffer):
            raise ValueError("a value for a row has no place in the model")


@inline
def scatter(row: Row, places: Array, values: Vec) -> None:
    """What a row brings beside its values and inputs, such as its time or its own matrices, goes to its places."""
    for j in range(len(places)):
        row.cells[places[j]] = values[j]


@inline
def take_row(row: Row, values: Vec, inputs: Vec) -> None:
    for j in range(row.channels):
        row.y[j] = values[j]
    for j in range(row.inputs):
        row.x[j] = inputs[j]


@inline
def record_row(row: Row, mean: Vec, std: Vec, filled: Vec, shape: Vec) -> None:
    for j in range(row.channels):
        mean[j] = row.predicted[j]
        std[j] = row.std[j]
        filled[j] = row.now[j]
        for knot in range(row.knots):
            shape[j * row.knots + knot] = row.shape[knot, j]


@inline
def is_refused(row: Row) -> bool:
    return any_too_large(row.y, row.channels) or any_too_large(row.x, row.inputs)


@inline
def _surprise(row: Row) -> float:
    """The root mean square of a row's whitened errors."""
    for j in range(row.channels):
        if row.std[j] == 0.0 and abs(row.y[j] - row.predicted[j]) > 0.0:
            row.whitened.squares += _FIRST_MOVE**2
            row.whitened.count += 1.0
    return math.sqrt(min(row.whitened.squares, 1e200) / max(1.0, row.whitened.count))


@inline
def _as_it_is(row: Row, t: int, learning: bool) -> None:
    pass


@inline
def _open_gate(row: GatedRow) -> None:
    row.gate = 0.0


@inline
def _no_gate(row: Row) -> None:
    pass


def _through_empty_rows(step: Callable[[M], float], widen: Callable[[M, int, bool], None]) -> Callable[..., None]:
    def ahead(model: M, inputs: Mat, columns: int, horizon: int, out: Mat, planes: int, work: Mat) -> None:
        keep_front(model)
        learning = model.frozen == 0.0
        model.frozen = 1.0
        for t in range(horizon):
            for j in range(model.channels):
                model.y[j] = math.nan
            for j in range(model.inputs):
                model.x[j] = inputs[t, j]
            step(model)
            if planes > 1:
                widen(model, t, learning)
            for j in range(model.channels):
                out[t, j] = model.predicted[j]
                if planes > 1:
                    out[horizon + t, j] = model.std[j]
        restore_front(model)

    ahead.__qualname__ = f"{step.__module__}.through_empty_rows"
    return kernel(ahead)


def _row_entries(kind: type[M], step: Callable[[M], float], expect: Callable[[M], None]) -> tuple[Any, ...]:
    open_gate: Any = _open_gate if issubclass(kind, GatedRow) else _no_gate

    def tick(buffer: Array) -> bool:
        """Learn the row in y and x. Returns True, with nothing changed, if it needs the careful route."""
        model = kind(view(buffer))
        if is_refused(model) or 0 < model.row_limit <= model.rows:
            return True
        count_row(model, step(model))
        return False

    def peek(buffer: Array) -> float:
        """Predict from x. Returns the first channel, or NaN if a value is out of range."""
        model = kind(view(buffer))
        if any_too_large(model.x, model.inputs):
            return math.nan
        expect(model)
        return model.predicted[0] if model.channels else 0.0

    def trial(buffer: Array, gate: bool) -> float:
        """Take the row in y and x, and undo it. Leaves `predicted` and `std`, and the row's estimate in `preview`.

        Returns the root mean square of its whitened errors, or -1 if a value is out of range.
        """
        model = kind(view(buffer))
        if is_refused(model):
            return -1.0
        keep_front(model)
        model.whitened.squares = model.whitened.count = 0.0
        model.frozen = model.frozen or ON_TRIAL
        if not gate:
            open_gate(model)
        model.on_trial[0] = 1.0
        step(model)
        model.on_trial[0] = 0.0
        for j in range(model.channels):
            model.preview[j] = model.now[j]
        restore_front(model)
        return _surprise(model)

    return tick, peek, trial


def _run_entry(kind: type[M], step: Callable[[M], float]) -> Callable[..., None]:
    def run(
        buffer: Array, blocks: Array, slots: Array, order: Array, places: Array, given: Array, rows: Array,
        inputs: Array, predicted: Array, std: Array, filled: Array, logliks: Array, shapes: Array,
    ) -> None:  # fmt: skip
        """Learn many rows. With `blocks`, only the rows in `order`, row t into blocks[slots[t]]."""
        model = kind(view(buffer))
        count = len(rows)
        recorded = count if len(logliks) else 0
        values = table(rows, count, model.channels)
        controls = table(inputs, count, model.inputs)
        extras = table(given, count if len(places) else 0, len(places))
        means = table(predicted, recorded, model.channels)
        deviations = table(std, recorded, model.channels)
        estimates = table(filled, recorded, model.channels)
        quantiles = table(shapes, recorded, model.channels * model.knots)
        terms = column(logliks, recorded)
        check_places(buffer, places)

        keyed, block_size = blocks.shape[0] > 0, blocks.shape[1]
        held = -1  # the slot whose block is in the buffer
        for i in range(len(order) if keyed else count):
            t = order[i] if keyed else i
            if keyed and slots[t] != held:
                if held >= 0:
                    copy(view(blocks)[held], block_of(model), block_size)
                held = slots[t]
                copy(block_of(model), view(blocks)[held], block_size)
            take_row(model, values[t], controls[t])
            if len(places):
                scatter(model, places, extras[t])
            loglik = step(model)
            count_row(model, loglik)
            if recorded:
                terms[t] = loglik
                record_row(model, means[t], deviations[t], estimates[t], quantiles[t])
        if held >= 0:
            copy(view(blocks)[held], block_of(model), block_size)

    return run


def _forecast_entry(kind: type[M], ahead: Callable[..., None]) -> Callable[..., None]:
    def forecast(buffer: Array, inputs: Array, out: Array, work: Array) -> None:
        """`out` is (planes, horizon, channels)."""
        model = kind(view(buffer))
        planes, horizon, channels = out.shape
        if channels != model.channels:
            raise ValueError("a forecast's table does not fit the model")
        spare = table(work, horizon if planes > 1 else 0, 0)
        ahead(model, table(inputs, horizon, model.inputs), inputs.shape[1], horizon, view(out), planes, spare)

    return forecast


class Family(ModuleType):
    """The compiled entries of one family. `widen(model, t, learning)` may correct `std` in the default `ahead`.

    As a module, it is left out of river's count of a model's memory, which would else wander through numba.
    """

    def __init__(
        self,
        kind: type[M],
        step: Callable[[M], float],
        expect: Callable[[M], None],
        ahead: Callable[..., None] | None = None,
        widen: Callable[[M, int, bool], None] = _as_it_is,
        may_raise: bool = False,
    ) -> None:
        super().__init__(step.__module__)
        self.may_raise = may_raise  # whether its step can refuse a row that has passed the checks
        self.layout = kind.layout
        tick, peek, trial = _row_entries(kind, step, expect)
        self.tick = self._declare(tick, f"boolean({VECTOR})")
        self.peek = self._declare(peek, f"f8({VECTOR})")
        self.trial = self._declare(trial, f"f8({VECTOR}, boolean)")
        forecast = _forecast_entry(kind, ahead or _through_empty_rows(step, widen))
        self.forecast = self._declare(forecast, f"void({VECTOR}, {MATRIX}, f8[:, :, ::1], {MATRIX})")
        arguments = [VECTOR, MATRIX, *[INTEGERS] * 3, *[MATRIX] * 6, VECTOR, MATRIX]
        self.run = self._declare(_run_entry(kind, step), f"void({', '.join(arguments)})", nogil=True)

    def _declare(self, function: Any, signature: str, nogil: bool = False) -> Entry:
        function.__qualname__ = f"{self.__name__}.{function.__name__}"  # numba names its cache files by this
        return Entry(function, signature, nogil, self.__name__)

    @functools.cached_property
    def learn(self) -> Callable[[Array], bool]:
        """`tick`, for calls on a state's own buffer."""
        return self.tick.direct

    @functools.cached_property
    def predict(self) -> Callable[[Array], float]:
        return self.peek.direct
