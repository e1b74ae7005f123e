"""Long tables, with a row for each reading: which columns say what was read, and how rows join into wide ones."""

import collections
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ...errors import TableError
from ...stream.time.calendar import Frequency
from .grid import period_label, period_number
from .records import MAX_COLUMNS, late_name
from .sheet import Sheet
from .times import Numbered, Row, instant

_NAME = re.compile(
    r"(?i)_?(name|variable|series|channel|sensor|metric|tag|parameter|signal|field|measurement|entity|topic"
    r"|register|device|station|meter|site|item|symbol|ticker|indicator|ref_area|geo|unique|point|statistic)"
    r"([ _]?(id|name|code|number|no))?"
)
_VALUE = re.compile(r"(?i)(.*[ _.])?(value|val|reading)|state|payload(\..*)?")
ATTRIBUTE = re.compile(
    r"(?i).*(status|quality|flag|comment|note|remark|conf).*|unit(s|_mult|_of_measurement)?"
    r"|qos|retain|payloadlen|mid|result|table|decimals"
)
ID = re.compile(
    r"(?i)(.*[ _.])?(id|serial|s/n)|(stations?|stn|site|meter|device|sensor|logger|serial"
    r"|estaci[oó]n|esta[cç][aã]o|stazione|poste|wmo|wban\w*)[ _]?(id|number|no|nr|code)?"
    r"|.*[a-z](?-i:Id|ID)"
)
Name = tuple[str, ...]  # a reading's labels, and last the heading of its value


class Long(NamedTuple):
    labels: list[int]  # the columns that may tell channels apart
    values: list[int]


def _alternates(sheet: Sheet, label: int, value: int) -> bool:
    """Do the rows keep switching between a few labels, whose values lie well apart?"""
    groups = collections.defaultdict[str, list[float]](list)
    for row in sheet.sample:
        if sheet.kind(row[value]) == "number":
            groups[row[label]].append(sheet.value(row, value, 0))
    spans = sorted((min(found), max(found)) for found in groups.values())
    switches = sum(a[label] != b[label] for a, b in itertools.pairwise(sheet.sample))
    apart = any(b[0] - a[1] > max(a[1] - a[0], b[1] - b[0]) for a, b in itertools.pairwise(spans))
    return apart and 2 * switches > len(sheet.sample) >= 4 * len(groups)


def _repeats(moments: list[Any]) -> bool:
    """Or crowd together, as those of several feeds that each keep their own clock do."""
    ticks = [tick for time, _ in moments if (tick := instant(time)) is not None]
    steps = {b - a for a, b in itertools.pairwise(ticks)}
    return len(set(moments)) < len(moments) or not steps or min(steps) < 0.5 * max(steps)


def find(sheet: Sheet, rest: list[int], moments: list[Any]) -> Long | None:
    """The form of a long table, if this is one. `moments` has the time and key of each row of the sample."""
    labels, kinds, rows = sheet.labels, sheet.kinds, sheet.sample
    rest = [j for j in rest if kinds[j] not in ("date", "clock") and labels[j] and not ATTRIBUTE.fullmatch(labels[j])]
    valued = [
        j
        for j in rest
        if _VALUE.fullmatch(labels[j])
        and (kinds[j] == "missing" or any(sheet.kind(row[j]) == "number" for row in rows))
    ]
    if "topic" in labels:  # an MQTT message's values are in its payload, though the first may hold only a status
        valued = valued or [j for j in rest if labels[j].startswith("payload")]
    others = [j for j in rest if j not in valued and kinds[j] != "missing"]
    naming = [
        j
        for j in others
        if kinds[j] == "text"
        or (_NAME.fullmatch(labels[j]) or ID.fullmatch(labels[j]))
        and not any("." in row[j] for row in rows)
        and 2 * len({row[j] for row in rows}) <= max(2, len(rows))
    ]
    values = valued or [j for j in rest if j not in naming and kinds[j] in ("number", "missing")]

    def distinct(columns: list[int]) -> int:
        return len({(moment, *(row[j] for j in columns)) for moment, row in zip(moments, rows, strict=True)})

    varying = [j for j in naming if len({row[j] for row in rows}) > 1]
    named = [j for j in naming if _NAME.fullmatch(labels[j]) or ID.fullmatch(labels[j])]
    chosen = list(named)
    for j in varying:
        if j not in chosen and (
            distinct([*chosen, j]) > distinct(chosen) + (not chosen) * 0.2 * len(set(moments))
            or not chosen
            and len(values) == 1
            and _alternates(sheet, j, values[0])
        ):
            chosen.append(j)
    if not (
        sheet.options.long
        or valued
        or _repeats(moments)
        or any(_alternates(sheet, j, k) for j in chosen for k in values)
    ):
        return None  # a column is a key only if times repeat without it
    if sheet.options.long:
        chosen = chosen or naming[:1]
    elif not (
        set(chosen) & set(varying) or valued and any(kinds[j] == "text" for j in named) and len(others) == len(naming)
    ):
        return None
    return (
        Long([*chosen, *(j for j in naming if j not in varying and j not in chosen)], values)
        if chosen and values
        else None
    )


def channel_names(found: Iterable[Name]) -> dict[Name, str]:
    """Each by the fewest of its labels that tell it from the rest; by the first, at least."""
    found, used = list(found), list[int]()
    for k in range(len(found[0]) if found else 0):
        if len({(*(name[i] for i in used), name[k]) for name in found}) > len(
            {tuple(name[i] for i in used) for name in found}
        ):
            used.append(k)
    used = used or [0]
    return {name: ".".join(filter(None, (name[k] for k in used))) for name in found}


class _Joiner:
    """Joins readings into rows. `held` is the row that is being filled, and `period` its time or period."""

    def __init__(self, sheet: Sheet, names: list[str], grid: Frequency | None, loose: bool, grows: bool) -> None:
        self._sheet, self._names, self._grid, self._grows = sheet, names, grid, grows
        self._loose_grid = grid if loose else None
        self._known, self._latest = set(names), dict[Any, Any]()  # the channels; and each key's latest period
        self._told_of_names, self._told_of_crowding = bool(sheet.options.columns), False
        self._line, self._period = 0, None
        self._held: Row | None = None

    def _period_of(self, reading: Row) -> Any:
        """On a loose grid, a channel's second value of a period goes to the next one."""
        period = reading.time if self._grid is None else period_number(self._grid, reading.time)
        if not self._loose_grid:
            return period
        own = self._held if self._held and self._held.key == reading.key else None
        taken = own is not None and self._period == period and not reading.values.keys().isdisjoint(own.values)
        earliest = self._latest[reading.key] + (own is None) if reading.key in self._latest else period
        return min(period + 1, max(period + taken, earliest))

    def release(self) -> Iterator[Numbered]:
        if held := self._held:
            self._held = None
            yield self._line, held._replace(values=[held.values.get(name, math.nan) for name in self._names])

    def pause(self) -> Iterator[Numbered]:
        held = self._held
        if held and (self._known <= held.values.keys() or held.key in self._sheet.source.overdue):
            yield from self.release()

    def _meet_names(self, line: int, values: dict[str, float]) -> None:
        new = [name for name, value in values.items() if name not in self._known and not math.isnan(value)]
        if not new or self._told_of_names:
            return
        if self._grows and len(self._names) < MAX_COLUMNS:
            self._names += new
            self._known.update(new)
        else:
            self._sheet.warn(late_name(min(new), line))
            self._told_of_names = True

    def _merge(self, line: int, held: dict[str, float], values: dict[str, float]) -> None:
        for name, value in values.items():
            if math.isnan(value):
                continue
            taken = not math.isnan(held.get(name, math.nan))
            if taken and held[name] != value and not self._told_of_crowding:
                kept = "period, and the first" if self._grid else "time, and the last"
                place = self._sheet.place(line)
                self._sheet.warn(f"{place}: {name!r} has a second value for one {kept} is kept; see --key and --freq")
                self._told_of_crowding = True
            if not (taken and self._grid):
                held[name] = value

    def add(self, line: int, reading: Row) -> Iterator[Numbered]:
        """Yields the row before, if this reading starts another."""
        period = self._period_of(reading)
        if self._held and (period, reading.key) != (self._period, self._held.key):
            yield from self.release()
        self._meet_names(line, reading.values)
        if self._held:
            self._merge(line, self._held.values, reading.values)
        else:
            time = period_label(self._loose_grid, period, reading.time) if self._loose_grid else reading.time
            self._line, self._held = line, reading._replace(time=time)
            self._period = self._latest[reading.key] = period


def widened(
    cells: Iterator[Numbered | None],
    sheet: Sheet,
    titles: dict[Name, str],
    names: list[str],
    grid: Frequency | None,
    loose: bool,
    grows: bool,
) -> Iterator[Numbered | None]:
    """A row for each time or period. In a pipe it is complete when all channels, or the next row, have come.

    It waits no longer once its key is `overdue` at the source. A `loose` grid is one that was only inferred. If
    `grows`, a new channel joins `names`.
    """
    joiner = _Joiner(sheet, names, grid, loose, grows)
    for found in cells:
        if found is None:
            yield from joiner.pause()
            yield None
        else:
            line, row = found
            values = {titles.get(name) or _title(name, titles): value for name, value in row.values.items()}
            yield from joiner.add(line, Row(row.time, values, row.key))
    yield from joiner.release()


def _title(name: Name, titles: dict[Name, str]) -> str:
    """For a channel that comes late in a pipe: its labels that the earlier channels do not all share."""
    shared = [len({other[k] for other in (*titles, name)}) == 1 for k in range(len(name))]
    titles[name] = title = (
        ".".join(filter(None, (label for label, same in zip(name, shared, strict=True) if not same))) or name[0]
    )
    if len(titles) > 2 * MAX_COLUMNS:
        raise TableError(f"the table has more than the limit of {MAX_COLUMNS:,} channels")
    return title
