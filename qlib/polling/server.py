"""The supplementary variable: all that the server may be doing, as a list of phases."""

from fractions import Fraction
from typing import NamedTuple

from qlib.polling.queues import Queues


class Phase(NamedTuple):
    """One exponential stage of a service at ``queue``, or of the switch-over that leaves it."""

    queue: int
    job: int  # which job of the visit is in service, from 1 (always 1 with no limit); 0 if none
    rate: Fraction
    onward: Fraction  # the probability that the next phase in the list follows
    last: bool  # whether it is the last phase of its service or switch-over
    stay: Fraction  # the probability that the visit goes on after this service, if a job waits
    again: int  # the phase in which it then goes on


def count_phases(queues: Queues) -> int:
    return sum(len(q.service.rates) * (q.limit or 1) + len(q.switchover.rates) for q in queues)


def list_phases(queues: Queues) -> list[Phase]:
    """The phases in the order of a cycle. A server with no switch-overs rests in phase 0."""
    phases: list[Phase] = []
    for h, queue in enumerate(queues):
        for job in [*range(1, (queue.limit or 1) + 1), 0]:
            time = queue.service if job else queue.switchover
            stay = Fraction(0 if job in (0, queue.limit) else queue.bernoulli)
            again = len(phases) + (len(time.rates) if queue.limit and stay else 0)
            for i, rate in enumerate(time.rates):
                last = i == len(time.onward)
                onward = Fraction(0 if last else time.onward[i])
                phases.append(Phase(h, job, Fraction(rate), onward, last, stay, again))
    return phases


def first_phases(phases: list[Phase]) -> dict[tuple[int, int], int]:
    """Where each (queue, job) begins; job 0 is the switch-over, and is absent if that is nil."""
    return {(phase.queue, phase.job): i for i, phase in reversed(list(enumerate(phases)))}


def late_job_weights(queues: Queues) -> list[float]:
    """By phase, the weights of the one term of the law that k-limited service leaves unknown."""
    return [
        1 - queues[p.queue].jobs_per_visit(p.job - 1) / queues[p.queue].jobs_per_visit()
        if p.job > 1
        else 0.0
        for p in list_phases(queues)
    ]
