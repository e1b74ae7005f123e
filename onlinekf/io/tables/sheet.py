"""Records to a sheet: where the data starts, what the columns are called, and what each holds."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ...errors import TableError
from . import cells
from .records import MAX_COLUMNS, open_records, sample
from .source import Source

_LARGEST = 1e140
_PREAMBLE = 100  # the most rows before the data
_TYPED_CELLS = 20_000


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_table`."""

    columns: Sequence[str] = ()
    time: Sequence[str] = ()
    na: Sequence[str] = ()
    freq: str | None = None
    key: str | None = None
    long: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dates: str | None = None
    tz: str | None = None
    encoding: str | None = None
    header: int | None = None
    skip_bad: bool = False

    def __post_init__(self) -> None:
        for name, choices in ("decimal", (".", ",")), ("dates", ("dmy", "mdy", "ymd")):
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {getattr(self, name)!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")


class BadRow(TableError):
    """One row cannot be read; those around it can."""


class Sheet:
    """Named columns of text. `tell(level, message)` gets each "note" and "warning"."""

    def __init__(self, source: Any, options: Options, tell: Callable[[str, str], None]) -> None:
        self.options, self.tell, self.stack = options, tell, contextlib.ExitStack()
        self.warn = functools.partial(tell, "warning")
        self.source = Source(source, options.encoding, self.warn)
        self.stack.callback(self.source.close)
        self.missing = cells.MISSING | {text.strip().lower() for text in options.na}
        self.kind = functools.lru_cache(2**14)(functools.partial(cells.kind, missing=self.missing))
        self.skipped = 0
        try:
            self._survey()
        except BaseException:
            self.stack.close()
            raise

    def _survey(self) -> None:
        options = self.options
        header, stream, self.delimiter = open_records(
            self.source, options.delimiter, list(options.columns), self.warn, self.stack
        )

        def enough(records: list[Any]) -> bool:
            return bool(header and records) or any(self._is_full(row) for _, row in records[-3:])

        records, stream = sample(stream, self.source, lambda record: sum(map(len, record[1])) + len(record[1]), enough)
        rows = [(line, [cell.strip() for cell in row]) for line, row in records if not isinstance(row, str)]
        if max([len(header or ()), *(len(row) for _, row in rows)]) > MAX_COLUMNS:
            raise TableError(f"{self.source.name} has more than the limit of {MAX_COLUMNS:,} columns")
        start = 0
        if header is None:
            header, start = self._find_header([(line, row) for line, row in rows if any(row)])
        self._header = header
        self.sample = [row for line, row in rows if line >= start and any(row) and not self._is_aside(row)]
        widths = collections.Counter(map(len, self.sample)).most_common(1)
        self.width = max(len(header), widths[0][0] if widths else 0)
        if widths and widths[0][0] == len(header) + 1 and all(row[-1] for row in self.sample):
            header = ["", *header] if header else header  # R leaves its row names unnamed
        self.sample = [(row + [""] * self.width)[: self.width] for row in self.sample]
        self.labels = (header + [""] * self.width)[: self.width]
        self.kinds = self._kinds(self.sample, self.width)
        self._least = max([j + 1 for j in range(self.width) if self.labels[j] or self.kinds[j] != "missing"], default=0)
        self.names = self._unique(self.labels)
        self._stream = itertools.dropwhile(lambda record: record is None or record[0] < start, stream)
        numeric = [j for j in range(self.width) if self.kinds[j] == "number"]
        self.decimal = options.decimal or (None if self.delimiter else ".")
        texts = (row[j] for row in self.sample[: 10 * _TYPED_CELLS // (len(numeric) + 1) + 9] for j in numeric)
        if self.decimal is None:
            self._settle_decimal([*texts], self.source.name)
        self.sentinels = {cells.number(text, ".") or cells.number(text, ",") for text in options.na} - {None}

    def _is_full(self, row: Any) -> bool:
        kinds = [self.kind(cell.strip()) for cell in row] if isinstance(row, list) else []
        filled = "number" in kinds or "date" in kinds and "missing" in kinds and "text" not in kinds
        return filled and not row[0].rstrip().endswith(":") and not self._is_aside(row)

    def _is_aside(self, row: list[str]) -> bool:
        """A comment."""
        return row[0][:1] == "#" and self.kind(row[0]) == "text" and not row[0][1:2].isdigit()

    def _kinds(self, rows: list[list[str]], width: int) -> list[str]:
        found = []
        for j in range(width):
            texts = (row[j] for row in rows if j < len(row) and row[j].lower() not in self.missing)
            counts = collections.Counter(
                map(self.kind, itertools.islice(texts, max(9, min(300, _TYPED_CELLS // width))))
            )
            found.append(max(counts, key=lambda kind: counts[kind] + 0.5 * (kind != "text"), default="missing"))
        return found

    def _is_data(self, row: list[str], kinds: list[str], after_header: bool) -> bool:
        """Whether a row near the top is like those below. After a header it may have a bad cell."""
        if row[0].endswith((":", "=")) or self._is_aside(row):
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

    def _find_header(self, rows: list[tuple[int, list[str]]]) -> tuple[list[str], int]:
        """The header's cells, and the line at which the data starts."""
        if (line := self.options.header) is not None:
            return dict(rows).get(line, []), line + 1
        body = [row for _, row in rows[min(len(rows) // 2, _PREAMBLE) :] if self._is_full(row)][:300]
        if not body:
            return (rows[0][1], rows[0][0] + 1) if rows else ([], 0)
        width = collections.Counter(map(len, body)).most_common(1)[0][0]
        kinds = self._kinds(body, width)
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
            return not row[0].endswith((":", "=")), not self._is_aside(row), names, not apart, -at

        at, header = max(candidates, key=merit, default=(0, []))
        if others := [str(other) for other, _ in rows[:index] if other != at]:
            self.tell("note", f"line(s) {', '.join(others):.60} are titles, units or codes, and are left out")
        if not header:
            self.tell("note", "there is no header, so the columns are called column1, column2 and so on")
        return [header[0].lstrip("# ") or header[0], *header[1:]] if header else [], line

    def _unique(self, labels: list[str]) -> list[str]:
        names: dict[str, None] = {}
        for j, label in enumerate(labels):
            name = " ".join(label.split("\n")) or f"column{j + 1}"
            if name in names:
                name += f"_{j + 1}"
                while name in names or name in labels:
                    name += "_"
                self.tell("note", f"a second column {label!r} is called {name!r}")
            names[name] = None
        return list(names)

    def index(self, name: str, option: str) -> int:
        if name not in self.names:
            raise TableError(f"{self.source.name} has no column {name!r} for {option}: it has {self.names!r:.300}")
        return self.names.index(name)

    def _settle_decimal(self, texts: list[str], place: str) -> None:
        self.decimal, doubtful = cells.decimal_mark(texts)
        if self.decimal is None and doubtful:
            self.decimal = "," if "," in doubtful else "."
            if self.delimiter == ";":
                self.warn(
                    f"{doubtful!r} is read as a decimal, but may have a thousands separator: --decimal settles it"
                )
            elif self.decimal == ",":
                raise TableError(
                    f"{place}: {doubtful!r} may have a decimal comma or a thousands separator; settle it with "
                    "--decimal , or --decimal ."
                )

    def place(self, line: int, column: int | None = None) -> str:
        return f"{self.source.name}, line {line}" + ("" if column is None else f", column {self.names[column]!r}")

    def value(self, row: list[str], j: int, line: int) -> float:
        """A cell as a number, or NaN."""
        text = row[j].strip()
        if text.lower() in self.missing:
            return math.nan
        if self.decimal is None and not text.isdigit():
            self._settle_decimal([text], self.place(line, j))
        found = cells.number(text, self.decimal or ".")
        if found in self.sentinels:
            return math.nan
        if found is None or abs(found) > _LARGEST:
            remedy = "--decimal" if found is None and self.kind(text) == "number" else "--na"
            raise BadRow(f"{self.place(line, j)}: {text!r:.60} is not a finite number; see {remedy} and --skip-bad")
        return found

    def values(self, row: list[str], columns: list[int], line: int) -> list[float]:
        if self.decimal == ".":
            with contextlib.suppress(ValueError):
                texts = [row[j] for j in columns]
                found = [float(text) if text else math.nan for text in texts]
                plain = self.sentinels.isdisjoint(found) and "_" not in "".join(texts)
                if plain and not any(abs(value) > _LARGEST for value in found):
                    return found
        return [self.value(row, j, line) for j in columns]

    def reject(self, error: BadRow) -> None:
        """Raise, or count the row as skipped."""
        if not self.options.skip_bad:
            raise error
        self.skipped += 1
        if self.skipped <= 3:
            self.warn(f"skipped {str(error).removesuffix(' and --skip-bad')}")

    def rows(self, blanks: bool) -> Iterator[tuple[int, list[str]] | None]:
        """Each line's number and cells. With `blanks`, a row of empty cells between others is kept."""
        held: list[int] = []
        for record in self._stream:
            if record is not None:
                line, row = record
                if isinstance(row, str):
                    self.reject(BadRow(f"{self.place(line)}: {row}; see --skip-bad"))
                    continue
                if not "".join(row).strip():
                    if blanks and len(row) >= self._least:
                        held = [line, 1] if not held else [held[0], held[1] + 1]
                    continue
                if self._is_aside(row) or row[:1] == self._header[:1] and [c.strip() for c in row] == self._header:
                    continue
            if held:
                yield from ((held[0] + i, [""] * self.width) for i in range(held[1]))
                held = []
            if record is None:
                yield None
            elif len(row) < self._least or "".join(row[self.width :]).strip():
                column = len(row) if len(row) < self._least else None
                problem = f"the row has {len(row)} cells, and {self._least} are expected"
                self.reject(BadRow(f"{self.place(line, column)}: {problem}; see --skip-bad"))
            else:
                yield line, [*row, *[""] * (self.width - len(row))]
