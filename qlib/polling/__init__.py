"""Cyclic polling systems."""

from qlib.polling.phase_type import PhaseType

__all__ = ["PhaseType"]
