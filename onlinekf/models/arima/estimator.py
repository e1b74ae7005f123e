"""`ARIMA`: seasonal ARIMA with transfer-function inputs, fitted in batch or learnt row by row."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from ... import checks
from ...errors import InputError
from ...linalg.dense import padded
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace.likelihood import warn_of_trends
from ...statespace.system import Linear
from ...steps import passes
from ...stream.flags import backfilled, from_the_inputs_start
from ...stream.forecaster import Gated, Outlook
from ...stream.frames import first_column
from ...stream.interface.saved import Setting
from ...stream.interface.types import Freq, TableLike, TimesLike
from ...stream.layout import Laid
from ...stream.summary import Parameter
from ...stream.tables import Names
from . import fit_passes
from . import learning as arima
from .fit import CRITERIA, Problem
from .fit_report import Fit, Iteration
from .layout import InputShape, Taps
from .structure import Structure, Transfer, orders, shared_structure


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
    freq
        The period of a row, such as "15min", "h", "B", "M" or a timedelta, or "infer". Rows are then put in
        the order of their times, and skipped periods are gaps. With None, each row is one step.

    Examples
    --------
    >>> model = ARIMA((0, 1, 0), seasonal=(0, 1, 0, 4))
    >>> model.learn_many([t + [0, 5, 2, 1][t % 4] for t in range(12)])
    >>> model.forecast(4)
    [12.0, 18.0, 16.0, 16.0]
    """

    forgetting = Setting(0, 1, "(]")
    gate = Setting(0, math.inf, "()", optional=True)
    _family, _holds_inputs = arima.FAMILY, True

    def __init__(
        self,
        order: tuple[int, int, int] = (1, 0, 0),
        seasonal: tuple[int, int, int, int] | None = None,
        inputs: Mapping[Any, Transfer] | None = None,
        constant: bool | float | None = None,
        forgetting: float = 1.0,
        *,
        gate: float | None = None,
        freq: Freq = None,
    ) -> None:
        self._settings = {}
        self._set_freq(freq)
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
        self._floats = self._shape(tuple(self.inputs or ())).centred
        self._reset()

    def _reset(self) -> None:
        policy = "grow" if self.inputs is None else "fixed" if self.inputs else "ignore"
        self._start(("y",), tuple(self.inputs or ()), ("unnamed", policy))

    def _shape(self, inputs: Names) -> Structure:
        if inputs not in self._structures:
            shapes = self.inputs or dict.fromkeys(inputs, Transfer())
            seasonal = self.seasonal or (0, 0, 0, 0)
            self._structures = {inputs: shared_structure(self.order, seasonal, tuple(shapes.items()), self.constant)}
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

    def _noise(self, state: Packed, moved: Packed) -> Linear:
        """The noise's system from `state` on. `moved` has been through a step, and so has the transition."""
        r, scale = state.sizes["state"], math.sqrt(self.noise_variance) if 0 < self.noise_variance < math.inf else 1.0
        weights, rows = state["weights"] if state["started"] else np.full(r, np.inf), state["factor"][:, :r] + np.eye(r)
        transition, drift, finite = np.eye(r, k=1), np.zeros(r), np.isfinite(weights)
        transition[-1] = moved["last_row"][:r]
        drift[-1] = Taps(moved["summary"]).drift * moved["params"][0]
        return Linear(
            transition, np.eye(1, r), scale * moved["psi"][None, :r], np.zeros((0, 1)), np.zeros((r, 0)), drift,
            np.zeros(1), state["means"][-1, :r].copy(),
            scale * np.sqrt(weights[finite, None]) * rows[finite], rows[~finite],
        )  # fmt: skip

    def _outlook(self, inputs: Array) -> Outlook:
        moved, offsets = self._state.copy(), np.empty((len(inputs), 1))
        moved["frozen"] = 1.0
        for t, x in enumerate(inputs):
            moved["y"], moved["x"] = np.nan, x
            self._family.learn(moved.buffer)
            offsets[t] = moved["origin"] + moved["effects"].sum()
        return Outlook(self._noise(self._state, moved), inputs[:, :0], offsets)

    def _retrospect(self, inputs: Array) -> Outlook:
        structure, count = self._shape(self._x.names), len(inputs)
        state, params = structure.pack(), structure.public(self._state, self._state["params"])
        shapes = InputShape(state["shapes"])
        level = shapes.centred = shapes.movable = state["origin"] = 0.0
        if not structure.differences:
            level, params[0] = params[0], 0.0
        effects, tape = np.empty(inputs.shape), np.zeros((count, padded(structure.size)))
        complete = backfilled(inputs, np.zeros(inputs.shape[1]))
        for rows in count, 0:  # the second pass only stands at the start
            fit_passes.decompose(state.buffer, np.zeros(rows), complete, params, np.empty(count), effects, tape)
        state["started"] = 1.0
        return Outlook(self._noise(state, state), inputs[:, :0], level + effects.sum(axis=1, keepdims=True))

    def _hindsight(self, laid: Laid) -> tuple[Array, Array]:
        mean, std = super()._hindsight(laid)
        return mean, std * (self.noise_variance > 0)

    def _headlines(self) -> list[str]:
        return [f"ARIMA{self.order}{self.seasonal or ''}"]

    def _parameters(self) -> Iterable[Parameter]:
        variance = (
            "noise variance",
            self.noise_variance,
            self.noise_variance * math.sqrt(2 / max(1, self._state["dof"])),
        )
        return [*zip(self.params, self.params.values(), self.stderr.values(), strict=True), variance]

    def fit(
        self,
        y: TableLike,
        X: TableLike | None = None,
        criterion: str = "exact",
        start: Fit | Mapping[str, float] | ArrayLike | None = None,
        max_iter: int = 50,
        callback: Callable[[Iteration], Any] | None = None,
        *,
        tol: float = 1e-10,
        damping: float = 0.01,
        t: TimesLike | None = None,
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
            self._forget_time()
            laid = self._arranged(y, X, t)
            rows, inputs = laid.rows, laid.inputs
            for name, column in zip(self._x.names, inputs.T, strict=True):
                if np.isnan(column).all():
                    raise InputError(f"input {name!r} has no values")
            lags = [shape.delay + shape.num for shape in self._shape(self._x.names).inputs.values()]
            rows, inputs = from_the_inputs_start(rows, inputs, self._x.names, lags)
            problem = Problem(self._shape(self._x.names), rows.ravel(), inputs, criterion)
            fit = problem.solve(start, *controls, callback)
            state = self._state
            state["params"], state["held"], state["fitted"], state["gate"] = problem.params, 1, 1, 0
            passes.run(self._family, state, rows, inputs, record=False)
            state["dof"] = max(1.0, state["weight"] - (fit.nobs - fit.df))
            state["rss"], state["loglik"] = fit.noise_variance * state["dof"], fit.loglik
            state["held"], state["frozen"], state["gate"] = 0, frozen, self.gate or 0.0
        if not self._shape(self._x.names).differences:
            warn_of_trends(self.names, fit.noise[:, None])
        return _dressed(fit, laid)


def _dressed(fit: Fit, laid: Laid) -> Fit:
    """The fit with its series in the table's order, and as the same kind as `y` was, if that was a series."""

    def dress(values: Array) -> Any:
        return laid.table.wrap(laid.back(values)[:, None]) if laid.table.kind is float else laid.back(values)

    if laid.places is None and laid.table.wrap is first_column:
        return fit
    components = {name: dress(values) for name, values in fit.components.items()}
    return dataclasses.replace(fit, residuals=dress(fit.residuals), components=components, noise=dress(fit.noise))
