r"""Iterative solution of a large chain, and bounds on the error of any approximate solution.

A small residual proves little when rates are stiff, so the bounds use two facts that hold for
every vector :math:`h`, however it was found:

* If :math:`(Qh)_i \ge \eta > 0` in every state but :math:`s`, the mean time from :math:`i` to
  :math:`s` is at most :math:`t_i = (h_s - h_i) / \eta`. A distribution :math:`x` then misjudges no
  event's probability by more than :math:`\sum_i |(xQ)_i| \, t_i`.
* A reward :math:`f` and :math:`y = f + Qh` have the same stationary mean. If :math:`h` nearly
  solves Poisson's equation, :math:`y` is nearly constant, and its mean hardly depends on :math:`x`.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from qlib.core.limits import limits
from qlib.core.results import Floats
from qlib.multiserver.chain import Chain, pull, push
from qlib.multiserver.classes import UNIT_ROUNDOFF

Operator = Callable[[Floats], Floats]
# NumPy sums in pairs, which keeps the rounding of any sum here below this.
_SUM_ROUNDING = 64 * UNIT_ROUNDOFF
# Vectors of one number a state, at the most, that the solvers hold.
WORK_VECTORS = 70


class Iteration:
    """Krylov solves on the chain of jumps, where stiff rates matter far less than in time.

    ``budget`` caps the products with the matrix, and ``bar`` counts them.
    """

    def __init__(self, chain: Chain, bar: Any, budget: float = math.inf) -> None:
        self.products = 0
        self._graph, self._bar, self._budget = chain.graph, bar, budget
        self._started = time.monotonic()
        self._work = np.empty(chain.n_states + len(chain.graph.tested))
        self._outflow = np.add.reduceat(chain.graph.rate, chain.graph.start[:-1])
        self._push_rounding, self._pull_rounding = (
            1.01 * UNIT_ROUNDOFF * _most_roundings(chain.graph, self._work, forward)
            for forward in (True, False)
        )
        self._guess = np.full(chain.n_states, 1 / chain.n_states)
        self._spread_forward: Operator | None = None
        self._spread_backward: Operator | None = None
        if len(chain.level_start) > 2:
            self._aggregate_levels(chain)

    def _apply(self, kernel: Any, vector: Floats) -> Floats:
        out = np.empty(len(vector))
        kernel(self._graph, vector, self._work, out)
        self.products += 1
        self._bar.update()
        return out

    def _aggregate_levels(self, chain: Chain) -> None:
        """Precondition with the birth-death chain of levels, as a product moves mass by just one."""
        from scipy.linalg import solve_banded

        start, sizes = chain.level_start, np.diff(chain.level_start)

        def by_level(vector: Floats) -> Floats:
            return np.add.reduceat(vector, start[:-1])

        shape = np.ones(chain.n_states)
        for _ in range(40):
            shape += self._apply(push, shape / self._outflow)
            shape /= by_level(shape).repeat(sizes)
        # An arrival is the last event of each state below the top level.
        arrival_rates = np.append(self._graph.rate[self._graph.start[start[1:-1]] - 1], 0)
        up = np.clip(arrival_rates * by_level(shape / self._outflow), 1e-300, 1 - 1e-15)
        logs = np.append(0, np.cumsum(np.log(up[:-1]) - np.log1p(-up[1:])))
        masses = np.exp(logs - logs.max())
        self._guess = shape * (masses / masses.sum()).repeat(sizes)
        diagonal = np.ones(len(sizes))
        diagonal[masses.argmax()] = 2  # a leak at the likeliest level makes the matrix regular
        forward = np.array([up - 1, diagonal, -up])
        backward = np.array([np.roll(-up, 1), diagonal, np.roll(up - 1, -1)])
        self._spread_forward = lambda r: (
            r + shape * solve_banded((1, 1), forward, by_level(r), check_finite=False).repeat(sizes)
        )
        self._spread_backward = lambda r: (
            r
            + solve_banded((1, 1), backward, by_level(shape * r), check_finite=False).repeat(sizes)
        )

    def _products_left(self) -> float:
        spent = time.monotonic() - self._started
        in_time = (limits.seconds - spent) * (self.products + 1) / (spent + 1e-9)
        # The first products say little about the pace, so time alone stops them.
        if self.products < 100 and in_time > 0:
            in_time = max(in_time, 100)
        return min(in_time, self._budget - self.products)

    def _solve(
        self, apply: Operator, right: Floats, x: Floats, goal: float, precondition: Operator | None
    ) -> Floats:
        """Improve ``x`` until the residual's norm reaches ``goal``, rounding or a limit."""
        from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk

        n = len(x)
        matrix = LinearOperator((n, n), apply, dtype=float)
        inverse = precondition and LinearOperator((n, n), precondition, dtype=float)
        residual = right - apply(x)
        size, effort, failures = np.linalg.norm(residual), 400, 0
        while size > goal and failures < 8 and (left := self._products_left()) >= 2:
            floor = 4 * UNIT_ROUNDOFF * np.linalg.norm(x)
            if size <= (64 if failures else 1) * floor:
                break
            products = int(min(effort, left))
            options = {"rtol": max(max(goal, floor) / size / 2, 1e-13), "M": inverse}
            with np.errstate(all="ignore"):
                # BiCGSTAB is the quicker; GCROT never makes a residual worse.
                if failures % 2 == 0 or products < 30:
                    step = bicgstab(matrix, residual / size, maxiter=products // 2, **options)[0]
                else:
                    options |= {"m": 20, "k": 8, "maxiter": products // 28}
                    step = gcrotmk(matrix, residual / size, **options)[0]
                trial = x + size * step
                trial_residual = right - apply(trial)
                trial_size = np.linalg.norm(trial_residual)
            failures = 0 if trial_size < size / 2 else failures + 1
            effort = min(2 * effort, 25_000)
            if trial_size < size:
                x, residual, size = trial, trial_residual, trial_size
        return x

    def stationary(self) -> Floats:
        guess = self._guess

        def apply(z: Floats) -> Floats:
            # The last term fixes the total, and so makes the system regular.
            return z - self._apply(push, z / self._outflow) + z.sum() * guess

        budget = self._budget
        self._budget = budget / 2  # the bounds need their share
        jumps = self._solve(apply, guess, guess, 0.0, self._spread_forward)
        self._budget = budget
        x = np.maximum(jumps, 0) / self._outflow
        return x / x.sum()

    def _drift(self, x: Floats, reward: Floats, spread: float) -> tuple[Floats, Floats, Floats]:
        """An h for which reward + Qh varies by about ``spread``; Qh; and the rounding in Qh."""
        jumps = x * self._outflow
        jumps /= jumps.sum()

        def apply(h: Floats) -> Floats:
            return h - self._apply(pull, h) / self._outflow + jumps @ h

        right = (reward - x @ reward) / self._outflow
        goal = spread / self._outflow.max()
        h = self._solve(apply, right, np.zeros(len(x)), goal, self._spread_backward)
        h = h - h[x.argmax()]  # small where the mass is, and so is its rounding
        magnitude = self._apply(pull, np.abs(h)) + self._outflow * np.abs(h)
        return h, self._apply(pull, h) - self._outflow * h, self._pull_rounding * magnitude

    def distribution_error(self, x: Floats) -> float:
        """A bound on the error of ``x`` in the probability of any event."""
        if len(x) == 1:
            return 0.0
        home = x.argmax()
        at_home = np.zeros(len(x))
        at_home[home] = 1.0
        h, drift, rounding = self._drift(x, at_home, x[home] / 2)
        least_drift = np.delete(drift - rounding, home).min()
        if not least_drift > 0:
            return 1.0
        inflow, outflow = self._apply(push, x), x * self._outflow
        imbalance = np.abs(inflow - outflow) + self._push_rounding * (inflow + outflow)
        return min(1.0, 1.01 * float(imbalance @ np.abs(h)) / least_drift + _SUM_ROUNDING)

    def mean(
        self, x: Floats, x_error: float, reward: Floats, tolerance: float
    ) -> tuple[float, float]:
        """The mean of a non-negative reward, and a bound on its error."""

        def average(y: Floats, rounding: Floats) -> tuple[float, float]:
            sums = _SUM_ROUNDING * (x @ np.abs(y)) + 1.01 * (x @ rounding)
            error = x_error * (np.ptp(y) + rounding.max()) + sums
            return max(0.0, float((x * y).sum())), float(error)

        value, error = average(reward, np.zeros(len(x)))
        if error > tolerance * value:
            _, drift, rounding = self._drift(x, reward, tolerance * value / (8 * x_error))
            refined = average(reward + drift, rounding)
            if refined[1] < error:
                return refined
        return value, error


@njit(cache=True)
def _most_roundings(graph: Any, count: Any, forward: bool) -> float:
    """The most roundings that touch any one term of a product, those of the rates included."""
    start, target, _, tested, if_yes, if_no, _, _ = graph
    n = len(start) - 1
    for node in range(len(count)):
        count[node] = 0.0
    if forward:  # a node adds up whatever is pushed into it
        for nodes in (target, if_yes, if_no):
            for node in nodes:
                count[node] += 1
    for test in range(len(tested) - 1, -1, -1):
        # Along a run of "no" the tail probabilities cancel, and with them their errors.
        count[n + test] += max(count[if_yes[test]] + 7, count[if_no[test]] + 3)
    most = 0.0
    for i in range(n):
        for event in range(start[i], start[i + 1]):
            most = max(most, count[target[event]] + start[i + 1] - start[i])
    return most + 8
