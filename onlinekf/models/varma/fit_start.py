"""A batch fit as the default method's state: which channels it takes, and how streaming goes on from it."""

from collections.abc import Hashable, Sequence

import numpy as np

from ...errors import InputError
from ...linalg.factors import triangle
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...steps import passes
from ...stream.flags import backfilled
from .em import OnlineEM
from .em_kernel import FAMILY
from .fit import Varma, fit_varma

_REDUNDANT = 1e-6  # a channel is a combination of others if they leave this share of its deviation


def _streamed(state: Packed, rows: Array, inputs: Array) -> Varma:
    """The online estimates for these rows alone, with their intercept measured from zero."""
    p, k = state.sizes["p"], inputs.shape[1]
    fresh = OnlineEM(p, state.sizes["window"] // state.sizes["channel"] - p, "filter").allocate(rows.shape[1], k, None)
    fresh["intercept"], fresh["forgetting"], fresh["gate"] = state["intercept"], state["forgetting"], state["gate"]
    passes.run(FAMILY, fresh, np.ascontiguousarray(rows), inputs, record=False)
    coef, origin, n = fresh["coef"].copy(), fresh["origin"], rows.shape[1]
    coef[0] += origin[:n] - np.r_[origin[n:], np.tile(origin[:n], p)] @ coef[1 : 1 + k + n * p]
    return Varma(coef, fresh["noise"].copy(), p, k)


def _combinations(centred: Array, live: list[int], intercept: bool) -> tuple[list[int], Array, Array]:
    """The live channels that the earlier ones do not imply; each channel's weights on those; and its offset."""
    kept, n = list[int](), centred.shape[1]
    weights, offsets = np.zeros((n, n)), np.zeros(n)
    for j in live:
        both = centred[~np.isnan(centred[:, [*kept, j]]).any(axis=1)]
        if kept and len(both) > 2 * len(kept) + 4 and (spread := both[:, j].std()):
            design = np.c_[both[:, kept], np.full(len(both), float(intercept))]
            units = np.maximum(np.abs(design).max(axis=0), 1e-300)
            found = np.linalg.lstsq(design / units, both[:, j])[0] / units
            if np.abs(design @ found - both[:, j]).max() < _REDUNDANT * spread:
                weights[kept, j], offsets[j] = found[:-1], found[-1]
                continue
        kept.append(j)
        weights[j, j] = 1.0
    return kept, weights[kept], offsets


def fit_state(state: Packed, names: Sequence[Hashable], rows: Array, inputs: Array, max_iter: int) -> None:
    """Channels that are empty, constant, very short or implied by others take no part, and lose nothing."""
    (d, n), k, p, intercept = state["coef"].shape, inputs.shape[1], state.sizes["p"], bool(state["intercept"])
    counts, lags = (~np.isnan(rows)).sum(axis=0), (d - 1 - k) // n
    low, high = np.fmin.reduce(rows), np.fmax.reduce(rows)
    needed = 1 + k + int((high > low).sum()) * (lags + 1)
    live = np.flatnonzero((high > low) & (counts > needed)).tolist()
    if not live and (high > low).any() or not counts.any():
        raise InputError(f"channel {names[counts.argmax()]!r} is too short: it needs over {needed} values")
    complete, means = backfilled(inputs, np.zeros(k)), np.nansum(rows, axis=0) / np.maximum(counts, 1)
    first = int((~np.isnan(rows)).any(axis=1).argmax()) if k else 0  # or guessed inputs would drive the first value
    level = np.r_[
        np.where(high > low, means, np.nan_to_num(low)),
        np.where(np.ptp(complete, axis=0) > 0, complete[first:].mean(axis=0), complete[0]),
    ]
    centre, coef, noise, loglik = level * intercept, np.zeros((d, n)), np.zeros((2 * n, n)), 0.0
    if live:
        kept, weights, offsets = _combinations(rows - centre[:n], live, intercept)
        centre[:n] += offsets
        centred = np.ascontiguousarray((rows - centre[:n])[first:, kept]), (complete - centre[n:])[first:]
        best = fit_varma(_streamed(state, *centred), intercept, *centred, max_iter)
        places = [*range(1 + k), *(1 + k + lag * n + j for lag in range(lags) for j in kept)]
        coef[places], noise[: len(kept)], loglik = (
            best.coef @ weights,
            best.noise @ weights,
            best.logliks(*centred).sum(),
        )
    for j in set(np.flatnonzero(counts).tolist()) - set(live):  # a random walk
        seen = np.flatnonzero(~np.isnan(rows[:, j]))
        noise[n + j, j] = np.sqrt(np.sum(np.diff(rows[seen, j]) ** 2) / max(1, np.ptp(seen)))
        coef[1 + k + j : 1 + k + n * p][:1, j] = 1.0
    _stand_at(state, coef, triangle(noise), centre, level, counts > 0, rows, complete)
    state["loglik"] = loglik


def _stand_at(
    state: Packed, coef: Array, noise: Array, centre: Array, level: Array, seen: Array, rows: Array, inputs: Array
) -> None:
    """One pass at the optimum gathers the statistics, whose solution is then set to that optimum."""
    (d, n), k = coef.shape, inputs.shape[1]
    state["coef"], state["noise"], state["origin"], state["held"] = coef, noise, centre, 1
    state["age"], state["last"] = np.r_[seen, np.ones(k)], centre
    state["live"], state["low"], state["high"] = 1e-9 * seen, level[:n], level[:n]
    still = np.flatnonzero(seen & ~noise.any(axis=0))
    for lag in range(state.sizes["p"]):
        state["window"][lag * n + still] = (level - centre)[still]
    passes.run(FAMILY, state, rows, inputs, record=False)
    steps = coef - np.eye(d, n, k=-1 - k) * (state.sizes["p"] > 0) * seen
    upper, pivots = state["triangle"], np.diag(noise)
    pivots = np.where(pivots > 1e-9 * np.linalg.norm(noise, axis=0), pivots, 0.0)
    upper[:d, d:] = steps + upper[:d, :d] @ steps
    upper[d:, d:] = np.triu(noise / np.where(pivots > 0, pivots, np.inf)[:, None], 1)
    state["dof"] = max(1.0, state["count"] + 1 - d)
    state["information"][d:], state["live"], state["held"] = state["dof"] * pivots**2, state["count"] * seen, 0
