"""Messages, output and the ways in which a command can end."""

import contextlib
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any


class UsageError(Exception):
    """An option is wrong."""


class StateConflict(Exception):
    """A state file is in use, or does not go with the options, the input or the output."""


class Stopped(BaseException):
    """A signal, or a closed pipe, has ended the command."""

    def __init__(self, code: int) -> None:
        self.code = code


def tell(level: str, message: object) -> None:
    from ..io.output import printable

    print(f"onlinekf: {level}: {printable(message)}", file=sys.stderr, flush=True)


def write(text: str) -> None:
    """To standard output, in UTF-8 and at once."""
    try:
        sys.stdout.buffer.write(text.encode())
        sys.stdout.buffer.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise Stopped(0) from None


@contextlib.contextmanager
def usage() -> Iterator[None]:
    """Whatever is refused inside was an option's fault."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise UsageError(str(error)) from None


def distinct(**paths: str | None) -> None:
    """Refuse to write one of these files over another."""
    seen: dict[Any, str] = {}
    for option, path in paths.items():
        if path and path != "-" and (os.path.isfile(path) or not os.path.exists(path)):
            identity = os.stat(path)[1:3] if os.path.exists(path) else os.path.realpath(path)
            if identity in seen:
                raise UsageError(f"{path} cannot be both the {seen[identity]} file and the {option} file")
            seen[identity] = option


class Signals:
    """While entered, SIGINT and SIGTERM raise `Stopped`; inside `deferred` they wait for its end."""

    def __enter__(self) -> "Signals":
        self._busy, self._code = False, 0
        self._before = {number: signal.signal(number, self._handle) for number in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _handle(self, number: int, _: object) -> None:
        again, self._code = self._code, 128 + number
        if again or not self._busy:  # a second signal does not wait: the output may be stuck
            raise Stopped(self._code)

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        self._busy = True
        try:
            yield
        finally:
            self._busy = False
        if self._code:
            raise Stopped(self._code)
