"""Where a table starts: the body is found first, and then the line above it that names it."""

import collections
import itertools
import re
from collections.abc import Callable
from typing import Any

PREAMBLE = 100  # the most rows before the data
TYPED_CELLS = 20_000
TIME_WORD = re.compile(r"(?i)#?(date|time|datetime|timestamp|year|yy|yyyy|yyyymmdd|month|day|doy|hour)")
_UNIT = re.compile(r"(?i).*[/°%²³].*|[\[(].*[\])]|-+|deg\w*|[kmc]?(m|w|wh|v|a|pa|g|l|s|hz)|hpa|bar|ppm|[cfk]")
Rows = list[tuple[int, list[str]]]


def _listed(lines: list[int]) -> str:
    return ", ".join(map(str, lines)) if len(lines) <= 8 else f"{lines[0]} to {lines[-1]}"


class Headers:
    """`kind` says what a cell holds, and `spaced` whether spaces part the cells."""

    def __init__(self, kind: Callable[[str], str], tell: Callable[[str, str], None], spaced: bool) -> None:
        self.kind, self.tell, self.spaced = kind, tell, spaced

    def is_full(self, row: Any) -> bool:
        kinds = [self.kind(cell.strip()) for cell in row] if isinstance(row, list) else []
        filled = "number" in kinds or "date" in kinds and "missing" in kinds and "text" not in kinds
        return filled and not row[0].rstrip().endswith(":") and not self.is_aside(row)

    def is_aside(self, row: list[str]) -> bool:
        """A comment."""
        return row[0].startswith(("#", "```")) and self.kind(row[0]) == "text" and not row[0][1:2].isdigit()

    def kinds(self, rows: list[list[str]], width: int) -> list[str]:
        found = []
        for j in range(width):
            texts = (row[j] for row in rows if j < len(row) and row[j] and self.kind(row[j]) != "missing")
            counts = collections.Counter(
                map(self.kind, itertools.islice(texts, max(9, min(300, TYPED_CELLS // width))))
            )
            found.append(max(counts, key=lambda kind: counts[kind] + 0.5 * (kind != "text"), default="missing"))
        return found

    def _is_data(self, row: list[str], kinds: list[str], after_header: bool) -> bool:
        """Whether a row near the top is like those below. After a header it may have a bad cell."""
        if row[0].endswith((":", "=")) or self.is_aside(row):
            return False
        typed = [(cell, kind) for cell, kind in zip(row + [""] * len(kinds), kinds) if kind not in ("text", "missing")]  # noqa: B905
        if any(kind == "date" and not any(map(str.isdigit, cell)) for cell, kind in typed):
            return False
        fits = sum(self.kind(cell) == kind for cell, kind in typed)
        misfits = sum(self.kind(cell) not in (kind, "missing") for cell, kind in typed)
        if after_header:
            return fits >= misfits and (fits > 0 or not any(cell == "-" for cell, _ in typed))  # "-" is no unit
        return fits > 0 and not misfits and all(kind == "missing" for kind in kinds[len(row) :])

    def _is_numbering(self, row: list[str], later: list[str]) -> bool:
        """A header 0, 1, 2, ... above rows that are not whole numbers."""
        words = [cell for cell in row if cell]
        fractions = any(self.kind(cell) == "number" and not cell.lstrip("-").isdigit() for cell in later)
        return fractions and words == [str(j) for j in range(len(words))]

    def _longest_run(self, rows: Rows) -> Rows:
        """Of lines that hold values, and whose cells have the same types."""
        runs, types = list[Rows](), list[str]()
        for line, row in rows[: PREAMBLE + max(20, min(300, TYPED_CELLS // len(rows[-1][1])))] if rows else ():
            if not self.is_full(row):
                types = []
                continue
            own = [self.kind(cell) for cell in row]
            if len(own) != len(types) or any(a != b and "missing" not in (a, b) for a, b in zip(own, types)):  # noqa: B905
                runs.append([])
            runs[-1].append((line, row))
            types = own
        return max(reversed(runs), key=len, default=[])

    def _can_name(self, row: list[str], values: list[int]) -> bool:
        return sum(j < len(row) and bool(row[j]) for j in values) >= 0.7 * len(values) - (len(values) > 1)

    def _start(self, rows: Rows, kinds: list[str], run: Rows) -> int:
        """The body's first row. Its longest run may have bad rows or its header again above it."""
        values = [j for j, kind in enumerate(kinds) if kind == "number"]
        start, naming = rows.index(run[0]), list[list[str]]()
        for index in reversed(range(start)):
            row = rows[index][1]
            named = any(self._can_name(above, values) for _, above in rows[:index])
            again = any(above in naming for _, above in rows[:index])
            long = index > 1 and all(self._is_data(above, kinds, False) for _, above in rows[index - 2 : index + 1])
            if self._is_data(row, kinds, named) and (not naming or again or long):
                start, naming = index, []
            elif self._can_name(row, values) and len(row) >= len(kinds) - 1 and not self.is_aside(row):
                naming += [row] * (not any(self.kind(cell) == "date" for cell in row))
        return start or int(len(rows) > 1 and self._is_numbering(rows[0][1], run[-1][1]))

    def _own_block(self, above: Rows, values: list[int]) -> int:
        """The first line that may be the header. A line with figures ends a block about something else."""
        named = False
        for place in reversed(range(len(above))):
            row = above[place][1]
            figures = any(self.kind(cell) in ("number", "date") for cell in row)
            if figures and named:
                return place + 1
            names = {row[j] for j in values if j < len(row) and row[j] and not _UNIT.fullmatch(row[j])}
            named |= not figures and len(names) == len(values)
        return 0

    def _merit(self, at: int, row: list[str], kinds: list[str], apart: bool) -> tuple[Any, ...]:
        """Of a line as the header. Lines of units or of codes may be nearer to the body."""
        width, cells = len(kinds), [cell for cell, kind in zip(row, kinds, strict=False) if kind == "number"]
        prose = row[0].endswith((":", "=")) or " = " in row[0]
        units = sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > len(cells) / 3
        timed = any(map(TIME_WORD.fullmatch, row))
        if self.spaced:  # the words of a title look like cells
            place = -at if units or timed else at
            return not prose, not self.is_aside(row), width - 1 <= len(row) <= width, timed, not units, not apart, place
        names = len(set(row[1:width]) - {""}) + (bool(row[0]) or width > 1)
        figures = any(self.kind(cell) == "number" for cell in row)
        return not prose, not self.is_aside(row), names, timed, not figures, not apart, -at

    def find(self, rows: Rows) -> tuple[list[str], int]:
        """The header's cells, and the line at which the data starts."""
        if not (run := self._longest_run(rows)):
            return (rows[0][1], rows[0][0] + 1) if rows else ([], 0)
        kinds = self.kinds([row for _, row in run], len(run[0][1]))
        values = [j for j, kind in enumerate(kinds) if kind == "number"]
        index = self._start(rows, kinds, run)
        line = rows[index][0]
        first = self._own_block(rows[:index], values)
        candidates = [
            (self._merit(at, row, kinds, line - at > index - place), at, row)
            for place, (at, row) in enumerate(rows[:index])
            if place >= first and self._can_name(row, values)
        ]
        _, at, header = max(candidates, default=((), 0, []))
        used, header = self._joined(at, header, rows[:index], values)
        if others := [other for other, _ in rows[:index] if other not in used]:
            self.tell("note", f"line(s) {_listed(others)} are titles, units or codes, and are left out")
        if not header:
            self.tell("note", "there is no header, so the columns are called column1, column2 and so on")
        return [header[0].lstrip("# ") or header[0], *header[1:]] if header else [], line

    def _joined(self, at: int, header: list[str], above: Rows, values: list[int]) -> tuple[list[int], list[str]]:
        """The lines and the names of a header that needs a second row to tell its columns apart."""

        def names(row: list[str]) -> list[str]:
            return [row[j] if j < len(row) else "" for j in values]

        if len(set(names(header)) - {""}) >= len(values) or not header:
            return [at], header
        for (first, upper), (second, lower) in itertools.pairwise(above):
            spread = list(upper)
            for j in range(1, len(spread)):  # merged cells
                spread[j] = spread[j] or spread[j - 1]
            joined = [" ".join(filter(None, pair)) for pair in itertools.zip_longest(spread, lower, fillvalue="")]
            if (
                at in (first, second)
                and len(set(names(joined))) == len(values)
                and all(names(lower))
                and not any(self.kind(cell) == "number" for cell in names(lower))
            ):
                last = [row for line, row in above if line >= first][:3]
                for j in set(range(len(joined))) - set(values):  # the time's name may stand in any of the rows
                    joined[j] = next((row[j] for row in reversed(last) if j < len(row) and row[j]), "")
                return [line for line, _ in above if line >= first][:3], joined
        return [at], header
