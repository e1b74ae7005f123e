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

    It waits no longer once its key is `overdue` at the source.
    On a `loose` grid, which was only inferred, a channel's second value of a period goes to the next one. If `grows`,
    a new channel joins `names`.
    """
    line, held, period, quiet, crowded = 0, None, None, bool(sheet.options.columns), False
    known, latest = set(names), dict[Any, int]()
    for found in itertools.chain(cells, [(0, Row(..., {}))]):
        if found and found[0]:
            values = {titles.get(name) or _title(name, titles): value for name, value in found[1].values.items()}
            moment = found[1].time if grid is None else period_number(grid, found[1].time)
            if loose and grid:
                same: bool = held is not None and held.key == found[1].key and period == moment
                taken: bool = same and held is not None and not values.keys().isdisjoint(held.values)
                moment = min(
                    moment + 1,
                    max(
                        moment + taken,
                        latest.get(found[1].key, moment)
                        + (not held or held.key != found[1].key) * (found[1].key in latest),
                    ),
                )
        complete = found is None and held and (known <= held.values.keys() or held.key in sheet.source.overdue)
        if held and (complete or found and (not found[0] or (moment, found[1].key) != (period, held.key))):
            yield line, held._replace(values=[held.values.get(name, math.nan) for name in names])
            held = None
        if not found or not found[0]:
            if found is None:
                yield None
            continue
        if new := [name for name, value in values.items() if name not in known and value == value]:
            if grows and not quiet and len(names) < MAX_COLUMNS:
                names += new
                known.update(new)
            elif not quiet:
                sheet.warn(late_name(min(new), found[0]))
                quiet = True
        if not held:
            time = period_label(grid, moment, found[1].time) if loose and grid else found[1].time
            line, held, period, latest[found[1].key] = found[0], Row(time, values, found[1].key), moment, moment
            continue
        if not crowded and (
            again := [
                name
                for name in values
                if held.values.get(name, math.nan) == held.values.get(name) != values[name] == values[name]
            ]
        ):
            sheet.warn(
                f"{sheet.place(found[0])}: {again[0]!r} has a second value for one "
                f"{'period, and the first' if grid else 'time, and the last'} is kept; see --key and --freq"
            )
            crowded = True
        held.values.update(
            {
                name: value
                for name, value in values.items()
                if value == value and not (grid and held.values.get(name, math.nan) == held.values.get(name))
            }
        )


def _title(name: Name, titles: dict[Name, str]) -> str:
    """For a channel that comes late in a pipe: its labels that the earlier channels do not all share."""
    shared = [len({other[k] for other in (*titles, name)}) == 1 for k in range(len(name))]
    titles[name] = title = (
        ".".join(filter(None, (label for label, same in zip(name, shared, strict=True) if not same))) or name[0]
    )
    if len(titles) > 2 * MAX_COLUMNS:
        raise TableError(f"the table has more than the limit of {MAX_COLUMNS:,} channels")
    return title
