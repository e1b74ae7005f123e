"""The monitor's state: a row of habits for each channel, and a record of peaks for each of its statistics."""

import itertools
from typing import Any

from ...runtime.fields import Part, Record, Rows, Whole, learnt, part, run, scalar, scratch, size, state
from ...runtime.jit import inline
from ...runtime.packed import Packed
from ...runtime.pointers import Mat, Vec
from .thresholds import RECORD

KINDS = "spike", "shift", "noisy", "stuck", "silent", "relation"
SOUND, SPIKE, SHIFT, NOISY, STUCK, SILENT, RELATION = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0
CONTRIBUTION = -1.0  # the kind of an event that names one more channel of a relation
JUMP, NOVELTY, BIAS, LEVEL, ROUGHNESS, STATISTICS = range(6)
EXCURSIONS, CLOSURES = 24, 16
FULL_RANK, LOW_RANK = 64, 12  # beyond so many channels, the joint statistics have this rank
WARM = 64.0  # values before a channel may raise an alarm, unless it goes silent
GRACE_VALUES = 6.0  # the way back from a fault is no new one


class Run(Record):
    """Of a repeated value, or of none."""

    rows: float
    longest: float  # of the usual ones
    starts: float  # how many began
    steps: float  # and how often one went on


class Channel(Record):
    count: float
    last: float
    low: float
    high: float
    mean: float
    spread: float  # the mean size of a deviation from the mean
    error: float  # of an error
    change: float  # and of a change
    running_bias: float
    running_level: float
    running_roughness: float
    # The latest fault
    fault: float
    lasted: float
    calm: float
    value: float
    expected: float
    began: float
    raised: float
    wary: float
    height: float
    # The values since a jump, and their errors in units of its own
    suspect: float
    sum: float
    squares: float
    wild: float
    tame: float
    grace: float
    repeats: Run
    rests: Run  # repeats of zero, or of the value `rest`
    gaps: Run
    rest: float  # the value that it has stayed at longest
    prior: float  # the one before the last value
    accepted: float  # a shift that became the new normal
    undoable: float  # for how many more values its way back is no fault
    body: float  # two quantiles of its jump statistic, by whose ratio its tail is judged
    shoulder: float


class Course(Record):
    """How a channel's own values run, whatever the model says."""

    change: float  # the latest
    bend: float  # the mean size of a change of that


class Excursion(Record):
    """A jump away from a channel's level, and back."""

    start: float  # by the feed's clock, in rows
    size: float
    rows: float
    period: float  # with which it is expected again; else 0
    missed: float  # 0 if it came; else how many times in a row it has failed to


class Routine(Record):
    """A channel's latest excursions, among which those that recur are its jobs."""

    past: Rows[Excursion] = run(EXCURSIONS, Excursion)
    current: Excursion  # its size is 0 if there is none
    base: float  # the level that it left
    due: float  # if it is a job's: the largest size that is still the job's, and its most rows
    due_rows: float
    deadline: float  # the first time at which a job will be overdue; 0 if none is expected


class Closure(Record):
    """A long gap, which may be a time at which the feed is closed."""

    start: float  # by the feed's clock, in rows
    rows: float


class Closures(Record):
    past: Rows[Closure] = run(CLOSURES, Closure)  # the latest first
    start: float  # of the present gap


class JointStatistic(Record):
    """Hotelling's T², of the values or of the innovations."""

    rows: float  # the weight of those learnt
    since_snapshot: float
    smoothed: float  # over the last few rows, for each degree of freedom
    usual: float  # the running mean of that


class Relation(Record):
    """The fault of values that do not fit together."""

    fault: float
    beyond: float  # rows in a row for which a statistic has been beyond its threshold
    lasted: float
    calm: float
    grace: float


class Joint(Part):
    """Each field has a part for the values, and one for the innovations. See `joint` and `low_rank`."""

    width: int = size("full")  # the channels, unless there are so many that a low rank is used
    rank: int = size("rank")
    relation: Relation = state(Relation, since=3)
    statistics: Rows[JointStatistic] = state(2, JointStatistic, saved="joint_statistics", since=3)
    records: Mat = learnt(2, RECORD, saved="joint_records", since=3)
    means: Mat = learnt(2, "channel", saved="joint_means", since=3)
    variances: Mat = learnt(2, "channel", saved="joint_variances", since=3)
    counts: Mat = learnt(2, "channel", saved="joint_counts", since=3)
    snapshot_means: Mat = learnt(2, "channel", since=3)
    snapshot_scales: Mat = learnt(2, "channel", since=3)  # one over each deviation; 0 for a channel that is left out
    pivots: Mat = learnt(4, "full", since=3)  # of the sums U'DU, and then of their snapshots
    triangles: Mat = learnt("four_full", "full", since=3)
    cross_sums: Mat = learnt("twice_wide", "rank", since=3)
    score_sums: Mat = learnt("twice_rank", "rank", since=3)
    sum_rows: Vec = learnt(2, since=3)  # the weight of those two
    loadings: Mat = learnt("twice_wide", "rank", since=3)
    uniquenesses: Mat = learnt(2, "wide", since=3)
    rows: Mat = scratch(2, "channel", saved="joint_rows")  # NaN for a channel that is left out of this row
    pulls: Mat = scratch(2, "channel")  # the inverse covariance times the standardised row
    work: Mat = scratch("work_row", "work_column", saved="joint_work")
    vectors: Mat = scratch(4, "work_column", saved="joint_vectors")


class Event(Record):
    """An alarm, or the end of a channel's fault, whose kind is then SOUND."""

    step: float
    channel: float  # its slot; -1 for the end of a relation's fault
    kind: float
    value: float
    expected: float
    delay: float
    size: float  # how much the channel is to blame


class Log(Record):
    """What Python reads and writes between steps. None of it is saved."""

    events: float  # how many are waiting
    wake_at: float  # the step at which an incident may end, if that is not 0
    clock_at: float  # where the model's buffer has its position, or else its count of rows
    day_at: float  # and the rows in a day; 0 if it does not know them
    day: float
    asking: float  # 1 during a question, after which only the front is put back
    asked_again: float  # 1 if the latest row has been asked about since it was learnt
    echoes: float  # 1 if that is the caller's way, as it is of a river pipeline


class Habits(Whole):
    channels: int = size("channel")
    front_size: int = size("front")
    event_room: int = size("event")
    false_alarms: float = scalar()
    frozen: float = scalar()  # 0 or 1; in a question, 2
    score: float = scalar()  # of the latest row
    steps: float = scalar(since=3)
    clock: float = scalar(since=3)  # where the row stands on the feed's clock, in rows
    channel: Rows[Channel] = state("channel", Channel)
    courses: Rows[Course] = state("channel", Course, since=3)
    records: Mat = learnt("record", RECORD)
    routines: Rows[Routine] = learnt("channel", Routine, since=3)
    closures: Rows[Closures] = learnt("channel", Closures, since=3)
    joint: Joint = part(Joint)
    front: Vec = scratch("front")
    found: Mat = scratch(2, 8)  # a value's statistics, and each over its threshold
    events: Rows[Event] = scratch("event", Event)
    log: Log = scratch(Log)


def allocate(channels: int) -> Packed:
    full = channels if 1 < channels <= FULL_RANK else 0
    wide, rank = (channels, LOW_RANK) if channels > FULL_RANK else (0, 0)
    axes: dict[str, Any] = {"channel": channels, "record": channels * STATISTICS, "event": 8 * channels + 64}
    axes |= {"full": full, "four_full": [*itertools.product(range(4), range(full))], "rank": rank, "wide": wide}
    axes |= {"twice_wide": [*itertools.product(range(2), range(wide))], "twice_rank": 2 * rank}
    return Packed(Habits.layout, axes | {"work_row": max(full, rank + 1), "work_column": max(full, rank + 1)})


@inline
def log_event(habits: Habits, slot: int, kind: float, value: float, expected: float, delay: float, size: float) -> None:
    if habits.log.events < habits.event_room:
        event = habits.events[int(habits.log.events)]
        event.step, event.channel, event.kind = habits.steps, float(slot), kind
        event.value, event.expected, event.delay, event.size = value, expected, delay, size
        habits.log.events += 1.0


@inline
def raise_alarm(channel: Channel, kind: float, began: float) -> None:
    channel.fault = channel.raised = kind
    channel.began = began
    channel.lasted = 0.0
    channel.calm = 0.0
    channel.suspect = 0.0
