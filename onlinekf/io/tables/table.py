"""A sheet to rows of channels: which columns are read, in what order, and how a long table is widened."""

import collections
import itertools
import math
import pickle
import sqlite3
from collections.abc import Callable, Iterator
from typing import Any

from ...errors import TableError
from .records import MAX_COLUMNS, late_name, sample
from .sheet import BadRow, Options, Sheet
from .times import Row, TimeColumns, instant

_NAME_LABELS = {"name", "variable", "series", "channel", "sensor", "metric", "tag", "parameter", "signal", "field"}
_SENTINELS = frozenset(
    [-99.0, -99.9, -99.99, -200.0, -999.0, -999.9, -999.25, -999.99, -9999.0, -9999.9, -99999.0, -999999.0, -32768.0]
    + [999.0, 999.9, 9999.0, 9999.9, 99999.0, 999999.0, 32767.0, 65535.0]
)
Numbered = tuple[int, Row]  # with its line


class Table:
    """`rows` gives each row once, with its line and a list of values for the channels `names`."""

    def __init__(self, source: Any, options: Options, tell: Callable[[str, str], None]) -> None:
        self._tell = tell
        self.sheet = sheet = Sheet(source, options, tell)
        try:
            self._plan(sheet, options)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.sheet.stack.close()

    def _plan(self, sheet: Sheet, options: Options) -> None:
        self._key = None if options.key is None else sheet.index(options.key, "--key")
        keys = set() if self._key is None else {self._key}
        chosen = {j for j, name in enumerate(sheet.names) if name in options.columns}
        self.time = time = TimeColumns(sheet, keys | chosen)
        rest = [j for j in range(sheet.width) if j not in {*time.columns, *time.counters, *keys}]
        numeric = [j for j in rest if sheet.kinds[j] == "number" or sheet.kinds[j] == "missing" and sheet.labels[j]]
        texts = [j for j in rest if sheet.kinds[j] not in ("number", "missing")]
        times = [time.peek(row) for row in sheet.sample]
        ticks = [tick for tick in map(instant, times) if tick is not None]
        steps = [later - earlier for earlier, later in itertools.pairwise(ticks)]
        backwards = sum(step < 0 for step in steps) > 2 * sum(step > 0 for step in steps)
        long = (
            self._long_columns(texts, numeric, times) if options.long or options.long is None and not chosen else None
        )
        time.repeats = bool(long or keys)
        self._columns = [long[1]] if long else [sheet.index(name, "--columns") for name in options.columns] or numeric
        if not options.columns and (
            left := [j for j in [*time.counters, *texts] if j not in (*time.columns, *(long or ()))]
        ):
            self._tell(
                "note", f"left out, as text or row numbers: {', '.join(repr(sheet.names[j]) for j in left):.300}"
            )
        if not self._columns:
            raise TableError(f"{sheet.source.name} has no column of numbers; see --delimiter, --header and --na")
        self.names = [sheet.names[j] for j in self._columns]
        self.rows = self._parsed(long[0] if long else None, backwards)
        if backwards:
            self._tell("note", "the newest row is first, so the rows are read in reverse")
        if backwards or long and not sheet.source.live:
            self.rows = self._sorted(self.rows, bool(long and ticks))
        if long:
            self.rows = self._widened(self.rows)
        self.rows = self._watched(self.rows)

    def _long_columns(self, texts: list[int], numeric: list[int], times: list[Any]) -> tuple[int, int] | None:
        """The columns of names and of values, if this is a table of (time, name, value)."""
        sheet = self.sheet
        name = next(
            (j for j in [*texts, *numeric] if sheet.labels[j].lower() in _NAME_LABELS), texts[0] if texts else None
        )
        values = [j for j in numeric if j != name]
        if name is not None and len(values) == 1 and self.time.columns:
            labelled = sheet.labels[name].lower() in _NAME_LABELS and sheet.labels[values[0]].lower() == "value"
            keyed = [
                (time, None if self._key is None else row[self._key])
                for time, row in zip(times, sheet.sample, strict=True)
            ]
            shared = len({(at, row[name]) for at, row in zip(keyed, sheet.sample, strict=True)}) > 1.2 * len(set(keyed))
            if sheet.options.long or labelled or shared and name in texts:
                return name, values[0]
        if sheet.options.long:
            raise TableError(
                f"{sheet.source.name} is not a long table: it needs a time, a name and one value in each row"
            )
        return None

    def _parsed(self, name: int | None, backwards: bool) -> Iterator[Numbered | None]:
        sheet = self.sheet
        for found in sheet.rows(blanks=not self.time.columns and self._key is None):
            if found is None:
                yield None
                continue
            line, cells = found
            try:
                for j in self._key, name:
                    if j is not None and not cells[j].strip():
                        raise BadRow(f"{sheet.place(line, j)}: it is empty; see --skip-bad")
                time, values = self.time.read(cells, line, backwards), sheet.values(cells, self._columns, line)
            except BadRow as error:
                sheet.reject(error)
                continue
            key = None if self._key is None else cells[self._key].strip()
            yield line, Row(time, values if name is None else {cells[name].strip(): values[0]}, key)

    def _sorted(self, rows: Iterator[Numbered | None], by_time: bool) -> Iterator[Numbered | None]:
        """By time and key, or else in reverse, through a temporary database that spills to disk."""
        store = sqlite3.connect("", check_same_thread=False)
        self.sheet.stack.callback(store.close)
        self._all_names: dict[str, None] = {}

        def entries() -> Iterator[tuple[Any, ...]]:
            for line, row in filter(None, rows):
                if isinstance(row.values, dict) and len(self._all_names) <= MAX_COLUMNS:
                    self._all_names |= dict.fromkeys(row.values)
                yield float(instant(row.time) or 0), repr(row.key), line, pickle.dumps(row)

        try:
            store.execute("create table rows (time, key, line, row)")
            store.executemany("insert into rows values (?, ?, ?, ?)", entries())
            order = "time, key, line" if by_time else "line" if self._all_names else "rowid desc"
            return (
                (line, pickle.loads(row)) for line, row in store.execute(f"select line, row from rows order by {order}")
            )
        except sqlite3.Error as error:
            raise OSError(f"the rows could not be sorted in a temporary file: {error}") from None

    def _widened(self, cells: Iterator[Numbered | None]) -> Iterator[Numbered | None]:
        """A long table's rows. In a pipe, a time is complete when all channels, or the next time, have come."""
        sheet, wanted = self.sheet, self.sheet.options.columns
        names = list(wanted or getattr(self, "_all_names", ()))
        if not names:
            first, cells = sample(cells, sheet.source, lambda _: 1, lambda rows: len({row.time for _, row in rows}) > 1)
            names = list({name: None for _, row in first for name in row.values})
        if len(names) > MAX_COLUMNS:
            raise TableError(f"{sheet.source.name} has more than the limit of {MAX_COLUMNS:,} channels")
        self.names, known = names, set(names)

        def rows() -> Iterator[Numbered | None]:
            line, held, quiet = 0, None, bool(wanted)
            for found in itertools.chain(cells, [(0, Row(..., {}))]):
                complete = found is None and held and known <= held.values.keys()
                if held and (complete or found and (found[1].time, found[1].key) != (held.time, held.key)):
                    yield line, held._replace(values=[held.values.get(name, math.nan) for name in names])
                    held = None
                if found is None:
                    yield None
                    continue
                if not quiet and (new := found[1].values.keys() - known):
                    sheet.warn(late_name(min(new), found[0]))
                    quiet = True
                if held:
                    held.values.update(found[1].values)
                else:
                    line, held = found

        return rows()

    def _watched(self, rows: Iterator[Numbered | None]) -> Iterator[Numbered | None]:
        """Warn of a common code for "missing" that lies far from its channel's other values."""
        recent: collections.deque[list[float]] = collections.deque(maxlen=128)
        open_codes, suspects = set(_SENTINELS), set[tuple[int, float]]()

        def judge() -> None:
            for j, code in sorted(suspects):
                others = [row[j] / code for row in recent if row[j] == row[j] and row[j] != code]
                if len(others) >= 3 and max(others) < (0.5 if code < 0 else 0.3) and code in open_codes:
                    self.sheet.warn(
                        f"{code:g} in {self.names[j]!r} looks like a code for missing: if so, give --na {code:g}"
                    )
                    open_codes.remove(code)
            suspects.clear()

        for count, found in enumerate(rows, 1):
            if found is not None:
                recent.append(values := found[1].values)
                if not open_codes.isdisjoint(values):
                    suspects.update((j, value) for j, value in enumerate(values) if value in open_codes)
            if suspects and count % 64 == 0:
                judge()
            yield found
        judge()
