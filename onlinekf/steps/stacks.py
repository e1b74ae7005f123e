"""The states of many keys, and passes over them."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..runtime.packed import Packed, Section
from ..runtime.pointers import Array
from .family import Family
from .passes import Given, Pass, scattered

_MOSTLY_COMMON = 0.95  # of a block: with more, setting its rare fields apart would not repay the copying
_CACHED = 2**17  # doubles


def in_threads(work: Callable[[int, int], None], cuts: list[int]) -> None:
    """Run each stretch in a thread of its own. None outlives the call, so forking stays safe."""
    if len(cuts) == 2:
        return work(*cuts)
    with ThreadPoolExecutor(len(cuts) - 2) as pool:
        others = pool.map(work, cuts[1:], cuts[2:])
        work(*cuts[:2])
        list(others)


class Blocks:
    """Each slot's block of a state. `blank` is the state that a new one starts from, and lends its constants.

    The blocks are the rows of `common`. If their rare fields would take much room, they are left out of that, and are
    kept only for the slots in which they differ from the blank's.
    """

    def __init__(self, blank: Packed, count: int = 0) -> None:
        self.blank, size = blank, len(blank.block)
        self._split = blank.rare_start < _MOSTLY_COMMON * size
        self._width = blank.rare_start if self._split else size
        self.common = np.empty((count, self._width))
        self._rare: dict[int, Array] = {}

    def __len__(self) -> int:
        return len(self.common)

    def grow(self, count: int) -> None:
        common = np.empty((count, self._width))
        common[: len(self)], self.common = self.common, common

    def reset(self, slots: Array) -> None:
        self.common[slots] = self.blank.block[: self._width]
        for place in self._with_rare(slots):
            del self._rare[slots[place]]

    def _with_rare(self, slots: Array) -> list[int]:
        return [place for place, slot in enumerate(slots.tolist()) if slot in self._rare] if self._rare else []

    def read(self, slot: int, block: Array) -> None:
        block[: self._width] = self.common[slot]
        block[self._width :] = self._rare.get(slot, self.blank.block[self._width :])

    def write(self, slot: int, block: Array) -> None:
        self.put(np.array([slot]), block[None])

    def take(self, slots: Array) -> Array:
        """Copies of whole blocks."""
        blocks = np.empty((len(slots), len(self.blank.block)))
        blocks[:, : self._width] = self.common[slots]
        blocks[:, self._width :] = self.blank.block[self._width :]
        for place in self._with_rare(slots):
            blocks[place, self._width :] = self._rare[slots[place]]
        return blocks

    def put(self, slots: Array, blocks: Array) -> None:
        self.common[slots] = blocks[:, : self._width]
        for place in self._with_rare(slots):
            del self._rare[slots[place]]
        rare, blank = blocks[:, self._width :], self.blank.block[self._width :]
        for place in np.flatnonzero((rare.view(np.int64) != blank.view(np.int64)).any(axis=1)).tolist():
            self._rare[int(slots[place])] = rare[place].copy()

    def in_parts(self, slots: Array) -> Iterator[slice]:
        """Stretches of these slots, whose whole blocks fit in the processor's cache."""
        size = max(1, _CACHED // len(self.blank.block))
        return (slice(first, first + size) for first in range(0, len(slots), size))

    def copy(self, slots: Array) -> "Blocks":
        """Of these slots, which become 0, 1 and so on."""
        found = Blocks(self.blank)
        found.common = self.common[slots]
        found._rare = {place: self._rare[slots[place]] for place in self._with_rare(slots)}
        return found

    def moved_to(self, blank: Packed, count: int) -> "Blocks":
        """The first so many, laid out as a larger state."""
        moved, slots = Blocks(blank, len(self)), np.arange(count)
        for part in moved.in_parts(slots):
            blocks = np.tile(blank.block, (len(slots[part]), 1))
            blank.inherit(self.blank, self.take(slots[part]), blocks)
            moved.put(slots[part], blocks)
        return moved

    def dump(self, slots: Array) -> dict[str, Any]:
        """The rare fields have a row for each of the `rare_places` among the slots."""
        in_order = (slots == np.arange(len(slots))).all()
        common = self.common[: len(slots)] if in_order else self.common[slots]
        fields = self.blank.dump(common, self.blank.names(last=Section.LEARNT))
        places = np.array(self._with_rare(slots), int) if self._split else np.arange(len(slots))
        whole = self.take(slots[places]) if self._split else common
        fields |= self.blank.dump(whole, self.blank.names(Section.RARE, Section.RARE))
        return {"fields": fields, "rare_places": places.astype(float)}

    @classmethod
    def load(cls, blank: Packed, count: int, saved: dict[str, Any], version: int) -> "Blocks":
        """Before format 3, every slot had its rare fields."""
        found, places = cls(blank, count), np.asarray(saved.get("rare_places", range(count))).astype(int)
        if places.ndim != 1 or not ((places >= 0) & (places < count)).all():
            raise ValueError("the rare fields' keys are out of range")
        found.common[:] = 0.0 if version < 3 else blank.block[: found._width]
        blank.restore(saved["fields"], version, found.common, blank.names(last=Section.LEARNT))
        whole = found.take(places) if found._split or len(places) < count else found.common
        blank.restore(saved["fields"], version, whole, blank.names(Section.RARE, Section.RARE))
        if whole is not found.common:
            found.put(places, whole)
        return found

    def run(self, family: Family, slots: Array, order: Array, *tables: Array) -> None:
        """Learn the rows in `order`, which has each slot's together: row t into slots[t]."""
        buffer = self.blank.copy().buffer
        if not self._split:
            return family.run(buffer, self.common, slots, order, *tables)
        starts = np.flatnonzero(np.diff(slots[order], prepend=-1, append=-1))
        distinct, places = slots[order[starts[:-1]]], np.empty(len(slots), np.int64)
        places[order] = np.repeat(np.arange(len(distinct)), np.diff(starts))
        for part in self.in_parts(distinct):
            blocks, rows = self.take(distinct[part]), order[starts[part.start] : starts[min(part.stop, len(distinct))]]
            places[rows] -= part.start
            family.run(buffer, blocks, places, rows, *tables)
            self.put(distinct[part], blocks)


def run_rows(
    family: Family, blocks: Blocks, slots: Array, rows: Array, inputs: Array, out: Pass, threads: int,
    given: Given | None = None,
) -> None:  # fmt: skip
    """Learn row t into slots[t], in order; a slot of -1 skips its row."""
    narrow = slots.astype(np.int16) if len(blocks) < 2**15 else slots  # which numpy sorts by radix
    order, tables = np.argsort(narrow, kind="stable"), (*scattered(blocks.blank, given), rows, inputs, *out)
    ranked = slots[order]
    if len(order) and ranked[-1] >= 0:
        starts = np.searchsorted(ranked, np.maximum(0, ranked[np.arange(threads) * len(order) // threads]))
        cuts = [*np.unique(starts).tolist(), len(order)]
        in_threads(lambda first, stop: blocks.run(family, slots, order[first:stop], *tables), cuts)
