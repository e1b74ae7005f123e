"""How many factors a panel has.

Schwarz's criterion chooses, if it is clear: one more factor then adds no more than chance would. Real panels often have
no such number, as each further factor explains some small group of series. Then, if there are slow series, which are
what a nowcast is for, the number that predicts those best is chosen from the ones up to Schwarz's.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import ConvergenceWarning
from ...runtime.pointers import Array
from ...steps import passes
from ...stream.tables import Names
from . import learning
from .fit import fit_panel, varying_series
from .structure import Panel

MOST_FACTORS = 8
_CHANCE = 2.5  # times the gain in log-likelihood that useless parameters give on average


class Candidate(NamedTuple):
    panel: Panel
    loglik: float
    slow_misfit: float  # minus the log-likelihood of the slow series' one-step errors
    slow_values: int


def rows_needed(factors: int, p: int) -> int:
    return factors * (p + 1) + p + 3


def _candidate(panel: Panel, names: Names, rows: Array, max_iter: int, tol: float) -> Candidate:
    state = panel.pack(names)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # a spare factor converges slowly
        loglik = fit_panel(panel, names, rows, state, max_iter, tol)[-1]
    state["frozen"] = 1.0
    errors = passes.run(learning.FAMILY, state, rows, np.empty((len(rows), 0))).predicted - rows
    slow = [column[~np.isnan(column)] for column in errors[:, state["slow"][:, 0] > 0].T]
    misfit = sum(0.5 * len(each) * math.log(np.mean(each**2)) for each in slow if each.any())
    return Candidate(panel, loglik, misfit, sum(map(len, slow)))


def _parameters(factors: int, p: int, series: int) -> float:
    """The loadings and the factors' dynamics, less what a rotation leaves free."""
    return series * factors + p * factors**2 - factors * (factors - 1) / 2


def choose_factors(p: int, aggregate: Mapping[Any, Any], names: Names, rows: Array, max_iter: int, tol: float) -> int:
    series = varying_series(rows)
    found: list[Candidate] = []
    scores: list[float] = []
    for r in range(1, MOST_FACTORS + 1):
        if r > 1 and (2 * r >= series or len(rows) < 2 * rows_needed(r, p)):
            break
        found.append(_candidate(Panel(r, p, aggregate), names, rows, max_iter, tol))
        scores.append(found[-1].loglik - 0.5 * math.log(len(rows)) * _parameters(r, p, series))
        added = _parameters(r, p, series) - _parameters(r - 1, p, series)
        if r > 1 and found[-1].loglik - found[-2].loglik < _CHANCE * added / 2:
            return int(np.argmax(scores)) + 1
    found = found[: int(np.argmax(scores)) + 1]
    if not found[0].slow_values:
        return len(found)
    slow_series = len(aggregate)
    price = 0.5 * slow_series * math.log(found[0].slow_values / slow_series)  # of their loadings on one more factor
    return min(found, key=lambda each: each.slow_misfit + price * each.panel.r).panel.r
