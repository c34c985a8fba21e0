"""The retrial queue against a general sparse solver, and against itself on more states."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.harness import Row, best_time
from qlib import RetrialQueue

ARRIVAL, SERVICE, RETRIAL = 0.9, 1.0, 0.5


def square(k: int) -> RetrialQueue:
    return RetrialQueue(
        arrival_rate=ARRIVAL,
        service_rate=SERVICE,
        retrial_rate=RETRIAL,
        primary_capacity=k,
        orbit_capacity=k,
    )


def whole_system(k: int) -> tuple[sparse.csc_array, np.ndarray]:
    """The balance equations with P(0, 0) fixed, which spares spsolve a dense row of ones."""
    up, down = sparse.eye_array(k + 1, k=1), sparse.eye_array(k + 1, k=-1)
    full = sparse.diags_array(np.eye(k + 1)[k])
    rates = (
        sparse.kron(ARRIVAL * up + SERVICE * down, sparse.eye_array(k + 1))
        + sparse.kron(full, ARRIVAL * up)
        + sparse.kron(up, sparse.diags_array(RETRIAL * np.arange(k + 1)) @ down)
    )
    balance = (rates - sparse.diags_array(rates.sum(axis=1))).T.tocsc()
    return balance[1:, 1:], -balance[1:, [0]].toarray().ravel()


def rows() -> Iterator[Row]:
    solve_whole = partial(spsolve, *whole_system(300))
    theirs = np.append(1, solve_whole())
    difference = theirs[-1] / theirs.sum() / square(300).solve().loss_probability - 1
    small = best_time(square(300).solve)
    yield Row(
        work="Retrial, K1 = K2 = 300",
        baseline="SciPy spsolve on the whole system",
        baseline_seconds=best_time(solve_whole),
        our_seconds=small,
        target=100,
        agreement=f"loss probability to {abs(difference):.0e}",
    )
    yield Row(
        work="Retrial, 3,000 × 3,000, per state",
        baseline="own time per state at 300 × 300",
        baseline_seconds=small / 301**2,
        our_seconds=best_time(square(3000).solve) / 3001**2,
        target=2,
        at_most=True,
    )
