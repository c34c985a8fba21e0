"""How often the error estimate of PollingSystem.solve holds, on seeded random models.

    python -m benchmarks.polling_calibration [--family basic] [--models 40]

Each model is solved to one of three tolerances, with memory limited so that a far longer series
is affordable as a reference. References are kept in a CSV file beside this script; the missing
ones are computed and added. The estimator was tuned on other seeds than these.
"""

import argparse
import csv
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qlib import AccuracyWarning, ConvergenceError, TooLargeError, limits
from qlib.core.results import Floats
from qlib.polling import PhaseType, PollingSolution, PollingSystem

FAMILIES = {"basic": 240, "extended": 48, "stiff": 48, "heavy": 48, "finite": 48}
TOLERANCES = (1e-2, 1e-4, 1e-6)
REFERENCES = Path(__file__).with_name("polling_references.csv")
# By number of queues: the memory for the solve under test, and the terms of a reference series.
MEMORY_GB = {2: 0.007, 3: 0.03, 4: 0.06, 5: 0.11}
REFERENCE_TERMS = {2: 450, 3: 170, 4: 100, 5: 58}
# A reference decides a case if it is this much sharper than the estimate.
SHARPER = 3


def random_model(family: str, seed: int) -> PollingSystem:
    """A model as far from instability as a load of 0.1 to 0.95, with rates up to 10 apart.

    The "extended" family adds switch-over times, phase-type services and limits; "stiff" has rates
    up to 1000 apart; "heavy" has loads of 0.95 to 0.999; "finite" has buffers and loads up to 3.
    """
    rng = np.random.default_rng([list(FAMILIES).index(family), seed, 1988])
    s = 2 + seed % (4 if family == "basic" else 2)
    rates = (1000 if family == "stiff" else 10) ** rng.uniform(-0.5, 0.5, s)
    schedules = np.ones(s), np.zeros(s), rng.uniform(0, 1, s), rng.choice([0, 0.5, 1], s)
    bernoulli, occupancy = schedules[rng.integers(4)], rng.uniform(0.1, 0.95)
    arrivals = rng.dirichlet([2] * s) * rates
    buffers = rng.integers(1, 7, s) if family == "finite" else None
    if family in ("heavy", "finite"):
        occupancy = 1 - 10 ** rng.uniform(-3, -1.3) if buffers is None else rng.uniform(0.1, 3)
    if family != "extended":
        return PollingSystem(
            arrival_rates=arrivals * occupancy,
            service_rates=rates,
            bernoulli=bernoulli,
            buffers=buffers,
        )
    switchovers = [PhaseType.fit(rng.uniform(0, 0.5), rng.choice([0.5, 1])) for _ in range(s)]
    limited = (bernoulli > 0) & (rng.random(s) < 0.4)
    most = np.where(limited, rng.integers(2, 5, s), np.inf)
    per_visit = [
        k if q == 1 else (1 - q**k) / (1 - q) for q, k in zip(bernoulli, most, strict=True)
    ]
    needed = 1 + sum(time.mean for time in switchovers) * max(arrivals / per_visit)
    return PollingSystem(
        arrival_rates=arrivals * occupancy / needed,
        service_times=[PhaseType.fit(1 / rate, rng.choice([0.5, 1, 3])) for rate in rates],
        switchover_times=switchovers,
        bernoulli=bernoulli,
        service_limits=most.tolist(),
    )


def exhaustive_waits(model: PollingSystem) -> Floats:
    """The exact mean waits under exhaustive service.

    From one visit to the next the queue lengths form a branching process: each job at the visited
    queue is replaced by the arrivals elsewhere during a busy period. Their covariances obey a
    linear recursion, and the wait is that of an M/G/1 queue plus a residual intervisit time.
    """
    rates, s = np.array(model.arrival_rates), len(model.arrival_rates)
    services = model.service_times or [PhaseType.exponential(1 / mu) for mu in model.service_rates]
    mean, scv = np.array([(time.mean, time.scv) for time in services]).T
    second, loads = mean**2 * (1 + scv), rates * mean
    switches = model.switchover_times or []
    switching = sum(time.mean for time in switches)
    # With no switch-overs, take the limit: only the terms of first order in the cycle time remain.
    found = rates * (1 - loads) * (switching or 1) / (1 - loads.sum())
    steps = []
    for i in range(s):
        others, offspring = np.where(np.arange(s) == i, 0, rates), np.eye(s)
        offspring[:, i] = others * mean[i] / (1 - loads[i])
        added = found[i] * second[i] / (1 - loads[i]) ** 3 * np.outer(others, others)
        if switching:
            added += switches[i].mean ** 2 * switches[i].scv * np.outer(rates, rates)
        steps.append((np.kron(offspring, offspring), added.ravel()))
    excess = np.zeros(s)  # the variance less the mean of the jobs found at queue i
    for i in range(s):
        cycle, gathered = np.eye(s * s), np.zeros(s * s)
        for matrix, added in steps[i:] + steps[:i]:
            cycle, gathered = matrix @ cycle, matrix @ gathered + added
        excess[i] = np.linalg.solve(np.eye(s * s) - cycle, gathered)[i * s + i]
    pairs = excess + (found**2 if switching else 0)
    return pairs / (2 * rates * found) + rates * second / (2 * (1 - loads))


@contextmanager
def _quietly(memory_gb: float, seconds: float = 1e6) -> Iterator[None]:
    usual = limits.memory_gb, limits.seconds
    limits.memory_gb, limits.seconds = memory_gb, seconds
    try:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            yield
    finally:
        limits.memory_gb, limits.seconds = usual


def _exhaustive(model: PollingSystem) -> bool:
    return min(model.bernoulli or [1]) == 1 and not any(model.service_limits or model.buffers or ())


def _waits(solution: PollingSolution) -> Floats:
    """Row 0: the mean waits, then their deviations or, with buffers, the losses. Row 1: errors."""
    names = "mean_wait", "loss_probability" if solution.loss_probability.any() else "std_wait"
    return np.block([[getattr(solution, name + end) for name in names] for end in ("", "_error")])


def _solve(family: str, seed: int) -> tuple[PollingSystem, float, PollingSolution]:
    model, tolerance = random_model(family, seed), TOLERANCES[seed // 4 % 3]
    with _quietly(MEMORY_GB[len(model.arrival_rates)]):
        return model, tolerance, model.solve(method="series", tolerance=tolerance)


def compute_reference(model: PollingSystem, tested: PollingSolution) -> tuple[str, Floats]:
    """An independent answer: a direct solve if that is affordable, else a far longer series."""
    s, target = len(model.arrival_rates), max(min(tested.relative_error, 1e-3) / 100, 1e-13)
    if s <= 3 and (model.load <= 0.95 or model.buffers):
        with _quietly(0.15 if s == 2 else 0.05, 2), suppress(ConvergenceError, TooLargeError):
            direct = model.solve(method="direct", tolerance=target)
            if direct.relative_error <= target or model.buffers:
                return "direct solve", _waits(direct)
    elif s > 3 and _exhaustive(model):
        return "closed form", np.array([[0.0] * 2 * s, [np.inf] * 2 * s])  # it gives no deviations
    # Another mapping, so that the two series share no coefficient.
    terms = min(2 * tested.series.terms + 10, REFERENCE_TERMS[s])
    with _quietly(4):
        longer = model.solve(
            terms=terms, mapping=1.2 * tested.series.mapping, tolerance=1e-9 if s <= 3 else 1e-6
        )
    return "longer series", _waits(longer)


def read_references() -> dict[tuple[str, int], tuple[str, Floats]]:
    with REFERENCES.open(newline="") as file:
        return {
            (row["family"], int(row["seed"])): (
                row["source"],
                np.array([row["waits"].split(), row["errors"].split()], float),
            )
            for row in csv.DictReader(file)
        }


def _keep(family: str, seed: int, source: str, waits: Floats) -> None:
    values, errors = " ".join(map(repr, waits[0].tolist())), " ".join(f"{e:.2g}" for e in waits[1])
    with REFERENCES.open("a", newline="") as file:
        csv.writer(file, lineterminator="\n").writerow([family, seed, source, values, errors])


@dataclass(frozen=True)
class Trial:
    source: str
    met: bool  # the tolerance
    estimated: bool  # the estimate is finite
    decided: bool  # the reference is sharp enough for every mean wait
    ratio: float  # the largest true error / estimate, over the means and deviations so decided


def trials(family: str, seeds: Iterable[int]) -> Iterator[Trial]:
    known = read_references()
    for seed in seeds:
        model, tolerance, solution = _solve(family, seed)
        if (family, seed) not in known:
            known[family, seed] = compute_reference(model, solution)
            _keep(family, seed, *known[family, seed])
        (source, truth), ours = known[family, seed], _waits(solution)
        s = len(model.arrival_rates)
        if _exhaustive(model):
            source, truth[0, :s] = "closed form", exhaustive_waits(model)
            truth[1, :s] = 1e-15 * truth[0, :s]
        miss = abs(ours[0] - truth[0])
        # A blunt reference still convicts an answer that is far from it.
        sharp = np.isfinite(ours[1]) & (SHARPER * truth[1] <= np.maximum(ours[1], miss))
        yield Trial(
            source=source,
            met=solution.relative_error <= tolerance,
            estimated=bool(np.isfinite(ours[1]).all()),
            decided=bool(sharp[:s].all()),
            ratio=float(np.max(miss[sharp] / ours[1, sharp], initial=0)),
        )


def report(family: str, results: list[Trial]) -> str:
    decided = [trial for trial in results if trial.decided]
    sources = Counter(trial.source for trial in decided)
    rows = {
        "models": len(results),
        "tolerance met": sum(trial.met for trial in results),
        "warned, with an estimate": sum(t.estimated and not t.met for t in results),
        "warned, with an infinite error": sum(not trial.estimated for trial in results),
        "reference not sharp enough": sum(t.estimated and not t.decided for t in results),
        "decided": f"{len(decided)} ({', '.join(f'{k}: {n}' for k, n in sorted(sources.items()))})",
        "decided, and within the estimate": sum(trial.ratio <= 1 for trial in decided),
        "largest true error / estimate": f"{max(trial.ratio for trial in results):.2g}",
    }
    return "\n".join([family, *(f"  {name}: {value}" for name, value in rows.items())])


def main() -> None:
    parser = argparse.ArgumentParser(description="Calibrate the polling error estimate.")
    parser.add_argument("--family", choices=FAMILIES, help="only this family of models")
    parser.add_argument("--models", type=int, help="how many of each family")
    arguments = parser.parse_args()
    for family in [arguments.family] if arguments.family else FAMILIES:
        results = list(trials(family, range(arguments.models or FAMILIES[family])))
        print(report(family, results), flush=True)


if __name__ == "__main__":
    main()
