"""Practice holes: gaps like the real ones, cut where the values are known, to see how a filler really does."""

from collections.abc import Callable

import numpy as np

from ....runtime.pointers import Array

_HIDDEN, _MOST_COPIES = 0.08, 24  # the share of a channel that is hidden; copies of its gaps that this may take
_LENGTHS = 3, 12, 48  # rows: gaps between these lengths are judged together
_PRIOR_CELLS = 12.0  # for which the filler's own word counts
_DOUBT = 0.25  # a share of the line that chance alone often suggests
_Z90 = 1.645
_GOLDEN = 0.6180339887

Lesson = dict[int, tuple[float, float]]  # by band of lengths: a straight line's share, and a factor on the deviation


def _gap_lengths(values: Array) -> Array:
    """For each cell between two values, the length of its gap; else 0."""
    seen, lengths = np.flatnonzero(~np.isnan(values)), np.zeros(len(values), int)
    if len(seen):
        lengths[seen[0] : seen[-1]] = np.repeat(np.diff(seen) - 1, np.diff(seen))
    return lengths * np.isnan(values)


def _holes(rows: Array) -> Array:
    """Each channel's own gaps, moved along the table, all channels alike."""
    holes = np.zeros(rows.shape, bool)
    for j, values in enumerate(rows.T):
        gaps, seen = _gap_lengths(values) > 0, ~np.isnan(values)
        for copy in range(1, _MOST_COPIES + 1 if gaps.any() else 0):
            more = holes[:, j] | np.roll(gaps, int(copy * _GOLDEN % 1 * len(rows))) & seen
            if holes[:, j].sum() > _HIDDEN * seen.sum() or more.sum() > 0.5 * seen.sum():
                break
            holes[:, j] = more
    return holes


def _line(values: Array) -> Array:
    seen = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), seen, values[seen])


def _bands(values: Array) -> Array:
    """For each cell between two values, the band of its gap's length; else -1."""
    lengths = _gap_lengths(values)
    return np.where(lengths > 0, np.searchsorted(_LENGTHS, lengths), -1)


def _lesson(values: Array, holed: Array, tried: Array, tried_std: Array) -> Lesson:
    """From one channel's practice."""
    bands = np.where(~np.isnan(values) & (tried_std > 0) & np.isfinite(tried_std), _bands(holed), -1)
    lesson = Lesson()
    for band in np.unique(bands[bands >= 0]).tolist():
        cells = bands == band
        error, step = values[cells] - tried[cells], _line(holed)[cells] - tried[cells]
        if step.any():
            trust = len(error) / (len(error) + _PRIOR_CELLS)
            share = trust * np.clip((error @ step / (step @ step) - _DOUBT) / (1 - _DOUBT), 0, 1)
            scale = np.quantile(np.abs(error - share * step) / tried_std[cells], 0.9) / _Z90
            lesson[band] = share, 1 + trust * (scale - 1)
    return lesson


def practise(rows: Array, estimates: Callable[[Array], Array]) -> list[Lesson]:
    """Each channel's lesson. `estimates` gives a table's fills and their deviations."""
    if not (holes := _holes(rows)).any():
        return []
    tried, tried_std = estimates(holed := np.where(holes, np.nan, rows))
    return list(map(_lesson, rows.T, holed.T, tried.T, tried_std.T))


def correct(values: Array, mean: Array, std: Array, lesson: Lesson) -> None:
    """Move one channel's fills towards a straight line, and scale their deviations, as the practice suggests."""
    for band, (share, factor) in lesson.items():
        cells = _bands(values) == band
        mean[cells] += share * (_line(values)[cells] - mean[cells])
        std[cells] *= factor
