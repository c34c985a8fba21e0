"""p(n) without a cutoff, read off the generating function on a circle near its singularity."""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.chebyshev import Chebyshev, chebpts2

from qlib.core.limits import require_memory
from qlib.core.progress import progress
from qlib.core.results import Floats
from qlib.priority import circle, exact
from qlib.priority.rules import ROUNDING, Rules
from qlib.priority.transforms import NUMBER, Complexes

# The array runs on until this share of the waiting states' probability is left, and for at least
# so many entries; but it ends where fewer than three digits would be right.
_NEGLIGIBLE, _AT_LEAST, _WORST_ENTRY = 1e-16, 200, 1e-3
_GROWTH = 100
_LONGEST_BLOCK = 200_000


class _Series:
    """The generating function of n - threshold, as a Legendre series on each panel."""

    def __init__(self, run: exact.Run, step: float) -> None:
        def number(rises: Complexes) -> Complexes:
            return run.boundary.measures(rises)[:, NUMBER]

        widest = circle.widest_log_radius(lambda z: number(z)[0].real, _GROWTH, precision=0.02)
        widest = circle.quiet_log_radius(number, widest)
        self.log_radius, clearance = circle.inside(widest, step)
        self._log_total = run.log_total
        # Chernoff's bound on the tail.
        self.length = max(_AT_LEAST, math.ceil(math.log(_GROWTH / _NEGLIGIBLE) / widest))
        cover = circle.cover(number, self.log_radius, clearance, accuracy=4e-15, at_once=1)
        self._centres, self._half_widths, _, values = map(np.concatenate, zip(*cover, strict=True))
        self._series = values[..., 0] @ circle.TO_LEGENDRE.T

    def terms(self, first: int, count: int, samples: int) -> tuple[Floats, Floats]:
        """The probabilities, and what rounding in the series may have added to them.

        Far out they change slowly, so a long block is interpolated between a few ``samples``.
        """
        n = sampled = np.arange(first, first + count)
        if count > _AT_LEAST:
            sampled = np.unique(
                np.rint(first + (count - 1) * (1 + chebpts2(samples)) / 2).astype(int)
            )
        values = circle.fourier_coefficients(
            self._centres, self._half_widths, self._series, sampled
        )
        if count > _AT_LEAST:
            values = Chebyshev.fit(sampled, values, len(sampled) - 1)(n)
        noise = np.abs(self._series[:, -2:]).max(axis=1) + ROUNDING * np.abs(self._series[:, 0])
        # A panel's noise counts in full until the oscillation begins to average it out.
        noise = np.minimum.outer(1 / (sampled + 1), 4 * self._half_widths) @ noise
        scale = np.exp(-n * self.log_radius - self._log_total)
        return values * scale, 2 * np.interp(n, sampled, noise) * scale


def _tail(runs: tuple[exact.Run, exact.Run], floor: float, bar: Any) -> tuple[Floats, Floats]:
    first, second = _Series(runs[0], 0.08), _Series(runs[1], 0.1)
    # A tail that has sunk into the rounding halfway along will never be stored.
    value, noise = first.terms(first.length // 2, 1, samples=1)
    if noise[0] < _WORST_ENTRY * value[0]:
        require_memory(32 * first.length, f"p(n) up to n = {first.length:,}", "the means alone")
    blocks = []
    done = 0
    while done < first.length:
        count = min(first.length - done, _LONGEST_BLOCK, max(done // 4, _AT_LEAST))
        values, noise = first.terms(done, count, samples=20)
        gaps = np.abs(values - second.terms(done, count, samples=18)[0]) / np.maximum(
            values, 1e-300
        )
        # The largest of several, since two errors can happen to be equal.
        if count > _AT_LEAST:
            gaps = np.maximum(np.maximum.accumulate(gaps), gaps[: count // 8].max())
        else:
            gaps = sliding_window_view(np.pad(gaps, (4, 0)), 5).max(axis=1)
        errors = noise + np.abs(values) * (floor + 4 * gaps)
        good = int(np.append((errors < _WORST_ENTRY * values) & (values > 1e-300), False).argmin())
        blocks.append((values[:good], errors[:good]))
        done += count
        require_memory(32 * done, f"p(n) beyond n = {done:,}", "the means alone")
        bar.update(count)
        if good < count:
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
    # Errors enter at the top and grow on the way down.
    gaps = np.maximum.accumulate(np.abs(head - other)[::-1])[::-1]
    head_errors = np.exp(head) * (floor + exact.SAFETY * np.append(gaps[:1], gaps[:-1]))
    return np.append(np.exp(head), tail), np.append(head_errors, tail_errors)
