"""What stands above a table's data: titles, the header in one row or two, units; or dates across the columns."""

import collections
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

from ...errors import TableError
from .records import MAX_COLUMNS, Record

_PREAMBLE = 100  # the most rows before the data
TYPED_CELLS = 20_000
_TIME_WORD = re.compile(r"(?i)#?(date|time|datetime|timestamp|year|yy|yyyy|month|day|doy|hour)")
_UNIT = re.compile(r"(?i).*[/°%²³].*|[\[(].*[\])]|-+|deg\w*|[kmc]?(m|w|wh|v|a|pa|g|l|s|hz)|hpa|bar|ppm|[cfk]")
_YEAR = re.compile(r"(?:YR|Y|X)?((?:1[5-9]|2[01])\d\d)(?:\.0| \[YR\d{4}\])?")
Rows = list[tuple[int, list[str]]]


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

    def find(self, rows: Rows) -> tuple[list[str], int]:
        """The header's cells, and the line at which the data starts."""
        body = [row for _, row in rows[min(len(rows) // 2, _PREAMBLE) :] if self.is_full(row)][:300]
        if not body:
            return (rows[0][1], rows[0][0] + 1) if rows else ([], 0)
        width = collections.Counter(map(len, body)).most_common(1)[0][0]
        kinds = self.kinds(body, width)
        values = [j for j in range(width) if kinds[j] == "number"]
        candidates: list[tuple[int, list[str]]] = []
        for index, (line, row) in enumerate(rows[:_PREAMBLE]):
            if self._is_data(row, kinds, bool(candidates)) and (index or not self._is_numbering(row, body[-1])):
                break
            if sum(j < len(row) and bool(row[j]) for j in values) >= 0.7 * len(values) - (len(values) > 1):
                candidates.append((line, row))
        else:
            return rows[0][1], rows[0][0] + 1

        def merit(candidate: tuple[int, list[str]]) -> tuple[Any, ...]:
            at, row = candidate
            apart = line - at > sum(other >= at for other, _ in rows[:index])  # a blank line comes between
            names = len(set(row[1:width]) - {""}) + (bool(row[0]) or width > 1)
            fitting = not row[0].endswith((":", "=")), not self.is_aside(row)
            if not self.spaced:
                return *fitting, names, not apart, -at
            units = sum(bool(_UNIT.fullmatch(row[j])) for j in values if j < len(row)) > len(values) / 3
            timed = any(map(_TIME_WORD.fullmatch, row))  # the words of a title look like cells
            return *fitting, width - 1 <= len(row) <= width, timed, not units, not apart, -at if units or timed else at

        at, header = max(candidates, key=merit, default=(0, []))
        used, header = self._joined(at, header, rows[:index], values)
        if others := [str(other) for other, _ in rows[:index] if other not in used]:
            self.tell("note", f"line(s) {', '.join(others):.60} are titles, units or codes, and are left out")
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

    def _period(self, cell: str) -> str | None:
        year = _YEAR.fullmatch(cell)
        return year[1] if year else cell if self.kind(cell) == "date" else None

    def across(self, rows: Rows) -> tuple[int, list[str], list[int]] | None:
        """If the periods stand across the columns: their row's line, its cells, and their places."""
        for index, (line, row) in enumerate(rows[:_PREAMBLE]):
            places = [j for j, cell in enumerate(row) if self._period(cell)]
            if len(places) >= 3 and places[0] > 0 and places == list(range(places[0], places[-1] + 1)):
                periods, below = (
                    [self._period(row[j]) or "" for j in places],
                    [cells for _, cells in rows[index + 1 :][:20]],
                )
                steps = (
                    {int(b) - int(a) for a, b in itertools.pairwise(periods)} if all(map(str.isdigit, periods)) else {1}
                )
                kinds = self.kinds(below, len(row))
                named = (
                    "text" in kinds[: places[0]]
                    and "date" not in kinds
                    and not any(map(_TIME_WORD.fullmatch, row[: places[0]]))
                )
                ordered = len(set(periods)) == len(periods) and (
                    steps <= set(range(1, 11)) or steps <= set(range(-10, 0))
                )
                return (line, row, places) if below and named and ordered else None
            if len(row) > 3 and sum(map(bool, row)) > 3:
                return None
        return None

    def turned(
        self, name: str, across: tuple[int, list[str], list[int]], records: Iterator[Record | None]
    ) -> tuple[list[str], list[Record]]:
        """Such a table, read whole, with a row for each period. A series is named by the text that sets it apart."""
        line, header, places = across
        found = (
            row
            for at, row in filter(None, records)
            if at > line and isinstance(row, list) and "".join(row[places[0] :]).strip()
        )
        rows = [row + [""] * (len(header) - len(row)) for row in itertools.islice(found, MAX_COLUMNS + 1)]
        if len(rows) > MAX_COLUMNS:
            raise TableError(
                f"{name} has its periods across the columns, and more than the limit of {MAX_COLUMNS:,} series"
            )
        labels, kinds = [""] * len(rows), self.kinds(rows, places[0])
        for j in range(places[0]):
            longer = [f"{label} {row[j].strip()}".strip() for label, row in zip(labels, rows, strict=True)]
            if kinds[j] == "text" and (len(set(longer)) > len(set(labels)) or len(rows) == 1 and not labels[0]):
                labels = longer
        self.tell("note", "the periods stand across the columns, so each row is read as a channel")
        periods = [self._period(header[j]) or "" for j in places]
        return ["year" if periods[0].isdigit() else "date", *labels], [
            (line + 1, [period, *(row[j] for row in rows)]) for period, j in zip(periods, places, strict=True)
        ]
