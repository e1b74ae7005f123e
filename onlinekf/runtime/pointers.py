"""The types that kernels compute with.

    Vec    a pointer to doubles             v[i]
    Mat    a pointer and a row stride       M[i, j], and M[i] for a row
    Quad   four doubles in one register     + - * /, with a Quad or a float
    Wide   eight doubles, likewise: one register with AVX-512, and else two or four

numba's own arrays carry reference counts and wrap negative indices, which costs more than the arithmetic
of a small filter. Each function here has two bodies: the Python one, on numpy arrays, says what it means
and runs (with bounds checks) when the JIT is off; the one below it is what the compiler emits.

Rows are padded with zeros to a multiple of four, so loops over Quads have no remainder.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol, overload

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .jit import inline

Array = np.ndarray


class Vec(Protocol):
    """A pointer to doubles."""

    def __getitem__(self, i: int, /) -> float: ...
    def __setitem__(self, i: int, value: float, /) -> None: ...


class Mat(Protocol):
    """A pointer to rows of doubles, and their stride."""

    @overload
    def __getitem__(self, i: int, /) -> Vec: ...
    @overload
    def __getitem__(self, ij: tuple[int, int], /) -> float: ...
    def __setitem__(self, ij: tuple[int, int], value: float, /) -> None: ...


Quad = Array  # as they are with the JIT off
Wide = Array

SLOT = 3  # int32s that describe one field of a packed buffer: its offset, its stride and its rows

_DOUBLE, _INT, _INT32 = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_QUAD, _WIDE = ir.VectorType(_DOUBLE, 4), ir.VectorType(_DOUBLE, 8)
VEC_LAYOUT = _DOUBLE.as_pointer()
MAT_LAYOUT = ir.LiteralStructType([VEC_LAYOUT, _INT])


class _Plain(types.Type):
    pass


@register_model(_Plain)
class _PlainModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        layouts = {"Vec": VEC_LAYOUT, "Mat": MAT_LAYOUT, "Quad": _QUAD, "Wide": _WIDE}
        super().__init__(manager, kind, layouts[kind.name])


VEC, MAT, QUAD, WIDE = _Plain("Vec"), _Plain("Mat"), _Plain("Quad"), _Plain("Wide")
_int, _float, _pair = types.int64, types.float64, types.UniTuple(types.int64, 2)
_array1, _array2 = types.Array(_float, 1, "C"), types.Array(_float, 2, "C")
_RESULTS: dict[tuple[Any, int], dict[tuple[Any, ...], Any]] = {}  # by function and number of arguments, then by types


def keep_compact(builder: Any) -> None:
    """The loops are vectorised by hand and short. LLVM's own unrolling slows them, and doubles the time to compile."""
    if not hasattr(builder.function, "unrolled"):
        builder.function.attributes.add("optsize")


def _results_of(function: Any, count: int) -> dict[tuple[Any, ...], Any]:
    """One rule types all the bodies of a function: numba tries every rule at every use."""
    if (function, count) not in _RESULTS:
        results = _RESULTS[function, count] = {}

        def match(*given: Any) -> Any:
            given = tuple(types.unliteral(kind) for kind in given)
            return results[given](*given) if given in results else None

        typers = [lambda: match(), lambda a: match(a), lambda a, b: match(a, b), lambda a, b, c: match(a, b, c)]
        type_callable(function)(lambda context: typers[count])
    return _RESULTS[function, count]


def native(function: Any, result: Any, *arguments: Any) -> Callable[[Any], Any]:
    """Register the decorated `emit(builder, *values)` as the compiled body of `function`."""

    def register(emit: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value) if isinstance(kind, types.Array) else value
                for kind, value in zip(arguments, values, strict=True)
            ]
            keep_compact(builder)
            emitted = emit(builder, *values)
            return context.get_dummy_value() if result is types.none else emitted

        _results_of(function, len(arguments))[arguments] = result
        lower_builtin(function, *arguments)(lower)
        return emit

    return register


def _at(b: Any, pointer: Any, index: Any) -> Any:
    return b.gep(pointer, [index], inbounds=True)


def emit_row(b: Any, M: Any, i: Any) -> Any:
    return _at(b, b.extract_value(M, 0), b.mul(i, b.extract_value(M, 1), flags=["nsw"]))


def _cell(b: Any, M: Any, ij: Any) -> Any:
    return _at(b, emit_row(b, M, b.extract_value(ij, 0)), b.extract_value(ij, 1))


def _make_mat(b: Any, pointer: Any, stride: Any) -> Any:
    return b.insert_value(b.insert_value(MAT_LAYOUT(ir.Undefined), pointer, 0), stride, 1)


def emit_splat(b: Any, value: Any, lanes: int = 4) -> Any:
    first = b.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INT32(0))
    return b.shuffle_vector(first, first, ir.VectorType(_INT32, lanes)([0] * lanes))


def emit_offset(b: Any, pointer: Any, at: int) -> Any:
    return _at(b, pointer, _INT(at))


def emit_rows(b: Any, pointer: Any, stride: int) -> Any:
    return _make_mat(b, pointer, _INT(stride))


def emit_entry(b: Any, buffer: Any, entry: int) -> Any:
    """An integer in a packed buffer's table."""
    value = b.load(_at(b, b.bitcast(buffer, _INT32.as_pointer()), _INT(entry)))
    value.set_metadata("invariant.load", b.module.add_metadata([]))  # or it would be read again after every store
    return b.zext(value, _INT)


def emit_field(b: Any, buffer: Any, entry: int, flat: bool) -> Any:
    first = _at(b, buffer, emit_entry(b, buffer, entry))
    return first if flat else _make_mat(b, first, emit_entry(b, buffer, entry + 1))


def field_of(buffer: Array, entry: int, flat: bool) -> Array:
    """A packed buffer's field, with its padding."""
    offset, stride, rows = buffer.view(np.int32)[entry : entry + SLOT]
    return buffer[offset : offset + stride] if flat else buffer[offset : offset + rows * stride].reshape(rows, stride)


def _quad_at(b: Any, v: Any, j: Any, kind: Any = _QUAD) -> Any:
    return b.bitcast(_at(b, v, j), kind.as_pointer())


native(operator.getitem, _float, VEC, _int)(lambda b, v, i: b.load(_at(b, v, i)))
native(operator.getitem, _float, MAT, _pair)(lambda b, M, ij: b.load(_cell(b, M, ij)))
native(operator.getitem, VEC, MAT, _int)(emit_row)
native(operator.setitem, types.none, VEC, _int, _float)(lambda b, v, i, x: b.store(x, _at(b, v, i)))
native(operator.setitem, types.none, MAT, _pair, _float)(lambda b, M, ij, x: b.store(x, _cell(b, M, ij)))


def _arithmetic(function: Any, name: str) -> None:
    def emit(b: Any, left: Any, right: Any) -> Any:
        lanes = (right if left.type == _DOUBLE else left).type.count
        left, right = (emit_splat(b, x, lanes) if x.type == _DOUBLE else x for x in (left, right))
        return getattr(b, name)(left, right, flags=["contract"])

    for vector in QUAD, WIDE:
        for kinds in (vector, vector), (_float, vector), (vector, _float):
            native(function, vector, *kinds)(emit)


_arithmetic(operator.add, "fadd")
_arithmetic(operator.sub, "fsub")
_arithmetic(operator.mul, "fmul")
_arithmetic(operator.truediv, "fdiv")


def view(array: Array) -> Any:
    """A C-contiguous array as a Vec or a Mat. A stack of matrices is one tall Mat."""
    return array.reshape(len(array) * array.shape[1], array.shape[2]) if array.ndim == 3 else array


native(view, VEC, _array1)(lambda b, a: a.data)
native(view, MAT, _array2)(lambda b, a: _make_mat(b, a.data, b.extract_value(a.shape, 1)))


native(view, MAT, types.Array(_float, 3, "C"))(lambda b, a: _make_mat(b, a.data, b.extract_value(a.shape, 2)))


@inline
def table(array: Array, rows: int, columns: int) -> Mat:
    """`view` for a table from outside, which must hold so many rows and columns: no kernel checks again."""
    if array.shape[0] < rows or array.shape[1] < columns:
        raise ValueError("a table is too small for the model that reads it")
    return view(array)


@inline
def column(array: Array, rows: int) -> Vec:
    """The same for an array of one dimension."""
    if len(array) < rows:
        raise ValueError("an array is too short for the model that reads it")
    return view(array)


def tail(v: Vec, start: int) -> Vec:
    """The entries from `start` on."""
    return np.asarray(v)[start:]


native(tail, VEC, VEC, _int)(_at)


def rows_of(v: Vec, stride: int) -> Mat:
    """Rows of this length, one after another."""
    return np.asarray(v).reshape(-1, stride)


native(rows_of, MAT, VEC, _int)(_make_mat)


def corner(M: Mat, i: int, j: int) -> Mat:
    """The block whose first entry is M[i, j]."""
    return np.asarray(M)[i:, j:]


native(corner, MAT, MAT, _int, _int)(
    lambda b, M, i, j: _make_mat(b, _at(b, emit_row(b, M, i), j), b.extract_value(M, 1))
)


def load(v: Vec, j: int) -> Quad:
    """Four entries from j on."""
    return np.asarray(v)[j : j + 4].reshape(4).copy()


native(load, QUAD, VEC, _int)(lambda b, v, j: b.load(_quad_at(b, v, j), align=8))


def store(v: Vec, j: int, quad: Quad) -> None:
    """Overwrite four entries from j on."""
    np.asarray(v)[j : j + 4] = quad


native(store, types.none, VEC, _int, QUAD)(lambda b, v, j, q: b.store(q, _quad_at(b, v, j), align=8))


def splat(value: float) -> Quad:
    """Four copies of a value."""
    return np.full(4, value)


native(splat, QUAD, _float)(emit_splat)


def load_wide(v: Vec, j: int) -> Wide:
    return np.asarray(v)[j : j + 8].reshape(8).copy()


native(load_wide, WIDE, VEC, _int)(lambda b, v, j: b.load(_quad_at(b, v, j, _WIDE), align=8))


def store_wide(v: Vec, j: int, wide: Wide) -> None:
    np.asarray(v)[j : j + 8] = wide


native(store_wide, types.none, VEC, _int, WIDE)(lambda b, v, j, w: b.store(w, _quad_at(b, v, j, _WIDE), align=8))


def splat_wide(value: float) -> Wide:
    return np.full(8, value)


native(splat_wide, WIDE, _float)(lambda b, value: emit_splat(b, value, 8))


def replaced(quad: Quad, lane: int, value: float) -> Quad:
    """The Quad with the value in that lane, if it has such a lane. It takes Wides too."""
    return np.where(np.arange(len(quad)) == lane, value, quad)


def _replace(b: Any, quad: Any, lane: Any, value: Any) -> Any:
    count = quad.type.count
    chosen = b.icmp_signed("==", ir.VectorType(_INT, count)(list(range(count))), emit_splat(b, lane, count))
    return b.select(chosen, emit_splat(b, value, count), quad)


for _kind in QUAD, WIDE:
    native(replaced, _kind, _kind, _int, _float)(_replace)


def root(wide: Wide) -> Wide:
    return np.sqrt(wide)


def _intrinsic(b: Any, name: str, wide: Any) -> Any:
    kind = ir.FunctionType(_WIDE, [_WIDE])
    return b.call(cgutils.get_or_insert_function(b.module, kind, f"llvm.{name}.v8f64"), [wide])


native(root, WIDE, WIDE)(lambda b, wide: _intrinsic(b, "sqrt", wide))


def where_known(test: Quad, known: Quad, missing: Quad) -> Quad:
    """Each lane from `missing` where `test` is NaN, else from `known`. It takes Wides too."""
    return np.where(np.isnan(test), missing, known)


for _kind in QUAD, WIDE:
    native(where_known, _kind, _kind, _kind, _kind)(lambda b, t, k, m: b.select(b.fcmp_ordered("ord", t, t), k, m))


def clipped(quad: Quad, limit: float) -> Quad:
    """Each lane within ±limit. NaN stays NaN."""
    return np.clip(quad, -limit, limit)


@native(clipped, QUAD, QUAD, _float)
def _clip(b: Any, q: Any, limit: Any) -> Any:
    high, low = emit_splat(b, limit), emit_splat(b, b.fneg(limit))
    return b.select(b.fcmp_ordered(">", q, high), high, b.select(b.fcmp_ordered("<", q, low), low, q))


def magnitude(wide: Wide) -> Wide:
    return np.abs(wide)


native(magnitude, WIDE, WIDE)(lambda b, wide: _intrinsic(b, "fabs", wide))


def lesser(one: Wide, other: Wide) -> Wide:
    return np.where(one < other, one, other)


def greater(one: Wide, other: Wide) -> Wide:
    return np.where(one > other, one, other)


native(lesser, WIDE, WIDE, WIDE)(lambda b, one, other: b.select(b.fcmp_ordered("<", one, other), one, other))
native(greater, WIDE, WIDE, WIDE)(lambda b, one, other: b.select(b.fcmp_ordered(">", one, other), one, other))


def lane(wide: Wide, i: int) -> float:
    return float(wide[i])


native(lane, _float, WIDE, _int)(lambda b, wide, i: b.extract_element(wide, i))


def unroll() -> None:
    """Have LLVM unroll this kernel's loops after all: where they have fixed lengths, or a benchmark shows a gain."""


@native(unroll, types.none)
def _unroll(b: Any) -> None:
    b.function.unrolled = True
    b.function.attributes.discard("optsize")


def registers() -> Vec:
    """Room for 64 Wides on the stack. In an unrolled kernel they become registers."""
    return np.zeros(512)


native(registers, VEC)(lambda b: b.bitcast(cgutils.alloca_once(b, ir.ArrayType(_WIDE, 64)), _DOUBLE.as_pointer()))
