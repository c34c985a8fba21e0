"""The adjustable limits on memory and time, and the progress bar of long solves."""

import os
import sys
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from qlib.core import checks
from qlib.core.errors import TooLargeError


def _from_environment(variable: str, default: float) -> float:
    text = os.environ.get(variable, default)
    try:
        number = float(text)
    except ValueError:
        checks.refuse(variable, text, "a number")
    return checks.positive(variable, number)


@dataclass(slots=True)
class Limits:
    """What one call may use. Change the shared instance: ``qlib.limits.memory_gb = 16``.

    Attributes
    ----------
    memory_gb : float
        A call that predicts more memory is refused before it allocates. The default is 4, or the
        environment variable ``QLIB_MEMORY_GB``.
    seconds : float
        A method that refines its answer stops refining after about this long, and warns. The
        default is 300, or the environment variable ``QLIB_SECONDS``.
    """

    memory_gb: float
    seconds: float

    def __setattr__(self, name: str, value: float) -> None:
        object.__setattr__(self, name, checks.positive(f"limits.{name}", value))


limits = Limits(_from_environment("QLIB_MEMORY_GB", 4), _from_environment("QLIB_SECONDS", 300))


def fits_in_memory(n_bytes: float) -> bool:
    return n_bytes <= limits.memory_gb * 1e9


def require_memory(n_bytes: float, what: str, instead: str) -> None:
    """Refuse ``what`` (say its size) if it needs too much; ``instead`` is the advice."""
    if not fits_in_memory(n_bytes):
        # Decimal, because a count of states can be an integer too large for a float.
        gigabytes = Decimal(n_bytes if isinstance(n_bytes, int) else float(n_bytes)) / 10**9
        raise TooLargeError(
            f"{what} would need about {gigabytes:.3g} GB, and the limit is "
            f"{limits.memory_gb:g} GB. Try {instead}, or raise qlib.limits.memory_gb "
            "(QLIB_MEMORY_GB in the environment)."
        )


class _NoBar:
    """Stands in for a bar that nobody would see, at none of tqdm's cost."""

    def __enter__(self) -> "_NoBar":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def update(self, n: float = 1) -> None:
        return None


def progress(description: str, total: float | None = None, unit: str = "step") -> Any:
    """A context manager with ``update(n)``: a bar that appears after two seconds, then vanishes.

    It shows at a terminal and in Jupyter, unless ``QLIB_PROGRESS=0``. Call compiled kernels in
    chunks between updates, since Python sees Ctrl-C only there.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or os.environ.get("QLIB_PROGRESS") == "0":
        return _NoBar()
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=unit, delay=2, leave=False)
