"""One model for each of many keys."""

from .bank import Bank

__all__ = ["Bank"]
