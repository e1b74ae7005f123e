"""A dict's values into a packed buffer, through Python's stable C interface.

In Python this costs more than the step of a small model. As in `pointers`, there are two bodies: `copy_values`
says what is meant, and runs when the JIT is off.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from .jit import Entry
from .pointers import Array


def copy_values(row: dict[Any, Any], names: tuple[Any, ...], slots: dict[Any, int], target: Array) -> bool:
    """Write each value to its name's slot, and NaN for None and for a name that is left out.

    `slots` is the inverse of `names`. Returns False at an unknown name, or a value that is no number.
    """
    target[:] = math.nan
    try:
        for name, value in row.items():
            target.data[slots[name]] = math.nan if value is None else value  # type: ignore[assignment]
    except Exception:
        return False
    return True


class _Object(types.Type):
    """Any Python object, as it is."""


_OBJECT = _Object("Object")
register_model(_Object)(models.OpaqueModel)
unbox(_Object)(lambda kind, value, context: NativeValue(value))


def _emit(context: Any, b: Any, signature: Any, arguments: Any) -> Any:
    row, names, slots, array = arguments
    api, target = context.get_python_api(b), context.make_array(signature.args[3])(context, b, array)
    size, nan, count = api.py_ssize_t, api.double(math.nan), target.nitems

    def call(name: str, result: Any, *given: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in given])
        return b.call(cgutils.get_or_insert_function(b.module, kind, name), given)

    with cgutils.for_range(b, count) as loop:
        b.store(nan, b.gep(target.data, [loop.index]))
    position, guess = cgutils.alloca_once_value(b, size(0)), cgutils.alloca_once_value(b, size(0))
    keys, values = cgutils.alloca_once(b, api.pyobj), cgutils.alloca_once(b, api.pyobj)
    sound, none = cgutils.alloca_once_value(b, cgutils.true_bit), api.borrow_none()
    head, body, end = (b.append_basic_block() for _ in range(3))
    b.branch(head)
    b.position_at_end(head)
    more = cgutils.is_true(b, call("PyDict_Next", ir.IntType(32), row, position, keys, values))
    b.cbranch(b.and_(more, b.load(sound)), body, end)

    b.position_at_end(body)
    key, value = b.load(keys), b.load(values)
    api.incref(value)  # a key's hash or a value's conversion may run any code, even some that empties the row
    slot = b.select(b.icmp_unsigned("<", b.load(guess), count), b.load(guess), size(0))
    b.store(slot, guess)
    with b.if_then(b.icmp_unsigned("!=", key, call("PyTuple_GetItem", api.pyobj, names, slot))):  # mostly in order
        api.incref(key)
        found = call("PyDict_GetItemWithError", api.pyobj, slots, key)
        with b.if_else(cgutils.is_not_null(b, found), likely=True) as (present, absent):
            with present:
                b.store(call("PyLong_AsSsize_t", size, found), guess)
            with absent:
                api.err_clear()
                b.store(count, guess)
        api.decref(key)
    slot = b.load(guess)
    b.store(known := b.icmp_unsigned("<", slot, count), sound)
    with b.if_then(b.and_(known, b.icmp_unsigned("!=", value, none))):
        b.store(number := api.float_as_double(value), b.gep(target.data, [slot]))
        with b.if_then(b.fcmp_ordered("==", number, api.double(-1.0)), likely=False), b.if_then(api.c_api_error()):
            api.err_clear()
            b.store(cgutils.false_bit, sound)
    api.decref(value)
    b.store(b.add(slot, size(1)), guess)
    b.branch(head)
    b.position_at_end(end)
    return b.load(sound)


@intrinsic
def _walk(context: Any, row: Any, names: Any, slots: Any, target: Any) -> Any:
    return types.boolean(row, names, slots, target), _emit


def _compiled(row: Any, names: Any, slots: Any, target: Array) -> bool:
    return _walk(row, names, slots, target)


_COPY = Entry(_compiled, types.boolean(_OBJECT, _OBJECT, _OBJECT, types.float64[::1]))


def copier(names: tuple[Any, ...], target: Array) -> Callable[..., bool]:
    """The fastest `copy_values` for these arguments. numba's checked call cannot take objects."""
    if len(names) != len(target) or not target.flags.c_contiguous:
        raise ValueError("the names do not fit the model")
    return copy_values if not names or _COPY.direct is _COPY.checked else _COPY.direct
