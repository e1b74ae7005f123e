"""The forecast as a filler: a pass of `Auto` forwards, and one backwards."""

from collections.abc import Callable

import numpy as np

from ....runtime.fields import offset_of
from ....runtime.packed import Packed
from ....runtime.pointers import Array
from ....steps import passes
from ....stream.layout import Laid
from .. import layout as f
from ..blend import FILL_STD
from ..kernel import FAMILY
from ..layout import Notes
from ..panel.layout import Season
from .gaps import distances

_BY_PRECISION, _BY_DISTANCE = 0.8, 0.5  # the passes' odds are these powers of their deviations' and distances' ratios
_ALIKE = 0.4  # the correlation of their errors
_WARM_UP = 12_000  # rows at most of the first pass, which is as far back as the regressions remember
_CELLS = 2**14  # of a pass, whose predictions' shapes are held at once


def _pass(
    state: Packed, rows: Array, inputs: Array, calendar: Callable[[slice], Array | None], out: Array | None
) -> None:
    """Learn the rows, some at a time. `out` gets each cell's fill, and that fill's deviation."""
    size = max(1, _CELLS // rows.shape[1])
    for first in range(0, len(rows), size):
        part = slice(first, min(first + size, len(rows)))
        given = None if (places := calendar(part)) is None else {"calendar": places}
        found = passes.run(FAMILY, state, rows[part].copy(), inputs[part].copy(), out is not None, given)
        if out is not None:
            out[0, part] = found.filled
            out[1, part] = found.shapes.reshape(*found.filled.shape, -1)[:, :, FILL_STD]


def _keep_seasons(source: Packed, target: Packed) -> None:
    target["automatic"] = 0.0
    target["wanted"] = np.c_[Season(source["season"]).period, np.zeros(f.SEASONS)]


def _start_again(state: Packed, position: float) -> None:
    """Forget the rows, and keep the regressions."""
    state["position"] = position
    state["pending"][:, offset_of(Notes, "due") - f.NOTES] = 0.0
    for name in "slip", "channel", "own", "profiles", "panel", "marks", "renewals":
        state[name] = 0.0
    Season(state["season"]).elapsed = 0.0


def _twice(state: Packed, rows: Array, inputs: Array, positions: Array) -> Array:
    """The fills and their deviations. The second pass has the first one's regressions from its first row on."""
    cycles, found = state["calendar"][1:].copy(), np.empty((2, *rows.shape))

    def calendar(part: slice) -> Array:
        return np.c_[positions[1:][part], np.tile(cycles, (len(rows[part]), 1))]

    for count, out in (_WARM_UP, None), (len(rows), found):
        _start_again(state, positions[0])
        _pass(state, rows[:count], inputs[:count], calendar, out)
        _keep_seasons(state, state)
    return found


def _positions(count: int, calendar: Array | None) -> Array:
    """Of each row, and of the one after the last, on the local clock."""
    after = np.arange(1.0, count + 1)
    if calendar is not None and (known := ~np.isnan(calendar[:, 0])).any():
        moved = np.round(calendar[:, 0] - after - (calendar[-1, 0] - after[-1]))
        after += np.where(known & (np.abs(moved) < count), moved, 0.0)
    return np.r_[after[0] - 1, after]


class Passes:
    """For a table, and any like it. `state` learns it, to find the seasons, and `fresh` has learnt nothing."""

    def __init__(self, state: Packed, fresh: Packed, laid: Laid) -> None:
        calendar = laid.given.get("calendar")
        state["frozen"] = 0.0
        _pass(state, laid.rows, laid.inputs, lambda part: None if calendar is None else calendar[part], None)
        _keep_seasons(state, fresh)
        fresh["calendar"] = state["calendar"]
        self._fresh, self._inputs = fresh, laid.inputs
        self.positions = _positions(len(laid.rows), calendar)

    def both_ways(self, rows: Array) -> Array:
        """Each cell's mean and deviation."""
        backwards = -np.r_[self.positions[-2::-1], self.positions[0] - 1]
        ahead = _twice(self._fresh.copy(), rows, self._inputs, self.positions)
        back = _twice(self._fresh.copy(), rows[::-1], self._inputs[::-1], backwards)
        for j, values in enumerate(rows.T):
            ahead[:, :, j] = _join(values, *ahead[:, :, j], *back[:, ::-1, j])
        return ahead


def _join(values: Array, ahead: Array, ahead_std: Array, back: Array, back_std: Array) -> tuple[Array, Array]:
    """One channel's mean and deviation. Outside its first and last value, only one pass knows anything.

    Precision alone would be right if the passes erred independently. Both miss the same trend, and weights by
    distance cancel that.
    """
    seen = np.flatnonzero(~np.isnan(values))
    if not len(seen):
        return back, back_std
    mean, std = np.r_[back[: seen[0]], ahead[seen[0] :]], np.r_[back_std[: seen[0]], ahead_std[seen[0] :]]
    gaps, before, after = distances(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        odds = np.nan_to_num(ahead_std[gaps] / back_std[gaps], nan=1.0, posinf=np.inf) ** _BY_PRECISION
        weight = 1 / (1 + odds * (before / after) ** _BY_DISTANCE)
        mean[gaps] += (1 - weight) * (back - ahead)[gaps]
        one, other = np.nan_to_num([weight * ahead_std[gaps], (1 - weight) * back_std[gaps]], posinf=np.inf)
        std[gaps] = np.nan_to_num(np.sqrt(one**2 + other**2 + 2 * _ALIKE * one * other), nan=np.inf, posinf=np.inf)
    return mean, std
