"""The Bernoulli parameters that minimise a weighted sum of mean waits, by compass search.

The costs carry errors, which would spoil a gradient. The search only compares two costs, and it
refines each solve just as far as that takes, so a poor schedule near instability stays cheap.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from qlib.core.errors import InputError
from qlib.core.limits import limits
from qlib.core.progress import progress
from qlib.core.results import Floats, largest_relative_error
from qlib.polling.queues import Queues, occupancy
from qlib.polling.results import OptimalSchedule, PollingSolution

Point = tuple[float, ...]
Solver = Callable[[Queues, float], Iterator[PollingSolution]]
_SMALLEST_STEP = 2.0**-45


class _Costs:
    """The weighted sum as a function of the Bernoulli parameters; infinite where unstable."""

    def __init__(self, queues: Queues, weights: Floats, tolerance: float, solver: Solver) -> None:
        self.queues, self.weights, self.tolerance, self.solver = queues, weights, tolerance, solver
        self.deadline = time.monotonic() + limits.seconds
        self.waits: dict[Point, tuple[Floats, Floats]] = {}

    def _solve(self, point: Point, rival: float) -> tuple[Floats, Floats]:
        queues = _scheduled(self.queues, point)
        best = np.full(len(point), np.inf), np.zeros(len(point))
        if occupancy(queues) >= 1 and not all(queue.buffer for queue in queues):
            return best
        for solution in self.solver(queues, self.tolerance):
            cost, error = self.weights @ solution.mean_wait, self.weights @ solution.mean_wait_error
            best = solution.mean_wait, solution.mean_wait_error
            settled = error <= self.tolerance * cost or cost - 2 * error > rival
            if settled or time.monotonic() > self.deadline:
                break
        return best

    def interval(self, point: Point, rival: float = math.inf) -> tuple[float, float]:
        """The least and the most that the cost may be, refined only until it exceeds ``rival``."""
        if point not in self.waits:
            self.waits[point] = self._solve(point, rival)
        cost, error = (float(self.weights @ values) for values in self.waits[point])
        return cost - error, cost + error

    def beats(self, point: Point, best: Point) -> bool:
        low, high = self.interval(best)
        return self.interval(point, high)[1] < low


def _scheduled(queues: Queues, point: Point) -> Queues:
    return tuple(replace(queue, bernoulli=q) for queue, q in zip(queues, point, strict=True))


def _neighbours(point: Point, j: int, step: float) -> list[Point]:
    values = {min(point[j] + step, 1.0), max(point[j] - step, 0.0)} - {point[j]}
    return [(*point[:j], value, *point[j + 1 :]) for value in sorted(values)]


def _corners(queues: Queues, weights: Floats) -> Iterator[Point]:
    """The schedules that the cμ rule suggests: exhaustive where weight / load is highest."""
    rank = np.argsort(np.argsort(np.array([queue.load for queue in queues]) / weights))
    for exhaustive in range(len(queues), 0, -1):
        yield tuple(float(place < exhaustive) for place in rank)


def best_schedule(
    queues: Queues, weights: Floats, tolerance: float, solver: Solver
) -> OptimalSchedule:
    s = len(queues)
    if (
        0 < sum(q.buffer is None for q in queues) < s
        and occupancy(_scheduled(queues, (0,) * s)) >= 1
    ):
        raise InputError(
            "with finite and unbounded buffers mixed at this load, no formula tells which "
            "schedules are stable: make every entry of buffers finite, or none"
        )
    # The errors of all the neighbours together must leave room in the tolerance.
    costs = _Costs(queues, weights, tolerance / (8 * s), solver)
    best, *others = _corners(queues, weights)
    for corner in others:
        best = corner if costs.beats(corner, best) else best

    step, reach, hidden = 0.5, np.ones(s), math.inf
    with progress("searching") as bar:
        while step >= _SMALLEST_STEP and time.monotonic() < costs.deadline:
            bar.update()
            axes = [_neighbours(best, j, step) for j in range(s)]
            better = next((p for axis in axes for p in axis if costs.beats(p, best)), None)
            if better is not None:
                best = better
                continue
            decided = [all(costs.beats(best, point) for point in axis) for axis in axes]
            reach[decided] = step
            # Where the cost is convex, no point between two neighbours gains more than they lose.
            low, high = costs.interval(best)
            hidden = sum(max(costs.interval(point)[1] - low for point in axis) for axis in axes)
            if hidden + high - low <= tolerance * low or (step < 0.01 and not any(decided)):
                break
            step /= 4

    costs.interval(best)
    wait, wait_error = costs.waits[best]
    cost, error = float(weights @ wait), float(weights @ wait_error) + hidden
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
