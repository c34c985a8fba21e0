"""The Bernoulli parameters that minimise a weighted sum of mean waits.

With finite buffers the cost may have several minima, so a grid over all schedules says where
compass searches start. The costs carry errors, which would spoil a gradient. The search only
compares two costs, and refines each solve just as far as that takes, so a poor schedule stays
cheap. Equations (P...) are those of docs/methods/polling.md.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from qlib.core.errors import InputError
from qlib.core.limits import deadline
from qlib.core.progress import progress
from qlib.core.results import Floats, largest_relative_error
from qlib.polling.queues import Queues, all_finite, occupancy, require_markovian
from qlib.polling.results import OptimalSchedule
from qlib.polling.solvers.choice import solutions

Schedule = tuple[float, ...]  # the Bernoulli parameter of each queue
Grid = list[list[float]]  # the values of each parameter
_SMALLEST_STEP = 2.0**-45
# By number of queues, the values of each parameter in the grid. More queues get its corners only.
_GRID_SIZES = {1: 17, 2: 7, 3: 4, 4: 3}
_LINE_SIZE = 17


class _Costs:
    """The weighted sum as a function of the Bernoulli parameters; infinite where unstable."""

    def __init__(self, queues: Queues, weights: Floats, tolerance: float, bar: Any) -> None:
        self.queues, self.weights, self.bar = queues, weights, bar
        # The errors of all the neighbours together must leave room in the tolerance.
        self.tolerance = tolerance / (8 * len(queues))
        self.deadline = deadline()
        self.waits: dict[Schedule, tuple[Floats, Floats]] = {}
        self._good_below: dict[Schedule, float] = {}  # a higher rival needs a sharper solve

    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def _solve(self, point: Schedule, rival: float) -> None:
        queues = _scheduled(self.queues, point)
        self.waits[point] = np.full(len(point), np.inf), np.zeros(len(point))
        self._good_below[point] = math.inf
        if occupancy(queues) >= 1 and not all_finite(queues):
            return
        self.bar.update()
        for solution in solutions(queues, self.tolerance):
            cost, error = self.weights @ solution.mean_wait, self.weights @ solution.mean_wait_error
            self.waits[point] = solution.mean_wait, solution.mean_wait_error
            if error <= self.tolerance * cost or self.out_of_time():
                return
            if cost - 2 * error > rival:
                self._good_below[point] = float(cost - 2 * error)
                return

    def interval(self, point: Schedule, rival: float = math.inf) -> tuple[float, float]:
        """The least and the most that the cost may be, refined only until it exceeds ``rival``."""
        if point not in self.waits or (rival > self._good_below[point] and not self.out_of_time()):
            self._solve(point, rival)
        cost, error = (float(self.weights @ values) for values in self.waits[point])
        return cost - error, cost + error

    def beats(self, point: Schedule, best: Schedule) -> bool:
        """Whether ``point`` costs less than ``best``, by more than the errors of both."""
        low, high = self.interval(best)
        return self.interval(point, high)[1] < low


class _Minimum(NamedTuple):
    point: Schedule
    reach: Floats  # how far each parameter must move for the cost to rise clearly
    floor: float  # the least that the cost may be nearby


def _scheduled(queues: Queues, point: Schedule) -> Queues:
    return tuple(replace(queue, bernoulli=q) for queue, q in zip(queues, point, strict=True))


def _moved(point: Schedule, j: int, value: float) -> Schedule:
    return (*point[:j], value, *point[j + 1 :])


def _neighbours(point: Schedule, j: int, step: float) -> list[Schedule]:
    """A step each way. At an edge, half a step too: two points alone say nothing of a dip."""
    q = point[j]
    offsets = (-step, step) if step <= q <= 1 - step else (-step, step, -step / 2, step / 2)
    values = {min(max(q + offset, 0.0), 1.0) for offset in offsets} - {q}
    return [_moved(point, j, value) for value in sorted(values)]


def _corners(queues: Queues, weights: Floats) -> Iterator[Schedule]:
    """The schedules that the cμ rule suggests: exhaustive where weight / load is highest."""
    rank = np.argsort(np.argsort(np.array([queue.load for queue in queues]) / weights))
    for exhaustive in range(len(queues), 0, -1):
        yield tuple(float(place < exhaustive) for place in rank)


def _compass_search(
    costs: _Costs, best: Schedule, step: float, tolerance: float, rival: float
) -> _Minimum:
    """Move to a neighbour that is clearly better, or else shorten the step.

    It gives up once it cannot get below the cost ``rival``.
    """
    s = len(best)
    reach, floor = np.ones(s), -math.inf
    while step >= _SMALLEST_STEP and not costs.out_of_time():
        axes = [_neighbours(best, j, step) for j in range(s)]
        better = next((p for axis in axes for p in axis if costs.beats(p, best)), None)
        if better is not None:
            best, floor = better, -math.inf
            continue
        decided = [all(costs.beats(best, point) for point in axis) for axis in axes]
        reach[decided] = step
        low, high = costs.interval(best)
        # (P17): where the cost is convex, no point between neighbours gains more than they lose.
        floor = low - sum(max(costs.interval(p, high)[1] - low for p in axis) for axis in axes)
        close_enough = high - floor <= tolerance * low
        flat = step < 0.01 and not any(decided)
        if close_enough or flat or floor > rival:
            break
        step /= 4
    return _Minimum(best, reach, floor)


def _grid_values(size: int) -> list[float]:
    """Denser towards 1, since a visit may serve 1 / (1 - q) jobs."""
    return (1 - np.linspace(1, 0, size) ** 2).tolist()


def _grid_minima(costs: _Costs, axes: Grid, best: Schedule) -> list[Schedule]:
    """The points of a grid, lowest first, that lie below their neighbours and might hide a gain."""
    low, high = costs.interval(best)
    grid = {}
    for place in product(*(range(len(axis)) for axis in axes)):
        if costs.out_of_time():
            return []
        point = tuple(axis[i] for axis, i in zip(axes, place, strict=True))
        grid[place] = sum(costs.interval(point, high)) / 2, point
    minima = []
    for place, (cost, point) in grid.items():
        beside = [
            (*place[:j], i + d, *place[j + 1 :]) for j, i in enumerate(place) for d in (-1, 1)
        ]
        around = [grid[other][0] for other in beside if other in grid]
        floor = cost - sum(other - cost for other in around)  # (P17)
        if cost <= min(around) and cost < math.inf and floor < low:
            minima.append((cost, point))
    return [point for _, point in sorted(minima)]


def _search(costs: _Costs, tolerance: float) -> _Minimum:
    """A compass search from the best corner, and then from each grid minimum that might win."""
    s = len(costs.queues)
    start, *others = _corners(costs.queues, costs.weights)
    for corner in others:
        start = corner if costs.beats(corner, start) else start
    best = _compass_search(costs, start, 0.5, tolerance, math.inf)
    floor, tried = best.floor, {best.point}
    # The whole grid first, then finer lines through the best point, anew whenever that moves.
    grids = [[_grid_values(_GRID_SIZES.get(s, 2))] * s, *_lines_through(best.point)]
    while grids:
        before = best
        for start in _grid_minima(costs, grids.pop(0), best.point):
            if start not in tried:
                rival = costs.interval(best.point)[1]
                found = _compass_search(costs, start, 1 / 16, tolerance, rival)
                floor = min(floor, found.floor)
                tried |= {start, found.point}
                best = found if costs.beats(found.point, best.point) else best
        if best is not before:
            grids = _lines_through(best.point)
    return best._replace(floor=-math.inf if costs.out_of_time() else floor)


def _lines_through(point: Schedule) -> list[Grid]:
    """Along each axis, a grid that has ``point`` in it."""
    return [
        [sorted({q, *_grid_values(_LINE_SIZE)}) if i == j else [q] for i, q in enumerate(point)]
        for j in range(len(point))
    ]


def best_schedule(queues: Queues, weights: Floats, tolerance: float) -> OptimalSchedule:
    """The stable schedule with the least ``weights @ mean_wait``; one weight for each queue."""
    require_markovian(queues, "the search for the best schedule")
    mixed = any(queue.buffer for queue in queues) and not all_finite(queues)
    one_limited = _scheduled(queues, (0,) * len(queues))
    if mixed and occupancy(one_limited) >= 1:
        raise InputError(
            "with finite and unbounded buffers mixed at this load, no formula tells which "
            "schedules are stable: make every entry of buffers finite"
        )
    with progress("searching", unit="solve") as bar:
        costs = _Costs(queues, weights, tolerance, bar)
        best, reach, floor = _search(costs, tolerance)
    wait, wait_error = costs.waits[best]
    cost = float(weights @ wait)
    error = max(float(weights @ wait_error), cost - floor)
    return OptimalSchedule(
        method="compass_search",
        relative_error=largest_relative_error((cost, error)),
        error_kind="estimate",
        bernoulli=np.array(best),
        bernoulli_error=reach,
        cost=cost,
        cost_error=error,
        mean_wait=wait,
        mean_wait_error=wait_error,
    )
