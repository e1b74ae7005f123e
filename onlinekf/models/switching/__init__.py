"""The interacting multiple model filter."""

from .estimator import SwitchingFilter

__all__ = ["SwitchingFilter"]
