"""Calls from a loop that all models share into the compiled entries of the one whose buffer it has.

So a step is compiled once, however many loops use it, and each loop once, however many models there are. A buffer's
table holds the address of its layout's `Links`, which hold those of the entries.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from .jit import Entry, Uncounted

LINKS_AT = 0  # the double of a buffer's table that has the address
STEP, FORECAST = range(2)
_KNOWN: dict[float, "Links"] = {}


class Links(Uncounted):
    def __init__(self) -> None:
        super().__init__("links")
        self._addresses = np.zeros(2, np.int64)
        self.entries: dict[int, Entry] = {}
        self.address = float(self._addresses.ctypes.data)
        _KNOWN[self.address] = self

    def __deepcopy__(self, memo: Any) -> "Links":
        return Links()

    def link(self, which: int, entry: Entry) -> None:
        """Compile an entry that returns a double, so that loops can call it."""
        if self.entries.get(which) is entry:
            return
        for compiled in getattr(entry.checked, "overloads", {}).values():
            self._addresses[which] = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        self.entries[which] = entry


def call_linked(which: int, arguments: tuple[Any, ...]) -> float:
    """The first argument is the buffer."""
    return float(_KNOWN[arguments[0][LINKS_AT]].entries[which](*arguments))


class _Callee:
    """A function's pointer, with the members that numba's calling convention reads of a function."""

    def __init__(self, pointer: Any) -> None:
        self._pointer = pointer
        self.function_type = pointer.type.pointee
        self.args = [kind(ir.Undefined) for kind in self.function_type.args]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pointer, name)


def _emit(context: Any, b: Any, signature: Any, values: Any) -> Any:
    kinds, arguments = list(signature.args[1]), [b.extract_value(values[1], i) for i in range(len(signature.args[1]))]
    buffer, integer = context.make_array(kinds[0])(context, b, arguments[0]), ir.IntType(64)
    links = b.inttoptr(b.fptosi(b.load(b.gep(buffer.data, [integer(LINKS_AT)])), integer), integer.as_pointer())
    address = b.load(b.gep(links, [context.cast(b, values[0], signature.args[0], types.int64)]))
    with b.if_then(b.icmp_unsigned("==", address, integer(0)), likely=False):
        context.call_conv.return_user_exc(b, RuntimeError, ("a model's entry was called before it was linked",))
    function = b.inttoptr(address, context.call_conv.get_function_type(types.float64, kinds).as_pointer())
    status, result = context.call_conv.call_function(b, _Callee(function), types.float64, kinds, arguments)
    with b.if_then(status.is_error, likely=False):
        context.call_conv.return_status_propagate(b, status)
    return result


@intrinsic
def _call_linked(context: Any, which: Any, arguments: Any) -> Any:
    return types.float64(which, arguments), _emit


@overload(call_linked, jit_options={"_nrt": False, "forceinline": True})
def _compiled(which: Any, arguments: Any) -> Any:
    def call(which: Any, arguments: Any) -> Any:
        return _call_linked(which, arguments)

    return call
