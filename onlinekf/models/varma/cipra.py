"""Cipra and Motyková's methods: their start and their standard errors. `cipra_kernel` has the equations."""

import itertools
import math
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ... import checks
from ...errors import InputError
from ...linalg import factors
from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from . import cipra_kernel
from .method import Method, Standing

VARIANTS = {
    "cipra": cipra_kernel.PLAIN,
    "cipra-refined": cipra_kernel.REFINED,
    "cipra-componentwise": cipra_kernel.COMPONENTWISE,
}


class Cipra(Method):
    family = cipra_kernel.FAMILY

    def __init__(self, p: int, q: int, name: str, start_coef: Any, start_cov: Any, start_noise_cov: Any) -> None:
        super().__init__(p, q)
        self.variant = VARIANTS[name]
        self.start_coef, self.start_cov, self.start_noise_cov = start_coef, start_cov, start_noise_cov
        check_size(2 * self.columns(1, 0) ** 2)
        if any(value is not None for value in (start_coef, start_cov, start_noise_cov)):  # check them now
            n = max(np.shape(start_coef)[-1:] + np.shape(start_noise_cov)[-1:], default=1)
            self.allocate(math.isqrt(len(start_cov) // max(1, p + q)) if np.ndim(start_cov) else n, 0, None)

    def allocate(self, n: int, k: int, before: Packed | None) -> Packed:
        check_size(2 * (n * self.columns(n, k)) ** 2)
        axes = self.axes(n, k)
        each = axes["column" if self.variant == cipra_kernel.COMPONENTWISE else "regressor"]
        state = Packed(self.family.layout, axes | {"unknown": [*itertools.product(range(n), each), "y"]})
        if n:
            self._begin(state, n, k, len(each), before["weight"] if before else 1.0)
        state["method"], state["weight"] = self.variant, 1.0
        return state

    def _begin(self, state: Packed, n: int, k: int, each: int, weight: float) -> None:
        lags, d = self.p + self.q, state.sizes["regressor"]
        sigma = 1.0 if self.start_noise_cov is None else self.start_noise_cov
        noise = factors.covariance("start_noise_cov", sigma, None, n)[1]
        if not np.diag(noise).all():
            raise ValueError("start_noise_cov must be positive definite")
        unit = noise / np.diag(noise)[:, None]
        state["noise"], state["sum_weights"], state["sum_triangle"] = (
            noise,
            weight * np.diag(noise) ** 2,
            np.triu(unit, 1),
        )
        if self.start_coef is not None:
            given = checks.finite("start_coef", self.start_coef)
            if given.size != lags * n * n:
                raise InputError(f"start_coef must have shape {(lags, n, n)}, not {given.shape}")
            state["coef"][1 + k :] = given.reshape(lags, n, n).transpose(0, 2, 1).reshape(-1, n)
        unknowns = state["coef"].T
        if each > d:
            lead = solve_triangular(unit.T, np.eye(n), lower=True)
            unknowns = np.hstack([lead @ unknowns, np.tril(lead, -1)])
        cov = 1.0 if self.start_cov is None else self.start_cov
        if np.ndim(cov) == 0:
            state["information"][:-1] = state["prior"][:-1] = 1 / checks.number("start_cov", cov, ends="()")
        else:
            places = np.arange(n * each).reshape(n, each)[:, 1 + k : d].reshape(n, lags, n).transpose(1, 0, 2).ravel()
            rows = np.eye(n * each)
            root = factors.covariance("start_cov", cov, None, len(places))[1]
            if not np.diag(root).all():
                raise ValueError("start_cov must be positive definite")
            rows[np.ix_(places, places)] = solve_triangular(root.T, np.eye(len(root)), lower=True)
            rows = factors.triangle(rows)
            state["information"][:-1] = state["prior"][:-1] = np.diag(rows) ** 2
            state["triangle"][:-1, :-1] = np.triu(rows / np.diag(rows)[:, None], 1)
        state["unknowns"][:-1] = b = unknowns.ravel()
        state["triangle"][:-1, -1] = b + state["triangle"][:-1, :-1] @ b

    def standing(self, state: Packed) -> Standing:
        coef, certain = state["coef"].copy(), np.zeros((0, state.sizes["window"]))
        return Standing(coef, certain, coef[0].copy(), np.zeros(state.sizes["channel"], bool))

    def stderr(self, state: Packed) -> Array:
        n, d = state.sizes["channel"], state.sizes["regressor"]
        each = (state.sizes["unknown"] - 1) // max(n, 1)
        rows = solve_triangular(
            state["triangle"][:-1, :-1], np.diag(state["information"][:-1] ** -0.5), unit_diagonal=True
        )
        rows = rows.reshape(n, each, n * each)
        if each > d:  # the reduced form, by the delta method
            lead = np.eye(n) + state["unknowns"][:-1].reshape(n, each)[:, d:]
            rows = rows[:, :d] - np.einsum("rk,iks,ik->irs", state["coef"], rows[:, d:], np.tri(n, k=-1))
            rows = np.linalg.solve(lead, rows.reshape(n, -1)).reshape(n, d, -1)
        return np.linalg.norm(rows, axis=2).T.reshape(d, n)

    def check_fit(self) -> None:
        raise ValueError("fit needs method='filter': the paper's methods take start_coef instead")
