"""What a transition does in the long run, and over a time other than one step."""

import dataclasses
import math

import numpy as np

from ..linalg import factors
from ..runtime.pointers import Array
from .filter_layout import Orders
from .order_checks import check_orders
from .system import Linear, Rates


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


def takes_fractions(transition: Array) -> bool:
    """Whether A - I is nilpotent, as for levels, trends and velocities.

    Sums over whole steps are then polynomials in dt, and those define the model in between.
    """
    step = transition - np.eye(len(transition))
    return not step.trace() and not np.linalg.matrix_power(step, len(step)).any()


def over_time(system: Linear, dt: float) -> Linear:
    """The discrete system whose one step is this one's move over `dt`."""
    if dt == 1:
        return dataclasses.replace(system, rates=None)
    state = system.pack()
    orders = Orders(state["orders"])
    orders.dt, orders.timed = dt, 1.0
    if not check_orders(state.buffer):
        raise ValueError("the drift is so explosive that a move overflows")
    return dataclasses.replace(
        system,
        transition=state["other_transition"].T.copy(),
        state_noise=state["other_state_noise"][:, : len(system.mean)].copy(),
        control=state["other_control"].T.copy(),
        state_offset=state["other_offset"].copy(),
        rates=None,
    )


def unit_step(system: Linear, rates: Rates) -> Linear:
    """The system whose step is one unit of time under these rates."""
    doubled = Rates(2 * rates.drift, math.sqrt(2) * rates.noise, 2 * rates.control, 2 * rates.offset)
    moved = over_time(dataclasses.replace(system, rates=doubled), 0.5)  # the kernel takes dt = 1 for the step it has
    return dataclasses.replace(moved, rates=rates)


def started_stationary(system: Linear) -> Linear:
    """From its stationary distribution, with no control, if it has one; else from a diffuse start."""
    n = len(system.mean)
    if spectral_radius(system.transition) >= 1 - 1e-9:
        return dataclasses.replace(system, mean=np.zeros(n), factor=np.zeros((0, n)), diffuse=np.eye(n))
    mean, factor = (
        np.linalg.solve(np.eye(n) - system.transition, system.state_offset),
        stationary_factor(system.transition, system.state_noise),
    )
    return dataclasses.replace(system, mean=mean, factor=factor, diffuse=np.zeros((0, n)))
