"""From the scales to the factors of Q and R that the plain filter's kernels read."""

import math

from ....linalg.dense import add, clear, copy, padded
from ....linalg.householder import absorb
from ....runtime.jit import inline, kernel
from ....runtime.pointers import Mat
from ....statespace.discretise import find_move, noise_of_move
from .layout import Noise, TunedFilter

NO_SCALE = -1
BUMP = 1e-4  # the share by which a scale is raised, to find the noise's derivative by it


@inline
def _root_of_scale(noise: Noise, number: int, bumped: int) -> float:
    if number == NO_SCALE:
        return 1.0
    return math.sqrt(noise.scales[number].value * (1.0 + BUMP if number == bumped else 1.0))


@kernel
def noise_over(kf: TunedFilter, dt: float, bumped: int) -> Mat:
    """The factor of the state's noise over `dt`, with one scale raised if `bumped` is one."""
    noise, system = kf.noise, kf.system
    n, continuous = system.states, system.rate_rows > 0
    for i in range(noise.inputs):
        clear(noise.rows[i], padded(n))
    for k in range(noise.inputs):
        root = _root_of_scale(noise, int(noise.scale_of_input[k]), bumped)
        for i in range(k + 1):
            add(noise.rows[i], noise.state_root[i, k] * root, noise.noise_input[k], padded(n))
    factor = system.density if continuous else system.state_noise
    for i in range(n):
        clear(factor[i], padded(n))
    absorb(factor, noise.rows, noise.inputs, n, padded(n), noise.inputs)
    if dt == 1.0 and not continuous:
        return factor
    find_move(kf, dt)
    return noise_of_move(kf)


@kernel
def set_noise(kf: TunedFilter) -> None:
    """The keys of a Bank share these fields, so each step sets them before it reads them."""
    noise, system = kf.noise, kf.system
    if noise.state_scales:
        factor = noise_over(kf, 1.0, NO_SCALE)
        for i in range(system.states):
            copy(system.state_noise[i], factor[i], padded(system.states))
    for j in range(kf.channels):
        root = _root_of_scale(noise, int(noise.scale_of_channel[j]), NO_SCALE)
        for i in range(j + 1):
            system.obs_noise[i, j] = noise.obs_root[i, j] * root
