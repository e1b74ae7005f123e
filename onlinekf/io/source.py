"""Bytes to lines: files and pipes, gzip and encodings, in constant memory.

Streams here and in the modules above carry None as a pause: a pipe has nothing more for now.
"""

import codecs
import functools
import io
import itertools
import os
import re
import select
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from typing import Any

from ..errors import TableError
from .ahead import ReadAhead

MAX_LINE = 2**22
_BLOCK = 2**16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted spreadsheet, to be saved as .xlsx",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"(\xb5/\xfd": "compressed with zstd",
    b"ONLINEKF": "a saved model",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
}
_ESCAPED = re.compile("[\udc80-\udcff]")
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


class Source:
    """A path, "-" for standard input, or an open file."""

    def __init__(self, source: Any, encoding: str | None, warn: Callable[[str], None]) -> None:
        self.file: Any
        self._owned = isinstance(source, str | os.PathLike) and source != "-"
        if self._owned:
            self.file, self.name = open(source, "rb", buffering=0), os.fspath(source)  # noqa: SIM115
        elif isinstance(source, str):
            self.file, self.name = sys.stdin.buffer, "standard input"
        else:
            self.file, self.name = getattr(source, "buffer", source), str(getattr(source, "name", "the table"))
        self.encoding, self._warn, self.position, self.size = encoding, warn, 0, 0
        self._ahead: ReadAhead | None = getattr(source, "ahead", None)
        self.overdue: set[Any] = set()  # keys whose rows should no longer wait for their other channels
        self.heartbeat = 0.0  # if set, a quiet pipe gives a pause every so many seconds
        try:
            status = os.fstat(self.file.fileno())
            self.live, self.size = not stat.S_ISREG(status.st_mode), status.st_size
        except (OSError, AttributeError):
            self.live = self._ahead is not None

    def close(self) -> None:
        if self._owned:
            self.file.close()

    def ready(self, wait: float) -> bool:
        """Whether more arrives within `wait` seconds."""
        if self.live and not self._ahead:
            try:
                return bool(select.select([self.file], [], [], max(0.0, wait))[0])
            except ValueError:
                return False
            except OSError:  # on Windows, select takes only sockets
                self._ahead = ReadAhead(functools.partial(os.read, self.file.fileno(), _BLOCK))
        return self._ahead.ready(wait) if self._ahead else True

    def _read(self) -> bytes | str:
        return self._ahead.read() if self._ahead else getattr(self.file, "read1", self.file.read)(_BLOCK)

    def _raw(self) -> Iterator[bytes | None]:
        while True:
            while self.heartbeat and not self.ready(self.heartbeat):
                yield None
            if not (block := self._read()):
                return
            self.position += len(block)
            yield block.encode() if isinstance(block, str) else block
            if self.live:
                yield None

    def _unzipped(self, blocks: Iterator[bytes | None]) -> Iterator[bytes | None]:
        zipped = zlib.decompressobj(31)
        try:
            for block in blocks:
                if block is None:
                    yield None
                    continue
                while True:
                    if zipped.eof:
                        if not (block := block.lstrip(b"\0")):
                            break
                        zipped = zlib.decompressobj(31)
                    yield (out := zipped.decompress(block, _BLOCK))
                    block = zipped.unused_data if zipped.eof else zipped.unconsumed_tail
                    if not (out or block):
                        break
        except zlib.error as error:
            raise TableError(f"{self.name}: the gzip data is damaged ({error})") from None
        if not zipped.eof:
            raise TableError(f"{self.name}: the gzip data is cut short")

    def open(self) -> tuple[bytes, Iterator[bytes | None]]:
        """The first bytes, and all of them, unzipped."""
        start, blocks = peek(self._raw())
        if start.startswith(b"\x1f\x8b"):
            start, blocks = peek(self._unzipped(blocks))
        for magic, kind in _FOREIGN.items():
            if start.startswith(magic):
                raise TableError(
                    f"{self.name} is {kind}: CSV, TSV, JSON, Parquet or a workbook is needed, plain, gzipped or zipped"
                )
        return start, blocks

    def _codec(self, start: bytes) -> str:
        if self.encoding:
            try:
                "".encode(self.encoding)
                return codecs.lookup(self.encoding).name
            except (LookupError, ValueError):
                raise TableError(f"--encoding {self.encoding!r} is not a known text encoding") from None
        for mark, name in _MARKS.items():
            if start.startswith(mark):
                return name
        even, odd = start[:400:2].count(0), start[1:400:2].count(0)
        return "utf-8" if max(even, odd) <= len(start[:400]) / 4 else "utf-16-le" if odd > even else "utf-16-be"

    def texts(self, start: bytes, blocks: Iterator[bytes | None]) -> Iterator[str | None]:
        """Decoded, with every line ending in a plain newline."""
        codec = self._codec(start)
        lenient = codec == "utf-8" and not self.encoding
        decoder = codecs.getincrementaldecoder(codec)("surrogateescape" if lenient else "strict")
        count, after_return, warned = 0, False, False
        for block in itertools.chain(blocks, [...]):
            if block is None:
                yield None
                continue
            try:
                text = decoder.decode(b"" if block is ... else block, block is ...)
            except UnicodeError:
                raise TableError(f"{self.name}, after line {count}: this is not {codec} text; see --encoding") from None
            if lenient and not text.isascii() and _ESCAPED.search(text):
                if not warned:
                    self._warn(f"{self.name} is not UTF-8, and is read as Windows-1252; --encoding names another")
                text, warned = text.translate(_WINDOWS), True
            if text:
                text, after_return = text.removeprefix("\n" * after_return), text.endswith("\r")
            yield (text := text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", ""))
            count += text.count("\n")

    def lines(self, texts: Iterator[str | None]) -> Iterator[str | None]:
        rest, count = "", 0
        for text in texts:
            if text is None:
                yield None
                continue
            *whole, rest = (rest + text).split("\n")
            if len(whole[0] if whole else rest) > MAX_LINE:
                raise TableError(
                    f"{self.name}, line {count + 1}: it is longer than the limit of {MAX_LINE:,} characters"
                )
            count += len(whole)
            yield from whole
        if rest := rest.rstrip("\x1a"):
            yield rest


def peek(blocks: Iterator[bytes | None]) -> tuple[bytes, Iterator[bytes | None]]:
    start = b""
    for block in blocks:
        start += block or b""
        if len(start) >= 8 or b"\n" in start:
            break
    return start, itertools.chain([start], blocks)


def spool(blocks: Iterator[bytes | None], file: io.IOBase) -> None:
    """Copy a stream to a file, and go back to its start."""
    file.writelines(block for block in blocks if block)
    file.seek(0)
