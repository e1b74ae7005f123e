"""Passes over many keys, whose states are the rows of one array of blocks."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..runtime.packed import Packed
from ..runtime.pointers import Array
from .family import Family
from .passes import Given, Pass, scattered


def in_threads(work: Callable[[int, int], None], cuts: list[int]) -> None:
    """Run each stretch in a thread of its own. None outlives the call, so forking stays safe."""
    if len(cuts) == 2:
        return work(*cuts)
    with ThreadPoolExecutor(len(cuts) - 2) as pool:
        others = pool.map(work, cuts[1:], cuts[2:])
        work(*cuts[:2])
        list(others)


def run_rows(
    family: Family,
    state: Packed,
    blocks: Array,
    slots: Array,
    rows: Array,
    inputs: Array,
    out: Pass,
    threads: int,
    given: Given | None = None,
) -> None:
    """Learn row t into blocks[slots[t]], in order; a slot of -1 skips its row. `state` lends its constants."""
    narrow = slots.astype(np.int16) if len(blocks) < 2**15 else slots  # which numpy sorts by radix
    order, extras = np.argsort(narrow, kind="stable"), scattered(state, given)
    ranked = slots[order]
    if len(order) and ranked[-1] >= 0:
        starts = np.searchsorted(ranked, np.maximum(0, ranked[np.arange(threads) * len(order) // threads]))
        in_threads(
            lambda first, stop: family.run(
                state.copy().buffer, blocks, slots, order[first:stop], *extras, rows, inputs, *out
            ),
            [*np.unique(starts).tolist(), len(order)],
        )
