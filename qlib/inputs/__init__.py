"""Reading what people type and save: one reader for notebooks, grids and the command line.

Text is matched against patterns and is never evaluated.
"""

from qlib.inputs.calls import read_and_call
from qlib.inputs.values import read_value

__all__ = ["read_and_call", "read_value"]
