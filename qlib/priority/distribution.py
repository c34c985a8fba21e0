"""p(n) without a cutoff, read off the generating function on a circle near its singularity."""

import math
import time
import warnings
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qlib.core.errors import AccuracyWarning
from qlib.core.limits import limits, progress, require_memory
from qlib.core.results import Floats
from qlib.priority import circle, exact
from qlib.priority.rules import ROUNDING, Rules
from qlib.priority.transforms import NUMBER, Complexes

# The array runs on until this share of the waiting states' probability is left, and for at least
# so many entries; but it ends where fewer than three digits would be right.
_NEGLIGIBLE, _AT_LEAST, _WORST_ENTRY = 1e-16, 200, 1e-3
_GROWTH = 100
_BLOCK = 20_000


class _Series:
    """The generating function of n - threshold, as a Legendre series on each panel."""

    def __init__(self, run: exact.Run, step: float) -> None:
        def number(rises: Complexes) -> Complexes:
            return run.boundary.measures(rises)[0][:, NUMBER]

        def size(rises: Complexes) -> float:
            values, _, converges = run.boundary.measures(rises)
            return values[0, NUMBER].real if converges else math.inf

        widest = circle.widest_log_radius(size, _GROWTH)
        self.log_radius, clearance = circle.inside(widest, step)
        self._log_total = run.log_total
        # Chernoff's bound on the tail.
        self.length = max(_AT_LEAST, math.ceil(math.log(_GROWTH / _NEGLIGIBLE) / widest))
        panels = list(circle.panels(number, self.log_radius, clearance, accuracy=4e-15))
        self._centres = np.array([panel.centre for panel in panels])
        self._half_widths = np.array([panel.half_width for panel in panels])
        self._series = np.array([circle.TO_LEGENDRE @ panel.values for panel in panels])

    def terms(self, first: int, count: int) -> tuple[Floats, Floats]:
        """The probabilities, and what rounding in the series may have added to them."""
        n = np.arange(first, first + count)
        scale = np.exp(-n * self.log_radius - self._log_total)
        values = circle.fourier_coefficients(
            self._centres, self._half_widths, self._series, first, count
        )
        noise = np.abs(self._series[:, -2:]).max(axis=1) + ROUNDING * np.abs(self._series[:, 0])
        # A panel's noise counts in full until the oscillation begins to average it out.
        reach = np.minimum.outer(1 / (n + 1), 4 * self._half_widths)
        return values * scale, 2 * (reach @ noise) * scale


def _tail(runs: tuple[exact.Run, exact.Run], floor: float, bar: Any) -> tuple[Floats, Floats]:
    first, second = _Series(runs[0], 0.08), _Series(runs[1], 0.1)
    deadline = time.monotonic() + limits.seconds
    blocks = []
    done = 0
    while done < first.length:
        count = min(first.length - done, _BLOCK, done + _AT_LEAST)
        require_memory(32 * done, f"p(n) for {done:,} values of n", "the means alone")
        values, noise = first.terms(done, count)
        # Over a window, since two errors can happen to be equal.
        gaps = np.abs(values - second.terms(done, count)[0]) / np.maximum(values, 1e-300)
        gaps = sliding_window_view(np.pad(gaps, (4, 0)), 5).max(axis=1)
        errors = noise + np.abs(values) * (floor + 4 * gaps)
        good = int(np.append((errors < _WORST_ENTRY * values) & (values > 1e-300), False).argmin())
        blocks.append((values[:good], errors[:good]))
        done += count
        bar.update(count)
        if good < count:
            break
        if time.monotonic() > deadline:
            message = f"p(n) stops at {done:,} waiting, as qlib.limits.seconds has run out"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
            break
    values, errors = map(np.concatenate, zip(*blocks, strict=True))
    return values, errors


def number_in_system(q: Rules) -> tuple[Floats, Floats]:
    """p(n) and its absolute error."""
    # The service rate of a class that never comes would only shrink the circle.
    q = q._replace(mu0=q.mu0 if q.lam0 else q.mu1, mu1=q.mu1 if q.lam1 else q.mu0)
    with progress("distribution") as bar:
        runs = exact.solve_twice(q, bar)
        head, other = (run.boundary.log_levels - run.log_total for run in runs)
        floor = exact.shared_error(q, runs[0])
        tail, tail_errors = _tail(runs, floor, bar)
    head_errors = np.exp(head) * (floor + exact.SAFETY * np.abs(head - other).max())
    return np.append(np.exp(head), tail), np.append(head_errors, tail_errors)
