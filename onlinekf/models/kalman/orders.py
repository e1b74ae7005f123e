"""What a caller may change for one row, or for each row of a table, as the filter's orders."""

import math
from typing import Any

import numpy as np

from ... import checks
from ...linalg import factors
from ...runtime.fields import offset_of
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace.description import StateSpace, parts
from ...statespace.dynamics import takes_fractions
from ...statespace.filter_layout import Orders
from ...statespace.order_checks import check_orders

MOVE = {"transition", "state_cov", "noise_input", "control", "state"}
SIGHT = {"observation", "obs_cov", "expected"}
SAME_PERIOD, STEER = offset_of(Orders, "same_period"), offset_of(Orders, "steer")
_PENDING, _DT, _TIMED = (offset_of(Orders, name) for name in ("pending", "dt", "timed"))
_FIELDS = {  # each argument's order, and the field that holds it transposed
    "transition": (offset_of(Orders, "transition"), "other_transition"),
    "state_cov": (offset_of(Orders, "state_noise"), "other_state_noise"),
    "control": (offset_of(Orders, "control"), "other_control"),
    "state": (offset_of(Orders, "mean"), "other_state"),
    "observation": (offset_of(Orders, "observation"), "other_observation"),
    "obs_cov": (offset_of(Orders, "obs_noise"), "other_obs_noise"),
    "expected": (offset_of(Orders, "expected"), "other_expected"),
}
_RAW = {"state_cov": offset_of(Orders, "raw_state_noise"), "obs_cov": offset_of(Orders, "raw_obs_noise")}
_LONGEST, _DOUBLE, _NUMBERS = 1e12, np.dtype(float), {float, int, np.float64}


class OrderWriter:
    """Writes orders into one state, whose coordinates are `basis` times the model's; None if they are the same."""

    def __init__(self, model: StateSpace, basis: Array | None, state: Packed) -> None:
        self.model, self.basis, self.state, self.continuous = model, basis, state, parts(model).system.rates is not None
        self.cells: Any = state["orders"].data
        self._buffer = state.buffer
        self.fractions: bool | None = None  # found out when it is first needed
        self._routes: dict[str, tuple[Array, tuple[int, ...], int, int] | None] = {}

    def _view(self, name: str) -> Array:
        """Where an argument goes, in its own shape."""
        field = self.state[_FIELDS[name][1]]
        return field[:, : len(field)] if name in _RAW else field.T

    def _check_dt(self, dt: Any, overrides: dict[str, Any]) -> float:
        dt = checks.number("dt", dt, 0, _LONGEST)
        if self.continuous and overrides.keys() & MOVE - {"state"}:
            raise ValueError("a model in continuous time takes either dt or the matrices of a move, and not both")
        if self.fractions is None and dt % 1:
            self.fractions = self.continuous or takes_fractions(self.model.transition)
        own = overrides.get("transition")
        if dt % 1 and not (
            self.fractions if own is None else takes_fractions(self._checked("transition", own, {}, False))
        ):
            raise ValueError(
                f"dt={dt} is not a whole number of steps, and this model has no continuous-time form: "
                "see StateSpace.continuous"
            )
        return dt

    def _checked(self, name: str, value: Any, overrides: dict[str, Any], rotate: bool = True) -> Array:
        """An argument as its view takes it. A covariance becomes its factor."""
        (m, n), basis = self.model.observation.shape, self.basis if rotate else None
        if name == "obs_cov":
            return factors.covariance(name, value, None, m)[1]
        if name == "state_cov":
            B = checks.matrix("noise_input", overrides.get("noise_input", self.model.noise_input), n)
            rows = factors.covariance(name, value, None, B.shape[1])[1] @ B.T
            return factors.triangle(rows if basis is None else rows @ basis.T)
        if name in ("state", "expected"):
            value = checks.vector(name, value, n if name == "state" else m)
        else:
            value = checks.matrix(name, value, *self._view(name).shape)
        if basis is not None and name in ("transition", "control", "state"):
            value = basis @ value
        return value @ basis.T if basis is not None and name in ("transition", "observation") else value

    def _route(self, name: str) -> Any:
        """An argument's view, its shape and its two orders, if the kernel can take it as it comes."""
        plain = name != "state_cov" or np.array_equal(self.model.noise_input, np.eye(len(self.model.transition)))
        self._routes[name] = None
        if name == "obs_cov" or name in _FIELDS and self.basis is None and plain:
            self._routes[name] = (view := self._view(name)), view.shape, _FIELDS[name][0], _RAW.get(name, _PENDING)
        return self._routes[name]

    def give_quickly(self, dt: Any, overrides: dict[str, Any]) -> bool:
        """For a plain `dt`, and arrays of the right shape, which the kernel checks. If False, `give` must follow."""
        cells = self.cells
        if dt is not None:
            if not (type(dt) in _NUMBERS and 0.0 <= dt < _LONGEST and (self.fractions or not dt % 1)):
                return False
            cells[_DT], cells[_TIMED] = float(dt), 1.0
        for name, value in overrides.items() if overrides else ():
            if not (route := self._routes.get(name) or self._route(name)) or dt is not None and name in MOVE:
                return False
            view, shape, order, raw = route
            if type(value) is np.ndarray and value.shape == shape and value.dtype is _DOUBLE:
                view[...] = value
            elif raw != _PENDING and isinstance(value, float):
                view.fill(0.0)
                view.flat[:: len(view) + 1] = value
            else:
                return False
            cells[order] = cells[raw] = 1.0
        cells[_PENDING] = 1.0
        return dt is None and not overrides or check_orders.direct(self._buffer)

    def give(self, dt: Any, overrides: dict[str, Any]) -> None:
        """Leave checked orders for the next step. If it raises, there are none."""
        cells = self.cells
        self.withdraw()
        if unknown := overrides.keys() - MOVE - SIGHT:
            raise TypeError(f"{min(unknown)!r} cannot be overridden here")
        overrides = {name: value for name, value in overrides.items() if value is not None}
        if "noise_input" in overrides:
            overrides = {"state_cov": self.model.state_cov} | overrides
        found = {name: self._checked(name, value, overrides) for name, value in overrides.items() if name in _FIELDS}
        if dt is not None:
            cells[_DT], cells[_TIMED] = self._check_dt(dt, overrides), 1.0
        for name, value in found.items():
            self._view(name)[...], cells[_FIELDS[name][0]] = value, 1.0
        cells[_PENDING] = 1.0
        if not check_orders.direct(self.state.buffer):
            if dt is None:
                raise ValueError(f"{', '.join(overrides)} must be at most 1e140 in size")
            raise ValueError(
                f"state_cov has no continuous-time form for dt={dt}, or so long a step overflows: "
                "see StateSpace.continuous"
            )

    def withdraw(self) -> None:
        self.state["orders"] = 0.0

    def _stack(self, name: str, value: Any, gaps: Array) -> Array:
        """One of an argument for each row, as its field takes it. A row with no readings needs none of its own."""
        (count, m), shape, array = gaps.shape, self._view(name).shape, np.array(value, float)
        size = self.model.noise_input.shape[1] if name == "state_cov" else m
        if name in _RAW and array.shape in ((count,), (count, size)):
            array = np.where(np.eye(size), array.reshape(count, -1, 1), 0.0)
        shape = (size, size) if name in _RAW else shape
        if array.shape != (count, *shape) and not (m == 1 and array.shape == (count, math.prod(shape))):
            raise ValueError(f"{name} must have shape {(count, *shape)}, one for each row, not {np.shape(value)}")
        array = array.reshape(count, *shape)
        if name in SIGHT:
            unused = gaps[:, :, None] | gaps[:, None, :] if name == "obs_cov" else gaps[:, :, None]
            array = np.where(
                unused & np.isnan(array), getattr(self.model, name) * (np.eye(m) if name == "obs_cov" else 1), array
            )
        diagonal = name == "obs_cov" and not (array * (1 - np.eye(m))).any() and (array >= 0).all()
        if (np.abs(array) < 1e140).all() and (diagonal or name not in _RAW and self.basis is None):
            return np.sqrt(array) if diagonal else array.transpose(0, 2, 1)
        found = np.empty((count, *self._view(name).shape))
        for t, each in enumerate(array):
            try:
                found[t] = self._checked(name, each, {})
            except ValueError as error:
                raise ValueError(f"{error}, in row {t}") from None
        return found if name in _RAW else found.transpose(0, 2, 1)

    def for_rows(self, gaps: Array, dt: Any, overrides: dict[str, Any]) -> dict[str, Array]:
        """What each row of a table gives the step. `gaps` says which of its cells are missing."""
        if unknown := overrides.keys() - {"transition", "state_cov", "observation", "obs_cov"}:
            raise TypeError(f"{min(unknown)!r} cannot be given for each row")
        overrides = {name: value for name, value in overrides.items() if value is not None}
        if dt is None and not overrides:
            return {}
        given = {_FIELDS[name][1]: self._stack(name, value, gaps) for name, value in overrides.items()}
        orders = np.zeros((len(gaps), len(self.cells)))
        orders[:, [_PENDING, *(_FIELDS[name][0] for name in overrides)]] = 1.0
        if dt is not None:
            if overrides.keys() & MOVE:
                raise ValueError("a table takes either dt or the matrices of its moves, and not both")
            orders[:, _DT], orders[:, _TIMED] = checks.vector("dt", dt, len(gaps)), 1.0
            steps = np.unique(orders[:, _DT])
            fractions = steps[steps % 1 > 0]  # a noise that is sound for the shortest and longest is so between
            for step in *steps[:1], *steps[-1:], *fractions[:1], *fractions[-1:]:
                self.give(float(step), {})
                self.withdraw()
        return given | {"orders": orders}
