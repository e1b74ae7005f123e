"""The tuned filter's step: the plain filter's parts, with the noise set before them and learnt between them."""

from ....linalg.dense import clear, padded
from ....runtime.jit import kernel
from ....statespace.filtering import anticipate, assimilate, close_row, expect, open_row, predict
from ....steps.family import Family
from ....steps.row import apply_gate
from .adaptation import learn_scales, move_sensitivities
from .layout import TunedFilter
from .noise import set_noise
from .robustness import discount_wild_readings


@kernel
def step(kf: TunedFilter) -> float:
    orders, adapts = kf.overrides.orders, kf.noise.scale_count > 0
    if adapts:
        set_noise(kf)
        if kf.rows > 0.0 and not orders.same_period:
            move_sensitivities(kf)
    open_row(kf)
    anticipate(kf)
    apply_gate(kf)
    clear(kf.robustness.excess, padded(kf.channels))
    if kf.robustness.freedom:
        discount_wild_readings(kf)
    loglik = assimilate(kf)
    if adapts:
        if kf.filtered.diffuse_count == kf.prediction.diffuse_count:
            learn_scales(kf, kf.frozen == 0.0)
        set_noise(kf)
    predict(kf)
    close_row(kf)
    return loglik


FAMILY = Family(TunedFilter, step, expect)
