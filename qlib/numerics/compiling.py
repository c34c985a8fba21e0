"""Numba's ``njit``, with a cache that follows imports, and a notice while it compiles."""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from numba import njit

from qlib.core.progress import notice

_ROOT = Path(__file__).parents[2]


@cache
def _source(module: str) -> bytes:
    path = _ROOT.joinpath(*module.split("."))
    files = [file for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()]
    return files[0].read_bytes() if files else b""


@cache
def _imported_by(module: str) -> list[str]:
    # Nothing in qlib.core can be compiled, and an edit there should not recompile everything.
    pattern = r"^from (qlib\.(?!core)[\w.]+) import (\([^)]*|.*)"
    found = re.findall(pattern, _source(module).decode(), re.MULTILINE)
    # Each imported name may itself be a module. A model's __init__ holds no code for kernels.
    names = [f"{home}.{name}" for home, text in found for name in re.findall(r"\w+", text)]
    return names + [home for home, _ in found if home.count(".") > 1 or home == "qlib.numerics"]


@cache
def _stamp(module: str) -> str:
    """A digest of the module and all that it imports from qlib; Numba looks at one file only."""
    reached = [module]
    for name in reached:
        reached += [other for other in _imported_by(name) if other not in reached]
    return hashlib.sha256(b"\0".join(map(_source, sorted(set(reached))))).hexdigest()


@cache
def _announce_compiling() -> None:
    """Listen for the first kernel that is not in the cache."""
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, compiling: Any) -> None:
            # The user's own compiled functions are none of our business.
            with suppress(Exception):
                if compiling.data["dispatcher"].py_func.__module__.startswith("qlib."):
                    notice("qlib is compiling a solver for this machine, which takes some seconds.")

        def on_end(self, _: Any) -> None:
            return None

    event.register("numba:compile", Listener())


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Use as ``@kernel``, or with the options of ``njit``."""
    if function is None:
        return partial(kernel, **options)
    compiled: Any = njit(**options)(function)
    # With no folder to write to, or a Numba that has changed, each process compiles afresh.
    with suppress(Exception):
        from qlib.numerics import kernel_cache

        kernel_cache.attach(compiled, _stamp(function.__module__))
    with suppress(Exception):
        _announce_compiling()
    return compiled
