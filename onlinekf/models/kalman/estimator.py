"""`KalmanFilter`: the square-root filter for a known `StateSpace`."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ... import checks
from ...errors import InputError
from ...linalg import factors
from ...linalg.dense import padded
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import filtering as kalman
from ...statespace import passes
from ...statespace.description import StateSpace, parts
from ...statespace.dynamics import over
from ...statespace.system import Linear, product
from ...stream.estimator import Setting
from ...stream.forecaster import Forecaster, Gated, Outlook
from ...stream.ports import Port
from ...stream.results import Replay, Smoothed
from ...stream.tables import Names, Table, as_row
from . import panel
from .fit import fit_noise
from .hessenberg import hessenberg_basis

_MOVE = {"dt", "transition", "state_cov", "noise_input", "control"}
_SIGHT = {"observation", "obs_cov"}
_DYNAMICS = "transition", "state_noise", "control_matrix", "state_offset"


def _hessenberg_pays(system: Linear) -> bool:
    """For large dense models only, and only if no state is so small that mixing them would bury it."""
    m, n = system.observation.shape
    variances = (system.state_noise**2).sum(axis=0)
    if n < 8 or 2 * m > n or np.count_nonzero(system.transition) < n * n / 2 or not variances.all():
        return False
    return max(variances.max(), (system.factor**2).sum(axis=0).max()) < 1e6 * variances.min()


class KalmanFilter(Gated):
    """The square-root Kalman filter, for any subset of the channels at any row.

    The control given with a row acts on the move to the next row; a missing control is zero.

    Parameters
    ----------
    model
        A `StateSpace`.
    gate
        Drop a value more than this many deviations from its prediction, but at most three in a row.
    form
        "dense", "hessenberg", or "auto" for the faster. Results are in the model's coordinates either way.

    Examples
    --------
    >>> model = StateSpace(1, [[1], [1]], state_cov=0, obs_cov=1, cov0=1, names=["a", "b"])
    >>> kf = KalmanFilter(model)
    >>> kf.learn_one({"a": 2.0})
    >>> kf.state.round(9), kf.state_cov.round(9)
    (array([1.]), array([[0.5]]))
    """

    gate = Setting(0, math.inf, "()", optional=True)
    _family = kalman.FAMILY

    def __init__(self, model: StateSpace, *, gate: float | None = None, form: str = "auto") -> None:
        if not isinstance(model, StateSpace):
            raise TypeError(f"model must be a StateSpace, not {model!r}")
        self._settings = {}
        self.gate, self.form = gate, checks.choice("form", form, ("auto", "dense", "hessenberg"))
        self._set_model(model)
        m, k = len(model.observation), self._system.control.shape[1]
        policies = "fixed" if model.names else "unnamed", "fixed" if model.control_names else "unnamed"
        self._start(
            model.names or tuple(range(m)),
            model.control_names or tuple(range(k)),
            policies if k else (policies[0], "ignore"),
        )

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"model": StateSpace.local_trend()}

    def _set_model(self, model: StateSpace, basis: Array | None = None) -> None:
        self.model, system = model, parts(model).system
        self._banded = self.form == "hessenberg" or self.form == "auto" and _hessenberg_pays(system)
        if basis is None:
            basis = (
                hessenberg_basis(system.transition, system.observation) if self._banded else np.eye(len(system.mean))
            )
        self._basis = basis
        if self._banded:
            system = system.rotated(basis)
            A, C = np.tril(system.transition, len(system.observation)), np.tril(system.observation)
            A[np.abs(A) < 1e-15 * np.abs(A).max()] = 0.0  # or an unobservable state would seem observable
            system = dataclasses.replace(system, transition=A, observation=C)
        self._system = system
        self._last_move: tuple[float, Linear] | None = None

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        state = self._system.pack()
        if self._banded:
            state["band"] = min(self._system.observation.shape)
        return state

    def _use(self, state: Packed, y: Port, x: Port) -> None:
        super()._use(state, y, x)
        self._take = y.take if not x.size else lambda row: False

    def _dump(self) -> dict[str, Any]:
        return super()._dump() | {"basis": self._basis}

    def _load(self, state: dict[str, Any]) -> None:
        self._set_model(self.model, checks.matrix("basis", state["basis"], *self.model.transition.shape))
        super()._load(state)

    def _run_panel(self, blocks: Array, slots: Array, rows: Array, out: passes.Pass, threads: int) -> bool:
        if suits := panel.suits_lanes(self._state, *rows.shape[:2]):
            panel.run_lanes(self._state, blocks, slots, rows, out, threads)
        return suits

    def _next(self) -> tuple[Array, Array, Array]:
        """The predicted state's mean, factor and diffuse rows, in the filter's coordinates."""
        state, (m, n) = self._state, self._system.observation.shape
        diffuse = state["next_diffuse"][: int(state["next_diffuse_count"]), :n]
        return state["next_mean"][padded(m) :][:n], state["next_factor"][:, :n], diffuse

    def _latest(self, state: Packed | None = None) -> tuple[Array, Array, Array]:
        """The same for the filtered state; before any row, the start."""
        if state is None and not self._state["rows"]:
            return self._next()
        state = state or self._state
        columns = slice(first := padded(state.sizes["channel"]), first + state.sizes["state"])
        diffuse = state["diffuse"][: int(state["diffuse_count"]), columns]
        return state["mean"][columns], state["factor"][int(state["top"]) :, columns], diffuse

    @property
    def state(self) -> Array:
        """The state at the latest row, given all rows so far."""
        return self._latest()[0] @ self._basis

    @property
    def state_cov(self) -> Array:
        """Its covariance. A state that is still diffuse has infinite variance."""
        _, factor, diffuse = self._latest()
        return product(factor @ self._basis, diffuse, self._basis)

    @property
    def predicted_state(self) -> Array:
        """The state at the next row."""
        return self._next()[0] @ self._basis

    @property
    def predicted_cov(self) -> Array:
        _, factor, diffuse = self._next()
        return product(factor @ self._basis, diffuse, self._basis)

    @property
    def innovation(self) -> Any:
        """The latest row less its prediction, NaN where it was not observed."""
        return self._y.give(self._state["innovation"])

    def _outlook(self, inputs: Array) -> Outlook:
        mean, factor, diffuse = self._next()
        system = dataclasses.replace(self._system, mean=mean.copy(), factor=factor.copy(), diffuse=diffuse.copy())
        return Outlook(system, inputs, np.zeros((len(inputs), self._y.size)))

    def _needed(self, horizon: int) -> list[int]:
        return []

    def learn_one(self, y: Any, x: Any = None, dt: float | None = None, **overrides: Any) -> None:
        """Learn the next row, `dt` after the one before. `x` is the control for the move that follows.

        `transition`, `state_cov`, `noise_input` and `control` replace the model's for the move into this
        row, and `observation` and `obs_cov` for this row, which may then have any size.
        """
        if dt is None and not overrides:
            if x is not None or not self._take(y) or self._family.learn(self._buffer):
                Forecaster.learn_one(self, y, x)
            return
        sight = {name: overrides.pop(name) for name in _SIGHT & overrides.keys()}
        with self._all_or_nothing():
            self._move(dt, overrides)
            self._observe(y, x, **sight)

    def predict(self, x: Any = None, dt: float | None = None, **overrides: Any) -> None:
        """Move on to a new period with nothing observed yet, under the control `x` and any overrides."""
        with self._all_or_nothing():
            if x is not None:
                self._enter(None, x)
                self._state["control"] = np.nan_to_num(self._state["x"])
            self._move(dt, overrides)
            Forecaster.learn_one(self, None)

    def correct(self, y: Any, observation: Any = None, obs_cov: Any = None) -> None:
        """Add values to the current period. Sensors that report one after another give the joint update."""
        state = self._state
        if not state["rows"]:
            return self._observe(y, None, observation, obs_cov)
        with self._all_or_nothing():
            rows, control, now, innovation = state["rows"], *(state[f].copy() for f in ("control", "now", "innovation"))
            seen = np.where(np.isnan(innovation), np.nan, now)
            self._restart(self._latest())
            self._observe(y, control if len(control) else None, observation, obs_cov, seen)
            earlier = np.isnan(state["innovation"]) & ~np.isnan(seen)
            state["now"][earlier], state["innovation"][earlier], state["rows"] = now[earlier], innovation[earlier], rows

    def _restart(self, start: tuple[Array, Array, Array]) -> None:
        mean, factor, diffuse = start
        dataclasses.replace(self._system, mean=mean, factor=factor, diffuse=diffuse).write_start(self._state)

    def _move(self, dt: float | None, overrides: dict[str, Any]) -> None:
        """Redo the prediction of the next row with other dynamics. The first row has no move before it."""
        if unknown := overrides.keys() - _MOVE:
            raise TypeError(f"{min(unknown)!r} cannot be overridden here")
        dt = 1.0 if dt is None else checks.number("dt", dt, 0, 1e12)
        if overrides or self._last_move is None or self._last_move[0] != dt:
            model, system, n = self.model, parts(self.model).system, len(self._basis)
            if overrides:
                B = checks.matrix("noise_input", overrides.get("noise_input", model.noise_input), n)
                Q = factors.covariance("state_cov", overrides.get("state_cov", model.state_cov), None, B.shape[1])[1]
                A = checks.matrix("transition", overrides.get("transition", model.transition), n, n)
                D = checks.matrix("control", overrides.get("control", system.control), n, self._x.size)
                system = dataclasses.replace(system, transition=A, state_noise=Q @ B.T, control=D)
            system = over(system, dt)
            system = system.rotated(self._basis) if self._banded else system
            self._last_move = math.nan if overrides else dt, system
        state = self._state
        if state["rows"]:
            kept = {name: np.copy(state[name]) for name in (*_DYNAMICS, "band")}
            try:
                self._last_move[1].write_dynamics(state)
                state["band"], state["steady"] = len(self._basis), 0
                kalman.predict_again(state.buffer)
            finally:
                for name, value in kept.items():
                    state[name] = value

    def _observe(self, y: Any, x: Any, observation: Any = None, obs_cov: Any = None, seen: Array | None = None) -> None:
        """Learn a row through other sensors, or given the values `seen` earlier in its period."""
        system, state, R = self._system, self._state, self.model.obs_cov
        correlated = seen is not None and not np.isnan(seen).all() and np.triu(R, 1).any()
        if observation is None and obs_cov is None and not correlated:
            return Forecaster.learn_one(self, y, x)
        C, offset = system.observation, system.obs_offset
        if observation is not None:
            C = checks.matrix("observation", observation, None, len(self._basis)) @ self._basis.T
        own = len(C) == self._y.size
        if own:
            self._enter(y, x)
            values = state["y"].copy()
        else:
            row, offset = as_row(y, "channel", ()), np.zeros(len(C))
            if row.values.shape[1] != len(C) or row.names is not None:
                raise InputError(f"wrong shape: an observation of {len(C)} rows needs an array of {len(C)} values")
            values = row.values[0]
        noise = factors.covariance("obs_cov", R if obs_cov is None else obs_cov, None, len(C))[1]
        given = values.copy()
        if correlated and seen is not None and observation is None and obs_cov is None:
            old = ~np.isnan(seen) & np.isnan(values)  # take out the noise that these have revealed
            gain = np.linalg.lstsq(noise[:, old], noise)[0].T
            values, C, noise = values - gain @ (seen - offset)[old], C - gain @ C[old], noise - noise[:, old] @ gain.T
        mean, factor, diffuse = self._next()
        other = dataclasses.replace(
            system, observation=C, obs_noise=noise, obs_offset=offset, mean=mean, factor=factor, diffuse=diffuse
        ).pack()
        other["y"], other["gate"] = values, state["gate"]
        other["streak"] = state["streak"] if own else state["streak"].max()
        self._family.learn(other.buffer)
        self._restart(self._latest(other))
        Forecaster.learn_one(self, None, x)
        state["loglik"] += other["loglik"]
        state["drops"] += other["drops"]
        state["streak"] = other["streak"] if own else other["streak"].max()
        if own:
            state["innovation"], state["dropped"] = other["innovation"], other["dropped"]
            state["now"] = np.where(np.isnan(other["innovation"]), state["now"], given)

    def replay(self, Y: Any, X: Any = None, dt: Any = None) -> Replay:
        """Learn a table, and return what was predicted and filled in. `dt` is the time before each row."""
        if dt is None:
            return super().replay(Y, X)
        with self._all_or_nothing():
            table, rows, inputs = self._arranged(Y, X)
            out = passes.Pass.empty(*rows.shape)
            for t, elapsed in enumerate(checks.vector("dt", dt, len(rows)).tolist()):
                self._move(elapsed, {})
                result = passes.run(self._family, self._state, rows[t : t + 1], inputs[t : t + 1])
                for whole, part in zip(out, result, strict=True):
                    whole[t] = part[0]
        return self._report(table, out)

    def _sample(self, Y: Any, X: Any) -> tuple[Table, Array, Array]:
        table, rows, inputs = self._arranged(Y, X)
        if not len(rows):
            raise InputError("the table has no rows")
        return table, rows, inputs

    def smooth(self, Y: Any, X: Any = None) -> Smoothed:
        """Estimate every row's state from the whole table, from the model's start. The filter is unchanged."""
        with self._trial():
            table, rows, inputs = self._sample(Y, X)
            result = passes.smooth(parts(self.model).system, rows, inputs)
            std = np.sqrt(np.diagonal(result.channel_covs, axis1=1, axis2=2))
            return Smoothed(
                result.states, result.state_covs, self._y.dress(table, result.channels), self._y.dress(table, std)
            )

    def fit(self, Y: Any, X: Any = None, max_iter: int = 200) -> Self:
        """Replace `model` by one with maximum-likelihood noise covariances, and filter the table afresh.

        The model's covariances are the first guess, and their zeros stay zero.
        """
        with self._all_or_nothing():
            _, rows, inputs = self._sample(Y, X)
            if np.count_nonzero(~np.isnan(rows)) <= len(self.model.diffuse) + 1:
                raise InputError("the table is too short to fit: it needs more values than diffuse states")
            model = fit_noise(self.model, rows, inputs, checks.integer("max_iter", max_iter, 1))
        self._set_model(model)
        ports = self._y, self._x
        self._adopt(self._allocate((), ()), *zip(*((p.names, p.policy, p.kind) for p in ports), strict=True))
        passes.run(self._family, self._state, rows, inputs, record=False)
        return self
