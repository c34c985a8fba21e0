"""Point and block Gauss-Seidel, the papers' way of solving their rate matrices."""

import time

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qlib.core.errors import ConvergenceError
from qlib.core.limits import deadline
from qlib.core.progress import progress
from qlib.core.results import Floats
from qlib.multiserver.results import RateMatrix

MOST_SWEEPS = 100_000


def gauss_seidel(
    matrix: RateMatrix, by_block: bool, tolerance: float, most_sweeps: int | None
) -> tuple[Floats, int]:
    """The stationary vector, from a uniform start, and the number of sweeps it took.

    A sweep, equation (4.1) of paper 02, is one solve with the (block) lower triangle of the
    transposed matrix, whose diagonal blocks are factored once.
    """
    n = len(matrix.states)
    x = np.full(n, 1 / n)
    if n == 1:
        return x, 0
    sizes = np.diff(matrix.block_starts)
    # A lone block is the whole matrix, which is singular; its states then serve as the blocks.
    block = np.arange(len(sizes)).repeat(sizes) if by_block and len(sizes) > 1 else np.arange(n)
    entries = matrix.rates.T.tocoo()
    is_new = block[entries.col] <= block[entries.row]
    new, old = (
        sparse.csc_array((entries.data[part], (entries.row[part], entries.col[part])), shape=(n, n))
        for part in (is_new, ~is_new)
    )
    try:
        factors = splu(-new, permc_spec="NATURAL", diag_pivot_thresh=0)
    except RuntimeError as error:
        raise ConvergenceError(f"Gauss-Seidel cannot start ({error}).") from None
    # A sweep's change understates the error when convergence is slow, hence the margin.
    goal, change, sweep = max(tolerance * 1e-4, 1e-14), np.inf, 0
    until = deadline()
    with progress("Gauss-Seidel", unit="sweep") as bar, np.errstate(all="ignore"):
        for sweep in range(1, (most_sweeps or MOST_SWEEPS) + 1):
            previous, x = x, np.maximum(factors.solve(old @ x), 0)
            x /= x.sum()
            change = np.abs(x - previous).sum()
            if change <= goal:
                return x, sweep
            if not np.isfinite(change) or time.monotonic() > until:
                break
            bar.update()
    cap = "qlib.limits.seconds" if time.monotonic() > until else "max_iterations"
    raise ConvergenceError(
        f"Gauss-Seidel has not converged: sweep {sweep:,} still moved a probability of "
        f"{change:.1g}." + f" Raise {cap}." * bool(np.isfinite(change))
    )
