"""Copies and products on padded rows. A `width` is always a multiple of four."""

import math

from ..runtime.jit import WIDE_REGISTERS, inline, kernel
from ..runtime.pointers import Mat, Vec, Wide, corner, lane, load, load_wide, splat, splat_wide, store, store_wide


@inline
def padded(count: int) -> int:
    """The next multiple of four."""
    return (count + 3) & -4


@inline
def one_if(condition: bool) -> float:
    return 1.0 if condition else 0.0


@inline
def clip(value: float, limit: float) -> float:
    return min(limit, max(-limit, value))


@inline
def mix(one: float, other: float, share: float) -> float:
    """So far from one to the other."""
    return one + share * (other - one)


@inline
def total_of(wide: Wide) -> float:
    low = (lane(wide, 0) + lane(wide, 4)) + (lane(wide, 1) + lane(wide, 5))
    return low + (lane(wide, 2) + lane(wide, 6)) + (lane(wide, 3) + lane(wide, 7))


@inline
def least_of(wide: Wide) -> float:
    low = min(min(lane(wide, 0), lane(wide, 4)), min(lane(wide, 1), lane(wide, 5)))
    return min(low, min(min(lane(wide, 2), lane(wide, 6)), min(lane(wide, 3), lane(wide, 7))))


@inline
def clear(v: Vec, width: int) -> None:
    c = 0
    while c < width:
        store(v, c, splat(0.0))
        c += 4


@inline
def copy(out: Vec, v: Vec, width: int) -> None:
    c = 0
    while c < width:
        store(out, c, load(v, c))
        c += 4


@inline
def add(out: Vec, factor: float, v: Vec, width: int) -> None:
    """out += factor v."""
    c = 0
    while c < width:
        store(out, c, load(out, c) + factor * load(v, c))
        c += 4


@inline
def scale(v: Vec, factor: float, width: int) -> None:
    c = 0
    while c < width:
        store(v, c, factor * load(v, c))
        c += 4


@inline
def dot(one: Vec, other: Vec, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += one[k] * other[k]
    return total


@inline
def column_square(W: Mat, rows: int, j: int) -> float:
    """The sum of squares of column j: the variance of variable j, when W is a factor."""
    total = 0.0
    for i in range(rows):
        total += W[i, j] * W[i, j]
    return total


@inline
def add_product(out: Vec, v: Vec, B: Mat, inner: int, width: int) -> None:
    """out += v B."""
    c = 0
    while c + 16 <= width:
        low, high = load_wide(out, c), load_wide(out, c + 8)
        for k in range(inner):
            low, high = low + v[k] * load_wide(B[k], c), high + v[k] * load_wide(B[k], c + 8)
        store_wide(out, c, low)
        store_wide(out, c + 8, high)
        c += 16
    if c + 8 <= width:
        low = load_wide(out, c)
        for k in range(inner):
            low = low + v[k] * load_wide(B[k], c)
        store_wide(out, c, low)
        c += 8
    if c < width:
        last = load(out, c)
        for k in range(inner):
            last = last + v[k] * load(B[k], c)
        store(out, c, last)


@inline
def _store_four(out: Mat, c: int, s0: Wide, s1: Wide, s2: Wide, s3: Wide) -> None:
    store_wide(out[0], c, s0)
    store_wide(out[1], c, s1)
    store_wide(out[2], c, s2)
    store_wide(out[3], c, s3)


@kernel
def _four_rows(out: Mat, A: Mat, B: Mat, first: int, inner: int, width: int, band: int) -> None:
    """Eight registers of sums at once keep the arithmetic units busy."""
    a0, a1, a2, a3, c = A[0], A[1], A[2], A[3], 0
    while WIDE_REGISTERS and c + 16 <= width:
        s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat_wide(0.0)
        for k in range(first, min(inner, c + 16 + band)):
            q, p = load_wide(B[k], c), load_wide(B[k], c + 8)
            s0, s1, s2, s3 = s0 + a0[k] * q, s1 + a1[k] * q, s2 + a2[k] * q, s3 + a3[k] * q
            t0, t1, t2, t3 = t0 + a0[k] * p, t1 + a1[k] * p, t2 + a2[k] * p, t3 + a3[k] * p
        _store_four(out, c, s0, s1, s2, s3)
        _store_four(out, c + 8, t0, t1, t2, t3)
        c += 16
    while c + 8 <= width:
        s0 = s1 = s2 = s3 = splat_wide(0.0)
        for k in range(first, min(inner, c + 8 + band)):
            q = load_wide(B[k], c)
            s0, s1, s2, s3 = s0 + a0[k] * q, s1 + a1[k] * q, s2 + a2[k] * q, s3 + a3[k] * q
        _store_four(out, c, s0, s1, s2, s3)
        c += 8
    if c < width:
        u0 = u1 = u2 = u3 = splat(0.0)
        for k in range(first, min(inner, c + 4 + band)):
            quad = load(B[k], c)
            u0, u1, u2, u3 = u0 + a0[k] * quad, u1 + a1[k] * quad, u2 + a2[k] * quad, u3 + a3[k] * quad
        store(out[0], c, u0)
        store(out[1], c, u1)
        store(out[2], c, u2)
        store(out[3], c, u3)


@inline
def multiply(out: Mat, A: Mat, B: Mat, rows: int, inner: int, width: int, lower: int, band: int) -> None:
    """out = A B, skipping known zeros: A[i, k] for k < i - lower, and B[k, j] for k > j + band."""
    i = 0
    while rows >= 4 and i < rows:
        i = min(i, rows - 4)  # the last four may overlap those before
        _four_rows(corner(out, i, 0), corner(A, i, 0), B, max(0, i - lower), inner, width, band)
        i += 4
    while i < rows:
        c = 0
        while c < width:
            s0 = splat(0.0)
            for k in range(max(0, i - lower), min(inner, c + 4 + band)):
                s0 = s0 + A[i, k] * load(B[k], c)
            store(out[i], c, s0)
            c += 4
        i += 1


@kernel
def cholesky(M: Mat, n: int) -> bool:
    """Overwrite a covariance with its upper triangular factor. Returns False if it is not symmetric and semidefinite.

    Each test is relative to the variances concerned, so units do not matter.
    """
    sound = True
    for i in range(n):
        for j in range(i + 1):
            if M[i, j] - M[j, i] != 0.0:  # also for what is not finite, which then fails
                sound &= abs(M[i, j] - M[j, i]) < 1e-10 * math.sqrt(M[i, i]) * math.sqrt(M[j, j])
    for i in range(n):
        variance = M[i, i]
        pivot = variance - column_square(M, i, i)
        sound &= pivot >= -1e-10 * variance
        M[i, i] = math.sqrt(pivot) if pivot > 1e-15 * n * variance else 0.0
        for j in range(i + 1, n):
            rest = M[i, j]
            for k in range(i):
                rest -= M[k, i] * M[k, j]
            sound &= M[i, i] > 0.0 or rest * rest <= 1e-14 * variance * M[j, j]
            M[i, j], M[j, i] = rest / M[i, i] if M[i, i] > 0.0 else 0.0, 0.0
    return sound
