"""How often the error figure of Chain.solve_by_series holds, on seeded random models.

    python -m benchmarks.series_calibration [--models 20] [--first-seed 1000] [--family network]

Each model is solved at one load, read at a lighter and a heavier one, and then overloaded.
The true means are closed forms, or come from methods that use no series.
"""

# The models are written as a reader would write them.
# ruff: noqa: ANN001, ANN201, ANN202

import argparse
import math
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

import qlib

TOLERANCES = (1e-2, 1e-4, 1e-6, 1e-8)


class Model(NamedTuple):
    start: Any
    moves: Callable  # of a state and the load, to which the arrival rates are proportional
    jobs: Callable
    measures: list[Callable]
    truth: Callable | None = None  # of the load: the means. The default is Chain.solve
    overloads: bool = True  # past a load of 1

    def chain(self, load):
        return qlib.Chain(self.start, partial(self.moves, load=load))

    @property
    def named(self):
        return {str(i): measure for i, measure in enumerate(self.measures)}

    def true_means(self, load):
        """The means, and their own errors."""
        if self.truth:
            means = np.array(self.truth(load))
            return means, 1e-12 * abs(means)
        result = self.chain(load).solve(self.named, 1e-9, max_states=200_000)
        return np.array([list(result.mean.values()), list(result.mean_error.values())])


def plus(counts, k, change=1):
    return (*counts[:k], counts[k] + change, *counts[k + 1 :])


def _birth_death(birth, death, measures, overloads=True):
    def moves(n, load):
        yield n + 1, load * birth(n)
        yield n - 1, death(n) if n else 0

    def truth(load):
        ratios = [load * birth(n) / death(n + 1) for n in range(4000)]
        p = np.cumprod([1, *ratios])
        return [p @ [measure(n) for n in range(len(p))] / p.sum() for measure in measures]

    return Model(0, moves, int, measures, truth, overloads)


def servers(rng):
    """M/M/c with up to 40 servers, or Erlang A."""
    c, patience = int(rng.integers(1, 41)), rng.choice([0, 10 ** rng.uniform(-1.5, 0)])
    measures = [float, lambda n: n >= c, lambda n: max(n - c, 0) ** 2]
    death = lambda n: min(n, c) + patience * max(n - c, 0)  # noqa: E731
    return _birth_death(lambda n: c, death, measures, overloads=not patience)


def late_rule(rng):
    """One queue with a buffer, a change of speed or a measure that sets in at 5 to 400 jobs."""
    k, speed = int(10 ** rng.uniform(0.7, 2.6)), rng.uniform(0.8, 1.6)
    kind = rng.integers(3)
    if kind == 0:
        return _birth_death(lambda n: speed * (n < k), lambda n: 1, [float], overloads=False)
    if kind == 1:
        return _birth_death(lambda n: 1, lambda n: speed if n < k else 1, [float])
    return _birth_death(lambda n: 1, lambda n: 1, [float, lambda n: max(n - k, 0)])


def batches(rng):
    """Batches at one server, whose two kinds of service are up to 1,000 times apart in length."""
    size, slow = int(rng.integers(1, 5)), 10 ** rng.uniform(0.3, 3)
    share = rng.uniform(0.05, 0.5) / slow
    kinds = [(1 - share, 1.0), (share, slow)]  # (probability, mean)
    mean, square = sum(p * t for p, t in kinds), sum(2 * p * t * t for p, t in kinds)

    def moves(state, load):
        n, kind = state
        arrivals = load / mean / size
        if n:
            yield (n + size, kind), arrivals
        for new, (p, _) in enumerate(kinds):
            if n:
                yield (n - 1, new if n > 1 else 0), p / kinds[kind][1]
            else:
                yield (size, new), p * arrivals

    def truth(load):
        wait = (load / mean * square + mean * (size - 1)) / (2 * (1 - load))
        return [load / mean * (wait + mean)]

    return Model((0, 0), moves, itemgetter(0), [itemgetter(0)], truth)


def network(rng):
    """Jackson's, of two or three queues, with feedback."""
    n = int(rng.integers(2, 4))
    routing, entry = rng.dirichlet(np.ones(n + 1), n), rng.dirichlet(np.ones(n))
    loads = rng.uniform(0.3, 1, n)
    loads /= loads.max()
    rates = np.linalg.solve(np.eye(n) - routing[:, :n].T, entry) / loads
    onward, entry = (rates[:, None] * routing).tolist(), entry.tolist()

    def moves(state, load):
        for k in range(n):
            yield plus(state, k), load * entry[k]
            if state[k]:
                left = plus(state, k, -1)
                yield from zip([*(plus(left, j) for j in range(n)), left], onward[k], strict=True)

    measures = [itemgetter(k) for k in range(n)]
    return Model((0,) * n, moves, sum, measures, lambda load: load * loads / (1 - load * loads))


def retrials(rng):
    """One server, and an orbit without limit."""
    retry = 10 ** rng.uniform(-1, 1)

    def moves(state, load):
        busy, orbit = state
        yield (1, orbit + busy), load
        yield ((0, orbit), 1) if busy else ((1, orbit - 1), orbit * retry)

    truth = lambda load: [load * (load + load / retry) / (1 - load)]  # noqa: E731
    return Model((0, 0), moves, sum, [itemgetter(1)], truth)


def shortest_queue(rng):
    """Two queues; in half the models, the second is joined only if it is shorter by a margin."""
    rates = (1, 10 ** rng.uniform(-0.5, 0.5))
    margin = int(rng.choice([0, rng.integers(1, 15)]))

    def moves(state, load):
        yield plus(state, int(state[1] + margin < state[0])), load * sum(rates)
        for k in (0, 1):
            yield plus(state, k, -1), rates[k] * (state[k] > 0)

    return Model((0, 0), moves, sum, [sum, lambda state: state[0] - state[1]])


def shared_processor(rng):
    """Two classes, with a weight for each busy queue or for each job."""
    rates, share = (1, 10 ** rng.uniform(-0.7, 0.7)), rng.uniform(0.2, 0.8)
    weights, cap = (1, 10 ** rng.uniform(-1, 1)), rng.choice([1, math.inf])

    def moves(state, load):
        claims = [weight * min(n, cap) for weight, n in zip(weights, state, strict=True)]
        for k, part in enumerate((share, 1 - share)):
            yield plus(state, k), load * part * rates[k]
            if state[k]:
                yield plus(state, k, -1), rates[k] * claims[k] / sum(claims)

    return Model((0, 0), moves, sum, [itemgetter(0), itemgetter(1)])


def breakdowns(rng):
    """A server that fails. While it is down, arrivals may balk at a queue of 5 to 60."""
    fails, mended = 10 ** rng.uniform(-2, -0.5), 10 ** rng.uniform(-1.3, 0)
    limit = rng.choice([math.inf, rng.integers(5, 61)])
    capacity = mended / (fails + mended) if math.isinf(limit) else 1

    def moves(state, load):
        n, down = state
        yield (n + 1, down), load * capacity * (not down or n < limit)
        yield (n - 1, down), n > 0 and not down
        yield (n, 1 - down), mended if down else fails

    return Model((0, 0), moves, itemgetter(0), [itemgetter(0)])


def bursts(rng):
    """One queue, or two in a row, with a rare phase of faster arrivals that may overload them."""
    n, ends = int(rng.integers(1, 3)), 10 ** rng.uniform(-2, -0.3)
    begins, burst = ends * 10 ** rng.uniform(-5, -1.5), rng.uniform(1.2, 3)

    def moves(state, load):
        phase = state[n]
        yield plus(state, 0), 0.7 * load * (burst if phase else 1)
        yield (*state[:n], 1 - phase), ends if phase else begins
        for k in range(n):
            left = plus(state, k, -1)
            yield plus(left, k + 1) if k + 1 < n else left, state[k] > 0

    jobs = lambda state: sum(state[:n])  # noqa: E731
    return Model((0,) * (n + 1), moves, jobs, [itemgetter(0)], overloads=False)


FAMILIES = [
    servers,
    late_rule,
    batches,
    network,
    retrials,
    shortest_queue,
    shared_processor,
    breakdowns,
    bursts,
]


def _ratio(model, result, load):
    """The largest true error over its figure: 1 or less is right."""
    true, doubt = model.true_means(load)
    wrong = abs(np.array(list(result.mean.values())) - true) - doubt
    return max(0, *(wrong / (np.array(list(result.mean_error.values())) + 1e-300)))


def trial(family, seed):
    """Counts of the outcomes for one model, and the ratio for each finite figure."""
    rng = np.random.default_rng(seed)
    model, load = family(rng), rng.uniform(0.3, 0.92)
    tolerance, counts, ratios = TOLERANCES[seed % 4], Counter(), []

    def solve(load):
        return model.chain(load).solve_by_series(model.named, tolerance, jobs=model.jobs)

    def refused(work, argument):
        try:
            work(argument)
        except qlib.UnstableError:
            return "refused"
        except (qlib.AccuracyWarning, qlib.ConvergenceError):
            return "doubted"
        return "missed"

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qlib.AccuracyWarning)
        try:
            result = solve(load)
        except qlib.ConvergenceError:
            return counts, ratios
        counts["met"] = int(result.relative_error <= tolerance)
        for other in (load, rng.uniform(0.05, load), rng.uniform(load, 0.95)):
            with suppress(qlib.ConvergenceError):
                if math.isfinite((there := result.at(other / load)).relative_error):
                    ratios.append(_ratio(model, there, other))
        if model.overloads:
            warnings.simplefilter("error", qlib.AccuracyWarning)
            heavy = 1 + 10 ** rng.uniform(-2, 0.5)
            counts.update([refused(solve, heavy), refused(result.at, heavy / load)])
    return counts, ratios


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--family", choices=[family.__name__ for family in FAMILIES])
    options = parser.parse_args()
    qlib.limits.seconds = 30
    print(
        "| Family | Tolerance met | Finite figures that held | Largest error / figure "
        "| Overloads refused, warned of, missed |\n|---|---|---|---|---|"
    )
    for family in FAMILIES:
        if options.family in (None, family.__name__):
            seeds = range(options.first_seed, options.first_seed + options.models)
            trials = [trial(family, seed) for seed in seeds]
            counts = sum((counts for counts, _ in trials), Counter())
            ratios = np.concatenate([ratios for _, ratios in trials])
            cells = (
                family.__name__,
                f"{counts['met']} of {options.models}",
                f"{(ratios <= 1).sum()} of {len(ratios)}",
                f"{ratios.max():.2g}",
                f"{counts['refused']}, {counts['doubted']}, {counts['missed']}",
            )
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
