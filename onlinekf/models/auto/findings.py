"""What `Auto` has found, read off its state."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from ...runtime.fields import offset_of
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...stream.summary import Parameter
from ...stream.tables import Names
from . import layout as f
from .layout import Channel, Season

_EVIDENCE = 25.0  # what a season's features must explain in some regression, in variances of its error
_VARIANCE = np.pi / 2  # examples are weighted by their mean absolute error, whose square is this much smaller


def _coefficients(state: Packed, j: int, band: int) -> tuple[Array, Array]:
    """A regression's coefficients, and rows F with FF' their covariance."""
    d, number = state.sizes["column"] - 1, j * f.BANDS + band
    triangle, weights = state["triangles"][number * d :][:d], state["information"][number, :d]
    inverse = solve_triangular(triangle[:, :d], np.eye(d), unit_diagonal=True)
    return inverse @ triangle[:, d], inverse * np.sqrt(
        np.divide(_VARIANCE, weights, out=np.zeros(d), where=weights > 0)
    )


def seasons_in_use(state: Packed) -> set[float]:
    """Those that were asked for or found; and those of the calendar whose steps help to forecast a channel."""
    seasons = state["season"]
    found = {period for period, _, _, found in seasons.tolist() if period and (found or not state["automatic"])}
    found |= {count * (state["calendar"][int(unit)] if unit else 1.0) for count, unit in state["wanted"].tolist()} - {
        0.0
    }
    d = state.sizes["column"] - 1
    for number in np.flatnonzero(seasons[:, offset_of(Season, "period")]).tolist():
        later = [
            k
            for k in range(f.SEASONS)
            if not 0 < seasons[k, offset_of(Season, "period")] < seasons[number, offset_of(Season, "period")]
        ]
        left_out = {
            c
            for k in later
            for c in [
                *range(f.far_columns(k), f.far_columns(k) + f.FAR_EACH),
                *range(f.near_columns(k), f.near_columns(k) + f.NEAR_EACH),
            ]
        }
        steps = [f.far_columns(number) + f.FAST_STEP, f.far_columns(number) + f.SLOW_STEP]
        columns = [*sorted(set(range(d)) - left_out), *steps, d]  # so a day counts, though the week holds it too
        for weights, triangle in zip(state["information"], state["triangles"].reshape(-1, d, d + 1), strict=True):
            if (period := float(seasons[number, offset_of(Season, "period")])) in found:
                break
            factor = np.sqrt(weights[:d, None]) * (triangle + np.eye(d, d + 1))
            tail = np.asarray(np.linalg.qr(factor[:, columns], mode="r"))[-3:-1, -3:]
            if tail[:, 2] @ tail[:, 2] > _EVIDENCE * _VARIANCE and np.linalg.solve(tail[:, :2], tail[:, 2]).sum() > 0.2:
                found.add(period)
    return found


def correlations(weights: Array, triangle: Array, n: int) -> Array:
    """Of the channels' one-step errors."""
    rows, found = np.sqrt(weights)[:, None] * (triangle[: len(weights)] + np.eye(len(weights))), np.eye(n)
    rows /= np.linalg.norm(rows, axis=0)
    found[: len(rows), : len(rows)] = rows.T @ rows
    return found


def effects(state: Packed, names: Names, inputs: Names) -> Iterator[Parameter]:
    """Of the one-step regression, what a user can read."""
    for j, name in enumerate(names):
        coef, rows = _coefficients(state, j, 0)
        errors, channel = np.linalg.norm(rows, axis=1), state["channel"][j]
        yield f"typical one-step error[{name}]", channel[offset_of(Channel, "slow_error")], np.nan
        for number in np.flatnonzero(state["season"][:, offset_of(Season, "period")]).tolist():
            steps = [f.far_columns(number) + f.FAST_STEP, f.far_columns(number) + f.SLOW_STEP]
            yield (
                f"weight of season {state['season'][number, offset_of(Season, 'period')]:g}[{name}]",
                coef[steps].sum(),
                float(np.linalg.norm(rows[steps].sum(axis=0))),
            )
        if len(names) > 1:
            yield f"weight of the other channels[{name}]", coef[f.LEAD], errors[f.LEAD]
        for i, source in enumerate(inputs, len(coef) - len(inputs)):
            yield f"effect of {source}[{name}]", coef[i], errors[i] or np.inf
