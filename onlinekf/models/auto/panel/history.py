"""The ring of a channel's latest values, and the plain rules that read it. Rows count from the channel's first."""

import math

from ....runtime.jit import inline, kernel
from ....runtime.pointers import Vec, unroll
from .layout import MARKS_EACH, Panels

ESTIMATED, SPIKED = 1, 2  # a row's marks: it has no value of its own; and a spike came in it
_CYCLES = 7, 3  # that the rules look back over, in the first season and the second


@inline
def value_at(panels: Panels, j: int, row: int) -> float:
    return panels.ring[j, row & (panels.capacity - 1)]


@inline
def marks_at(panels: Panels, j: int, row: int) -> int:
    slot = row & (panels.capacity - 1)
    return (int(panels.marks[j, slot // MARKS_EACH]) >> (2 * (slot % MARKS_EACH))) & 3


@inline
def write_row(panels: Panels, j: int, row: int, value: float, marks: int) -> None:
    slot = row & (panels.capacity - 1)
    panels.ring[j, slot] = value
    panels.marks[j, slot // MARKS_EACH] += float((marks - marks_at(panels, j, row)) << (2 * (slot % MARKS_EACH)))


@inline
def oldest_row(panels: Panels, j: int) -> int:
    return max(0, int(panels.of[j].rows) - panels.capacity)


@inline
def _median(ordered: Vec, count: int) -> float:
    return 0.5 * (ordered[(count - 1) // 2] + ordered[count // 2])


@inline
def _insert(ordered: Vec, count: int, value: float) -> None:
    for i in range(count):
        ordered[i], value = min(ordered[i], value), max(ordered[i], value)
    ordered[count] = value


@inline
def _read_phase(panels: Panels, j: int, which: int, period: float, newest: int, target: float) -> tuple[float, float]:
    """The values whole cycles before row `target`, up to row `newest`: the latest, and the median of the last three.

    They are left sorted in `same_phase`.
    """
    ordered = panels.same_phase[which]
    oldest = oldest_row(panels, j)
    row = target - period * math.ceil((target - newest) / period) + 0.5
    latest = value_at(panels, j, int(row) if row >= oldest else newest)
    ordered[0] = of_three = latest
    count = 1
    for back in range(1, _CYCLES[which]):
        row -= period
        if row < oldest:
            break
        _insert(ordered, back, value_at(panels, j, int(row)))
        count = back + 1
        if count <= 3:
            of_three = _median(ordered, count)
    panels.phase_counts[which] = float(count)
    return latest, of_three


@kernel
def apply_rules(panels: Panels, j: int, newest: int, target: float, out: Vec) -> None:
    """The first six rules' forecasts of row `target`. With no season, a cycle is one row."""
    unroll()
    panel = panels.of[j]
    first = max(1.0, panel.seasons[0].period)
    second = panel.seasons[1].period or 2.0 * first
    out[0], out[1] = _read_phase(panels, j, 0, first, newest, target)
    out[2] = _median(panels.same_phase[0], int(panels.phase_counts[0]))
    out[3], out[4] = _read_phase(panels, j, 1, second, newest, target)
    out[5] = 0.5 * (out[1] + out[3])
