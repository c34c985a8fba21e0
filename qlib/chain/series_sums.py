"""What a chain's series gives at one factor of the arrival rates: means, errors, or a refusal.

Equations (S...) are those of docs/methods/series.md.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from qlib.chain.results import NamedMeans
from qlib.chain.series_events import SINGLE_STATES
from qlib.chain.series_probe import Survey
from qlib.core import checks
from qlib.core.accuracy import warn
from qlib.core.errors import ConvergenceError, UnstableError
from qlib.core.results import Floats
from qlib.numerics import UNIT_ROUNDOFF
from qlib.numerics.arithmetic import DOUBLE_DOUBLE, Arithmetic, Numbers
from qlib.numerics.series import digits_to_see, mapped, relative_errors, sum_series, terms_to_see

# The two measures that follow the user's.
JOBS, AT_REST = -2, -1
# Poles are sought at factors that fall by this ratio.
_SCAN = 0.87
# A sum has a sign if it is so many spreads from 0. A probability must also be above rounding.
_PLAINLY, _LEAST_CHANCE = 30, 1e-25

_FALSE_BRANCH = (
    "The series makes a probability negative, as it does if the chain is overloaded, even if only "
    "during a phase that lasts long. Use solve()."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SeriesSolution(NamedMeans):
    """The means of a `Chain`, by power series. In a table, ``"busy"`` is ``mean_busy``.

    Attributes
    ----------
    mean, mean_error : dict
        By name, the long-run mean of each measure, and its absolute error.
    factor : float
        What the arrival rates of ``moves`` were multiplied by.
    terms, digits, n_states : int
        The highest power in the series, its working precision, and the states that it used.
    """

    factor: float
    terms: int
    digits: int
    n_states: int
    _series: "Series"

    _headline = ("mean", "terms", "n_states")

    def at(self, factor: float) -> "SeriesSolution":
        """The solution with every arrival rate of ``moves`` multiplied by ``factor``.

        No term is added, so the error grows with the factor: solve at the heaviest load of a curve.
        Where the error is unknown it is infinite, and the call warns with ``AccuracyWarning``.

        Raises
        ------
        UnstableError
            If the chain is then overloaded.
        ConvergenceError
            If the series is then seen not to give the steady state.
        """
        factor = checks.non_negative("factor", factor)
        self._series.refuse_overload(factor)
        solution = self._series.solution(factor)
        if math.isinf(solution.relative_error):
            doubt = self._series.doubt(factor) or self._series.doubt_of_branch(factor)
            doubt = doubt or "The series has not begun to converge."
            warn(f"at the factor {factor:g} the values may be far out. {doubt}")
        return solution


def _with_plain_sign(chances: Floats, spreads: Floats) -> Floats:
    """The probabilities, with 0 for each whose sign is in doubt."""
    return chances * (abs(chances) / _PLAINLY > spreads)


def _as_pairs(numbers: Numbers) -> Numbers:
    """mpmath's numbers as double-doubles."""
    high = numbers.astype(float)
    return high + 1j * (numbers - high).astype(float)


@dataclass(frozen=True)
class Series:
    """The ``sums`` and ``sizes`` of a `Recursion`, with what is needed to read them.

    ``chances[m, event]`` is the coefficient of θ^m in the probability of one of the `Events`.
    """

    names: tuple[str, ...]
    sums: Numbers
    sizes: Floats
    chances: Numbers
    alpha: Fraction
    beta: Fraction
    arithmetic: Arithmetic
    survey: Survey
    n_states: int

    @property
    def terms(self) -> int:
        return len(self.sums) - 1

    def terms_needed(self, factor: float) -> int:
        return terms_to_see(self.survey.depth, float(self.beta) * factor)

    def _sum(self, k: int, factor: float, absolute: bool = True) -> tuple[float, float]:
        """The mean of measure k, or of its absolute value, and the spread of that."""
        theta = mapped(factor, self.alpha, self.beta)
        with np.errstate(all="ignore"):
            series = self.sums[:, int(absolute), k]
            value, spread, lead = sum_series(series, theta, 0, self.arithmetic)
            sizes = self.sizes[:, k] * float(theta) ** np.arange(self.terms + 1)
        # The sum is no better than the rounding of its largest term. If the terms grow to the end,
        # the table gives the late ones little weight, but it must not lose the farthest rule.
        growing = sizes.argmax() > 0.9 * self.terms
        largest = (sizes[: self.terms_needed(factor)] if growing else sizes).max()
        scale = float(theta) ** lead
        return value * scale, spread * scale + largest * 10.0 ** (2 - self.arithmetic.digits)

    def estimates(self, factor: float) -> tuple[Floats, Floats, Floats]:
        """For the user's measures and the jobs: the means, their scales, and relative spreads."""
        rows = []
        for k in [*range(len(self.names)), JOBS]:
            mean, spread = scale, _ = self._sum(k, factor)
            if (self.sums[:, 0, k] != self.sums[:, 1, k]).any():
                mean, spread = self._sum(k, factor, absolute=False)
            rows.append((mean, abs(scale), spread and (spread / scale if scale > 0 else math.inf)))
        means, scales, spreads = np.array(rows).T
        return means, scales, np.nan_to_num(spreads, nan=math.inf, posinf=math.inf)

    def feels_rounding(self) -> bool:
        """Whether noise in the last digits of the coefficients moves some mean noticeably."""
        noise = self.sizes * np.random.default_rng(0).normal(size=self.sizes.shape)
        noise *= 10.0 ** (2 - self.arithmetic.digits)
        # The imaginary part is a double-double's low word.
        unit = 1j if self.arithmetic.compiled else 1
        noisy = replace(self, sums=self.sums + unit * noise[:, None])
        for k in [*range(len(self.names)), JOBS]:
            (value, spread), (moved, _) = self._sum(k, 1), noisy._sum(k, 1)
            if abs(moved - value) > max(1e-4 * spread, 4 * UNIT_ROUNDOFF * abs(value)):
                return True
        return False

    def floor(self, mean_jobs: float) -> float:
        """The relative error from rounded rates, and from what lies past the survey: (S4)."""
        beyond = min(self.survey.reach / max(mean_jobs, 1), 100)
        return 16 * UNIT_ROUNDOFF * (1 + mean_jobs) + (1 + beyond) ** 2 * math.exp(-beyond)

    def doubt(self, factor: float) -> str:
        """Why the spreads say nothing of the error, if that is so."""
        if factor >= self.survey.doubtful_factor:
            return (
                "A queue is served more slowly when it is long, and may then not keep up. A series "
                "from light traffic cannot tell: use solve()."
            )
        if self.terms < self.terms_needed(factor):
            return (
                f"It takes {self.terms_needed(factor):,} terms at this load to see all the rules "
                f"and measures, which change as late as {self.survey.depth:,} arrivals from rest, "
                f"and there are {self.terms}. Use solve()."
            )
        if self.arithmetic.digits < digits_to_see(float(self.beta) * factor):
            return f"The rates are too far apart for {self.arithmetic.digits} digits."
        return ""

    def solution(self, factor: float) -> SeriesSolution:
        means, scales, spreads = self.estimates(factor)
        relative = relative_errors(spreads, float(self.beta) * factor, self.terms)
        relative += self.floor(scales[-1])
        if self.doubt(factor) or math.isinf(relative.max()) or self.doubt_of_branch(factor):
            errors = relative = np.full_like(relative, np.inf)
        else:
            errors = relative * scales
        return SeriesSolution(
            method="series",
            error_kind="estimate",
            relative_error=float(relative.max()),
            mean=dict(zip(self.names, means[:-1].tolist(), strict=True)),
            mean_error=dict(zip(self.names, errors[:-1].tolist(), strict=True)),
            factor=factor,
            terms=self.terms,
            digits=self.arithmetic.digits,
            n_states=self.n_states,
            _series=self,
        )

    @cached_property
    def _compiled(self) -> "Series":
        """The same in double-doubles, which are summed a thousand times as fast as mpmath's."""
        if self.arithmetic.compiled:
            return self
        sums, chances = _as_pairs(self.sums), _as_pairs(self.chances)
        return replace(self, sums=sums, chances=chances, arithmetic=Arithmetic(DOUBLE_DOUBLE))

    def _events(self, factor: float) -> tuple[Floats, Floats]:
        """The probabilities of the `Events`, and their spreads; 0 for those that say nothing."""
        theta, compiled = mapped(factor, self.alpha, self.beta), self._compiled
        sums = np.zeros((self.chances.shape[1], 2))
        for event, series in enumerate(compiled.chances.T):
            depth = int((series != 0).argmax())
            if self.terms >= terms_to_see(depth, float(self.beta) * factor):
                with np.errstate(all="ignore"):
                    value, spread, _ = sum_series(series, theta, 0, compiled.arithmetic)
                    sums[event] = np.float64(theta) ** depth * np.array([value, spread])
        chances, spreads = np.where(abs(sums[:, :1]) > _LEAST_CHANCE, sums, 0).T
        return chances, spreads

    def doubt_of_branch(self, factor: float) -> str:
        """The complaint if some probability seems negative. If it plainly is, that is an error."""
        chances, spreads = self._events(factor)
        plain = _with_plain_sign(chances, spreads)
        # If no state is positive, more terms may show a lasting overload, and that is told apart.
        if plain.min() < 0 < plain[:SINGLE_STATES].max():
            raise ConvergenceError(_FALSE_BRANCH)
        # Even an unsettled one counts, if it is more negative than the means are said to be out.
        # Means that are settled to the last digit are rational functions, which have no branches.
        claimed = self.estimates(factor)[2].max()
        allowed = np.minimum(spreads, claimed) if claimed > 64 * UNIT_ROUNDOFF else spreads
        return _FALSE_BRANCH if (chances < -allowed).any() else ""

    def _turns_negative(self, k: int, factor: float) -> float:
        """A factor, up to this one, at which the mean of |measure k| is plainly negative; or 0.

        Past a pole the series gives the function's analytic continuation, which has the wrong sign
        at first, though it may regain the right one. So lighter loads are looked at too.
        """
        while True:
            value, spread = self._compiled._sum(k, factor)
            if spread > abs(value) and k != AT_REST and not self.arithmetic.compiled:
                value, spread = self._sum(k, factor)
            # A rule that the terms have not seen may yet take the pole away.
            if value < -_PLAINLY * spread and self.terms >= self.terms_needed(factor):
                return factor
            factor *= _SCAN
            if factor * self.beta < 0.25:
                return 0  # well within the radius of convergence

    def _is_critical(self, factor: float) -> bool:
        """Whether the chance of being at rest has fallen to 0, and the mean is out of sight."""
        (chance, spread), (earlier, _) = (self._sum(AT_REST, x) for x in (factor, _SCAN * factor))
        jobs, jobs_spread = self._sum(JOBS, factor)
        return abs(chance) + spread < 1e-7 * earlier and not 100 * jobs_spread < jobs < 1e13

    def _overload_may_pass(self, factor: float) -> bool:
        """Whether only one phase, or one range of a queue's length, may be overloaded."""
        # A lasting overload changes the signs of all the states alike.
        states = _with_plain_sign(*self._events(factor))[:SINGLE_STATES]
        return states.min() < 0 < states.max() or factor >= self.survey.doubtful_factor

    def refuse_overload(self, factor: float) -> None:
        """Raise an error if the chain or a mean blows up at this factor or at a lower one."""
        overloaded = "the chain is overloaded" + (f" at the factor {factor:.3g}" * (factor != 1))
        caveat = (
            f"Its rules were read as far as {self.survey.reach:,} jobs. "
            "If they change after that, use solve()."
        )
        if factor >= self.survey.overloading_factor:
            raise UnstableError(f"{overloaded}: a long queue slows down, and grows. {caveat}")
        if math.isinf(self.survey.reach) or self.terms < self.terms_needed(0):
            return  # it is finite, or the terms are too few to tell
        blown_up = self._turns_negative(JOBS, factor) or self._turns_negative(AT_REST, factor)
        if blown_up and self._overload_may_pass(blown_up):
            raise ConvergenceError(_FALSE_BRANCH)
        if blown_up or self._is_critical(factor):
            raise UnstableError(f"{overloaded}: its mean number of jobs is infinite. {caveat}")
        for k, name in enumerate(self.names):
            if self._turns_negative(k, factor):
                raise ConvergenceError(f"the mean of {name!r} is infinite: its series has a pole")
