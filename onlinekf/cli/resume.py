"""What lets a run be killed at any moment: its lock, and its place in the input and the output."""

import contextlib
import dataclasses
import os
import sqlite3
import struct
import zlib
from collections.abc import Iterator
from typing import Any

from ..io.tables.times import Numbered, Row, instant
from . import console
from .console import StateConflict


@contextlib.contextmanager
def locked(state: str) -> Iterator[None]:
    """The system releases the lock however the process ends. SQLite knows how to take one on each system."""
    path = f"{os.path.realpath(state)}.lock"
    if not os.path.exists(path):
        open(path, "ab").close()  # its error names the cause, as SQLite's would not
    with contextlib.closing(sqlite3.connect(path, timeout=0, check_same_thread=False)) as lock:
        try:
            lock.execute("pragma journal_mode = off")
            lock.execute("begin exclusive")
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise StateConflict(f"{state} is locked: it is in use by another process") from None
            raise OSError(f"{path} cannot be locked: {error}") from None
        yield


def _digest(row: Row, before: int) -> int:
    return zlib.crc32(
        struct.pack(f"{len(row.values)}d", *row.values) + ascii((str(row.time), row.key)).encode(), before
    )


@dataclasses.dataclass
class Position:
    """How far a run has come."""

    steps: int = 0  # learnt from all inputs
    rows: int = 0  # read from the latest input; then checksums of its first row, and of all
    first: int = 0
    digest: int = 0
    out_size: int = 0  # of the output file, and the checksum of its end
    out_digest: int = 0
    since: dict[Any, Any] = dataclasses.field(default_factory=dict)  # each key's time before the latest input

    def advance(self, row: Row) -> bool:
        """Count a row of the input. Returns whether an earlier input has covered its time."""
        self.digest = _digest(row, self.digest)
        self.first, self.rows = self.first if self.rows else self.digest, self.rows + 1
        if row.key in self.since:
            now, then = instant(row.time), instant(self.since[row.key])
            if now is not None and then is not None and now <= then:
                return True
            del self.since[row.key]
        return False

    def unread(self, rows: Iterator[Numbered | None], last: dict[Any, Any], name: str) -> Iterator[Numbered | None]:
        """An input that starts as the latest did is that one again, and the rows already read are passed over."""
        count = digest = 0
        for line, row in filter(None, rows if self.rows else ()):
            count, digest = count + 1, _digest(row, digest)
            if count == 1 and digest != self.first:
                self.rows, self.digest, self.since = 0, 0, dict(last)
                count = digest = 0
                yield line, row
                break
            if count == 1:
                console.tell("note", f"resuming after the first {self.rows:,} rows of {name}")
            if count == self.rows:
                break
        if count and (count, digest) != (self.rows, self.digest):
            raise StateConflict(f"{name} has changed within the {self.rows:,} rows that the state has learnt")
        yield from rows


class Output:
    """Standard output, or a file. If it `cuts`, that goes back to where the checkpoint saw it end."""

    def __init__(
        self, path: str | None, header: str, position: Position | None, stack: contextlib.ExitStack, cuts: bool
    ) -> None:
        self._file, self._regular = None, False
        if path is not None:
            self._regular = os.path.isfile(path) or not os.path.exists(path)
            mode = "a+b" if position and self._regular else "w+b" if self._regular else "wb"
            self._file, self._path = stack.enter_context(open(path, mode, buffering=0)), path  # noqa: SIM115
        if self._file and position and self._regular:
            size = os.fstat(self._file.fileno()).st_size
            if bool(header) <= position.out_size <= size and self._end(position.out_size) == position.out_digest:
                self._file.truncate(position.out_size if cuts else size)
                return
            if size > len(header.encode()) or not header.encode().startswith(self._bytes(0, size)):
                raise StateConflict(
                    f"{path} is not the output that the state was saved with: move it, or name a new file"
                )
            self._file.truncate(0)
        self.write(header)

    def _bytes(self, start: int, end: int) -> bytes:
        assert self._file
        self._file.seek(start)
        found: bytes = self._file.read(end - start)
        self._file.seek(0, os.SEEK_END)
        return found

    def _end(self, size: int) -> int:
        return zlib.crc32(self._bytes(max(0, size - 4096), size))

    def write(self, text: str) -> None:
        if not self._file:
            return console.write(text)
        data = memoryview(text.encode())
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            error.filename = self._path
            raise

    def secure(self, position: Position) -> None:
        """Put what was written on the disk, and note where it ends."""
        if self._file and self._regular:
            os.fsync(self._file.fileno())
            position.out_size = os.fstat(self._file.fileno()).st_size
            position.out_digest = self._end(position.out_size)
