"""Numbers that stand for "missing", such as -999.

One that is far beyond its channel's other values in the first rows becomes a gap, with a warning. One that is
less sure, or comes later, only draws the warning.
"""

import collections
import math
from collections.abc import Iterator

from .records import sample
from .sheet import Sheet
from .times import Numbered

_NINES = [float("9" * whole + "." + "9" * places) for whole in range(3, 10) for places in range(4)]
_SURE = frozenset([*_NINES, *(-code for code in _NINES), -999.25, -32768.0, -32767.0, -7999.0, -6999.0])
_LIKELY = frozenset(
    [-99.0, -99.9, -99.99, 99.0, 99.9, 99.99, 99.999, -99.999]
)  # sure beside a sure one, or among fractions
_CODES = _SURE | _LIKELY | {-200.0, 32767.0, 65535.0}


def _stands_apart(code: float, others: list[float]) -> bool:
    return max((value / code for value in others), default=0.0) < (0.5 if code < 0 else 0.4 if code > 100 else 0.3)


def _settled(rows: list[list[float]]) -> dict[int, set[float]]:
    """The codes of each channel."""
    found, marked = collections.defaultdict[int, set[float]](set), [row for row in rows if not _CODES.isdisjoint(row)]
    cells = collections.Counter(
        (j, value) for row in marked for j, value in enumerate(row) if value in _SURE or value in _LIKELY
    )
    for (j, code), count in sorted(cells.items(), key=lambda cell: cell[0][1] not in _SURE):
        others = [
            row[j]
            for row in rows
            if j < len(row) and row[j] == row[j] and row[j] != code and row[j] not in found.get(j, ())
        ]
        beside = any(
            j < len(row) and row[j] == code and any(row[k] in codes for k, codes in found.items() if k < len(row))
            for row in marked
        )
        if len(others) < 3:
            sure = (
                not others and count > 2 and (code in _SURE and code != 999 or beside) or bool(others) and code <= -999
            )
        else:
            sure = (
                code in _SURE
                or beside
                or (code < 0 or count > 1 or bool(found))
                and not all(value.is_integer() for value in others)
            )
        if sure and _stands_apart(code, others):
            found[j].add(code)
    return found


def without_codes(rows: Iterator[Numbered | None], sheet: Sheet, names: list[str]) -> Iterator[Numbered | None]:
    first, rows = sample(rows, sheet.source, lambda row: 2 * len(row[1].values), bool)
    codes = _settled([row.values for _, row in first])
    del first
    for j, found in codes.items():
        for code in sorted(found):
            sheet.warn(
                f"{code:g} in {names[j]!r} is taken for a code for missing: "
                f"--na {code:g} confirms that, and --keep-codes keeps it"
            )
    recent: collections.deque[list[float]] = collections.deque(maxlen=128)
    told, suspects = set[tuple[int, float]](), set[tuple[int, float]]()

    def judge() -> None:
        for code in sorted({code for _, code in suspects - told}):
            doubtful = []
            for j in sorted(j for j, value in suspects - told if value == code):
                others = [row[j] for row in recent if j < len(row) and row[j] == row[j] and row[j] != code]
                if len(others) >= (3 if abs(code) > 100 else 30) and _stands_apart(code, others):
                    doubtful.append(repr(names[j]))
                    told.add((j, code))
            if doubtful:
                sheet.warn(
                    f"{code:g} in {', '.join(doubtful):.300} looks like a code for missing: if so, give --na {code:g}"
                )
        suspects.clear()

    for count, row in enumerate(rows, 1):
        if row is not None:
            if not _CODES.isdisjoint(values := row[1].values):
                for j, value in enumerate(values):
                    if value in codes.get(j, ()):
                        values[j] = math.nan
                    elif value in _CODES:
                        suspects.add((j, value))
            recent.append(values)
        if suspects and count % 64 == 0:
            judge()
        yield row
    judge()
