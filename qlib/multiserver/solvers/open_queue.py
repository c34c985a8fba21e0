"""The open queue: the matrix-geometric method, the choice of a method, and the measures.

Equation numbers are those of docs/methods/multiserver.md.
"""

import math
import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qlib.core.errors import ConvergenceError, TooLargeError
from qlib.core.limits import deadline, fits_in_memory, limits, require_memory
from qlib.core.progress import progress
from qlib.core.results import Floats, largest_relative_error
from qlib.multiserver.classes import Classes, Network
from qlib.multiserver.lattice import Lattice, build_lattice, take_census
from qlib.multiserver.results import OpenSolution
from qlib.multiserver.solvers import block_levels, closed_measures, collocation
from qlib.multiserver.solvers.closed_network import SMALLER, direct_bytes, distribution
from qlib.numerics import TINY, UNIT_ROUNDOFF, qbd
from qlib.numerics.elimination import Blocks, rounding_error, solve_levels

TOO_CLOSE = (
    "the arrival rate is too close to the largest stable one, or the service rates are too far "
    "apart. Try a lower arrival_rate."
)


class Masses(NamedTuple):
    """What each method finds, and from which all the measures follow."""

    empty: Floats  # by point, the probability that nobody waits
    waiting: Floats  # and that someone does
    behind_head: float  # the mean number


class _Measures(NamedTuple):
    queues: Floats  # the mean queue; then, by class, the arrival rate times the mean wait
    busy: Floats  # the distribution of the busy servers


def sum_of_powers(first: Floats, ratio: Floats) -> tuple[Floats, Floats]:
    """``first @ (I + ratio + ratio² + ...)``, and the rounding (13) in each of its entries.

    A relative error in ``ratio`` counts n times in its n-th power.
    """
    total, by_power, _ = qbd.geometric_moments(first, ratio, TOO_CLOSE)
    return total, 3 * UNIT_ROUNDOFF * (math.sqrt(len(first)) + 4) * (total + by_power)


class OpenSolver:
    """The steady state of an open queue, by `matrix_geometric`, `collocation` or the `best`.

    Its ``network`` is the levels up to the first that repeats, fed by one secondary server.
    ``rate`` is the arrival rate in the classes' time unit, and ``n_given`` counts the user's
    classes, those of probability 0 included.
    """

    def __init__(self, classes: Classes, arrival_rate: float, n_given: int) -> None:
        self.classes, self._n_given = classes, n_given
        self.rate = arrival_rate / classes.rate_unit
        self.network = Network(classes, classes.most_in_service + 1, self.rate, 1)
        self.census = census = take_census(self.network)
        self.dense_bytes = direct_bytes(self.network, census) + 8 * 4 * census.blocked**2
        self._mean_busy = arrival_rate * classes.mean_work  # by Little's law

    def lattice(self, n_bytes: float) -> Lattice:
        """The points, if there is room for a method that needs so many bytes."""
        size = f"{'' if self.census.complete else 'more than '}{self.census.blocked:,.0f}"
        require_memory(n_bytes, f"an open queue with {size} states in each level", SMALLER)
        return build_lattice(self.network, self.census)

    def dense_masses(self, lattice: Lattice) -> tuple[Masses, Masses]:
        """The masses by (4) and (11), and their absolute errors by (5) and (13)."""
        top, rate = self.network.customers, self.rate
        levels = block_levels.TwoNodeLevels(self.network, lattice)
        down, _, up = levels.blocks(top)
        repeating = Blocks(down, np.zeros_like(down), rate * np.eye(len(down)))
        returns = rate * qbd.level_times(repeating, TOO_CLOSE) @ down  # λG
        # An excursion above the top level is replaced by a jump to where it ends.
        top_blocks = Blocks(down, returns, up)
        x = solve_levels(levels.sizes, lambda n: top_blocks if n == top else levels.blocks(n))

        # The top level now stands for all above it too, whose extra customers are counted apart.
        outflow = down.sum(axis=1)
        arrivals = rate / outflow  # the mean number before the next departure
        offspring = returns / outflow[:, None]  # M of (11)
        tail, x_error = slice(-len(down), None), np.zeros(len(x))
        above, above_error = sum_of_powers(x[tail], offspring)
        x[tail] += above * arrivals
        x_error[tail] = above_error * arrivals
        x, x_error = x / x.sum(), x_error / x.sum()
        eliminated = rounding_error(levels.sizes, self.classes.longest_admission)
        x_error += x * (eliminated + x_error.sum())
        extra, extra_error = sum_of_powers(arrivals, offspring.T)  # for each unit of x[tail]

        level, point = levels.states()
        queue, last = level - lattice.count[point], len(lattice.count) - 1
        behind = np.maximum(queue - 1.0, 0)
        behind[tail] += extra

        def masses(weights: Floats, more_behind: float) -> Masses:
            empty = distribution(point, weights * (queue == 0), last)
            waiting = distribution(point, weights * (queue > 0), last)
            return Masses(empty, waiting, weights @ behind + more_behind)

        found, errors = masses(x, 0), masses(x_error, x[tail] @ extra_error)
        if errors.behind_head > max(0.1 * found.behind_head, TINY):
            raise ConvergenceError(TOO_CLOSE)
        return found, errors

    def _measures(self, lattice: Lattice, masses: Masses) -> _Measures:
        """By (12). They are linear in the masses, so this serves for the errors too."""
        classes, (empty, waiting, behind_head) = self.classes, masses
        blocked = np.bincount(lattice.fitting, waiting, len(classes.tails))[:-1]
        at_head = np.append(waiting.sum(), np.cumsum(blocked / classes.tails[:-1]))
        busy = distribution(classes.servers - lattice.idle, empty + waiting, classes.servers)
        return _Measures(behind_head + at_head, busy)

    def _solution(
        self, method: str, found: _Measures, errors: Floats, busy_error: float
    ) -> OpenSolution:
        """``errors`` are those of ``found.queues``."""
        arrival_rate = self.rate * self.classes.rate_unit
        by_class = np.full((2, self._n_given), np.nan)
        by_class[:, self.classes.given] = found.queues[1:] / arrival_rate, errors[1:] / arrival_rate
        queue, error = float(found.queues[0]), float(errors[0])
        return OpenSolution(
            method=method,
            error_kind="estimate",
            relative_error=largest_relative_error((found.queues, errors)) or busy_error,
            throughput=arrival_rate,
            mean_busy_servers=self._mean_busy,
            mean_busy_servers_error=8 * UNIT_ROUNDOFF * self._mean_busy,
            mean_queue_length=queue,
            mean_queue_length_error=error,
            mean_wait=queue / arrival_rate,
            mean_wait_error=error / arrival_rate,
            mean_wait_by_class=by_class[0],
            mean_wait_by_class_error=by_class[1],
            busy_servers_distribution=found.busy,
            distribution_error=busy_error,
        )

    def matrix_geometric(self) -> OpenSolution:
        """Exact but for rounding, with dense matrices as wide as the blocked points are many."""
        lattice = self.lattice(self.dense_bytes)
        found, errors = (self._measures(lattice, part) for part in self.dense_masses(lattice))
        busy_error = largest_relative_error((found.busy, errors.busy))
        return self._solution("matrix_geometric", found, errors.queues, busy_error)

    def _slack(self) -> float:
        """1 less the load: the share of the capacity that is surely spare."""
        capacity = closed_measures.capacity(self.classes, 1e-9)
        load = self.rate * self.classes.rate_unit / capacity.max_arrival_rate
        slack = 1 - capacity.relative_error - load
        if not slack > 1e-7:
            raise ConvergenceError(TOO_CLOSE)
        return slack

    def _compared(
        self, rough: _Measures, fine: _Measures, masses: Masses, slack: float, decay: float
    ) -> OpenSolution:
        """The finer of two answers from collocation, with the errors (18)."""
        # The mean of the busy servers is known, and so exposes a solve that stalled.
        stalled = abs(fine.busy @ np.arange(len(fine.busy)) / self._mean_busy - 1)
        rounding = 32 * (4 * UNIT_ROUNDOFF + stalled)
        # Rounding adds up for as long as the queue remembers its length. Mass that is misplaced
        # on the slowest tail, however rare that is, stands for 1 / decay customers.
        memory = (1 + fine.queues[0] / max(masses.waiting.sum(), TINY)) / slack
        shared = rounding * (1 + 1 / decay + fine.queues * memory)
        errors = 10 * abs(fine.queues - rough.queues) + shared
        busy_error = float(10 * abs(fine.busy - rough.busy).max() + rounding * memory)
        return self._solution("collocation", fine, errors, busy_error)

    def collocation(self, tolerance: float, budget: float = math.inf) -> OpenSolution:
        """With more nodes each time, until two answers agree or stop getting closer.

        ``budget`` is the most sweeps for one set of nodes.
        """
        points = self.census.points
        lattice = self.lattice(collocation.predicted_bytes(points, 10))
        slack = self._slack()
        decay = slack * self.classes.rates.min() / self.rate
        nodes = [math.ceil(collocation.first_nodes(decay) * 1.3**i) for i in range(8)]
        what = f"collocation at {nodes[1]} nodes for each of {points:,.0f} states"
        require_memory(collocation.predicted_bytes(points, nodes[1]), what, SMALLER)
        fine, best, until = None, None, deadline()
        with progress("iterating", unit="sweep") as bar, np.errstate(all="ignore"):
            for count in nodes:
                if not fits_in_memory(collocation.predicted_bytes(points, count)):
                    break
                solver = collocation.Collocation(self.network, lattice, count, decay, bar, budget)
                masses = Masses(*solver.masses())
                rough, fine = fine, self._measures(lattice, masses)
                if rough is None:
                    continue
                result = self._compared(rough, fine, masses, slack, decay)
                if best and not result.relative_error < best.relative_error:
                    break
                best = result
                if best.relative_error <= tolerance or time.monotonic() > until:
                    break
        if not (best and best.distribution_error < 0.1):
            raise ConvergenceError(
                "collocation has not converged: it needs more than qlib.limits.seconds, or the "
                "rates are too far apart for it."
            )
        return best

    def has_room(self, method: str) -> bool:
        """For collocation, with as many nodes as nearly any model needs."""
        iterated = collocation.predicted_bytes(self.census.points, 80)
        return fits_in_memory(iterated if method == "collocation" else self.dense_bytes)

    def best(self, tolerance: float) -> OpenSolution:
        """The method that should be quicker, and the dense one if the other falls short."""
        if not fits_in_memory(self.dense_bytes):
            return self.collocation(tolerance)
        census, most = self.census, self.classes.most_in_service
        # Rough figures, fitted to timings on one machine. The doublings cost about 30 levels.
        dense_seconds = block_levels.predicted_seconds(np.array(census.blocked), most + 30)
        sweep_seconds = 1e-7 * census.points * (census.most_classes + 1)
        usual_sweeps = 300 + 4 * most
        # The dense method also gets the smallest probabilities right, which is worth a second.
        if dense_seconds > max(1, usual_sweeps * sweep_seconds):
            with suppress(ConvergenceError, TooLargeError):
                result = self.collocation(tolerance, max(2000, dense_seconds / sweep_seconds))
                if result.relative_error <= tolerance or dense_seconds > limits.seconds:
                    return result
        return self.matrix_geometric()
