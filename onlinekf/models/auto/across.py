"""What the channels say of each other: of the next row, and of a gap in this one.

A channel's shock is its own one-step error in units of its typical error, and its deviation is its distance
from its running mean, in units of the typical distance. One regression predicts all shocks from the last
shocks and deviations. Two more relate each shock, and each deviation, to the others of the same row; a gap's
clues are what those imply, since the channel's last value.
"""

from ...linalg.dense import add, add_product, clear, copy, padded
from ...linalg.givens import include, leverage, solve
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, length, mat, vec
from ...statespace.family import Y
from . import layout as f
from .regressions import forget

SHOCKS, DEVIATIONS, IMPLIED = 0, 1, 2  # rows of ACROSS; the implied shocks and deviations follow, then:
KNOWN = 4  # 1 where a shock was seen, and in the next row where a deviation was
LEADS = 6  # two rows
DECAYS = 0.6, 0.92, 1.0  # of the sums of implied shocks
LEAD_RIDGE, JOINT_RIDGE, FILL_RIDGE = 100.0, 2.0, 5.0  # in typical rows
_LEAD_MEMORY, _JOINT_MEMORY, _FILL_MEMORY = 1500.0, (800.0, 2000.0), 3000.0  # rows
_FILL_OUTLIER = 3.0  # an error beyond so many of those expected counts for less
_PERIOD = 128  # rows between two acts of forgetting
_WILD = 5.0  # a row with a larger shock or deviation counts as if scaled down to this


@inline
def partners(b: Vec) -> int:
    return length(b, f.INVERSE)


@inline
def _weight(row: Vec, count: int) -> float:
    largest = _WILD
    for c in range(count):
        largest = max(largest, abs(row[c]))
    return (_WILD / largest) ** 2


@kernel
def imply(b: Vec) -> None:
    """Each channel's shock and deviation from the others'. Those that are missing follow from the rest in turn."""
    n, across = partners(b), mat(b, f.ACROSS)
    for kind in range(2):
        values, implied, slopes = across[kind], across[IMPLIED + kind], corner(mat(b, f.SLOPES), kind * n, 0)
        clear(implied, padded(length(b, Y)))
        add_product(implied, values, slopes, n, padded(n))
        for _ in range(3):
            for j in range(n):
                if not across[KNOWN + kind, j] and mat(b, f.CHANNEL)[j, f.SHARE] > 0.5:
                    add(implied, implied[j] - values[j], slopes[j], padded(n))
                    values[j] = implied[j]
        for j in range(n):  # a slow channel counts as zero where it is missing, which shrinks its slopes
            share = mat(b, f.CHANNEL)[j, f.SHARE]
            implied[j] /= 1.0 if share > 0.5 else max(share, 0.01)


@kernel
def _invert(b: Vec, weights: Vec, triangle: Mat, slopes: Mat, n: int) -> None:
    """From U'DU to each column's slopes on the others: minus the inverse's rows, over its diagonal."""
    inverse, width = mat(b, f.INVERSE), padded(n)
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
def learn(b: Vec) -> None:
    n, across, row, spare, zeros = partners(b), mat(b, f.ACROSS), vec(b, f.ROW), vec(b, f.SPARE), vec(b, f.ZEROS)
    b[f.JOINED] += 1.0
    rows, width = int(b[f.JOINED]), padded(3 * n)
    copy(row, vec(b, f.LEAD_ROW), width)
    for j in range(n):
        row[2 * n + j] = across[SHOCKS, j] * across[KNOWN, j]
    include(vec(b, f.LEAD_D), mat(b, f.LEAD_U), row, _weight(row, 3 * n), 2 * n, width, zeros)
    if rows % _PERIOD == 0:
        forget(
            vec(b, f.LEAD_D),
            mat(b, f.LEAD_U),
            2 * n,
            2 * n,
            width,
            1.0 - _PERIOD / _LEAD_MEMORY,
            LEAD_RIDGE,
            spare,
            zeros,
        )
    for kind in range(2):
        weights, triangle = mat(b, f.JOINT_D)[kind], corner(mat(b, f.JOINT_U), kind * n, 0)
        clear(row, padded(n))
        for j in range(n):
            row[j] = across[kind, j]
        include(weights, triangle, row, _weight(row, n), n, padded(n), zeros)
        if rows % _PERIOD == 0:
            forget(weights, triangle, n, n, padded(n), 1.0 - _PERIOD / _JOINT_MEMORY[kind], JOINT_RIDGE, spare, zeros)
        if rows % (8 + n * n // 8) == 0:
            _invert(b, weights, triangle, corner(mat(b, f.SLOPES), kind * n, 0), n)


@kernel
def lead(b: Vec) -> None:
    """Note this row, and predict the next row's shocks: from the deviations alone, whose effect lasts; and from all."""
    n, across, kept, row = partners(b), mat(b, f.ACROSS), vec(b, f.LEAD_ROW), vec(b, f.COEF)
    for j in range(n):
        kept[j], kept[n + j] = (
            min(_WILD, max(-_WILD, across[DEVIATIONS, j])),
            min(_WILD, max(-_WILD, across[SHOCKS, j])),
        )
    for kind in range(2):
        copy(row, kept, padded(3 * n))
        leverage(vec(b, f.LEAD_D), mat(b, f.LEAD_U), row, (1 + kind) * n, padded(3 * n), vec(b, f.ZEROS))
        for j in range(n):
            across[LEADS + kind, j] = -row[2 * n + j]


@inline
def _fill_of(b: Vec, j: int, band: int) -> Mat:
    return corner(mat(b, f.FILLS), (j * f.GROUPS + f.group_of(band)) * f.FILL_ROWS, 0)


@inline
def _power(decay: float, count: float) -> float:
    result, left = 1.0, int(min(count, 1000.0))
    while left:
        result, decay, left = result * (decay if left & 1 else 1.0), decay * decay, left >> 1
    return result


@kernel
def clues(b: Vec, j: int, notes: Vec, elapsed: float, later: float, row: Vec) -> None:
    """For a row `later` after the latest, which is itself `elapsed` after the start of the example."""
    channel = mat(b, f.CHANNEL)[j]
    clear(row, 8)
    for k in range(3):
        since = channel[f.SUMS + k] - _power(DECAYS[k], elapsed) * notes[f.MARKS + k]
        row[k] = since * _power(DECAYS[k], later)
    row[3] = channel[f.LEVEL_CLUE] - notes[f.MARKS + 3]
    if later == 0.0:
        row[4], row[5] = mat(b, f.ACROSS)[IMPLIED, j] * channel[f.SHOCK_SIZE], notes[f.RESIDUAL]


@inline
def correction(b: Vec, j: int, band: int, row: Vec) -> float:
    total = 0.0
    for c in range(f.CLUES):
        total += _fill_of(b, j, band)[1, c] * row[c]
    return total


@kernel
def learn_fill(b: Vec, j: int, band: int, row: Vec, error: float, deviation: float, ladder: Vec) -> None:
    """`row` holds the clues, and `error` is that of the channel's own forecast."""
    fill, left = _fill_of(b, j, band), abs(error - correction(b, j, band, row)) / deviation
    ladder[f.FILL_SEEN] += 1.0
    ladder[f.FILL_ERROR] += (min(left, 8.0) - ladder[f.FILL_ERROR]) * max(0.01, 1.0 / (3.0 + ladder[f.FILL_SEEN]))
    size, row[f.CLUES] = max(1.0, left / _FILL_OUTLIER), error
    include(fill[0], corner(fill, 2, 0), row, 1.0 / (deviation * size) ** 2, f.CLUES, 8, vec(b, f.ZEROS))
    if int(ladder[f.FILL_SEEN]) % _PERIOD == 0:
        forget(
            fill[0],
            corner(fill, 2, 0),
            f.CLUES,
            f.CLUES,
            8,
            1.0 - _PERIOD / _FILL_MEMORY,
            FILL_RIDGE,
            vec(b, f.SPARE),
            vec(b, f.ZEROS),
        )
    solve(corner(fill, 2, 0), f.CLUES, fill[1])
