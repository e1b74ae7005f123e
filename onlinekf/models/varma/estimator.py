"""`VARMA`: a vector autoregression with moving-average terms, learnt row by row through gaps."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular

from ... import checks
from ...errors import InputError
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import passes
from ...statespace.description import StateSpace
from ...statespace.dynamics import spectral_radius
from ...statespace.system import Linear
from ...stream.estimator import Setting
from ...stream.forecaster import Gated, Outlook
from ...stream.tables import Names
from . import cipra
from .em import OnlineEM
from .fit import Varma, fit_varma
from .method import Method, held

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

    def __init__(
        self,
        p: int = 1,
        q: int = 0,
        forgetting: float = 1.0,
        fit_intercept: bool = True,
        method: str = "filter",
        *,
        gate: float | None = None,
        start_coef: Any = None,
        start_cov: Any = None,
        start_noise_cov: Any = None,
    ) -> None:
        self._settings = {}
        self.p, self.q = checks.integer("p", p), checks.integer("q", q)
        self.forgetting, self.gate = forgetting, gate
        self.fit_intercept = checks.flag("fit_intercept", fit_intercept)
        self.method = checks.choice("method", method, METHODS)
        self.start_coef, self.start_cov, self.start_noise_cov = start_coef, start_cov, start_noise_cov
        start = start_coef, start_cov, start_noise_cov
        self._method: Method = (OnlineEM if method == "filter" else cipra.Cipra)(self.p, self.q, method, *start)
        self._family = self._method.family
        self._start((), (), ("grow", "grow"))

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        state = self._method.allocate(len(channels), len(inputs), getattr(self, "_state", None))
        state["intercept"], state["dropped"] = self.fit_intercept, np.nan
        return state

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
        """The standard errors of `ar` and then `ma`, (p + q, n, n). They count filled-in values as data."""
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

    def _forecast_covs(self, inputs: Array) -> Iterator[Array]:
        """Adds the uncertainty of the coefficients, which is the same error at every step ahead."""
        state, n = self._state, self._y.size
        start = self._outlook(inputs).system
        with self._trial():  # from the second row on, an explosive model is damped
            self.freeze()
            passes.run(self._family, state, np.full((1, n), np.nan), inputs[:1], record=False)
            later = self._outlook(inputs)
        system = dataclasses.replace(start, transition=later.system.transition, diffuse=start.diffuse[:0])
        unknown = start.diffuse[:, :n].argmax(axis=1)
        learning = not self.frozen and self._method.uncertain(state)
        if learning:
            d, share = state.sizes["regressor"], state["square"] / state["count"]
            information, tails = state["information"][:d], 1 + 2 * share / state["dof"]
            precision = np.sqrt(np.divide(share * tails, information, out=np.zeros(d), where=information > 0))
            factor = np.vstack([start.factor[:-n], math.sqrt(tails) * start.state_noise])
            system = dataclasses.replace(system, factor=factor, state_noise=factor[-n:])
            errors, mean = np.zeros((d, *start.state_noise.shape)), start.mean
            regressors = held(inputs, state["last"][n:]) - state["origin"][n:]
        for t, cov in enumerate(system.forecast_covs()):
            if learning:
                z = np.r_[state["intercept"], regressors[t], mean[2 * n :]]
                u = precision * solve_triangular(state["triangle"][:d, :d], z, trans="T", unit_diagonal=True)
                errors = errors @ system.transition.T + u[:, None, None] * start.state_noise
                cov += np.einsum("abi,abj->ij", errors[..., :n], errors[..., :n], optimize=n > 4)
                mean = system.transition @ mean + system.control @ later.controls[t]
            cov[unknown, unknown] = np.inf
            yield cov

    def fit(self, Y: Any, X: Any = None, max_iter: int = 200) -> Self:
        """Start afresh from the exact maximum-likelihood fit of a stationary model to a table with gaps.

        The model then stands at the end of the table, with the fit's log-likelihood in `loglik`.
        """
        self._method.check_fit()
        checks.integer("max_iter", max_iter, 1)
        frozen = self.frozen
        with self._all_or_nothing():
            self._start((), (), ("grow", "grow"))
            _, rows, inputs = self._arranged(Y, X)
            state, n, d = self._state, self._y.size, self._state.sizes["regressor"]
            if not n:
                raise InputError("there are no rows to fit")
            for name, column in zip(self.names, rows.T, strict=True):
                seen = column[~np.isnan(column)]
                if len(seen) <= d + n or seen.min() == seen.max():
                    raise InputError(f"channel {name!r} is too short or constant: it needs over {d + n} values")
            with self._trial():
                passes.run(self._family, state, rows, inputs, record=False)
                first, coef, noise = state["origin"].copy(), state["coef"].copy(), state["noise"].copy()
            complete = held(inputs, first[n:])
            centre = np.r_[np.nanmean(rows, axis=0), complete.mean(axis=0)] * self.fit_intercept
            centred = rows - centre[:n], complete - centre[n:]
            coef[0] = 0.0
            best = fit_varma(Varma(coef, noise, self.p, self._x.size), self.fit_intercept, *centred, max_iter)
            # One pass at the optimum gathers the statistics, whose solution is then set to that optimum.
            state["coef"], state["noise"], state["origin"], state["held"] = best.coef, best.noise, centre, 1
            state["age"], state["last"] = 1, centre
            state["live"], state["low"], state["high"] = 1e-9, centre[:n], centre[:n]
            passes.run(self._family, state, rows, complete, record=False)
            steps = best.coef - np.eye(d, n, k=-1 - self._x.size) * (self.p > 0)
            triangle, pivots = state["triangle"], np.diag(best.noise)
            triangle[:d, d:] = steps + triangle[:d, :d] @ steps
            triangle[d:, d:] = np.triu(best.noise / pivots[:, None], 1)
            state["dof"] = max(1.0, state["count"] + 1 - d)
            state["information"][d:], state["live"] = state["dof"] * pivots**2, state["count"]
            state["held"], state["frozen"], state["loglik"] = 0, frozen, best.logliks(*centred).sum()
        return self
