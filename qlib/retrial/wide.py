"""Non-negative numbers with about 32 digits and no limit on the exponent, for compiled code.

A pair ``(hi, lo)`` stands for ``hi + lo``, where ``lo`` gathers the rounding errors of ``hi``. A
wide number ``(hi, lo, k)`` is that pair times ``2**(256 k)``. Nothing is ever subtracted, so every
operation has a relative error of a few units of 2**-106.
"""

import math
from typing import Any

from numba import njit, types
from numba.extending import intrinsic

Pair = tuple[float, float]
Wide = tuple[float, float, int]

BITS = 256
_UP, _DOWN = 2.0**BITS, 2.0**-BITS
_LARGEST, _SMALLEST = 2.0 ** (BITS // 2), 2.0 ** -(BITS // 2)
ZERO = (0.0, 0.0, -(2**30))
ONE = (1.0, 0.0, 0)


@intrinsic
def _fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c`` with one rounding."""
    signature = types.float64(types.float64, types.float64, types.float64)
    return signature, lambda context, builder, _, arguments: builder.fma(*arguments)


@njit(cache=True)
def _tidy(hi: float, lo: float) -> Pair:
    total = hi + lo
    return total, lo - (total - hi)


@njit(cache=True)
def pair_sum(a: Pair, b: Pair) -> Pair:
    hi = a[0] + b[0]
    from_b = hi - a[0]
    return _tidy(hi, ((a[0] - (hi - from_b)) + (b[0] - from_b)) + (a[1] + b[1]))


@njit(cache=True)
def pair_product(a: Pair, b: Pair) -> Pair:
    hi = a[0] * b[0]
    return hi, _fma(a[0], b[0], -hi) + (a[0] * b[1] + a[1] * b[0])  # type: ignore[call-arg]


@njit(cache=True, error_model="numpy")
def pair_inverse(a: Pair) -> Pair:
    hi = 1.0 / a[0]
    return hi, hi * (_fma(-hi, a[0], 1.0) - hi * a[1])  # type: ignore[call-arg]


@njit(cache=True)
def _in_range(hi: float, lo: float, k: int) -> Wide:
    while hi >= _LARGEST:
        hi, lo, k = hi * _DOWN, lo * _DOWN, k + 1
    while hi < _SMALLEST:
        if hi == 0.0:
            return ZERO
        hi, lo, k = hi * _UP, lo * _UP, k - 1
    return hi, lo, k


@njit(cache=True)
def times(a: Wide, factor: Pair) -> Wide:
    """The factor must be 0 or lie between 2**-700 and 2**700."""
    hi, lo = pair_product((a[0], a[1]), factor)
    return _in_range(hi, lo, a[2])


@njit(cache=True)
def plus(a: Wide, b: Wide) -> Wide:
    if a[2] != b[2]:
        if a[2] < b[2]:
            a, b = b, a
        if a[2] - b[2] > 1:
            return a
        b = (b[0] * _DOWN, b[1] * _DOWN, a[2])
    hi, lo = pair_sum((a[0], a[1]), (b[0], b[1]))
    if hi >= _LARGEST:
        return hi * _DOWN, lo * _DOWN, a[2] + 1
    return hi, lo, a[2]


def ratio(a: Wide, b: Wide) -> float:
    """``a / b`` as a double; 0 if it is too small for one."""
    return math.ldexp((a[0] + a[1]) / (b[0] + b[1]), BITS * (a[2] - b[2]))
