"""The table of results, with names that stay text wherever they are shown."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

SUFFIXES = "", "_now", "_pred", "_lo", "_hi"
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"\s*[=+\-@]")


def printable(text: Any) -> str:
    """With control characters escaped, so that a terminal shows them and does not obey them."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def cell(value: Any) -> str:
    """One CSV cell. Text that a spreadsheet would take for a formula gets an apostrophe."""
    if isinstance(value, dt.date):
        return value.isoformat()
    if not isinstance(value, str):
        return str(value)
    text = printable(value)
    text = f"'{text}" if _FORMULA.match(text) and not re.fullmatch(r"-\d+", text) else text
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text or ";" in text else text


def line(values: Iterable[Any]) -> str:
    return ",".join(map(cell, values)) + "\n"


def headings(labels: Sequence[str], names: Sequence[Any]) -> list[str]:
    """The labels, then five columns for each channel. A heading that is taken gets underscores."""
    found = dict.fromkeys(labels)
    for heading in (f"{name}{suffix}" for name in names for suffix in SUFFIXES):
        while heading in found:
            heading += "_"
        found[heading] = None
    return list(found)


def results(values: np.ndarray, replay: Any, level: float) -> np.ndarray:
    """(rows, channels, 5) in the order of SUFFIXES, with NaN where nothing is known yet."""
    parts = replay.filled, replay.predicted, replay.predicted_std
    filled, predicted, std = (np.array([*part.values()]).T if isinstance(part, dict) else part for part in parts)
    half = np.where(np.isfinite(std), NormalDist().inv_cdf(0.5 + level / 2) * std, np.nan)
    unseen = ~np.isfinite(std) & (predicted == 0)
    predicted, filled = np.where(unseen, np.nan, predicted), np.where(unseen & (filled == 0), values, filled)
    return np.stack([values, filled, predicted, predicted - half, predicted + half], axis=2)


def lines(labels: Sequence[Sequence[Any]], table: np.ndarray) -> str:
    """CSV, with every number in the shortest form that reads back exactly."""
    rows = (",".join(map(repr, row)).replace("nan", "") for row in table.reshape(len(table), -1).tolist())
    return "".join([f"{','.join(map(cell, label))},{row}\n" for label, row in zip(labels, rows, strict=True)])
