"""G13BEC: the batch fit of a seasonal ARIMA model with transfer-function inputs.

The constant, the omegas and the nuisances enter linearly, and are solved for at every trial. The search
is over the polynomials' partial autocorrelations, where the stable region is a box.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ... import checks
from ...errors import ConvergenceWarning, InputError
from ...linalg.dense import padded
from ...runtime.packed import check_size
from ...runtime.pointers import Array
from . import fit_passes as whitening
from .fit_report import Fit, Iteration
from .fit_toeplitz import Toeplitz
from .marquardt import Minimum, minimise, neighbours
from .structure import Structure

CRITERIA = "least-squares", "exact", "marginal"
_COLLINEAR = 1e6  # in units of the kernel's floor: what is left of a column is under 1e-10 of it


class Problem:
    """One series, one model and one criterion."""

    def __init__(self, structure: Structure, y: Array, inputs: Array, criterion: str) -> None:
        self.structure, self.y, self.inputs, self.criterion = structure, y, inputs, criterion
        seen = y[~np.isnan(y)]
        self.estimated = len(structure.labels) - 1 + structure.free_constant
        if len(seen) <= (needed := sum(structure.differences) + self.estimated) or len(y) < structure.size:
            raise InputError(
                f"the series is too short for its orders: it has {len(seen)} values, and needs at least "
                f"{max(needed + 1, structure.size)}"
            )
        check_size(len(y) * (structure.size + 3.0 * self.estimated), "the series, for a model of this size,")
        self.state = structure.pack()
        if structure.centred:
            self.state["origin"] = seen[0]
        self.params = self.state["params"].copy()
        self.free = structure.linear if structure.linear > 1 or structure.free_constant else 0
        self.regressors = np.empty((len(y), structure.linear))
        pays = Toeplitz.pays(structure, y, len(y) - len(seen), criterion)
        self.toeplitz = Toeplitz(structure, self.state, y, inputs) if pays else None

    def whiten(self, partials: Array, free: int) -> tuple[Array, Array, Array]:
        """For each row of partial autocorrelations: all parameters, the residuals, and the kernel's sums."""
        trials, linear = np.empty((len(partials), len(self.params))), self.structure.linear
        trials[:, :linear], trials[:, linear:] = self.params[:linear], self.structure.from_partials(partials)
        residuals, sums = np.empty((len(trials), len(self.y))), np.empty((len(trials), 3))
        whitening.whiten(
            self.state.buffer, self.y, self.inputs, trials, free, self.structure.marginal, residuals, sums,
            self.regressors,
        )  # fmt: skip
        return trials, residuals, sums

    def factor(self, sums: Array) -> Array:
        """What the criterion multiplies S by."""
        if self.criterion == "marginal":
            k = self.structure.marginal - 1 + self.structure.free_constant
            return np.exp((sums[:, 1] + sums[:, 2]) / (sums[:, 0] - k))
        return np.exp(sums[:, 1] / sums[:, 0] * (self.criterion == "exact"))

    def residuals(self, partials: Array) -> Array:
        residuals, sums = self.toeplitz(partials) if self.toeplitz else self.whiten(partials, self.free)[1:]
        residuals *= np.sqrt(self.factor(sums))[:, None]
        return residuals

    def settle(self, partials: Array) -> None:
        """Solve for the linear parameters, so that later solves are small corrections."""
        self.params = self.whiten(partials[None], self.free)[0][0]

    def check_rank(self) -> None:
        lost = self.state["information"] <= _COLLINEAR * self.state["floor"]
        for name, place in self.structure.names.items():
            if place < self.free and lost[place]:
                raise InputError(
                    f"the inputs are collinear: {name!r} adds nothing to the other inputs, the constant and the "
                    "differencing"
                )

    def read_start(self, start: Any) -> Array:
        """Take in the omegas of start values, and return their polynomials as partial autocorrelations."""
        structure, values = self.structure, np.zeros(len(self.params))
        start = start.params if isinstance(start, Fit) else start
        if isinstance(start, Mapping):
            for name, value in start.items():
                if name not in structure.names:
                    raise ValueError(f"start has no parameter {name!r}: the model has {list(structure.names)}")
                values[structure.names[name]] = checks.number(f"start[{name!r}]", value, -math.inf, ends="()")
        else:
            given, order = checks.finite("start", start), structure.source_order
            if given.shape not in ((len(order),), (len(order) - 1,)):
                raise ValueError(f"start must hold {len(order)} values, in the order of Fit.box_jenkins()")
            values[order[: len(given)]] = given * structure.source_signs[: len(given)]
        self.params[structure.unnamed :] = values[structure.unnamed :]
        return structure.to_partials(values[structure.linear :])

    def solve(
        self, start: Any, max_iter: int, tol: float, damping: float, callback: Callable[[Iteration], Any] | None
    ) -> Fit:
        """Fit, and leave the kernels' parameters in `params`."""
        structure = self.structure
        x, *others = structure.starts() if start is None else [self.read_start(start)]
        if start is not None and not max_iter:
            self.free = min(self.free, structure.unnamed)
        if self.free:
            self.settle(x)
            self.check_rank()

        def report(number: int, x: Array, value: float) -> None:
            params = structure.public(self.state, self.whiten(x[None], self.free)[0][0])
            callback(Iteration(number, value, structure.named(params)))  # type: ignore[misc]

        best = Minimum(x, 0.0, 0, not len(x))
        if max_iter and len(x):
            with np.errstate(all="ignore"):
                if others:
                    found = [minimise(self.residuals, x, max_iter, tol, damping) for x in (x, *others)]
                    least = np.nanmin([minimum.value for minimum in found])
                    x, best = next(
                        pair for pair in zip((x, *others), found, strict=True) if pair[1].value <= least * (1 + 2 * tol)
                    )
                if callback or not others:
                    best = minimise(self.residuals, x, max_iter, tol, damping, report if callback else None)
            if not best.converged:
                message = f"the fit did not converge in {max_iter} iterations; pass it as start= to go on"
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return self._describe(best)

    def _describe(self, best: Minimum) -> Fit:
        structure, y, linear = self.structure, self.y, self.structure.linear
        if self.free:
            self.settle(best.x)
        points, steps = neighbours(best.x)
        trials, residuals, sums = self.whiten(points, 0)
        self.params, white, count = trials[-1], residuals[-1], int(sums[-1, 0])
        if linear > 1 or structure.free_constant:
            sums = self.whiten(best.x[None], linear)[2]
        else:
            self.regressors[:] = 0.0
        rss, df = float(white @ white), count - self.estimated
        if df < 1:
            raise InputError("the series is too short for its orders: too few values are left after differencing")
        jacobian = np.vstack([-self.regressors.T, (residuals[:-1] - white) / steps[:, None]])
        moves = np.eye(len(self.params))
        moves[linear:] = (trials[:-1] - trials[-1]) / steps[:, None]
        root = _inverse_factor(jacobian.T) @ structure.public(self.state, moves, origin=False)
        shocks, effects = np.empty(len(y)), np.empty(self.inputs.shape)
        tape = np.zeros((len(y), padded(structure.size)))
        whitening.decompose(self.state.buffer, y, self.inputs, self.params, shocks, effects, tape)
        if simple := structure.simple:
            effects[:, simple] += self.params[1 : structure.marginal] * self.state["origins"][simple]
        params, places = structure.public(self.state, self.params), list(structure.names.values())
        norms = np.linalg.norm(root, axis=0)
        unit = root[:, places] / np.where(norms[places] > 0, norms[places], 1.0)
        loglik = -0.5 * (count * (math.log(2 * math.pi * rss / count) + 1) + sums[-1, 1]) if rss else math.inf
        return Fit(
            params=structure.named(params),
            stderr=structure.named(np.where(norms > 0, norms * math.sqrt(rss / df), np.inf)),
            corr=unit.T @ unit,
            criterion=self.criterion,
            rss=rss,
            objective=rss * float(self.factor(sums)[-1]),
            df=df,
            nobs=count,
            loglik=float(loglik),
            iterations=best.iterations,
            converged=best.converged,
            residuals=shocks,
            components=dict(zip(structure.inputs, effects.T, strict=True)),
            noise=y - effects.sum(axis=1),
            _source=params[structure.source_order] * structure.source_signs + 0.0,
            _white=white,
            _arma=len(self.params) - structure.series,
        )


def _inverse_factor(jacobian: Array) -> Array:
    """Rows F with F'F the inverse of J'J. A column of zeros gets zeros."""
    norms = np.sqrt(np.square(jacobian).sum(axis=0))
    (used,) = norms.nonzero()
    out, norms = np.zeros((len(used), len(norms))), norms[used]
    if len(used):
        _, values, axes = np.linalg.svd(jacobian[:, used] / norms, full_matrices=False)
        out[:, used] = axes / (np.maximum(values, 1e-12)[:, None] * norms)
    return out
