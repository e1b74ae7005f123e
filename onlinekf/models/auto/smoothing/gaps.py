"""One channel's gaps, and the straight line across them."""

import numpy as np

from ....runtime.pointers import Array

_FEWEST_LINES = 10


def distances(values: Array) -> tuple[Array, Array, Array]:
    """The rows that are missing between two values, and how far each is from the value before, and from that after."""
    seen = np.flatnonzero(~np.isnan(values))
    rows = seen[0] + np.flatnonzero(np.isnan(values[seen[0] : seen[-1]])) if len(seen) else seen
    ends = np.searchsorted(seen, rows)
    return rows, rows - seen[ends - 1], seen[ends] - rows


def bridged(values: Array) -> Array:
    """With straight lines across the gaps, and the nearest value beyond the ends. Zeros if there is no value."""
    seen = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), seen, values[seen]) if len(seen) else np.zeros(len(values))


def line_deviation(values: Array, before: Array, after: Array) -> Array:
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
    return np.sqrt(middle * 4 * before * after / (before + after) ** 2)
