"""The monitor's state: a row of habits for each channel, and a record of peaks for each of its statistics."""

from ...runtime.jit import inline
from ...runtime.packed import Layout
from ...runtime.pointers import Vec
from .thresholds import RECORD

KINDS = "spike", "shift", "noisy", "stuck", "silent"
SOUND, SPIKE, SHIFT, NOISY, STUCK, SILENT = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0
JUMP, NOVELTY, BIAS, LEVEL, ROUGHNESS, STATISTICS = range(6)
WARM = 64.0  # values before a channel may raise an alarm, unless it goes silent
GRACE_VALUES = 6.0  # the way back from a fault is no new one

LAYOUT = Layout()
SHARE = LAYOUT.scalar("false_alarms")
FROZEN = LAYOUT.scalar("frozen")  # 0 or 1; in a question, 2
SCORE = LAYOUT.scalar("score")
CHANNEL = LAYOUT.state("channel", "channel", 44)
COUNT, LAST, LOW, HIGH, MEAN, SPREAD, ERROR, CHANGE = range(8)  # the last three are mean sizes
RUNNING_BIAS, RUNNING_LEVEL, RUNNING_ROUGHNESS = 8, 9, 10
FAULT, LASTED, CALM, VALUE, EXPECTED, BEGAN, RAISED, WARY, HEIGHT = range(11, 20)  # of the latest fault
SUSPECT, SUM, SQUARES, WILD, TAME = range(20, 25)  # the values since a jump, and their errors in units of its own
GRACE = 25
REPEATS, RESTS, GAPS = 26, 30, 34  # a repeated value, a repeated resting value and a gap have four entries each:
RUN, LONGEST, STARTS, STEPS = range(4)  # its rows; the longest that were usual; how many began, and went on
REST, PRIOR = 38, 39  # the value that it has stayed at longest; the one before the last value
ACCEPTED, UNDOABLE = 40, 41  # a shift that became the new normal; for how many more values its way back is no fault
RECORDS = LAYOUT.learnt("records", "record", RECORD)
FRONT = LAYOUT.scratch("front", "front")
FOUND = LAYOUT.scratch("found", 2, 8)  # a value's statistics, and each over its threshold


@inline
def raise_alarm(channel: Vec, kind: float, began: float) -> None:
    channel[FAULT] = channel[RAISED] = kind
    channel[BEGAN], channel[LASTED], channel[CALM], channel[SUSPECT] = began, 0.0, 0.0, 0.0
