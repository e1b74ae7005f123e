"""Names to slots: how one side of a row, its channels or its inputs, enters a packed buffer."""

import functools
import math
import struct
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..runtime.dicts import copier
from ..runtime.pointers import Array
from .flags import Flags
from .tables import Names, Table, in_order

KINDS = {"none": type(None), "float": float, "dict": dict, "list": list, "array": np.ndarray}
_SCALARS = {float, int, np.float64}
_MISFITS = struct.error, OverflowError, ValueError, TypeError, NotImplementedError


def _taker(names: Names, slots: dict[Any, int], kind: type, target: Array) -> Callable[[Any], bool]:
    """A function that writes a row of this kind into the buffer, or returns False if it needs the careful route.

    It is most of the cost of a small step, so each kind has its own, with nothing to look up.
    """
    cells = target.data
    put = functools.partial(struct.Struct(f"{len(names)}d").pack_into, cells, 0)
    blank, copy_values = (math.nan,) * len(names), copier(names, target) if kind is dict else None

    def empty(row: Any) -> bool:
        if row is None:
            put(*blank)
        return row is None

    def from_dict(row: Any) -> bool:
        return copy_values(row, names, slots, target) if type(row) is dict else empty(row)  # type: ignore[misc]

    def from_array(row: Any) -> bool:
        try:
            if type(row) is kind:
                cells[:] = row  # type: ignore[call-overload]  # it checks the type and the shape
                return True
        except _MISFITS:
            pass
        return empty(row)

    def from_plain(row: Any) -> bool:
        try:
            if kind is float and type(row) in _SCALARS:
                put(row)
                return True
            if kind is list and type(row) is list:
                put(*row)
                return True
        except _MISFITS:
            pass
        return empty(row)

    return from_dict if kind is dict else from_array if kind is np.ndarray else from_plain


class Port:
    """The names of a row's slots, the kind of row last given, and a fast way in for the next like it.

    `policy` says what an unknown name meets: "grow" gives it a slot, "fixed" refuses it, "unnamed" is fixed
    but still takes its names from the first frame, and "ignore" passes over everything. `take` is a `_taker`.
    """

    __slots__ = ("role", "policy", "names", "kind", "slots", "size", "target", "flags", "take")

    def __init__(
        self, role: str, policy: str, names: Names, kind: type, target: Array, flags: Flags | None = None
    ) -> None:
        self.role, self.policy, self.names, self.kind, self.target = role, policy, names, kind, target
        self.slots, self.size = {name: slot for slot, name in enumerate(names)}, len(names)
        self.flags, self.take = flags, _taker(names, self.slots, kind, target)
        if flags and flags.habits:
            self.take = flags.guard(self.take, self.slots, target)

    def give(self, values: Array, kind: type | None = None) -> Any:
        """A row in the kind that was last given."""
        kind = kind or self.kind
        if kind is dict:
            return dict(zip(self.names, values.tolist()))  # noqa: B905 - the keyword would cost a tenth of a tick
        if kind is np.ndarray:
            return values.copy()
        if kind is list:
            return values.tolist()
        if self.size > 1:
            return values.copy() if self.policy == "unnamed" else dict(zip(self.names, values.tolist(), strict=True))
        return float(values[0]) if self.size else 0.0

    def labelled(self, table: Table) -> Table:
        """A series as a table of its name, if that can be one of the names here."""
        label, known = table.label, self.names
        if label is None or self.role == "target" or self.policy == "ignore":
            return table
        fresh = self.policy == "unnamed" and self.size == 1 or self.policy == "grow" and self.size != 1
        if label in self.slots or fresh:
            return table._replace(names=(label,))
        if self.size == 1 and known[0] not in ("y", 0):
            warnings.warn(f"the series named {label!r} is taken for the {self.role} {known[0]!r}", stacklevel=5)
        return table

    def give_many(self, values: Array, kind: type | None = None) -> list[Any]:
        kind, names = kind or self.kind, self.names
        if kind is dict:
            return [dict(zip(names, row)) for row in values.tolist()]  # noqa: B905
        if kind is float and self.size == 1:
            return values[:, 0].tolist()
        return [self.give(row, kind) for row in values]

    def admit(self, table: Table) -> Names:
        """The names after this table. Raises if it does not fit, and changes nothing."""
        width = table.values.shape[1]
        if self.policy == "ignore" or not len(table.values):
            return self.names
        if table.names is None:
            if not self.names and self.policy == "grow":
                return ("y",) if table.kind is float and self.role in ("channel", "target") else tuple(range(width))
            if width != self.size and not (table.kind is float and np.isnan(table.values).all()):
                raise InputError(
                    f"wrong shape: {width} value(s) in a row, for {self.size} {self.role}(s) {self.names!r:.200}"
                )
            return self.names
        new = [name for name in table.names if name not in self.slots]
        if not new:
            return self.names
        if self.policy == "grow":
            return self.names + (tuple(new) if table.ordered else in_order(new))
        if self.policy == "unnamed" and width == self.size and (table.ordered or width == 1):
            return table.names
        hint = "; give the model names to use dicts" if self.policy == "unnamed" else ""
        raise InputError(f"unknown {self.role} {new[0]!r}: the model has {self.names!r:.200}{hint}")

    def columns(self, table: Table) -> Any:
        """The slot of each of an admitted table's columns, or None if they are the slots in order."""
        if table.names is None or table.names == self.names:
            return None
        return [self.slots.get(name, -1) for name in table.names]

    def arrange(self, table: Table) -> Array:
        """A table's values in slot order, with NaN for absent names. Unknown names are left out."""
        columns = self.columns(table)
        if columns is None and table.values.shape[1] == self.size:
            return table.values
        values = np.full((len(table.values), self.size + 1), np.nan)
        if columns is not None:
            values[:, columns] = table.values
        return np.ascontiguousarray(values[:, :-1])

    def dress(self, table: Table, values: Array) -> Any:
        """The inverse of `arrange`: results in slot order, as the same kind of table."""
        return table.wrap(self.select(table, values))

    def select(self, table: Table, values: Array) -> Array:
        """Results in slot order, in the order of the table's columns."""
        columns = self.columns(table)
        if not len(values):
            return np.empty((*table.values.shape, *values.shape[2:]))
        return values if columns is None else values[:, columns]
