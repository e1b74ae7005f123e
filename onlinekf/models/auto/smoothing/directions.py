"""Gaps filled from both sides: a pass forwards, a pass backwards, and a straight line where that does better."""

import numpy as np

from ....runtime.fields import offset_of
from ....runtime.packed import Packed
from ....runtime.pointers import Array
from ....steps import passes
from ....stream.layout import Laid
from .. import layout as f
from ..blend import FILL_STD, FLOOR
from ..kernel import FAMILY
from ..layout import Notes
from ..panel.layout import Season
from .practice import correct, practice_holes

_BY_PRECISION, _BY_DISTANCE = 0.8, 0.5  # the passes' odds are these powers of their deviations' and distances' ratios
_ALIKE = 0.4  # the correlation of their errors
_FEWEST_LINES = 10


def _fills(state: Packed, rows: Array, inputs: Array, calendar: Array | None) -> tuple[Array, Array, Array]:
    given = None if calendar is None else {"calendar": calendar}
    out = passes.run(FAMILY, state, np.ascontiguousarray(rows), np.ascontiguousarray(inputs), given=given)
    shapes = out.shapes.reshape(*rows.shape, -1)
    return out.filled, shapes[:, :, FILL_STD], shapes[-1, :, FLOOR]


def _twice(state: Packed, rows: Array, inputs: Array, positions: Array) -> tuple[Array, Array, Array]:
    """The second pass has the first one's regressions from its first row on."""
    calendar = np.c_[positions[1:], np.tile(state["calendar"][1:], (len(rows), 1))]
    for _ in range(2):
        state["position"], state["pending"][:, offset_of(Notes, "due") - f.NOTES], state["slip"] = (
            positions[0],
            0.0,
            0.0,
        )
        for name in "channel", "own", "profiles", "panel", "marks", "renewals":
            state[name] = 0.0
        state["season"][:, offset_of(Season, "elapsed")] = 0.0
        found = _fills(state, rows, inputs, calendar)
        state["automatic"] = 0.0
        state["wanted"] = np.c_[state["season"][:, offset_of(Season, "period")], np.zeros(f.SEASONS)]
    return found


def both_ways(state: Packed, fresh: Packed, laid: Laid) -> tuple[Array, Array]:
    """Each cell's mean and deviation. `state` learns the rows, to find the seasons, and `fresh` has learnt nothing."""
    rows, inputs, calendar = laid.rows, laid.inputs, laid.given.get("calendar")
    state["frozen"] = 0.0
    _fills(state, rows, inputs, calendar)
    after = np.arange(1.0, len(rows) + 1)
    if calendar is not None and (known := ~np.isnan(calendar[:, 0])).any():
        moved = np.round(calendar[:, 0] - after - (calendar[-1, 0] - after[-1]))
        after += np.where(known & (np.abs(moved) < len(rows)), moved, 0.0)
    positions = np.r_[after[0] - 1, after]
    fresh["automatic"], fresh["calendar"] = 0.0, state["calendar"]
    fresh["wanted"] = np.c_[state["season"][:, offset_of(Season, "period")], np.zeros(f.SEASONS)]
    mean, std, floor = _estimates(fresh, rows, inputs, positions)
    if (holes := practice_holes(rows)).any():
        holed = np.where(holes, np.nan, rows)
        tried, tried_std, _ = _estimates(fresh, holed, inputs, positions)
        for columns in zip(rows.T, mean.T, std.T, holed.T, tried.T, tried_std.T, strict=True):
            correct(*columns)
    return np.maximum(mean, floor), std


def _estimates(fresh: Packed, rows: Array, inputs: Array, positions: Array) -> tuple[Array, Array, Array]:
    """Each cell's mean and deviation, and each channel's floor."""
    ahead, ahead_std, floor = _twice(fresh.copy(), rows, inputs, positions)
    back, back_std, _ = _twice(fresh.copy(), rows[::-1], inputs[::-1], -np.r_[positions[-2::-1], positions[0] - 1])
    mean, std = np.empty((2, *rows.shape))
    for j, values in enumerate(rows.T):
        mean[:, j], std[:, j] = _join(values, ahead[:, j], ahead_std[:, j], back[::-1, j], back_std[::-1, j])
    return np.maximum(mean, floor), std, floor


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
