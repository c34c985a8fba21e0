"""The progress bar of long calls."""

import os
import sys
from typing import Any


class _NoBar:
    """Stands in for a bar that nobody would see, at none of tqdm's cost."""

    def __enter__(self) -> "_NoBar":
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def update(self, n: float = 1) -> None:
        return None


class _CellOutput:
    """A file for tqdm that rewrites one output of a notebook's cell, and leaves it blank.

    Text sent to stderr would stay in the notebook, as a red strip.
    """

    encoding = "utf-8"

    def __init__(self) -> None:
        self._handle: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        line = {"text/plain": text.strip()}
        if self._handle is not None:
            self._handle.update(line, raw=True)
        elif text.strip():
            self._handle = display(line, raw=True, display_id=True)

    def flush(self) -> None:
        return None


def progress(description: str, total: float | None = None, unit: str = "step") -> Any:
    """A context manager with ``update(n)``: a bar that appears after two seconds, then vanishes.

    It shows at a terminal and in Jupyter, unless ``QLIB_PROGRESS=0``. Call compiled kernels in
    chunks between updates, since Python sees Ctrl-C only there.
    """
    in_jupyter = type(sys.stderr).__module__.startswith("ipykernel")
    watched = in_jupyter or (sys.stderr is not None and sys.stderr.isatty())
    if not watched or os.environ.get("QLIB_PROGRESS") == "0":
        return _NoBar()
    from tqdm import tqdm

    place: dict[str, Any] = {"file": _CellOutput(), "position": 0} if in_jupyter else {}
    return tqdm(desc=description, total=total, unit=unit, delay=2, leave=False, **place)
