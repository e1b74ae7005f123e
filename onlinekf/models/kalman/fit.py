"""Maximum likelihood for the noise covariances of a `StateSpace`."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...linalg import factors
from ...runtime.pointers import Array
from ...statespace.description import StateSpace, parts, with_noise
from ...statespace.dynamics import stationary_factor
from ...statespace.likelihood import maximise
from ...statespace.passes import logliks

_SIZES = [1.0, 0.1, *10.0 ** np.arange(0.5, 12.1, 0.5)]


class _Factor:
    """A triangular factor's free entries: those that are not zero, with tied diagonals sharing one."""

    def __init__(self, factor: Array, ties: Array) -> None:
        self.factor = factor
        self.free = np.nonzero(factor)
        i, j = self.free
        self.labels = np.unique(np.where(i == j, ties[i], len(ties) * (1 + i) + j), return_inverse=True)[1]
        self.size = self.labels.max(initial=-1) + 1
        self.units = np.linalg.norm(factor, axis=0)[j]

    def at(self, x: Array) -> Array:
        factor = self.factor.copy()
        factor[self.free] += self.units * x[self.labels]
        return factor


def fit_noise(model: StateSpace, rows: Array, inputs: Array, max_iter: int) -> StateSpace:
    """The model with the maximum-likelihood Q and R that keep its pattern of zeros."""
    system, (Q, R), ties = parts(model)
    stationary = isinstance(model.cov0, str) and model.cov0 == "stationary"

    def terms(Q: Array, R: Array) -> Array:
        noise = Q @ model.noise_input.T
        start = stationary_factor(model.transition, noise) if stationary else system.factor
        return logliks(dataclasses.replace(system, state_noise=noise, obs_noise=R, factor=start), rows, inputs)

    def likeliest(candidates: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        return max(candidates, key=lambda roots: np.nan_to_num(terms(*roots).sum(), nan=-np.inf))

    if not (Q.any() or R.any()):
        raise ValueError("there is nothing to fit: state_cov and obs_cov are both zero")
    # A guess may be wrong by orders of magnitude, and a variance that is negligible beside the others has
    # no gradient. So search each one's size on a coarse grid, before and after the Newton steps.
    Q, R = likeliest([(size * Q, size * R) for size in 10.0 ** np.arange(-20, 21)])
    for attempt in range(4):
        before = terms(Q, R).sum()
        for tie in np.unique(ties):
            Q, R = likeliest([(Q * np.where(ties == tie, size, 1.0), R) for size in _SIZES])
        for channel in np.eye(len(R), dtype=bool):
            Q, R = likeliest([(Q, R * np.where(channel, size, 1.0)) for size in _SIZES])
        if attempt and terms(Q, R).sum() < before + 1e-6:
            break
        Q, R = _refine(terms, _Factor(Q, ties), _Factor(R, np.arange(len(R))), max_iter)
    return with_noise(model, Q, R)


def _refine(terms: Callable[..., Array], Q: _Factor, R: _Factor, max_iter: int) -> tuple[Array, Array]:
    x = maximise(lambda x: terms(Q.at(x[: Q.size]), R.at(x[Q.size :])), np.zeros(Q.size + R.size), max_iter)
    return factors.triangle(Q.at(x[: Q.size])), factors.triangle(R.at(x[Q.size :]))
