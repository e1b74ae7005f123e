"""Whole passes of the filter and the smoother over a table."""

from typing import NamedTuple

import numpy as np

from ..linalg.dense import padded
from ..runtime.packed import check_size
from ..runtime.pointers import Array
from ..steps.passes import Given, run, scattered
from . import filtering as kalman
from . import gradient
from . import smoothing as smoother
from .system import Linear


def logliks(system: Linear, rows: Array, inputs: Array, given: Given | None = None) -> Array:
    """Each row's term of the exact log-likelihood."""
    return run(kalman.FAMILY, system.pack(), rows, inputs, given=given).logliks


def score(system: Linear, rows: Array, inputs: Array) -> tuple[Array, Array, Array, Array]:
    """The log-likelihood's gradient by each row's predicted state, by BQB', by A, and by the start's covariance."""
    (m, n), count = system.observation.shape, len(rows)
    width, design = padded(n), np.pad(system.observation, [(0, 0), (0, padded(n) - n)])
    check_size(count * (2 * m + n + 2) * (padded(m) + width) / 4, "the table to fit, at a quarter of its length,")
    tape = np.zeros((count * (2 * m + n + 2), padded(m) + width))
    pulls, sums, work = np.zeros((count, width)), np.zeros((3 * n, width)), np.zeros((3 * n + 1, width))
    gradient.score(system.pack().buffer, rows, inputs, design, tape, pulls, sums, work)
    return pulls[:, :n], sums[:n, :n] / 2, sums[n : 2 * n, :n].T, sums[2 * n :, :n] / 2


class Smoothing(NamedTuple):
    """Means and covariances of the channels and of the states, given all rows."""

    channels: Array
    channel_covs: Array
    states: Array
    state_covs: Array


def smooth(system: Linear, rows: Array, inputs: Array, given: Given | None = None) -> Smoothing:
    (m, n), count = system.observation.shape, len(rows)
    joint, sources = padded(m) + padded(n), m + n + len(system.diffuse)
    check_size(count * sources * joint / 4, "the table to smooth, at a quarter of its length,")
    means, tape = np.zeros((count, joint)), np.zeros((count * sources, joint))
    work = np.zeros((7 * sources + 2, max(joint, padded(sources))))
    state = system.pack(smoothing=True)
    smoother.smooth(state.buffer, *scattered(state, given), rows, inputs, means, tape, np.zeros((count, 2)), work)
    factors = tape.reshape(count, sources, joint)
    unknown = np.isinf(factors[:, 0])
    factors[:, 0][unknown] = 0.0

    def moments(first: int, size: int) -> tuple[Array, Array]:
        factor = factors[:, :, first : first + size]
        cov = factor.transpose(0, 2, 1) @ factor
        t, j = np.nonzero(unknown[:, first : first + size])
        cov[t, j, j] = np.inf
        return means[:, first : first + size].copy(), cov

    channels, channel_covs = moments(0, m)
    return Smoothing(np.where(np.isnan(rows), channels, rows), channel_covs, *moments(padded(m), n))
