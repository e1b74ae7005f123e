"""What the commands that follow a feed have in common: their arguments, and the model that needs no settings."""

import dataclasses
from typing import Any, NamedTuple

import onlinekf as okf

from ..io import plots
from ..io.tables.grid import INFER, given_grid
from ..io.tables.sheet import Options
from ..stream.time.calendar import Frequency
from .console import StateConflict, UsageError, distinct, usage


class Job(NamedTuple):
    file: str
    key: str | None
    freq: str | None
    out: str | None
    plot: str | None
    state: str | None = None
    level: float = 0.9
    follow: bool = False

    def checked(self, model: str | None = None) -> "Job":
        """Fail now if its files cannot be written. `model` is one more that is read."""
        distinct(input=self.file, state=self.state, out=self.out, plot=self.plot, model=model)
        if self.plot:
            with usage():
                plots.check(self.plot)
        return self._replace(out=None if self.out == "-" else self.out)

    def resumed(self, saved: dict[str, Any] | None, **others: tuple[Any, Any]) -> "Job":
        """With the key and the grid of a saved state. `others` are more pairs of what was given and what was saved."""
        own = {name: (getattr(self, name), saved[name]) for name in ("key", "freq")} if saved else {}
        for name, (value, kept) in (others | own).items():
            if value is not None and value != kept:
                option = name.replace("_", "-")
                raise StateConflict(f"--{option} {value} contradicts {self.state}, which has {name} = {kept}")
        return self._replace(key=saved["key"], freq=saved["freq"]) if saved else self

    def reading(self, options: Options) -> Options:
        return dataclasses.replace(options, key=self.key, freq=self.freq)

    def auto(self, holidays: str | None = None) -> Any:
        with usage():
            return okf.Auto(freq=INFER if self.freq in (None, INFER) else given_grid(self.freq).freq, holidays=holidays)


def length(option: str, text: str, least: int = 1) -> int | str:
    """A number of rows, or a duration."""
    try:
        if not text.isdecimal():
            return Frequency(text).freq
        if int(text) >= least:
            return int(text)
    except ValueError:
        pass
    raise UsageError(f"{option} takes a number of rows from {least}, or a duration such as 36h, not {text!r}")


def in_rows(option: str, given: int | str, grid: Frequency | None) -> float:
    if isinstance(given, int):
        return given
    if not grid or grid.numeric:
        raise UsageError(f"{option} {given} needs dates with a step between them: give a number of rows, or see --time")
    return grid.rows_in(Frequency(given))
