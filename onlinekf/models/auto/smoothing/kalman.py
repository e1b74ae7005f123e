"""A Kalman smoother across channels: a vector autoregression of what their seasons leave, fitted to the table.

    y(t) - y(t-1) = B0 y(t-1) + B1 (y(t-1) - y(t-2)) + B2 (y(t-2) - y(t-3)) + e(t),    e ~ N(0, Σ)

A ridge draws every B to zero, which leaves correlated random walks. The regressors' gaps are first bridged by straight
lines, and then by the smoother's own estimates.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy

from ....runtime.pointers import Array
from ....statespace import inference
from ....statespace.system import Linear
from .gaps import bridged

LONGEST_GAP = 100  # rows: the table is smoothed in stretches, each with this margin
_STRETCH = 1000  # rows
_FITTED = 12_000  # rows at most that share one model
_MOST_CHANNELS = 12  # in one model, as a row's cost grows with their cube
_LAGS = 3
_ROUNDS = 2
_OWN_RIDGE, _RIDGE_EACH = 1.0, 10.0  # in typical rows: on a channel's own past; and on the others', for each channel
_WILD = 5.0  # a row with a larger change counts as if scaled down to this
_FEWEST_CHANGES = 10  # between neighbouring rows. A channel with fewer is a random walk on its own
_APART = 0.005  # the share of each variance in Σ that is the channel's own, so that none fixes another exactly
_CYCLES, _FEWEST_CYCLES = 9, 3  # a profile is a mean of those within so many either way, the nearer counting for more


def _nearby_sums(by_cycle: Array) -> Array:
    """A cycle's own entry has weight 1."""
    weights = 1 - np.abs(np.arange(1 - _CYCLES, _CYCLES)) / _CYCLES
    return np.asarray(scipy.ndimage.convolve1d(by_cycle, weights, axis=0, mode="constant"))


def _profile(values: Array, positions: Array, period: float) -> Array:
    """One season's part in each row, from the other cycles, and shrunk as far as it fails to foretell the changes."""
    size, seen = round(period), ~np.isnan(values)
    left = values - scipy.ndimage.uniform_filter1d(bridged(values), size)
    cells = np.floor(positions / period * size + 1e-6).astype(int)
    cells -= cells.min() // size * size
    length = (cells.max() // size + 1) * size
    totals, counts = (
        _nearby_sums(np.bincount(cells[seen], weights, length).reshape(-1, size) * 1.0).ravel()[cells]
        for weights in (left[seen], None)
    )
    profile = (totals - np.nan_to_num(left)) / (counts - seen + 1)
    changes, foretold = np.diff(left), np.diff(profile)
    foretold[np.isnan(changes)] = 0.0
    return profile * np.clip(np.nan_to_num(changes) @ foretold / (foretold @ foretold or 1.0), 0, 1)


def _seasonal(values: Array, positions: Array, periods: Sequence[float]) -> Array:
    total = np.zeros(len(values))
    for period in sorted(periods):
        if len(values) >= _FEWEST_CYCLES * period:
            total += _profile(values - total, positions, period)
    return total


def _groups(changes: Array) -> list[Array]:
    """The channels, in groups whose changes are alike."""
    count = changes.shape[1]
    if count <= _MOST_CHANNELS:
        return [np.arange(count)]
    unlike = 1 - np.abs(changes.T @ changes / len(changes)).clip(max=1)
    tree = scipy.cluster.hierarchy.linkage(unlike[np.triu_indices(count, 1)], "average")
    return np.array_split(scipy.cluster.hierarchy.leaves_list(tree), math.ceil(count / _MOST_CHANNELS))


def _regress(filled: Array, seen: Array) -> tuple[Array, Array]:
    """The B, side by side, and Σ. Only a change that was seen is a target."""
    n, spread = filled.shape[1], np.maximum(filled.std(axis=0), 1e-9)
    changes = np.diff(filled, axis=0)
    targets, known = changes[_LAGS - 1 :], seen[_LAGS:] & seen[_LAGS - 1 : -1]
    lagged = [changes[_LAGS - 1 - lag : -lag] for lag in range(1, _LAGS)]
    weights = 1 / np.maximum(1, np.abs(np.hstack([targets, *lagged])).max(axis=1, keepdims=True) / _WILD)
    regressors, targets = weights * np.hstack([filled[_LAGS - 1 : -1] / spread, *lagged]), weights * targets
    slopes = np.zeros((n, n * _LAGS))
    for j in range(n):
        used = regressors[known[:, j]]
        ridge = np.where(np.arange(n * _LAGS) % n == j, _OWN_RIDGE, _RIDGE_EACH * n)
        slopes[j] = np.linalg.solve(used.T @ used + np.diag(ridge), used.T @ targets[known[:, j], j])
    errors, pairs = (targets - regressors @ slopes.T) * known, known.T @ (known * 1.0)
    cov = np.where(pairs >= _FEWEST_CHANGES, errors.T @ errors / np.maximum(pairs, 1), np.eye(n))
    slopes[:, :n] /= spread
    return slopes, cov


def _system(filled: Array, seen: Array) -> Linear:
    """The state is the latest rows."""
    slopes, cov = _regress(filled, seen)
    n, states = slopes.shape
    transition = np.eye(states, k=-n)
    transition[:n, :n] = np.eye(n) + slopes[:, :n]
    transition[:n, :-n] += slopes[:, n:]
    transition[:n, n:] -= slopes[:, n:]
    growth = max(1.0, np.abs(np.linalg.eigvals(transition)).max())
    transition[:n] /= growth ** np.repeat(np.arange(1, _LAGS + 1), n)  # so that it cannot explode
    variances, directions = np.linalg.eigh((1 - _APART) * cov)
    noise = np.vstack([(directions * np.sqrt(variances.clip(0))).T, np.diag(np.sqrt(_APART * cov.diagonal()))])
    return Linear(
        transition=transition,
        observation=np.eye(n, states),
        state_noise=np.pad(noise, [(0, 0), (0, states - n)]),
        obs_noise=np.zeros((n, n)),
        control=np.zeros((states, 0)),
        state_offset=np.zeros(states),
        obs_offset=np.zeros(n),
        mean=np.zeros(states),
        factor=np.diag(np.tile(10 * (1 + np.abs(filled).max(axis=0)), _LAGS)),
        diffuse=np.zeros((0, states)),
    )


def _smooth_group(rows: Array, filled: Array) -> tuple[Array, Array]:
    """`filled` is the first guess. The deviations are of the last round."""
    seen, std = ~np.isnan(rows), np.zeros(rows.shape)
    for _ in range(_ROUNDS):
        system = _system(filled, seen)
        for first in range(0, len(rows), _STRETCH):
            own, start = slice(first, first + _STRETCH), max(0, first - LONGEST_GAP)
            if not seen[own].all():
                part = np.ascontiguousarray(rows[start : own.stop + LONGEST_GAP])
                found = inference.smooth(system, part, np.zeros((len(part), 0)))
                kept = slice(first - start, first - start + _STRETCH)
                filled[own] = found.channels[kept]
                std[own] = np.sqrt(np.diagonal(found.channel_covs[kept], axis1=1, axis2=2))
    return filled, std


def _smooth_window(rows: Array, positions: Array, periods: Sequence[float]) -> Array:
    """Each channel is taken less its seasons and its mean, in units of its typical change."""
    base = np.column_stack([_seasonal(values, positions, periods) for values in rows.T])
    filled = np.column_stack([bridged(values) for values in (rows - base).T])
    centre, unit = filled.mean(axis=0), np.diff(filled, axis=0).std(axis=0)
    unit = np.maximum(unit, 1e-9 * filled.std(axis=0))
    unit[unit == 0] = 1.0
    filled, rows = (filled - centre) / unit, (rows - base - centre) / unit
    found = np.empty((2, *rows.shape))
    for group in _groups(np.diff(filled, axis=0)):
        found[:, :, group] = _smooth_group(rows[:, group], filled[:, group])
    found *= unit
    found[0] += base + centre
    return found


def across_channels(rows: Array, positions: Array, periods: Sequence[float]) -> Array:
    """Each cell's mean and deviation, for gaps up to `LONGEST_GAP`. NaN if the table is too short for a model."""
    found = np.full((2, *rows.shape), np.nan)
    if len(rows) < _LAGS + _FEWEST_CHANGES:
        return found
    cuts = np.linspace(0, len(rows), math.ceil(len(rows) / _FITTED) + 1).astype(int).tolist()
    for first, stop in itertools.pairwise(cuts):
        window = slice(max(0, first - LONGEST_GAP), stop + LONGEST_GAP)
        smoothed = _smooth_window(rows[window], positions[window], periods)
        found[:, first:stop] = smoothed[:, first - window.start : stop - window.start]
    return found
