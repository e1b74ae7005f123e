"""`ARIMA`: seasonal ARIMA with transfer-function inputs, fitted in batch or learnt row by row."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ... import checks
from ...errors import InputError
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import passes
from ...statespace.system import Linear
from ...stream.estimator import Setting
from ...stream.forecaster import Gated, Outlook
from ...stream.tables import Names, Table
from . import learning as arima
from . import noise_filter as noise
from .fit import CRITERIA, Problem
from .fit_report import Fit, Iteration
from .structure import Structure, Transfer, orders


class ARIMA(Gated):
    """One series as the sum of its inputs' effects and seasonal ARIMA noise.

    It learns from the first row, or goes on from a `fit`. A missing input keeps its last value.

    Parameters
    ----------
    order, seasonal
        (p, d, q) and (P, D, Q, period). MA terms enter with a plus.
    inputs
        A `Transfer` for each input's name. If None, whatever inputs appear are simple regression inputs.
    constant
        The mean of the differenced noise. True estimates it, False is zero, and a number holds it fixed.
        None estimates it if nothing is differenced.
    forgetting
        Each row multiplies the weight of the past by this.
    gate
        Drop a value more than this many deviations from its prediction, but at most three in a row.

    Examples
    --------
    >>> model = ARIMA((0, 1, 0), seasonal=(0, 1, 0, 4))
    >>> model.learn_many([t + [0, 5, 2, 1][t % 4] for t in range(12)])
    >>> model.forecast(4)
    [12.0, 18.0, 16.0, 16.0]
    """

    forgetting = Setting(0, 1, "(]")
    gate = Setting(0, math.inf, "()", optional=True)
    _family = arima.FAMILY

    def __init__(
        self,
        order: tuple[int, int, int] = (1, 0, 0),
        seasonal: tuple[int, int, int, int] | None = None,
        inputs: Mapping[Any, Transfer] | None = None,
        constant: bool | float | None = None,
        forgetting: float = 1.0,
        *,
        gate: float | None = None,
    ) -> None:
        self._settings = {}
        self.forgetting, self.gate = forgetting, gate
        self.order = orders("order", order, "p d q")
        self.seasonal = None if seasonal is None else orders("seasonal", seasonal, "P D Q period")
        if self.seasonal and any(self.seasonal[:3]) and self.seasonal[3] < 2:
            raise ValueError(f"seasonal orders need a period of at least 2, and the period is {self.seasonal[3]}")
        if inputs is not None and not (
            isinstance(inputs, Mapping) and all(isinstance(shape, Transfer) for shape in inputs.values())
        ):
            raise TypeError(f"inputs must be a dict with a Transfer for each name, not {inputs!r}")
        self.inputs = None if inputs is None else dict(inputs)
        if isinstance(constant, bool | np.bool_):
            constant = bool(constant)
        elif constant is not None:
            constant = checks.number("constant", constant, -1e140, 1e140)
        self.constant = constant
        self._structures: dict[Names, Structure] = {}
        self._reset()

    def _reset(self) -> None:
        policy = "grow" if self.inputs is None else "fixed" if self.inputs else "ignore"
        self._start(("y",), tuple(self.inputs or ()), ("unnamed", policy))

    def _shape(self, inputs: Names) -> Structure:
        if inputs not in self._structures:
            shapes = self.inputs or dict.fromkeys(inputs, Transfer())
            self._structures = {inputs: Structure(self.order, self.seasonal or (0, 0, 0, 0), shapes, self.constant)}
        return self._structures[inputs]

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        return self._shape(inputs).pack()

    @property
    def params(self) -> dict[str, float]:
        """The current estimates, named as in `Fit.params`."""
        structure = self._shape(self._x.names)
        return structure.named(structure.public(self._state, self._state["params"]))

    def _errors(self) -> Array:
        """Rows F, with F'F the parameters' covariance in units of the noise variance."""
        information, d = self._state["information"], self._state.sizes["param"]
        scale = np.divide(1.0, np.sqrt(information), out=np.zeros(d), where=information > 0)
        return solve_triangular(self._state["triangle"][:, :d], np.diag(scale), unit_diagonal=True).T

    @property
    def stderr(self) -> dict[str, float]:
        """Their standard errors, from the information that the recursion has gathered."""
        structure = self._shape(self._x.names)
        errors = np.linalg.norm(structure.public(self._state, self._errors(), origin=False), axis=0)
        known = (self._state["information"] > 0) & (self.noise_variance < math.inf)
        return structure.named(np.where(known, errors * math.sqrt(min(self.noise_variance, 1e300)), np.inf))

    @property
    def noise_variance(self) -> float:
        """The variance of the shocks; infinite while nothing is known of it."""
        return self._state["rss"] / self._state["dof"] if self._state["dof"] > 0 else math.inf

    def _needed(self, horizon: int) -> list[int]:
        return [horizon - shape.delay for shape in self._shape(self._x.names).inputs.values()]

    def _ahead(self, inputs: Array) -> tuple[Linear, Array, Array]:
        """The noise's system in units of its deviation; and each coming row's offset and gradient."""
        state, r = self._state, self._state.sizes["state"]
        offsets, gradients = np.empty((len(inputs), 1)), np.empty((len(inputs), state.sizes["param"]))
        mean, weights, rows = state["means"][-1, :r].copy(), state["weights"].copy(), state["factor"][:, :r] + np.eye(r)
        if not state["started"]:
            weights[:] = np.inf
        with self._trial():
            self.freeze()
            for t, x in enumerate(inputs):
                state["y"], state["x"] = np.nan, x
                self._family.learn(self._buffer)
                offsets[t], gradients[t] = state["origin"] + state["effects"].sum(), state["gradient"][:-1]
        transition, drift, finite = np.eye(r, k=1), np.zeros(r), np.isfinite(weights)
        transition[-1], drift[-1] = state["last_row"][:r], state["summary"][noise.DRIFT] * state["params"][0]
        system = Linear(
            transition, np.eye(1, r), state["psi"][None, :r].copy(), np.zeros((0, 1)), np.zeros((r, 0)), drift,
            np.zeros(1), mean, np.sqrt(weights[finite, None]) * rows[finite], rows[~finite],
        )  # fmt: skip
        return system, offsets, gradients

    def _outlook(self, inputs: Array) -> Outlook:
        system, offsets, _ = self._ahead(inputs)
        scale = math.sqrt(self.noise_variance) if 0 < self.noise_variance < math.inf else 1.0
        system = dataclasses.replace(system, state_noise=scale * system.state_noise, factor=scale * system.factor)
        return Outlook(system, inputs[:, :0], offsets)

    def _forecast_covs(self, inputs: Array) -> Iterator[Array]:
        """Unless frozen, adds the parameters' uncertainty. An error in a polynomial acts like a shock."""
        system, _, gradients = self._ahead(inputs)
        series, errors, variance = self._state.sizes["series"] - 1, self._errors(), self.noise_variance
        carried = np.zeros((gradients.shape[1] - series, len(system.mean)))
        for gradient, cov in zip(gradients, system.forecast_covs(), strict=False):
            if variance == math.inf or cov[0, 0] == math.inf:
                yield np.full((1, 1), np.inf)
            elif self.frozen:
                yield variance * cov
            else:
                carried = carried @ system.transition.T + gradient[series:, None] * system.state_noise
                spread = errors @ np.r_[gradient[:series], carried[:, 0]]
                yield variance * (1 + 2 / self._state["dof"]) * (cov + spread @ spread)

    def fit(
        self,
        y: Any,
        X: Any = None,
        criterion: str = "exact",
        start: Any = None,
        max_iter: int = 50,
        callback: Callable[[Iteration], Any] | None = None,
        *,
        tol: float = 1e-10,
        damping: float = 0.01,
    ) -> Fit:
        """Start afresh from a batch fit to `y`, which may have gaps, and stand at its end.

        Parameters
        ----------
        criterion
            "least-squares", "exact" or "marginal".
        start
            A `Fit`, a dict like its `params`, or a vector like its `box_jenkins()`. If None, several are tried.
        max_iter
            With zero, only the constant, the simple inputs and the nuisance parameters are estimated.
        callback
            Is given each iteration's `number`, `objective` and `params`, as one named tuple.
        tol, damping
            The fit stops when a step promises less than `tol` of the objective. Marquardt's first damping.
        """
        checks.choice("criterion", criterion, CRITERIA)
        controls = (
            checks.integer("max_iter", max_iter),
            checks.number("tol", tol, 0, 1),
            checks.number("damping", damping),
        )
        frozen = self.frozen
        with self._all_or_nothing():
            if self._state["rows"] or self._y.policy != "unnamed" or self._x.size:
                self._reset()
            table, rows, inputs = self._arranged(y, X)
            for name, column in zip(self._x.names, inputs.T, strict=True):
                if np.isnan(column).all():
                    raise InputError(f"input {name!r} has no values")
            problem = Problem(self._shape(self._x.names), rows.ravel(), inputs, criterion)
            fit = problem.solve(start, *controls, callback)
            state = self._state
            state["params"], state["held"], state["fitted"], state["gate"] = problem.params, 1, 1, 0
            passes.run(self._family, state, rows, inputs, record=False)
            state["dof"] = max(1.0, state["weight"] - (fit.nobs - fit.df))
            state["rss"], state["loglik"] = fit.noise_variance * state["dof"], fit.loglik
            state["held"], state["frozen"], state["gate"] = 0, frozen, self.gate or 0.0
        return _dressed(fit, table)


def _dressed(fit: Fit, table: Table) -> Fit:
    """The fit with its series as the same kind as `y` was, if that was a labelled series."""
    if table.kind is not float or isinstance(residuals := table.wrap(fit.residuals[:, None]), np.ndarray):
        return fit
    components = {name: table.wrap(values[:, None]) for name, values in fit.components.items()}
    return dataclasses.replace(fit, residuals=residuals, components=components, noise=table.wrap(fit.noise[:, None]))
