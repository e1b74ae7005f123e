"""Seasonal ARIMA with transfer-function inputs."""

from .estimator import ARIMA
from .fit_report import Fit
from .structure import Transfer

__all__ = ["ARIMA", "Fit", "Transfer"]
