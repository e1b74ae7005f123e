"""The Kalman filter of a known model."""

from .estimator import KalmanFilter
from .hessenberg import observer_hessenberg, sqrt_step

__all__ = ["KalmanFilter", "observer_hessenberg", "sqrt_step"]
