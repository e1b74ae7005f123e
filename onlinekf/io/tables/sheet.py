"""Records to a sheet: where the data starts, what the columns are called, and what each holds."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from ...errors import TableError
from ..source import Source
from . import across, cells
from .containers import open_records
from .headers import TYPED_CELLS, Headers, Rows
from .records import MAX_COLUMNS, Stream, sample

LARGEST = 1e140
_MOST_NOTES = 200
_WITH_UNIT = re.compile(r"([+-]?[\d.,]*\d)(?: |(?=°))([°µA-Za-z][°µA-Za-z/²³]{0,6})")
_BOUND = re.compile(r"[<>≤≥]=? ?[+-]?[\d.,]*\d")  # a value beyond what could be measured
_TOTAL = re.compile(
    r"(?i)((grand|sub|overall)[ -]?)?(totals?|sum|summe|gesamt|average|mean|avg|min(imum)?|max(imum)?|count):?"
)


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
    keep_codes: bool = False

    def __post_init__(self) -> None:
        for name, choices in ("decimal", (".", ",")), ("dates", ("dmy", "mdy", "ymd")):
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {getattr(self, name)!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}")


class BadRow(TableError):
    """One row cannot be read; those around it can."""


class Sheet:
    """Named columns of text. `tell(level, message)` gets each "note" and "warning".

    If `on_bad_row` is set, it gets each row that is skipped, in place of a warning.
    """

    on_bad_row: Callable[[BadRow], None] | None = None

    def __init__(self, source: Any, options: Options, tell: Callable[[str, str], None]) -> None:
        self.options, self.tell, self.stack = options, tell, contextlib.ExitStack()
        self.warn = functools.partial(tell, "warning")
        self.source = Source(source, options.encoding, self.warn)
        self.stack.callback(self.source.close)
        self.missing = cells.MISSING | {text.strip().lower() for text in options.na}
        self.kind = functools.lru_cache(2**14)(functools.partial(cells.kind, missing=self.missing))
        self.skipped, self._bounded, self._told_totals = 0, set[int](), False
        try:
            self._survey()
        except BaseException:
            self.stack.close()
            raise

    def _survey(self) -> None:
        options = self.options
        header, stream, self.delimiter, self.lines = open_records(
            self.source, options.delimiter, list(options.columns), self.tell, self.stack
        )
        self._headers = Headers(self.kind, self.tell, self.delimiter == " ")

        def enough(records: list[Any]) -> bool:
            return bool(header and records) or any(self._headers.is_full(row) for _, row in records[-3:])

        records, stream = sample(stream, self.source, lambda record: sum(map(len, record[1])) + len(record[1]), enough)
        rows = [(line, [cell.strip() for cell in row]) for line, row in records if not isinstance(row, str)]
        if max([len(header or ()), *(len(row) for _, row in rows)]) > MAX_COLUMNS:
            raise TableError(f"{self.source.name} has more than the limit of {MAX_COLUMNS:,} columns")
        rows, stream = self._find_header(header, rows, stream)
        self._stream = itertools.dropwhile(lambda record: record is None or record[0] < self.start, stream)
        self._find_columns([row for line, row in rows if line >= self.start and any(row)])
        if not self.sample and not self.source.live and not any(isinstance(row, str) for _, row in records):
            raise TableError(f"{self.source.name} has a header, but no rows")
        self._find_number_format()

    def _find_header(self, given: list[str] | None, rows: Rows, stream: Stream) -> tuple[Rows, Stream]:
        """Returns the first rows and all of them, which are turned if the periods stand across the columns."""
        headers, line = self._headers, self.options.header
        filled = [(at, row) for at, row in rows if any(row)]
        self._header, self.start = given or [], 0
        if given is None and line is not None:
            self._header, self.start = dict(rows).get(line, []), line + 1
        elif not self.options.time and (
            wide := across.find(headers, filled if given is None else [(0, given), *filled])
        ):
            self._header, turned = across.turned(headers, self.source.name, wide, stream)
            return [(at, [cell.strip() for cell in row]) for at, row in turned], iter(turned)
        elif given is None:
            self._header, self.start = headers.find(filled)
        return rows, stream

    def _find_columns(self, body: list[list[str]]) -> None:
        """Their number, names, units and kinds, and a `sample` of rows that has just those."""
        header, body = self._header, [row for row in body if not self._headers.is_aside(row)]
        while len(body) > 1 and self._is_note(body[-1], len(body[0])):
            body.pop()
        usual, count = next(iter(collections.Counter(map(len, body)).most_common(1)), (0, 0))
        self.width = max(len(header), usual)
        if header and usual == len(header) + 1 and all(row[-1] for row in body):
            header = ["", *header]  # R leaves its row names unnamed
        self.labels = (header + [""] * self.width)[: self.width]
        self.sample = [(row + [""] * self.width)[: self.width] for row in body]
        self.units = self._find_units()
        self.sample = [self._without_units(row) for row in self.sample]
        self.kinds = self._headers.kinds(self.sample, self.width)
        firsts = collections.Counter(next(filter(None, row), "").lower() for row in self.sample)
        self._series = {first for first, times in firsts.items() if times > 1} if "text" in self.kinds[:1] else set()
        self.sample = [row for row in self.sample if not self._is_total(row)]
        self._least = max([j + 1 for j in range(self.width) if self.labels[j] or self.kinds[j] != "missing"], default=0)
        if count == len(self.sample) > 2:  # the header may name a column that no row has
            self._least = min(self._least, usual)
        self.names = self._unique(self.labels)

    def _find_number_format(self) -> None:
        numeric = [j for j in range(self.width) if self.kinds[j] == "number"]
        self.decimal = self.options.decimal or (None if self.delimiter else ".")
        if self.decimal is None:
            some = self.sample[: 10 * TYPED_CELLS // (len(numeric) + 1) + 9]
            self._settle_decimal([row[j] for row in some for j in numeric], self.source.name)
        for j in filter(self._may_be_kelvin, numeric):
            self.warn(f"K in {self.names[j]!r} is read as thousands: if it is for kelvin, divide the results by 1,000")
        self.sentinels = {cells.number(text, ".") or cells.number(text, ",") for text in self.options.na} - {None}

    def _may_be_kelvin(self, j: int) -> bool:
        texts = [row[j] for row in self.sample[:50] if row[j]]
        numbers = (cells.number(text[:-1], self.decimal or ".") if text.endswith("K") else None for text in texts)
        return bool(texts) and all(150 < (number or 0) < 400 for number in numbers)

    def _is_note(self, row: list[str], width: int) -> bool:
        """A line of prose, such as a legend below the table."""
        short = len(row) < width or width > 2 and sum(map(bool, row)) == 1
        wording = " " in row[0].strip() and not row[0][:1].isdigit()
        return short and wording and all(self.kind(cell.strip()) in ("text", "missing") for cell in row[:2])

    def _find_units(self) -> dict[int, str]:
        """The columns in which each number has a unit after it, with the most common one."""
        units = {}
        for j in range(self.width):
            texts = [row[j] for row in self.sample[:50] if not cells.is_missing(row[j], self.missing)]
            if texts and self.kind(texts[0]) == "text" and all(found := [*map(_WITH_UNIT.fullmatch, texts)]):
                units[j] = collections.Counter(each[2] for each in found if each).most_common(1)[0][0]
        return units

    def _without_units(self, row: list[str]) -> list[str]:
        """A number in another unit than its column's is left to be refused."""
        if not self.units:
            return row
        return [cell.strip().removesuffix(self.units.get(j, "")).strip() for j, cell in enumerate(row)]

    def _is_total(self, row: list[str]) -> bool:
        """A row that sums up others, and is no series of that name."""
        first = next(filter(None, row), "").strip()
        dated = any(
            kind == "date" and self.kind(cell.strip()) == "date" for kind, cell in zip(self.kinds, row, strict=False)
        )
        return bool(_TOTAL.fullmatch(first)) and not dated and first.lower() not in self._series

    def are_rows(self, firsts: Sequence[str]) -> bool:
        """Whether lines that start with these cells can be neither comments nor totals."""
        return not any(self._headers.is_aside([text]) or _TOTAL.fullmatch(text.strip()) for text in set(firsts))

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
        if cells.is_missing(text, self.missing):
            return math.nan
        if self.decimal is None and not text.isdigit():
            self._settle_decimal([text], self.place(line, j))
        if _BOUND.fullmatch(text):
            if j not in self._bounded:
                self.warn(f"{self.place(line, j)}: {text!r} is only a bound, so it and any like it are gaps")
            self._bounded.add(j)
            return math.nan
        found = cells.number(text, self.decimal or ".")
        if found in self.sentinels:
            return math.nan
        if found is None or abs(found) > LARGEST:
            remedy = "--decimal" if found is None and self.kind(text) == "number" else "--na"
            raise BadRow(f"{self.place(line, j)}: {text!r:.60} is not a finite number; see {remedy} and --skip-bad")
        return found

    def values(self, row: list[str], columns: list[int], line: int) -> list[float]:
        if self.decimal == ".":
            with contextlib.suppress(ValueError):
                texts = [row[j] for j in columns]
                found = [float(text) if text else math.nan for text in texts]
                plain = self.sentinels.isdisjoint(found) and "_" not in "".join(texts)
                if plain and not any(abs(value) > LARGEST for value in found):
                    return found
        return [self.value(row, j, line) for j in columns]

    def reject(self, error: BadRow) -> None:
        """Raise, or count the row as skipped."""
        if not self.options.skip_bad:
            raise error
        self.skipped += 1
        if self.on_bad_row:
            self.on_bad_row(error)
        elif self.skipped <= 3:
            self.warn(f"skipped {str(error).removesuffix(' and --skip-bad')}")

    def rows(self, blanks: bool) -> Iterator[tuple[int, list[str]] | None]:
        """Each line's number and cells. With `blanks`, a row of empty cells between others is kept."""
        held: list[int] = []
        notes: list[tuple[int, list[str]]] = []  # they are bad rows after all if the table goes on below them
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
                if (
                    self._headers.is_aside(row)
                    or row[:1] == self._header[:1]
                    and [c.strip() for c in row] == self._header
                ):
                    continue
                if not row[0][:1].isdigit() and self._is_total(row):
                    if not self._told_totals:
                        self.tell("note", f"{self.place(line)} holds totals, and is left out with any like it")
                    self._told_totals = True
                    continue
                if not row[0][:1].isdigit() and self._is_note(row, self.width) and len(notes) < _MOST_NOTES:
                    notes.append((line, row))
                    continue
                for note in notes:
                    if self._is_whole(*note):
                        yield note[0], [*note[1], *[""] * (self.width - len(note[1]))]
                notes = []
            if held:
                yield from ((held[0] + i, [""] * self.width) for i in range(held[1]))
                held = []
            if record is None:
                yield None
            elif isinstance(row, list) and self._is_whole(line, row):
                yield line, self._without_units([*row, *[""] * (self.width - len(row))])
        if notes:
            self.tell("note", f"{self.place(notes[0][0])} and those after it are notes, and are left out")

    def _is_whole(self, line: int, row: list[str]) -> bool:
        """Else it is rejected."""
        if len(row) < self._least or "".join(row[self.width :]).strip():
            column = len(row) if len(row) < self._least else None
            problem = f"the row has {len(row)} cells, and {self._least} are expected"
        elif not row[0][:1].isdigit() and self._is_header(row):
            column, problem = None, "a second table or header starts here, and one can be read at a time"
        else:
            return True
        self.reject(BadRow(f"{self.place(line, column)}: {problem}; see --skip-bad"))
        return False

    def _is_header(self, row: list[str]) -> bool:
        typed = [cell for cell, kind in zip(row, self.kinds, strict=False) if kind in ("number", "date")]
        return len(typed) > 1 and all(self.kind(cell.strip()) == "text" for cell in typed)
