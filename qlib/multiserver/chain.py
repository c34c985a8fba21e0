"""The exact chain, with admission applied one customer at a time.

A departure can admit many combinations of customers, so the rate matrix is far denser than the
lattice. Here a transition leads instead to a *test*, a node that takes no time: "the head of the
queue at point c is of class j or later; is it of class j?" If so the customer enters, and the
first test of the point above follows. If not, the next test of c follows, until no class is left
that fits, and the chain rests in c. There is one test for each edge of the lattice.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from qlib.core.errors import TooLargeError
from qlib.core.results import Floats, Ints
from qlib.multiserver.classes import Classes
from qlib.multiserver.lattice import Indices, Lattice


class Graph(NamedTuple):
    """Nodes are the states, then the tests. A test leads only to states and to later tests."""

    start: Indices  # the events of state i are at start[i]:start[i + 1]
    target: Indices
    rate: Floats
    tested: Indices  # the class that each test asks about
    if_yes: Indices
    if_no: Indices
    chance_yes: Floats  # by class
    chance_no: Floats


@dataclass(frozen=True)
class Chain:
    """States ordered by population of the primary node (their level), then by point."""

    graph: Graph
    level_start: Ints
    point: Indices

    @property
    def n_states(self) -> int:
        return len(self.point)

    def block(self, rows: slice, columns: slice) -> Floats:
        """The rates from ``rows`` as a dense matrix; ``columns`` must hold all that they reach."""
        block = np.zeros((rows.stop - rows.start, columns.stop - columns.start))
        _expand(*self.graph, rows.start, columns.start, np.zeros(len(self.graph.tested)), block)
        return block


def level_points(classes: Classes, lattice: Lattice, level: int) -> Any:
    """Which points are states with ``level`` customers at the node: nobody waits, or is blocked."""
    blocked = (lattice.count < level) & (lattice.idle < classes.largest_need)
    return np.flatnonzero(blocked | (lattice.count == level))


def build_chain(
    classes: Classes, lattice: Lattice, top: int, arrival_rates: Floats | None
) -> Chain:
    """The chain on levels 0 to ``top``; with no ``arrival_rates``, the single node's one level."""
    levels = [top] if arrival_rates is None else range(top + 1)
    passable = lattice.idle < 2 * classes.largest_need
    members, passed = [], []
    for level in levels:
        members.append(level_points(classes, lattice, level))
        waiting = level - lattice.count.astype(np.int64)
        passed.append(np.flatnonzero((waiting == 1) | ((waiting > 1) & passable)))
    level_start = np.cumsum([0, *map(len, members)])
    test_start = np.cumsum([0, *(lattice.fitting[points].sum() for points in passed)])
    point = np.concatenate(members).astype(np.int32)
    n_states, n_tests = len(point), int(test_start[-1])
    events = lattice.down_start[point + 1] - lattice.down_start[point]
    if arrival_rates is not None:
        events[: level_start[-2]] += 1
    n_events = int(events.sum())
    if max(n_events, n_states + n_tests) >= 2**31:
        raise TooLargeError(f"a chain of {n_states:,} states is too large. Try simulate().")
    graph = Graph(
        start=np.concatenate([[0], events.cumsum()]).astype(np.int32),
        target=np.empty(n_events, np.int32),
        rate=np.empty(n_events),
        tested=np.empty(n_tests, np.int32),
        if_yes=np.empty(n_tests, np.int32),
        if_no=np.empty(n_tests, np.int32),
        chance_yes=classes.probabilities / classes.tails[:-1],
        chance_no=classes.tails[1:] / classes.tails[:-1],
    )

    def nodes_of(i: int) -> Indices:
        """For each point, on the i-th level: its state, its first node, and its number of tests."""
        nodes = np.zeros((len(lattice.count), 3), np.int32)
        _link_tests(
            members[i], passed[i], level_start[i], n_states + test_start[i], nodes, lattice, graph
        )
        return nodes

    below = here = nodes_of(0)
    for i, level in enumerate(levels):
        above, arrival_rate = here, -1.0
        if arrival_rates is not None and level < top:
            above, arrival_rate = nodes_of(i + 1), float(arrival_rates[level])
        _link_states(
            members[i], level_start[i], level, classes.rates, arrival_rate, below, above,
            lattice, graph,
        )  # fmt: skip
        below, here = here, above
    return Chain(graph, level_start, point)


@njit(cache=True)
def _link_tests(
    members: Any, passed: Any, state: int, node: int, nodes: Any, lattice: Any, graph: Any
) -> None:
    n_states, last_class = len(graph.start) - 1, len(graph.chance_yes) - 1
    for i in range(len(members)):
        nodes[members[i], 0] = nodes[members[i], 1] = state + i
    for c in passed:
        if lattice.fitting[c] > 0:
            nodes[c, 1], nodes[c, 2] = node, lattice.fitting[c]
            node += lattice.fitting[c]
    for c in passed:
        for j in range(nodes[c, 2]):
            test = nodes[c, 1] + j - n_states
            graph.tested[test] = j
            graph.if_yes[test] = nodes[lattice.up[lattice.up_start[c] + j], 1]
            if j == last_class:  # "no" has chance 0, and c is not a state
                graph.if_no[test] = graph.if_yes[test]
            else:
                graph.if_no[test] = nodes[c, 1] + j + 1 if j + 1 < nodes[c, 2] else nodes[c, 0]


@njit(cache=True)
def _link_states(
    members: Any,
    first_state: int,
    level: int,
    rates: Any,
    arrival_rate: float,
    below: Any,
    above: Any,
    lattice: Any,
    graph: Any,
) -> None:
    event = graph.start[first_state]
    for c in members:
        # A customer who waits is known not to fit, so the tests of smaller classes are skipped.
        skipped = lattice.fitting[c] if lattice.count[c] < level else 0
        for edge in range(lattice.down_start[c], lattice.down_start[c + 1]):
            d = lattice.down[edge]
            graph.target[event] = below[d, 1] + skipped if skipped < below[d, 2] else below[d, 0]
            graph.rate[event] = lattice.down_count[edge] * rates[lattice.down_class[edge]]
            event += 1
        if arrival_rate >= 0:
            graph.target[event] = above[c, 1] if lattice.count[c] == level else above[c, 0]
            graph.rate[event] = arrival_rate
            event += 1


@njit(cache=True)
def push(graph: Any, x: Any, work: Any, out: Any) -> None:
    """``out`` becomes the flow into each state, when the states hold the masses ``x``."""
    start, target, rate, tested, if_yes, if_no, chance_yes, chance_no = graph
    n = len(x)
    for node in range(len(work)):
        work[node] = 0.0
    for i in range(n):
        for event in range(start[i], start[i + 1]):
            work[np.uint32(target[event])] += x[i] * rate[event]
    for test in range(len(tested)):
        mass, j = work[n + test], np.uint32(tested[test])
        work[np.uint32(if_yes[test])] += mass * chance_yes[j]
        work[np.uint32(if_no[test])] += mass * chance_no[j]
    for i in range(n):
        out[i] = work[i]


@njit(cache=True)
def pull(graph: Any, h: Any, work: Any, out: Any) -> None:
    """``out`` becomes, for each state, the sum over its events of rate times mean ``h`` after."""
    start, target, rate, tested, if_yes, if_no, chance_yes, chance_no = graph
    n = len(h)
    for i in range(n):
        work[i] = h[i]
    for test in range(len(tested) - 1, -1, -1):
        j = np.uint32(tested[test])
        yes, no = work[np.uint32(if_yes[test])], work[np.uint32(if_no[test])]
        work[n + test] = chance_yes[j] * yes + chance_no[j] * no
    for i in range(n):
        total = 0.0
        for event in range(start[i], start[i + 1]):
            total += rate[event] * work[np.uint32(target[event])]
        out[i] = total


@njit(cache=True)
def _expand(
    start: Any,
    target: Any,
    rate: Any,
    tested: Any,
    if_yes: Any,
    if_no: Any,
    chance_yes: Any,
    chance_no: Any,
    first_row: int,
    first_column: int,
    pending: Any,
    block: Any,
) -> None:
    n = len(start) - 1
    for row in range(len(block)):
        for event in range(start[first_row + row], start[first_row + row + 1]):
            if target[event] < n:
                block[row, target[event] - first_column] += rate[event]
                continue
            test = last = target[event] - n
            pending[test] = rate[event]
            while test <= last:
                mass, j = pending[test], tested[test]
                if mass > 0:
                    pending[test] = 0.0
                    for node, chance in (
                        (if_yes[test], chance_yes[j]),
                        (if_no[test], chance_no[j]),
                    ):
                        if node < n:
                            block[row, node - first_column] += mass * chance
                        else:
                            pending[node - n] += mass * chance
                            last = max(last, node - n)
                test += 1
