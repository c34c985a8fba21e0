"""The wall time of a new process that imports qlib and solves one small model."""

import os
import subprocess
import sys
import tempfile
import time

CASES = {
    "multiserver": "MultiserverQueue(servers=7, customers=7, needs=[1, 4], "
    "probabilities=[0.7, 0.3], service_rates=[1, 2])",
    "retrial": "RetrialQueue(arrival_rate=0.9, service_rate=1, retrial_rate=0.5, "
    "primary_capacity=5, orbit_capacity=5)",
    "priority": "PriorityQueue(servers=4, arrival_rates=[0.08, 0.02], "
    "service_rates=[1 / 5, 1 / 120])",
    "polling": "PollingSystem(arrival_rates=[0.64, 0.32], service_rates=[1, 2], bernoulli=[0, 0])",
}


def _seconds(model: str, cache: str) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-c", f"import qlib; qlib.{model}.solve()"]
    subprocess.run(command, check=True, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    return time.perf_counter() - start


def print_cold_starts() -> None:
    print("\n| Model | First process ever (compiles) | Any later process |\n|---|---|---|")
    for name, model in CASES.items():
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (_seconds(model, cache) for _ in range(4))
        print(f"| {name} | {first:.1f} s | {min(later):.2f} s |", flush=True)
