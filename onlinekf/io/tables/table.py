"""A sheet to rows of channels: which columns are read, and in what order the rows come."""

import collections
import itertools
import pickle
import sqlite3
from collections.abc import Callable, Iterator
from typing import Any

from ...errors import TableError
from ...stream.time.calendar import Frequency
from . import long
from .blocks import Block, Values, read_block
from .codes import Codes
from .grid import INFER, given_grid, inferred_grid, period_number
from .records import MAX_COLUMNS, sample
from .sheet import BadRow, Options, Sheet
from .times import Numbered, Row, instant
from .timing.columns import TimeColumns

_STATES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0}
_CADENCE = 25  # times of one channel, from which its step is inferred


def _shuffled(moments: list[tuple[Any, Any]]) -> bool:
    """Whether, of pairs of a time and a key, a good share go back in time and a good share forward."""
    latest, moves = dict[Any, float](), list[float]()
    for moment, key in moments:
        if (tick := instant(moment)) is not None:
            moves.append(tick - latest.get(key, tick))
            latest[key] = tick
    return min(sum(move < 0 for move in moves), sum(move > 0 for move in moves)) > 0.1 * len(moves)


class Table:
    """`rows` gives each row once, with its line and a list of values for the channels `names`.

    With the `freq` "infer", `grid` is the one that the first rows are on. If it `carries`, a wide table's values are
    `Values`. If it `grows`, a long table in a pipe may add to its `names`.
    If it `sorts`, a shuffled file is put in order.
    """

    def __init__(
        self,
        source: Any,
        options: Options,
        tell: Callable[[str, str], None],
        carries: bool = False,
        grows: bool = False,
        sorts: bool = False,
    ) -> None:
        self._tell, self._carries, self._grows, self._sorts = tell, carries, grows, sorts
        self._ids: list[tuple[int, str]] = []  # columns that were left out for holding one ID, each with it
        self._codes: Codes | None = None
        self.sheet = sheet = Sheet(source, options, tell)
        try:
            self._plan(sheet, options)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.sheet.stack.close()

    def _plan(self, sheet: Sheet, options: Options) -> None:
        self.key = None if options.key is None else sheet.index(options.key, "--key")
        keys = set() if self.key is None else {self.key}
        chosen = {j for j, name in enumerate(sheet.names) if name in options.columns}
        self.time = time = TimeColumns(sheet, keys | chosen)
        rest = [j for j in range(sheet.width) if j not in {*time.columns, *time.counters, *keys}]
        moments = [(time.peek(row), None if self.key is None else row[self.key]) for row in sheet.sample]
        self.first_times = [moment for moment, _ in moments]
        ticks = [tick for moment, _ in moments if (tick := instant(moment)) is not None]
        steps = [later - earlier for earlier, later in itertools.pairwise(ticks)]
        backwards = sum(step < 0 for step in steps) > 2 * sum(step > 0 for step in steps)
        wanted = time.columns and (options.long or options.long is None and not chosen)
        self.long = form = long.find(sheet, rest, moments) if wanted else None
        if options.long and not form:
            raise TableError(
                f"{sheet.source.name} is not a long table: it needs a time, a name and a value in each row"
            )
        time.repeats = bool(form or keys)
        chosen_columns = [] if form else [sheet.index(name, "--columns") for name in options.columns]
        self.columns = form.values if form else chosen_columns or self._channels(rest)
        used = {*time.columns, *self.columns, *(form.labels if form else ())}
        unused = [j for j in [*time.counters, *rest] if j not in used and sheet.kinds[j] != "missing"]
        self.left_out = [] if options.columns else unused
        if listed := ", ".join(repr(sheet.names[j]) for j in self.left_out):
            self._tell("note", f"left out, as text, IDs or row numbers: {listed:.300}")
        if not self.columns:
            raise TableError(f"{sheet.source.name} has no column of numbers; see --delimiter, --header and --na")
        if backwards:
            self._tell("note", "the newest row is first, so the rows are read in reverse")
        self.names, self.rows = [sheet.names[j] for j in self.columns], self._parsed(backwards)
        self.grid = None if options.freq in (None, INFER) else given_grid(options.freq)
        if form:
            self._widen(bool(ticks), backwards)
        else:
            if self._sorts and not sheet.source.live and _shuffled(moments):
                self._tell("note", "the rows are out of order, and are sorted by their times")
                self.rows = self._sorted(self.rows, lambda row: float(instant(row.time) or 0))
            elif backwards:
                self.rows = self._sorted(self.rows, None)
            self.grid = self._cadence((key, moment) for moment, key in moments) if options.freq == INFER else self.grid
        if not options.keep_codes:
            self.rows = self._without_codes(self.rows)

    def _without_codes(self, rows: Iterator[Numbered | None]) -> Iterator[Numbered | None]:
        first, rows = sample(rows, self.sheet.source, lambda row: 2 * len(row[1].values), bool)
        self._codes = Codes([row.values for _, row in first], self.names, self.sheet.warn)
        del first
        for row in rows:
            if row is not None:
                self._codes.blank(row[1].values)
            yield row
        self._codes.judge()

    def block(self, after: int, count: int) -> Block | None:
        """About so many rows at once, in place of the next of `rows`, whose latest was at the line `after`.

        It is None unless they are all plain. Then they come by `rows`, which knows what to do about anything else.
        """
        sheet, lines = self.sheet, self.sheet.lines
        if not lines or lines.number != after or sheet.source.live or self.long or sheet.options.tz or sheet.units:
            return None
        texts = lines.take(count)
        block = read_block(sheet, after + 1, texts, self.time, self.columns, self.key) if texts else None
        if not block or any(row[j] != first for j, first in self._ids for row in block.cells):
            lines.give_back(texts)
            return None
        if self._codes:
            self._codes.blank_many(block.values)
        return block

    def _channels(self, rest: list[int]) -> list[int]:
        """The columns of numbers, less those that hold one ID."""
        sheet = self.sheet
        numeric = [j for j in rest if sheet.kinds[j] == "number" or sheet.kinds[j] == "missing" and sheet.labels[j]]
        numeric = [j for j in numeric if not self._is_remark(j)]
        before_time = min(self.time.columns, default=0)  # where a station's number stands, whatever it is called
        named = [j for j in numeric if long.ID.fullmatch(sheet.labels[j]) or j < before_time]
        named = named if len(sheet.sample) > 1 else []
        ids = [j for j in named if len({row[j] for row in sheet.sample}) == 1 and sheet.sample[0][j].isdigit()]
        self._ids = [(j, sheet.sample[0][j]) for j in ids if len(ids) < len(numeric) and self.key is None]
        return [j for j in numeric if j not in ids] or numeric

    def _is_remark(self, j: int) -> bool:
        """A status or a note that lists numbers."""
        listing = any(row[j].count(",") > 1 for row in self.sheet.sample)
        return listing and bool(long.ATTRIBUTE.fullmatch(self.sheet.labels[j]))

    def _readings(self, form: long.Long, cells: list[str], line: int, numeric: set[Any]) -> dict[long.Name, float]:
        """A long table's row. A series that has only ever held text is passed over."""
        sheet, labels, found = self.sheet, tuple(cells[j].strip() for j in form.labels), {}
        if not any(labels):
            raise BadRow(f"{sheet.place(line, form.labels[0])}: it is empty; see --skip-bad")
        for j in form.values:
            name, text = (*labels, sheet.labels[j].removeprefix("payload").lstrip(".")), cells[j].strip()
            try:
                value = _STATES[text.lower()] if text.lower() in _STATES else sheet.value(cells, j, line)
            except BadRow:
                if name in numeric or sheet.kind(text) == "number":
                    raise
                if None not in numeric:
                    self._tell(
                        "note", f"{sheet.place(line)}: {labels[0]!r} holds text, and is left out with any like it"
                    )
                    numeric.add(None)
                continue
            if value == value and len(numeric) < 4 * MAX_COLUMNS:
                numeric.add(name)
            if value == value or name in numeric or len(form.values) == 1:
                found[name] = value
        return found

    def _parsed(self, backwards: bool) -> Iterator[Numbered | None]:
        sheet, numeric = self.sheet, set[Any]()
        for found in sheet.rows(blanks=not self.time.columns and self.key is None):
            if found is None:
                yield None
                continue
            line, cells = found
            if (
                sheet.options.tz
                and self.time.is_skipped(cells)
                and all(sheet.kind(cells[j].strip()) == "missing" for j in self.columns)
            ):
                continue
            try:
                if self.key is not None and not cells[self.key].strip():
                    raise BadRow(f"{sheet.place(line, self.key)}: it is empty; see --skip-bad")
                time = self.time.read(cells, line, backwards)
                values: Any = (
                    self._readings(self.long, cells, line, numeric)
                    if self.long
                    else sheet.values(cells, self.columns, line)
                )
            except BadRow as error:
                sheet.reject(error)
                continue
            for j, first in self._ids:
                if cells[j].strip() != first:
                    sheet.warn(f"{sheet.place(line, j)}: the ID changes, so the table holds several feeds; see --key")
                    self._ids = []
            if self._carries and not self.long:
                (values := Values(values)).cells = cells
            yield line, Row(time, values, None if self.key is None else cells[self.key].strip())

    def _sorted(
        self, rows: Iterator[Numbered | None], place: Callable[[Row], float] | None
    ) -> Iterator[Numbered | None]:
        """By `place`, key and line, or else in reverse, through a temporary database that spills to disk."""
        store = sqlite3.connect("", check_same_thread=False)
        self.sheet.stack.callback(store.close)
        entries = (
            (place(row) if place else -line, repr(row.key), line, pickle.dumps(row)) for line, row in filter(None, rows)
        )
        try:
            store.execute("create table rows (place, key, line, row)")
            store.executemany("insert into rows values (?, ?, ?, ?)", entries)
            found = store.execute("select line, row from rows order by place, key, line, rowid desc")
            return ((line, pickle.loads(row)) for line, row in found)
        except sqlite3.Error as error:
            raise OSError(f"the rows could not be sorted in a temporary file: {error}") from None

    def _cadence(self, times: Any) -> Frequency | None:
        """The finest of the grids that each series is on, from pairs of a series and a time."""
        series = collections.defaultdict[Any, dict[Any, None]](dict)
        for name, time in times:
            if len(series[name]) < 8 * _CADENCE and instant(time) is not None:
                series[name][time] = None
        longest = max(map(len, series.values()), default=0)
        grids = [inferred_grid(list(found)) for found in series.values() if len(found) >= max(3, longest / 4)]
        return min(filter(None, grids), key=lambda grid: grid.step, default=None)

    def _widen(self, timed: bool, backwards: bool) -> None:
        sheet, options, seen = self.sheet, self.sheet.options, dict[long.Name, list[Any]]()

        def noted(rows: Iterator[Numbered | None]) -> Iterator[Numbered | None]:
            for found in rows:
                for name in found[1].values if found else ():
                    if len(seen) <= MAX_COLUMNS and len(times := seen.setdefault(name, [])) < 8 * _CADENCE:
                        times.append((found[1].key, found[1].time))  # type: ignore[index]
                yield found

        def enough(rows: list[Numbered]) -> bool:  # a step shows once a channel has come a few times
            return len({row.time for _, row in rows}) > 1 and (
                options.freq != INFER or max(map(len, seen.values()), default=0) > 3
            )

        if sheet.source.live and not backwards:
            rows = (
                self.rows
                if options.columns and options.freq != INFER
                else sample(noted(self.rows), sheet.source, lambda _: 1, enough)[1]
            )
        else:
            rows = self._sorted(
                noted(self.rows), (lambda row: float(instant(row.time) or 0)) if timed else lambda _: 0.0
            )
        if len(seen) > MAX_COLUMNS:
            raise TableError(f"{sheet.source.name} has more than the limit of {MAX_COLUMNS:,} channels")
        if options.freq == INFER:
            self.grid = self._cadence(((name, key), time) for name, times in seen.items() for key, time in times)
        if (
            (grid := self.grid) and self.key is not None and not sheet.source.live
        ):  # so that a key's period stays together
            rows = self._sorted(rows, lambda row: period_number(grid, row.time))
        shared = (
            len({moment for times in seen.values() for moment in times})
            <= 1.05 * max(map(len, seen.values()), default=0)
            and not sheet.source.live
        )
        titles, loose = long.channel_names(seen), options.freq == INFER
        self.names = list(options.columns or dict.fromkeys(titles.values()))
        if not self.names:
            raise TableError(f"{sheet.source.name} has no column of numbers; see --wide and --na")
        self.rows = long.widened(
            rows, sheet, titles, self.names, None if loose and shared else grid, loose, self._grows
        )
