"""A state of `Auto` that has learnt nothing.

A lone channel with no inputs starts small: its regressions sleep for its first rows, and get no room until they wake.
"""

import itertools
import math
from typing import Any

import numpy as np

from ...runtime.packed import Packed, check_size
from ...runtime.pointers import Array
from ...steps.row import KNOTS
from . import layout as f
from .layout import NEXT_POSITION, AutoState, Ladder
from .panel.knots import VARIANCE
from .panel.layout import GAINS, YOUTH, panel_axes
from .regression.across import FILL_RIDGE, JOINT_RIDGE, LEAD_RIDGE
from .regression.bands import RIDGE
from .regression.intervals import FIRST_LADDER

PLANES = len(KNOTS) + 2  # of a prediction's shape: its quantiles, a fill's deviation, and its floor
_NO_HOLIDAYS = np.zeros(0)


def _each(*parts: Any) -> list[Any]:
    return [*itertools.product(*(range(part) if isinstance(part, int) else part for part in parts))]


def _axes(n: int, k: int, young: bool, holidays: Array) -> dict[str, Any]:
    features = [*range(f.INPUTS), *_each(f.INPUT_EACH, k)]
    partners = min(n, f.PARTNERS)
    grown = 0 if young else n
    return panel_axes(n, young) | {
        "channel": n,
        "input": k,
        "knot": PLANES,
        "row_limit": YOUTH - 2 if young else 0,
        "lag": YOUTH if young else f.LAGS + 4,
        "column": [*features, "y"],
        "example": [*features, *(("note", i) for i in range(f.NOTES))],
        "long": max(len(features) + f.NOTES, 3 * partners) + 4,
        "pending": grown * f.EXAMPLES,
        "band": grown * f.BANDS,
        "band_row": _each(grown * f.BANDS, features),
        "profile": grown * f.PROFILES_EACH,
        "group": grown * f.GROUPS,
        "fill_row": grown * f.GROUPS * f.FILL_ROWS,
        "partner": partners,
        "lead": _each(3, partners),
        "joint_row": _each(2, partners),
        "holiday_word": len(holidays),
        "holiday_effect": n * f.HOLIDAY_KINDS if len(holidays) else 0,
        "flag_effect": _each(n, k),
    }


def allocate(channels: int, inputs: int, young: bool, weights: float, holidays: Array = _NO_HOLIDAYS) -> Packed:
    """`weights` is the address of the weigher's."""
    check_size(channels * f.BANDS * (f.INPUTS + f.INPUT_EACH * inputs + 8.0) ** 2)
    state = Packed(AutoState.layout, _axes(channels, inputs, young, holidays))
    state["weights_address"] = weights
    state["gains"] = GAINS
    state["holidays"] = holidays
    state["asleep"] = state["flags"] = 1.0
    state["last"] = state["calendar"][NEXT_POSITION] = np.nan

    state["information"][:, : f.INPUTS] = RIDGE
    features = f.INPUTS + f.INPUT_EACH * inputs
    for name in "own", "upcoming", "pending":  # the inputs' values at the start, which new ones do not have
        state[name][:, features - inputs : features] = np.nan
    state["ladders"][:, : len(FIRST_LADDER)] = FIRST_LADDER
    ladders = Ladder(state["ladders"])
    ladders.fill_error = 1.0
    ladders.std = math.sqrt(FIRST_LADDER @ VARIANCE @ FIRST_LADDER)
    state["fills"][:: f.FILL_ROWS, : f.CLUES] = FILL_RIDGE
    state["lead_information"] = LEAD_RIDGE
    state["joint_information"] = JOINT_RIDGE
    return state
