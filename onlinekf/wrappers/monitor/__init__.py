"""Alarms for a feed that goes wrong."""

from .monitor import Monitor

__all__ = ["Monitor"]
