"""An estimator's state as one array of doubles, with named fields.

    [ table of fields | scalars | state | learnt | constants | scratch ]
                      `---- the front --'
                      `----- one key of a Bank --'

One array makes the call from Python cheap, and a copy of the state a single move. Kernels find a field
through the table (`views.vec`, `views.mat`), and a scalar at a fixed index. Scratch carries nothing from
one row to the next and is never saved. A frozen step changes nothing that is learnt, so a question that takes
such a step has only the front to put back.
"""

import copy
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .pointers import SLOT, Array

FORMAT = 2  # of what is saved
MAX_BYTES = 2**31
_FIELDS = 64
STATE_START = _FIELDS * SLOT // 2

# An axis is a length, or a label for each position if the axis can grow in the middle.
Axes = Mapping[str, int | Sequence[Hashable]]


class _Field(NamedTuple):
    name: str
    section: int
    axes: tuple[str | int, ...]


_STATE, _LEARNT, _CONSTANT, _SCRATCH = range(4)


def check_size(doubles: float, what: str = "the model") -> None:
    """Refuse an impossibly large allocation before it is made."""
    if 8 * doubles > MAX_BYTES:
        raise ValueError(f"{what} is too large: it needs {8 * doubles / 2**30:.3g} GiB, and the limit is 2")


class Layout:
    """The fields of one family of kernels. Each declaration returns the number that kernels use."""

    def __init__(self) -> None:
        self.fields: list[_Field] = []
        self.scalars: dict[str, int] = {}
        self.names: set[str] = set()
        self.limits: dict[str, str] = {}
        self.since: dict[str, int] = {}  # the format version that first saved each field

    def extend(self) -> "Layout":
        """A layout that starts with the same fields at the same numbers."""
        return copy.deepcopy(self)

    def scalar(self, name: str, limit: str | None = None, since: int = 1) -> int:
        """One number. Give a `limit` axis if kernels index with it: a loaded file is checked against it."""
        self.scalars[name] = STATE_START + len(self.scalars)
        self.since[name] = since
        if limit:
            self.limits[name] = limit
        return self.scalars[name]

    def _add(self, name: str, section: int, axes: tuple[str | int, ...]) -> int:
        assert len(self.fields) < _FIELDS
        self.names.add(name)
        self.fields.append(_Field(name, section, axes))
        return len(self.fields) - 1

    def state(self, name: str, *axes: str | int, since: int = 1) -> int:
        self.since[name] = since
        return self._add(name, _STATE, axes)

    def learnt(self, name: str, *axes: str | int, since: int = 1) -> int:
        self.since[name] = since
        return self._add(name, _LEARNT, axes)

    def constant(self, name: str, *axes: str | int) -> int:
        return self._add(name, _CONSTANT, axes)

    def scratch(self, name: str, *axes: str | int) -> int:
        return self._add(name, _SCRATCH, axes)

    derived = scratch  # filled in once, from the constructor's arguments, and so never saved either


def _aligned(size: int) -> Array:
    raw = np.zeros(size + 8)
    skip = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[skip : skip + size]


@functools.lru_cache(256)
def _arrange(layout: Layout, axes: tuple[tuple[str, int], ...]) -> tuple[dict[str, Any], Array, int, int]:
    """Each field's (offset, stride, shape), the kernels' table of those, the end of the state, and of all."""
    places, table, sizes = {}, [(0, 0, 0, 0)] * _FIELDS, {"knot": 0} | dict(axes)
    end = (STATE_START + len(layout.scalars) + 3) & -4
    for section in _STATE, _LEARNT, _CONSTANT, _SCRATCH:
        for number, field in enumerate(layout.fields):
            if field.section == section:
                shape = tuple([axis if isinstance(axis, int) else sizes[axis] for axis in field.axes])
                stride = (shape[-1] + 3) & -4
                places[field.name], table[number] = (end, stride, shape), (end, stride, shape[0], 0)
                end += stride * math.prod(shape[:-1])
        if section == _STATE:
            sizes["front"] = end - STATE_START
        if section == _LEARNT:
            state_stop = end
    check_size(end)
    return places, np.array(table, np.int32).ravel().view(float), state_stop, end


class Packed:
    """A buffer with its layout. `state["name"]` is a view of a field without padding, or a scalar."""

    def __init__(self, layout: Layout, axes: Axes) -> None:
        self.layout, self.axes = layout, axes
        self.sizes = {name: axis if isinstance(axis, int) else len(axis) for name, axis in axes.items()}
        self._places, table, self.state_stop, end = _arrange(layout, tuple(self.sizes.items()))
        self.buffer = _aligned(end)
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

    def offsets(self, name: str) -> Array:
        """Where each entry of a field is in the buffer."""
        return self.within(np.arange(STATE_START, len(self.buffer)), name)

    @property
    def block(self) -> Array:
        """The part of the buffer that rows change."""
        return self.buffer[STATE_START : self.state_stop]

    def copy(self) -> "Packed":
        twin = object.__new__(Packed)
        twin.__dict__.update(self.__dict__)
        twin.buffer = _aligned(len(self.buffer))
        twin.buffer[:] = self.buffer
        return twin

    def names(self, constants: bool = False) -> list[str]:
        """The scalars and the state fields, and the constants if asked for."""
        last = _CONSTANT if constants else _LEARNT
        return [*self.layout.scalars, *(field.name for field in self.layout.fields if field.section <= last)]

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
        for name, section, axes in self.layout.fields:
            if section <= _LEARNT:
                places: Any = (..., *np.ix_(*map(positions, axes)))
                self.within(target, name)[places] = old.within(source, name)

    def dump(self, blocks: Array | None = None) -> dict[str, Array]:
        """Everything that is not scratch, by name; or the state fields of a stack of blocks."""
        source = self.buffer[STATE_START:] if blocks is None else blocks
        return {name: self.within(source, name).copy() for name in self.names(constants=blocks is None)}

    def restore(self, fields: Mapping[str, Array], blocks: Array | None = None, version: int = FORMAT) -> None:
        """The inverse of `dump`. Refuses anything that would send a kernel outside the buffer.

        Fields that are newer than the format `version` stay as they are.
        """
        target = self.buffer[STATE_START:] if blocks is None else blocks
        for name in self.names(constants=blocks is None):
            if self.layout.since.get(name, 1) > version:
                continue
            place, value = self.within(target, name), np.asarray(fields[name], float)
            if value.shape != place.shape:
                raise ValueError(f"field {name!r} has shape {value.shape}, not {place.shape}")
            limit = self.layout.limits.get(name)
            if limit and not ((value >= 0) & (value <= self.sizes[limit])).all():
                raise ValueError(f"field {name!r} is out of range")
            place[...] = value
