"""Rows that the compiled step cannot take as they are.

They are of another size, or their noise is correlated with values seen earlier in their period. The step moves on with
nothing observed, and a filter of the row's own size takes it from there.
"""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ... import checks
from ...errors import InputError
from ...linalg import factors
from ...linalg.dense import padded
from ...runtime.packed import Packed
from ...runtime.pointers import Array
from ...statespace import filtering as kalman
from ...stream.tables import as_row
from .orders import SAME_PERIOD, SIGHT

if TYPE_CHECKING:
    from .estimator import KalmanFilter


class _Sensors(NamedTuple):
    values: Array
    observation: Array
    noise: Array  # a factor of its covariance
    offset: Array


def _given_earlier_values(kf: "KalmanFilter") -> _Sensors:
    """The row in the buffer, less the noise that its period's earlier values have revealed."""
    system, state = kf._system, kf._state
    seen = np.where(np.isnan(state["innovation"]), np.nan, state["now"])
    earlier, noise = ~np.isnan(seen) & np.isnan(state["y"]), system.obs_noise
    gain = np.linalg.lstsq(noise[:, earlier], noise)[0].T
    return _Sensors(
        state["y"] - gain @ (seen - system.obs_offset)[earlier],
        system.observation - gain @ system.observation[earlier],
        noise - noise[:, earlier] @ gain.T,
        system.obs_offset,
    )


def _of_another_size(kf: "KalmanFilter", y: Any, overrides: dict[str, Any]) -> _Sensors:
    observation = checks.matrix("observation", overrides["observation"], None, len(kf._basis)) @ kf._basis.T
    row, count = as_row(y, "channel", ()), len(observation)
    if row.values.shape[1] != count or row.names is not None:
        raise InputError(f"wrong shape: an observation of {count} rows needs an array of {count} values")
    obs_cov = overrides.get("obs_cov")
    noise = factors.covariance("obs_cov", kf.model.obs_cov if obs_cov is None else obs_cov, None, count)[1]
    return _Sensors(row.values[0], observation, noise, np.zeros(count))


def _filter_for(kf: "KalmanFilter", sensors: _Sensors, overrides: dict[str, Any]) -> Packed:
    """One that stands where `kf` does, with their row in its buffer."""
    (mean, factor, diffuse), offset = kf._latest(), sensors.offset
    if (expected := expecting(sensors.values, overrides).get("expected")) is not None:
        offset = checks.vector("expected", expected, len(offset)) - sensors.observation @ mean
    start = dataclasses.replace(kf._system, mean=mean, factor=factor, diffuse=diffuse)
    other = dataclasses.replace(
        start, observation=sensors.observation, obs_noise=sensors.noise, obs_offset=offset
    ).pack()
    other["y"], other["gate"] = sensors.values, kf._state["gate"]
    return other


def _adopt(kf: "KalmanFilter", other: Packed) -> None:
    """Make another filter's latest state that of the current period."""
    state, channels = kf._state, kf._y.size
    mean, factor, diffuse = kf._latest(other)
    columns = slice(padded(channels), padded(channels) + len(mean))
    state["mean"][columns] = mean
    state["top"] = channels
    state["factor"][channels:, columns] = factors.triangle(factor)
    state["diffuse_count"] = len(diffuse)
    state["diffuse"][: len(diffuse), columns] = diffuse
    kf._step_with(None, None, None, {}, SAME_PERIOD)
    state["loglik"] += other["loglik"]
    state["drops"] += other["drops"]


def through_other_sensors(
    kf: "KalmanFilter", y: Any, x: Any, dt: Any, overrides: dict[str, Any], order: int | None
) -> None:
    if kf._tuning.freedom:
        raise InputError("with robust, a row must have the model's channels, and correlated ones must come together")
    state, own = kf._state, "observation" not in overrides
    with kf._all_or_nothing():
        if own:
            kf._enter(y, None)
        given = state["y"].copy()
        sensors = _given_earlier_values(kf) if own else _of_another_size(kf, y, overrides)
        move = {name: value for name, value in overrides.items() if name not in (*SIGHT, "residual")}
        kf._step_with(None, x, dt, move, order)
        other = _filter_for(kf, sensors, overrides)
        other["streak"] = state["streak"] if own else state["streak"].max()
        kalman.FAMILY.learn(other.buffer)
        _adopt(kf, other)
        state["streak"] = other["streak"] if own else other["streak"].max()
        if own:
            new = ~np.isnan(other["innovation"])
            state["innovation"][new] = other["innovation"][new]
            state["now"][new] = given[new]
            state["dropped"] = other["dropped"]


def expecting(values: Array, overrides: dict[str, Any]) -> dict[str, Any]:
    """The overrides with a `residual` turned into the reading that it implies was expected."""
    rest = {name: value for name, value in overrides.items() if name != "residual"}
    if (residual := overrides.get("residual")) is None:
        return rest
    if callable(residual):
        if rest.get("expected") is None:
            raise ValueError("a residual function needs the expected reading")
        residual = residual(values.copy(), checks.vector("expected", rest["expected"], len(values)))
    if np.size(residual) == len(values):
        residual = np.where(np.isnan(values), 0.0, np.ravel(residual))
    return rest | {"expected": np.nan_to_num(values) - checks.vector("residual", residual, len(values))}
