"""Releases of data: a folder of vintages, or a long file of (release, period, series, value)."""

import collections
import contextlib
import dataclasses
import datetime as dt
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import TableError
from ...stream.time.calendar import Frequency
from ...stream.time.clock import MAX_JUMP
from . import cells
from .sheet import BadRow, Options, Sheet
from .table import Table
from .times import as_datetime, instant
from .timing.order import bad_time, date_order, doubt

Tell = Callable[[str, str], None]
Release = tuple[Any, dict[tuple[int, str], float]]  # its time, and new levels by (period, series); NaN withdraws

# Each takes levels, those one of the series' own periods before, and how many such periods a year has.
TRANSFORMS: dict[str, Callable[[Any, Any, float], Any]] = {
    "lin": lambda now, then, year: now,
    "log": lambda now, then, year: np.log(now),
    "chg": lambda now, then, year: now - then,
    "pch": lambda now, then, year: 100 * (now / then - 1),
    "pca": lambda now, then, year: 100 * ((now / then) ** year - 1),
    "dlog": lambda now, then, year: 100 * np.log(now / then),
}


def read_spec(path: str, tell: Tell) -> dict[str, str]:
    """Each series' transformation, from a table with the columns SeriesID and Transformation, and maybe Model."""
    sheet = Sheet(path, Options(header=1), tell)
    with sheet.stack:
        labels = [label.lower() for label in sheet.labels]
        name = next((labels.index(label) for label in ("seriesid", "series", "name") if label in labels), None)
        rule = next((labels.index(label) for label in ("transformation", "transform") if label in labels), None)
        if name is None or rule is None:
            raise TableError(f"{path} needs the columns SeriesID and Transformation")
        rows = [
            row
            for _, row in filter(None, sheet.rows(False))
            if "model" not in labels or row[labels.index("model")] != "0"
        ]
    return {row[name].strip(): row[rule].strip() for row in rows}


def _period(time: Any, grid: Frequency, place: str) -> int:
    if isinstance(time, dt.date):
        return grid.number(as_datetime(time))
    if not isinstance(time, int):
        raise TableError(f"{place}: periods must be dates or whole numbers, not {time!r}; see --time and --dates")
    return time


def _vintages(files: Sequence[Path], grid: Frequency, options: Options, tell: Tell) -> Iterator[Release]:
    def released(file: Path) -> Any:
        found = re.search(r"(\d{4})[-_]?(\d\d)(?:[-_]?(\d\d))?", file.name)
        return found and cells.date(f"{found[1]}-{found[2]}-{found[3] or '01'}", "ymd")

    known: dict[tuple[int, str], float] = {}
    for file in sorted(files, key=lambda file: (released(file) or dt.date.min, file.name)):
        with contextlib.closing(Table(file, options, tell)) as table:
            levels = {
                (period, name): value
                for line, row in filter(None, table.rows)
                for period in [_period(row.time, grid, table.sheet.place(line))]
                for name, value in zip(table.names, row.values, strict=True)
            }
        yield (
            released(file) or file.stem,
            {at: v for at, v in levels.items() if v != known.get(at) and (v == v or at in known)},
        )
        known = {at: value for at, value in (known | levels).items() if value == value}


def _long(path: str, grid: Frequency, options: Options, tell: Tell) -> list[Release]:
    sheet, releases = Sheet(path, options, tell), collections.defaultdict[Any, Any](dict)
    with sheet.stack:
        used = [j for j in range(sheet.width) if sheet.kinds[j] != "missing"]
        if len(used) != 4 or sheet.kinds[used[3]] != "number" or "text" in (sheet.kinds[used[0]], sheet.kinds[used[1]]):
            raise TableError(f"{path}: one file must have the four columns release time, period, series and value")
        orders = {j: date_order(sheet, j) if sheet.kinds[j] == "date" else "" for j in used[:2]}
        for j, order in orders.items():
            if order is None:
                raise TableError(f"{path}: {doubt(sheet, j)}")

        def time(row: list[str], j: int, line: int) -> Any:
            text = row[j].strip()
            found = cells.date(text, orders[j]) if orders[j] else int(text) if text.isdecimal() else None  # type: ignore[arg-type]
            if found is None:
                raise bad_time(sheet, line, j, text)
            return found

        for line, row in filter(None, sheet.rows(False)):
            try:
                at = _period(time(row, used[1], line), grid, sheet.place(line)), row[used[2]].strip()
                value = sheet.value(row, used[3], line)
                releases[time(row, used[0], line)][at] = value
            except BadRow as error:
                sheet.reject(error)
    return sorted(releases.items(), key=lambda release: instant(release[0]) or 0)


def find_spec(paths: Sequence[str]) -> str | None:
    """A file named spec... in a folder that was given."""
    files = (file for path in paths if Path(path).is_dir() for file in sorted(Path(path).iterdir()))
    return next((str(file) for file in files if file.name.lower().startswith("spec")), None)


def read_releases(paths: Sequence[str], grid: Frequency, options: Options, tell: Tell) -> list[Release]:
    options = dataclasses.replace(options, columns=())
    if len(paths) == 1 and not Path(paths[0]).is_dir():
        releases = _long(paths[0], grid, options, tell)
    else:
        files = []
        for path in map(Path, paths):
            folder = path / "vintages" if (path / "vintages").is_dir() else path
            inside = (
                [file for file in folder.iterdir() if file.is_file() and re.search(r"\d", file.name)]
                if path.is_dir()
                else []
            )
            files += (
                [file for file in inside if not file.name.lower().startswith((".", "spec"))]
                if path.is_dir()
                else [path]
            )
        releases = list(_vintages(files, grid, options, tell))
    periods = [period for _, levels in releases for period, _ in levels]
    if not periods:
        raise TableError(f"{paths[0]} holds no releases")
    if max(periods) - min(periods) > MAX_JUMP:
        raise TableError(f"the periods span more than the limit of {MAX_JUMP:,}; see --freq")
    return releases


def spacing(periods: Sequence[int]) -> int:
    """How many periods lie between the values of a series."""
    return math.gcd(*(period - periods[0] for period in periods)) if len(set(periods)) > 3 else 1
