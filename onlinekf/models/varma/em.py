"""The default method: online EM through a square-root filter. `em_kernel` has its step."""

import itertools
from typing import Any

import numpy as np

from ...linalg.dense import padded
from ...linalg.factors import coefficient_variances
from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from . import em_kernel
from .method import Method, Standing
from .slow_channels import PARTNERS, ROWS_EACH, Pace


class OnlineEM(Method):
    family = em_kernel.FAMILY

    def __init__(self, p: int, q: int, name: str, *start: Any) -> None:
        super().__init__(p, q)
        if any(value is not None for value in start):
            raise ValueError("start_coef, start_cov and start_noise_cov are for the paper's methods only")
        check_size(6 * self.columns(1, 0) ** 2)

    def allocate(self, n: int, k: int, before: Packed | None) -> Packed:
        check_size(6 * self.columns(n, k) ** 2)
        size = n * (self.p + self.q)
        axes = self.axes(n, k) | {"joint": padded(n) + padded(size), "source": n + size}
        partners = range(min(n, PARTNERS))
        terms = ["1", "own", *itertools.product(partners, ("change", "last")), *range(min(k, PARTNERS)), "y"]
        rows = [*itertools.product(range(n), [*(("row", i) for i in range(ROWS_EACH)), *terms])]
        axes |= {"partner": len(partners), "slow_term": terms, "slow_row": rows}
        return Packed(self.family.layout, axes)

    def upgrade(self, state: Packed) -> None:
        state["by_pivots"] = 1.0
        state["observed"] = state["live"] * (1 - state["guessed"] / (state["count"] or 1.0))
        pace, live = Pace(state["pace"]), state["live"] > 0
        pace.adjacent, pace.values = 1.0 * live, state["count"] * live

    def standing(self, state: Packed) -> Standing:
        coef, n = state["coef"].copy(), state.sizes["channel"]
        damping = (state["damping"] or 1.0) ** np.repeat(np.arange(1, self.p + 1), n)
        coef[1 + state.sizes["input"] :][: n * self.p] *= damping[:, None]
        return Standing(coef, state["factor"][: int(state["sources"])], coef[0] + state["anchor"], state["live"] == 0)

    def stderr(self, state: Packed) -> Array:
        variances = coefficient_variances(state["information"][: state.sizes["regressor"]], state["triangle"])[:, None]
        noise = np.diag(state["noise"].T @ state["noise"]) * state["square"] / (state["count"] or 1.0)
        # The statistics count every row. A coefficient is known from those in which its channel was seen, and
        # its lag seen or, as that lag has neighbours, half known.
        seen = state["observed"] / np.maximum(state["live"], 1e-300)
        shares = np.outer(np.r_[np.ones(1 + state.sizes["input"]), np.tile(np.sqrt(seen), self.p + self.q)], seen)
        known = np.isfinite(variances) & (shares > 0)
        return np.sqrt(np.where(known, np.nan_to_num(variances, posinf=0) * noise / np.maximum(shares, 1e-9), np.inf))
