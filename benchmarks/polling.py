"""The compiled series coefficients against the same recursion in mpmath."""

import time
from collections.abc import Iterator
from functools import partial

from benchmarks.harness import Row, best_time
from qlib import PollingSystem


def rows() -> Iterator[Row]:
    system = PollingSystem(
        arrival_rates=[0.2, 0.3, 0.4], service_rates=[1, 2, 1], bernoulli=[0, 0.5, 1]
    )
    coefficients = partial(system.power_series, mapping=2)
    coefficients(2, digits=16)
    # One run is enough: it takes many seconds, and nothing in it is compiled or cached.
    start = time.perf_counter()
    theirs = coefficients(40, digits=16).coefficients().astype(float)
    baseline_seconds = time.perf_counter() - start
    difference = abs(coefficients(40).coefficients() - theirs).max() / abs(theirs).max()
    yield Row(
        work="Series coefficients, 3 queues, 40 terms",
        baseline="own mpmath path, 16 digits",
        baseline_seconds=baseline_seconds,
        our_seconds=best_time(partial(coefficients, 40)),
        target=300,
        agreement=f"coefficients to {difference:.0e}",
    )
