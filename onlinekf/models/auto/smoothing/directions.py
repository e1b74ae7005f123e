"""Gaps filled from both sides: a pass forwards, a pass backwards, and a straight line where that does better."""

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
from .practice import correct, practise

_BY_PRECISION, _BY_DISTANCE = 0.8, 0.5  # the passes' odds are these powers of their deviations' and distances' ratios
_ALIKE = 0.4  # the correlation of their errors
_FEWEST_LINES = 10
_CELLS = 2**14  # of a pass, whose predictions' shapes are held at once


def _pass(
    state: Packed, rows: Array, inputs: Array, calendar: Callable[[slice], Array | None], out: Array | None
) -> None:
    """Learn the rows, some at a time. `out` gets each cell's fill, and that fill's deviation."""
    size = max(1, _CELLS // rows.shape[1])
    for first in range(0, len(rows), size):
        part = slice(first, first + size)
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

    for out in None, found:
        _start_again(state, positions[0])
        _pass(state, rows, inputs, calendar, out)
        _keep_seasons(state, state)
    return found


def _positions(count: int, calendar: Array | None) -> Array:
    """Of each row, and of the one after the last, on the local clock."""
    after = np.arange(1.0, count + 1)
    if calendar is not None and (known := ~np.isnan(calendar[:, 0])).any():
        moved = np.round(calendar[:, 0] - after - (calendar[-1, 0] - after[-1]))
        after += np.where(known & (np.abs(moved) < count), moved, 0.0)
    return np.r_[after[0] - 1, after]


def both_ways(state: Packed, fresh: Packed, laid: Laid) -> tuple[Array, Array]:
    """Each cell's mean and deviation. `state` learns the rows, to find the seasons, and `fresh` has learnt nothing."""
    rows, inputs, calendar = laid.rows, laid.inputs, laid.given.get("calendar")
    state["frozen"] = 0.0
    _pass(state, rows, inputs, lambda part: None if calendar is None else calendar[part], None)
    _keep_seasons(state, fresh)
    fresh["calendar"] = state["calendar"]
    positions, floor = _positions(len(rows), calendar), np.where((rows < 0).any(axis=0), -np.inf, 0.0)

    def estimates(table: Array) -> Array:
        ahead = _twice(fresh.copy(), table, inputs, positions)
        back = _twice(fresh.copy(), table[::-1], inputs[::-1], -np.r_[positions[-2::-1], positions[0] - 1])
        for j, values in enumerate(table.T):
            ahead[:, :, j] = _join(values, *ahead[:, :, j], *back[:, ::-1, j])
        np.maximum(ahead[0], floor, out=ahead[0])
        return ahead

    lessons = practise(rows, estimates)
    mean, std = estimates(rows)
    for j, lesson in enumerate(lessons):
        correct(rows[:, j], mean[:, j], std[:, j], lesson)
    return np.maximum(mean, floor, out=mean), std


def _join(values: Array, ahead: Array, ahead_std: Array, back: Array, back_std: Array) -> tuple[Array, Array]:
    """One channel's mean and deviation. Outside its first and last value, only one pass knows anything.

    Precision alone would be right if the passes erred independently. Both miss the same trend, and weights by
    distance cancel that.
    """
    seen = np.flatnonzero(~np.isnan(values))
    with np.errstate(divide="ignore", invalid="ignore"):
        odds = np.nan_to_num(ahead_std / back_std, nan=1.0, posinf=np.inf) ** _BY_PRECISION
    if not len(seen):
        return back, back_std
    mean, std = np.r_[back[: seen[0]], ahead[seen[0] :]], np.r_[back_std[: seen[0]], ahead_std[seen[0] :]]
    gaps = seen[0] + np.flatnonzero(np.isnan(values[seen[0] : seen[-1]]))
    ends = np.searchsorted(seen, gaps)
    before, after = gaps - seen[ends - 1], seen[ends] - gaps
    weight = 1 / (1 + odds[gaps] * (before / after) ** _BY_DISTANCE)
    mean[gaps] += (1 - weight) * (back - ahead)[gaps]
    with np.errstate(invalid="ignore"):
        one, other = np.nan_to_num([weight * ahead_std[gaps], (1 - weight) * back_std[gaps]], posinf=np.inf)
        std[gaps] = np.nan_to_num(np.sqrt(one**2 + other**2 + 2 * _ALIKE * one * other), nan=np.inf, posinf=np.inf)

    line = _line_variance(values, before, after)
    gaps, line = (part[np.isfinite(line + std[gaps])] for part in (gaps, line))
    if (ours := np.square(std[gaps]).sum()) > 0:
        ratio = min(line.sum() / ours, 1e50)
        share = 1 / (1 + 2 * ratio**2)
        mean[gaps] += share * (np.interp(gaps, seen, values[seen]) - mean[gaps])
        std[gaps] = np.sqrt(share * line + (1 - share) * std[gaps] ** 2)
    return mean, std


def _line_variance(values: Array, before: Array, after: Array) -> Array:
    """How far a straight line errs at these distances from its ends, judged on the values seen; NaN if too few are.

    A longer line counts as no better than a shorter one, though its ends and middle may share a season's phase.
    """
    halves = (before + after + 1) // 2
    ladder = np.unique(np.ceil(2 ** np.arange(0, np.log2(halves.max(initial=1)) + 0.5, 0.25))).astype(int)
    found = np.full(len(ladder), np.nan)
    for rung, half in enumerate(ladder[2 * ladder < len(values)]):
        errors = values[half:-half] - (values[: -2 * half] + values[2 * half :]) / 2
        if len(errors := errors[~np.isnan(errors)]) >= _FEWEST_LINES:
            found[rung] = np.mean(errors**2)
    middle = np.maximum(found, np.fmax.accumulate(found))[np.searchsorted(ladder, halves)]
    return middle * 4 * before * after / (before + after) ** 2
