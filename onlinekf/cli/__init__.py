"""The command line. Commands import their work when they run, so that `--help` is quick."""

import atexit
import contextlib
import gc
import logging
import os
import sys
import warnings

from ..errors import CheckpointError
from .app import app
from .console import StateConflict, Stopped, UsageError, tell


def _fail(code: int, message: object) -> None:
    tell("error", message)
    sys.exit(code)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and end with one of the exit codes in its help."""
    if arguments is None:  # collecting while numba and river load, and at exit, would take a fifth of the start-up
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
    logger = logging.getLogger("onlinekf.compile")
    if not logger.handlers:
        logger.addHandler(_Once())
        logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            app(arguments, prog_name="onlinekf")
    except Stopped as stop:
        sys.exit(stop.code)
    except UsageError as error:
        _fail(2, error)
    except (StateConflict, CheckpointError) as error:
        _fail(3, error)
    except OSError as error:
        with open(os.devnull, "wb") as nowhere, contextlib.suppress(OSError):
            os.dup2(nowhere.fileno(), sys.stdout.fileno())  # or Python would try the failed output again
        _fail(4, f"{error.filename}: {error.strerror}" if error.filename and error.strerror else error)
    except MemoryError:
        _fail(1, "there is not enough memory: choose fewer --columns, or give fill --causal, which holds no rows")
    except ValueError as error:
        _fail(1, error)


class _Once(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell("note", record.getMessage())
        self.setLevel(logging.CRITICAL)
