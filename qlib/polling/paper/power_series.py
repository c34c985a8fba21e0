"""The power series of a polling system, and its value at any load.

Equations (P...) are those of docs/methods/polling.md.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qlib.core import checks
from qlib.core.accuracy import warn
from qlib.core.errors import ConvergenceError, UnstableError
from qlib.numerics import UNIT_ROUNDOFF
from qlib.numerics.arithmetic import Arithmetic, Numbers
from qlib.numerics.series import digits_to_see, mapped, relative_errors, sum_series, terms_to_see
from qlib.polling.paper import series_kernel
from qlib.polling.queues import Queues, all_finite, at_load, load, occupancy, with_traces
from qlib.polling.results import Moments, PollingSolution, solution_from


def series_variable(queues: Queues) -> float:
    """What the mapping takes to θ: the paper's ρ, or whatever reaches 1 at instability."""
    return load(queues) if all_finite(queues) else occupancy(queues)


def mapping_constants(queues: Queues, mapping: float) -> tuple[Fraction, Fraction]:
    """α and β in x = θ / (α − βθ), which is (7.1) with finite buffers and (3.1) otherwise."""
    return Fraction(mapping) + (not all_finite(queues)), Fraction(mapping)


def fewest_terms(queues: Queues, mapping: float) -> int:
    """Enough for an error estimate: they must show the longest limit or buffer at work."""
    limits = [queue.limit - 1 for queue in queues if queue.limit]
    buffers = [queue.buffer or 0 for queue in queues]
    return terms_to_see(max(0, *limits, *buffers), mapping * series_variable(queues))


def digits_needed(queues: Queues, mapping: float) -> float:
    return digits_to_see(mapping * series_variable(queues))


def rounding_floor(queues: Queues, mapping: float, terms: int, digits: int) -> float:
    """The relative error that rounding may leave where the table cannot show it."""
    x, (alpha, beta) = series_variable(queues), mapping_constants(queues, mapping)
    margin = 1.0 if all_finite(queues) else 1 - x
    to_pole = float((1 + (beta - alpha) * Fraction(x)) / (1 + beta * Fraction(x)))
    return 16 * UNIT_ROUNDOFF / margin + 10.0 ** (1 - digits) * terms / to_pole


class _Sum(NamedTuple):
    value: float
    spread: float  # how unsettled the epsilon table is, relative to the value: (P12)


class PowerSeries:
    """The coefficients of a polling system's moments, as power series in θ.

    They depend only on the proportions of the arrival rates, so they serve every load. Get them
    from :meth:`PollingSystem.power_series`, or as the ``series`` of a solution.

    Attributes
    ----------
    terms : int
        The highest power of θ, the paper's M.
    mapping : float
        G in (3.1), or C in (7.1) if every buffer is finite.
    digits : int
        The working precision of the coefficients.

    Examples
    --------
    >>> from qlib import PollingSystem
    >>> series = PollingSystem(arrival_rates=[0.5], service_rates=[1]).power_series(20, mapping=0)
    >>> series.coefficients()[0, :4].tolist(), series.theta(0.8)
    ([0.0, 1.0, 1.0, 1.0], 0.8)
    >>> series.at(0.8).mean_number.round(6).tolist()
    [4.0]
    """

    def __init__(
        self, queues: Queues, mapping: float, arithmetic: Arithmetic, sums: Numbers
    ) -> None:
        self._queues, self._mapping, self._sums = queues, mapping, sums
        self._digits, self._compiled = arithmetic.digits, arithmetic.compiled
        if self._compiled and not np.isfinite(sums).all():
            raise ConvergenceError(
                f"the coefficients overflow with mapping={mapping:g}: raise it, or leave it out"
            )

    @property
    def terms(self) -> int:
        return len(self._sums) - 1

    @property
    def mapping(self) -> float:
        return self._mapping

    @property
    def digits(self) -> int:
        return self._digits

    def __repr__(self) -> str:
        return f"PowerSeries(terms={self.terms}, mapping={self.mapping:g}, digits={self.digits})"

    def coefficients(self, moment: int = 1) -> Numbers:
        """The f(m; j) of (3.5), as ``[j, m]``, for E[N_j] or, with ``moment=2``, for E[N_j²].

        Returns
        -------
        ndarray
            Floats, or mpmath's numbers if ``digits`` was given. N_j counts the job in service.
        """
        sums = np.moveaxis(self._sums.real, (0, 2), (2, 0))
        first = sums[series_kernel.WAITING] + sums[series_kernel.IN_SERVICE]
        if checks.whole("moment", moment, maximum=2) == 1:
            return first
        return first + sums[series_kernel.PAIRS] + 2 * sums[series_kernel.WAITING_IN_SERVICE]

    def _queues_at(self, new_load: float | None) -> Queues:
        if new_load is None:
            return self._queues
        queues = at_load(self._queues, checks.positive("load", new_load))
        if not all_finite(queues) and max(occupancy(queues), new_load) >= 1:
            raise UnstableError(
                f"load must be below {load(self._queues) / occupancy(self._queues):.12g} for "
                f"this series, but it is {new_load}"
            )
        return queues

    def _theta(self, queues: Queues) -> Fraction:
        return mapped(series_variable(queues), *mapping_constants(queues, self.mapping))

    def theta(self, load: float | None = None) -> float:
        """The θ of a load; by default, of the model's own."""
        return float(self._theta(self._queues_at(load)))

    def _sum(
        self, j: int, measure: int, theta: Fraction, pole_order: int, units: list[float]
    ) -> _Sum:
        """One measure at θ, divided by each of ``units``."""
        series = self._sums[:, j, measure]
        if not series.any():
            return _Sum(0.0, 0.0)
        arithmetic = Arithmetic(self.digits, self._compiled)
        value, spread, lead = sum_series(series, theta, pole_order, arithmetic)
        # θ^lead over the units, in an order that does not underflow at a tiny load.
        t = float(theta)
        scale = t ** (lead - len(units)) * math.prod(t / unit for unit in units)
        return _Sum(value * scale, spread / value if value > 0 else math.inf)

    def _moments(self, queues: Queues, j: int, theta: Fraction) -> list[_Sum]:
        """Queue j's entry of each row of ``Moments``."""
        queue, rate = queues[j], with_traces(queues)[j].arrival_rate
        # Only the queues that are first to overload have the pole of (4.5) and (4.6). At the others
        # the plain algorithm is the better by a digit.
        visits_needed = [other.arrival_rate / other.jobs_per_visit() for other in queues]
        unbounded = not any(other.buffer for other in queues)
        pole = unbounded and math.isclose(visits_needed[j], max(visits_needed))
        waiting = self._sum(j, series_kernel.WAITING, theta, int(pole), [rate])
        nothing = _Sum(0.0, 0.0)
        if queue.buffer is None:
            pairs = self._sum(j, series_kernel.PAIRS, theta, 2 * pole, [rate, rate])
            late = self._sum(j, series_kernel.LATE, theta, 0, []).value
            return [waiting, pairs, _Sum(1.0, 0.0), nothing, _Sum(late, 0.0)]
        admitted = self._sum(j, series_kernel.IN_SERVICE, theta, 0, [rate * queue.service.mean])
        lost = self._sum(j, series_kernel.FULL, theta, 0, []) if queue.arrival_rate else nothing
        return [waiting, nothing, admitted, lost, nothing]

    def at(self, load: float | None = None) -> PollingSolution:
        """The solution with all arrival rates scaled to ``load``; by default, the model's own.

        No term is added, so the error estimate grows with the load. Where the terms are too few to
        tell, it is infinite, and the call warns with ``AccuracyWarning``.

        Returns
        -------
        PollingSolution
            As from :meth:`PollingSystem.solve`.
        """
        solution = self._solution(load)
        if math.isinf(solution.relative_error):
            message = f"{self} has not begun to converge here, so the values may be far out"
            warn(message)
        return solution

    def _solution(self, new_load: float | None = None) -> PollingSolution:
        queues = self._queues_at(new_load)
        theta = self._theta(queues)
        with np.errstate(all="ignore"):
            sums = [self._moments(queues, j, theta) for j in range(len(queues))]
            values, spreads = np.array(sums).T
            floor = rounding_floor(queues, self.mapping, self.terms, self.digits)
            stretch = self.mapping * series_variable(queues)
            relative = relative_errors(spreads, stretch, self.terms) + floor  # (P13)
            errors = relative * abs(values)
        few_terms = self.terms < fewest_terms(queues, self.mapping)
        few_digits = self.digits < digits_needed(queues, self.mapping)
        if few_terms or few_digits or np.isinf(relative).any():
            errors[:] = np.inf
        # A queue without a buffer admits all its jobs and loses none, exactly.
        errors[2:4, [queue.buffer is None for queue in queues]] = 0
        return solution_from(
            queues,
            Moments(*values),
            Moments(*errors),
            method="series",
            error_kind="estimate",
            series=self,
        )
