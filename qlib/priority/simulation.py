"""The queue simulated event by event, from its rules.

A class's total wait is the area under its queue length. For the tails each customer has one number,
his *stamp*: while he waits it is the clock less his wait so far, and otherwise it is that wait. So
both a start and an interruption replace it with the clock less itself.
"""

from typing import Any

import numpy as np

from qlib.core.batch_means import run_batches
from qlib.core.results import Floats, Ints
from qlib.numerics.compiling import kernel
from qlib.priority.results import PrioritySimulation
from qlib.priority.rules import Rules

_FORMED, _OVER = range(2)


@kernel
def _run(
    rng: np.random.Generator, customers: int, q: Rules, state: Ints, stamps: Floats, counts: Ints
) -> tuple[float, tuple[int, int], tuple[float, float]]:
    """Run until ``customers`` have come.

    A row of ``stamps`` has a class in order of arrival: those whose wait is over, those who may yet
    be interrupted, and from ``head`` on those who are waiting.

    ``counts`` has, by class, the times that a queue has formed and this run's waits that are over.
    Returns the time that passed, and by class the arrivals and the area under the queue.
    """
    s0, s1, q0, q1, visited, admitted = state
    clock = area0 = area1 = 0.0
    came0 = came1 = 0
    head0, head1 = 0, s1 * q.preemptive
    # The waits that were over in the last run have been read, so their places are free.
    for i in range(q0):
        stamps[0, i] = stamps[0, counts[_OVER, 0] + i]
    for i in range(head1 + q1):
        stamps[1, i] = stamps[1, counts[_OVER, 1] + i]
    arrival_rate = q.lam0 + q.lam1
    while came0 + came1 < customers:
        up_to_0 = arrival_rate + s0 * q.mu0
        total = up_to_0 + s1 * q.mu1
        step = rng.standard_exponential() / total
        clock += step
        area0 += q0 * step
        area1 += q1 * step
        none0, none1 = q0 == 0, q1 == 0
        draw = rng.random() * total
        if draw < arrival_rate:
            second = int(draw >= q.lam0)
            stamps[0, head0 + q0] = stamps[1, head1 + q1] = clock
            came0, came1 = came0 + 1 - second, came1 + second
            q0, q1 = q0 + 1 - second, q1 + second
        elif draw < up_to_0:
            s0 -= 1
        else:
            if q.preemptive:
                # Any of them may be the one to finish. He moves in front of the others.
                first = head1 - s1
                for k in range(first + min(int((draw - up_to_0) / q.mu1), s1 - 1), first, -1):
                    stamps[1, k], stamps[1, k - 1] = stamps[1, k - 1], stamps[1, k]
            s1 -= 1
        # One event lets at most one customer start.
        if q.preemptive and q0 > 0 and s1 > 0 and s0 + s1 == q.servers:
            s1, q1, head1 = s1 - 1, q1 + 1, head1 - 1
            stamps[1, head1] = clock - stamps[1, head1]
        if q0 + q1 > 0 and s0 + s1 < q.servers:
            # The discipline: which class gets the free server.
            chosen = int(q0 == 0)
            if q.fcfs and q0 > 0 and q1 > 0:
                chosen = int(stamps[1, head1] < stamps[0, head0])
            if q.limits[0]:  # alternating; compiled code cannot read the property
                stays = draw >= arrival_rate and admitted < q.limits[visited]
                if q0 > 0 and q1 > 0:
                    chosen = visited if stays else 1 - visited
                visited, admitted = chosen, admitted + 1 if stays and chosen == visited else 1
            if chosen == 0:
                stamps[0, head0] = clock - stamps[0, head0]
                s0, q0, head0 = s0 + 1, q0 - 1, head0 + 1
            elif s0 + s1 < q.threshold:
                stamps[1, head1] = clock - stamps[1, head1]
                s1, q1, head1 = s1 + 1, q1 - 1, head1 + 1
        counts[_FORMED, 0] += none0 and q0 > 0
        counts[_FORMED, 1] += none1 and q1 > 0
    # The next run starts its clock at 0.
    for i in range(head0, head0 + q0):
        stamps[0, i] -= clock
    for i in range(head1, head1 + q1):
        stamps[1, i] -= clock
    state[0], state[1], state[2], state[3], state[4], state[5] = s0, s1, q0, q1, visited, admitted
    counts[_OVER, 0], counts[_OVER, 1] = head0, head1 - s1 * q.preemptive
    return clock, (came0, came1), (area0, area1)


class _System:
    """A system that starts empty; ``advance`` is what ``run_batches`` calls."""

    def __init__(self, q: Rules, times: Floats | None) -> None:
        self.rules, self.times = q, times
        self.state = np.zeros(6, dtype=np.int64)
        self.stamps = np.zeros((2, 1))
        self.counts = np.zeros((2, 2), dtype=np.int64)

    def occurrences(self) -> dict[str, float]:
        present = np.flatnonzero([self.rules.lam0, self.rules.lam1])
        return {f"class {k} formed a queue": self.counts[_FORMED, k] for k in present}

    def advance(self, rng: np.random.Generator, customers: int) -> dict[str, tuple[Any, Any]]:
        if (room := sum(self.state.tolist()[:4]) + customers) > self.stamps.shape[1]:
            self.stamps = np.pad(self.stamps, [(0, 0), (0, room)])
        clock, came, areas = _run(rng, customers, self.rules, self.state, self.stamps, self.counts)
        given = slice(self.rules.classes)
        areas, came = areas[given], came[given]
        found = {"mean_wait": (areas, came), "mean_queue_length": (areas, clock)}
        if self.times is not None:
            over = self.counts[_OVER].copy()
            waits = [np.sort(row[:count]) for row, count in zip(self.stamps, over, strict=True)]
            longer = [len(one) - np.searchsorted(one, self.times, "right") for one in waits]
            counted = np.reshape(over, (2,) + (1,) * self.times.ndim)
            found["tail"] = np.array(longer)[given], counted[given]
        return found


def simulate(
    q: Rules, time_unit: float, times: Floats | None, **options: Any
) -> PrioritySimulation:
    """Batch means from an empty start. ``options`` are those of ``run_batches``."""
    system = _System(q, None if times is None else times / time_unit)
    fields = run_batches(
        system.advance, first_size=200_000, occurrences=system.occurrences, **options
    )
    for name in ("mean_wait", "mean_wait_error"):
        fields[name] = fields[name] * time_unit
    for k, arrival_rate in enumerate((q.lam0, q.lam1)[: q.classes]):
        if not arrival_rate:
            fields["mean_queue_length_error"][k] = 0.0
    return PrioritySimulation._from_batches(fields)
