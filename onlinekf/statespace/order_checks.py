"""The check of what a caller asks of the next row, before the step changes anything."""

from ..linalg.dense import cholesky, clear
from ..runtime.jit import entry, inline, kernel
from ..runtime.pointers import Array, Mat, Vec, view
from ..steps.row import LARGEST
from .discretise import discretise
from .filter_layout import ORDERS_WIDTH, Filter, Overrides


@kernel
def _bounded(rows: Mat, count: int, columns: int) -> bool:
    sound = True
    for i in range(count):
        sound &= _finite(rows[i], columns)
    return sound


@inline
def _finite(values: Vec, count: int) -> bool:
    sound = True
    for j in range(count):
        sound &= abs(values[j]) <= LARGEST
    return sound


@inline
def _overrides_bounded(overrides: Overrides, m: int, n: int, inputs: int) -> bool:
    orders = overrides.orders
    sound = not orders.transition or _bounded(overrides.transition, n, n)
    sound &= not orders.state_noise or _bounded(overrides.state_noise, n, n)
    sound &= not orders.control or _bounded(overrides.control, inputs, n)
    sound &= not orders.mean or _finite(overrides.mean, n)
    sound &= not orders.observation or _bounded(overrides.observation, n, m)
    sound &= not orders.obs_noise or _bounded(overrides.obs_noise, m, m)
    return sound and (not orders.expected or _finite(overrides.expected, m))


@entry("boolean(f8[::1])")
def check_orders(buffer: Array) -> bool:
    """Check the next row's orders, and do what may fail. It changes no state, and withdraws orders that are unsound."""
    kf = Filter(view(buffer))
    m = kf.channels
    n = kf.system.states
    orders = kf.overrides.orders
    sound = True
    if orders.raw_state_noise:
        sound &= cholesky(kf.overrides.state_noise, n)
    if orders.raw_obs_noise:
        sound &= cholesky(kf.overrides.obs_noise, m)
    sound &= _overrides_bounded(kf.overrides, m, n, kf.inputs)
    if sound and orders.timed:
        sound = discretise(kf)
    if not sound:
        clear(orders.cells, ORDERS_WIDTH)
    return sound
