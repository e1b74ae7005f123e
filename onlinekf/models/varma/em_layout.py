"""The fields of the default VARMA, which `em_kernel` describes."""

from ...runtime.fields import Part, learnt, part, scalar, scratch, size, state
from ...runtime.pointers import Mat, Vec
from .slow_channels import SlowChannels


class Moments(Part):
    """The E-step's sums, as a regression U'DU, and how many rows they stand for."""

    width: int = size("column")
    information: Vec = state("column")
    triangle: Mat = learnt("column", "column")
    prior: Vec = state("column")
    count: float = scalar()  # the sum of the rows' weights
    square: float = scalar()  # and of their squares
    guessed: float = scalar()  # the part of the count that was not observed
    dof: float = scalar()
    live: Vec = state("channel")  # the part of the count since the channel appeared
    observed: Vec = state("channel", since=2)  # the part of that in which it had a value


class Habits(Part):
    """Of each series."""

    age: Vec = state("series")  # rows since the last value, plus one; 0 before the first
    moves: Vec = state("series")
    scale: Vec = state("series")  # the mean square of the changes that were not zero
    low: Vec = state("channel")
    high: Vec = state("channel")
    jump: Vec = scratch("series")  # the square of this row's change


class Outage(Part):
    """While no channel reports, an explosive model has its roots pulled in."""

    damping: float = scalar()  # the factor on the AR roots; 0 outside an outage
    anchor: Vec = state("channel")  # keeps the next prediction where it was
    coef: Mat = scratch("regressor", "channel", saved="damped")


class Joint(Part):
    """(y_t, window), in the form that `condition` takes."""

    mean: Vec = scratch("joint")
    noise: Mat = scratch("channel", "joint", saved="joint_noise")
    factor: Mat = scratch("source", "joint", saved="joint_factor")


class OnlineEm(SlowChannels):
    moments: Moments = part(Moments)
    habits: Habits = part(Habits)
    outage: Outage = part(Outage)
    joint: Joint = part(Joint)
    held: float = scalar()  # gather statistics, but keep the parameters: the last pass of a batch fit
    by_pivots: float = scalar(since=2)  # 1 for a model from format 1, which goes on exactly as it would have
    sources: float = scalar(limit="window")
    factor: Mat = state("window", "window")  # of what was not observed in the window
    noise: Mat = state("channel", "channel")
    seen: Vec = scratch("channel")
    power: Mat = scratch("window", "window")
    spare: Mat = scratch("window", "window")
