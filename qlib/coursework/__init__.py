"""What an assignment notebook uses: a student's own numbers, and checks that give nothing away."""

from qlib.coursework.case import Case, official

__all__ = ["Case", "official"]
