"""The sum of a power series in the load, and its error: what polling's and `Chain`'s series share.

The load x is mapped to θ = αx / (1 + βx), which is Blanc's (3.1) and (7.1). The *stretch* is βx.
A sum's *spread* says how unsettled its epsilon table is. Equations (P...) are those of
docs/methods/polling.md.
"""

import math
from fractions import Fraction

import numpy as np

from qlib.core.results import Floats
from qlib.numerics.arithmetic import DOUBLE_DOUBLE, Arithmetic, Numbers
from qlib.numerics.epsilon import limit_and_spread

# The measures share their singularities, so one that looks settled while another is not may only be
# pausing: none is credited with a relative spread below this share of the worst.
_SHARED = 0.1
# The error is twice the spread, or four times while the worst spread is above this.
_EARLY = 1e-3
# Past this relative spread the table has not begun to converge, and says nothing of the error.
_UNSETTLED = 0.3
# Fitted, on second moments with rates up to 8,000 apart: how the error outgrows the spread.
_PLATEAU_POWER = 1.5


def mapped(x: float, alpha: Fraction, beta: Fraction) -> Fraction:
    """θ, exactly."""
    return alpha * Fraction(x) / (1 + beta * Fraction(x))


def terms_to_see(depth: int, stretch: float) -> int:
    """The fewest terms for an error estimate. With fewer, the table may settle and yet be far out.

    A rule that first acts after ``depth`` arrivals leaves so many terms untouched, and shows only
    near the term of (P14). A large stretch squeezes all that happens at moderate loads into a gap
    that only late terms can see.
    """
    delay = max(2, int(min(1 + stretch, min(depth, 1000) / 5) + 0.5))
    return 12 + delay * depth + int(3 * math.sqrt(stretch))


def digits_to_see(stretch: float) -> float:
    """The precision at which the coefficients still tell eight powers of the load apart."""
    return 8 * math.log10(1 + stretch)


def sum_series(
    series: Numbers, theta: Fraction, pole_order: int, arithmetic: Arithmetic
) -> tuple[float, float, int]:
    """The sum at θ and its absolute spread, both divided by θ^lead, and the leading power.

    ``series[m]`` is the coefficient of θ^m, computed in ``arithmetic``. θ^lead may underflow, so it
    is left to the caller.
    """
    powers = np.flatnonzero(series)
    if not len(powers):
        return 0.0, 0.0, 0
    lead = int(powers[0])
    series = series[lead:]
    # The table loses digits of its own, so it is never worked in plain doubles.
    working = Arithmetic(DOUBLE_DOUBLE) if arithmetic.compiled else arithmetic
    value, spread = limit_and_spread(series, theta, pole_order, working)

    # With too small a mapping the terms grow until their rounding hides the rest, and the table
    # then stands still at a wrong value. Such terms are dropped.
    sizes = abs(working.floats(series)) * float(theta) ** np.arange(len(series))
    drowned = sizes * 10.0 ** max(5 - arithmetic.digits, -300) > max(sizes[0], abs(value))
    if drowned.any():
        value, spread = limit_and_spread(series[: drowned.argmax()], theta, pole_order, working)
    return value, spread, lead


def relative_errors(spreads: Floats, stretch: float, terms: int) -> Floats:
    """The first term of (P13), from the relative spreads of all the measures of one model."""
    worst = spreads.max()
    if not worst <= _UNSETTLED:
        return np.full_like(spreads, np.inf)
    # With a large stretch the table gains by steps, and all but stands still between them.
    plateau = max(1, 3 * stretch / terms) ** _PLATEAU_POWER
    return np.maximum(spreads, _SHARED * worst) * (4 if worst > _EARLY else 2) * plateau
