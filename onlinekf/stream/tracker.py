"""The verbs that the unscented and the switching filter share with `KalmanFilter`."""

import contextlib
import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..linalg import factors
from ..runtime.fields import offset_of
from ..runtime.packed import Packed, check_size
from ..runtime.pointers import Array
from ..statespace.filter_layout import Orders
from ..statespace.inference import Smoothing
from ..steps import passes
from .forecaster import NOTHING, Forecaster, Outlook, one_table
from .interface.types import RowLike, TableLike, Time, TimesLike, Values
from .layout import Laid
from .ports import Port
from .results import Replay, Smoothed
from .summary import Parameter
from .tables import Table
from .time.clock import Plan

_LONGEST = 1e12  # dt
_DT, _TIMED, _SAME_PERIOD, _STEER, _OBS_NOISE = (
    offset_of(Orders, name) for name in ("dt", "timed", "same_period", "steer", "obs_noise")
)


class Tracker(Forecaster):
    """A filter with `Tracked` fields. Its step may raise, and then has changed nothing."""

    # What a model provides

    def _moments(self) -> tuple[Array, Array]:
        """The state's mean and covariance at the latest row."""
        raise NotImplementedError

    def _prediction_cov(self) -> Array:
        """Of the channels, after a row with no values."""
        raise NotImplementedError

    def _paths(self, inputs: Array, count: int, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def _smooth_rows(self, laid: Laid) -> Smoothing:
        """On a filter at its start, which it may use up."""
        raise NotImplementedError

    def _check_dt(self, dt: float) -> None:
        """Refuse a time that the model cannot move by."""

    def _refusal(self, error: ValueError) -> Exception:
        """What to raise in place of the step's own error."""
        return error

    # Learning

    def _use(self, state: Packed, y: Port, x: Port) -> None:
        super()._use(state, y, x)
        self._orders: Any = state["orders"].data

    def _needed(self, horizon: int) -> list[int]:
        return []

    def _given(
        self, table: Table, plan: Plan | None, dt: Any = None, obs_cov: Any = None, **others: Any
    ) -> dict[str, Array]:
        super()._given(table, plan, **others)
        dt = self._times_between(plan, dt)
        if dt is None and obs_cov is None:
            return {}
        count = len(table.values)
        given = {"orders": np.zeros((count, Orders.width))}
        if dt is not None:
            given["orders"][:, _DT], given["orders"][:, _TIMED] = checks.vector("dt", dt, count), 1.0
            for step in np.unique(given["orders"][:, _DT]).tolist():
                self._check_dt(checks.number("dt", step, 0, _LONGEST))
        if obs_cov is not None:
            if len(obs_cov) != count:
                raise ValueError(f"obs_cov must hold one covariance for each of the {count} rows")
            given["orders"][:, _OBS_NOISE] = 1.0
            given["other_obs_noise"] = np.array([self._obs_factor(each) for each in obs_cov])
        return given

    def _obs_factor(self, obs_cov: Any) -> Array:
        return factors.covariance("obs_cov", obs_cov, None, self._y.size)[1]

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        """If the step refuses a row, the whole call is undone."""
        try:
            with self._all_or_nothing():
                yield
        except ValueError as error:
            self._state["orders"] = 0.0
            raise self._refusal(error) from None

    def _step_with(self, y: Any, x: Any, dt: Any, obs_cov: Any, order: int | None = None) -> None:
        if dt is not None:
            self._check_dt(dt := checks.number("dt", dt, 0, _LONGEST))
        noise = None if obs_cov is None else self._obs_factor(obs_cov)
        if not (self._y.take(y) and x is None and not self._x.size):
            self._enter(y, x)
        orders = self._orders
        if dt is not None:
            orders[_DT], orders[_TIMED] = dt, 1.0
        if noise is not None:
            self._state["other_obs_noise"], orders[_OBS_NOISE] = noise, 1.0
        if order is not None:
            orders[order] = 1.0
        try:
            refused = self._family.learn(self._buffer)
        except ValueError as error:
            self._state["orders"] = 0.0
            raise self._refusal(error) from None
        if refused:
            self._state["orders"] = 0.0
            self._enter(y, x)  # which names the value that is out of range

    def learn_one(  # type: ignore[override]
        self,
        y: RowLike,
        x: RowLike = None,
        dt: float | None = None,
        t: Time | None = None,
        *,
        obs_cov: ArrayLike | None = None,
    ) -> None:
        """Learn the next row, at time `t` or `dt` after the one before. `obs_cov` replaces the model's for this row."""
        if t is None:
            return self._step_with(y, x, dt, obs_cov)
        if dt is not None:
            raise ValueError("give dt or t, and not both")
        with self._guarded():
            laid = self._arranged_row(y, x, t, obs_cov=None if obs_cov is None else [obs_cov])
            passes.run(self._family, self._state, laid.rows, laid.inputs, False, laid.given)

    def predict(self, x: RowLike = None, dt: float | None = None) -> None:
        """Move on to a new period with nothing observed yet, under the control `x`."""
        self._step_with(None, x, dt, None, None if x is None else _STEER)

    def correct(self, y: RowLike, *, obs_cov: ArrayLike | None = None) -> None:
        """Add values to the current period."""
        self._step_with(y, None, None, obs_cov, _SAME_PERIOD)

    def learn_many(
        self, Y: TableLike = NOTHING, X: TableLike | None = None, t: TimesLike | None = None, *, y: TableLike = NOTHING,
        dt: ArrayLike | None = None, obs_cov: ArrayLike | None = None,
    ) -> None:  # fmt: skip
        """Learn a table. It takes what `replay` takes."""
        with self._guarded():
            laid = self._arranged(one_table(Y, y), X, t, dt=dt, obs_cov=obs_cov)
            passes.run(self._family, self._state, laid.rows, laid.inputs, False, laid.given)

    def replay(  # type: ignore[override]
        self, Y: TableLike, X: TableLike | None = None, dt: ArrayLike | None = None, t: TimesLike | None = None, *,
        obs_cov: ArrayLike | None = None,
    ) -> Replay:  # fmt: skip
        """Learn a table, and return what was predicted and filled in. `dt` and `obs_cov` hold one for each row."""
        with self._guarded():
            return self._replay(self._arranged(Y, X, t, dt=dt, obs_cov=obs_cov))

    # Questions

    @property
    def state(self) -> Array:
        """The state at the latest row, given all rows so far."""
        return self._moments()[0]

    @property
    def state_cov(self) -> Array:
        return self._moments()[1]

    def _next_moments(self) -> tuple[Array, Array]:
        with self._trial():
            self.predict()
            return self._moments()

    @property
    def predicted_state(self) -> Array:
        """The state at the next row."""
        return self._next_moments()[0]

    @property
    def predicted_cov(self) -> Array:
        return self._next_moments()[1]

    @property
    def innovation(self) -> Values:
        """The latest row less its prediction, NaN where it was not observed."""
        return self._y.give(self._state["innovation"])

    def _covariances(self, inputs: Array, std: Array) -> Array:
        cov, empty = np.empty((*std.shape, std.shape[1])), np.full(std.shape, np.nan)
        for t in passes.run_singly(self._family, self._state, empty, inputs):
            cov[t] = self._prediction_cov()
            np.fill_diagonal(cov[t], std[t] ** 2)
        return cov

    def _sample(self, inputs: Array, count: int, seed: Any) -> Array:
        check_size(4.0 * checks.integer("count", count) * len(inputs) * self._y.size, "the sample")
        return self._paths(inputs, count, np.random.default_rng(seed))

    def _outlook(self, inputs: Array) -> Outlook:
        raise TypeError(
            f"a {type(self).__name__} is not a linear system, so it has no news and no distribution for a past period: "
            "use smooth"
        )

    def smooth(
        self, Y: TableLike, X: TableLike | None = None, t: TimesLike | None = None, *, dt: ArrayLike | None = None,
        obs_cov: ArrayLike | None = None,
    ) -> Smoothed:  # fmt: skip
        """Estimate every row's state from the whole table, from the model's start. The filter is unchanged."""
        twin = copy.copy(self)
        twin._move_to(twin._allocate(twin.names, twin._x.names))
        twin._forget_time()
        with twin._guarded():
            laid = twin._filled_table(Y, X, t, dt=dt, obs_cov=obs_cov)
            found = twin._smooth_rows(laid)
        std = np.sqrt(np.diagonal(found.channel_covs, axis1=1, axis2=2))
        return twin._smoothed(laid, found.channels, std, laid.back(found.states), laid.back(found.state_covs))

    def _parameters(self) -> Iterable[Parameter]:
        mean, cov = self._moments()
        return ((f"state {i}", mean[i], np.sqrt(cov[i, i])) for i in range(len(mean)))
