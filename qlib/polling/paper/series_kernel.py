"""One term of the recursion, worked out a block of states at a time.

The pieces are plain functions that Numba can compile into the kernel, so that the same source runs
on mpmath's numbers. Equations (P...) are those of docs/methods/polling.md.

A *block* is a run of indices within one level, and a *lane* is one place in it. Sums are kept by
lane, so that the processor can add many at once. lattice.py explains levels, indices and stretches,
and flow_steps.py registers, gates and ports.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from qlib.core.results import Floats, Ints
from qlib.numerics.arithmetic import Numbers, add_product
from qlib.numerics.compiling import kernel
from qlib.polling.paper.flow_steps import Routes
from qlib.polling.paper.lattice import Lattice

# The means kept for each queue, with L its jobs in waiting and S = 1 while it is being served:
# L, L(L - 1), LS, S, whether it is full, and the weights of ``late_job_weights``.
WAITING, PAIRS, WAITING_IN_SERVICE, IN_SERVICE, FULL, LATE = range(6)
MEASURES = 6

# Nothing here allocates, and counting references to every slice would cost more than the sums.
_piece: Any = register_jitable(_nrt=False, no_cfunc_wrapper=True)

# Unsigned, which spares each access the test for a negative index.
Stretches = NDArray[np.uint64]


class Rules(NamedTuple):
    """The model, as arrays."""

    routes: Routes
    buffers: Ints  # [queue]: its places, or 2^31
    served: Ints  # [phase]: its queue, or s for a switch-over
    arrivals: Numbers  # [queue]: its arrival rate at x = 1
    gains: Numbers  # [phase]: 1 / (α × its rate)
    lateness: Floats  # [phase]: its weight in the measure LATE
    keep: Any  # β / α


class Store(NamedTuple):
    """What all threads share."""

    lattice: Lattice
    coefficients: Numbers  # by level, then phase, then index
    ports: Numbers  # [port, index]: the services that end one level up


class Scratch(NamedTuple):
    """One thread's working space. The last axis runs over the states of a block."""

    flow: Numbers  # the registers of ``Routes``
    admitted: Numbers  # minus the rate of the arrivals that find room
    shares: Numbers  # the probability of each queue's being in service, of switching, and of all
    lanes: Numbers  # [queue, measure]: running sums
    jobs: Floats  # [queue]: its length
    gates: NDArray[np.bool_]  # [gate]: whether it is open
    stretches: Stretches  # [queue]: see _stretches


class _Block(NamedTuple):
    level: int
    low: int  # the first index
    size: int


@_piece
def _offset(lattice: Lattice, level: int, phase: int, phases: int) -> int:
    """Where the coefficient of index 0 is stored, or would be."""
    first, stop = lattice.first[level], lattice.stop[level]
    return phases * lattice.start[level] + phase * (stop - first) - first


@_piece
def _clear(rows: Numbers, size: int, zero: Any) -> None:
    for row in rows:
        for i in range(size):
            row[i] = zero


@_piece
def _add(target: Numbers, weight: Any, source: Numbers, size: int) -> None:
    for i in range(size):
        target[i] = add_product(target[i], weight, source[i])


@_piece
def _stretches(block: _Block, lattice: Lattice, j: int, found: Stretches) -> None:
    """List as (i, index of n - e_j, length) the stretches with n_j > 0, ending with length 0.

    Their neighbours are consecutive, and scattered access would be many times slower.
    """
    level, low, size = block
    last = j == len(lattice.counts) - 1
    if last:
        size = min(size, lattice.stop[level - 1] - low) if level else 0
    lengths, below, counts = (
        lattice.stretch[j, low:],
        lattice.below[j, low:],
        lattice.counts[j, low:],
    )
    i = row = 0
    while i < size:
        length = min(int(lengths[i]), size - i)
        found[row, 0], found[row, 1], found[row, 2] = i, below[i], length
        row += last or counts[i] > 0
        i += length
    found[row, 2] = 0


@_piece
def _add_stretches(
    target: Numbers, weight: Any, source: Numbers, stretches: Stretches, downward: int
) -> None:
    """Add to each n its n - e_j in ``source`` or, if ``downward``, the other way round."""
    for stretch in stretches:
        if not stretch[2]:
            break
        to, start = stretch[downward], stretch[1 - downward]
        for i in range(stretch[2]):
            target[to + i] = add_product(target[to + i], weight, source[start + i])


@_piece
def _count(jobs: Floats, busy: Any, empty: Any, counts: Any, offset: int, sign: int) -> None:
    for i in range(len(counts)):
        n = offset + sign * counts[i]
        jobs[i], busy[i], empty[i] = n, n > 0, n == 0


@_piece
def _count_jobs(block: _Block, store: Store, rules: Rules, scratch: Scratch) -> None:
    """Fill in what depends only on n: the lengths, gates, stretches and admitted arrivals."""
    level, low, size = block
    s, admitted, zero = len(rules.arrivals), scratch.admitted, rules.keep * 0
    for i in range(size):
        admitted[i] = zero
    for j in range(s):
        counts, rate, buffer = store.lattice.counts[j, low:], rules.arrivals[j], rules.buffers[j]
        jobs, busy, empty = scratch.jobs[j], scratch.gates[j], scratch.gates[s + j]
        offset, sign = (level, -1) if j == s - 1 else (0, 1)
        _count(jobs, busy, empty, counts[:size], offset, sign)
        _stretches(block, store.lattice, j, scratch.stretches[j])
        for i in range(size):
            admitted[i] = add_product(admitted[i], -1.0, rate if jobs[i] < buffer else zero)


@_piece
def _gather(block: _Block, store: Store, rules: Rules, scratch: Scratch) -> None:
    """The right side of (P11): the net flow of arrivals, and the services that ended above."""
    level, low, size = block
    phases, admitted, zero = len(rules.gains), scratch.admitted, rules.keep * 0
    for phase in range(phases):
        flow = scratch.flow[phase]
        own = store.coefficients[_offset(store.lattice, level, phase, phases) + low :]
        lower = store.coefficients[_offset(store.lattice, max(level - 1, 0), phase, phases) :]
        for i in range(size):
            flow[i] = add_product(zero, admitted[i], own[i])
        for j in range(len(rules.arrivals)):
            _add_stretches(flow, rules.arrivals[j], lower, scratch.stretches[j], 0)
    for port in range(len(store.ports)):
        flow, ended = scratch.flow[phases + port], store.ports[port, low:]
        for i in range(size):
            flow[i] = ended[i]
            ended[i] = zero
    _clear(scratch.flow[phases + len(store.ports) :], size, zero)


@_piece
def _route(block: _Block, store: Store, routes: Routes, scratch: Scratch) -> None:
    """Solve (P11) for these states, and hand their ending services to the level below."""
    size = block.size
    for step in range(len(routes.steps)):
        target, source = scratch.flow[routes.steps[step, 0]], scratch.flow[routes.steps[step, 1]]
        gate, weight = scratch.gates[routes.steps[step, 2]], routes.step_weights[step]
        # Adding 0 is quicker than passing a lane over, since masked stores are slow.
        zero = weight * 0
        for i in range(size):
            target[i] = add_product(target[i], weight if gate[i] else zero, source[i])
    for step in range(len(routes.exits)):
        port, phase, j = routes.exits[step]
        ended, source = store.ports[port], scratch.flow[phase]
        _add_stretches(ended, routes.exit_weights[step], source, scratch.stretches[j], 1)


@_piece
def _update(block: _Block, store: Store, rules: Rules, scratch: Scratch) -> None:
    """(P10), and the new coefficients summed by what the server is doing."""
    level, low, size = block
    phases, keep, zero = len(rules.gains), rules.keep, rules.keep * 0
    _clear(scratch.shares, size, zero)
    for phase in range(phases):
        flow = scratch.flow[phase]
        own = store.coefficients[_offset(store.lattice, level, phase, phases) + low :]
        gain, lateness, j = rules.gains[phase], rules.lateness[phase], rules.served[phase]
        for i in range(size):
            own[i] = add_product(add_product(zero, keep, own[i]), gain, flow[i])
        _add(scratch.shares[j], 1.0, own, size if level else 0)
        _add(scratch.lanes[j, LATE], lateness, own, size if lateness else 0)


@_piece
def _add_moments(lanes: Numbers, jobs: Floats, share: Numbers, total: Numbers, size: int) -> None:
    """(3.6), for the jobs in waiting, so that no service time has to be subtracted later."""
    waiting, pairs, in_service = lanes[WAITING], lanes[PAIRS], lanes[WAITING_IN_SERVICE]
    for i in range(size):
        mean = add_product(-share[i], jobs[i], total[i])
        waiting[i] = add_product(waiting[i], 1.0, mean)
        pairs[i] = add_product(pairs[i], jobs[i] - 1, add_product(mean, -1.0, share[i]))
    for i in range(size):
        in_service[i] = add_product(in_service[i], jobs[i] - 1, share[i])


@_piece
def _measure(block: _Block, rules: Rules, scratch: Scratch) -> None:
    """Add the block's share of each of the ``MEASURES`` to the lanes."""
    level, _, size = block
    s, lanes, total = len(rules.arrivals), scratch.lanes, scratch.shares[-1]
    for j in range(s + 1):
        _add(total, 1.0, scratch.shares[j], size)
        _add(lanes[j, IN_SERVICE], 1.0, scratch.shares[j], size)
    for j in range(s):
        jobs = scratch.jobs[j]
        _add_moments(lanes[j], jobs, scratch.shares[j], total, size)
        lane, buffer = lanes[j, FULL], rules.buffers[j]
        for i in range(size if buffer <= level else 0):
            if jobs[i] == buffer:
                lane[i] = add_product(lane[i], 1.0, total[i])


@kernel(nogil=True, _nrt=False, no_cfunc_wrapper=True)
def advance(spans: Ints, store: Store, rules: Rules, scratch: Scratch, sums: Numbers) -> None:
    """Renew the coefficients in each span (level, low, high), and add their means to ``sums``."""
    width = len(scratch.admitted)
    for span in range(len(spans)):
        level, first, stop = spans[span]
        for low in range(first, stop, width):
            block = _Block(level, low, min(width, stop - low))
            _count_jobs(block, store, rules, scratch)
            _gather(block, store, rules, scratch)
            _route(block, store, rules.routes, scratch)
            _update(block, store, rules, scratch)
            _measure(block, rules, scratch)
    for j in range(len(sums)):
        _clear_into(sums[j], scratch.lanes[j], rules.keep * 0)


@_piece
def _clear_into(sums: Numbers, lanes: Numbers, zero: Any) -> None:
    """Add up the lanes in ``sums``, and empty them."""
    for i in range(lanes.shape[1]):
        for measure in range(MEASURES):
            sums[measure] = add_product(sums[measure], 1.0, lanes[measure, i])
            lanes[measure, i] = zero


@kernel
def normalise(parts: Numbers, coefficients: Numbers, at_rest: Numbers, sums: Numbers) -> None:
    """Add up the ``parts`` in ``sums``, and fix the empty states by (3.4)."""
    excess = at_rest[0] * 0
    for j in range(len(sums)):
        for part in range(len(parts)):
            for measure in range(MEASURES):
                sums[j, measure] = add_product(sums[j, measure], 1.0, parts[part, j, measure])
        excess = add_product(excess, 1.0, sums[j, IN_SERVICE])
    # The empty states are known up to a multiple of their distribution at load 0.
    for phase in range(len(at_rest)):
        excess = add_product(excess, 1.0, coefficients[phase])
    for phase in range(len(at_rest)):
        coefficients[phase] = add_product(coefficients[phase], -excess, at_rest[phase])
