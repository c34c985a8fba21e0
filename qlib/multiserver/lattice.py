"""The vectors of customers in service ("points"), counted first and then listed.

Neighbouring points differ by one customer. A single node needs only the points that a departure
can leave behind: those with nearly everyone in service or nearly every server busy.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from qlib.core.limits import fits_in_memory
from qlib.multiserver.classes import Network

Indices = NDArray[np.int32]
# No method holds a point in less.
LEAST_BYTES_PER_POINT = 250
# Beyond this many steps, counting a model that will be refused is not worth the wait.
_PATIENCE = 300_000


@dataclass(frozen=True)
class Census:
    """The size of a network's chain. If counting was cut short, the numbers are lower bounds."""

    points: float
    blocked: float  # points at which the head of the queue may not fit
    states: float
    most_classes: int  # in service at one time
    complete: bool = True

    def __str__(self) -> str:
        number = f"{self.states:,.0f}" if self.states < 1e15 else f"{self.states:.3g}"
        return f"a chain of {'' if self.complete else 'more than '}{number} states"


def take_census(network: Network) -> Census:
    """Count without listing, and without compiled code, so that a refusal is quick."""
    classes = network.classes
    servers, needs, largest = classes.servers, classes.needs.tolist(), classes.largest_need
    cap = min(network.customers, classes.most_in_service)
    most_classes = min(cap, int(np.searchsorted(np.cumsum(classes.needs), servers, side="right")))
    # Rows of (servers used, customers, ways to get them) over all classes but the smallest.
    used, count, ways, steps = np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1), 0
    for need in needs[1:]:
        if len(ways) > 500:
            keys, merged = np.unique(used * (cap + 1) + count, return_inverse=True)
            (used, count), ways = np.divmod(keys, cap + 1), np.bincount(merged, ways)
        choices = np.minimum((servers - used) // need, cap - count) + 1
        ends, so_far = choices.cumsum(), float(ways @ choices)
        steps += int(ends[-1])
        if steps > _PATIENCE and not fits_in_memory(so_far * LEAST_BYTES_PER_POINT):
            return Census(so_far, so_far, so_far, most_classes, complete=False)
        row = np.arange(len(ways)).repeat(choices)
        added = np.arange(ends[-1]) - (ends - choices)[row]
        used, count, ways = used[row] + need * added, count[row] + added, ways[row]

    def first_leaving(idle: int) -> Any:
        """The fewest of the smallest class that leave fewer than ``idle`` servers idle."""
        return np.maximum((servers - idle - used) // needs[0] + 1, 0)

    room = network.customers - count
    last, first_blocked = np.minimum((servers - used) // needs[0], room), first_leaving(largest)
    blocked = ways * np.maximum(last - first_blocked + 1, 0)
    if network.two_nodes:
        points = ways @ (last + 1)
        states = points + blocked @ (room - (first_blocked + last) / 2)
    else:
        points = ways @ (last + 1 - np.maximum(np.minimum(room - 1, first_leaving(2 * largest)), 0))
        states = ways @ (last + 1 - np.minimum(room, first_blocked))
    return Census(float(points), float(blocked.sum()), float(states), most_classes)


class Lattice(NamedTuple):
    """Points in dictionary order, largest class first, so a point precedes those above it."""

    count: Indices  # customers in service
    idle: NDArray[np.int64]
    fitting: Indices  # how many classes could enter
    up_start: Indices  # up[up_start[c] + j] is c with one more customer of class j
    up: Indices
    down_start: Indices  # c's neighbours with a customer fewer are at down_start[c]:down_start[c+1]
    down: Indices
    down_class: Indices
    down_count: Indices  # the customers of that class in c


def build_lattice(network: Network, census: Census) -> Lattice:
    points = int(census.points)
    edges = points * census.most_classes
    lengths = {"up": edges, "down": edges, "down_class": edges, "down_count": edges}
    lengths |= {"up_start": points + 1, "down_start": points + 1}
    lattice = Lattice(
        *(
            np.zeros(lengths.get(name, points), np.int64 if name == "idle" else np.int32)  # type: ignore[arg-type]
            for name in Lattice._fields
        )
    )
    classes = network.classes
    margin = classes.servers + 1 if network.two_nodes else 2 * classes.largest_need
    _list_points(classes.servers, network.customers, classes.needs, margin, *lattice)
    return lattice


@njit(cache=True)
def _list_points(
    servers: int,
    customers: int,
    needs: Any,
    margin: int,
    count: Any,
    idle: Any,
    fitting: Any,
    up_start: Any,
    up: Any,
    down_start: Any,
    down: Any,
    down_class: Any,
    down_count: Any,
) -> None:
    """List the points with fewer than ``margin`` idle servers or at most one customer waiting."""
    n_classes = len(needs)
    vector = np.zeros(n_classes, np.int64)
    # Adding a customer keeps dictionary order, so the k-th point that holds class j lies above
    # the k-th point that has room for it. One cursor for each class replaces a search.
    cursor = np.zeros(n_classes, np.int64)
    free, serving, edge = servers, 0, 0
    for point in range(len(count)):
        if vector[0] == 0:
            vector[0] = max(0, min(customers - 1 - serving, (free - margin) // needs[0] + 1))
            free -= vector[0] * needs[0]
            serving += vector[0]
        fits = 0
        while serving < customers and fits < n_classes and needs[fits] <= free:
            fits += 1
        count[point], idle[point], fitting[point] = serving, free, fits
        up_start[point + 1] = up_start[point] + fits
        for j in range(n_classes):
            if vector[j] > 0 and (serving == customers or free + needs[j] < margin):
                below = cursor[j]
                while fitting[below] <= j:
                    below += 1
                cursor[j] = below + 1
                up[up_start[below] + j] = point
                down[edge], down_class[edge], down_count[edge] = below, j, vector[j]
                edge += 1
        down_start[point + 1] = edge
        for j in range(n_classes):
            if needs[j] <= free and serving < customers:
                vector[j] += 1
                free -= needs[j]
                serving += 1
                break
            free += vector[j] * needs[j]
            serving -= vector[j]
            vector[j] = 0
