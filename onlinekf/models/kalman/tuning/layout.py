"""The fields that a tuned filter adds. Matrices of the model are transposed, as in the plain filter."""

from ....runtime.fields import Part, Record, Rows, derived, part, scalar, scratch, size, state
from ....runtime.pointers import Mat, Vec
from ....statespace.filter_layout import Filter


class Scale(Record):
    """The factor on some variances of the model as it was given: those of a noise input, or of a channel."""

    value: float
    memory: float  # the rows that its estimate is worth
    drift: float  # the running mean of its standardised steps, which is near zero while it is right
    power: float  # and of their squares


class Noise(Part):
    """Q and R: the given ones with their columns scaled, which keeps zeros and correlations."""

    inputs: int = size("noise")
    scale_count: int = size("scale")
    state_scales: int = size("state_scale")  # those of Q, which come first
    scales: Rows[Scale] = state("scale", Scale, since=3)
    state_root: Mat = derived("noise", "noise")
    noise_input: Mat = derived("noise", "state")
    obs_root: Mat = derived("channel", "channel")
    scale_of_input: Vec = derived("noise")  # its number, or -1 for a variance that stays as given
    scale_of_channel: Vec = derived("channel")
    rows: Mat = scratch("noise", "state", saved="noise_rows")


class Sensitivities(Part):
    """The derivatives of the filtered state by each scale, and what they say of the scales."""

    means: Mat = state("scale", "state", saved="mean_slopes", since=3)
    covs: Mat = state("scale_state", "state", saved="cov_slopes", since=3)
    fisher: Mat = state("scale", "scale", since=3)  # a running mean of one row's information
    whitener: Mat = scratch("channel", "channel")  # by the innovations' factor; zero for a channel that was not used
    innovations: Vec = scratch("channel", saved="white_innovations")
    design: Mat = scratch("channel", "state")  # C, whitened
    pull: Mat = scratch("channel", "state")
    products: Mat = scratch("state", "state")
    predictions: Mat = scratch(
        "scale", "channel", saved="prediction_slopes"
    )  # the derivatives of the whitened prediction
    variances: Mat = scratch("scale_channel", "channel", saved="variance_slopes")  # and of its covariance
    system: Mat = scratch("scale_column", "scale_column", saved="fisher_system")
    solver: Mat = scratch(5, "scale_column")


class Suspicion(Record):
    """Of one channel's readings."""

    streak: float  # wild ones in a row
    agreeing: float  # how many of those in a row erred alike
    error: float  # the latest one's
    tolerance: float  # the logarithm of the factor by which its errors have lately exceeded their variance


class Robustness(Part):
    freedom: float = scalar(since=3)  # Student's degrees; 0 if the noise is Gaussian
    suspicions: Rows[Suspicion] = state("channel", Suspicion, since=3)
    excess: Vec = scratch("channel")  # the variance that this row's readings get beyond R
    row: Mat = scratch(1, "joint", saved="excess_row")


class TunedFilter(Filter):
    noise: Noise = part(Noise)
    sensitivities: Sensitivities = part(Sensitivities)
    robustness: Robustness = part(Robustness)
