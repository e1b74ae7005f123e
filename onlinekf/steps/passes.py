"""A pass of a model's step over a table."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..runtime.packed import Packed
from ..runtime.pointers import Array
from .family import Family

NO_BLOCKS, NO_SLOTS = np.zeros((0, 0)), np.zeros(0, np.int64)


Given = Mapping[str, Array]  # for some fields of the state, what each row writes there: (rows, *the field's shape)


class Pass(NamedTuple):
    """What a family's step reports for each row."""

    predicted: Array
    std: Array
    filled: Array
    logliks: Array
    shapes: Array

    @classmethod
    def empty(cls, rows: int, state: Packed) -> "Pass":
        """The log-likelihoods start at zero, as monitors and panels record none."""
        table, shapes = (rows, state.sizes["channel"]), (rows, state.sizes["channel"] * state.sizes.get("knot", 0))
        return cls(np.empty(table), np.empty(table), np.empty(table), np.zeros(rows), np.empty(shapes))

    def take(self, rows: Array | None) -> "Pass":
        return self if rows is None else Pass(*(part[rows] for part in self))


def scattered(state: Packed, given: Given | None) -> tuple[Array, Array]:
    """The places in the buffer, and each row's values for them. A short last axis fills the start of a field's."""
    if not given:
        return NO_SLOTS, NO_BLOCKS
    places = np.concatenate([state.offsets(name)[..., : part.shape[-1]].ravel() for name, part in given.items()])
    return places, np.hstack([part.reshape(len(part), math.prod(part.shape[1:])) for part in given.values()])


def run(
    family: Family, state: Packed, rows: Array, inputs: Array, record: bool = True, given: Given | None = None
) -> Pass:
    """Advance `state` through the rows."""
    out = Pass.empty(len(rows) if record else 0, state)
    family.run(state.buffer, NO_BLOCKS, NO_SLOTS, NO_SLOTS, *scattered(state, given), rows, inputs, *out)
    return out


def run_singly(family: Family, state: Packed, rows: Array, inputs: Array, given: Given | None = None) -> Iterator[int]:
    """Yield each row's number, and let the caller look at the state, before the row after it is learnt."""
    (places, extras), unrecorded = scattered(state, given), Pass.empty(0, state)
    for t in range(len(rows)):
        row = slice(t, t + 1)
        family.run(
            state.buffer, NO_BLOCKS, NO_SLOTS, NO_SLOTS, places, extras[row], rows[row], inputs[row], *unrecorded
        )
        yield t
