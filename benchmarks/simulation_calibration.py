"""How often a simulator's 95% interval misses the exact value with no warning, on hard models.

The rules for a run's length and an interval's width were not tuned on seeds from 1000 on.
"""

import argparse
import time
import warnings
from typing import Any

import numpy as np

from qlib import MultiserverQueue, PhaseType, PollingSystem, PriorityQueue, RetrialQueue


def _retrial(load: float, retrial_rate: float, primary: int, orbit: int) -> RetrialQueue:
    return RetrialQueue(
        arrival_rate=load,
        service_rate=1,
        retrial_rate=retrial_rate,
        primary_capacity=primary,
        orbit_capacity=orbit,
    )


def _open(servers: int, probabilities: list, rates: list, arrival_rate: float) -> MultiserverQueue:
    return MultiserverQueue(
        servers=servers,
        needs=[1, servers],
        probabilities=probabilities,
        service_rates=rates,
        arrival_rate=arrival_rate,
    )


def _priority(servers: int, arrival_rates: list, rates: list) -> PriorityQueue:
    return PriorityQueue(servers=servers, arrival_rates=arrival_rates, service_rates=rates)


def _polling(arrival_rates: list, rates: list | None, **others: Any) -> PollingSystem:
    return PollingSystem(arrival_rates=arrival_rates, service_rates=rates, **others)


_RARE_AND_LONG = PhaseType(rates=[1, 0.03], onward=[0.002])
FAMILIES = {
    "rare huge job, multiserver": _open(64, [0.9999, 0.0001], [1, 0.01], 30),
    "rare huge job, polling": _polling([0.3, 0.2], None, service_times=[_RARE_AND_LONG] * 2),
    "load 0.98, multiserver": _open(4, [0.5, 0.5], [1 / 2, 2 / 3], 0.98 * 0.690647),
    "load 0.98, priority": _priority(2, [0.98, 0.49], [1, 0.5]),
    "load 0.98, polling": _polling([0.49, 0.49], [1, 1]),
    "rare losses, retrial": _retrial(0.7, 0.5, 12, 10),
    "rare losses, polling": _polling([0.3, 0.3], [1, 1], buffers=[12, 12]),
    "rates 1000 apart, priority": _priority(2, [0.6, 0.0006], [1, 0.001]),
    "rates 1000 apart, retrial": _retrial(0.8, 0.001, 10, 40),
    "ordinary, multiserver": _open(4, [0.5, 0.5], [1 / 2, 2 / 3], 0.5),
    "ordinary, priority": _priority(4, [0.08, 0.02], [1 / 5, 1 / 120]),
    "ordinary, polling": _polling([0.5, 0.6], [1, 2]),
    "ordinary, retrial": _retrial(0.9, 0.5, 5, 5),
}


def calibrate(model: Any, seeds: range, batch_size: int | None) -> tuple[float, float, int]:
    """The shares of silent misses (of the worst measure) and of warnings, and the median batch."""
    with warnings.catch_warnings(action="ignore"):
        exact = model.solve().summary()
    misses, warned, sizes = [], 0, []
    for seed in seeds:
        with warnings.catch_warnings(record=True, action="always") as caught:
            run = model.simulate(seed=seed, batch_size=batch_size)
        row = run.summary()
        errors = {name.replace("_error", ""): row[name] for name in row if "_error" in name}
        shared = [name for name in errors if name in exact and name in row]
        misses.append([abs(row[n] - exact[n]) > errors[n] and not caught for n in shared])
        warned += bool(caught)
        sizes.append(run.batch_size)
    return np.mean(misses, axis=0).max(), warned / len(seeds), int(np.median(sizes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run the families with one of these in their name")
    parser.add_argument("--seeds", type=int, default=200, help="how many")
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--batch-size", type=int, help="default: let the simulator choose")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    print("| Family | Silent misses | Warned | Median batch | Seconds |\n|---|---|---|---|---|")
    for name, model in FAMILIES.items():
        if any(word in name for word in arguments.words or [""]):
            start = time.process_time()
            missed, warned, size = calibrate(model, seeds, arguments.batch_size)
            each = (time.process_time() - start) / len(seeds)
            print(f"| {name} | {missed:.1%} | {warned:.1%} | {size:,} | {each:.1f} |", flush=True)


if __name__ == "__main__":
    main()
