"""`onlinekf fit`."""

import dataclasses
import re
from typing import Any

import numpy as np

import onlinekf as okf

from ...io import output, plots
from ...io.tables.reader import Reader, what_was_read
from ...io.tables.sheet import Options
from ..console import UsageError, distinct, tell, usage, write


def _integers(option: str, text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\(?\d+([, ]+\d+)*\)?", text):
        raise UsageError(f"{option} takes whole numbers with commas between, not {text!r}")
    return tuple(map(int, re.findall(r"\d+", text)))


def _input(text: str) -> tuple[str, Any]:
    name, _, settings = text.rpartition(":")
    if not name or "=" not in settings:
        return text, okf.Transfer()
    if not re.fullmatch(r"(((delay|num|den)=\d+|start=\w+)(,|$))+", settings):
        raise UsageError(f"--input takes COL:delay=N,num=N,den=N,start=zero|estimate, not {text!r}")
    given: dict[str, Any] = dict(setting.split("=") for setting in settings.strip(",").split(","))
    given |= {key: int(value) for key, value in given.items() if key != "start"}
    return name, okf.Transfer(**given)


def build(order: str, seasonal: str | None, inputs: list[str], constant: str | None) -> Any:
    words: dict[str | None, Any] = {None: None, "yes": True, "no": False}
    if constant not in words and not re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", constant or ""):
        raise UsageError(f"--constant takes yes, no or a number, not {constant!r}")
    with usage():
        shape: Any = _integers("--order", order), seasonal and _integers("--seasonal", seasonal)
        level = words[constant] if constant in words else float(constant or 0)
        return okf.ARIMA(shape[0], shape[1], dict(map(_input, inputs)), level)


def estimate(
    model: Any, file: str, options: Options, target: str | None, freq: str | None, criterion: str, max_iter: int,
    save: str | None, plot: str | None,
) -> None:  # fmt: skip
    distinct(input=file, model=save, plot=plot)
    if criterion not in ("least-squares", "exact", "marginal"):
        raise UsageError(f"--criterion takes least-squares, exact or marginal, not {criterion!r}")
    if target in model.inputs:
        raise UsageError(f"{target!r} cannot be both the target and an input")
    if plot:
        with usage():
            plots.check(plot)
    wanted = [target] if target else options.columns
    columns = list(dict.fromkeys([*wanted, *model.inputs])) if wanted else ()
    with Reader(file, dataclasses.replace(options, columns=columns, freq=freq), tell) as reader:
        if absent := [name for name in model.inputs if name not in reader.names]:
            raise UsageError(f"--input {absent[0]!r} is not among the columns of numbers, {reader.names!r:.300}")
        if len(candidates := [name for name in reader.names if name not in model.inputs]) != 1:
            raise UsageError(f"name the series to model with --target: one of {candidates!r:.300}")
        rows = list(reader)
    tell("note", what_was_read(reader))
    if reader.skipped:
        tell("note", f"{reader.skipped:,} rows were skipped")
    table, (name,) = {name: np.array([row.values[name] for row in rows]) for name in reader.names}, candidates
    fit = model.fit({name: (y := table.pop(name))}, table or None, criterion, max_iter=max_iter)
    if save:
        okf.save(model, save)
    write("".join(output.printable(line) + "\n" for line in fit.summary().split("\n")))
    if plot:
        effects = [(f"effect of {input_}", values) for input_, values in fit.components.items()][: plots.MOST_CHANNELS]
        series = [(name, y), *effects, *[("noise", fit.noise)] * bool(effects), ("residuals", fit.residuals)]
        plots.components(plot, [row.time for row in rows], series)
