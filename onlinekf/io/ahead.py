"""Waiting for input with a time limit, on any system and from any source: a thread does the reading."""

import queue
import threading
from collections.abc import Callable

_BLOCKS = 16  # read ahead at most


class ReadAhead:
    """`read` blocks until it has bytes, and gives none at the end."""

    def __init__(self, read: Callable[[], bytes]) -> None:
        self._blocks = queue.Queue[bytes | Exception](_BLOCKS)
        self._next: bytes | Exception | None = None
        threading.Thread(target=self._fetch, args=(read,), daemon=True).start()

    def _fetch(self, read: Callable[[], bytes]) -> None:
        try:
            while block := read():
                self._blocks.put(block)
            self._blocks.put(b"")
        except Exception as error:  # the reader raises it
            self._blocks.put(error)

    def ready(self, wait: float) -> bool:
        try:
            self._next = self._blocks.get(timeout=max(0.0, wait)) if self._next is None else self._next
        except queue.Empty:
            return False
        return True

    def read(self) -> bytes:
        while not self.ready(1.0):  # on Windows, a wait with no limit cannot be interrupted
            pass
        block, self._next = self._next, None if self._next else self._next
        if isinstance(block, Exception):
            raise block
        return block or b""
