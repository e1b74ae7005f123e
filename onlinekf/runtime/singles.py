"""Single-precision arithmetic on a table that all models share, such as a network's weights.

A `Singles` is 32 floats in registers. Like those of `pointers`, each function has a Python body and a compiled one.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from .pointers import VEC, Array, Vec, emit_splat, native

Singles = Array  # as it is with the JIT off
SINGLES_WIDTH = 32

_FLOAT = ir.FloatType()
_FLOATS, _DOUBLES = ir.VectorType(_FLOAT, SINGLES_WIDTH), ir.VectorType(ir.DoubleType(), SINGLES_WIDTH)
_PINNED: dict[float, Array] = {}


class _SinglesType(types.Type):
    pass


register_model(_SinglesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))
_SINGLES = _SinglesType("Singles")


def pin(table: Array) -> float:
    """The address of an array of float32, which then lives as long as the process. A double holds it exactly."""
    address = float(table.ctypes.data)
    _PINNED[address] = table
    return address


def load_singles(address: float, j: int) -> Singles:
    """The entries of a pinned array, from j on."""
    return _PINNED[address][j : j + SINGLES_WIDTH]


@native(load_singles, _SINGLES, types.float64, types.int64)
def _load(b: Any, address: Any, j: Any) -> Any:
    first = b.gep(b.inttoptr(b.fptosi(address, ir.IntType(64)), _FLOAT.as_pointer()), [j])
    return b.load(b.bitcast(first, _FLOATS.as_pointer()), align=4)


def add_singles(total: Singles, factor: float, term: Singles) -> Singles:
    """total + factor term."""
    return total + np.float32(factor) * term


@native(add_singles, _SINGLES, _SINGLES, types.float64, _SINGLES)
def _add(b: Any, total: Any, factor: Any, term: Any) -> Any:
    product = b.fmul(emit_splat(b, b.fptrunc(factor, _FLOAT), SINGLES_WIDTH), term, flags=["contract"])
    return b.fadd(total, product, flags=["contract"])


def store_singles(v: Vec, j: int, singles: Singles) -> None:
    """As doubles, from j on."""
    np.asarray(v)[j : j + SINGLES_WIDTH] = singles


@native(store_singles, types.none, VEC, types.int64, _SINGLES)
def _store(b: Any, v: Any, j: Any, singles: Any) -> None:
    b.store(b.fpext(singles, _DOUBLES), b.bitcast(b.gep(v, [j]), _DOUBLES.as_pointer()), align=8)
