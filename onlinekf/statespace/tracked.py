"""The fields of a filter that moves into each row when it comes, and so may be told how long that took."""

import math

from ..linalg.dense import clear
from ..runtime.fields import scratch, size, state
from ..runtime.jit import inline
from ..runtime.pointers import Mat, Vec
from ..steps.row import Row, is_observed
from .filter_layout import ORDERS_WIDTH, Orders


class Tracked(Row):
    states: int = size("state")
    orders: Orders = scratch(Orders)  # it heeds dt, timed, same_period, steer and obs_noise
    obs_noise: Mat = scratch("channel", "channel", saved="other_obs_noise")
    innovation: Vec = state("channel", since=3)


@inline
def elapsed(tracked: Tracked) -> float:
    return tracked.orders.dt if tracked.orders.timed else 1.0


@inline
def moves(tracked: Tracked) -> bool:
    """The first row has no move before it, nor have more values for the same period."""
    return tracked.rows > 0.0 and not tracked.orders.same_period


@inline
def note_channel(tracked: Tracked, j: int, innovation: float, estimate: float) -> None:
    """A value that came earlier in the same period stays."""
    if is_observed(tracked.y[j]) or moves(tracked) or math.isnan(tracked.innovation[j]):
        tracked.now[j] = tracked.y[j] if is_observed(tracked.y[j]) else estimate
        tracked.innovation[j] = innovation


@inline
def finish_row(tracked: Tracked) -> None:
    if tracked.orders.same_period and tracked.rows > 0.0:
        tracked.rows -= 1.0
        tracked.tallied -= 1.0
    clear(tracked.orders.cells, ORDERS_WIDTH)
