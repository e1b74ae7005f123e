"""The unscented Kalman filter."""

from .estimator import UnscentedFilter

__all__ = ["UnscentedFilter"]
