"""The shape of a seasonal ARIMA model with inputs, and where each of its parameters sits."""

import dataclasses
import functools
import itertools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from ... import checks
from ...linalg.dense import padded
from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from . import learning as arima
from . import noise_filter as noise

_MAX_LAG = 100_000
_LARGE = 200  # with so many states a search takes seconds, and only two are made


@dataclasses.dataclass(frozen=True)
class Transfer:
    """How an input x acts: z_t = delta_1 z_{t-1} + ... + omega_0 x_{t-delay} + omega_1 x_{t-delay-1} + ...

    There are `den` deltas and `num` + 1 omegas, so `Transfer()` is a simple regression input. `start` says
    whether values before the sample are "zero", or their effect is to "estimate".
    """

    delay: int = 0
    num: int = 0
    den: int = 0
    start: str = "zero"

    def __post_init__(self) -> None:
        for name in "delay", "num", "den":
            object.__setattr__(self, name, checks.integer(name, getattr(self, name), 0, _MAX_LAG))
        checks.choice("start", self.start, ("zero", "estimate"))

    def __getstate__(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        Transfer.__init__(self, **state)


def orders(name: str, value: Any, parts: str) -> tuple[int, ...]:
    labels = parts.split()
    if not isinstance(value, tuple | list | np.ndarray) or len(value) != len(labels):
        raise ValueError(f"{name} must be ({', '.join(labels)}), not {value!r}")
    return tuple(checks.integer(f"{name}'s {label}", v, 0, _MAX_LAG) for label, v in zip(labels, value, strict=True))


class Structure:
    """The kernels' parameters are the constant, simple inputs, nuisances, omegas, deltas, and the noise's.

    So each criterion's linear parameters come first. They are known by labels: (kind, input, number).
    """

    def __init__(
        self, order: tuple[int, ...], seasonal: tuple[int, ...], inputs: Mapping[Hashable, Transfer], constant: Any
    ) -> None:
        (p, d, q), (P, D, Q, s) = order, seasonal
        self.inputs, self.differences = inputs, [1] * d + [s] * D
        self.free_constant = constant is True or (constant is None and not self.differences)
        self.fixed_constant = 0.0 if constant is None or isinstance(constant, bool) else float(constant)
        self.centred = self.free_constant or bool(self.differences)  # may series be measured from an origin?
        self.size = max(p + d + s * (P + D), q + s * Q + 1)
        shapes = list(enumerate(inputs.values()))
        self.simple = [i for i, shape in shapes if not (shape.delay or shape.num or shape.den)]
        self.pulses = [max(t.den, t.delay + t.num) * (t.start == "estimate") for _, t in shapes]
        count = p + q + P + Q + sum(self.pulses) + sum(t.num + t.den + 1 for _, t in shapes)
        check_size(1.0 * (self.size + count) ** 2 + 3.0 * sum(t.delay for _, t in shapes))
        labels: list[tuple[str, int, int]] = [("constant", 0, 0), *(("omega", i, 0) for i in self.simple)]
        self.marginal = len(labels)
        labels += [("nuisance", i, j) for i, _ in shapes for j in range(self.pulses[i])]
        self.unnamed = len(labels)  # up to here they are estimated even with no iterations
        labels += [("omega", i, j) for i, t in shapes if i not in self.simple for j in range(t.num + 1)]
        self.linear = len(labels)
        labels += [("delta", i, j + 1) for i, t in shapes for j in range(t.den)]
        self.series = len(labels)
        polys = {"ar": (p, 1, -1), "sar": (P, s, -1), "ma": (q, 1, 1), "sma": (Q, s, 1)}
        labels += [(kind, 0, j + 1) for kind, (n, _, _) in polys.items() for j in range(n)]
        self.labels, self.place = labels, {label: i for i, label in enumerate(labels)}
        self.polys = [(self.place.get((kind, 0, 1), 0), *rest) for kind, rest in polys.items()]
        self.polys += [(self.place.get(("delta", i, 1), 0), t.den, 1, -1) for i, t in shapes]
        self.poly_names = ["AR", "seasonal AR", "MA", "seasonal MA", *(f"denominator of {n!r}" for n in inputs)]
        source = [(kind, 0, j + 1) for kind in ("ar", "ma", "sar", "sma") for j in range(polys[kind][0])]
        for i, t in shapes:
            source += [*(("omega", i, j) for j in range(t.num + 1)), *(("delta", i, j + 1) for j in range(t.den))]
        source.append(labels[0])
        self.source_order = [self.place[label] for label in source]  # G13BEC's order and signs
        self.source_signs = np.array([-1.0 if k.endswith("ma") or (k == "omega" and j) else 1.0 for k, _, j in source])
        self.names = self._names(source if self.free_constant else source[:-1])

    def _names(self, labels: list[tuple[str, int, int]]) -> dict[str, int]:
        """The estimated parameters' public names, with their places."""
        inputs = [name if isinstance(name, str) else f"x{name}" for name in self.inputs]
        taken = {"constant", *(f"{kind}{j}" for kind, _, j in labels)}
        names = {}
        for kind, i, j in labels:
            name = f"{inputs[i]}.{kind}{j}" if kind in ("omega", "delta") else f"{kind}{j or ''}"
            if kind == "omega" and i in self.simple and inputs[i] not in taken:
                name = inputs[i]
            names[name] = self.place[kind, i, j]
        return names

    def pack(self) -> Packed:
        """A state that has learnt nothing."""
        return self._blank.copy()

    @functools.cached_property
    def _blank(self) -> Packed:
        shapes, r, labels = list(self.inputs.values()), self.size, self.labels
        lags = [max(t.delay + t.num, t.den) + t.den for t in shapes]
        axes: dict[str, Any] = {"channel": 1, "input": len(shapes), "poly": len(self.polys)}
        axes |= {"param": labels, "column": [*labels, "y"], "series": [*labels[: self.series], "y"]}
        axes |= {"state": r, "shifted": padded(r - 1) + 1, "long": max(3 * r, len(labels)) + 4}
        axes |= {"difference": len(self.differences), "lag": max(lags, default=0), "linear": self.linear}
        state = Packed(arima.FAMILY.layout, axes | {"echo": max(n * step for _, n, step, _ in self.polys[:4])})
        state["polys"], state["differences"], state["one"] = self.polys, self.differences, 1.0
        state["leasts"] = noise.LEAST
        for i, t in enumerate(shapes):
            omega, nuisance = self.place["omega", i, 0], self.place.get(("nuisance", i, 0), 0)
            centred = self.centred and i in self.simple
            state["shapes"][i] = t.delay, omega, t.num + 1, nuisance, self.pulses[i], lags[i], centred, self.centred
        state["last"] = state["dropped"] = np.nan
        state["floating"], state["free_constant"] = self.centred, self.free_constant
        if self.differences:
            state["params"][0] = self.fixed_constant
        else:
            state["origin"] = self.fixed_constant
        return state

    def _slopes(self, params: Array, origins: Array) -> Array:
        """The derivatives of the sum of the inputs' origins times their gains, omega(1) / delta(1)."""
        slopes = np.zeros(len(params))
        for i in np.flatnonzero(origins).tolist():
            omegas = [j for (kind, k, _), j in self.place.items() if (kind, k) == ("omega", i)]
            deltas = [j for (kind, k, _), j in self.place.items() if (kind, k) == ("delta", i)]
            leak = 1.0 - params[deltas].sum()
            slopes[omegas], slopes[deltas] = origins[i] / leak, origins[i] * params[omegas].sum() / leak**2
        return slopes

    def public(self, state: Packed, params: Array, origin: bool = True) -> Array:
        """Parameters, or rows of changes to them, with the constant freed of the kernels' origins."""
        params = params.copy()
        if not self.differences:
            slopes = self._slopes(state["params"], state["origins"])
            if origin:
                slopes[self.linear :] = 0.0  # the gains are linear in the omegas
            params[..., 0] += origin * state["origin"] - params @ slopes
        return params

    def named(self, values: Array) -> dict[str, float]:
        return {name: float(values[i]) for name, i in self.names.items()}

    def from_partials(self, partials: Array) -> Array:
        """The polynomials' coefficients from their partial autocorrelations, for each row of `partials`."""
        out = partials.copy()
        for first, count, _, sign in self.polys:
            for m in range(1, count):
                a = out[..., first - self.linear :]
                a[..., :m] += sign * a[..., m, None] * a[..., m - 1 :: -1]
        return out

    def to_partials(self, coefficients: Array) -> Array:
        """The inverse. Raises if a polynomial is not stable."""
        out = coefficients.copy()
        for (first, count, _, sign), name in zip(self.polys, self.poly_names, strict=True):
            a = out[first - self.linear :][:count]
            for m in reversed(range(count)):
                if not abs(a[m]) < 1:
                    problem = "invertible" if sign > 0 else "stationary"
                    raise ValueError(f"the start values are unstable: the {name} polynomial is not {problem}")
                a[:m] = (a[:m] - sign * a[m] * a[:m][::-1]) / (1 - a[m] ** 2)
        return out

    def starts(self) -> list[Array]:
        """Partial autocorrelations to search from. Factors that may cancel give the criteria several minima."""
        counts = [count for _, count, _, _ in self.polys]
        groups = [[k, k + 2] for k in (0, 1) if counts[k] and counts[k + 2] or counts[k + 2] > 1]
        groups += [[k] for k in range(4, len(counts)) if counts[k]]
        found = [np.zeros(len(self.labels) - self.linear)]
        for group, (lag, value) in itertools.product(
            groups, [(0, 0.9), (0, -0.9), (0, 0.5), (0, -0.5), (1, -0.8), (1, 0.8)]
        ):
            start = found[0].copy()
            for first, count, _, sign in (self.polys[k] for k in group):
                if count > lag:
                    start[first - self.linear + lag] = -sign * value * (0.9 if sign > 0 else 1.0)
            found += [start] * bool(start.any())
        return found[: None if self.size < _LARGE else 2]


@functools.lru_cache(4, typed=True)  # a constant of True is not one of 1.0
def shared_structure(
    order: Any, seasonal: Any, inputs: tuple[tuple[Hashable, Transfer], ...], constant: Any
) -> Structure:
    """A structure never changes, so the many series that are fitted with the same orders share one."""
    return Structure(order, seasonal, dict(inputs), constant)
