"""Recursive maximum likelihood for the scales of Q and R.

The filter carries the derivatives dx and dP of its state by each scale. With the innovation z, the design C and the
gain G all whitened, and dS = C dP C' + dR, a row gives

    score        g = (C dx)'z + (z' dS z - trace dS) / 2
    information  I = (C dx)'(C dx) + trace(dS dS) / 2        for each pair of scales
    dx += dP C'z - G'(C dx + dS z)        dP += G' dS G - dP C'G - G'C dP

Each scale takes a share of the Fisher scoring step: one over the rows that its estimate is worth. That memory grows
with the rows, and collapses when the steps keep going one way.
"""

import math

from ....linalg.dense import add, add_product, clear, clip, copy, dot, multiply, padded
from ....linalg.givens import factorise, leverage, solve
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Mat, Vec, corner
from ....statespace.discretise import discretise
from ....statespace.filter_layout import observation_of, transition_of
from ....steps.row import is_observed
from .layout import Scale, TunedFilter
from .noise import BUMP, NO_SCALE, noise_over

SHORTEST_MEMORY, _LONGEST_MEMORY = 7.0, 1500.0  # rows
_FISHER_RATE = 0.05
_DRIFT_RATE = 0.025
_CHANGED = 4.0  # standard errors of the drift, at which the memory collapses
_STREAK = 3.0  # wild readings in a row, which are news of R
_LARGEST_STEP = 30.0  # standard errors
_LEAST_RATIO = 0.5  # of a scale after a row to that before
_RIDGE = 0.05  # on the correlations of the scores: two scales that cannot be told apart share the step
_RANGE = 1e30  # of a scale, either way


@inline
def _cov_slope(kf: TunedFilter, number: int) -> Mat:
    return corner(kf.sensitivities.covs, number * kf.system.states, 0)


@inline
def _variance_slope(kf: TunedFilter, number: int) -> Mat:
    return corner(kf.sensitivities.variances, number * kf.channels, 0)


@kernel
def _add_outer(out: Mat, weight: float, left: Mat, right: Mat, rows: int, n: int) -> None:
    """out += weight left' right."""
    for k in range(rows):
        for i in range(n):
            add(out[i], weight * left[k, i], right[k], padded(n))


@kernel
def _add_noise_slopes(kf: TunedFilter, dt: float) -> None:
    """dP += dQ. The noise is linear in a lone scale; with several, a difference gives each one's part."""
    n, count = kf.system.states, kf.noise.state_scales
    for number in range(count if count > 1 else 0):
        factor = noise_over(kf, dt, number)
        _add_outer(_cov_slope(kf, number), 1.0 / (BUMP * kf.noise.scales[number].value), factor, factor, n, n)
    factor = noise_over(kf, dt, NO_SCALE)
    for number in range(count):
        weight = (-1.0 / BUMP if count > 1 else 1.0) / kf.noise.scales[number].value
        _add_outer(_cov_slope(kf, number), weight, factor, factor, n, n)


@kernel
def move_sensitivities(kf: TunedFilter) -> None:
    """Their time update, under the row's orders. It gives a row that has a `dt` its move, at the present scales."""
    orders, work, n = kf.overrides.orders, kf.sensitivities.products, kf.system.states
    timed = (orders.timed or orders.state_offset) and orders.dt != 1.0
    if timed:
        orders.transition = orders.state_noise = orders.control = orders.state_offset = 0.0
        discretise(kf)
    transition = transition_of(kf.system, kf.overrides)
    for number in range(kf.noise.scale_count):
        mean, cov = kf.sensitivities.means[number], _cov_slope(kf, number)
        copy(work[0], mean, padded(n))
        clear(mean, padded(n))
        add_product(mean, work[0], transition, n, padded(n))
        multiply(work, cov, transition, n, n, padded(n), n, n)
        for i in range(n):
            clear(cov[i], padded(n))
        _add_outer(cov, 1.0, transition, work, n, n)
    if timed:
        orders.transition = orders.state_noise = orders.control = 0.0
    if kf.noise.state_scales and not orders.state_noise:
        _add_noise_slopes(kf, orders.dt if timed else 1.0)
    if timed:
        orders.transition = orders.state_noise = orders.control = 1.0


@inline
def _whiten(kf: TunedFilter) -> None:
    """By forward substitution in the innovations' factor."""
    sensitivities, gain = kf.sensitivities, kf.filtered.gain
    whitener, observation = sensitivities.whitener, observation_of(kf.system, kf.overrides)
    for j in range(kf.channels):
        clear(whitener[j], padded(kf.channels))
        if is_observed(kf.y[j]) and gain[j, j] > 0.0:
            whitener[j, j] = 1.0 / gain[j, j]
            for i in range(j):
                add(whitener[j], -gain[i, j] / gain[j, j], whitener[i], padded(kf.channels))
        z = 0.0
        for i in range(j + 1):
            z += whitener[j, i] * (kf.y[i] - kf.predicted[i]) if whitener[j, i] else 0.0
        sensitivities.innovations[j] = z
        for k in range(kf.system.states):
            sensitivities.design[j, k] = dot(whitener[j], observation[k], j + 1)


@inline
def _add_obs_slope(kf: TunedFilter, j: int, weight: float, slope: Mat) -> None:
    """dS += dR, for channel j's scale. A lone wild reading is no news of R."""
    m, whitener, noise = kf.channels, kf.sensitivities.whitener, kf.system.obs_noise
    row = kf.robustness.row[0]
    for k in range(m):
        row[k] = 0.0
        for i in range(min(j, k) + 1):
            row[k] += noise[i, j] * noise[i, k]
    if kf.robustness.suspicions[j].streak >= _STREAK:
        row[j] += kf.robustness.excess[j]
    for a in range(m):
        half = 0.5 * weight * dot(whitener[a], row, a + 1)
        for b in range(m):
            slope[a, b] += half * whitener[b, j]
            slope[b, a] += half * whitener[b, j]


@kernel
def _correct_sensitivity(kf: TunedFilter, number: int) -> float:
    """The measurement update of one scale's derivatives. Returns its score."""
    sensitivities, m, n = kf.sensitivities, kf.channels, kf.system.states
    design, z, pull = sensitivities.design, sensitivities.innovations, sensitivities.pull
    mean, cov = sensitivities.means[number], _cov_slope(kf, number)
    prediction, variance = sensitivities.predictions[number], _variance_slope(kf, number)
    gain = corner(kf.filtered.gain, 0, padded(m))
    multiply(pull, design, cov, m, n, padded(n), m, n)
    for a in range(m):
        prediction[a] = dot(design[a], mean, n)
        for b in range(m):
            variance[a, b] = dot(pull[a], design[b], n)
    for j in range(m):
        if kf.noise.scale_of_channel[j] == number and not kf.overrides.orders.obs_noise:
            _add_obs_slope(kf, j, 1.0 / kf.noise.scales[number].value, variance)
    score = 0.0
    for a in range(m):
        bent = dot(variance[a], z, m)
        score += z[a] * (prediction[a] + 0.5 * bent) - 0.5 * variance[a, a]
        add(mean, z[a], pull[a], padded(n))
        add(mean, -(prediction[a] + bent), gain[a], padded(n))
        for b in range(m):
            add(pull[a], -0.5 * variance[a, b], gain[b], padded(n))
    _add_outer(cov, -1.0, pull, gain, m, n)
    _add_outer(cov, -1.0, gain, pull, m, n)
    return score


@inline
def _is_informed(kf: TunedFilter, number: int) -> bool:
    """Does this row bear on a scale? One whose channel is missing neither ages nor forgets."""
    found = False
    for j in range(kf.channels):
        own = kf.noise.scale_of_channel[j] == number and not kf.overrides.orders.obs_noise
        found |= is_observed(kf.y[j]) and (own or number < kf.noise.state_scales)
    return found


@inline
def _update_fisher(kf: TunedFilter, kept: Vec) -> None:
    sensitivities, m = kf.sensitivities, kf.channels
    for number in range(kf.noise.scale_count):
        rate = max(_FISHER_RATE, 1.0 / kf.noise.scales[number].memory)
        kept[number] = math.sqrt(1.0 - rate) if _is_informed(kf, number) else 1.0
    for one in range(kf.noise.scale_count):
        for other in range(one, kf.noise.scale_count):
            information = dot(sensitivities.predictions[one], sensitivities.predictions[other], m)
            for a in range(m):
                information += 0.5 * dot(_variance_slope(kf, one)[a], _variance_slope(kf, other)[a], m)
            fresh = math.sqrt((1.0 - kept[one] ** 2) * (1.0 - kept[other] ** 2))
            sensitivities.fisher[one, other] = (
                kept[one] * kept[other] * sensitivities.fisher[one, other] + fresh * information
            )


@inline
def _step_scale(scale: Scale, step: float, error: float) -> float:
    """`step` is that of Fisher scoring, and `error` its standard error. Returns the factor by which the scale grew."""
    standard = clip(step / error, _LARGEST_STEP)
    rate = _DRIFT_RATE
    scale.drift += rate * (standard - scale.drift)
    scale.power += rate * (standard * standard - scale.power)
    if scale.drift**2 > _CHANGED**2 * 0.5 * rate * math.sqrt(max(1.0, scale.power)):
        scale.memory = SHORTEST_MEMORY
    before = scale.value
    scale.value = max(before + standard * error / scale.memory, _LEAST_RATIO * before)
    scale.value = min(_RANGE, max(1.0 / _RANGE, scale.value))
    scale.memory = min(_LONGEST_MEMORY, scale.memory + 1.0)
    return max(1.0, scale.value / before)


@kernel
def learn_scales(kf: TunedFilter, learning: bool) -> None:
    """After the measurement update."""
    count, fisher, system = kf.noise.scale_count, kf.sensitivities.fisher, kf.sensitivities.system
    solver = kf.sensitivities.solver
    pivots, steps, kept, unit, zeros = solver[0], solver[1], solver[2], solver[3], solver[4]
    _whiten(kf)
    for number in range(count):
        steps[number] = _correct_sensitivity(kf, number)
    if not learning:
        return
    _update_fisher(kf, kept)
    for one in range(count):
        copy(system[one], fisher[one], padded(count))
        system[one, one] *= 1.0 + _RIDGE
        system[one, count] = steps[one]
        pivots[one] = 0.0
    clear(system[count], padded(count + 1))
    pivots[count] = math.inf
    factorise(pivots, system, count + 1)
    solve(system, count, steps)
    for one in range(count):
        clear(unit, padded(count + 1))
        unit[one] = 1.0
        error = math.sqrt(leverage(pivots, system, unit, count, padded(count), zeros))
        if kept[one] < 1.0 and 0.0 < error < math.inf and abs(steps[one]) < math.inf:
            growth = _step_scale(kf.noise.scales[one], steps[one], error)
            for other in range(count):  # or information from a smaller scale would hold the next steps back
                fisher[one, other] /= growth
                fisher[other, one] /= growth
