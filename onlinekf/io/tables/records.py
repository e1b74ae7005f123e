"""Lines to records: CSV and JSON Lines become rows of text cells."""

import collections
import contextlib
import csv
import itertools
import json
import re
import tempfile
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple, TypeVar

from ...errors import TableError
from ..source import MAX_LINE, Source
from . import cells

MAX_COLUMNS = 10_000
_SAMPLE_ROWS, _SAMPLE_TEXT, _SAMPLE_SECONDS = 5000, 2**20, 0.3
_QUOTED_LINES = 100
COMMENT = re.compile(r"\s*(#|//|```)")

Record = tuple[int, list[str] | str]  # a line's number, and its cells or what is wrong with it
Stream = Iterator[Record | None]
T = TypeVar("T")


class Records(NamedTuple):
    """`header` is given by typed formats; for CSV it is among the records. `delimiter` is None for those."""

    header: list[str] | None
    stream: Stream
    delimiter: str | None
    lines: "Lines | None" = None  # that the stream is made from, if it is CSV


class Lines:
    """A text's lines, with the `number` of the latest. They can be taken many at a time, and given back."""

    def __init__(self, lines: Iterator[str | None]) -> None:
        self._lines, self._returned, self.number = lines, collections.deque[str](), 0
        self._failure: TableError | None = None

    def __iter__(self) -> Iterator[str | None]:
        return self

    def __next__(self) -> str | None:
        if self._failure and not self._returned:
            raise self._failure
        line = self._returned.popleft() if self._returned else next(self._lines)
        self.number += line is not None
        return line

    def take(self, count: int) -> list[str]:
        """Of a file, which has no pauses. If it is damaged, the error waits until the lines before have been read."""
        lines: list[Any] = [*self._returned]
        self._returned.clear()
        try:
            lines.extend(itertools.islice(self._lines, max(0, count - len(lines))))
        except TableError as error:
            self._failure = error
        self.number += len(lines)
        return lines

    def give_back(self, lines: list[str]) -> None:
        self._returned.extendleft(reversed(lines))
        self.number -= len(lines)


def sample(
    stream: Iterator[T | None], source: Source, size: Callable[[T], int], enough: Callable[[list[T]], bool]
) -> tuple[list[T], Iterator[T | None]]:
    """The first items, and the whole stream. A pipe is not waited for once there are `enough`."""
    items: list[T] = []
    total, deadline, rest = 0, 0.0, stream
    try:
        for item in stream:
            if item is None:
                deadline = deadline or time.monotonic() + _SAMPLE_SECONDS
                if (time.monotonic() > deadline or not source.ready(0.05)) and enough(items):
                    rest = itertools.chain([None], stream)
                    break
                continue
            items.append(item)
            total += size(item)
            if len(items) >= _SAMPLE_ROWS or total > _SAMPLE_TEXT and len(items) > 8:
                break
    except TableError as error:  # the rows before it are still good
        if not enough(items):
            raise
        rest = _failing(error)
    return items, itertools.chain(items, rest)


def _failing(error: TableError) -> Iterator[Any]:
    raise error
    yield


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def _open_quote(line: str, delimiter: str) -> bool:
    d = re.escape(delimiter)
    return line.count('"') % 2 == 1 and bool(re.search(rf'(?:^|{d}) *"(?:[^"]|"")*+\Z', line))


def _whole_record(lines: Lines, line: str, delimiter: str) -> Generator[None, None, str | None]:
    """With the lines that a quoted cell runs on over. After a stray quote it is None, and they stand alone."""
    later = list[str]()
    while _open_quote(text := "\n".join([line, *later]), delimiter):
        following: Any = next(lines, ...) if len(later) < _QUOTED_LINES - 1 and len(text) < MAX_LINE else ...
        if following is ...:
            lines.give_back(later)
            return None
        if following is None:
            yield None
        else:
            later.append(following)
    return text


def csv_records(lines: Lines, delimiter: str) -> Stream:
    for line in lines:
        if line is None:
            yield None
            continue
        number = lines.number
        if '"' in line and (line := (yield from _whole_record(lines, line, delimiter))) is None:
            yield number, "a quotation mark is not closed"
            continue
        try:
            yield number, _split(line, delimiter) if line.strip(" ") else []
        except csv.Error as error:
            yield number, f"it is not valid CSV ({error})"


def has_value(line: str) -> bool:
    words = re.split(r'[,;\t|"]', line[:2000])
    return any(cells.kind(word.strip(), cells.MISSING) == "number" for word in [*words, *line.split()[-1:]])


def find_delimiter(lines: list[str]) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0])):
        return declared[1]
    lines = [line for line in lines[:200] if line.strip() and not line.startswith(("#", "```"))]
    valued = [line for line in lines if has_value(line)] or lines  # notes may stand above and below
    body = valued[len(valued) // 2 :]
    for delimiter in "\t;|, ":
        with contextlib.suppress(csv.Error):
            counts = [len(_split(line, delimiter)) for line in body]
            if 2 * sum(count > 1 for count in counts) <= len(counts):
                continue
            named = [line for line in lines if not has_value(line)]
            width = collections.Counter(counts).most_common(1)[0][0]
            headed = not named or any(len(_split(line, delimiter)) == width for line in named)
            one_number = all(cells.kind(line.strip(), cells.MISSING) != "text" for line in body)
            if delimiter in ", " and one_number and not headed:  # one column, with decimal commas
                return ";"
            if delimiter != " " or headed:
                return delimiter
    return ","


def cell_text(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return "" if value is None else str(int(value))
    return value.isoformat() if hasattr(value, "isoformat") else str(value)


def flat(item: dict[str, Any], prefix: str = "") -> dict[str, str]:
    found: dict[str, str] = {}
    for name, value in item.items():
        name = prefix + name.encode("utf-8", "replace").decode()
        if name == "payload" and isinstance(value, str) and value.startswith("{"):  # an MQTT message's own JSON
            with contextlib.suppress(ValueError):
                value = json.loads(value, parse_float=str, parse_int=str)
        found |= flat(value, f"{name}.") if isinstance(value, dict) else {name: cell_text(value)}
    return found


def _objects(lines: Iterator[str | None]) -> Iterator[tuple[int, dict[str, str] | str] | None]:
    number = 0
    for line in lines:
        if line is None:
            yield None
            continue
        number += 1
        try:
            if line.strip() and not COMMENT.match(line):
                item = json.loads(line, parse_float=str, parse_int=str)
                yield number, flat(item) if isinstance(item, dict) else "it is not a JSON object"
        except (ValueError, RecursionError) as error:
            yield number, f"it is not valid JSON ({getattr(error, 'msg', 'nested too deeply')})"


def _by_field(objects: Iterator[Any]) -> Iterator[Any]:
    """In a pipe, an MQTT message becomes one for each field of its payload, so that new fields need no new column."""
    for found in objects:
        if found is None or isinstance(found[1], str) or "topic" not in found[1]:
            yield found
            continue
        line, item = found
        fields = {name: text for name, text in item.items() if name.partition(".")[0] == "payload"}
        rest = {name: text for name, text in item.items() if name not in fields}
        if any(cells.kind(text, cells.MISSING) == "date" for text in fields.values()) or not fields:
            yield found  # it has its own time
            continue
        for name, text in fields.items():
            yield line, rest | {"field": name[len("payload.") :], "payload": text}


def _has_reading(objects: list[Any]) -> bool:
    """A retained status says nothing of the sensors."""
    payloads = (item.get("payload", "0") for _, item in objects if isinstance(item, dict))
    return any(cells.kind(text, cells.MISSING) == "number" for text in payloads) or len(objects) > 200


def late_name(name: str, line: int) -> str:
    return f"{name!r} first appears at line {line} of a pipe, and is left out: list all channels in --columns"


def json_lines(
    source: Source, lines: Iterator[str | None], wanted: list[str], warn: Callable[[str], None], stack: Any
) -> Records:
    if source.live:
        first, objects = sample(_by_field(_objects(lines)), source, lambda item: len(item[1]) * 16, _has_reading)
    else:  # one pass for the names, as a key may first appear at any row
        copy = stack.enter_context(tempfile.TemporaryFile("w+", encoding="utf-8", newline="\n"))  # noqa: SIM115
        copy.writelines(f"{line}\n" for line in lines)
        copy.seek(0)
        first = filter(None, _objects(copy))  # type: ignore[assignment]
    names: dict[str, Any] = {}
    for _, item in first:
        names |= item if isinstance(item, dict) and len(names) <= MAX_COLUMNS else {}
    if source.live:
        names |= dict.fromkeys(wanted)
    else:
        copy.seek(0)
        objects = _objects(copy)

    def stream() -> Stream:
        quiet = bool(wanted)
        for found in objects:
            if found is None or isinstance(found[1], str):
                yield found  # type: ignore[misc]
                continue
            if not quiet and (new := found[1].keys() - names.keys()):
                warn(late_name(min(new), found[0]))
                quiet = True
            yield found[0], [found[1].get(name, "") for name in names]

    return Records(list(names), stream(), None)
