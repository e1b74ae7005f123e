"""Practice holes: gaps like the real ones, cut where the values are known, to see how a filler really does."""

import numpy as np

from ....runtime.pointers import Array

_HIDDEN, _MOST_COPIES = 0.08, 24  # the share of a channel that is hidden; copies of its gaps that this may take
_LENGTHS = 3, 12, 48  # rows: gaps between these lengths are judged together
_PRIOR_CELLS = 12.0  # for which the filler's own word counts
_DOUBT = 0.25  # a share of the line that chance alone often suggests
_Z90 = 1.645
_GOLDEN = 0.6180339887


def _gap_lengths(values: Array) -> Array:
    """For each cell between two values, the length of its gap; else 0."""
    seen, lengths = np.flatnonzero(~np.isnan(values)), np.zeros(len(values), int)
    if len(seen):
        lengths[seen[0] : seen[-1]] = np.repeat(np.diff(seen) - 1, np.diff(seen))
    return lengths * np.isnan(values)


def practice_holes(rows: Array) -> Array:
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


def correct(values: Array, mean: Array, std: Array, holed: Array, tried: Array, tried_std: Array) -> None:
    """Move one channel's fills towards a straight line, and scale their deviations, as the practice suggests."""
    lengths, practised = _gap_lengths(values), _gap_lengths(holed) * ~np.isnan(values) * (tried_std > 0)
    practised *= np.isfinite(tried_std)
    if not practised.any():
        return
    errors, towards_line, real_towards_line = values - tried, _line(holed) - tried, _line(values) - mean
    for band in range(len(_LENGTHS) + 1):
        real, cells = ((each > 0) & (np.searchsorted(_LENGTHS, each) == band) for each in (lengths, practised))
        error, step = errors[cells], towards_line[cells]
        if not step.any():
            continue
        trust = len(error) / (len(error) + _PRIOR_CELLS)
        share = trust * np.clip((error @ step / (step @ step) - _DOUBT) / (1 - _DOUBT), 0, 1)
        scale = np.quantile(np.abs(error - share * step) / tried_std[cells], 0.9) / _Z90
        mean[real] += share * real_towards_line[real]
        std[real] *= 1 + trust * (scale - 1)
