"""Saturated throughput with every class present: against most-queue, and at scale."""

from collections.abc import Iterator

from benchmarks.harness import Row, best_time
from qlib import MultiserverQueue


def all_classes(servers: int) -> MultiserverQueue:
    """Equally likely classes. Their rates differ, since equal rates have a product form."""
    needs = range(1, servers + 1)
    return MultiserverQueue(
        servers=servers,
        customers=servers,
        needs=needs,
        probabilities=[1 / servers] * servers,
        service_rates=[need**-0.5 for need in needs],
    )


def _against_most_queue() -> Row:
    queue = all_classes(14)
    ours = queue.solve().throughput
    baseline_seconds, agreement = None, ""
    try:
        from most_queue.theory.msj.saturated import MsjClass, MsjSaturatedCalc
    except ImportError:
        pass
    else:
        lists = zip(queue.probabilities, queue.needs, queue.service_rates, strict=True)
        peer = MsjSaturatedCalc(queue.servers, [MsjClass(*entry) for entry in lists])
        baseline_seconds = best_time(peer.run)
        gap = abs(peer.throughput / ours - 1)
        if gap > 1e-9:
            raise AssertionError(f"most-queue gives {peer.throughput}, and qlib {ours}")
        agreement = f"relative difference {gap:.0e}"
    return Row(
        work="Saturated throughput, 14 servers, needs 1..14",
        baseline="most-queue's MsjSaturatedCalc",
        baseline_seconds=baseline_seconds,
        our_seconds=best_time(lambda: all_classes(14).solve()),
        target=1000,
        agreement=agreement,
    )


def _at_scale() -> Row:
    small, large = all_classes(30), all_classes(50)
    at_30, at_50 = small.solve(), large.solve()
    return Row(
        work="Saturated throughput, 50 servers, needs 1..50",
        baseline="own time per state at 30 servers",
        baseline_seconds=best_time(small.solve) * at_50.n_states / at_30.n_states,
        our_seconds=best_time(large.solve),
        target=4,
        at_most=True,
        agreement=f"error bounds {at_30.relative_error:.0e} and {at_50.relative_error:.0e}",
    )


def rows() -> Iterator[Row]:
    yield _against_most_queue()
    yield _at_scale()
