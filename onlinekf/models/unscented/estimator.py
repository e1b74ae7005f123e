"""`UnscentedFilter`: a Kalman filter for a user's own nonlinear functions."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...errors import InputError
from ...linalg import factors
from ...linalg.dense import padded
from ...runtime.callbacks import callback, exchange_size
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace.description import checked_names
from ...statespace.filter_layout import Orders
from ...statespace.inference import Smoothing
from ...steps import passes
from ...steps.row import LARGEST
from ...stream.interface.types import Freq
from ...stream.layout import Laid
from ...stream.tables import Names
from ...stream.tracker import Tracker
from . import kernel

Move = Callable[[Array, float], ArrayLike]
Measure = Callable[[Array], ArrayLike]


def _value(name: str, function: Callable[..., Any], size: int | None, *arguments: Any) -> Array:
    """A function's value, or an error that says what is wrong with it."""
    where = f"at the state {np.array2string(arguments[0], precision=6, threshold=20)}"
    try:
        value = np.asarray(function(arguments[0].copy(), *arguments[1:]), float)
    except Exception as error:
        raise InputError(f"{name} raised {error!r} {where}") from error
    if value.size != (size or max(1, value.size)) or value.size != max(value.shape, default=1):
        raise InputError(
            f"{name} gave the wrong shape, {value.shape}, {where}: it must give {size or 'a row of'} numbers"
        )
    if not (np.abs(value) <= LARGEST).all():
        raise InputError(f"{name} gave {value.ravel().tolist()!r:.200} {where}: NaN and infinity cannot be filtered")
    return value.ravel()


def _wrapped(angles: Array) -> Array:
    return (angles + np.pi) % (2 * np.pi) - np.pi


def _drift(state: Array, dt: float) -> Array:
    return state


def _reading(state: Array) -> Array:
    return state


class UnscentedFilter(Tracker):
    """The square-root unscented filter, for any subset of the channels at any row.

    The two functions are compiled if numba can compile them, and then take what they read from outside as constants.

    Parameters
    ----------
    move
        `move(state, dt)` gives the state `dt` later.
    measure
        `measure(state)` gives the readings that a state would cause.
    state_cov, obs_cov
        The covariances of the state's noise in one unit of time, and of the readings' noise. A number stands for a
        multiple of the identity, and a vector for a diagonal matrix.
    mean0, cov0
        The state at the first row, before that row is seen.
    names
        The channels', for rows given as dicts or frames.
    angles
        The names or positions of the channels that are angles in radians, and so wrap around.
    alpha, beta, kappa
        Those of van der Merwe's scaled sigma points.
    freq
        The period of one step, or "infer". With None, times give `dt`, in seconds.

    Examples
    --------
    >>> ukf = UnscentedFilter(lambda x, dt: x, lambda x: x**2, 0.0, 0.01, mean0=[2.5], cov0=0.5)
    >>> ukf.learn_many([9.0] * 50)
    >>> ukf.state.round(2)
    array([3.])
    """

    _family = kernel.FAMILY

    def __init__(
        self,
        move: Move,
        measure: Measure,
        state_cov: ArrayLike,
        obs_cov: ArrayLike,
        mean0: ArrayLike,
        cov0: ArrayLike,
        names: Sequence[Hashable] | None = None,
        angles: Sequence[Hashable] = (),
        *,
        alpha: float = 1.0,
        beta: float = 2.0,
        kappa: float = 0.0,
        freq: Freq = None,
    ) -> None:
        for name, function in ("move", move), ("measure", measure):
            if not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}")
        self._settings = {}
        self._set_freq(freq, elapsed=True)
        self.move, self.measure = move, measure
        self.mean0 = checks.finite("mean0", mean0).ravel()
        n = checks.integer("the number of states in mean0", len(self.mean0), 1)
        _value("move", move, n, self.mean0, 1.0)
        m = len(_value("measure", measure, None, self.mean0))
        self._state_cov, self._state_root = factors.covariance("state_cov", state_cov, None, n)
        self.obs_cov, self._obs_root = factors.covariance("obs_cov", obs_cov, None, m)
        self.cov0, self._start_root = factors.covariance("cov0", cov0, None, n)
        self._names = checked_names("names", names, m)
        self.angles = (angles,) if isinstance(angles, str | int) else tuple(angles)
        self._wraps = self._angle_slots(m)
        self.alpha = checks.number("alpha", alpha, 0, math.inf, "()")
        self.beta = checks.number("beta", beta)
        self.kappa = checks.number("kappa", kappa, -n, math.inf, "()")
        self._rule = self._sigma_rule(n)
        self._callbacks = callback("move", move, True), callback("measure", measure, False)
        self._start(self._names or tuple(range(m)), (), ("fixed" if names else "unnamed", "ignore"))

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        noise = {"state_cov": 1.0, "obs_cov": 1.0, "mean0": [0.0], "cov0": 1.0}
        yield {"move": _drift, "measure": _reading} | noise

    def _argument(self, name: str) -> Any:
        return (
            {"state_cov": self._state_cov, "names": self._names}[name]
            if name in ("state_cov", "names")
            else getattr(self, name)
        )

    def _angle_slots(self, m: int) -> list[int]:
        slots = {slot: slot for slot in range(m)} | {name: slot for slot, name in enumerate(self._names or ())}
        if unknown := [angle for angle in self.angles if angle not in slots]:
            raise ValueError(
                f"angles lists {unknown[0]!r}, which is not one of the channels {self._names or [*range(m)]}"
            )
        return [slots[angle] for angle in self.angles]

    def _sigma_rule(self, n: int) -> tuple[float, ...]:
        square = self.alpha**2 * (n + self.kappa)
        central = 2 - n / square - self.alpha**2 + self.beta
        from_mean = central >= 0
        if not from_mean and self.beta < self.alpha**2:
            raise ValueError("these sigma points can give a covariance that is not one: raise beta to alpha squared")
        return (
            math.sqrt(square),
            0.5 / square,
            from_mean,
            math.sqrt(central if from_mean else self.beta - self.alpha**2),
        )

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        n, m = len(self.mean0), len(self._obs_root)
        axes = {"channel": m, "input": 0, "state": n, "point": 2 * n + 1, "source": m + 2 * n + 1}
        state = Packed(
            kernel.Unscented.layout, axes | {"joint": padded(m) + padded(n), "exchange": exchange_size(n, max(m, n))}
        )
        state["rule"], state["addresses"] = self._rule, [each.address for each in self._callbacks]
        state["state_noise"], state["usual_obs_noise"] = self._state_root, self._obs_root
        state["mean"], state["factor"], state["innovation"] = self.mean0, self._start_root, np.nan
        state["wraps"][self._wraps] = 1.0
        return state

    def _refusal(self, error: ValueError) -> Exception:
        """Call the function again where it failed, to say how."""
        if "at a sigma point" in str(error):
            (which, dt), point = self._state["call"], self._state["point"]
            if which == kernel.MOVE:
                _value("move", self.move, len(point), point, dt)
            else:
                _value("measure", self.measure, self._y.size, point)
        return error

    def _moments(self) -> tuple[Array, Array]:
        return self._state["mean"].copy(), self._state["factor"].T @ self._state["factor"]

    def _readings(self, mean: Array, factor: Array) -> tuple[Array, Array]:
        """The mean and covariance of the readings of such a state."""
        spread, weight, from_mean, central_root = self._rule
        points = np.array(
            [np.ravel(self.measure(point)) for point in mean + spread * np.r_[0 * factor[:1], factor, -factor]]
        )
        offsets = points[1:] - points[0]
        offsets[:, self._wraps] = _wrapped(offsets[:, self._wraps])
        shift = weight * offsets.sum(axis=0)
        rows = np.vstack([math.sqrt(weight) * (offsets - from_mean * shift), central_root * shift, self._obs_root])
        return points[0] + shift, rows.T @ rows

    def _gap(self, row: Array, mean: Array, factor: Array) -> tuple[Array, Array]:
        """The same given the state and the row's other values, whose noise may be correlated with that in the gap."""
        expected, cov = self._readings(mean, factor)
        seen = ~np.isnan(row)
        share = np.zeros(cov.shape)
        share[:, seen] = np.linalg.lstsq(self._obs_root[:, seen], self._obs_root)[0].T
        errors = np.nan_to_num(row - expected)
        errors[self._wraps] = _wrapped(errors[self._wraps])
        rest = np.eye(len(row)) - share
        return expected + share @ errors, np.where(seen | seen[:, None], 0.0, rest @ cov @ rest.T)

    def _prediction_cov(self) -> Array:
        return self._readings(self._state["mean"], self._state["factor"])[1]

    def _paths(self, inputs: Array, count: int, rng: np.random.Generator) -> Array:
        def noise(factor: Array) -> Array:
            return rng.standard_normal((count, len(factor))) @ factor

        states = self._state["mean"] + noise(self._state["factor"])
        paths = np.empty((count, len(inputs), self._y.size))
        for t in range(len(inputs) if count else 0):
            if t or self._state["rows"]:
                states = np.array([np.ravel(self.move(state, 1.0)) for state in states]) + noise(self._state_root)
            paths[:, t] = np.array([np.ravel(self.measure(state.copy())) for state in states]) + noise(self._obs_root)
        return paths

    def _smooth_rows(self, laid: Laid) -> Smoothing:
        """Rauch, Tung and Striebel's pass back, on the factors of each move's sigma points."""
        state, (count, m), n = self._state, laid.rows.shape, len(self.mean0)
        tape = {name: np.empty((count, *state[name].shape)) for name in ("mean", "factor", "prior_mean", "moved")}
        for t in passes.run_singly(self._family, state, laid.rows, laid.inputs, laid.given):
            for name, recorded in tape.items():
                recorded[t] = state[name]
        means, roots = tape["mean"], tape["factor"]
        orders = Orders(laid.given.get("orders", np.zeros((count, Orders.width))))
        steps = np.where(orders.timed, orders.dt, 1.0)
        reach = self._rule[0] * math.sqrt(self._rule[1])
        for t in range(count - 2, -1, -1):
            if steps[t + 1] == 0:
                means[t], roots[t] = means[t + 1], roots[t + 1]
                continue
            before = np.vstack([np.zeros(n), reach * roots[t], -reach * roots[t], np.zeros((n, n))])
            after = np.vstack([tape["moved"][t + 1], math.sqrt(steps[t + 1]) * self._state_root])
            sizes = np.maximum(np.linalg.norm(after, axis=0), 1e-300)
            gain = np.linalg.lstsq(after / sizes, before)[0] / sizes[:, None]
            means[t] += (means[t + 1] - tape["prior_mean"][t + 1]) @ gain
            roots[t] = factors.triangle(np.vstack([before - after @ gain, roots[t + 1] @ gain]))
        channels, covs = laid.rows.copy(), np.zeros((count, m, m))
        for t in np.flatnonzero(np.isnan(laid.rows).any(axis=1)).tolist():
            channels[t], covs[t] = self._gap(laid.rows[t], means[t], roots[t])
        return Smoothing(channels, covs, means, roots.transpose(0, 2, 1) @ roots)

    def _headlines(self) -> list[str]:
        return [f"UnscentedFilter of {len(self.mean0)} state(s)"]
