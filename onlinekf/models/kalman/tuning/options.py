"""`adapt` and `robust`, as a state for the tuned filter; and what that state has learnt."""

from typing import Any

import numpy as np

from .... import checks
from ....linalg.factors import triangles
from ....runtime.fields import offset_of
from ....runtime.packed import Packed, check_size
from ....runtime.pointers import Array
from ....statespace import inference
from ....statespace.description import StateSpace, parts, with_noise
from ....statespace.filter_layout import Orders
from ....statespace.inference import Smoothing
from ....statespace.system import Linear
from ....steps import passes
from ....stream.layout import Laid
from . import kernel
from .adaptation import SHORTEST_MEMORY
from .layout import Scale, TunedFilter
from .noise import NO_SCALE

_FREEDOM = 8.0  # of `robust=True`: wild readings count for little, and sound ones lose about 1% of their precision
_SETTLING, _LAG = 300, 12  # rows that the scales take to settle, and to follow a change
_REWEIGHINGS = 3


class Tuning:
    """Each noise input and each channel has the number of its scale, or NO_SCALE."""

    def __init__(self, model: StateSpace, adapt: Any, robust: Any) -> None:
        if not isinstance(adapt, bool | np.bool_) and adapt not in ("state", "obs"):
            raise ValueError(f"adapt must be True, False, 'state' or 'obs', not {adapt!r}")
        if isinstance(robust, bool | np.bool_):
            self.freedom = _FREEDOM * bool(robust)
        else:
            self.freedom = checks.number("robust", robust, 0, np.inf, "()")
        self.model = model
        (self.state_root, self.obs_root), ties = parts(model)[1:3]
        of_state = self.state_root.any(axis=0) & (bool(adapt) and adapt != "obs")
        of_obs = self.obs_root.any(axis=0) & (bool(adapt) and adapt != "state")
        groups = np.unique(ties[of_state])
        self.of_input = np.where(of_state, np.searchsorted(groups, ties), NO_SCALE)
        self.of_channel = np.where(of_obs, len(groups) + np.cumsum(of_obs) - 1, NO_SCALE)
        self.state_scales = len(groups)
        self.count = len(groups) + int(of_obs.sum())
        if adapt and not self.count:
            raise ValueError(f"adapt={adapt!r} has nothing to learn: a variance that is given as zero stays zero")

    def __bool__(self) -> bool:
        return bool(self.count or self.freedom)

    def pack(self) -> Packed:
        (m, n), count = self.model.observation.shape, self.count
        check_size(count * (n * n + m * m) * 2.0, "a filter that adapts so many variances")
        axes = {"noise": len(self.state_root), "scale": count, "state_scale": self.state_scales}
        axes |= {"scale_state": count * n, "scale_channel": count * m, "scale_column": count + 1}
        state = parts(self.model).system.pack(False, TunedFilter, **axes)
        state["state_root"], state["noise_input"] = self.state_root, parts(self.model).noise_input.T
        state["obs_root"], state["freedom"] = self.obs_root, self.freedom
        state["scale_of_input"], state["scale_of_channel"] = self.of_input, self.of_channel
        scales = Scale(state["scales"])
        scales.value = scales.power = 1.0
        scales.memory = SHORTEST_MEMORY
        return state

    def roots(self, scales: Array) -> tuple[Array, Array]:
        """The factors of Q and R at these scales. Leading axes carry over."""
        roots = np.sqrt(np.concatenate([scales, np.ones((*scales.shape[:-1], 1))], axis=-1))[..., None, :]
        return self.state_root * roots[..., self.of_input], self.obs_root * roots[..., self.of_channel]

    def learnt_model(self, state: Packed) -> StateSpace:
        return with_noise(self.model, *self.roots(np.asarray(Scale(state["scales"]).value)))

    def _filter(self, laid: Laid) -> tuple[Array, Array]:
        """Each row's scales, and its readings' excess variances."""
        state, count = self.pack(), len(laid.rows)
        scales, excess = np.empty((count, self.count)), np.empty(laid.rows.shape)
        current, latest = Scale(state["scales"]).value, state["excess"]
        for t in passes.run_singly(kernel.FAMILY, state, laid.rows, laid.inputs, laid.given):
            scales[t], excess[t] = current, latest
        return scales[np.clip(np.arange(count) + _LAG, min(_SETTLING, count - 1), count - 1)], excess

    def smooth(self, laid: Laid) -> Smoothing:
        """With the noise that the filter learnt about each row. Readings are weighed again by their smoothed errors."""
        system, given = parts(self.model).system, dict(laid.given)
        scales, excess = self._filter(laid)
        state_roots, obs_roots = self.roots(scales)
        if self.state_scales:
            factors = triangles(state_roots @ parts(self.model).noise_input.T)
            if system.rates:
                given["density"] = factors
                given["orders"] = _always_timed(given.get("orders"), len(factors))
            else:
                given["state_noise"] = factors
        field = "other_obs_noise" if "other_obs_noise" in given else "obs_noise"
        obs_roots = given.get("other_obs_noise", obs_roots)
        variances = (obs_roots**2).sum(axis=1)
        for _ in range(_REWEIGHINGS if self.freedom else 1):
            given[field] = triangles(
                np.concatenate([obs_roots, np.sqrt(excess)[:, None] * np.eye(excess.shape[1])], axis=1)
            )
            found = inference.smooth(system, laid.rows, laid.inputs, given)
            squares = np.nan_to_num(_squared_noises(system, laid, found), posinf=0.0)
            excess = np.maximum(0.0, (squares - variances) / (self.freedom + 1)) * (variances > 0)
        return found


def _always_timed(orders: Array | None, rows: int) -> Array:
    """Orders under which every row's move is worked out from the noise's density, even that of one unit of time."""
    orders = np.zeros((rows, Orders.width)) if orders is None else orders.copy()
    each = Orders(orders)
    dt = np.where(each.timed, each.dt, 1.0)
    orders[:, offset_of(Orders, "dt")] = np.where(dt == 1.0, np.nextafter(1.0, 2.0), dt)
    each.pending = each.timed = 1.0
    return orders


def _squared_noises(system: Linear, laid: Laid, found: Smoothing) -> Array:
    """The expected square of each reading's noise, given all rows."""
    design = laid.given.get("other_observation", system.observation.T[None])
    errors = laid.rows - system.obs_offset - (found.states[:, None] @ design)[:, 0]
    with np.errstate(invalid="ignore"):
        return errors**2 + ((found.state_covs @ design) * design).sum(axis=1)
