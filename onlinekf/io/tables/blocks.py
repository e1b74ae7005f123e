"""Many plain lines of CSV at once, column by column. A line that is not plain sends them all by the careful route."""

import contextlib
import csv
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .sheet import LARGEST, Sheet
from .times import Numbered, Row
from .timing.columns import TimeColumns

_NUMERALS = {mark: str.maketrans("", "", f"0123456789eE+- {mark}") for mark in ".,"}


class Values(list[float]):
    """A row's values, with the `cells` that they came from."""

    cells: list[str]


class Block(NamedTuple):
    line: int  # of its first row
    times: list[Any]
    keys: list[Hashable]
    values: np.ndarray
    cells: list[list[str]]

    def rows(self) -> Iterator[Numbered]:
        for number, (time, key, values) in enumerate(zip(self.times, self.keys, self.values.tolist(), strict=True)):
            (carried := Values(values)).cells = self.cells[number]
            yield self.line + number, Row(time, carried, key)


def _numbers(sheet: Sheet, texts: Sequence[str]) -> np.ndarray:
    """Raises ValueError unless each is a gap, or a number with no ornament."""
    numerals = _NUMERALS[sheet.decimal] if sheet.decimal else str.maketrans("", "", "0123456789- ")
    if "".join(texts).translate(numerals):
        gaps = {text: "" for text in set(texts) if text.translate(numerals)}
        if any(sheet.kind(text.strip()) != "missing" for text in gaps):
            raise ValueError
        texts = list(map(gaps.get, texts, texts))
    if sheet.decimal == ",":
        texts = [text.replace(",", ".") for text in texts]
    if not sheet.missing.isdisjoint(texts):
        texts = ["nan" if text in sheet.missing else text for text in texts]
    return np.fromiter(map(float, texts), float, len(texts))


def read_block(
    sheet: Sheet, line: int, texts: list[str], time: TimeColumns, channels: list[int], key: int | None
) -> Block | None:
    if sheet.delimiter in (None, " ") or not time.columns:
        return None
    with contextlib.suppress(ValueError, csv.Error):
        rows = list(
            csv.reader(texts, delimiter=str(sheet.delimiter), skipinitialspace='"' in "".join(texts), strict=True)
        )
        if len(rows) != len(texts) or set(map(len, rows)) != {sheet.width}:
            return None
        columns = list(zip(*rows, strict=True))
        values = np.column_stack([_numbers(sheet, columns[j]) for j in channels])
        values[np.isin(values, np.array([*sheet.sentinels]))] = np.nan
        times = time.read_many(rows)
        keys: list[Any] = [None] * len(rows) if key is None else [text.strip() for text in columns[key]]
        asides = not all(text[:1].isdigit() for text in columns[0]) and not sheet.are_rows(columns[0])
        if not (None in times or "" in keys or asides or (np.abs(values) > LARGEST).any()):
            return Block(line, times, keys, values, rows)
    return None
