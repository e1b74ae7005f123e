"""An estimator's state as one array of doubles, with named fields.

    [ table of places | scalars | state | learnt | rare | constants | scratch ]
                      `---- the front --'
                      `---------- one key of a Bank ----'

One array makes the call from Python cheap, and a copy of the state a single move. The views of `fields` find an
array through the table, and a scalar at a fixed index. Scratch carries nothing from
one row to the next and is never saved. A frozen step changes nothing that is learnt, so a question that takes
such a step has only the front to put back.
"""

import copy
import enum
import functools
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .links import LINKS_AT, Links
from .pointers import SLOT, Array

FORMAT = 3  # of what is saved
MAX_BYTES = 2**31
_ENTRIES = 256  # int32s in the table: each field's offset, stride and rows, and the length of each axis
STATE_START = _ENTRIES // 2

# An axis is a length, or a label for each position if the axis can grow in the middle.
Axes = Mapping[str, int | Sequence[Hashable]]


class Section(enum.IntEnum):
    STATE = 0
    LEARNT = 1
    RARE = 2
    CONSTANT = 3
    SCRATCH = 4


class _Field(NamedTuple):
    name: str
    section: Section
    axes: tuple[str | int, ...]
    entry: int


def check_size(doubles: float, what: str = "the model") -> None:
    """Refuse an impossibly large allocation before it is made."""
    if 8 * doubles > MAX_BYTES:
        raise ValueError(f"{what} is too large: it needs {8 * doubles / 2**30:.3g} GiB, and the limit is 2")


class Layout:
    """The fields of one family of kernels. Each declaration returns an index: in the buffer, or in its table."""

    def __init__(self) -> None:
        self.fields: list[_Field] = []
        self.scalars: dict[str, int] = {}
        self.lengths: dict[str, int] = {}  # the table's entry for each axis that kernels ask about
        self.limits: dict[str, str] = {}
        self.since: dict[str, int] = {}  # for every name, the format version that first saved it
        self.entries = 2 * (LINKS_AT + 1)
        self.links = Links()

    def extend(self) -> "Layout":
        """A layout that starts with the same fields in the same places."""
        return copy.deepcopy(self)

    def __contains__(self, name: str) -> bool:
        return name in self.since

    def _name(self, name: str, since: int) -> None:
        if name in self:
            raise ValueError(f"two fields are called {name!r}")
        self.since[name] = since

    def _take(self, count: int) -> int:
        self.entries += count
        assert self.entries <= _ENTRIES
        return self.entries - count

    def scalar(self, name: str, limit: str | None, since: int) -> int:
        self._name(name, since)
        self.scalars[name] = STATE_START + len(self.scalars)
        if limit:
            self.limits[name] = limit
        return self.scalars[name]

    def field(self, name: str, section: Section, axes: tuple[str | int, ...], since: int) -> int:
        self._name(name, since)
        self.fields.append(_Field(name, section, axes, self._take(SLOT)))
        return self.fields[-1].entry

    def size(self, axis: str) -> int:
        if axis not in self.lengths:
            self.lengths[axis] = self._take(1)
        return self.lengths[axis]


def aligned(size: int) -> Array:
    """Zeros that start a line of the processor's cache."""
    raw = np.zeros(size + 8)
    skip = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[skip : skip + size]


@functools.lru_cache(256)
def _arrange(layout: Layout, axes: tuple[tuple[str, int], ...]) -> tuple[dict[str, Any], Array, list[int]]:
    """Each field's (offset, stride, shape), the kernels' table of those, and the end of each section."""
    places, ends = {}, []
    table = np.zeros(_ENTRIES, np.int32)
    sizes = {"knot": 0, "row_limit": 0, "gate": int("gate" in layout)} | dict(axes)
    end = (STATE_START + len(layout.scalars) + 3) & -4
    for section in Section:
        for field in layout.fields:
            if field.section == section:
                shape = tuple([axis if isinstance(axis, int) else sizes[axis] for axis in field.axes])
                stride = (shape[-1] + 3) & -4
                places[field.name] = end, stride, shape
                end += stride * math.prod(shape[:-1])
        if section == Section.STATE:
            sizes["front"] = end - STATE_START
        ends.append(end)
    check_size(end)
    for field in layout.fields:
        offset, stride, shape = places[field.name]
        table[field.entry : field.entry + SLOT] = offset, stride, shape[0]
    table.view(float)[LINKS_AT] = layout.links.address
    for axis, entry in layout.lengths.items():
        table[entry] = sizes[axis]
    return places, table.view(float), ends


class Packed:
    """A buffer with its layout. `state["name"]` is a view of a field without padding, or a scalar."""

    def __init__(self, layout: Layout, axes: Axes) -> None:
        self.layout, self.axes = layout, axes
        self.sizes = {name: axis if isinstance(axis, int) else len(axis) for name, axis in axes.items()}
        self._places, table, self._ends = _arrange(layout, tuple(self.sizes.items()))
        self.buffer = aligned(self._ends[Section.SCRATCH])
        self.buffer[:STATE_START] = table

    def within(self, block: Array, name: str) -> Array:
        """A view of a field in `block`, whose last axis is a buffer from STATE_START on."""
        if name in self.layout.scalars:
            return block[..., self.layout.scalars[name] - STATE_START]
        offset, stride, shape = self._places[name]
        flat = block[..., offset - STATE_START : offset - STATE_START + stride * math.prod(shape[:-1])]
        return flat.reshape(*block.shape[:-1], *shape[:-1], stride)[..., : shape[-1]]

    def __getitem__(self, name: str) -> Any:
        if name in self.layout.scalars:
            return float(self.buffer[self.layout.scalars[name]])
        offset, stride, shape = self._places[name]
        if len(shape) == 1:
            return self.buffer[offset : offset + shape[0]]
        return self.buffer[offset : offset + stride * shape[0]].reshape(shape[0], stride)[:, : shape[1]]

    def __setitem__(self, name: str, value: Any) -> None:
        if name in self.layout.scalars:
            self.buffer[self.layout.scalars[name]] = value
        else:
            self[name][...] = value

    def offset(self, name: str) -> int:
        """Where a field starts in the buffer."""
        return int(self._places[name][0])

    def offsets(self, name: str) -> Array:
        """Where each entry of a field is in the buffer."""
        return self.within(np.arange(STATE_START, len(self.buffer)), name)

    @property
    def block(self) -> Array:
        """The part of the buffer that rows change."""
        return self.buffer[STATE_START : self._ends[Section.RARE]]

    @property
    def rare_start(self) -> int:
        """Where the rare fields start in a block."""
        return self._ends[Section.LEARNT] - STATE_START

    def copy(self) -> "Packed":
        twin = object.__new__(Packed)
        twin.__dict__.update(self.__dict__)
        twin.buffer = aligned(len(self.buffer))
        twin.buffer[:] = self.buffer
        return twin

    def names(self, first: Section = Section.STATE, last: Section = Section.CONSTANT) -> list[str]:
        """Those of the fields in these sections. The scalars count as state."""
        scalars = self.layout.scalars if first == Section.STATE else ()
        return [*scalars, *(field.name for field in self.layout.fields if first <= field.section <= last)]

    def inherit(self, old: "Packed", source: Array, target: Array) -> None:
        """Copy blocks laid out as `old` into blocks laid out as this larger state, label by label."""

        def positions(axis: str | int) -> Array:
            if isinstance(axis, int):
                return np.arange(axis)
            before, after = old.axes[axis], self.axes[axis]
            if isinstance(before, int) or isinstance(after, int):
                return np.arange(old.sizes[axis])
            place = {label: i for i, label in enumerate(after)}
            return np.array([place[label] for label in before], int)

        scalars = len(self.layout.scalars)
        target[..., :scalars] = source[..., :scalars]
        for name, section, axes, _ in self.layout.fields:
            if section <= Section.RARE:
                places: Any = (..., *np.ix_(*map(positions, axes)))
                self.within(target, name)[places] = old.within(source, name)

    def dump(self, blocks: Array | None = None, names: Iterable[str] | None = None) -> dict[str, Array]:
        """Everything that is not scratch, by name; or some fields of a stack of blocks."""
        source = self.buffer[STATE_START:] if blocks is None else blocks
        return {name: self.within(source, name).copy() for name in (self.names() if names is None else names)}

    def restore(
        self, fields: Mapping[str, Array], version: int, blocks: Array | None = None, names: Iterable[str] | None = None
    ) -> None:
        """The inverse of `dump`. Refuses anything that would send a kernel outside the buffer.

        Fields that are newer than the format `version` stay as they are.
        """
        target = self.buffer[STATE_START:] if blocks is None else blocks
        for name in self.names() if names is None else names:
            if self.layout.since[name] > version:
                continue
            place, value = self.within(target, name), np.asarray(fields[name], float)
            if value.shape != place.shape:
                raise ValueError(f"field {name!r} has shape {value.shape}, not {place.shape}")
            limit = self.layout.limits.get(name)
            if limit and not ((value >= 0) & (value <= self.sizes[limit])).all():
                raise ValueError(f"field {name!r} is out of range")
            place[...] = value
