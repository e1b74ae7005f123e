"""A user's function of an array, as one that kernels can call by its address.

The kernels stay the same for all functions, and so stay cached. A function that numba can compile costs some
nanoseconds a call. Any other is called through the interpreter.
"""

import ctypes
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types

from .jit import Uncounted, inline
from .pointers import VEC, VEC_LAYOUT, Array, Vec, native

RAISED, DONE, WRONG_SHAPE = range(3)  # what a call returns; numba gives 0 for an exception that escapes
_HEAD = 4  # an exchange is [inputs, outputs, a number, spare | the inputs | the outputs]
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.POINTER(ctypes.c_double))


def exchange_size(inputs: int, outputs: int) -> int:
    return _HEAD + inputs + outputs


def call(address: float, exchange: Vec) -> int:
    return int(_PROTOTYPE(int(address))(np.asarray(exchange).ctypes.data_as(ctypes.POINTER(ctypes.c_double))))


@native(call, types.int64, types.float64, VEC)
def _call(b: Any, address: Any, exchange: Any) -> Any:
    kind = ir.FunctionType(ir.IntType(64), [VEC_LAYOUT]).as_pointer()
    return b.call(b.inttoptr(b.fptosi(address, ir.IntType(64)), kind), [exchange])


@inline
def evaluate(address: float, exchange: Vec, point: Vec, inputs: int, number: float, out: Vec, outputs: int) -> int:
    """Write the function's value at a point to `out`. Returns DONE, or what went wrong."""
    exchange[0], exchange[1], exchange[2] = float(inputs), float(outputs), number
    for i in range(inputs):
        exchange[_HEAD + i] = point[i]
    outcome = call(address, exchange)
    for i in range(outputs):
        out[i] = exchange[_HEAD + inputs + i]
    return outcome


def _server(function: Callable[..., Any], takes_number: bool, prepare: Callable[[Any], Any]) -> Callable[[Array], int]:
    """The other end of `evaluate`, in the form that `prepare` makes of a function."""
    apply = prepare(
        (lambda point, number: function(point, number)) if takes_number else lambda point, _: function(point)
    )

    def serve(exchange: Array) -> int:
        inputs, outputs = int(exchange[0]), int(exchange[1])
        result = np.asarray(apply(exchange[_HEAD : _HEAD + inputs].copy(), exchange[2]))
        if result.size != outputs:
            return WRONG_SHAPE
        exchange[_HEAD + inputs :] = result.ravel()
        return DONE

    return prepare(serve)


def _compiled(function: Callable[..., Any], takes_number: bool) -> Any:
    jit = numba.njit(boundscheck=True, error_model="numpy")
    serve = _server(jit(getattr(function, "py_func", function)), takes_number, jit)

    @numba.cfunc(types.int64(types.CPointer(types.float64)))
    def entered(pointer: Any) -> int:
        try:
            return serve(numba.carray(pointer, _HEAD + int(pointer[0]) + int(pointer[1])))
        except Exception:
            return RAISED

    return entered


def _interpreted(function: Callable[..., Any], takes_number: bool) -> Any:
    serve = _server(function, takes_number, lambda plain: plain)

    def entered(pointer: Any) -> int:
        try:
            return serve(np.ctypeslib.as_array(pointer, (_HEAD + int(pointer[0]) + int(pointer[1]),)))
        except BaseException:  # nothing may pass through the kernel
            return RAISED

    return _PROTOTYPE(entered)


def _captured(function: Any) -> list[Any]:
    """The values outside a function that it reads, which numba takes as constants."""
    code = getattr(function, "__code__", None)
    if code is None:
        return []
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__globals__[name] for name in code.co_names if name in function.__globals__]
    return [
        value.tobytes() if isinstance(value, np.ndarray) else value if np.isscalar(value) else id(value)
        for value in values
    ]


class Callback(Uncounted):
    """It must be kept for as long as a kernel may use its `address`."""

    def __init__(self, name: str, function: Callable[..., Any], takes_number: bool) -> None:
        super().__init__(name)
        self.captured = _captured(function)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._entry = (
                    _interpreted(function, takes_number)
                    if numba.config.DISABLE_JIT
                    else _compiled(function, takes_number)
                )
        except Exception as error:  # numba has many ways to refuse
            reason = next((line for line in str(error).splitlines() if line and "pipeline" not in line), repr(error))
            warnings.warn(
                f"numba cannot compile {name}, so it is called as it is, which is slower: {reason:.200}", stacklevel=5
            )
            self._entry = _interpreted(function, takes_number)
        self.address = float(
            getattr(self._entry, "address", None) or ctypes.cast(self._entry, ctypes.c_void_p).value or 0
        )


@functools.lru_cache(64)
def _known(function: Callable[..., Any], takes_number: bool) -> list[Callback]:
    return []


def callback(name: str, function: Callable[..., Any], takes_number: bool) -> Callback:
    """A function is compiled once, and again only if a value that it reads from outside has changed."""
    known = _known(function, takes_number) if isinstance(function, Hashable) else []
    if not known or known[0].captured != _captured(function):
        known[:] = [Callback(name, function, takes_number)]
    return known[0]
