"""The loops around a step, which all models share. `Family` links them to a model's own step."""

import math

from ..linalg.dense import copy
from ..runtime.jit import entry, inline
from ..runtime.links import STEP, call_linked
from ..runtime.packed import STATE_START
from ..runtime.pointers import Array, Vec, column, table, view
from .row import ON_TRIAL, GatedRow, Row, any_too_large, block_of, count_row, keep_front, restore_front

VECTOR, MATRIX, INTEGERS, STACK = "f8[::1]", "f8[:, ::1]", "i8[::1]", "f8[:, :, ::1]"
_GATE_AT = GatedRow.layout.scalars["gate"]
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


@entry(f"boolean({VECTOR})")
def tick(buffer: Array) -> bool:
    """Learn the row in y and x. Returns True, with nothing changed, if it needs the careful route."""
    model = Row(view(buffer))
    if is_refused(model) or 0 < model.row_limit <= model.rows:
        return True
    count_row(model, call_linked(STEP, (buffer,)))
    return False


@inline
def try_row(buffer: Array, gate: bool) -> None:
    """Take the row in y and x, and undo it. Leaves `predicted` and `std`, and the row's estimate in `preview`."""
    model = Row(view(buffer))
    keep_front(model)
    model.whitened.squares = model.whitened.count = 0.0
    model.frozen = model.frozen or ON_TRIAL
    if model.gated and not gate:
        model.cells[_GATE_AT] = 0.0
    model.on_trial[0] = 1.0
    call_linked(STEP, (buffer,))
    model.on_trial[0] = 0.0
    for j in range(model.channels):
        model.preview[j] = model.now[j]
    restore_front(model)


@entry(f"f8({VECTOR}, boolean)")
def trial(buffer: Array, gate: bool) -> float:
    """`try_row`. Returns the root mean square of the row's whitened errors, or -1 if a value is out of range."""
    model = Row(view(buffer))
    if is_refused(model):
        return -1.0
    try_row(buffer, gate)
    return _surprise(model)


@entry(f"void({', '.join([VECTOR, MATRIX, *[INTEGERS] * 3, *[MATRIX] * 6, VECTOR, MATRIX])})", nogil=True)
def run(
    buffer: Array, blocks: Array, slots: Array, order: Array, places: Array, given: Array, rows: Array,
    inputs: Array, predicted: Array, std: Array, filled: Array, logliks: Array, shapes: Array,
) -> None:  # fmt: skip
    """Learn many rows. With `blocks`, only the rows in `order`, row t into blocks[slots[t]]."""
    model = Row(view(buffer))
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
        loglik = call_linked(STEP, (buffer,))
        count_row(model, loglik)
        if recorded:
            terms[t] = loglik
            record_row(model, means[t], deviations[t], estimates[t], quantiles[t])
    if held >= 0:
        copy(view(blocks)[held], block_of(model), block_size)
