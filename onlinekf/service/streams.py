"""A growing file or a broker's topics, as a stream that the table reader takes like a pipe."""

import contextlib
import datetime as dt
import json
import os
import queue
import time
from collections.abc import Callable
from typing import Any

from ..io.ahead import ReadAhead
from . import limits
from .broker import SCHEMES, Broker

_BLOCK, _POLL = 2**16, 0.1


class Stream:
    def __init__(self, name: str, read: Callable[[], bytes]) -> None:
        self.name, self.ahead = name, ReadAhead(read)


class _Tail:
    """When the name passes to another file, the old one is read to its end first."""

    def __init__(self, path: str) -> None:
        self._path, self._last = path, b"\n"
        self._file = open(path, "rb", buffering=0)  # noqa: SIM115

    def _is_rotated(self) -> bool:
        try:
            status = os.stat(self._path)
        except FileNotFoundError:
            return False
        return not os.path.samestat(status, os.fstat(self._file.fileno())) or status.st_size < self._file.tell()

    def read(self) -> bytes:
        while True:
            rotated = self._is_rotated()
            if block := self._file.read(_BLOCK):
                self._last = block[-1:]
                return block
            if not rotated:
                time.sleep(_POLL)
                continue
            self._file.close()
            self._file = open(self._path, "rb", buffering=0)  # noqa: SIM115
            if self._last != b"\n":
                self._last = b"\n"
                return self._last


def _message_line(message: Any) -> bytes:
    """As `mosquitto_sub -F %J` prints it."""
    text = message.payload[: limits.BODY // 8].decode(errors="replace")
    fields = {"tst": dt.datetime.now(dt.UTC).isoformat(), "topic": message.topic, "payload": text}
    return json.dumps(fields).encode() + b"\n"


def is_broker(source: str) -> bool:
    return source.startswith(SCHEMES)


def open_stream(source: str, follow: bool, tell: Callable[[str, str], None], stack: contextlib.ExitStack) -> Any:
    """What the reader should open."""
    if not is_broker(source):
        return Stream(source, _Tail(source).read) if follow and os.path.isfile(source) else source
    broker, lines = Broker(source, tell), queue.Queue[bytes](limits.WAITING)
    broker.start(lambda message: None if message.retain else lines.put(_message_line(message)))
    stack.callback(broker.stop)
    stack.callback(lambda: lines.get_nowait() if lines.full() else None)  # or the broker's thread could not end
    return Stream(source, lines.get)
