"""The fields of the square-root Kalman filter, which `filtering` describes. Matrices are transposed."""

from ..linalg.dense import padded
from ..runtime.fields import Part, Record, constant, derived, part, scalar, scratch, size, state
from ..runtime.jit import inline
from ..runtime.pointers import Mat, Vec
from ..steps.row import GatedRow


class System(Part):
    states: int = size("state")
    rate_rows: int = size("rate")
    band: float = scalar(limit="state")
    transition: Mat = constant("state", "state")
    observation: Mat = constant("state", "channel")
    state_noise: Mat = constant("state", "carried")  # the triangular factor of BQB'
    obs_noise: Mat = constant("channel", "channel")  # and of R
    control: Mat = constant("input", "state", saved="control_matrix")
    state_offset: Vec = constant("state")
    obs_offset: Vec = constant("channel")
    # A model in continuous time: x' = Fx + Du + c + noise.
    rates: Mat = derived("rate", "state")  # F, D and c, stacked
    density: Mat = derived("drift", "state")  # the triangular factor of the noise's density


class Prediction(Part):
    """The next row: its joint mean, the factor U of its state, and that state's diffuse sources."""

    mean: Vec = state("joint", saved="next_mean")
    factor: Mat = state("state", "carried", saved="next_factor")
    diffuse: Mat = state("diffuse", "carried", saved="next_diffuse")
    diffuse_count: float = scalar(saved="next_diffuse_count", limit="diffuse")


class Filtered(Part):
    """The latest row, given its values: its joint mean, its factor W, and its diffuse sources."""

    width: int = size("joint")
    sources: int = size("source")
    diffuse_sources: int = size("diffuse")
    mean: Vec = state("joint")
    factor: Mat = state("source", "joint")
    top: float = scalar(limit="channel")  # the factor's rows before this one are unused
    diffuse: Mat = state("diffuse", "joint")
    diffuse_count: float = scalar(limit="diffuse")
    gain: Mat = state("channel", "joint")  # [H^½ G], the innovations' factor and the gain


class Steady(Part):
    """The converged filter, whose gain and factors no longer change."""

    holds: float = scalar(saved="steady")
    loglik: float = scalar(saved="steady_loglik")  # of a row with no error
    std: Vec = state("channel", saved="steady_std")
    factor_before: Mat = scratch("state", "state")


class Orders(Record):
    """What the caller asks of one row. The step clears them."""

    pending: float  # 1 if there are any
    dt: float
    timed: float
    same_period: float
    steer: float  # the inputs act on the move into this row
    raw_state_noise: float  # it is a covariance, which `check_orders` factorises
    raw_obs_noise: float
    transition: float  # from here on: 1 if the `Overrides` hold this row's own
    state_noise: float
    control: float
    state_offset: float
    mean: float
    observation: float
    obs_noise: float
    expected: float


class Overrides(Part):
    orders: Orders = scratch(Orders)
    transition: Mat = scratch("state", "state", saved="other_transition")
    state_noise: Mat = scratch("state", "carried", saved="other_state_noise")
    control: Mat = scratch("input", "state", saved="other_control")
    state_offset: Vec = scratch("state", saved="other_offset")
    mean: Vec = scratch("state", saved="other_state")
    observation: Mat = scratch("state", "channel", saved="other_observation")
    obs_noise: Mat = scratch("channel", "channel", saved="other_obs_noise")
    expected: Vec = scratch("channel", saved="other_expected")


class Filter(GatedRow):
    system: System = part(System)
    prediction: Prediction = part(Prediction)
    filtered: Filtered = part(Filtered)
    steady: Steady = part(Steady)
    overrides: Overrides = part(Overrides)
    control: Vec = state("input")  # for the move to the next row
    innovation: Vec = state("channel")
    scale: Vec = scratch("channel")  # against which a channel's deviation is judged to be zero
    norm: Vec = scratch("state")
    moved: Mat = scratch("source", "carried")  # WA'
    earlier_now: Vec = scratch("channel")  # before more values came for the same period
    earlier_innovation: Vec = scratch("channel")
    spans: Mat = scratch("span", "state")  # `discretise` works here


ORDERS_WIDTH = padded(Orders.width)


@inline
def transition_of(system: System, overrides: Overrides) -> Mat:
    return overrides.transition if overrides.orders.transition else system.transition


@inline
def state_noise_of(system: System, overrides: Overrides) -> Mat:
    return overrides.state_noise if overrides.orders.state_noise else system.state_noise


@inline
def control_of(system: System, overrides: Overrides) -> Mat:
    return overrides.control if overrides.orders.control else system.control


@inline
def state_offset_of(system: System, overrides: Overrides) -> Vec:
    return overrides.state_offset if overrides.orders.state_offset else system.state_offset


@inline
def observation_of(system: System, overrides: Overrides) -> Mat:
    return overrides.observation if overrides.orders.observation else system.observation


@inline
def obs_noise_of(system: System, overrides: Overrides) -> Mat:
    return overrides.obs_noise if overrides.orders.obs_noise else system.obs_noise
