"""The objectives of Kotiah's linear programs: the thesis's, and the ones that give true bounds."""

import numpy as np

from qlib.core.errors import ConvergenceError
from qlib.core.results import Floats, largest_relative_error
from qlib.priority import limiting, simplex
from qlib.priority.chain import Chain, build_chain, factor_bytes, require_room
from qlib.priority.identities import wait_rewards
from qlib.priority.reduction import SmallProgram, reduce_program
from qlib.priority.results import PriorityBounds
from qlib.priority.rules import Rules

_SOLVERS = {
    "parallel_simplex": simplex.search,
    "simplex": simplex.one_by_one,
    "first_basis": simplex.no_search,
    "highs": simplex.with_highs,
}


def _chain(q: Rules, cutoff: int) -> Chain:
    require_room(q.servers, cutoff, factor_bytes(q.servers) + 7 * 8 * (cutoff + 13))
    return build_chain(q, cutoff)


def _both_ways(waits: Floats, program: SmallProgram, sign: int = -1) -> Floats:
    """The waits, each p(n) and their total; each to be minimised, then to be maximised."""
    rows = np.vstack([waits, program.probabilities, program.probabilities.sum(axis=0)])
    return np.stack([sign * rows, rows], axis=1).reshape(2 * len(rows), -1)


def _optimise(program: SmallProgram, objectives: Floats, q: Rules, method: str) -> simplex.Optima:
    start = simplex.first_basis(program, q.servers)
    if not program.excess[start[0]] > 0:
        raise ConvergenceError("rounding has left the linear program without a feasible point")
    return _SOLVERS[method](program, objectives, start)


def _ranges(maxima: Floats) -> Floats:
    return np.maximum(maxima.reshape(-1, 2) * [-1, 1], 0)


def _without_the_cap(program: SmallProgram, objectives: Floats, servers: int) -> Floats:
    """With (4.13) alone a vertex is one candidate, scaled until it has the right idle time."""
    idle = np.arange(servers, 0, -1) @ program.probabilities[:servers, :-1]
    return (objectives[:, :-1] * -program.excess[-1] / idle).max(axis=1)


def thesis_bounds(q: Rules, time_unit: float, cutoff: int, method: str) -> PriorityBounds:
    """The optima of (4.17), with the waits' series (5.9) cut off."""
    chain = _chain(q, cutoff)
    program = reduce_program(chain, np.array([chain.q0 / (q.lam0 or 1), chain.q1 / (q.lam1 or 1)]))
    objectives = _both_ways(program.means, program)
    if method == "original":
        maxima = _without_the_cap(program, objectives, q.servers)
        pivots = np.zeros(len(maxima), dtype=np.int64)
    else:
        maxima, _, pivots, _ = _optimise(program, objectives, q, method)
    ranges = _ranges(maxima)
    for k, arrival_rate in enumerate((q.lam0, q.lam1)):
        if not arrival_rate:
            ranges[k] = limiting.lone_class_waits(q)[k]
    return PriorityBounds(
        mean_wait=ranges[:2] * time_unit,
        number_in_system=ranges[2:-1],
        total_probability=ranges[-1],
        iterations=pivots.reshape(-1, 2)[:-1],
        method=method,
        relative_error=np.nan,
        error_kind="unknown",
    )


def true_bounds(q: Rules, time_unit: float, cutoff: int) -> PriorityBounds:
    """The same program, with objectives that equal the waits, and widened for rounding."""
    chain = _chain(q, cutoff)
    program = reduce_program(chain, wait_rewards(chain).reshape(8, -1))
    plus, minus, doubt_plus, doubt_minus = program.means.reshape(2, 4, -1).swapaxes(0, 1)
    errors = program.rounding * _both_ways(plus + minus + doubt_plus + doubt_minus, program, 1)
    objectives = _both_ways(plus - minus, program)
    objectives[:4] += np.repeat(doubt_plus - doubt_minus, 2, axis=0)
    # Optimising the widened objectives keeps the slopes moderate where the points nearly coincide.
    optima = _optimise(program, objectives + errors, q, "parallel_simplex")
    ranges = _ranges(simplex.certain_maxima(program, objectives, errors, optima.slopes))
    ranges[2:] = np.minimum(ranges[2:], 1)
    waits = ranges[:2] * time_unit
    return PriorityBounds(
        mean_wait=waits,
        number_in_system=ranges[2:-1],
        total_probability=ranges[-1],
        iterations=optima.pivots.reshape(-1, 2)[:-1],
        method="kotiah",
        relative_error=largest_relative_error((waits.mean(axis=1), np.ptp(waits, axis=1) / 2)),
        error_kind="bound",
    )
