"""Scalar lag polynomials  1 + sign (c_1 B^step + ... + c_count B^(count step))."""

from ..runtime.jit import inline, kernel
from ..runtime.pointers import Vec


@kernel
def times(v: Vec, n: int, c: Vec, count: int, step: int, sign: float) -> None:
    """Multiply the first n terms of a series by the polynomial."""
    for t in range(n - 1, step - 1, -1):
        i = 1
        while i <= count and i * step <= t:
            v[t] += sign * c[i - 1] * v[t - i * step]
            i += 1


@kernel
def divide(v: Vec, n: int, c: Vec, count: int, step: int, sign: float) -> None:
    """Divide the first n terms of a series by the polynomial."""
    for t in range(step, n):
        i = 1
        while i <= count and i * step <= t:
            v[t] -= sign * c[i - 1] * v[t - i * step]
            i += 1


@inline
def push(past: Vec, n: int, value: float) -> None:
    """Put a value at the front of a list of the latest n. A decayed one is flushed: denormals are slow."""
    for i in range(n - 1, 0, -1):
        past[i] = past[i - 1]
    if n > 0:
        past[0] = value if abs(value) > 1e-150 else 0.0


@inline
def _levinson(a: Vec, m: int, kappa: float, factor: float) -> None:
    for i in range((m + 1) // 2):
        low, high = a[i], a[m - 1 - i]
        a[i], a[m - 1 - i] = factor * (low + kappa * high), factor * (high + kappa * low)


@kernel
def step_down(a: Vec, p: int) -> float:
    """Turn 1 - a_1 B - ... into its partial autocorrelations, and return the largest: under 1 if stable."""
    largest = 0.0
    for m in range(p - 1, -1, -1):
        if not abs(a[m]) < 1.0:
            return 2.0
        largest = max(largest, abs(a[m]))
        if a[m] != 0.0:
            _levinson(a, m, a[m], 1.0 / (1.0 - a[m] * a[m]))
    return largest


@kernel
def autocovariances(out: Vec, n: int, a: Vec, p: int) -> None:
    """The first n > p of the autoregression with coefficients `a` and unit noise."""
    step_down(a, p)
    out[0] = 1.0
    for m in range(p):
        out[0] /= 1.0 - a[m] * a[m]
    for h in range(1, n):
        if h <= p:
            _levinson(a, h - 1, -a[h - 1], 1.0)
        total = 0.0
        for i in range(min(h, p)):
            total += a[i] * out[h - 1 - i]
        out[h] = total
