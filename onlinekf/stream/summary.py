"""What `summary()` shows, in a terminal and in a notebook."""

import html
import math
from collections.abc import Iterable, Sequence
from typing import Any

import scipy

from ..runtime.packed import Packed
from ..steps.row import LAGS, PRODUCTS, SCORED, SQUARES, VALUES
from .plots import printable

Parameter = tuple[str, float, float]  # its name, estimate and standard error
_MOST_ROWS = 60
_FEWEST, _DOUBT, _NEGLIGIBLE = 30, 0.01, 0.05  # innovations to judge; the test's level; a correlation of no account


class Summary(str):
    """Text, which a notebook shows as tables."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _figure(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.5g}"


def _channels(names: Sequence[Any], state: Packed) -> Iterable[list[str]]:
    """Whiteness is by Box and Pierce's test, on the innovations' first few autocorrelations."""
    for name, tally in zip(names, state["tally"].T.tolist(), strict=True):
        row = [name, f"{tally[VALUES]:,.0f}", f"{max(0.0, state['tallied'] - tally[VALUES]):,.0f}"]
        if tally[SCORED] < _FEWEST or not tally[SQUARES]:
            yield [*row, "-", "-", "too few to tell"]
            continue
        lagged = [product / tally[SQUARES] for product in tally[PRODUCTS : PRODUCTS + LAGS]]
        p, largest = float(scipy.special.chdtrc(LAGS, tally[SCORED] * sum(r * r for r in lagged))), max(lagged, key=abs)
        yield [
            *row,
            f"{largest:.2f}",
            f"{p:.3f}",
            "white" if p > _DOUBT else "nearly white" if abs(largest) < _NEGLIGIBLE else "not white",
        ]


def _text(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    cells = (
        [cell.rjust(width) if j else cell.ljust(width) for j, (cell, width) in enumerate(zip(row, widths, strict=True))]
        for row in table
    )
    return "\n".join("  ".join(row).rstrip() for row in cells)


def _markup(table: list[list[str]]) -> str:
    rows = (
        "".join(f"<t{'d' if i else 'h'}>{html.escape(cell)}</t{'d' if i else 'h'}>" for cell in row)
        for i, row in enumerate(table)
    )
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def summarise(lines: list[str], names: Sequence[Any], state: Packed, parameters: Iterable[Parameter]) -> Summary:
    if state["tallied"] < state["rows"]:
        lines = [*lines, f"The counts below cover {state['tallied']:,.0f} of the rows."]
    tables = [
        [["channel", "values", "gaps", "largest autocorrelation", "p", "innovations"], *_channels(names, state)],
        [
            ["parameter", "estimate", "std. error"],
            *([name, _figure(value), _figure(error)] for name, value, error in parameters),
        ],
    ]
    for table in tables:
        if len(table) > _MOST_ROWS + 2:
            table[_MOST_ROWS + 1 :] = [[f"and {len(table) - _MOST_ROWS - 1:,} more", *[""] * (len(table[0]) - 1)]]
    lines, tables = (
        list(map(printable, lines)),
        [[list(map(printable, row)) for row in table] for table in tables if len(table) > 1],
    )
    summary = Summary("\n\n".join(["\n".join(lines), *map(_text, tables)]))
    summary._html = f"<p>{'<br>'.join(map(html.escape, lines))}</p>" + "".join(map(_markup, tables))
    return summary
