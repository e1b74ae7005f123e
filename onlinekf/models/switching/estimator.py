"""`SwitchingFilter`: several linear models, of which a different one may hold at each row."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ... import checks
from ...linalg.factors import triangle, triangles
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import inference
from ...statespace.description import StateSpace, parts
from ...statespace.dynamics import over_time, takes_fractions
from ...statespace.filter_layout import Orders
from ...statespace.inference import Smoothing
from ...statespace.system import Linear, product
from ...steps import passes
from ...stream.interface.types import Freq
from ...stream.layout import Laid
from ...stream.summary import Parameter
from ...stream.tables import Names
from ...stream.tracker import Tracker
from . import kernel


def _checked_models(given: Any) -> list[StateSpace]:
    models: list[Any] = list(given) if isinstance(given, Iterable) else [None]
    if not all(isinstance(model, StateSpace) for model in models):
        raise TypeError(f"models must be a list of StateSpace models, not {given!r}")
    if not models:
        raise ValueError("models must hold at least one StateSpace")
    for what, sizes in {
        "states": {len(model.transition) for model in models},
        "channels": {len(model.observation) for model in models},
        "controls": {parts(model).system.control.shape[1] for model in models},
    }.items():
        if len(sizes) > 1:
            raise ValueError(f"all models must have the same number of {what}, not {sorted(sizes)}: pad with zeros")
    if len({model.names for model in models} - {None}) > 1:
        raise ValueError("the models' channels have different names")
    return models


def _switch_matrix(stay: Any, count: int) -> Array:
    if np.ndim(stay) == 0:
        chance = checks.number("stay", stay, 0, 1, "[]") if count > 1 else 1.0
        return np.where(np.eye(count), chance, (1 - chance) / max(1, count - 1))
    matrix = checks.matrix("stay", stay, count, count)
    if (matrix < 0).any() or not np.allclose(matrix.sum(axis=1), 1):
        raise ValueError("stay must be a probability, or a matrix of probabilities whose rows each sum to 1")
    return matrix / matrix.sum(axis=1, keepdims=True)


class SwitchingFilter(Tracker):
    """The interacting multiple model filter, for targets that manoeuvre and markets that change regime.

    Parameters
    ----------
    models
        `StateSpace` models with the same states and channels. They may differ in their noise or their dynamics.
        At the start all are equally likely.
    stay
        The chance that a model which holds at one row holds at the next; or the matrix of the chances that the model
        of a row is followed by that of a column.
    freq
        As for `KalmanFilter`.

    Examples
    --------
    >>> calm, wild = StateSpace.local_level(0.01, 1.0), StateSpace.local_level(25.0, 1.0)
    >>> imm = SwitchingFilter([calm, wild])
    >>> imm.learn_many([0.0, 0.3, -0.2, 0.1, 9.0])
    >>> imm.probabilities.round(2)
    array([0., 1.])
    """

    _family = kernel.FAMILY

    def __init__(self, models: Sequence[StateSpace], stay: ArrayLike = 0.97, *, freq: Freq = None) -> None:
        self._settings = {}
        self.models = _checked_models(models)
        self._switch = _switch_matrix(stay, len(self.models))
        self.stay = self._switch if np.ndim(stay) else stay
        self._systems = [parts(model).system for model in self.models]
        self._set_freq(freq, all(system.rates is not None for system in self._systems))
        self._has_real_time = all(parts(model).timed for model in self.models)
        self._takes_fractions = all(system.rates or takes_fractions(system.transition) for system in self._systems)
        names = next(filter(None, (model.names for model in self.models)), None)
        controls = next(filter(None, (model.control_names for model in self.models)), None)
        m, k = len(self._systems[0].observation), self._systems[0].control.shape[1]
        policies = "fixed" if names else "unnamed", "fixed" if controls else "unnamed" if k else "ignore"
        self._start(names or tuple(range(m)), controls or tuple(range(k)), policies)

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"models": [StateSpace.local_level(noise, 1.0) for noise in (0.1, 2.0)]}

    def _allocate(self, channels: Names, inputs: Names) -> Packed:
        (m, n), count = self._systems[0].observation.shape, len(self._systems)
        buffers = [system.pack().buffer for system in self._systems]
        axes = {"channel": m, "input": len(inputs), "state": n, "mode": count, "mode_state": count * n, "source": n + 1}
        state = Packed(kernel.Switching.layout, axes | {"buffer": max(map(len, buffers))})
        state["switch"], state["probabilities"], state["innovation"] = self._switch, 1 / count, np.nan
        for mode, (system, buffer) in enumerate(zip(self._systems, buffers, strict=True)):
            state["filters"][mode, : len(buffer)] = buffer
            state["means"][mode] = system.mean
            state["factors"][mode * n :][:n] = triangle(system.factor)
            state["diffuse"][mode * n :][: len(system.diffuse)] = system.diffuse
            state["diffuse_counts"][mode] = len(system.diffuse)
        return state

    def _check_dt(self, dt: float) -> None:
        if dt % 1 and not self._takes_fractions:
            raise ValueError(
                f"dt={dt} is not a whole number of steps, and a model has no continuous-time form: "
                "see StateSpace.continuous"
            )

    @property
    def probabilities(self) -> Array:
        """That each model holds at the latest row, given all rows so far."""
        return self._state["probabilities"].copy()

    def _modes(self) -> tuple[Array, Array, Array]:
        """Each one's probability, mean and factor."""
        means = self._state["means"]
        return self._state["probabilities"], means, self._state["factors"].reshape(*means.shape, -1)

    def _moments(self) -> tuple[Array, Array]:
        mean, factor = _mixture(*self._modes())
        n, counts = len(mean), self._state["diffuse_counts"].astype(int)
        diffuse = np.vstack([self._state["diffuse"][mode * n :][:count] for mode, count in enumerate(counts)])
        return mean, product(factor, diffuse)

    def _prediction_cov(self) -> Array:
        weights, means, factors = self._modes()
        each = list(zip(self._systems, means, factors, strict=True))
        readings = np.array([system.observation @ mean + system.obs_offset for system, mean, _ in each])
        roots = np.array([np.vstack([factor @ system.observation.T, system.obs_noise]) for system, _, factor in each])
        factor = _mixture(weights, readings, roots)[1]
        return factor.T @ factor

    def _paths(self, inputs: Array, count: int, rng: np.random.Generator) -> Array:
        if self._state["diffuse_counts"].any():
            raise ValueError("too little is known yet to draw paths: a state is still diffuse")
        weights, means, factors = self._modes()
        modes = rng.choice(len(weights), count, p=weights)
        states = means[modes] + np.einsum("ci,cij->cj", rng.standard_normal((count, means.shape[1])), factors[modes])
        paths = np.empty((count, len(inputs), self._y.size))
        for t, control in enumerate(np.nan_to_num(np.vstack([self._state["control"], inputs]))[:-1]):
            moving = bool(t or self._state["rows"])
            if moving:
                modes = (rng.random((count, 1)) > self._switch.cumsum(axis=1)[modes, :-1]).sum(axis=1)
            for mode, system in enumerate(self._systems):
                own = np.flatnonzero(modes == mode)
                if moving:
                    states[own] = states[own] @ system.transition.T + system.control @ control + system.state_offset
                    states[own] += rng.standard_normal((len(own), len(system.state_noise))) @ system.state_noise
                noise = rng.standard_normal((len(own), self._y.size)) @ system.obs_noise
                paths[own, t] = states[own] @ system.observation.T + system.obs_offset + noise
        return paths

    def _smoothed_probabilities(self, laid: Laid) -> Array:
        """By Kim's pass back."""
        found, latest = np.empty((len(laid.rows), len(self._systems))), self._state["probabilities"]
        for t in passes.run_singly(self._family, self._state, laid.rows, laid.inputs, laid.given):
            found[t] = latest
        for t in range(len(found) - 2, -1, -1):
            found[t] *= self._switch @ (found[t + 1] / np.maximum(found[t] @ self._switch, 1e-300))
        return found / found.sum(axis=1, keepdims=True)

    def _smooth_rows(self, laid: Laid) -> Smoothing:
        """An approximation: the linear smoother, on each row's mean of the models by their smoothed probabilities."""
        weights = self._smoothed_probabilities(laid)
        given = {name: laid.given[name] for name in laid.given.keys() & {"other_obs_noise"}}
        each = [self._matrices_by_row(system, laid) for system in self._systems]
        for name in each[0]:
            stack = np.stack([matrices[name] for matrices in each], axis=1)
            shares = weights.reshape(*weights.shape, *[1] * (stack.ndim - 2))
            if name.endswith("noise"):
                given[name] = triangles((np.sqrt(shares) * stack).reshape(len(stack), -1, stack.shape[-1]))
            else:
                given[name] = (shares * stack).sum(axis=1)
        given["obs_noise"] = given.pop("other_obs_noise", given["obs_noise"])
        start = dataclasses.replace(self._systems[int(weights[0].argmax())], rates=None)
        return inference.smooth(start, laid.rows, laid.inputs, given)

    def _matrices_by_row(self, system: Linear, laid: Laid) -> dict[str, Array]:
        """As the plain filter's fields hold them, with each move over its row's `dt`."""
        orders = Orders(laid.given.get("orders", np.zeros((len(laid.rows), Orders.width))))
        steps, which = np.unique(np.where(orders.timed, orders.dt, 1.0), return_inverse=True)
        states = [over_time(system, float(step)).pack() for step in steps]
        names = "transition", "state_noise", "control_matrix", "state_offset", "observation", "obs_noise", "obs_offset"
        n = len(system.mean)
        return {
            name: np.array([state[name][..., :n] if name == "state_noise" else state[name] for state in states])[which]
            for name in names
        }

    def _headlines(self) -> list[str]:
        return [f"SwitchingFilter of {len(self._systems)} model(s)"]

    def _parameters(self) -> Iterable[Parameter]:
        yield from super()._parameters()
        yield from ((f"probability of model {mode}", chance, np.nan) for mode, chance in enumerate(self.probabilities))


def _mixture(weights: Array, means: Array, factors: Array) -> tuple[Array, Array]:
    """Its mean, and the rows of a factor of its covariance."""
    mean = weights @ means
    rows = np.concatenate([factors, (means - mean)[:, None]], axis=1) * np.sqrt(weights)[:, None, None]
    return mean, rows.reshape(-1, len(mean))
