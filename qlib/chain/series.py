"""Blanc's power-series algorithm for any chain of queues: choosing its mapping, terms and digits.

docs/methods/series.md derives it.
"""

import math
from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from time import monotonic
from typing import Any

import numpy as np

from qlib.chain.series_events import Events
from qlib.chain.series_probe import numbers_in, survey
from qlib.chain.series_sums import Series, SeriesSolution
from qlib.chain.series_terms import JobSearch, Recursion, Shells
from qlib.chain.states import Measure, Moves
from qlib.core.accuracy import warn, warn_of_shortfall
from qlib.core.errors import ConvergenceError, TooLargeError
from qlib.core.limits import fits_in_memory
from qlib.core.progress import progress
from qlib.numerics.arithmetic import DOUBLE_DOUBLE, Arithmetic
from qlib.numerics.series import digits_to_see, relative_errors, terms_to_see

_MOST_TERMS, _MOST_DIGITS = 600, 256
# The rules are read as far as so many jobs; further in few dimensions, or if the mean is large.
_REACH, _LONGEST_REACH = 2000, 100_000
# Fitted: the rough time of one move in one of mpmath's terms, for each digit.
_MPMATH_SECONDS = 6e-7
# The error given to a sum that may be on a false branch, as all those before it then may.
_UNTRUSTED = 1.0

# A series, and the relative error that its spreads suggest.
Candidate = tuple[Series, float]


def _growth(shells: Shells) -> float:
    """About how fast the unmapped coefficients grow a term: 1 / their radius of convergence."""
    recursion = Recursion(shells, Fraction(1), Fraction(0), Arithmetic(DOUBLE_DOUBLE))
    norms = []
    for _ in range(12):
        recursion.add_term()
        norms.append(abs(recursion.coefficients.real).sum())
    if not norms[-1]:
        return norms[0] or 1.0  # the arrivals are so few, or none, that the terms have vanished
    return float(f"{(norms[11] / norms[5]) ** (1 / 6):.2g}")


class _Expansion:
    """A series in the making, with the states and the survey that serve it at every precision."""

    def __init__(self, search: JobSearch, measures: Mapping[str, Measure]) -> None:
        self._search, self._measures = search, measures
        self._shells = Shells(search, measures)
        self._rest = search.met[self._shells.rest]
        dimensions = max(1, len(numbers_in(self._rest)))
        self.survey = survey(search, self._rest, measures, _REACH * max(1, 4 // dimensions))
        self._events = Events(self._shells, self.survey.paths)
        # If the nearest singularity is at a negative load, this mapping puts it well past θ = 1.
        self.alpha = Fraction(1.5 * _growth(self._shells))
        self.beta = self.alpha / 3

    def looks_further(self, mean_jobs: float) -> bool:
        """Survey the rules again, if queues this long could pass the end of the last survey."""
        if self.survey.reach >= min(30 * mean_jobs, _LONGEST_REACH):
            return False
        reach = min(int(40 * mean_jobs), _LONGEST_REACH)
        self.survey = survey(self._search, self._rest, self._measures, reach)
        return True

    def can_reach(self, needed: int, terms: int) -> bool:
        """Whether ``needed`` terms would fit in memory, if the states grow as they have so far."""
        half, whole = self._shells.count(terms // 2), self._shells.count(terms)
        growth = (needed / terms) ** math.log2(whole / half)
        return needed <= _MOST_TERMS and fits_in_memory(growth * self._shells.n_bytes)

    def can_afford(self, terms: int, digits: int) -> bool:
        """Whether there is time for mpmath."""
        seconds = _MPMATH_SECONDS * digits * terms * self._search.n_moves / 2
        return digits <= _MOST_DIGITS and monotonic() + seconds < self._search.deadline

    def stages(self, digits: int) -> Iterator[Series]:
        """The series with more and more terms, while they stay in range."""
        arithmetic = Arithmetic(digits, compiled=digits == DOUBLE_DOUBLE)
        recursion = Recursion(self._shells, self.alpha, self.beta, arithmetic)
        chances = [self._events.term(0, recursion.coefficients, arithmetic)]
        # A few terms to spare let `at` vouch for somewhat heavier loads too.
        goal = terms_to_see(min(self.survey.depth, 4), float(self.beta)) + 4
        for terms in range(1, _MOST_TERMS + 1):
            recursion.add_term()
            if not (recursion.sizes[-1] < 1e280).all():
                return
            chances.append(self._events.term(terms, recursion.coefficients, arithmetic))
            if terms < min(goal, _MOST_TERMS):
                continue
            yield Series(
                names=tuple(self._measures),
                sums=np.array(recursion.sums),
                sizes=np.array(recursion.sizes),
                chances=np.array(chances),
                alpha=self.alpha,
                beta=self.beta,
                arithmetic=arithmetic,
                survey=self.survey,
                n_states=self._shells.count(terms),
            )
            # Where the states are many, a term costs far more than a look at the sums.
            growth = 1.02 if self._search.n_moves > 100_000 else 1.1
            goal = int(terms * (growth if arithmetic.compiled else 1.3)) + 1


def _with_digits(
    expansion: _Expansion, digits: int, tolerance: float
) -> Generator[Candidate, None, bool]:
    """Candidates at one precision. It returns whether twice the digits are worth a try."""
    worst_spreads: dict[int, float] = {}
    signs_seen_at = 0
    for series in expansion.stages(digits):
        series.refuse_overload(1)
        _, scales, spreads = series.estimates(1)
        terms, needed, mean_jobs = series.terms, series.terms_needed(1), scales[-1]
        error = relative_errors(spreads, float(series.beta), terms).max()
        if error < math.inf and expansion.looks_further(mean_jobs):
            continue
        if terms < needed and expansion.can_reach(needed, terms):
            yield series, math.inf
            continue
        # No number of terms will lift this doubt, so a rough value is enough.
        hopeless = series.doubt(1) and (error < math.inf or terms >= 60)
        floor = series.floor(mean_jobs)
        settled = error <= max(tolerance - floor, floor / 10)
        # The signs take many sums, so they are looked at only now and then, and at the end.
        if not series.doubt(1) and (settled or terms >= 1.5 * signs_seen_at):
            signs_seen_at = terms
            if series.doubt_of_branch(1):
                yield series, _UNTRUSTED if error < math.inf else error
                continue
        yield series, error
        if hopeless or settled:
            return False
        # When half as many terms again bring no gain, the digits may have run out.
        worst_spreads[terms] = spreads.max()
        earlier = [spread for m, spread in worst_spreads.items() if 1.5 * m + 10 <= terms]
        stalled = earlier and not spreads.max() < min(earlier) / 2
        if stalled and expansion.can_afford(terms, 2 * digits) and series.feels_rounding():
            return True
    return False


def _candidates(expansion: _Expansion, tolerance: float) -> Iterator[Candidate]:
    digits = DOUBLE_DOUBLE * (1 if digits_to_see(float(expansion.beta)) <= DOUBLE_DOUBLE else 2)
    while (yield from _with_digits(expansion, digits, tolerance)):
        digits *= 2


def solve_by_series(
    start: Any,
    moves: Moves,
    measures: Mapping[str, Measure],
    jobs: Measure | None,
    tolerance: float,
) -> SeriesSolution:
    """The best series that the limits allow, read at the factor 1. See `Chain.solve_by_series`."""
    best, least, advice = None, math.inf, "More terms and digits gain nothing: try solve()."
    with progress("extending the series", unit="state") as bar:
        search = JobSearch(start, moves, jobs or (lambda state: sum(numbers_in(state))), bar)
        expansion = _Expansion(search, measures)
        try:
            for series, error in _candidates(expansion, tolerance):
                if error <= least or error == _UNTRUSTED:
                    best, least = series, error
        except TooLargeError as stop:
            if best is None:
                raise
            advice = f"It stopped because {str(stop).rstrip('.')}."

    if best is not None:
        best = replace(best, survey=expansion.survey)
        advice = best.doubt(1) or advice
    if best is None or math.isinf(least):
        raise ConvergenceError(f"the series has not begun to converge. {advice}")
    solution = best.solution(1.0)
    if math.isinf(solution.relative_error):
        advice = best.doubt(1) or best.doubt_of_branch(1)
    warn_of_shortfall("series", solution.relative_error, tolerance, advice)
    for k, name in enumerate(measures):
        if not best.sizes[:, k].any() and math.isfinite(best.survey.reach):
            warn(f"{name!r} is 0 in all {best.n_states:,} states that the series used")
    return solution
