"""Confidence intervals by batch means, for every model's simulator."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlib.core import checks
from qlib.core.errors import AccuracyWarning
from qlib.core.limits import require_memory
from qlib.core.progress import progress
from qlib.core.results import Floats, Result, largest_relative_error

# Customers simulated between two looks at Ctrl-C: a fraction of a second.
_CHUNK = 1_000_000
# Strict, because one run tests several measures and a false alarm should be rare.
_ALARM_LEVEL = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Result):
    """A simulated result: each measure ``x`` has its interval's half-width in ``x_error``.

    A measure that is undefined, such as the wait of a class that never came, is NaN. One that was
    zero in most batches, such as a rare loss, has no valid interval: its half-width is infinite.

    Attributes
    ----------
    seed : int
        The same seed gives the same result.
    confidence : float
        The level of the intervals.
    independence_p_value : float
        The smallest p-value, over the measures, of the lag-one test that successive batches are
        independent. Below 0.001 the run warns that its intervals are too narrow.
    """

    seed: int
    confidence: float
    independence_p_value: float

    def interval(self, measure: str) -> Floats:
        """The confidence interval of a measure, with (lower, upper) along the last axis."""
        known = [name for name in self._headline if hasattr(self, f"{name}_error")]
        mean = getattr(self, checks.choice("measure", measure, known))
        half_width = getattr(self, f"{measure}_error")
        return np.stack([mean - half_width, mean + half_width], axis=-1)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"seed": self.seed, "confidence": self.confidence}


def lag_one_p_value(deviations: Floats) -> float:
    """One-sided p-value of von Neumann's statistic (Fishman's C_k), for centred batch values."""
    from scipy.special import ndtr

    k = len(deviations)
    spread = np.sum(deviations**2)
    if k < 3 or not spread > 0:
        return 1.0
    statistic = 1 - np.sum(np.diff(deviations) ** 2) / (2 * spread)
    return float(ndtr(-statistic / np.sqrt((k - 2) / (k * k - 1))))


def _ratio_estimate(tops: Floats, bottoms: Floats, confidence: float) -> tuple[float, float, float]:
    """Mean, half-width and independence p-value of sum(tops) / sum(bottoms)."""
    from scipy.special import stdtrit

    if bottoms.sum() == 0:
        return np.nan, np.nan, 1.0
    k = len(tops)
    mean = tops.sum() / bottoms.sum()
    if 2 * np.count_nonzero(tops) < k:
        # Too rare to be nearly normal; in particular, never seen does not mean impossible.
        return mean, np.inf, 1.0
    deviations = (tops - mean * bottoms) / bottoms.mean()
    # A measure that is constant varies by rounding alone, which says nothing about independence.
    rounding = 1e-12 * abs(mean)
    standard_error = deviations.std(ddof=1) / np.sqrt(k)
    half_width = stdtrit(k - 1, (1 + confidence) / 2) * standard_error + rounding
    return mean, half_width, lag_one_p_value(deviations) if standard_error > rounding else 1.0


def run_batches(
    advance: Callable[[np.random.Generator, int], Mapping[str, tuple[Any, Any]]],
    *,
    seed: int,
    batches: int,
    batch_size: int,
    confidence: float,
) -> dict[str, Any]:
    """Run a simulator in batches, drop the first, and return the fields of its Simulation.

    ``advance(rng, n)`` carries on from where it stopped, for ``n`` more customers. For each measure
    it returns the numerator and the denominator that it gathered meanwhile (total wait and
    customers, or area and time): numbers, or 1-D arrays with an entry for each class.
    """
    seed = checks.whole("seed", seed, minimum=0)
    batches = checks.whole("batches", batches, minimum=3)
    batch_size = checks.whole("batch_size", batch_size)
    confidence = checks.fraction("confidence", confidence)
    require_memory(1000 * batches, f"{batches:,} batches", "fewer and longer batches")
    rng = np.random.default_rng(seed)
    totals: dict[str, Floats] = {}
    with progress("simulating", batches * batch_size, "customer") as bar:
        for batch in range(batches):
            for done in range(0, batch_size, _CHUNK):
                count = min(_CHUNK, batch_size - done)
                for name, pair in advance(rng, count).items():
                    gathered = np.array(np.broadcast_arrays(*pair), dtype=float)
                    if name not in totals:
                        totals[name] = np.zeros((batches, *gathered.shape))
                    totals[name][batch] += gathered
                bar.update(count)
    fields = _estimates({name: sums[1:] for name, sums in totals.items()}, confidence)
    if fields["independence_p_value"] < _ALARM_LEVEL:
        warnings.warn(
            f"successive batches are correlated (p = {fields['independence_p_value']:.1g}), so the "
            f"intervals are too narrow: raise batch_size from {batch_size}",
            AccuracyWarning,
            stacklevel=4,
        )
    return fields | {"seed": seed, "confidence": confidence}


def _estimates(totals: Mapping[str, Floats], confidence: float) -> dict[str, Any]:
    fields: dict[str, Any] = {"method": "simulation", "error_kind": "confidence interval"}
    p_values = []
    for name, sums in totals.items():
        by_class = sums.reshape(len(sums), 2, -1).T
        estimates = [_ratio_estimate(tops, bottoms, confidence) for tops, bottoms in by_class]
        means, half_widths, p = np.array(estimates).T
        p_values.append(p.min())
        scalar = sums.ndim == 2
        fields[name] = float(means[0]) if scalar else means
        fields[f"{name}_error"] = float(half_widths[0]) if scalar else half_widths
    pairs = [(fields[name], fields[f"{name}_error"]) for name in totals]
    return fields | {
        "relative_error": largest_relative_error(*pairs),
        "independence_p_value": float(min(p_values)),
    }
