"""Random ingredients of a simulated series. Each has a size of about one."""

import numpy as np
from numba import njit

Array = np.ndarray


@njit
def between(low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return np.exp(np.random.uniform(np.log(low), np.log(high)))


@njit
def chance(probability: float) -> bool:
    return np.random.random() < probability


@njit
def recent_row(count: int) -> int:
    """A row that is often near the end, where an event matters most."""
    return max(0, count - int(between(1, count + 1))) if chance(0.6) else np.random.randint(count)


@njit
def autoregression(shocks: Array, memory: float) -> Array:
    """A stationary AR(1) that forgets over `memory` rows."""
    keep = np.exp(-1 / memory)
    fresh = np.sqrt(1 - keep * keep)
    out = np.empty(len(shocks))
    value = np.random.randn()
    for t in range(len(shocks)):
        value = keep * value + fresh * shocks[t]
        out[t] = value
    return out


@njit
def wander(count: int, memory: float) -> Array:
    return autoregression(np.random.randn(count), memory)


@njit
def shocks(count: int) -> Array:
    """With heavy tails, and a volatility that comes and goes."""
    volatility = np.exp(between(0.02, 0.8) * wander(count, between(4, 200)))
    return np.random.standard_t(between(2.5, 30), count) * volatility


@njit
def cycle(count: int, period: float) -> Array:
    """An oscillation that keeps no calendar, such as a business cycle: an AR(2)."""
    radius = np.exp(-1 / (period * between(0.15, 3)))
    out = np.random.randn(count + 60)
    for t in range(2, len(out)):
        out[t] += 2 * radius * np.cos(2 * np.pi / period) * out[t - 1] - radius * radius * out[t - 2]
    return out[60:] / (out.std() + 1e-9)


@njit
def switches(count: int, on_for: float, off_for: float) -> Array:
    """A state that is 0 or 1 for spells of these mean lengths."""
    out = np.empty(count)
    on = chance(on_for / (on_for + off_for))
    for t in range(count):
        on ^= chance(1 / (on_for if on else off_for))
        out[t] = on
    return out


@njit
def bursts(count: int) -> Array:
    """Sudden rises that drain away, as after rain."""
    rate, drain, rise = between(0.005, 0.2), np.exp(-1 / between(0.5, 30)), between(0.3, 1)
    out = np.empty(count)
    stored = value = 0.0
    for t in range(count):
        stored = drain * stored + (np.exp(np.random.randn()) if chance(rate) else 0.0)
        value += rise * (stored - value)
        out[t] = value
    return out / (out.std() + 0.1)


@njit
def _shape(period: float, decay: float) -> Array:
    """One cycle, at a resolution of its own: smooth, or with a floor, a plateau or a short peak."""
    size = int(min(period + 0.5, 288))
    phase = np.arange(size) * 2 * np.pi / size
    out = np.zeros(size)
    for harmonic in range(1, min(size // 2, 10) + 1):
        out += np.random.randn() * harmonic**-decay * np.cos(harmonic * phase + np.random.uniform(0, 6.3))
    if chance(0.2):
        out = np.maximum(out, np.quantile(out, np.random.uniform(0.2, 0.6)))
    if chance(0.1):
        out = np.tanh(4 * (out - out.mean()) / (out.std() + 1e-9))
    if chance(0.15):
        start = np.random.randint(size)
        out[start : start + int(between(1, 2 + size / 20))] += np.random.randn() * between(1, 10) * out.std()
    return (out - out.mean()) / (out.std() + 1e-9)


@njit
def season(count: int, period: float, decay: float) -> Array:
    """A pattern whose size and shape drift."""
    pattern = _shape(period, decay)
    cells = ((np.arange(count) % period) / period * len(pattern) + 1e-6).astype(np.int64) % len(pattern)
    out = pattern[cells] * np.exp(between(0.01, 0.45) * wander(count, period * between(0.4, 40)))
    drift, memory = between(0.015, 0.6), period * between(1.5, 60)
    for _ in range(2):
        out += drift * _shape(period, decay)[cells] * wander(count, memory) / 1.4
    return out
