"""The table of results, with names that stay text wherever they are shown."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..stream import frames
from ..stream.plots import printable
from ..stream.results import SUFFIXES

_FORMULA = re.compile(r"\s*[=+\-@]")
_HARMLESS = re.compile(r"[-+]+|-\d+|[-+]\d\d?:\d\d")  # a dash for "none", a number, or a zone


def cell(value: Any) -> str:
    """One CSV cell. Text that a spreadsheet would take for a formula gets an apostrophe."""
    if isinstance(value, dt.date):
        return value.isoformat()
    if not isinstance(value, str):
        return str(value)
    text = printable(value)
    text = f"'{text}" if _FORMULA.match(text) and not _HARMLESS.fullmatch(text) else text
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text or ";" in text else text


def cells(values: Sequence[Any]) -> list[str]:
    """The same for a column."""
    return list(map(dt.datetime.isoformat if set(map(type, values)) == {dt.datetime} else cell, values))


def line(values: Iterable[Any]) -> str:
    return ",".join(map(cell, values)) + "\n"


def headings(labels: Sequence[str], names: Sequence[Any]) -> list[str]:
    """The labels, then five columns for each channel."""
    return frames.headings(labels, names, SUFFIXES)


def lines(labels: Sequence[Sequence[Any]], table: np.ndarray) -> str:
    """CSV, with every number in the shortest form that reads back exactly."""
    rows = (",".join(map(repr, row)).replace("nan", "") for row in table.reshape(len(table), -1).tolist())
    return "".join([f"{','.join(map(cell, label))},{row}\n" for label, row in zip(labels, rows, strict=True)])
