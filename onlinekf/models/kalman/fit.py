"""Maximum likelihood for the noise covariances of a `StateSpace`."""

from collections.abc import Callable

import numpy as np

from ...linalg import factors
from ...runtime.pointers import Array
from ...statespace.description import StateSpace, parts, system_with, with_noise
from ...statespace.inference import logliks
from ...statespace.likelihood import maximise
from ...steps.passes import Given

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


def fit_noise(
    model: StateSpace, rows: Array, inputs: Array, given: Given, max_iter: int
) -> tuple[StateSpace, dict[str, float]]:
    """The model with the maximum-likelihood Q and R that keep its pattern of zeros; and their variances' errors."""
    roots, ties = parts(model)[1:3]
    fixed = "other_state_noise" in given, "other_obs_noise" in given

    def whole(Q: Array, R: Array) -> tuple[Array, Array]:
        return roots[0] if fixed[0] else Q, roots[1] if fixed[1] else R

    def terms(Q: Array, R: Array) -> Array:
        return logliks(system_with(model, *whole(Q, R)), rows, inputs, given)

    Q, R = (root * (not held) for root, held in zip(roots, fixed, strict=True))

    def likeliest(candidates: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        return max(candidates, key=lambda roots: np.nan_to_num(terms(*roots).sum(), nan=-np.inf))

    if not (Q.any() or R.any()):
        raise ValueError("there is nothing to fit: state_cov and obs_cov are both zero, or given")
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
    return with_noise(model, *whole(Q, R)), _errors(terms, Q, R, ties)


def _errors(terms: Callable[..., Array], Q: Array, R: Array, ties: Array) -> dict[str, float]:
    """The standard error of each variance, from the rows' scores, with the correlations held."""
    groups = np.r_[ties, len(ties) + np.arange(len(R))]
    here, scores = terms(Q, R), {}
    for group in np.unique(groups).tolist():
        grown = np.sqrt(1 + 1e-6 * (groups == group))
        scores[group] = (terms(Q * grown[: len(Q)], R * grown[len(Q) :]) - here) / 1e-6
    rows = np.array([*scores.values()])
    shares = dict(zip(scores, np.sqrt(np.abs(np.linalg.pinv(rows @ rows.T, 1e-10).diagonal())), strict=True))
    names, variances = (
        [*(f"Q{i}" for i in range(len(Q))), *(f"R{j}" for j in range(len(R)))],
        np.r_[(Q**2).sum(axis=0), (R**2).sum(axis=0)],
    )
    found = zip(names, variances, groups.tolist(), strict=True)
    return {
        name: float(variance * shares[group]) for name, variance, group in found if scores[group] @ scores[group] > 1e-6
    }


def _refine(terms: Callable[..., Array], Q: _Factor, R: _Factor, max_iter: int) -> tuple[Array, Array]:
    x = maximise(lambda x: terms(Q.at(x[: Q.size]), R.at(x[Q.size :])), np.zeros(Q.size + R.size), max_iter)
    return factors.triangle(Q.at(x[: Q.size])), factors.triangle(R.at(x[Q.size :]))
