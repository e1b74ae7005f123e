"""Gaps filled from both sides: a pass forwards and a pass backwards, weighted by their precision."""

import numpy as np

from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import passes
from ...stream.layout import Laid
from . import layout as f
from .kernel import FAMILY, FILL_STD, FLOOR


def _fills(state: Packed, rows: Array, inputs: Array, calendar: Array | None) -> tuple[Array, Array, Array]:
    given = None if calendar is None else {"calendar": calendar}
    out = passes.run(FAMILY, state, np.ascontiguousarray(rows), np.ascontiguousarray(inputs), given=given)
    shapes = out.shapes.reshape(*rows.shape, -1)
    return out.filled, shapes[:, :, FILL_STD], shapes[-1, :, FLOOR]


def _twice(state: Packed, rows: Array, inputs: Array, positions: Array) -> tuple[Array, Array, Array]:
    """The second pass has the first one's regressions from its first row on."""
    calendar = np.c_[positions[1:], np.tile(state["calendar"][1:], (len(rows), 1))]
    for _ in range(2):
        state["position"], state["pending"][:, f.DUE - f.NOTES], state["slip"] = positions[0], 0.0, 0.0
        for name in "channel", "own", "profiles":
            state[name] = 0.0
        state["season"][:, f.ELAPSED] = 0.0
        found = _fills(state, rows, inputs, calendar)
        state["automatic"] = 0.0
        state["wanted"] = np.c_[state["season"][:, f.PERIOD], np.zeros(f.SEASONS)]
    return found


def both_ways(state: Packed, fresh: Packed, laid: Laid) -> tuple[Array, Array]:
    """Each cell's mean and deviation. `state` learns the rows, to find the seasons, and `fresh` is used up."""
    rows, inputs, calendar = laid.rows, laid.inputs, laid.given.get("calendar")
    state["frozen"] = 0.0
    _fills(state, rows, inputs, calendar)
    after = np.arange(1.0, len(rows) + 1)
    if calendar is not None and (known := ~np.isnan(calendar[:, 0])).any():
        moved = np.round(calendar[:, 0] - after - (calendar[-1, 0] - after[-1]))
        after += np.where(known & (np.abs(moved) < len(rows)), moved, 0.0)
    positions = np.r_[after[0] - 1, after]
    fresh["automatic"], fresh["calendar"] = 0.0, state["calendar"]
    fresh["wanted"] = np.c_[state["season"][:, f.PERIOD], np.zeros(f.SEASONS)]
    ahead, ahead_std, floor = _twice(fresh.copy(), rows, inputs, positions)
    back, back_std, _ = _twice(fresh, rows[::-1], inputs[::-1], -np.r_[positions[-2::-1], positions[0] - 1])
    back, back_std = back[::-1], back_std[::-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.nan_to_num(1 / (1 + (ahead_std / back_std) ** 2), nan=0.5)
        std = np.nan_to_num(1 / np.sqrt(ahead_std**-2.0 + back_std**-2.0), posinf=np.inf)
    seen = ~np.isnan(rows)
    share = np.where(
        ~np.logical_or.accumulate(seen), 0.0, np.where(~np.logical_or.accumulate(seen[::-1])[::-1], 1.0, share)
    )
    return np.maximum(share * ahead + (1 - share) * back, floor), std
