"""The interacting multiple model filter of Blom and Bar-Shalom, on the square-root step.

Each mode has a state, and a plain filter's buffer to work in. Before a move, mode j starts from the mixture of all
modes' states, with weights w_i in proportion to p_i switch[i, j]. That mixture's factor is the triangle of

    [ sqrt(w_i) U_i ]
    [ sqrt(w_i) (x_i - x)' ]        over all i
"""

import math

from ...linalg.dense import add, clear, copy, one_if, padded, scale
from ...linalg.householder import absorb
from ...runtime.fields import derived, scratch, size, state
from ...runtime.jit import inline, kernel
from ...runtime.pointers import Mat, Vec, corner, tail
from ...statespace.discretise import discretise
from ...statespace.filter_layout import ORDERS_WIDTH, Filter
from ...statespace.filtering import aim, anticipate, assimilate, move
from ...statespace.tracked import Tracked, elapsed, finish_row, moves, note_channel
from ...steps.family import Family
from ...steps.row import is_observed


class Switching(Tracked):
    modes: int = size("mode")
    filters: Mat = derived("mode", "buffer")
    switch: Mat = derived("mode", "mode")  # from a row's mode to a column's
    control: Vec = state("input", since=3)
    probabilities: Vec = state("mode", since=3)
    means: Mat = state("mode", "state", since=3)
    factors: Mat = state("mode_state", "state", since=3)
    diffuse: Mat = state("mode_state", "state", since=3)
    diffuse_counts: Vec = state("mode", since=3)
    priors: Vec = scratch("mode")
    logliks: Vec = scratch("mode")
    sources: Mat = scratch("source", "state")


@inline
def _filter_of(imm: Switching, mode: int) -> Filter:
    return Filter(imm.filters[mode])


@inline
def _weight(imm: Switching, source: int, mode: int, moving: bool) -> float:
    if moving and imm.priors[mode] > 0.0:
        return imm.probabilities[source] * imm.switch[source, mode] / imm.priors[mode]
    return one_if(source == mode)


@kernel
def _mix(imm: Switching, mode: int, moving: bool, mean: Vec, factor: Mat) -> None:
    n, N = imm.states, padded(imm.states)
    copy(mean, imm.means[mode], N)
    for source in range(imm.modes):
        for k in range(n):
            mean[k] += _weight(imm, source, mode, moving) * (imm.means[source, k] - imm.means[mode, k])
    for i in range(n):
        clear(factor[i], N)
    for source in range(imm.modes):
        root = math.sqrt(_weight(imm, source, mode, moving))
        for i in range(n + 1):
            copy(imm.sources[i], imm.factors[source * n + i - 1] if i else imm.means[source], N)
            if i == 0:
                add(imm.sources[i], -1.0, mean, N)
            scale(imm.sources[i], root, N)
        absorb(factor, imm.sources, n + 1, n, N, 1)


@kernel
def _predict_mode(imm: Switching, mode: int, moving: bool) -> None:
    """Leave the mode's filter with its prediction of the row, ready for the values."""
    kf, m, n = _filter_of(imm, mode), imm.channels, imm.states
    M, N = padded(m), padded(n)
    count = min(max(0, int(imm.diffuse_counts[mode])), kf.filtered.diffuse_sources)
    clear(kf.overrides.orders.cells, ORDERS_WIDTH)
    if moving:
        _mix(imm, mode, moving, tail(kf.filtered.mean, M), corner(kf.filtered.factor, m, M))
        kf.filtered.top, kf.filtered.diffuse_count = float(m), float(count)
        copy(kf.control, imm.control, padded(imm.inputs))
    else:
        _mix(imm, mode, moving, tail(kf.prediction.mean, M), kf.prediction.factor)
        kf.prediction.diffuse_count = float(count)
    for i in range(count):
        copy(tail(kf.filtered.diffuse[i], M) if moving else kf.prediction.diffuse[i], imm.diffuse[mode * n + i], N)
    if moving:
        kf.overrides.orders.dt = elapsed(imm)
        if not discretise(kf):
            clear(imm.orders.cells, ORDERS_WIDTH)
            raise ValueError("a model has no move for this dt, or so long a step overflows: see StateSpace.continuous")
        move(kf)
    aim(kf)
    kf.overrides.orders.obs_noise = imm.orders.obs_noise
    for j in range(m if imm.orders.obs_noise else 0):
        copy(kf.overrides.obs_noise[j], imm.obs_noise[j], M)
    anticipate(kf)


@kernel
def _predict(imm: Switching, moving: bool) -> None:
    """The mixture's mean and deviation."""
    for mode in range(imm.modes):
        imm.priors[mode] = 0.0 if moving else imm.probabilities[mode]
        for source in range(imm.modes if moving else 0):
            imm.priors[mode] += imm.probabilities[source] * imm.switch[source, mode]
    clear(imm.predicted, padded(imm.channels))
    for mode in range(imm.modes):
        _predict_mode(imm, mode, moving)
        add(imm.predicted, imm.priors[mode], _filter_of(imm, mode).prediction.mean, padded(imm.channels))
    for j in range(imm.channels):
        variance = 0.0
        for mode in range(imm.modes):
            kf = _filter_of(imm, mode)
            if imm.priors[mode] > 0.0:
                variance += imm.priors[mode] * (kf.std[j] ** 2 + (kf.prediction.mean[j] - imm.predicted[j]) ** 2)
        imm.std[j] = math.sqrt(variance)


@inline
def expect(imm: Switching) -> None:
    _predict(imm, imm.rows > 0.0)


@kernel
def _correct_mode(imm: Switching, mode: int) -> bool:
    """Take the row, and keep the mode's state. Returns whether the row pinned down a diffuse part of it."""
    kf, m, n = _filter_of(imm, mode), imm.channels, imm.states
    M, N = padded(m), padded(n)
    copy(kf.y, imm.y, M)
    kf.whitened.squares = kf.whitened.count = 0.0
    imm.logliks[mode] = assimilate(kf)
    top, factor = int(kf.filtered.top), corner(imm.factors, mode * n, 0)
    copy(imm.means[mode], tail(kf.filtered.mean, M), N)
    for i in range(n):
        clear(factor[i], N)
    absorb(factor, corner(kf.filtered.factor, top, M), m + n - top, n, N, m + n)
    imm.diffuse_counts[mode] = kf.filtered.diffuse_count
    for i in range(int(kf.filtered.diffuse_count)):
        copy(imm.diffuse[mode * n + i], tail(kf.filtered.diffuse[i], M), N)
    return kf.filtered.diffuse_count < kf.prediction.diffuse_count


@inline
def _weigh_modes(imm: Switching, informative: bool) -> float:
    """By Bayes' rule. Returns the row's log-likelihood."""
    best = -math.inf
    for mode in range(imm.modes):
        best = max(best, imm.logliks[mode]) if imm.priors[mode] > 0.0 else best
    total = 0.0
    for mode in range(imm.modes):
        odds = math.exp(min(0.0, imm.logliks[mode] - best)) if informative and best > -math.inf else 1.0
        imm.probabilities[mode] = imm.priors[mode] * odds
        total += imm.probabilities[mode]
    scale(imm.probabilities, 1.0 / total, padded(imm.modes))
    return best + math.log(total)


@inline
def _take_control(imm: Switching) -> None:
    for i in range(imm.inputs):
        imm.control[i] = imm.x[i] if is_observed(imm.x[i]) else 0.0
        imm.x[i] = math.nan


@kernel
def step(imm: Switching) -> float:
    if imm.orders.steer:
        _take_control(imm)
    _predict(imm, moves(imm) and elapsed(imm) > 0.0)
    if not imm.orders.same_period:
        _take_control(imm)
    diffuse = False
    for mode in range(imm.modes):
        diffuse |= _correct_mode(imm, mode)
    loglik = _weigh_modes(imm, not diffuse)
    for mode in range(imm.modes):
        imm.whitened.squares += imm.probabilities[mode] * _filter_of(imm, mode).whitened.squares
        imm.whitened.count += imm.probabilities[mode] * _filter_of(imm, mode).whitened.count
    for j in range(imm.channels):
        estimate = 0.0
        for mode in range(imm.modes):
            estimate += imm.probabilities[mode] * _filter_of(imm, mode).filtered.mean[j]
        note_channel(imm, j, imm.y[j] - imm.predicted[j], estimate)
    finish_row(imm)
    return loglik


FAMILY = Family(Switching, step, expect, may_raise=True)
