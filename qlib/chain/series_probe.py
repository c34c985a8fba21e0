"""A thin look at the rules far beyond the states that the series uses.

M terms know only the states within M arrivals of rest, and will settle on the answer for a chain
whose rules go on unchanged. So the rules are read along a few long *paths*, each of which raises
one of the numbers in the state again and again. docs/methods/series.md has the details.
"""

import heapq
import math
from collections.abc import Iterator, Mapping
from dataclasses import astuple, is_dataclass
from itertools import cycle, pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from qlib.chain.series_terms import JobSearch, refuse_two_rests
from qlib.chain.states import Measure, evaluate
from qlib.core.results import Floats, Ints

# A way to raise a coordinate is sought among this many states. A departure counts as several moves.
_NEARBY, _DEPARTURE = 500, 6
# The length of the paths that set out from another phase, or beside another queue.
_SIDE_REACH = 250
# A slow phase at the end of a path is seen to pass if it does so within this many states.
_AFTERMATH = 50
# Along a path the rules may repeat with any period up to this.
_LONGEST_PERIOD = 24


class Survey(NamedTuple):
    """What the paths showed. A factor is what the arrival rates are multiplied by."""

    depth: int  # the most arrivals that led to a change of a rule or of a measure
    reach: float  # the length of the paths; infinite if they all came to an end
    doubtful_factor: float  # from here on, a queue that has slowed may not keep up
    overloading_factor: float  # from here on it does not, at the far end of its path
    paths: list[list[Any]]  # the first states of each


def numbers_in(state: Any) -> list[Any]:
    """All the numbers in a state, however it nests them."""
    if isinstance(state, int | Real):
        return [state]
    if is_dataclass(state) and not isinstance(state, type):
        state = astuple(state)
    if not isinstance(state, tuple):
        return []
    if all(type(part) is int for part in state):
        return list(state)
    return [number for part in state for number in numbers_in(part)]


class _Path(NamedTuple):
    numbers: list[int]  # of its states
    steps: list[int]  # those at which the coordinate had just risen
    ended: bool  # whether the coordinate would rise no further


class _Walker(JobSearch):
    """A state's *coordinates* are its jobs, and then the numbers in it."""

    def __init__(self, origin: Any, like: JobSearch) -> None:
        super().__init__(origin, like.moves, like.count_jobs, like.bar, like.deadline)
        self.width = 1 + len(numbers_in(origin))
        self._next: dict[int, Any] = {}

    def coordinates(self, number: int) -> list[Any]:
        found = [self.jobs[number], *numbers_in(self.met[number])]
        return (found + [0] * self.width)[: self.width]

    def targets(self, number: int) -> Any:
        if number not in self._next:
            self.read([number])
            self._next[number] = self._targets[self._ends[-2] :]
        return self._next[number]

    def _follow(self, number: int, way: tuple[int, ...]) -> list[int]:
        """The states along a *way*, which says which of each state's moves to take."""
        passed = [number]
        for choice in way:
            passed += self.targets(passed[-1])[choice : choice + 1]
        return passed

    def _shortest_way(self, start: int, axis: int) -> tuple[int, ...]:
        """To a state in which the coordinate ``axis`` is higher, by Dijkstra's algorithm."""
        level = self.coordinates(start)[axis]
        heap: list[Any] = [(0, (), start)]
        done: set[int] = set()
        while heap and len(done) < _NEARBY:
            cost, way, number = heapq.heappop(heap)
            if self.coordinates(number)[axis] > level:
                return way
            if number not in done:
                done.add(number)
                for choice, target in enumerate(self.targets(number)):
                    length = _DEPARTURE if self.jobs[target] < self.jobs[number] else 1
                    heapq.heappush(heap, (cost + length, (*way, choice), target))
        return ()

    def walk(self, opening: list[int], axes: list[int], reach: int) -> _Path:
        """Go on from the states ``opening``, and raise each of ``axes`` in turn."""
        numbers, steps = list(opening), []
        ways = dict.fromkeys(axes, tuple[int, ...]())
        habits = dict(ways)
        for axis in cycle(axes):
            here = numbers[-1]
            # A way that was the shortest twice running is kept while it serves, which is quick and
            # keeps the path periodic. After only once it may hold moves that are needed no more.
            passed = self._follow(here, habits[axis])
            if self.coordinates(passed[-1])[axis] <= self.coordinates(here)[axis]:
                way = self._shortest_way(here, axis)
                habits[axis] = way if way == ways[axis] else ()
                ways[axis], passed = way, self._follow(here, way)
            numbers += passed[1:]
            steps.append(numbers[-1])
            self.targets(numbers[-1])
            if not ways[axis] or max(self.jobs[numbers[-1]] - self.jobs[0], len(steps)) >= reach:
                break
        return _Path(numbers, steps, ended=not ways[axis])

    def paths(self, reach: int) -> Iterator[tuple[int | None, _Path]]:
        """Each path, and the coordinate that it raises if that is only one."""
        main = [self.walk([0], [axis], reach) for axis in range(self.width)]
        yield from enumerate(main)
        # These are queues, and the rest are mostly phases.
        long = [axis for axis in range(1, self.width) if len(main[axis].steps) > 8]
        if len(long) > 1:
            yield None, self.walk([0], long, reach)
        for other in range(1, self.width):
            aside = self.walk([0], [other], 1 if other in long else 8)
            for step in dict.fromkeys(aside.steps):
                opening = aside.numbers[: aside.numbers.index(step) + 1]
                for axis in set(long) - {other}:
                    yield axis, self.walk(opening, [axis], _SIDE_REACH)

    def aftermath(self, number: int) -> list[int]:
        """A state, and the first few that may follow it with no arrival."""
        found = [number]
        for source in found:
            for target in self.targets(source):
                new = target not in found and len(found) < _AFTERMATH
                if new and self.jobs[target] <= self.jobs[source]:
                    found.append(target)
        return found

    def drifts(self) -> Floats:
        """``[kind, state, j]``: the total rate, then the drift of each coordinate.

        Kind 0 is by the arrivals, and kind 1 by the other moves.
        """
        moves, arrives = self.moves_since(0)
        coordinates = np.array([self.coordinates(n) for n in range(len(self.met))], float)
        jumps = coordinates[moves.targets] - coordinates[moves.sources]
        drifts = np.zeros((2, len(self.met), 1 + self.width))
        parts = moves.rates[:, None] * np.column_stack([np.ones(len(jumps)), jumps])
        np.add.at(drifts, (1 - arrives, moves.sources), parts)
        return drifts


def _changes(rules: Floats, scales: Floats) -> Ints:
    """The places along a path where some column of ``rules`` does not go on as it was going.

    The *miss* is the least error of a polynomial extrapolation from earlier places. It is 0 for a
    rate such as nμ, and falls steadily for one such as 1 / n. At a change it leaps.
    """
    miss = np.full_like(rules, np.inf)
    for period in range(1, _LONGEST_PERIOD + 1):
        # From order 2, or a rate that had been rising could stop and pass for a constant.
        difference = rules[period:] - rules[:-period]
        for order in range(2, 5):
            difference = difference[period:] - difference[:-period]
            miss[order * period :] = np.fmin(miss[order * period :], abs(difference))
    miss = np.nan_to_num(miss / np.fmax(scales, miss))

    # The usual miss is the median of three earlier stretches, so that one change hides no other.
    place = np.arange(len(rules))
    ends = np.array([place // 2, place * 2 // 3, place * 5 // 6])
    largest = miss[ends]
    for back in range(1, _LONGEST_PERIOD):
        largest = np.maximum(largest, miss[ends - np.minimum(back, place // 8)])
    usual = np.median(largest, axis=0)
    return np.flatnonzero((miss > 10 * usual + 1e-11).any(axis=1))


def _slowing(drifts: Floats, at_end: Floats, axis: int) -> tuple[float, float]:
    """The two factors of a `Survey`, from the drifts at the steps of an endless path, and after it.

    A queue that is served more slowly when it is long can overload, or have a second mode, while
    the series shows only a pole too faint to be seen.
    """
    arrivals, service = drifts[0, :, 1], -drifts[1, :, 1 + axis]
    capacity = np.where(arrivals > 0, service / arrivals, np.nan)
    best = np.fmax.accumulate(capacity)
    slowed = capacity < best - 0.01 * abs(best)
    # It may only be waiting for a phase to pass, or for another queue to empty. So both it and the
    # total of the jobs must grow, in every state that comes next.
    gains, changes = at_end[:, :, [1, 1 + axis]]
    overloading = np.where(gains > 0, -changes / gains, math.inf).max()
    return capacity[slowed].min(initial=math.inf), overloading if slowed[-1] else math.inf


def _survey_from(walker: _Walker, rest: Any, measures: Mapping[str, Measure], reach: int) -> Survey:
    paths = list(walker.paths(reach))
    aftermaths = [walker.aftermath(path.numbers[-1]) for _, path in paths]
    drifts = walker.drifts()
    depth, factors, beginnings = 0, [(math.inf, math.inf)], []
    for (axis, path), aftermath in zip(paths, aftermaths, strict=True):
        states = [walker.met[number] for number in path.numbers]
        beginnings.append([walker.met[number] for number in path.steps[:_SIDE_REACH]])
        # A state that only an arrival can leave is a place of rest.
        for place in np.flatnonzero(drifts[1, path.numbers, 0] == 0):
            if states[place] != rest:
                refuse_two_rests(rest, states[place])
        values = [evaluate(name, f, states, may_overflow=True) for name, f in measures.items()]
        rules = np.hstack([*drifts[:, path.numbers]])
        # A rate is judged against the largest in its state, and a measure against itself.
        largest = np.broadcast_to(abs(rules).max(axis=1, keepdims=True), rules.shape)
        with np.errstate(all="ignore"):
            scales = np.column_stack([largest, *map(abs, values)])
            changes = _changes(np.column_stack([rules, *values]), scales)
            if axis is not None and not (path.ended or paths[axis][1].ended):
                factors.append(_slowing(drifts[:, path.steps], drifts[:, aftermath], axis))
        last = len(states) if path.ended else changes.max(initial=0)
        counts = [walker.jobs[number] for number in path.numbers[: last + 1]]
        depth = max(depth, sum(after > before for before, after in pairwise(counts)))
    finite = all(path.ended for _, path in paths[: walker.width])
    doubtful, overloading = np.min(factors, axis=0).tolist()
    return Survey(depth, math.inf if finite else reach, doubtful, overloading, beginnings)


def survey(search: JobSearch, rest: Any, measures: Mapping[str, Measure], reach: int) -> Survey:
    """Read the rules along paths of ``reach`` jobs, from rest and from the start of ``search``."""
    origins = dict.fromkeys([rest, search.met[0]])
    surveys = [_survey_from(_Walker(state, search), rest, measures, reach) for state in origins]
    depths, reaches, doubtful, overloading, paths = zip(*surveys, strict=True)
    return Survey(max(depths), min(reaches), min(doubtful), min(overloading), paths[0])
