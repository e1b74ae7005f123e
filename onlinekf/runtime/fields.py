"""State by name: classes whose members are fields of a packed buffer.

    class Channel(Record):                      a fixed number of doubles, side by side
        age: float
        sums: Vec = run(3)

    class Regression(Part):                     fields whose sizes depend on the model
        features: int = size("feature")
        rss: float = scalar()
        weights: Vec = learnt("feature")
        channels: Rows[Channel] = state("channel", Channel)

One declaration gives the buffer's layout, its saved names, and views with the same members in Python and in compiled
code. A view is one pointer, so a kernel pays nothing to take the parts that it uses. numba's structured arrays would
need a new type, and so a new compilation, for each number of channels; the views use its low-level extension API.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, lower_setattr_generic, models, register_model

from . import pointers
from .packed import Layout, Section
from .pointers import Array, Vec

R = TypeVar("R", bound="Record")


class Rows(Generic[R]):
    """Records, one after another."""

    def __init__(self, record: type[R], rows: Array) -> None:
        self.record = record
        self.rows = rows

    def __getitem__(self, i: int) -> R:
        return self.record(self.rows[..., i, :])


class _ViewType(types.Type):
    """The compiler's type of a Record or a Part: a pointer to its first double."""

    def __init__(self, view: Any) -> None:
        self.view = view
        super().__init__(f"{view.__module__}.{view.__qualname__}")


register_model(_ViewType)(lambda manager, kind: models.PrimitiveModel(manager, kind, pointers.VEC_LAYOUT))


class _RowsType(types.Type):
    def __init__(self, record: Any) -> None:
        super().__init__(f"Rows[{record.__module__}.{record.__qualname__}]")


register_model(_RowsType)(lambda manager, kind: models.PrimitiveModel(manager, kind, pointers.MAT_LAYOUT))


class _Member:
    """A member of a view. `read` gives it in Python, and `emit` in compiled code."""

    compiled_type: Any

    def read(self, cells: Array) -> Any:
        raise NotImplementedError

    def emit(self, builder: Any, pointer: Any) -> Any:
        raise NotImplementedError

    def __get__(self, view: Any, owner: type | None = None) -> Any:
        return self if view is None else self.read(view.cells)


class _Number(_Member):
    """One double, at a fixed place."""

    compiled_type = types.float64

    def __init__(self, at: int) -> None:
        self.at = at

    def read(self, cells: Array) -> Any:
        return cells[..., self.at][()]

    def __set__(self, view: Any, value: Any) -> None:
        view.cells[..., self.at] = value

    def emit(self, builder: Any, pointer: Any) -> Any:
        return builder.load(pointers.emit_offset(builder, pointer, self.at))


class _Run(_Member):
    """Doubles at a fixed place in a record: a Vec, one record, or `count` records."""

    def __init__(self, count: int | None, record: Any) -> None:
        self.at = 0
        self.count = count
        self.record = record
        self.width = (count or 1) * (record.width if record else 1)
        self.compiled_type = _type_of(record, many=count is not None) if record else pointers.VEC

    def read(self, cells: Array) -> Any:
        own = cells[..., self.at : self.at + self.width]
        if self.record is None:
            return own
        if self.count is None:
            return self.record(own)
        return Rows(self.record, own.reshape(*own.shape[:-1], self.count, self.record.width))

    def emit(self, builder: Any, pointer: Any) -> Any:
        first = pointers.emit_offset(builder, pointer, self.at)
        return pointers.emit_rows(builder, first, self.record.width) if self.record and self.count else first


class _Table(_Member):
    """A field that the buffer's table locates: a Vec or a Mat, or a record for each of those."""

    def __init__(self, number: int, dimensions: int, record: Any) -> None:
        self.number = number
        self.flat = dimensions == 1
        self.record = record
        plain = pointers.VEC if self.flat else pointers.MAT
        self.compiled_type = _type_of(record, many=not self.flat) if record else plain

    def read(self, cells: Array) -> Any:
        field = pointers.field_of(cells, self.number, self.flat)
        if self.record is None:
            return field
        return self.record(field) if self.flat else Rows(self.record, field)

    def emit(self, builder: Any, pointer: Any) -> Any:
        return pointers.emit_field(builder, pointer, self.number, self.flat)


class _Size(_Member):
    compiled_type = types.int64

    def __init__(self, number: int) -> None:
        self.number = number

    def read(self, cells: Array) -> int:
        return int(cells.view(np.int32)[self.number])

    def emit(self, builder: Any, pointer: Any) -> Any:
        return pointers.emit_entry(builder, pointer, self.number)


class _Inner(_Member):
    """A part of a part, over the same buffer."""

    def __init__(self, view: Any) -> None:
        self.view = view
        self.compiled_type = _ViewType(view)

    def read(self, cells: Array) -> Any:
        return self.view(cells)

    def emit(self, builder: Any, pointer: Any) -> Any:
        return pointer


def _type_of(record: Any, many: bool) -> Any:
    return _RowsType(record) if many else _ViewType(record)


class _View:
    cells: Any

    def __init__(self, cells: Vec | Array) -> None:
        self.cells = cells

    def __init_subclass__(cls) -> None:
        pointers.native(cls, _ViewType(cls), pointers.VEC)(lambda builder, pointer: pointer)


class Record(_View):
    """A fixed number of doubles. In Python it may also view a stack of records, and then each member is an array."""

    width: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, annotation in inspect.get_annotations(cls).items():
            member = vars(cls).get(name) or (None if annotation is float else _Run(None, annotation))
            if member is None:
                setattr(cls, name, _Number(cls.width))
                cls.width += 1
            else:
                member.at = cls.width
                setattr(cls, name, member)
                cls.width += member.width
        pointers.native(operator.getitem, _ViewType(cls), _RowsType(cls), types.int64)(pointers.emit_row)


def run(count: int, record: type[Record] | None = None) -> Any:
    """A record's member of so many doubles, or so many records."""
    return _Run(count, record)


def offset_of(record: type[Record], name: str) -> int:
    """Where a record's member starts."""
    return int(getattr(record, name).at)


class _Declared:
    """A part's member, until a layout gives it a place."""

    def __init__(self, join: Callable[[Layout, str], _Member]) -> None:
        self.join = join


class Part(_View):
    """Some fields of a packed buffer. They get their places from the `Whole` that holds them."""


def _join(view: Any, layout: Layout) -> None:
    for name, member in list(vars(view).items()):
        if isinstance(member, _Declared):
            setattr(view, name, member.join(layout, name))


class Whole(Part):
    """All the fields of a packed buffer. A subclass adds to those of its base."""

    layout: ClassVar[Layout] = Layout()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.layout = cls.layout.extend()
        _join(cls, cls.layout)


def part(view: type[Part]) -> Any:
    def join(layout: Layout, _: str) -> _Member:
        if not any(isinstance(member, _Declared) for member in vars(view).values()):
            raise TypeError(f"{view.__name__} already belongs to another layout")
        _join(view, layout)
        return _Inner(view)

    return _Declared(join)


def size(axis: str) -> Any:
    """The length of an axis."""
    return _Declared(lambda layout, _: _Size(layout.size(axis)))


def scalar(*, saved: str | None = None, limit: str | None = None, since: int = 1) -> Any:
    """One number. Give a `limit` axis if kernels index with it: a loaded file is checked against that.

    `saved` is its name in checkpoints and in `Packed`, if not the member's, and `since` the first format to have it.
    """
    return _Declared(lambda layout, name: _Number(layout.scalar(saved or name, limit, since)))


def _field(section: Section) -> Callable[..., Any]:
    def declare(*axes: str | int | type[Record], saved: str | None = None, since: int = 1) -> Any:
        """An axis is a name or a length. The last may be a Record."""
        record = axes[-1] if isinstance(axes[-1], type) else None
        lengths = tuple(axis.width if isinstance(axis, type) else axis for axis in axes)
        return _Declared(
            lambda layout, name: _Table(layout.field(saved or name, section, lengths, since), len(axes), record)
        )

    return declare


state = _field(Section.STATE)  # changes at every row
learnt = _field(Section.LEARNT)  # changes only when a row is learnt, and not when one is tried
rare = _field(Section.RARE)  # the same, but most feeds never change it, so a Bank keeps it only for those that do
constant = _field(Section.CONSTANT)  # saved, but the same for all keys of a Bank
scratch = _field(Section.SCRATCH)  # carries nothing from one row to the next
derived = scratch  # filled in once, from the constructor's arguments, and so never saved either


@infer_getattr
class _Members(AttributeTemplate):
    key = _ViewType

    def generic_resolve(self, kind: _ViewType, name: str) -> Any:
        if name == "cells":
            return pointers.VEC
        return getattr(getattr(kind.view, name, None), "compiled_type", None)


@lower_getattr_generic(_ViewType)
def _get(context: Any, builder: Any, kind: _ViewType, pointer: Any, name: str) -> Any:
    pointers.keep_compact(builder)
    return pointer if name == "cells" else getattr(kind.view, name).emit(builder, pointer)


@lower_setattr_generic(_ViewType)
def _set(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    (kind, given), (pointer, value) = signature.args, values
    member = getattr(kind.view, name)
    if not isinstance(member, _Number):
        raise TypeError(f"{kind.view.__name__}.{name} is no number, and cannot be assigned")
    builder.store(context.cast(builder, value, given, types.float64), pointers.emit_offset(builder, pointer, member.at))
