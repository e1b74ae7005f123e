"""`VARMA`: a vector autoregression with moving-average terms, learnt row by row through gaps."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular

from ... import checks
from ...errors import InputError
from ...linalg.dense import padded
from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from ...statespace import passes
from ...statespace.description import StateSpace
from ...statespace.dynamics import spectral_radius
from ...statespace.system import Linear
from ...stream.estimator import Setting
from ...stream.forecaster import Gated, Outlook
from ...stream.tables import Names
from ..rls.estimator import coefficient_variances
from . import cipra_kernel as cipra
from . import em_kernel as varma
from .fit import Varma, fit_varma

METHODS = {
    "filter": None,
    "cipra": cipra.PLAIN,
    "cipra-refined": cipra.REFINED,
    "cipra-componentwise": cipra.COMPONENTWISE,
}


def held(inputs: Array, last: Array) -> Array:
    """Inputs with each gap filled by the value before it."""
    values = np.vstack([last, inputs])
    source = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
    return np.take_along_axis(values, np.maximum.accumulate(source, axis=0), axis=0)[1:]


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
        self._paper = method != "filter"
        self._family = cipra.FAMILY if self._paper else varma.FAMILY
        self._check_size(1, 0)
        if any(value is not None for value in (start_coef, start_cov, start_noise_cov)):
            if not self._paper:
                raise ValueError("start_coef, start_cov and start_noise_cov are for the paper's methods only")
            n = max(np.shape(start_coef)[-1:] + np.shape(start_noise_cov)[-1:], default=1)
            if np.ndim(start_cov):
                n = math.isqrt(len(start_cov) // max(1, p + q))
            self._allocate(tuple(range(n)), ())
        self._start((), (), ("grow", "grow"))

    def _check_size(self, n: int, k: int) -> None:
        columns = 1.0 + k + n * (self.p + self.q + 1)
        check_size(2 * (n * columns) ** 2 if self._paper else 6 * columns**2)

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        n, k = len(channels), len(inputs)
        self._check_size(n, k)
        window = [(lag, j) for lag in range(self.p + self.q) for j in range(n)]
        regressors = ["1", *range(k), *window]
        columns = [*regressors, *(("y", j) for j in range(n))]
        axes: dict[str, Any] = {"channel": n, "input": k, "p": self.p, "window": window, "regressor": regressors}
        axes |= {"column": columns, "series": [*columns[len(regressors) :], *range(k)], "unknown": len(columns)}
        if self._paper:
            each = columns if self.method == "cipra-componentwise" else regressors
            state = Packed(cipra.LAYOUT, axes | {"unknown": [*itertools.product(range(n), each), "y"]})
            if n:
                self._start_paper(state, n, k, len(each))
            state["method"], state["weight"] = METHODS[self.method], 1.0
        else:
            state = Packed(varma.LAYOUT, axes | {"joint": padded(n) + padded(len(window)), "source": n + len(window)})
        state["intercept"], state["dropped"] = self.fit_intercept, np.nan
        return state

    def _start_paper(self, state: Packed, n: int, k: int, each: int) -> None:
        lags, d = self.p + self.q, state.sizes["regressor"]
        weight = self._state["weight"] if hasattr(self, "_state") else 1.0
        sigma = 1.0 if self.start_noise_cov is None else self.start_noise_cov
        noise = checks.covariance("start_noise_cov", sigma, None, n)[1]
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
            root = checks.covariance("start_cov", cov, None, len(places))[1]
            if not np.diag(root).all():
                raise ValueError("start_cov must be positive definite")
            rows[np.ix_(places, places)] = solve_triangular(root.T, np.eye(len(root)), lower=True)
            rows = checks.triangle(rows)
            state["information"][:-1] = state["prior"][:-1] = np.diag(rows) ** 2
            state["triangle"][:-1, :-1] = np.triu(rows / np.diag(rows)[:, None], 1)
        state["unknowns"][:-1] = b = unknowns.ravel()
        state["triangle"][:-1, -1] = b + state["triangle"][:-1, :-1] @ b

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
        state, n, d = self._state, self._y.size, self._state.sizes["regressor"]
        if not self._paper:
            variances = coefficient_variances(state["information"][:d], state["triangle"])[:, None]
            noise = np.diag(self.noise_cov) * state["square"] / (state["count"] or 1.0)
            return self._matrices(
                np.sqrt(np.where(np.isinf(variances), np.inf, np.nan_to_num(variances, posinf=0) * noise))
            )
        each = (state.sizes["unknown"] - 1) // max(n, 1)
        rows = solve_triangular(
            state["triangle"][:-1, :-1], np.diag(state["information"][:-1] ** -0.5), unit_diagonal=True
        )
        rows = rows.reshape(n, each, n * each)
        if each > d:  # the reduced form, by the delta method
            lead = np.eye(n) + state["unknowns"][:-1].reshape(n, each)[:, d:]
            rows = rows[:, :d] - np.einsum("rk,iks,ik->irs", state["coef"], rows[:, d:], np.tri(n, k=-1))
            rows = np.linalg.solve(lead, rows.reshape(n, -1)).reshape(n, d, -1)
        return self._matrices(np.linalg.norm(rows, axis=2).T.reshape(d, n))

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
        coef, origin, push = state["coef"].copy(), state["origin"], state["coef"][0].copy()
        sources = np.zeros((0, size))
        if not self._paper:
            sources, push = state["factor"][: int(state["sources"])], push + state["anchor"]
            coef[1 + k :][: n * self.p] *= (state["damping"] or 1.0) ** np.repeat(np.arange(1, self.p + 1), n)[:, None]
        pushes = push + (held(inputs, state["last"][n:]) - origin[n:]) @ coef[1 : 1 + k]
        shift = np.eye(size, 2 * n + size, k=n)  # the next window from the state
        for first, lags, source in (0, self.p, 0), (n * self.p, self.q, n):
            if lags:
                shift[first : first + n] = np.eye(n, 2 * n + size, k=source)
        spread = np.hstack([coef[1 + k :], np.zeros((size, n)), np.eye(size)])  # the state from its window
        noise, pick = np.hstack([state["noise"], state["noise"], np.zeros((n, size))]), np.eye(n, 2 * n + size)
        unknown = np.zeros(n, bool) if self._paper else state["live"] == 0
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
        learning = not (self._paper or self.frozen) and state["count"] > 0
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
        if self._paper:
            raise ValueError("fit needs method='filter': the paper's methods take start_coef instead")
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
