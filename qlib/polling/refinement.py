"""Choosing the mapping, the precision and the number of terms of a power series."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qlib.core.errors import ConvergenceError, InputError
from qlib.core.limits import fits_in_memory, limits, progress, require_memory
from qlib.polling.arithmetic import DOUBLE, DOUBLE_DOUBLE, Arithmetic, Numbers
from qlib.polling.queues import Queues, occupancy, switching_time, with_traces
from qlib.polling.recursion import Recursion, footprint
from qlib.polling.results import PollingSolution
from qlib.polling.series import (
    PowerSeries,
    all_finite,
    fewest_terms,
    mapping_constants,
    rounding_floor,
    series_variable,
)

# Coefficients that grow faster than this a term start the series again, with a larger mapping.
_GROWTH = 1.12
_RESTARTS = 3
# Double-doubles cost five times as much, which does not matter below this many coefficients.
_SMALL_WORK = 500_000
_TOO_FINE_FOR_DOUBLES = 1e-10


def first_mapping(queues: Queues) -> float:
    """A guess at the least G for which the series converge on the whole of [0, 1).

    Their nearest singularities lie at a negative load, about where one arrival is due in the
    server's longest pause; schedules that cut visits short bring them nearer.
    """
    times = [time for queue in queues for time in (queue.service, queue.switchover) if time.rates]
    visit = min(queue.jobs_per_visit() for queue in queues)
    pause = max(max(t.mean, 1 / min(t.rates)) for t in times) + switching_time(queues) / visit
    arrivals = sum(queue.arrival_rate for queue in queues) / series_variable(queues)
    return float(f"{(1 + 0.5 / visit) * arrivals * pause:.2g}")


def _diverges(sums: Numbers) -> bool:
    # Second differences take out the poles at θ = 1, which are meant to be there.
    sizes = abs(np.diff(sums, 2, axis=0)).max(axis=(1, 2))
    span = len(sums) // 4
    late, earlier = sizes[-span:].max(), sizes[-2 * span : -span].max()
    return not late <= max(_GROWTH**span * earlier, 1e-6 * abs(sums).max())


@dataclass
class Expansion:
    """A power series in the making. With ``mapping=None`` it finds its own."""

    queues: Queues
    mapping: float | None
    arithmetic: Arithmetic

    def __post_init__(self) -> None:
        if all_finite(self.queues) and self.mapping == 0:
            raise InputError("mapping must be above 0 when every buffer is finite, but it is 0")
        if not all_finite(self.queues) and occupancy(self.queues) >= 1:
            raise InputError(
                "with finite and unbounded buffers mixed, the series needs a system that would be "
                "stable if no job were lost: use method='direct'"
            )
        self._restarts = _RESTARTS if self.mapping is None else 0
        self.current_mapping = first_mapping(self.queues) if self.mapping is None else self.mapping
        self._recursion: Recursion | None = None

    def fits(self, terms: int) -> bool:
        return fits_in_memory(footprint(self.queues, terms, self.arithmetic)[0])

    def require(self, terms: int) -> None:
        require_memory(
            footprint(self.queues, terms, self.arithmetic)[0],
            f"a series of {terms:,} terms for {len(self.queues)} queues",
            "fewer terms, queues or phases, None for limits that are seldom reached, or simulate()",
        )

    def extend(self, terms: int, deadline: float = math.inf) -> PowerSeries:
        """The series up to θ^terms, or as far as it has come at the deadline."""
        self.require(terms)
        if self._recursion is None:
            constants = mapping_constants(self.queues, self.current_mapping)
            unit = series_variable(self.queues)
            self._recursion = Recursion(with_traces(self.queues), unit, *constants, self.arithmetic)
        recursion, restart = self._recursion, False
        with progress(f"extending the series to {terms} terms", unit="term") as bar:
            for m in recursion.extend(terms):
                bar.update()
                watched = self._restarts and m >= 32 and m % 8 == 0
                restart = bool(watched) and _diverges(self.arithmetic.floats(recursion.sums()))
                if restart or time.monotonic() > deadline:
                    break
        if not restart:
            return PowerSeries(self.queues, self.current_mapping, self.arithmetic, recursion.sums())
        self._restarts -= 1
        self.current_mapping = float(f"{1.5 * self.current_mapping:.2g}")
        self._recursion = None
        del recursion
        return self.extend(terms, deadline)


def choose_arithmetic(queues: Queues, tolerance: float, digits: int | None) -> Arithmetic:
    if digits is not None:
        return Arithmetic(digits, compiled=False)
    work = footprint(queues, max(60, fewest_terms(queues)), Arithmetic(DOUBLE))[1]
    fine = work < _SMALL_WORK or tolerance < _TOO_FINE_FOR_DOUBLES
    return Arithmetic(DOUBLE_DOUBLE if fine else DOUBLE)


def _stalled(history: list[tuple[int, float]]) -> bool:
    """Whether doubling the terms has done nothing for an error that is already small."""
    terms, error = history[-1]
    earlier = min((e for m, e in history if 2 * m <= terms), default=math.inf)
    return earlier < 1e-7 and error > earlier / 2


def series_solutions(
    queues: Queues, tolerance: float, mapping: float | None = None, digits: int | None = None
) -> Iterator[PollingSolution]:
    """Solutions from more and more terms, until ``qlib.limits`` or rounding ends the gain."""
    deadline = time.monotonic() + limits.seconds
    expansion = Expansion(queues, mapping, choose_arithmetic(queues, tolerance, digits))
    terms = fewest_terms(queues)
    history: list[tuple[int, float]] = []
    if digits is None and not expansion.fits(terms):
        expansion = Expansion(queues, mapping, Arithmetic(DOUBLE))
    while True:
        try:
            series = expansion.extend(terms, deadline if history else math.inf)
        except ConvergenceError:
            if history:
                return  # the caller's mapping overflows from here on
            raise
        solution = series.at()
        yield solution
        floor = rounding_floor(queues, series.mapping, terms, max(series.digits, DOUBLE_DOUBLE))
        if time.monotonic() > deadline or solution.relative_error < 30 * floor:
            return
        history.append((terms, solution.relative_error))
        if _stalled(history):
            finer = Expansion(queues, series.mapping, Arithmetic(DOUBLE_DOUBLE))
            if digits is not None or series.digits == DOUBLE_DOUBLE or not finer.fits(terms // 2):
                return
            expansion, terms, history = finer, terms // 2, history[:1]
        # Each stage doubles the work done so far.
        wanted = math.ceil(terms * 2 ** (1 / (len(queues) + 1))) + 1
        longer = next((m for m in range(wanted, terms, -1) if expansion.fits(m)), None)
        if longer is None:
            return
        terms = longer
