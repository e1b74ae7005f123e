"""`KalmanFilter`: the square-root filter for a known `StateSpace`."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...errors import InputError
from ...linalg.dense import padded
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import filtering as kalman
from ...statespace import inference
from ...statespace.description import StateSpace, parts
from ...statespace.system import Linear, product
from ...steps import passes
from ...steps.row import LOCAL_TIME, ROWS, TIME, TIMED
from ...stream.forecaster import NOTHING, Forecaster, Gated, Outlook, one_table
from ...stream.interface.saved import Setting
from ...stream.interface.types import Freq, Residual, RowLike, TableLike, Time, TimesLike, Values
from ...stream.ports import Port
from ...stream.results import Replay, Smoothed
from ...stream.summary import Parameter
from ...stream.tables import Names, Table
from ...stream.time.clock import Plan
from ...stream.time.stamps import read_times
from . import panel
from .fit import fit_noise
from .hessenberg import hessenberg_basis
from .orders import MOVE, SAME_PERIOD, STEER, OrderWriter
from .sensors import expecting, through_other_sensors
from .tuning import kernel as tuned
from .tuning.options import Tuning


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
    adapt
        Learn the noise from the stream, and follow it: True for Q and R, "state" for Q alone, or "obs" for R alone.
    robust
        Take the readings' noise as Student's t, so that a wild one counts for little: True, or the degrees of freedom.
    gate
        Drop a value more than this many deviations from its prediction, but at most three in a row.
    form
        "dense", "hessenberg", or "auto" for the faster. Results are in the model's coordinates either way.
    freq
        The period of one step, such as "15min", "h", "M" or a timedelta, or "infer". Skipped periods are then
        gaps. With None each row is one step, but a model in continuous time takes `dt` from the times, in seconds.

    Examples
    --------
    >>> model = StateSpace(1, [[1], [1]], state_cov=0, obs_cov=1, cov0=1, names=["a", "b"])
    >>> kf = KalmanFilter(model)
    >>> kf.learn_one({"a": 2.0})
    >>> kf.state.round(9), kf.state_cov.round(9)
    (array([1.]), array([[0.5]]))
    """

    gate = Setting(0, math.inf, "()", optional=True)

    def __init__(
        self,
        model: StateSpace,
        *,
        adapt: bool | Literal["state", "obs"] = False,
        robust: bool | float = False,
        gate: float | None = None,
        form: str = "auto",
        freq: Freq = None,
    ) -> None:
        if not isinstance(model, StateSpace):
            raise TypeError(f"model must be a StateSpace, not {model!r}")
        self._settings = {}
        self.adapt, self.robust = adapt, robust
        self.gate, self.form = gate, checks.choice("form", form, ("auto", "dense", "hessenberg"))
        self._set_freq(freq, parts(model).system.rates is not None)
        self._set_model(model)
        self._errors: dict[str, float] = {}  # of the variances, after a fit
        m, k = len(model.observation), self._given_system.control.shape[1]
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
        self._model, system = model, parts(model).system
        self._has_real_time = parts(model).timed
        self._tuning = Tuning(model, self.adapt, self.robust)
        self._family = tuned.FAMILY if self._tuning else kalman.FAMILY
        self._banded = not self._tuning and (
            self.form == "hessenberg" or self.form == "auto" and _hessenberg_pays(system)
        )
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
        self._given_system = system
        self._correlated = bool(np.triu(model.obs_cov, 1).any())

    @property
    def model(self) -> StateSpace:
        """With `adapt`, its Q and R are the present estimates."""
        return self._tuning.learnt_model(self._state) if self._tuning.count else self._model

    @model.setter
    def model(self, model: StateSpace) -> None:
        if model is not self._model:
            raise AttributeError("model cannot be changed once the KalmanFilter is built: use clone({'model': ...})")

    @property
    def _system(self) -> Linear:
        return parts(self.model).system if self._tuning.count else self._given_system

    def _argument(self, name: str) -> Any:
        return self._model if name == "model" else getattr(self, name)

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        if self._tuning:
            return self._tuning.pack()
        state = self._system.pack()
        if self._banded:
            state["band"] = min(self._system.observation.shape)
        return state

    def _use(self, state: Packed, y: Port, x: Port) -> None:
        super()._use(state, y, x)
        self._take = y.take if not x.size else lambda row: False
        self._orders = OrderWriter(self._model, self._basis if self._banded else None, state)
        self._mean = state["mean"][padded(y.size) :][: len(self._basis)]

    def _dump(self) -> dict[str, Any]:
        return super()._dump() | {"basis": self._basis, "errors": dict(self._errors)}

    def _load(self, state: dict[str, Any]) -> None:
        self._set_model(self._model, checks.matrix("basis", state["basis"], *self._model.transition.shape))
        self._errors = dict(state.get("errors", {}))
        super()._load(state)

    def _run_panel(self, blocks: Array, slots: Array, rows: Array, out: passes.Pass, threads: int) -> bool:
        if suits := not self._tuning and panel.suits_lanes(self._state, *rows.shape[:2]):
            panel.run_lanes(self._state, blocks, slots, rows, out, threads)
        return suits

    def _next(self) -> tuple[Array, Array, Array]:
        """The predicted state's mean, factor and diffuse rows, in the filter's coordinates."""
        state, (m, n) = self._state, self._model.observation.shape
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
        if self._scalars[ROWS] and not self._banded:
            return self._mean.copy()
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
    def innovation(self) -> Values:
        """The latest row less its prediction, NaN where it was not observed."""
        return self._y.give(self._state["innovation"])

    def _outlook(self, inputs: Array) -> Outlook:
        mean, factor, diffuse = self._next()
        system = dataclasses.replace(self._system, mean=mean.copy(), factor=factor.copy(), diffuse=diffuse.copy())
        return Outlook(system, inputs, np.zeros((len(inputs), self._y.size)))

    def _needed(self, horizon: int) -> list[int]:
        return []

    def _given(self, table: Table, plan: Plan | None, dt: Any = None, **overrides: Any) -> dict[str, Array]:
        dt = self._times_between(plan, dt)
        if dt is None and not overrides:
            return {}
        self._y.admit(table)
        return self._orders.for_rows(
            np.isnan(table.values if self._y.policy == "unnamed" else self._y.arrange(table)), dt, overrides
        )

    def learn_one(  # type: ignore[override]
        self,
        y: RowLike,
        x: RowLike = None,
        dt: float | None = None,
        t: Time | None = None,
        **overrides: ArrayLike | Residual | None,
    ) -> None:
        """Learn the next row, at time `t` or `dt` after the one before. `x` is the control for the move that follows.

        `transition`, `state_cov`, `noise_input` and `control` replace the model's for the move into this
        row, and `observation` and `obs_cov` for this row, which may then have any size. For `state`,
        `expected` and `residual`, see `predict` and `correct`.
        """
        if t is not None:
            if dt is not None:
                raise ValueError("give dt or t, and not both")
            return self._learn_at(y, x, t, overrides)
        if dt is None and not overrides:
            if x is not None or not self._take(y) or self._family.learn(self._buffer):
                Forecaster.learn_one(self, y, x)
        else:
            self._step_with(y, x, dt, overrides)

    def _learn_at(self, y: Any, x: Any, t: Any, overrides: dict[str, Any]) -> None:
        now, cells = self._instant(t), self._scalars
        if self._clock.rule == "elapsed" and cells[TIME] <= now < self._calm and cells[ROWS] == cells[TIMED]:
            self._step_with(y, x, (now - cells[TIME]) / self._clock.unit, overrides)
            cells[TIME], cells[LOCAL_TIME], cells[TIMED] = now, now + (cells[LOCAL_TIME] - cells[TIME]), cells[ROWS]
        elif not overrides:
            Forecaster.learn_one(self, y, x, t)
        else:
            with self._all_or_nothing():
                plan = self._clock_for(True).plan(read_times([t]), self._latest_time())
                measured, step = plan.clock.rule == "elapsed", float(plan.steps[0])
                self.learn_many(np.full((0 if measured else int(step) - 1, self._y.size), np.nan))
                self._step_with(y, x, step if measured else None, overrides)
                self._note_time(plan, 0)
                self._expect_more_like(t)

    def _step_with(self, y: Any, x: Any, dt: Any, overrides: dict[str, Any], order: int | None = None) -> None:
        """One step under orders. Whatever can be wrong is found before anything changes."""
        if dt is not None and overrides and self._tuning.count and overrides.keys() & MOVE - {"state"}:
            raise ValueError("with adapt, a row takes either dt or the matrices of its move, and not both")
        taken = self._take(y) if x is None else self._y.take(y) and self._x.take(x)
        if not (taken and self._orders.give_quickly(dt, overrides)):
            self._orders.withdraw()
            sight = overrides.get("observation")
            if sight is not None and len(np.atleast_2d(sight)) != self._y.size:
                return through_other_sensors(self, y, x, dt, overrides, order)
            if not taken:
                self._orders.give(dt, {name: value for name, value in overrides.items() if name != "residual"})
                self._orders.withdraw()
                self._enter(y, x)
            overrides = expecting(self._y.target.copy(), overrides)
            if not self._orders.give_quickly(dt, overrides):
                self._orders.give(dt, overrides)
        if order:
            self._orders.cells[order] = 1.0
        if self._family.learn(self._buffer):
            self._orders.withdraw()
            self._enter(y, x)  # which names the value that is out of range

    def predict(self, x: RowLike = None, dt: float | None = None, **overrides: ArrayLike | Residual | None) -> None:
        """Move on to a new period with nothing observed yet, under the control `x` and any overrides.

        For an extended filter, `state` is the predicted state, and `transition` its Jacobian.
        """
        if x is None and dt is None and not overrides:
            if self._x.size or not self._y.take(None) or self._family.learn(self._buffer):
                Forecaster.learn_one(self, None)
        else:
            self._step_with(None, x, dt, overrides, None if x is None else STEER)

    def correct(
        self,
        y: RowLike,
        observation: ArrayLike | None = None,
        obs_cov: ArrayLike | None = None,
        *,
        expected: ArrayLike | None = None,
        residual: ArrayLike | Residual | None = None,
    ) -> None:
        """Add values to the current period. Sensors that report one after another give the joint update.

        For an extended filter, `expected` is the predicted reading, and `observation` its Jacobian. `residual`
        is the reading less that, or a function of the two, for values such as angles.
        """
        if observation is None and obs_cov is None and expected is None and residual is None:
            if self._correlated and self._scalars[ROWS] and not np.isnan(self._state["innovation"]).all():
                return through_other_sensors(self, y, None, None, {}, SAME_PERIOD)
            return self._step_with(y, None, None, {}, SAME_PERIOD)
        given = {"observation": observation, "obs_cov": obs_cov, "expected": expected, "residual": residual}
        self._step_with(y, None, None, {name: value for name, value in given.items() if value is not None}, SAME_PERIOD)

    def learn_many(
        self,
        Y: TableLike = NOTHING,
        X: TableLike | None = None,
        t: TimesLike | None = None,
        *,
        y: TableLike = NOTHING,
        **by_row: ArrayLike | None,
    ) -> None:
        """Learn a table. It takes what `replay` takes."""
        laid = self._arranged(one_table(Y, y), X, t, **by_row)
        passes.run(self._family, self._state, laid.rows, laid.inputs, False, laid.given)

    def replay(  # type: ignore[override]
        self,
        Y: TableLike,
        X: TableLike | None = None,
        dt: ArrayLike | None = None,
        t: TimesLike | None = None,
        **by_row: ArrayLike | None,
    ) -> Replay:
        """Learn a table, and return what was predicted and filled in. `dt` is the time before each row.

        `obs_cov`, `observation`, `transition` and `state_cov` hold one for each row. A covariance may be given
        by its diagonal, or as one variance.
        """
        return self._replay(self._arranged(Y, X, t, dt=dt, **by_row))

    def _fresh_twin(self) -> "KalmanFilter":
        """One at the start, in the model's own coordinates, with the same names."""
        twin = KalmanFilter(self._model, form="dense", freq=self.freq)
        twin._y, twin._x = self._y, self._x
        twin._move_to(twin._state)
        return twin

    def smooth(
        self, Y: TableLike, X: TableLike | None = None, t: TimesLike | None = None, **by_row: ArrayLike | None
    ) -> Smoothed:
        """Estimate every row's state from the whole table, from the model's start. The filter is unchanged.

        It takes what `replay` takes.
        """
        twin = self._fresh_twin()
        laid = twin._filled_table(Y, X, t, **by_row)
        found = self._tuning.smooth(laid) if self._tuning else inference.smooth(twin._system, *laid[1:4])
        std = np.sqrt(np.diagonal(found.channel_covs, axis1=1, axis2=2))
        return twin._smoothed(laid, found.channels, std, laid.back(found.states), laid.back(found.state_covs))

    def fit(
        self,
        Y: TableLike,
        X: TableLike | None = None,
        max_iter: int = 200,
        t: TimesLike | None = None,
        **by_row: ArrayLike | None,
    ) -> Self:
        """Replace `model` by one with maximum-likelihood noise covariances, and filter the table afresh.

        The model's covariances are the first guess, and their zeros stay zero. It takes what `replay` takes, and
        a covariance that is given for each row is not estimated.
        """
        twin = self._fresh_twin()
        laid = twin._filled_table(Y, X, t, **by_row)
        if np.count_nonzero(~np.isnan(laid.rows)) <= len(self._model.diffuse) + 1:
            raise InputError("the table is too short to fit: it needs more values than diffuse states")
        model, self._errors = fit_noise(
            self._model, laid.rows, laid.inputs, laid.given, checks.integer("max_iter", max_iter, 1)
        )
        self._set_model(model)
        self._y, self._x = twin._y, twin._x
        self._move_to(self._allocate((), ()))
        self._set_clock(self._first_clock)
        with warnings.catch_warnings(action="ignore"):  # whatever the table had to say has been said
            self.learn_many(Y, X, t, y=NOTHING, **by_row)
        return self

    def _headlines(self) -> list[str]:
        return [f"KalmanFilter of {len(self._basis)} state(s)"]

    def _parameters(self) -> Iterable[Parameter]:
        (Q, R), deviations = parts(self.model).roots, np.sqrt(self.state_cov.diagonal())
        yield from ((f"state {i}", *pair) for i, pair in enumerate(zip(self.state, deviations, strict=True)))
        variances = [
            (f"state_cov[{i}]", v, self._errors.get(f"Q{i}", math.nan)) for i, v in enumerate((Q**2).sum(axis=0))
        ]
        yield from variances
        for j, (name, variance) in enumerate(zip(self.names, (R**2).sum(axis=0), strict=True)):
            yield f"obs_cov[{name}]", variance, self._errors.get(f"R{j}", math.nan)
