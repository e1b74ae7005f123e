"""The fields of the square-root Kalman filter, which `filtering` describes."""

from ..runtime.jit import inline
from ..runtime.pointers import Vec, vec
from .family import GATED

LAYOUT = GATED.extend()
BAND = LAYOUT.scalar("band", limit="state")
STEADY = LAYOUT.scalar("steady")  # 1 while T, W and U are those of the converged filter
STEADY_LOGLIK = LAYOUT.scalar("steady_loglik")
STEADY_STD = LAYOUT.state("steady_std", "channel")
CONTROL = LAYOUT.state("control", "input")
# The next row, predicted: its mean, the factor of its state, and that state's diffuse sources.
AHEAD = LAYOUT.state("next_mean", "joint")
U = LAYOUT.state("next_factor", "state", "carried")
AHEAD_D = LAYOUT.state("next_diffuse", "diffuse", "carried")
AHEAD_COUNT = LAYOUT.scalar("next_diffuse_count", limit="diffuse")
# The latest row, filtered. The rows of W before TOP are unused.
MEAN = LAYOUT.state("mean", "joint")
W = LAYOUT.state("factor", "source", "joint")
TOP = LAYOUT.scalar("top", limit="channel")
D = LAYOUT.state("diffuse", "diffuse", "joint")
COUNT = LAYOUT.scalar("diffuse_count", limit="diffuse")
T = LAYOUT.state("gain", "channel", "joint")
INNOVATION = LAYOUT.state("innovation", "channel")
A = LAYOUT.constant("transition", "state", "state")
C = LAYOUT.constant("observation", "state", "channel")
Q = LAYOUT.constant("state_noise", "state", "carried")  # the triangular factor of BQB'
R = LAYOUT.constant("obs_noise", "channel", "channel")
G = LAYOUT.constant("control_matrix", "input", "state")
STATE_OFFSET = LAYOUT.constant("state_offset", "state")
OBS_OFFSET = LAYOUT.constant("obs_offset", "channel")
SIZE = LAYOUT.scratch("size", "channel")
NORM = LAYOUT.scratch("norm", "state")
MOVED = LAYOUT.scratch("moved", "source", "carried")
BEFORE = LAYOUT.scratch("before", "state", "state")
# A model in continuous time: x' = Fx + Du + c + noise. RATES holds F, D and c, transposed and stacked.
RATES = LAYOUT.derived("rates", "rate", "state")
DENSITY = LAYOUT.derived("density", "drift", "state")  # the triangular factor of the noise's density

# What the caller asks of one row. The step clears the orders.
ORDERS = LAYOUT.scratch("orders", 16)
ANY, DT, TIMED, SAME_PERIOD, STEER, RAW_Q, RAW_R = range(7)  # RAW: a covariance, which `check_orders` factorises
NEW_A, NEW_Q, NEW_G, NEW_OFFSET, NEW_STATE, NEW_C, NEW_R, NEW_EXPECTED = range(7, 15)  # which of these are given:
OTHER_A = LAYOUT.scratch("other_transition", "state", "state")
OTHER_Q = LAYOUT.scratch("other_state_noise", "state", "carried")
OTHER_G = LAYOUT.scratch("other_control", "input", "state")
OTHER_OFFSET = LAYOUT.scratch("other_offset", "state")
OTHER_STATE = LAYOUT.scratch("other_state", "state")
OTHER_C = LAYOUT.scratch("other_observation", "state", "channel")
OTHER_R = LAYOUT.scratch("other_obs_noise", "channel", "channel")
OTHER_EXPECTED = LAYOUT.scratch("other_expected", "channel")
EARLIER = LAYOUT.scratch("earlier", 2, "channel")  # NOW and INNOVATION, before more values came for the same period
SPANS = LAYOUT.scratch("spans", "span", "state")  # `discretise` works here


@inline
def chosen(b: Vec, order: int, usual: int) -> int:
    """The field that holds one of this row's matrices."""
    return OTHER_A + order - NEW_A if vec(b, ORDERS)[order] else usual
