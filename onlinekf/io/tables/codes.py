"""Numbers that stand for "missing", such as -999.

One that is far beyond its channel's other values in the first rows becomes a gap, with a warning. One that is
less sure, or comes later, only draws the warning.
"""

import collections
import math
from collections.abc import Callable

import numpy as np

_RECENT = 128  # rows that a suspect is set against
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


class Codes:
    """The codes of a table's channels, settled by its `first` rows."""

    def __init__(self, first: list[list[float]], names: list[str], warn: Callable[[str], None]) -> None:
        self._codes, self._names, self._warn = _settled(first), names, warn
        self._recent, self._count = collections.deque[list[float]](maxlen=_RECENT), 0
        self._told, self._suspects = set[tuple[int, float]](), set[tuple[int, float]]()
        for j, found in self._codes.items():
            for code in sorted(found):
                warn(
                    f"{code:g} in {names[j]!r} is taken for a code for missing: "
                    f"--na {code:g} confirms that, and --keep-codes keeps it"
                )

    def blank(self, values: list[float]) -> None:
        """Make gaps of a row's codes."""
        for j, value in () if _CODES.isdisjoint(values) else enumerate(values):
            if value in self._codes.get(j, ()):
                values[j] = math.nan
            elif value in _CODES:
                self._suspects.add((j, value))
        self._recent.append(values)
        self._count += 1
        if self._suspects and self._count % (_RECENT // 2) == 0:
            self.judge()

    def blank_many(self, values: np.ndarray) -> None:
        """The same for a table. Of one with no code, only the end matters."""
        part = values if self._suspects or np.isin(values, list(_CODES)).any() else values[-_RECENT:]
        for row in (rows := part.tolist()):
            self.blank(row)
        part[:] = rows

    def judge(self) -> None:
        """Warn of the suspects that stand apart from the latest rows."""
        untold = self._suspects - self._told
        for code in sorted({code for _, code in untold}):
            doubtful = [j for j, value in sorted(untold) if value == code and self._is_apart(j, code)]
            self._told.update((j, code) for j in doubtful)
            if names := ", ".join(repr(self._names[j]) for j in doubtful):
                self._warn(f"{code:g} in {names:.300} looks like a code for missing: if so, give --na {code:g}")
        self._suspects.clear()

    def _is_apart(self, j: int, code: float) -> bool:
        others = [row[j] for row in self._recent if j < len(row) and row[j] == row[j] and row[j] != code]
        return len(others) >= (3 if abs(code) > 100 else 30) and _stands_apart(code, others)
