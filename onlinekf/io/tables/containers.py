"""Whatever a table comes in, to records: a zip, a workbook, Parquet, a JSON document, or lines of text."""

import contextlib
import datetime as dt
import itertools
import json
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from ...errors import TableError
from ..source import MAX_LINE, Source, peek, spool
from .records import (
    COMMENT,
    MAX_COLUMNS,
    Lines,
    Records,
    Stream,
    cell_text,
    csv_records,
    find_delimiter,
    flat,
    has_value,
    json_lines,
    sample,
)

MAX_UNPACKED = 2**32  # bytes of a zip's table; and at most this many times its packed size, above a megabyte:
MAX_RATIO = 200
MAX_WORKBOOK, MAX_DOCUMENT, MAX_DEPTH = 2**30, 2**28, 32  # unpacked bytes; characters of a JSON document; its nesting
_DAMAGED = zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError, ValueError
Blocks = Iterator[bytes | None]


def _spooled(blocks: Blocks, stack: contextlib.ExitStack) -> Any:
    spool(blocks, copy := stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
    return copy


def _parquet(source: Source, blocks: Iterator[bytes | None], stack: Any) -> Records:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise TableError(f"{source.name} is Parquet, which needs: pip install pyarrow") from None

    @contextlib.contextmanager
    def guarded() -> Iterator[None]:
        try:
            yield
        except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
            raise TableError(f"{source.name} is not a valid Parquet file ({error})") from None

    def stream() -> Stream:
        numbers = itertools.count(1)
        with guarded():
            for batch in file.iter_batches(1024):
                columns = [c.cast("string") if pyarrow.types.is_temporal(c.type) else c for c in batch.columns]
                for row in zip(*(map(cell_text, column.to_pylist()) for column in columns), strict=True):
                    yield next(numbers), list(row)

    copy = _spooled(blocks, stack)
    with guarded():
        file = parquet.ParquetFile(copy, buffer_size=2**16, pre_buffer=False)
        names = ["" if name.startswith("__index_level_") else name for name in file.schema_arrow.names]
    return Records(names, stream(), None)


def _workbook(source: Source, file: Any, note: Callable[[str], None], stack: contextlib.ExitStack) -> Records:
    """The largest sheet, with formulas as their saved values."""
    try:
        import openpyxl
    except ImportError:
        raise TableError(f'{source.name} is a workbook, which needs the "excel" extra: pip install openpyxl') from None

    @contextlib.contextmanager
    def guarded() -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # of styles and the like
                yield
        except Exception as error:  # a damaged part fails in many ways
            raise TableError(f"{source.name} is not a valid workbook ({error!r:.200})") from None

    def text(cell: Any) -> str:
        if isinstance(cell, dt.datetime) and cell.microsecond > 998_000:  # a day's fraction, rounded down
            cell = cell.replace(microsecond=0) + dt.timedelta(seconds=1)
        return cell_text(cell)

    def stream() -> Stream:
        rows, width = sheet.iter_rows(values_only=True), 0
        for line in itertools.count(1):
            with guarded():
                row = next(rows, None)
            if row is None:
                return
            width = max(width, len(row := row[: MAX_COLUMNS + 1]))  # a workbook leaves out a row's last empty cells
            yield line, [*map(text, row), *[""] * (width - len(row))]

    with guarded():
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        stack.callback(book.close)
        sheet = max(
            book.worksheets,
            key=lambda sheet: (sheet.sheet_state == "visible", (sheet.max_row or 0) * (sheet.max_column or 0)),
        )
        sheet.reset_dimensions()
    if len(book.worksheets) > 1:
        note(f"of the workbook's {len(book.worksheets)} sheets, the largest is read: {sheet.title!r}")
    return Records(None, stream(), None)


def _zipped(source: Source, file: Any, stack: contextlib.ExitStack) -> Blocks | None:
    """The one table of a zip; or None if it is a workbook."""

    def member(entry: zipfile.ZipInfo) -> Blocks:
        try:
            with archive.open(entry) as opened:
                while block := opened.read(2**16):
                    yield block
        except _DAMAGED as error:
            raise TableError(f"{source.name}: the zip archive is damaged or encrypted ({error})") from None

    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
    except _DAMAGED as error:
        raise TableError(f"{source.name} is a damaged zip archive or spreadsheet ({error})") from None
    entries = [
        entry
        for entry in archive.infolist()
        if not entry.is_dir() and not re.search(r"(^|/)(__MACOSX/|\.)", entry.filename)
    ]
    workbook = "xl/workbook.xml" in archive.namelist()
    if not workbook and len(entries) > 1:
        tables = [
            entry
            for entry in entries
            if not re.search(r"(?i)readme|licen[cs]e|metadat|\.(pdf|html?|md|xml|png)$", entry.filename)
        ]
        entries = tables or entries
    size, packed = sum(entry.file_size for entry in entries), sum(entry.compress_size for entry in entries)
    if size > (limit := min(MAX_WORKBOOK if workbook else MAX_UNPACKED, max(2**20, MAX_RATIO * packed))):
        raise TableError(f"{source.name} unpacks to {size:,} bytes, and the limit for it is {limit:,}: unpack it first")
    if not workbook and len(entries) != 1:
        raise TableError(
            f"{source.name} must hold one table, and it has {[entry.filename for entry in entries]!r:.300}"
        )
    return None if workbook else member(entries[0])


def _tables_in(item: Any) -> Iterator[tuple[int, list[str] | None, list[list[Any]] | list[dict[str, Any]]]]:
    """Each table in a document: its cells, its header if it has one, and its rows."""
    if isinstance(item, list) and item and all(isinstance(row, dict) for row in item):
        yield len(item) * sum(not isinstance(cell, list | dict) for cell in item[0].values()) or len(item), None, item
    elif isinstance(item, list) and item and all(isinstance(row, list) for row in item):
        yield len(item) * len(item[0]), [], item
    if isinstance(item, dict):
        columns = {
            name: cells
            for name, cells in item.items()
            if isinstance(cells, list) and not any(isinstance(cell, list | dict) for cell in cells)
        }
        if (
            isinstance(item.get("columns"), list)
            and isinstance(item.get("data"), list)
            and all(isinstance(row, list) for row in item["data"])
        ):
            labels = item.get("index") if isinstance(item.get("index"), list) else None
            rows = (
                item["data"]
                if labels is None
                else [[label, *row] for label, row in zip(labels, item["data"], strict=False)]
            )
            yield (
                1 + len(rows) * (1 + len(item["columns"])),
                [*[""] * (labels is not None), *map(str, item["columns"])],
                rows,
            )
        elif columns and (count := max(map(len, columns.values()))):
            if short := [name for name, cells in columns.items() if count / 2 <= len(cells) < count]:
                raise ValueError(f"the array {short[0]!r} is shorter than the others")
            columns = {name: cells for name, cells in columns.items() if len(cells) == count}
            yield count * len(columns), list(columns), list(map(list, zip(*columns.values(), strict=True)))
    for inner in item.values() if isinstance(item, dict) else item if isinstance(item, list) and len(item) < 4 else ():
        yield from _tables_in(inner)


def _largest(item: Any) -> tuple[int, list[str] | None, list[Any]]:
    return max(_tables_in(item), key=lambda found: found[0], default=(0, None, []))


def _texts_of(item: Any) -> dict[str, str]:
    """What an object says of the table inside it."""
    described = {name: value for name, value in item.items() if not isinstance(value, list)}
    return {name: text for name, text in flat(described).items() if not text.startswith("[")}


def _series_in(item: Any) -> list[dict[str, Any]]:
    """The records of several series that stand side by side, each with its name under "series"; or none."""
    members = item.items() if isinstance(item, dict) else enumerate(item) if isinstance(item, list) else ()
    found = [(name, inner, _largest(inner)) for name, inner in members if isinstance(inner, dict | list)]
    found = [(name, inner, table) for name, inner, table in found if len(table[2]) > 1 and not table[1]]
    shapes = {tuple(rows[0]) if header is None else len(rows[0]) for *_, (_, header, rows) in found}
    if len(found) < 2 or len(shapes) > 1 and isinstance(item, dict):
        return max((_series_in(inner) for _, inner, _ in found), key=len, default=[])
    texts = [_texts_of(inner) if isinstance(inner, dict) and isinstance(item, list) else {} for _, inner, _ in found]
    naming = next((field for field in texts[0] if len({each.get(field) for each in texts}) == len(texts)), None)
    varying = [naming] if naming else [field for field in texts[0] if len({each.get(field) for each in texts}) > 1]
    records = []
    for (name, _, (_, header, rows)), described in zip(found, texts, strict=True):
        label = ".".join(described.get(field, "") for field in varying) or str(name)
        if header is not None and any(len(row) != 2 for row in rows):
            raise ValueError(f"the series {label!r} is nested in it, and its rows are not pairs of a time and a value")
        rows = rows if header is None else [{"time": time, "value": value} for time, value in rows]
        records += [{"series": label} | row for row in rows]
    return records


def _document(source: Source, texts: Iterator[str | None]) -> Records:
    """Its series, or else its largest array of records or object of arrays. It is read whole."""
    parts, size = list[str](), 0
    for text in filter(None, texts):
        parts.append(text)
        if (size := size + len(text)) > MAX_DOCUMENT:
            raise TableError(
                f"{source.name} is a JSON document of more than the limit of {MAX_DOCUMENT:,} characters: "
                "JSON Lines has none"
            )
    try:
        levels = [[whole := json.loads("".join(parts), parse_float=str, parse_int=str)]]
        while levels[-1] and len(levels) <= MAX_DEPTH:
            levels.append(
                [
                    inner
                    for item in levels[-1]
                    for inner in (item.values() if isinstance(item, dict) else item)
                    if isinstance(inner, list | dict)
                ]
            )
        if levels[-1]:
            raise RecursionError
        _, header, rows = (0, None, series) if (series := _series_in(whole)) else _largest(whole)
    except RecursionError:
        raise TableError(f"{source.name} is nested more deeply than the limit of {MAX_DEPTH}") from None
    except ValueError as error:
        raise TableError(f"{source.name} is not a valid JSON table ({error})") from None
    if not rows:
        raise TableError(f"{source.name} is JSON, but holds neither an array of records nor an object of arrays")
    if header is None:
        records = [flat(row) for row in rows]  # type: ignore[arg-type]
        header = list(itertools.islice({name: None for record in records for name in record}, MAX_COLUMNS + 1))
        return Records(header, enumerate(([record.get(name, "") for name in header] for record in records), 1), None)
    return Records(header or None, enumerate((list(map(cell_text, row)) for row in rows), 1), None)


def _is_document(start: str, live: bool) -> bool:
    """An array; or an object that is no line of JSON Lines, as it goes on or holds arrays and stands alone."""
    if re.match(r"\s*\[\s*(\{|\[|\]|$)", start):
        return True
    if not re.match(r'\s*\{\s*("|$)', start):
        return False
    first, _, rest = start.lstrip().partition("\n")
    return not rest.lstrip().startswith("{") and (
        bool(re.search(r'":\s*\[', first))
        and not (live and not rest and start.endswith("\n") and len(first) < 200)
        or not first.rstrip().endswith("}")
        and bool(rest)
        and not COMMENT.match(rest)
    )


def open_records(
    source: Source,
    delimiter: str | None,
    wanted: list[str],
    tell: Callable[[str, str], None],
    stack: contextlib.ExitStack,
) -> Records:
    start, blocks = source.open()
    for nested in False, True:
        if not start.startswith(b"PK\x03\x04"):
            break
        inner, source.live = _zipped(source, file := _spooled(blocks, stack), stack), False
        if inner is None:
            return _workbook(source, file, lambda message: tell("note", message), stack)
        if nested:
            raise TableError(f"{source.name} has a zip within a zip, which is beyond the limit: unpack it first")
        start, blocks = peek(inner)
    if start.startswith(b"PAR1\x15"):
        return _parquet(source, blocks, stack)
    begun, texts = sample(
        source.texts(start, blocks),
        source,
        lambda text: len(text) * 16,
        lambda texts: "\n" in "".join(texts).strip() or "".join(texts).endswith("\n"),
    )
    if _is_document("".join(begun)[:MAX_LINE], source.live):
        return _document(source, texts)
    first, lines = sample(
        source.lines(texts),
        source,
        len,
        lambda lines: any(map(has_value, lines)) or len(lines) > 1 or "{" in "".join(lines),
    )
    opening = next((line.lstrip() for line in first if line.strip() and not COMMENT.match(line)), "#" * any(first))
    if not opening:
        raise TableError(f"{source.name} is empty")
    if re.match(r'\{\s*["}]', opening):
        return json_lines(source, lines, wanted, lambda message: tell("warning", message), stack)
    if "\0" in opening:
        raise TableError(f"{source.name} is not a text table; if it is, name its --encoding")
    delimiter = delimiter or find_delimiter(first)
    counted = Lines(lines)
    return Records(None, csv_records(counted, delimiter), delimiter, counted)
