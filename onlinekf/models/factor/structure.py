"""The shape of a dynamic factor model, and its packed state as a plain linear system."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ... import checks
from ...linalg.dense import padded
from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from ...statespace.system import Linear
from . import learning as factor
from .filtering import OLD_PERIODS

SPARE = 4  # the kernels' first columns are no part of the model


def aggregation_weights(name: Hashable, rule: Any) -> Array:
    """The weights of a slow series on its hidden series, newest first."""
    if not isinstance(rule, tuple | list) or len(rule) != 2:
        raise TypeError(f"aggregate[{name!r}] must be (kind, periods), not {rule!r}")
    kind = checks.choice(f"the kind of aggregate[{name!r}]", rule[0], ("growth", "sum", "mean", "last"))
    ones = np.ones(checks.integer(f"the periods of aggregate[{name!r}]", rule[1], 1, 1000))
    weights = {"growth": np.convolve(ones, ones) / len(ones), "sum": ones, "mean": ones / len(ones), "last": ones[:1]}
    return np.pad(weights[kind], (0, max(0, 2 - len(weights[kind]))))


class Panel:
    """Where the factors' lags and the slow series' hidden lags sit."""

    def __init__(self, factors: int, p: int, aggregate: Mapping[Hashable, Any]) -> None:
        self.r, self.p = factors, p
        self.weights = {name: aggregation_weights(name, rule) for name, rule in aggregate.items()}
        starts = np.cumsum([SPARE, *map(len, self.weights.values())]).tolist()
        self.columns, self.first = dict(zip(self.weights, starts, strict=False)), starts[-1]
        self.size = self.first + factors * (p + 1)  # without the older periods

    def pack(self, names: Sequence[Hashable], smoothing: bool = False) -> Packed:
        """A state that has learnt nothing."""
        r, p, n = self.r, self.p, len(names)
        columns = self.size + r * OLD_PERIODS
        check_size(4.0 * columns**2 + 6.0 * n * (r + 3) ** 2)
        axes = {"channel": n, "input": 0, "factor": r, "lagged": r * p, "twice": 2 * r * p}
        axes |= {"period": p + 1 + OLD_PERIODS, "hidden": self.first, "column": columns, "window": r * (p + 1)}
        axes |= {"source": columns + r + len(self.weights), "carried": padded(columns) * (1 + smoothing)}
        slow = [i for i, name in enumerate(names) if name in self.weights]
        state = Packed(factor.FAMILY.layout, axes | {"sum": 3 * (r + 1) * n, "pair": 2 * (r + 1), "slow": len(slow)})
        state["slow_series"] = slow
        for i in slow:
            state["slow"][i, :2] = self.columns[names[i]], len(self.weights[names[i]])
        state["weights"][SPARE:] = np.concatenate([[], *self.weights.values()])
        state["kept"], state["ages"][: p + 1], state["noise"] = p + 1, np.arange(p + 1), np.eye(r)
        return state

    def dynamics(self, state: Packed) -> tuple[Array, Array]:
        """The transition and the noise's rows for the kernels' first `size` columns."""
        r, first, now = self.r, self.first, slice(self.first, self.first + self.r)
        slow = np.flatnonzero(state["slow"][:, 0])
        transition, noise = np.zeros((self.size, self.size)), np.zeros((r + len(slow), self.size))
        transition[first:, first:] = np.eye(self.size - first, k=-r)
        transition[now, first : first + r * self.p], noise[:r, now] = state["coef"].T, state["noise"]
        for k, i in enumerate(slow):
            (column, count), loadings, rho = state["slow"][i, :2].astype(int), state["loadings"][i], state["rho"][i]
            transition[column : column + count, column : column + count] = np.eye(count, k=-1)
            transition[column] = loadings @ transition[now]
            transition[column, now] -= rho * loadings
            transition[column, column] = rho
            noise[:r, column], noise[r + k, column] = state["noise"] @ loadings, state["sigma"][i]
        return transition, noise

    def system(self, state: Packed) -> Linear:
        """The model with each fast series' e in the state, after the rest, from the next row on."""
        small, small_noise = self.dynamics(state)
        n, size, r, fast = len(state["rho"]), self.size, self.r, np.flatnonzero(state["slow"][:, 0] == 0)
        rho, sigma, gap, loadings = (state[name][fast] for name in ("rho", "sigma", "gap", "loadings"))
        total, own = size + len(fast), size + np.arange(len(fast))
        transition, noise = np.zeros((total, total)), np.zeros((len(small_noise) + len(fast), total))
        transition[:size, :size], transition[own, own] = small, rho
        noise[: len(small_noise), :size], noise[len(small_noise) :, size:] = small_noise, np.diag(sigma)
        observation = np.zeros((n, total))
        observation[fast, self.first : self.first + r], observation[fast, own] = loadings, 1.0
        for i, (column, count) in enumerate(state["slow"][:, :2].astype(int).tolist()):
            observation[i, column : column + count] = state["weights"][column : column + count]
        # From the kernels' columns, with column 0 as the constant 1, to the next row's state.
        kept, decay = int(state["kept"]), np.where(gap > 0, rho**gap, 0.0)
        onward = np.zeros((self.first + r * kept, total))
        onward[:size, :size], onward[0, size:] = small.T, decay * (state["last"] - state["level"])[fast]
        anchored = state["ages"][:kept, None, None] == gap - 1
        onward[self.first :, size:] = (anchored * -decay * loadings.T).reshape(r * kept, -1)
        fresh = noise.copy()
        fresh[len(small_noise) :, size:] *= np.sqrt((1 - decay**2) / (1 - rho**2))
        rows = np.vstack([state["factor"][: int(state["sources"]), : len(onward)] @ onward, fresh])
        mean, model = state["mean"][: len(onward)] @ onward + onward[0], slice(SPARE, None)
        return Linear(
            transition[model, model], observation[:, model], noise[:, model], np.zeros((0, n)),
            np.zeros((total - SPARE, 0)), np.zeros(total - SPARE), state["level"].copy(), mean[model], rows[:, model],
            rows[:0, model],
        )  # fmt: skip
