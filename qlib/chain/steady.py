"""The steady state of one truncation, in which a move to the edge leads to a much-visited state.

The equations are those of docs/methods/shared.md.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from qlib.core.errors import ConvergenceError, InputError
from qlib.core.limits import limits, require_memory
from qlib.core.results import Floats
from qlib.numerics import TINY, elimination
from qlib.numerics.sparse import factorise, guarded_solution


class Steady(NamedTuple):
    probabilities: Floats
    errors: Floats  # of rounding
    anchor: int  # the most visited state
    factor_bytes: float
    eliminated: bool


def _reached(generator: Any, source: int) -> Any:
    return np.sort(csgraph.breadth_first_order(generator, source, return_predecessors=False))


def _closed_class(generator: Any, leaks: Floats, states: list[Any]) -> Any:
    """The states that the chain can never leave, if some are in sight."""
    count, labels = csgraph.connected_components(generator, connection="strong")
    sources, targets = (labels[ends] for ends in generator.nonzero())
    closed = np.ones(count, bool)
    closed[sources[sources != targets]] = closed[labels[leaks > 0]] = False
    if closed.sum() > 1:
        one, other = (states[np.argmax(labels == label)] for label in np.flatnonzero(closed)[:2])
        raise InputError(
            f"the chain has several closed classes, so its long run depends on chance: from "
            f"{states[0]!r} it can reach both {one!r} and {other!r}, and neither leads to the other"
        )
    return np.flatnonzero(closed[labels])


def times_in(generator: Any, start: Floats) -> Floats:
    """The mean time in each state until the chain leaks, or has made some 1e12 jumps."""
    stopping = np.where(generator.diagonal(), 1e-12 * generator.diagonal(), -1)
    return abs(factorise(generator.T + sparse.diags_array(stopping)).solve(1.0 * start))


def _by_factors(generator: Any, anchor: int, most_moves: int) -> tuple[Floats, Floats, float]:
    p, errors, factors = guarded_solution(generator, anchor, most_moves)
    return p, errors, 16.0 * factors.nnz


def _by_elimination(generator: Any, leaks: Floats, anchor: int) -> tuple[Floats, Floats, float]:
    """Slower, but right however stiff. Levels of distance make any chain block tridiagonal."""
    leaky = np.flatnonzero(leaks)
    back = sparse.csr_array((leaks[leaky], (leaky, np.full_like(leaky, anchor))), generator.shape)
    rates = abs(generator) + back
    distance = csgraph.dijkstra(rates, False, anchor, unweighted=True).astype(int)
    # Thin levels are joined, since each costs a fixed time.
    level = np.unique(np.bincount(distance).cumsum() // 16, return_inverse=True)[1][distance]
    order, sizes = np.argsort(level, kind="stable"), np.bincount(level)
    n_bytes = elimination.bytes_needed(len(sizes), sizes.max(), float(sizes @ sizes))
    require_memory(n_bytes, f"a stiff chain of {len(order):,} states", "rates less far apart")
    if (sizes**3.0).sum() > 2e9 * limits.seconds:
        raise ConvergenceError("so stiff a chain would take longer than qlib.limits.seconds allows")
    rates, starts = rates[order][:, order], np.r_[0, 0, sizes.cumsum(), len(order)]

    def blocks(n: int) -> elimination.Blocks:
        below, first, above, end = starts[n : n + 4]
        rows = rates[first:above, below:end].toarray()
        return elimination.Blocks(*np.hsplit(rows, [first - below, above - below]))

    p = np.empty(len(order))
    try:
        p[order] = elimination.solve_levels(sizes.tolist(), blocks)
    except ConvergenceError:
        raise ConvergenceError("the chain's probabilities are too far apart for doubles") from None
    return p, p * elimination.rounding_error([*sizes, distance.max()], 0), n_bytes


def steady_state(
    generator: Any, leaks: Floats, states: list[Any], anchor: int, most_moves: int, careful: bool
) -> Steady:
    """Equation (14). ``anchor`` is a guess, and ``careful`` asks for elimination."""
    closed, outflow = _closed_class(generator, leaks, states), -generator.diagonal()
    if closed.size and anchor not in closed:
        anchor = int(closed[0])
    for last_try in (False, True):
        kept = _reached(generator, anchor)
        part = generator if len(kept) == len(states) else generator[kept][:, kept]
        pinned = int(np.searchsorted(kept, anchor))
        found = (np.ones(1), np.zeros(1), 0.0) if len(kept) == 1 else None
        if not (found or careful):
            with suppress(ConvergenceError):
                found = _by_factors(part, pinned, most_moves)
        visits = found[0] * outflow[kept] if found else None
        if last_try or careful or (visits is not None and visits[pinned] >= 1e-3 * visits.max()):
            break
        if visits is None:
            visits = times_in(part, kept == anchor) * outflow[kept]
        anchor = int(kept[np.argmax(visits)])
    p, errors = np.zeros((2, len(states)))
    p[kept], errors[kept], n_bytes = found or _by_elimination(part, leaks[kept], pinned)
    errors[kept] += TINY / len(kept)
    anchor = int(kept[np.argmax((p * outflow)[kept])])
    return Steady(p, errors, anchor, n_bytes, eliminated=not found)


def strays(generator: Any, leaks: Floats, anchor: int) -> tuple[float, Floats]:
    """The chance that a transient start misses the anchor's class, and its times on the way."""
    settled, hopeful = np.zeros((2, len(leaks)), bool)
    settled[_reached(generator, anchor)] = True
    times = np.zeros(len(leaks))
    if settled[0]:
        return 0.0, times
    hopeful[_reached(generator.T, anchor)] = True
    way = np.flatnonzero(hopeful & ~settled)
    times[way] = times_in(generator[way][:, way], way == 0)
    flows = times @ generator
    missed = times @ leaks + flows[~hopeful & ~settled].sum()
    return float(missed and missed / (missed + flows[settled].sum())), times
