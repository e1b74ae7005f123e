"""A table, laid out as the rows that a model's step takes."""

import functools
from typing import NamedTuple

import numpy as np

from ..runtime.packed import check_size
from ..runtime.pointers import Array
from ..steps.passes import Pass
from .ports import Port
from .results import Cells, Replay, with_cells
from .tables import Table
from .time.clock import Plan, positions


class Laid(NamedTuple):
    """Rows in the order of time, with an empty one for each skipped period."""

    table: Table  # as it came
    rows: Array
    inputs: Array
    given: dict[str, Array]  # see `passes.Given`
    places: Array | None = None  # of each of the table's rows, if they are not simply these

    def back(self, values: Array) -> Array:
        """From these rows to the table's."""
        return values if self.places is None else values[self.places]


def check_plan(plan: Plan, width: int) -> None:
    check_size(plan.counts.sum() * width / 4, "the span of the table's times")


def _calendar(plan: Plan, counts: Array) -> Array:
    """For each step: where the next stands on the local clock, and the rows in a day, week and year; or NaN."""
    owner = np.repeat(np.arange(len(counts)), counts)  # a gap goes with the row that ends it
    ahead, found = np.arange(len(owner)) - np.cumsum(counts)[owner] + 2, np.full((len(owner), 4), np.nan)
    grids = {grid.freq: grid for _, grid in plan.grids if grid}
    codes = {freq: code for code, freq in enumerate(grids)}
    starts = np.searchsorted(owner, [first for first, _ in plan.grids])
    by_step = np.repeat(
        [codes[grid.freq] if grid else -1 for _, grid in plan.grids], np.diff(starts, append=len(owner))
    )
    for code, grid in enumerate(grids.values()):
        part = by_step == code
        found[part, 0], found[part, 1:] = positions(grid, plan.times.take(owner[part]), ahead[part]), grid.cycles()
    return found


def lay_out(laid: Laid, plan: Plan, calendar: bool) -> Laid:
    """Put a table's rows where a plan has them. With `calendar`, each step is also given its place in that."""
    count, counts = len(laid.rows), plan.counts
    if plan.order is not None or counts.sum() > count:
        places = np.empty(count, int)
        places[slice(None) if plan.order is None else plan.order] = np.cumsum(counts) - 1

        def spread(values: Array, blank: float) -> Array:
            out = np.full((counts.sum(), *values.shape[1:]), blank)
            out[places] = values
            return out

        given = {name: spread(values, 0.0) for name, values in laid.given.items()}
        laid = Laid(laid.table, spread(laid.rows, np.nan), spread(laid.inputs, np.nan), given, places)
    return laid._replace(given=laid.given | {"calendar": _calendar(plan, counts)}) if calendar else laid


def _cells(port: Port, table: Table, values: Array, parts: list[Array], shapes: Array) -> Cells:
    shape = None
    if shapes.size:
        shape = np.moveaxis(port.select(table, shapes.reshape(len(shapes), port.size, -1)), 2, 0)
    names = port.names if table.names is None else table.names
    return Cells(
        names or ("y",) * values.shape[1],
        table.times,
        table.wrap,
        values,
        parts[2],
        parts[0],
        parts[1],
        shape,
        table.backend,
    )


def report(port: Port, table: Table, out: Pass, gated: bool = False, loglik: float | None = None) -> Replay:
    """The result of a pass, whose rows are the table's."""
    parts, dropped = [port.select(table, values) for values in out[:3]], None
    if gated:
        dropped = ~np.isnan(table.values) & (parts[2] != table.values)
        dropped = dropped[:, 0] if table.kind is float else dropped
    replay = Replay(*map(table.wrap, parts), float(out.logliks.sum() if loglik is None else loglik), dropped)  # type: ignore[call-arg]
    return with_cells(replay, functools.partial(_cells, port, table, table.values.copy(), parts, out.shapes))
