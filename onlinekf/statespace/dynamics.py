"""What a transition does in the long run, and over a time other than one step."""

import dataclasses

import numpy as np

from ..linalg import factors
from ..runtime.pointers import Array
from .system import Linear


def varma_form(ar: Array, ma: Array, n: int) -> tuple[Array, Array]:
    """A and B of a VARMA process as the paper arranges them (3.1-3.3). The last n states are y."""
    r = max(len(ar), len(ma) + 1)
    transition, noise_input = np.eye(r * n, k=-n), np.eye(r * n, n, k=n - r * n)
    for lag, block in enumerate(ar):
        transition[(r - 1 - lag) * n :][:n, -n:] = block
    for lag, block in enumerate(ma):
        noise_input[(r - 2 - lag) * n :][:n] = block
    return transition, noise_input


def spectral_radius(transition: Array) -> float:
    return float(np.abs(np.linalg.eigvals(transition)).max(initial=0.0))


def stationary_factor(transition: Array, noise: Array) -> Array:
    """The factor of the P that solves P = APA' + noise' noise, by doubling."""
    if spectral_radius(transition) >= 1.0 - 1e-12:
        raise ValueError("cov0='stationary' needs a stable transition, and this one has a root of modulus 1 or more")
    factor, power = noise, transition.T
    for _ in range(64):
        for _ in range(3):  # three doublings for each triangularisation
            factor, power = np.concatenate([factor, factor @ power]), power @ power
        factor = factors.triangle(factor)
        if (np.abs(factor @ power).max(axis=0) <= 1e-9 * np.abs(factor).max(axis=0)).all():
            break
    return factor


def _then(first: Linear, second: Linear) -> Linear:
    A = second.transition
    return dataclasses.replace(
        first,
        transition=A @ first.transition,
        state_noise=factors.triangle(np.vstack([first.state_noise @ A.T, second.state_noise])),
        control=A @ first.control + second.control,
        state_offset=A @ first.state_offset + second.state_offset,
    )


def over(system: Linear, dt: float) -> Linear:
    """The system whose one step is `dt` of this one's, with the control held.

    Whole steps compose for any model. If A - I is nilpotent, as for levels, trends and velocities, the sums
    over whole steps are polynomials in dt, and those define the continuous-time model in between.
    """
    A, n = system.transition, len(system.mean)
    if dt >= 1 and dt == int(dt):
        result = system
        for bit in bin(int(dt))[3:]:
            result = _then(result, result)
            result = _then(result, system) if bit == "1" else result
        return result
    if dt and np.linalg.matrix_power(A - np.eye(n), n).any():
        raise ValueError(f"dt={dt} is not a whole number of steps, and this model has no continuous-time form")
    power, cov = np.eye(n), system.state_noise.T @ system.state_noise
    transition, total, noise, binomial = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n)), 1.0
    for k in range(2 * n):
        if not (binomial and (power.any() or cov.any())):
            break
        transition += binomial * power
        binomial *= (dt - k) / (k + 1)
        total += binomial * power
        noise += binomial * cov
        step = A - np.eye(n)
        power, cov = step @ power, step @ cov + cov @ step.T + step @ cov @ step.T
    try:
        rows = factors.root("state_cov", (noise + noise.T) / 2)
    except ValueError:
        raise ValueError(f"state_cov has no continuous-time form for dt={dt}: see constant_velocity") from None
    return dataclasses.replace(
        system,
        transition=transition,
        state_noise=rows,
        control=total @ system.control,
        state_offset=total @ system.state_offset,
    )
