"""The loops that set rows against a model's forecasts, and have the model learn what is sound in them."""

from ...linalg.dense import copy, one_if
from ...runtime.jit import entry, inline
from ...runtime.links import FORECAST, STEP, call_linked
from ...runtime.pointers import Array, table, view
from ...steps.loops import (
    INTEGERS,
    MATRIX,
    STACK,
    VECTOR,
    check_places,
    is_refused,
    record_row,
    scatter,
    take_row,
    try_row,
)
from ...steps.row import ON_TRIAL, Row, block_of, count_row, is_observed
from .kernel import judge_row
from .layout import Habits
from .together.relation import watch_relation

QUIET, ACTIVE, CHANGED, REFUSED = range(4)  # what `tick` returns
VERDICT_LINK, RELATION_LINK = range(2)  # the links of the habits' buffer
_BUFFERS = f"{VECTOR}, {VECTOR}, {MATRIX}, {STACK}, {MATRIX}"  # the habits'; the model's; and what its forecast needs


@inline
def _forecast(habits: Habits, buffer: Array, inputs: Array, planes: Array, work: Array) -> None:
    """Of the row in the model's buffer, into `planes`."""
    model = Row(view(buffer))
    for i in range(model.inputs):
        inputs[0, i] = model.x[i]
    for j in range(model.channels):
        habits.joint.rows[0, j] = model.y[j]
    call_linked(FORECAST, (buffer, inputs, planes, work))
    for j in range(model.channels):
        model.y[j] = habits.joint.rows[0, j]
    for i in range(model.inputs):
        model.x[i] = inputs[0, i]


@entry(f"f8({VECTOR}, {VECTOR}, boolean)")
def relation(own: Array, buffer: Array, explained: bool) -> float:
    """`watch_relation`, as an entry of its own, so that a monitor of one channel never compiles it."""
    return watch_relation(Habits(view(own)), Row(view(buffer)).y, explained)


@entry(f"f8({VECTOR}, {VECTOR}, {STACK})")
def verdict(own: Array, buffer: Array, planes: Array) -> float:
    """1 if a fault is going on after the row in the model's buffer. It is compiled once for all three loops."""
    habits, model = Habits(view(own)), Row(view(buffer))
    habits.clock = model.cells[int(habits.log.clock_at)]
    habits.log.day = model.cells[int(habits.log.day_at)] if habits.log.day_at else 0.0
    active, explained = judge_row(habits, model.y, view(planes)[0], view(planes)[1])
    if habits.channels > 1:
        habits.score = max(habits.score, call_linked(RELATION_LINK, (own, buffer, explained)))
    return one_if(active or habits.joint.relation.fault != 0.0)


@inline
def _is_latest_row(habits: Habits, model: Row) -> bool:
    same = habits.steps > 0.0
    for j in range(habits.channels):
        channel = habits.channel[j]
        was_missing = channel.gaps.rows > 0.0 or channel.count == 0.0
        same &= model.y[j] == channel.last and not was_missing if is_observed(model.y[j]) else was_missing
    return same


@entry(f"i8({_BUFFERS})")
def tick(own: Array, buffer: Array, inputs: Array, planes: Array, work: Array) -> int:
    """Watch the row in the model's buffer, and learn it."""
    habits, model = Habits(view(own)), Row(view(buffer))
    if is_refused(model):
        return REFUSED
    if not _is_latest_row(habits, model):
        habits.log.echoes = habits.log.asked_again
    habits.log.asked_again = 0.0
    _forecast(habits, buffer, inputs, planes, work)
    habits.steps += 1.0
    active = call_linked(VERDICT_LINK, (own, buffer, planes))
    count_row(model, call_linked(STEP, (buffer,)))
    return CHANGED if habits.log.events or 0.0 < habits.log.wake_at <= habits.steps else ACTIVE if active else QUIET


@entry(f"f8({_BUFFERS})")
def score(own: Array, buffer: Array, inputs: Array, planes: Array, work: Array) -> float:
    """How near the row in the model's buffer comes to an alarm, or -1 if a value is out of range.

    A caller whose way it is to ask about a row once it has been learnt gets the score that the row had.
    """
    habits, model = Habits(view(own)), Row(view(buffer))
    if is_refused(model):
        return -1.0
    if _is_latest_row(habits, model):
        habits.log.asked_again = 1.0
        if habits.log.echoes:
            return habits.score
    _forecast(habits, buffer, inputs, planes, work)
    copy(habits.front, block_of(habits), habits.front_size)
    habits.frozen = habits.frozen or ON_TRIAL
    habits.log.asking = 1.0
    call_linked(VERDICT_LINK, (own, buffer, planes))
    answer = habits.score
    copy(block_of(habits), habits.front, habits.front_size)
    habits.log.asking = habits.log.events = 0.0
    return answer


@inline
def _try_orders(buffer: Array, planes: Array) -> None:
    """For a forecast that depends on what the row brings, such as the time since the last."""
    model = Row(view(buffer))
    try_row(buffer, False)
    for j in range(model.channels):
        planes[0, 0, j], planes[1, 0, j] = model.predicted[j], model.std[j]


@entry(f"i8({_BUFFERS}, i8, boolean, {INTEGERS}, {', '.join([MATRIX] * 8)})", nogil=True)
def run(
    own: Array, buffer: Array, inputs: Array, planes: Array, work: Array, first: int, ordered: bool, places: Array,
    given: Array, rows: Array, controls: Array, said: Array, predicted: Array, std: Array, filled: Array, shapes: Array,
) -> int:  # fmt: skip
    """Watch and learn rows from `first` on, until the log of events may overflow. Returns the next row.

    `said` gets each row's score, and whether a fault is going on.
    """
    habits, model = Habits(view(own)), Row(view(buffer))
    count, n = len(rows), model.channels
    recorded = count if len(predicted) else 0
    values, known, verdicts = table(rows, count, n), table(controls, count, model.inputs), table(said, count, 2)
    extras = table(given, count if len(places) else 0, len(places))
    means, deviations, estimates = table(predicted, recorded, n), table(std, recorded, n), table(filled, recorded, n)
    quantiles = table(shapes, recorded, n * model.knots)
    check_places(buffer, places)
    for t in range(first, count):
        if habits.log.events + n + 8 > habits.event_room:
            return t
        take_row(model, values[t], known[t])
        if ordered:
            scatter(model, places, extras[t])
            _try_orders(buffer, planes)
            take_row(model, values[t], known[t])
        else:
            _forecast(habits, buffer, inputs, planes, work)
        habits.steps += 1.0
        verdicts[t, 1] = call_linked(VERDICT_LINK, (own, buffer, planes))
        verdicts[t, 0] = habits.score
        if len(places):
            scatter(model, places, extras[t])
        count_row(model, call_linked(STEP, (buffer,)))
        if recorded:
            record_row(model, means[t], deviations[t], estimates[t], quantiles[t])
    return count
