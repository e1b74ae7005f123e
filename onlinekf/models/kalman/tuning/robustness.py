"""Readings whose noise is Student's t: each gets the variance that its own error suggests.

With the state's part p of an error e's variance, and the noise's r, the variational fixed point is

    r* = (freedom s + E[noise² | e, r*]) / (freedom + 1)

where s = r freedom / (freedom + 2) is the t's squared scale. It is found from above, where a wild reading is rejected,
and is never less than r. Two things keep the filter from being locked out: wild readings that agree with each other are
believed, and so are errors that are large too often.
"""

import math

from ....linalg.dense import clear, column_square, padded
from ....linalg.householder import absorb
from ....runtime.jit import inline, kernel
from ....statespace.filter_layout import obs_noise_of
from .layout import Suspicion, TunedFilter

_ITERATIONS = 4
_WILD = 12.0  # a squared error beyond so many variances
_ALIKE = 0.6  # two errors agree if they differ by less than this share of the larger
_UNUSUAL, _BELIEVED = 4.0, 4.0  # squared errors beyond so many variances are believed, once so many agree
_LARGE = 3.0  # the tolerance grows after a squared error of so many variances, and else shrinks
_GROWTH, _SHRINKAGE = 0.3, 0.12


@inline
def student_variance(error: float, of_state: float, of_noise: float, freedom: float) -> float:
    prior = freedom * of_noise * freedom / (freedom + 2.0)
    variance = (prior + error * error) / (freedom + 1.0)
    for _ in range(_ITERATIONS):
        share = variance / (of_state + variance)
        variance = (prior + (share * error) ** 2 + share * of_state) / (freedom + 1.0)
    return max(variance, of_noise)


@inline
def _note(suspicion: Suspicion, error: float, variance: float) -> None:
    """`variance` is the error's, with the tolerance in it."""
    wild = error * error > _WILD * variance
    agrees = abs(error - suspicion.error) < _ALIKE * max(abs(error), abs(suspicion.error))
    suspicion.agreeing = suspicion.agreeing + 1.0 if agrees else 1.0
    if error * error < _UNUSUAL * variance:
        suspicion.agreeing = 0.0
    suspicion.streak = suspicion.streak + 1.0 if wild else 0.0
    suspicion.error = error
    change = _GROWTH if error * error > _LARGE * variance else -_SHRINKAGE
    suspicion.tolerance = min(100.0, max(-1.0, suspicion.tolerance + change))


@kernel
def discount_wild_readings(kf: TunedFilter) -> None:
    """Between the two halves of the measurement update: add each reading's excess variance to its noise."""
    robustness, m = kf.robustness, kf.channels
    noise = obs_noise_of(kf.system, kf.overrides)
    for j in range(m):
        error = kf.y[j] - kf.predicted[j]
        of_noise = column_square(noise, j + 1, j)
        if math.isnan(error) or kf.std[j] == math.inf or of_noise == 0.0:
            continue
        suspicion = robustness.suspicions[j]
        tolerance = math.exp(suspicion.tolerance) if suspicion.tolerance > 0.0 else 1.0
        _note(suspicion, error, tolerance * kf.std[j] ** 2)
        if suspicion.agreeing >= _BELIEVED:
            continue
        of_state = max(0.0, kf.std[j] ** 2 - of_noise)
        excess = student_variance(error / math.sqrt(tolerance), of_state, of_noise, robustness.freedom) - of_noise
        if excess > 0.0:
            robustness.excess[j] = excess
            clear(robustness.row[0], padded(m))
            robustness.row[0, j] = math.sqrt(excess)
            absorb(kf.filtered.gain, robustness.row, 1, m, padded(m), m)
