"""The choice among the three methods: branching, the series and a direct solve."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from qlib.core.errors import ConvergenceError, InputError, QlibError, TooLargeError
from qlib.core.limits import deadline, limits
from qlib.polling.paper.power_series import PowerSeries
from qlib.polling.paper.refinement import series_solutions
from qlib.polling.queues import (
    Queues,
    all_finite,
    is_branching,
    load,
    occupancy,
    require_markovian,
)
from qlib.polling.results import PollingSolution
from qlib.polling.solvers import tuning
from qlib.polling.solvers.branching import branching_solution

METHODS = ("auto", "branching", "series", "direct")
# Errors below this are rounding, which the other method has too.
_ROUNDING = 1e-11


def _direct_goes_first(queues: Queues) -> bool:
    """The rule of "auto": direct if a limit or a buffer is long, or every buffer is finite."""
    longest = max(max(queue.limit or 0, queue.buffer or 0) for queue in queues)
    many_and_light = len(queues) >= tuning.MANY_QUEUES and load(queues) < tuning.LIGHT_LOAD
    return longest > tuning.LONGEST_FOR_SERIES or (all_finite(queues) and not many_and_light)


def _suits_series(queues: Queues) -> bool:
    """Whether a solution by "auto" always has a series, since few buffers are finite or none."""
    unbounded = sum(queue.buffer is None for queue in queues)
    return unbounded == len(queues) or (unbounded > 2 and occupancy(queues) < 1)


def _one_then_the_other(queues: Queues, tolerance: float) -> Iterator[PollingSolution]:
    """The best solution so far, after each stage of one method and then of the other."""
    order = ["direct", "series"] if _direct_goes_first(queues) else ["series", "direct"]
    latest: dict[str, PollingSolution] = {}
    refusals: dict[str, QlibError] = {}
    until = deadline()
    for method in order:
        try:
            for solution in _stages(method, queues, tolerance, until):
                latest[method] = solution
                yield min(latest.values(), key=lambda one: one.relative_error)
        except (TooLargeError, ConvergenceError) as refusal:
            # Without its traceback, which would keep the method's arrays alive.
            refusals[method] = refusal.with_traceback(None)
        if method in latest and latest[method].relative_error < _ROUNDING:
            return
        # The second method gets a fair try, even if the first has used up the time.
        until = max(until, time.monotonic() + limits.seconds / 2)
    if not latest:
        raise refusals["series" if _suits_series(queues) else "direct"]


def _stages(
    method: str, queues: Queues, tolerance: float, until: float
) -> Iterator[PollingSolution]:
    if method == "series":
        return series_solutions(queues, tolerance, until)
    from qlib.polling.solvers.direct import direct_solutions  # SciPy is slow to import

    return direct_solutions(queues, tolerance, until)


def solutions(
    queues: Queues,
    tolerance: float,
    method: str = "auto",
    mapping: float | None = None,
    digits: int | None = None,
) -> Iterator[PollingSolution]:
    """Better and better solutions, for as long as ``qlib.limits`` and rounding allow.

    The caller stops asking once one is good enough, so a second method runs only if the first
    fails or falls short. ``mapping`` and ``digits`` are for the method "series".
    """
    until = deadline()
    if method == "series":
        return series_solutions(queues, tolerance, until, mapping, digits)
    if method != "direct" and is_branching(queues):
        return iter([branching_solution(queues)])
    if method == "branching":
        raise InputError(
            "method='branching' needs unbounded queues that are exhaustive or gated: leave out "
            "bernoulli, service_limits and buffers, or leave out method"
        )
    require_markovian(queues, "a direct solve" if method == "direct" else "solve()")
    has_series = all_finite(queues) or occupancy(queues) < 1
    if method == "auto" and has_series:
        return _one_then_the_other(queues, tolerance)
    return _stages("direct", queues, tolerance, until)


def solution_by(
    queues: Queues,
    tolerance: float,
    method: str,
    mapping: float | None = None,
    digits: int | None = None,
) -> PollingSolution:
    """The first of `solutions` that meets the tolerance, or else the last."""
    # The last solution counts, even if an earlier one claimed more: it has seen further.
    for solution in solutions(queues, tolerance, method, mapping, digits):
        if solution.relative_error <= tolerance:
            break
    if method == "auto" and solution.method != "series" and _suits_series(queues):
        return replace(solution, series=partial(_series, queues, tolerance))
    return solution


def _series(queues: Queues, tolerance: float) -> PowerSeries:
    """The ``series`` of another method's solution. Users' pickles name this function."""
    return solution_by(queues, tolerance, "series").series
