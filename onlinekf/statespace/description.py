"""`StateSpace`: a checked description of a linear Gaussian model, and builders for the common ones."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import checks
from ..linalg import factors
from ..runtime.packed import check_size
from ..runtime.pointers import Array
from .dynamics import stationary_factor, unit_step, varma_form
from .system import Linear, Rates


def checked_names(label: str, names: Sequence[Hashable] | None, size: int) -> tuple[Hashable, ...] | None:
    if names is None:
        return None
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(names) != size or len(set(names)) != size:
        raise ValueError(f"{label} must hold {size} different names, not {names!r}")
    return names


class _Flow(NamedTuple):
    """The arguments of `StateSpace.continuous`."""

    drift: Array
    root: Array  # the upper triangular factor of the density
    noise_input: Array
    control: Array
    intercept: Array

    def rates(self) -> Rates:
        return Rates(self.drift, self.root @ self.noise_input.T, self.control, self.intercept)


class StateSpace:
    """The model  x' = Ax + Du + c + Bw,  y = Cx + d + v,  with var w = Q and var v = R. It cannot be changed.

    Parameters
    ----------
    transition, observation, state_cov, obs_cov, noise_input, control
        A, C, Q, R, B (the identity if None) and D. Covariances may be singular; a number stands for a
        multiple of the identity, and a vector for a diagonal matrix.
    mean0, cov0
        The state at the first row, before that row is seen. `cov0` is an array, "stationary" or "diffuse".
        `mean0` is zero if None, or the stationary mean.
    names, control_names
        The names of the channels and of the control inputs, for rows given as dicts or frames.
    state_cov_sqrt, obs_cov_sqrt, cov0_sqrt
        A factor S, with SS' the covariance, in place of that covariance.
    state_intercept, obs_intercept
        c and d.
    diffuse
        The indices of states that start diffuse, while the others start from an array `cov0`.

    Examples
    --------
    >>> model = StateSpace.local_trend(1.0, 0.1, 4.0) + StateSpace.seasonal(4, 0.5)
    >>> model.transition.shape
    (5, 5)
    """

    def __init__(
        self,
        transition: ArrayLike,
        observation: ArrayLike,
        state_cov: ArrayLike | None = None,
        obs_cov: ArrayLike | None = None,
        noise_input: ArrayLike | None = None,
        control: ArrayLike | None = None,
        mean0: ArrayLike | None = None,
        cov0: ArrayLike = "diffuse",
        names: Sequence[Hashable] | None = None,
        *,
        state_cov_sqrt: ArrayLike | None = None,
        obs_cov_sqrt: ArrayLike | None = None,
        cov0_sqrt: ArrayLike | None = None,
        state_intercept: ArrayLike | None = None,
        obs_intercept: ArrayLike | None = None,
        control_names: Sequence[Hashable] | None = None,
        diffuse: Sequence[int] = (),
    ) -> None:
        n = len(checks.matrix("transition", transition))
        self.transition = checks.matrix("transition", transition, n, n)
        self.observation = checks.matrix("observation", observation, None, n)
        if not self.observation.size:
            raise ValueError("observation must have at least one channel and one state")
        m = len(self.observation)
        _check_dimensions(n, m)
        self.noise_input = np.eye(n) if noise_input is None else checks.matrix("noise_input", noise_input, n)
        self.control = None if control is None else checks.matrix("control", control, n)
        inputs = np.zeros((n, 0)) if self.control is None else self.control
        self.state_cov, Q = factors.covariance("state_cov", state_cov, state_cov_sqrt, self.noise_input.shape[1])
        self.obs_cov, R = factors.covariance("obs_cov", obs_cov, obs_cov_sqrt, m)
        self.state_intercept = checks.vector("state_intercept", state_intercept, n)
        self.obs_intercept = checks.vector("obs_intercept", obs_intercept, m)
        self.names = checked_names("names", names, m)
        self.control_names = checked_names("control_names", control_names, inputs.shape[1])
        self.mean0 = checks.vector("mean0", mean0, n)
        self.diffuse = tuple(sorted({checks.integer("diffuse", i, 0, n - 1) for i in diffuse}))
        noise = Q @ self.noise_input.T
        self.cov0: Array | str
        if cov0_sqrt is not None or not isinstance(cov0, str):
            self.cov0, start = factors.covariance("cov0", None if isinstance(cov0, str) else cov0, cov0_sqrt, n)
        elif checks.choice("cov0", cov0, ("stationary", "diffuse")) == "diffuse":
            self.cov0, start, self.diffuse = cov0, np.zeros((n, n)), tuple(range(n))
        else:
            self.cov0, start = cov0, stationary_factor(self.transition, noise)
            if mean0 is None:
                self.mean0 = np.linalg.solve(np.eye(n) - self.transition, self.state_intercept)
        self._roots = Q, R
        self._ties = np.arange(len(Q))  # noises with the same number keep one variance in a fit
        self._flow: _Flow | None = None
        self._timed = False  # whether its unit of time is a real one, so that times can give dt
        self._linear = Linear(
            self.transition, self.observation, noise, R, inputs, self.state_intercept, self.obs_intercept,
            self.mean0, start, np.eye(n)[list(self.diffuse)],
        )  # fmt: skip
        self._lock()

    def _lock(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_") and hasattr(self, "_linear"):
            raise AttributeError(f"a StateSpace cannot be changed: build a new one with another {name}")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return (
            state
            | {"roots": self._roots, "start_factor": self._linear.factor, "ties": self._ties}
            | ({"flow": self._flow and tuple(self._flow), "timed": True} if self._timed else {})
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        (Q, R), start, ties = state.pop("roots"), state.pop("start_factor"), state.pop("ties")
        flow, timed = state.pop("flow", None), state.pop("timed", False)
        given = {name: state.pop(name) for name in ("state_cov", "obs_cov", "cov0")}
        StateSpace.__init__(self, **state, state_cov_sqrt=Q.T, obs_cov_sqrt=R.T, cov0_sqrt=start.T)
        vars(self).update(given, _ties=checks.vector("ties", ties, len(Q)).astype(int), _timed=bool(timed))
        if flow:
            self._flow = _Flow(*(checks.finite("flow", part) for part in flow))
            self._linear = dataclasses.replace(self._linear, rates=self._flow.rates())
        self._lock()

    def __repr__(self) -> str:
        return f"StateSpace(states={len(self.transition)}, channels={len(self.observation)})"

    def __add__(self, other: "StateSpace") -> "StateSpace":
        """The model whose observation is the sum of two independent components."""
        if not isinstance(other, StateSpace):
            return NotImplemented
        named = {part.names for part in (self, other)} - {None}
        if len(self.observation) != len(other.observation) or len(named) > 1:
            raise ValueError("components can only be added if they have the same channels")
        a, b = self._linear, other._linear
        control = scipy.linalg.block_diag(a.control, b.control)
        controls = (self.control_names or ()) + (other.control_names or ())
        same = isinstance(self.cov0, str) and isinstance(other.cov0, str) and self.cov0 == other.cov0
        model = StateSpace(
            scipy.linalg.block_diag(a.transition, b.transition),
            np.hstack([a.observation, b.observation]),
            noise_input=scipy.linalg.block_diag(self.noise_input, other.noise_input),
            control=control if control.size else None,
            mean0=np.r_[a.mean, b.mean],
            cov0=self.cov0 if same else "diffuse",
            names=self.names or other.names,
            state_cov_sqrt=scipy.linalg.block_diag(self._roots[0], other._roots[0]).T,
            obs_cov=self.obs_cov + other.obs_cov,
            cov0_sqrt=None if same else scipy.linalg.block_diag(a.factor, b.factor).T,
            state_intercept=np.r_[a.state_offset, b.state_offset],
            obs_intercept=a.obs_offset + b.obs_offset,
            control_names=controls if len(controls) == control.shape[1] > 0 else None,
            diffuse=[*self.diffuse, *(len(a.mean) + i for i in other.diffuse)],
        )
        model._ties = np.r_[self._ties, len(self._ties) + other._ties]
        if self._flow and other._flow:
            matrices = (scipy.linalg.block_diag(*pair) for pair in zip(self._flow[:4], other._flow[:4], strict=True))
            model._set_flow(_Flow._make([*matrices, np.r_[self._flow.intercept, other._flow.intercept]]))
        return model

    def _set_flow(self, flow: _Flow) -> None:
        self._flow, self._timed, self._linear = flow, True, dataclasses.replace(self._linear, rates=flow.rates())

    @classmethod
    def continuous(
        cls, drift: ArrayLike, observation: ArrayLike, noise_density: ArrayLike, obs_cov: ArrayLike, **options: Any
    ) -> "StateSpace":
        """The model  dx/dt = Fx + Du + c + Bw,  where w is white noise of this density. Any `dt` is exact.

        `options` go to the constructor, with `control` and `state_intercept` as rates. The attributes of the
        result describe one unit of time.

        >>> StateSpace.continuous(-1.0, 1.0, 2.0, 0.1, cov0="stationary").transition.round(4)
        array([[0.3679]])
        """
        drift = checks.matrix("drift", drift, *[len(checks.matrix("drift", drift))] * 2)
        given = {name: options.pop(name, None) for name in ("noise_input", "control", "state_intercept")}
        size = (
            len(drift)
            if given["noise_input"] is None
            else checks.matrix("noise_input", given["noise_input"], len(drift)).shape[1]
        )
        root = factors.covariance("noise_density", noise_density, None, size)[1]
        raw = cls(drift, observation, obs_cov=obs_cov, state_cov_sqrt=root.T, **given)
        flow = _Flow(drift, root, raw.noise_input, raw._linear.control, raw.state_intercept)
        step = unit_step(raw._linear, flow.rates())
        model = cls(
            step.transition, observation, None, obs_cov, None, None if raw.control is None else step.control,
            state_cov_sqrt=step.state_noise.T, state_intercept=step.state_offset, **options,
        )  # fmt: skip
        model._set_flow(flow)
        return model

    @classmethod
    def varma(
        cls, ar: ArrayLike, ma: ArrayLike | None = None, noise_cov: ArrayLike = 1.0, **options: Any
    ) -> "StateSpace":
        """A VARMA process in the paper's form (3.1-3.3). The last n states are y.

        `ar` is (p, n, n) and `ma` is (q, n, n), with MA terms entering with a plus; for one channel, plain
        lists of coefficients will do. The start is stationary unless `cov0` says otherwise. `options` go to
        the constructor.
        """
        ar, ma = _lags("ar", ar), _lags("ma", ma)
        n = ar.shape[1] if len(ar) else ma.shape[1] if len(ma) else len(np.atleast_1d(noise_cov))
        if len(ma) and ma.shape[1] != n:
            raise ValueError(f"ma must have shape (q, {n}, {n}), not {ma.shape}")
        _check_dimensions(n * max(len(ar), len(ma) + 1), n)
        transition, noise_input = varma_form(ar, ma, n)
        noise_cov = factors.covariance("noise_cov", noise_cov, None, n)[0]
        options = {"cov0": "stationary", "obs_cov": 0.0, **options}
        return cls(transition, np.eye(len(transition))[-n:], noise_cov, noise_input=noise_input, **options)

    @classmethod
    def local_level(cls, level_var: float = 1.0, obs_var: float = 1.0, **options: Any) -> "StateSpace":
        """A random walk seen through noise. `options` go to the constructor."""
        return cls(1.0, 1.0, checks.number("level_var", level_var), checks.number("obs_var", obs_var), **options)

    @classmethod
    def local_trend(
        cls, level_var: float = 1.0, trend_var: float = 1.0, obs_var: float = 1.0, **options: Any
    ) -> "StateSpace":
        """A level and its slope, each with a noise of its own. `options` go to the constructor."""
        variances = [checks.number("level_var", level_var), checks.number("trend_var", trend_var)]
        return cls([[1, 1], [0, 1]], [[1, 0]], variances, checks.number("obs_var", obs_var), **options)

    @classmethod
    def seasonal(cls, period: int, seasonal_var: float = 1.0, obs_var: float = 0.0, **options: Any) -> "StateSpace":
        """A pattern whose values over one `period` sum to noise. `options` go to the constructor."""
        n = checks.integer("period", period, 2) - 1
        _check_dimensions(n, 1)
        transition = np.eye(n, k=-1)
        transition[0] = -1.0
        variances = checks.number("seasonal_var", seasonal_var), checks.number("obs_var", obs_var)
        return cls(transition, np.eye(1, n), *variances, noise_input=np.eye(n, 1), **options)

    @classmethod
    def constant_velocity(
        cls, accel_var: float = 1.0, obs_var: ArrayLike = 1.0, dims: int = 1, **options: Any
    ) -> "StateSpace":
        """Motion under white-noise acceleration of intensity `accel_var`, in continuous time.

        The states are the `dims` positions, then the velocities. The positions are observed, unless
        `options`, which go to the constructor, give another `observation`.
        """
        _check_dimensions(2 * checks.integer("dims", dims, 1), dims)
        eye = np.eye(dims)
        options = {"observation": np.eye(dims, 2 * dims)} | options
        model = cls(
            np.kron([[1, 1], [0, 1]], eye),
            state_cov=checks.number("accel_var", accel_var),
            obs_cov=obs_var,
            noise_input=np.kron(np.linalg.cholesky([[1 / 3, 1 / 2], [1 / 2, 1]]), eye),
            **options,
        )
        model._ties, model._timed = np.zeros(2 * dims, int), True
        return model


class Parts(NamedTuple):
    """A `StateSpace` as the other floors use it."""

    system: Linear
    roots: tuple[Array, Array]  # the upper triangular factors of Q, or of the noise's density, and of R
    ties: Array
    timed: bool
    noise_input: Array  # that goes with the first of the roots


def parts(model: StateSpace) -> Parts:
    if flow := model._flow:
        return Parts(model._linear, (flow.root, model._roots[1]), np.arange(len(flow.root)), True, flow.noise_input)
    return Parts(model._linear, model._roots, model._ties, model._timed, model.noise_input)


def system_with(model: StateSpace, Q: Array, R: Array) -> Linear:
    """The model's system with other factors in place of its `roots`."""
    system = dataclasses.replace(model._linear, obs_noise=R)
    if model._flow:
        system = unit_step(system, model._flow._replace(root=Q).rates())
    else:
        system = dataclasses.replace(system, state_noise=Q @ model.noise_input.T)
    if isinstance(model.cov0, str) and model.cov0 == "stationary":
        return dataclasses.replace(system, factor=stationary_factor(model.transition, system.state_noise))
    return system


def with_noise(model: StateSpace, Q: Array, R: Array) -> StateSpace:
    """The same as a model."""
    system, state = system_with(model, Q, R), model.__getstate__()
    if model._flow:
        state["flow"], Q = model._flow._replace(root=Q), system.state_noise
    changed = object.__new__(StateSpace)
    changed.__setstate__(
        state | {"roots": (Q, R), "state_cov": Q.T @ Q, "obs_cov": R.T @ R, "start_factor": system.factor}
    )
    return changed


def _check_dimensions(states: int, channels: int) -> None:
    check_size(12.0 * (states + channels) ** 2)


def _lags(name: str, value: Any) -> Array:
    array = checks.finite(name, () if value is None else value)
    if array.ndim < 2 or not array.size:
        return array.reshape(-1, 1, 1)
    array = array[None] if array.ndim == 2 else array
    if array.ndim != 3 or array.shape[1] != array.shape[2]:
        raise ValueError(f"{name} must have shape (lags, n, n), not {array.shape}")
    return array
