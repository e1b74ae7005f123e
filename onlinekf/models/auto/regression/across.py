"""What the channels say of each other: of the next row, and of a gap in this one.

A channel's shock is its own one-step error in units of its typical error, and its deviation is its distance
from its running mean, in units of the typical distance. One regression predicts all shocks from the last
shocks and deviations. Two more relate each shock, and each deviation, to the others of the same row; a gap's
clues are what those imply, since the channel's last value.
"""

import math

from ....linalg.dense import add, add_product, clear, copy, one_if, padded, scale
from ....linalg.givens import include, leverage, solve
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Mat, Vec, corner
from ....steps.row import is_observed
from .. import layout as f
from ..layout import Across, AutoState, Channel, Ladder, Notes
from .bands import forget

SHOCKS, DEVIATIONS, IMPLIED = 0, 1, 2  # rows of the table; the implied shocks and deviations follow, then:
KNOWN = 4  # 1 where a shock was seen, and in the next row where a deviation was
LEADS = 6  # two rows
DECAYS = 0.6, 0.92, 1.0  # of the sums of implied shocks
LEAD_RIDGE, JOINT_RIDGE, FILL_RIDGE = 100.0, 5.0, 5.0  # in typical rows
_LEAD_MEMORY, _JOINT_MEMORY, _FILL_MEMORY = 1500.0, (800.0, 2000.0), 3000.0  # rows
_FILL_OUTLIER = 6.0  # an error beyond so many of those expected counts for less
_BY_CHANCE = 8.0, 16.0, 60.0  # what useless clues explain in each group, whose far examples overlap
_RECENT_KEPT = 0.975  # of the recent shocks' weight, at each row
_BRIEF = 4.0  # rows since a channel's last value, up to which its shock still tells the others of the gap
_OVERDUE = 0.5  # in place of KNOWN's 1, for such a shock: it is a clue, but as it spans some rows it is no example
_PERIOD = 128  # rows between two acts of forgetting
_WILD = 5.0  # a row with a larger shock or deviation counts as if scaled down to this


@inline
def is_joint(auto: AutoState) -> bool:
    return auto.across.partners > 1 and not auto.asleep


@inline
def _weight(row: Vec, count: int) -> float:
    largest = _WILD
    for c in range(count):
        largest = max(largest, abs(row[c]))
    return (_WILD / largest) ** 2


@inline
def _learn_recent(across: Across, row: Vec, zeros: Vec) -> None:
    n = across.partners
    clear(row, padded(n))
    for j in range(n):
        row[j] = across.table[SHOCKS, j]
        across.recent_information[j] = max(1e-9, _RECENT_KEPT * across.recent_information[j])
    include(across.recent_information, across.recent_triangle, row, _weight(row, n), n, padded(n), zeros)


@kernel
def imply(auto: AutoState) -> None:
    """Each channel's shock and deviation from the others'. Those that are missing follow from the rest in turn."""
    n = auto.across.partners
    across = auto.across.table
    for kind in range(2):
        values = across[kind]
        implied = across[IMPLIED + kind]
        slopes = corner(auto.across.slopes, kind * n, 0)
        clear(implied, padded(auto.channels))
        add_product(implied, values, slopes, n, padded(n))
        for _ in range(3):
            for j in range(n):
                if not across[KNOWN + kind, j] and auto.channel[j].share > 0.5:
                    add(implied, implied[j] - values[j], slopes[j], padded(n))
                    values[j] = implied[j]
        for j in range(n):  # a slow channel counts as zero where it is missing, which shrinks its slopes
            share = auto.channel[j].share
            implied[j] /= 1.0 if share > 0.5 else max(share, 0.01)
            if across[KNOWN + kind, j] == _OVERDUE:
                across[KNOWN + kind, j] = 0.0
                values[j] = implied[j]


@kernel
def _invert(across: Across, weights: Vec, triangle: Mat, slopes: Mat, n: int) -> None:
    """From U'DU to each column's slopes on the others: minus the inverse's rows, over its diagonal."""
    inverse = across.inverse
    width = padded(n)
    for i in range(n - 1, -1, -1):
        clear(inverse[i], width)
        inverse[i, i] = 1.0
        for k in range(i + 1, n):
            add(inverse[i], -triangle[i, k], inverse[k], width)
    for i in range(n):
        for j in range(i + 1):
            total = 0.0
            for k in range(i, n):
                total += inverse[i, k] * inverse[j, k] / weights[k]
            slopes[i, j] = slopes[j, i] = total
    for j in range(n):
        diagonal = slopes[j, j]
        for i in range(n):
            slopes[i, j] = 0.0 if i == j else -slopes[i, j] / diagonal


@kernel
def learn(auto: AutoState) -> None:
    n = auto.across.partners
    across = auto.across.table
    row = auto.work.row
    spare = auto.work.spare
    zeros = auto.work.zeros
    auto.across.rows += 1.0
    rows = int(auto.across.rows)
    width = padded(3 * n)
    copy(row, auto.across.lead_row, width)
    for j in range(n):
        row[2 * n + j] = across[SHOCKS, j] * across[KNOWN, j]
    include(auto.across.lead_information, auto.across.lead_triangle, row, _weight(row, 3 * n), 2 * n, width, zeros)
    if rows % _PERIOD == 0:
        forget(
            auto.across.lead_information,
            auto.across.lead_triangle,
            2 * n,
            2 * n,
            width,
            1.0 - _PERIOD / _LEAD_MEMORY,
            LEAD_RIDGE,
            spare,
            zeros,
        )
    _learn_recent(auto.across, row, zeros)
    for kind in range(2):
        weights = auto.across.joint_information[kind]
        triangle = corner(auto.across.joint_triangle, kind * n, 0)
        clear(row, padded(n))
        for j in range(n):
            row[j] = across[kind, j]
        include(weights, triangle, row, _weight(row, n), n, padded(n), zeros)
        if rows % _PERIOD == 0:
            forget(weights, triangle, n, n, padded(n), 1.0 - _PERIOD / _JOINT_MEMORY[kind], JOINT_RIDGE, spare, zeros)
        if rows % (8 + n * n // 8) == 0:
            _invert(auto.across, weights, triangle, corner(auto.across.slopes, kind * n, 0), n)


@kernel
def lead(auto: AutoState) -> None:
    """Note this row, and predict the next row's shocks: from the deviations alone, whose effect lasts; and from all."""
    n = auto.across.partners
    across = auto.across.table
    kept = auto.across.lead_row
    row = auto.work.coef
    for j in range(n):
        kept[j] = min(_WILD, max(-_WILD, across[DEVIATIONS, j]))
        kept[n + j] = min(_WILD, max(-_WILD, across[SHOCKS, j]))
    for kind in range(2):
        copy(row, kept, padded(3 * n))
        leverage(
            auto.across.lead_information, auto.across.lead_triangle, row, (1 + kind) * n, padded(3 * n), auto.work.zeros
        )
        for j in range(n):
            across[LEADS + kind, j] = -row[2 * n + j]


@inline
def _fill_of(across: Across, j: int, band: int) -> Mat:
    return corner(across.fills, (j * f.GROUPS + f.group_of(band)) * f.FILL_ROWS, 0)


@inline
def _power(decay: float, count: float) -> float:
    result = 1.0
    left = int(min(count, 1000.0))
    while left > 0:
        result = result * (decay if left & 1 else 1.0)
        decay = decay * decay
        left = left >> 1
    return result


@kernel
def clues(auto: AutoState, j: int, notes: Notes, elapsed: float, later: float, row: Vec) -> None:
    """For a row `later` after the latest, which is itself `elapsed` after the start of the example."""
    channel = auto.channel[j]
    clear(row, 8)
    for k in range(3):
        since = channel.sums[k] - _power(DECAYS[k], elapsed) * notes.marks[k]
        row[k] = since * _power(DECAYS[k], later)
    row[3] = channel.level_clue - notes.marks[3]
    if later == 0.0:
        row[4] = auto.across.table[IMPLIED, j] * channel.shock_size
        row[5] = notes.residual


@inline
def correction(auto: AutoState, j: int, band: int, row: Vec) -> float:
    total = 0.0
    for c in range(f.CLUES):
        total += _fill_of(auto.across, j, band)[1, c] * row[c]
    return total


@kernel
def learn_fill(auto: AutoState, j: int, band: int, row: Vec, error: float, deviation: float, ladder: Ladder) -> None:
    """`row` holds the clues, and `error` is that of the channel's own forecast."""
    fill = _fill_of(auto.across, j, band)
    left = abs(error - correction(auto, j, band, row)) / deviation
    ladder.fill_count += 1.0
    ladder.fill_error += (min(left, 8.0) - ladder.fill_error) * max(0.01, 1.0 / (3.0 + ladder.fill_count))
    size = max(1.0, left / _FILL_OUTLIER)
    row[f.CLUES] = error
    include(fill[0], corner(fill, 2, 0), row, 1.0 / (deviation * size) ** 2, f.CLUES, 8, auto.work.zeros)
    if int(ladder.fill_count) % _PERIOD == 0:
        forget(
            fill[0],
            corner(fill, 2, 0),
            f.CLUES,
            f.CLUES,
            8,
            1.0 - _PERIOD / _FILL_MEMORY,
            FILL_RIDGE,
            auto.work.spare,
            auto.work.zeros,
        )
    solve(corner(fill, 2, 0), f.CLUES, fill[1])
    explained = 0.0
    for c in range(f.CLUES):
        explained += fill[0, c] * fill[2 + c, f.CLUES] ** 2
    scale(fill[1], max(0.0, 1.0 - _BY_CHANCE[f.group_of(band)] / explained), 8)  # James and Stein's rule


@inline
def note_shock(auto: AutoState, j: int, value: float, expected: float, learning: bool) -> None:
    """Put channel j's shock and deviation in the table. `value` is NaN in a gap."""
    channel, table = auto.channel[j], auto.across.table
    seen = is_observed(value) and channel.count > 0.0
    usual = channel.shock_size
    led = auto.regressions.own[j, f.LEAD] * channel.lead_weight  # what the others added is news to them
    shock = value - expected + led
    counts = seen and usual > 0.0 and channel.age <= (_BRIEF if channel.share > 0.5 else 1.0)
    table[SHOCKS, j] = shock / usual if counts else 0.0
    table[KNOWN, j] = one_if(counts) if channel.age == 1.0 else _OVERDUE * one_if(counts)
    if seen and (learning or usual == 0.0):
        size = abs(shock) / math.sqrt(channel.age)
        size = min(size, 10.0 * max(usual, channel.typical)) if usual else size
        channel.shock_size = max(0.02 * channel.typical, usual + (size - usual) * max(0.003, 1.0 / channel.count))
    deviation = (value if seen else expected) - channel.origin - channel.value + channel.deviation
    usable = channel.spread > 0.0 and (seen or channel.share > 0.5)
    table[DEVIATIONS, j] = deviation / channel.spread if usable else 0.0
    table[KNOWN + 1, j] = one_if(seen)


@inline
def sum_clues(channel: Channel, table: Mat, j: int, observed: bool) -> None:
    """After `imply`. A row in which nothing is `observed` says nothing new."""
    for k in range(3):
        channel.sums[k] = DECAYS[k] * channel.sums[k] + table[IMPLIED, j] * channel.shock_size
    if observed:
        channel.level_clue = table[IMPLIED + 1, j] * channel.spread


@inline
def mark_start(auto: AutoState, j: int) -> None:
    """At a fresh value, note what the other channels say, for the examples that start from it."""
    channel, own, table = auto.channel[j], auto.regressions.own[j], auto.across.table
    notes = f.notes_of(auto, own)
    channel.lasting_lead = table[LEADS, j] * channel.shock_size
    own[f.LEAD] = table[LEADS + 1, j] * channel.shock_size
    notes.residual = channel.level_clue - channel.deviation
    for k in range(3):
        notes.marks[k] = channel.sums[k]
    notes.marks[3] = channel.level_clue
