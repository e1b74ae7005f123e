"""`VARMA`: a vector autoregression with moving-average terms, learnt row by row through gaps."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...errors import InputError
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace.description import StateSpace
from ...statespace.dynamics import spectral_radius, started_stationary
from ...statespace.likelihood import warn_of_trends
from ...statespace.system import Linear
from ...stream.flags import backfilled, from_the_inputs_start, held
from ...stream.forecaster import Gated, Outlook
from ...stream.interface.saved import Setting
from ...stream.interface.types import Freq, TableLike, TimesLike
from ...stream.summary import Parameter
from ...stream.tables import Names
from . import cipra
from .em import OnlineEM
from .fit import Varma
from .fit_start import fit_state
from .method import Method

METHODS = "filter", *cipra.VARIANTS


class VARMA(Gated):
    """y_t = c + Gx_t + ar_1 y_{t-1} + ... + e_t + ma_1 e_{t-1} + ..., learnt online from any pattern of gaps.

    Channels and inputs may appear at any row. A missing input keeps its last value.

    Parameters
    ----------
    p, q
        The numbers of autoregressive and moving-average lags.
    forgetting
        Each row multiplies the weight of the past by this.
    fit_intercept
        Whether there is a constant term.
    method
        "filter" carries the uncertainty of what was not observed into learning and forecasts. "cipra",
        "cipra-refined" and "cipra-componentwise" are Cipra and Motyková's, which treat a filled-in value as
        observed.
    gate
        Drop a value more than this many deviations from its prediction, but at most three in a row.
    start_coef, start_cov, start_noise_cov
        For the paper's methods: the first b, as the p + q matrices (p + q, n, n); P, as a number times the
        identity or as the covariance of those matrices' entries in that order; and the noise covariance.
        The defaults are zero, the identity and the identity.
    freq
        The period of a row, such as "15min", "h", "B", "M" or a timedelta, or "infer". Rows are then put in
        the order of their times, and skipped periods are gaps. With None, each row is one step.

    Examples
    --------
    >>> model = VARMA(p=1)
    >>> for t in range(200):
    ...     model.learn_one({"a": math.sin(t / 5), "b": math.cos(t / 5)})
    >>> model.learn_one({"a": math.sin(40)})
    >>> round(model.nowcast()["b"], 2), round(math.cos(40), 2)
    (-0.67, -0.67)
    """

    forgetting = Setting(0, 1, "(]")
    gate = Setting(0, math.inf, "()", optional=True)
    _holds_inputs, _work = True, "regressor"

    def __init__(
        self,
        p: int = 1,
        q: int = 0,
        forgetting: float = 1.0,
        fit_intercept: bool = True,
        method: str = "filter",
        *,
        gate: float | None = None,
        start_coef: ArrayLike | None = None,
        start_cov: ArrayLike | None = None,
        start_noise_cov: ArrayLike | None = None,
        freq: Freq = None,
    ) -> None:
        self._settings = {}
        self._set_freq(freq)
        self.p, self.q = checks.integer("p", p), checks.integer("q", q)
        self.forgetting, self.gate = forgetting, gate
        self.fit_intercept = checks.flag("fit_intercept", fit_intercept)
        self.method = checks.choice("method", method, METHODS)
        self.start_coef, self.start_cov, self.start_noise_cov = start_coef, start_cov, start_noise_cov
        start = start_coef, start_cov, start_noise_cov
        self._method: Method = (OnlineEM if method == "filter" else cipra.Cipra)(self.p, self.q, method, *start)
        self._family, self._floats = self._method.family, self.fit_intercept and method == "filter"
        self._start((), (), ("grow", "grow"))

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        state = self._method.allocate(len(channels), len(inputs), getattr(self, "_state", None))
        state["intercept"], state["dropped"] = self.fit_intercept, np.nan
        return state

    def _upgrade(self, state: Packed, version: int) -> None:
        if version == 1:
            self._method.upgrade(state)

    def _matrices(self, coef: Array) -> Array:
        n = self._y.size
        return coef[1 + self._x.size :].reshape(self.p + self.q, n, n).transpose(0, 2, 1).copy()

    @property
    def ar(self) -> Array:
        """The autoregressive matrices, (p, n, n): ar[lag - 1, i, j] is the effect of channel j on channel i."""
        return self._matrices(self._state["coef"])[: self.p]

    @property
    def ma(self) -> Array:
        """The moving-average matrices, (q, n, n)."""
        return self._matrices(self._state["coef"])[self.p :]

    @property
    def exog(self) -> dict[Any, Array]:
        """Each input's effect on the channels."""
        return dict(zip(self._x.names, self._state["coef"][1:].copy(), strict=False))

    def _shift(self, origin: Array) -> Array:
        """What measuring each series from `origin` takes away from the intercept."""
        n, coef = self._y.size, self._state["coef"]
        return origin[:n] - np.r_[origin[n:], np.tile(origin[:n], self.p), np.zeros(n * self.q)] @ coef[1:]

    @property
    def intercept(self) -> Array:
        return self._state["coef"][0] + self._shift(self._state["origin"])

    @property
    def noise_cov(self) -> Array:
        return self._state["noise"].T @ self._state["noise"]

    @property
    def stderr(self) -> Array:
        """The standard errors of `ar` and then `ma`, (p + q, n, n). They allow for gaps, approximately."""
        return self._matrices(self._method.stderr(self._state))

    def state_space(self) -> StateSpace:
        """The learnt model in the paper's form, starting stationary if it is stable and else diffuse.

        Its control is the inputs; as a control acts on the next row, give each row the next row's inputs.
        """
        if not self._y.size:
            raise ValueError("the model has no channels yet")
        coef = np.vstack([self.intercept, self._state["coef"][1:]])
        system = Varma(coef, self._state["noise"], self.p, self._x.size).system()
        return StateSpace.varma(
            self.ar, self.ma, self.noise_cov, names=self.names, state_intercept=system.state_offset,
            cov0="stationary" if spectral_radius(system.transition) < 1 - 1e-9 else "diffuse",
            control=system.control if self._x.size else None, control_names=self._x.names or None,
        )  # fmt: skip

    def _outlook(self, inputs: Array) -> Outlook:
        """The state is (y_t, e_t, the window before t)."""
        state, n, k, size = self._state, self._y.size, self._x.size, len(self._state["window"])
        coef, sources, push, unknown = self._method.standing(state)
        origin = state["origin"]
        pushes = push + (held(inputs, state["last"][n:]) - origin[n:]) @ coef[1 : 1 + k]
        shift = np.eye(size, 2 * n + size, k=n)  # the next window from the state
        for first, lags, source in (0, self.p, 0), (n * self.p, self.q, n):
            if lags:
                shift[first : first + n] = np.eye(n, 2 * n + size, k=source)
        spread = np.hstack([coef[1 + k :], np.zeros((size, n)), np.eye(size)])  # the state from its window
        noise, pick = np.hstack([state["noise"], state["noise"], np.zeros((n, size))]), np.eye(n, 2 * n + size)
        system = Linear(
            spread.T @ shift, pick, noise, np.zeros((0, n)), pick.T, np.zeros(2 * n + size), origin[:n].copy(),
            state["window"] @ spread + pushes[0] @ pick, np.vstack([sources @ spread, noise]), pick[:0],
        )  # fmt: skip
        if unknown.any():  # channels with no variance yet have no bearing on the others
            system = dataclasses.replace(system, diffuse=pick[unknown])
        return Outlook(system, np.roll(pushes, -1, axis=0), np.zeros((len(inputs), n)))

    def _covariances(self, inputs: Array, std: Array) -> Array:
        cov, diagonal = (
            self._forecast_planes(inputs, 2 + self._y.size)[2:].transpose(1, 0, 2).copy(),
            np.arange(self._y.size),
        )
        cov[:, diagonal, diagonal] = std**2
        return cov

    def _retrospect(self, inputs: Array) -> Outlook:
        """A control acts on the next row, and the start is under the first row's inputs."""
        state, n = self._state, self._y.size
        inputs = backfilled(inputs, state["last"][n:]) - state["origin"][n:]
        system = Varma(state["coef"], state["noise"], self.p, self._x.size).system()
        start = started_stationary(
            dataclasses.replace(system, state_offset=system.state_offset + system.control @ inputs[0])
        )
        return Outlook(
            dataclasses.replace(start, state_offset=system.state_offset),
            np.roll(inputs, -1, axis=0),
            state["origin"][:n],
        )

    def _headlines(self) -> list[str]:
        return [f"VARMA({self.p}, {self.q})", "ar1[a, b] is the effect of b, a row before, on a."]

    def _parameters(self) -> Iterable[Parameter]:
        coef, errors, names = self._state["coef"], self._method.stderr(self._state), self.names
        lags = [f"ar{lag + 1}" for lag in range(self.p)] + [f"ma{lag + 1}" for lag in range(self.q)]
        terms = [*(("exog", name) for name in self._x.names), *itertools.product(lags, names)]
        for r, (kind, source) in enumerate(terms, 1):
            yield from ((f"{kind}[{name}, {source}]", coef[r, j], errors[r, j]) for j, name in enumerate(names))
        for name, value in zip(names if self.fit_intercept else (), self.intercept, strict=False):
            yield f"intercept[{name}]", value, math.nan
        counts = np.maximum(1, self._state["tally"][0])
        for name, variance, count in zip(names, self.noise_cov.diagonal(), counts, strict=True):
            yield f"noise variance[{name}]", variance, variance * math.sqrt(2 / count)

    def fit(self, Y: TableLike, X: TableLike | None = None, max_iter: int = 200, t: TimesLike | None = None) -> Self:
        """Start afresh from the maximum-likelihood fit to a table with gaps.

        The likelihood is the exact one of a stationary model, or else is conditional on the start. The model
        then stands at the end of the table, with the fit's log-likelihood in `loglik`.
        """
        self._method.check_fit()
        checks.integer("max_iter", max_iter, 1)
        frozen = self.frozen
        with self._all_or_nothing():
            self._start((), (), ("grow", "grow"))
            self._forget_time()
            laid = self._arranged(Y, X, t)
            if not self._y.size:
                raise InputError("there are no rows to fit")
            fit_state(self._state, self.names, *from_the_inputs_start(laid.rows, laid.inputs, self._x.names), max_iter)
            self._state["frozen"] = frozen
        if not self._x.size and spectral_radius(self._outlook(np.empty((1, 0))).system.transition) < 1 - 1e-9:
            warn_of_trends(self.names, laid.rows)
        return self
