"""The monitor's state: a row of habits for each channel, and a record of peaks for each of its statistics."""

from ...runtime.fields import Record, Rows, Whole, learnt, run, scalar, scratch, size, state
from ...runtime.jit import inline
from ...runtime.pointers import Mat, Vec
from .thresholds import RECORD

KINDS = "spike", "shift", "noisy", "stuck", "silent"
SOUND, SPIKE, SHIFT, NOISY, STUCK, SILENT = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0
JUMP, NOVELTY, BIAS, LEVEL, ROUGHNESS, STATISTICS = range(6)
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
    spare: Vec = run(2)


class Habits(Whole):
    channels: int = size("channel")
    front_size: int = size("front")
    false_alarms: float = scalar()
    frozen: float = scalar()  # 0 or 1; in a question, 2
    score: float = scalar()
    channel: Rows[Channel] = state("channel", Channel)
    records: Mat = learnt("record", RECORD)
    front: Vec = scratch("front")
    found: Mat = scratch(2, 8)  # a value's statistics, and each over its threshold


SCORE = Habits.layout.scalars["score"]


@inline
def raise_alarm(channel: Channel, kind: float, began: float) -> None:
    channel.fault = channel.raised = kind
    channel.began = began
    channel.lasted = 0.0
    channel.calm = 0.0
    channel.suspect = 0.0
