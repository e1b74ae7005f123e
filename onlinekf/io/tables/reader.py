"""`read_table`: the one reader behind every command."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any, Self

from ...stream.time.calendar import Frequency
from ..output import cell
from .grid import Grid, inferred_grid
from .sheet import Options
from .table import Table
from .times import Row, instant

_FIRST_TIMES = 200


class Extent:
    """How many rows have been read, and from when to when."""

    def __init__(self) -> None:
        self.count, self._span = 0, list[Any]()

    def add(self, count: int, first: Any, last: Any) -> None:
        self.count += count
        if first is not None:
            self._span = [(self._span or [first])[0], last]

    def describe(self, table: Table, step: Frequency | None) -> str:
        names = table.names
        size = f"{self.count:,} rows of {len(names):,} channel{'s' * (len(names) != 1)}"
        if not self._span:
            return f"Read {size}; no time was found, so each row is one step."
        times = [time for time in dict.fromkeys(table.first_times[:_FIRST_TIMES]) if instant(time) is not None]
        step = step or (inferred_grid(times) if len(times) > 2 else None)
        first, last = map(cell, self._span)
        return f"Read {size}, from {first} to {last}, " + (f"every {step}." if step else "with no even step.")


class Reader:
    """A table's rows, once. `names` are its channels, and `notes` say what was left out or assumed."""

    def __init__(self, source: Any, options: Options, tell: Callable[[str, str], None] | None = None) -> None:
        self.notes: list[str] = []
        self._listener, self._extent = tell, Extent()
        self._grid = Grid(options.freq, lambda message: self._tell("warning", message))
        self._table = Table(source, options, self._tell)
        self.names = self._table.names
        self._grid.survey(self._table.grid, self._table.first_times)

    def _tell(self, level: str, message: str) -> None:
        self.notes.append(message)
        if self._listener:
            self._listener(level, message)
        elif level == "warning":
            warnings.warn(message, stacklevel=2)

    @property
    def skipped(self) -> int:
        """How many bad rows, and rows for periods that had passed, were left out so far."""
        return self._table.sheet.skipped + self._grid.left_out

    def __iter__(self) -> Iterator[Row]:
        with self:
            for line, found in filter(None, self._table.rows):
                self._extent.add(1, found.time, found.time)
                for row in self._grid.steps(self._table.sheet, line, found):
                    yield row._replace(values=dict(zip(self.names, row.values, strict=True)))

    def close(self) -> None:
        self._table.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def what_was_read(reader: Reader) -> str:
    return reader._extent.describe(reader._table, reader._table.grid)


def _texts(value: Any) -> tuple[str, ...]:
    return () if value is None else tuple(map(str, value)) if isinstance(value, list | tuple | set) else (str(value),)


def read_table(
    source: str | os.PathLike[str] | IO[Any],
    *,
    columns: Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    na: str | float | Iterable[str | float] | None = None,
    freq: str | None = None,
    key: str | None = None,
    long: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    tz: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    skip_bad: bool = False,
    keep_codes: bool = False,
) -> Reader:
    """Stream a table of CSV, TSV, JSON, Parquet or a workbook, compressed or not, from a path, "-" or an open file.

    Each row has a `time`, a dict of `values` with NaN for gaps, and a `key`. The options are the command
    line's, which docs/command-line.md describes. What cannot be read raises a `TableError`.

    Examples
    --------
    >>> import io
    >>> for row in read_table(io.StringIO("day;flow\\n30.01.2024;1,5\\n31.01.2024;n/a\\n")):
    ...     print(row.time, row.values)
    2024-01-30 {'flow': 1.5}
    2024-01-31 {'flow': nan}
    """
    how = freq, key, long, delimiter, decimal, dates, tz, encoding, header, skip_bad, keep_codes
    return Reader(source, Options(_texts(columns), _texts(time), _texts(na), *how))
