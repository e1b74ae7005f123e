"""Compiling ahead of use."""

import importlib

from .models.kalman import panel_kernel as lanes
from .runtime import jit

_KERNELS = "arima cipra factor gradient kalman rls smoother varma whitening"


def warm_up() -> None:
    """Compile every estimator's kernels, or load them from the cache, so that no later call waits.

    Of the kernels that `Bank.replay_panel` has for each size of small Kalman model, it covers those with
    one channel and one or two states.
    """
    for name in _KERNELS.split():
        importlib.import_module(f"..kernels.{name}", __package__)
    for states in 1, 2:
        lanes.filter_lanes(states, 1)
    for entry in jit.ENTRIES:
        entry.direct  # noqa: B018
