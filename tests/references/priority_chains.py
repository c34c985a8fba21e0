"""Solutions of the priority queue that share nothing with the library."""

import mpmath
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qlib import PriorityQueue


def thesis_model(load, alpha, servers=4, **options):
    """The thesis's system, with a fraction ``alpha`` of the arrivals in class 0."""
    total = load * servers / (5 * alpha + 120 * (1 - alpha))
    return PriorityQueue(
        servers=servers,
        arrival_rates=[alpha * total, (1 - alpha) * total],
        service_rates=[1 / 5, 1 / 120],
        **options,
    )


def model_of(servers, load, share, ratio, unit=1.0, **options):
    """Class 0 brings ``share`` of the load, and is served ``ratio`` times as fast."""
    offered = servers * load
    return PriorityQueue(
        servers=servers,
        arrival_rates=[offered * share * ratio * unit, offered * (1 - share) * unit],
        service_rates=[ratio * unit, unit],
        **options,
    )


def _settled(model, s0, s1, q0, q1):
    """The states, with their chances, after whoever may start has started."""
    s, (lam0, lam1) = model.servers, model.arrival_rates
    if model.discipline == "fcfs":
        # The class of a waiting customer need not be drawn until he starts.
        if s0 + s1 < s and q0 + q1:
            rest, chance = q0 + q1 - 1, lam0 / (lam0 + lam1)
            return [((s0 + 1, s1, 0, rest), chance), ((s0, s1 + 1, 0, rest), 1 - chance)]
        return [((s0, s1, 0, q0 + q1), 1)]
    n0, n1 = s0 + q0, s1 + q1
    if model.discipline == "preemptive":
        s0 = min(n0, s)
        s1 = min(n1, s - s0)
    else:
        s0 = min(n0, s - s1)
        s1 = max(s1, min(n1, s - (model.reserved_servers or 0) - s0))
    return [((s0, s1, n0 - s0, n1 - s1), 1)]


def brute_force(model, most):
    """The mean waits and p(n) when arrivals are lost at ``most`` customers."""
    (lam0, lam1), (mu0, mu1) = model.arrival_rates, model.service_rates
    states, index, moves = [(0, 0, 0, 0)], {(0, 0, 0, 0): 0}, []
    for i, (s0, s1, q0, q1) in enumerate(states):
        room = s0 + s1 + q0 + q1 < most
        for rate, change in [
            (lam0 * room, (s0, s1, q0 + 1, q1)),
            (lam1 * room, (s0, s1, q0, q1 + 1)),
            (s0 * mu0, (s0 - 1, s1, q0, q1)),
            (s1 * mu1, (s0, s1 - 1, q0, q1)),
        ]:
            for target, chance in _settled(model, *change) if rate else []:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                moves += [(-rate * chance, index[target], i), (rate * chance, i, i)]
    rates, rows, columns = zip(*moves, strict=True)
    matrix = sparse.csc_array((rates, (rows, columns)))
    factors = splu(matrix[1:, 1:], "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    x = np.append(1, factors.solve(-matrix[1:, [0]].toarray().ravel()))
    x /= x.sum()
    states = np.array(states)
    queues = x @ states[:, 2:]
    fcfs = model.discipline == "fcfs"
    waits = np.full(2, queues.sum() / (lam0 + lam1)) if fcfs else queues / [lam0, lam1]
    return waits, np.bincount(states.sum(axis=1), x)


def _passage(model, z):
    """E[z^(class 1 arrivals); last phase] as the class 0 queue falls by one; and its R matrix."""
    s = model.servers
    lam0, lam1, mu0, mu1 = map(mpmath.mpf, (*model.arrival_rates, *model.service_rates))
    g, k = mpmath.zeros(s + 1), mpmath.zeros(s + 1)
    for i in reversed(range(s + 1)):
        k[i, i] = b = lam0 + lam1 * (1 - z) + i * mu0 + (s - i) * mu1
        g[i, i] = b * (1 - mpmath.sqrt(1 - 4 * lam0 * i * mu0 / b**2)) / (2 * lam0)
        for j in range(i + 1, s + 1):
            inner = mpmath.fsum(g[i, m] * g[m, j] for m in range(i + 1, j))
            direct = (s - i) * mu1 if j == i + 1 else 0
            g[i, j] = (direct + lam0 * inner) / (b - lam0 * (g[i, i] + g[j, j]))
    return k - lam0 * g


def _kernel(model, z):
    """z times minus the generating function of the chain with q0 = 0."""
    s, (mu0, mu1) = model.servers, map(mpmath.mpf, model.service_rates)
    kernel = z * _passage(model, z)
    for i in range(s + 1):
        kernel[i, i] -= (s - i) * mu1
        if i:
            kernel[i, i - 1] -= i * mu0
    return kernel


def _null_vector(model, z):
    """Solve rows s to 1 of the Hessenberg kernel; what is left in row 0 vanishes at a root."""
    kernel, v = _kernel(model, z), mpmath.zeros(model.servers + 1, 1)
    v[model.servers] = 1
    for i in range(model.servers, 0, -1):
        v[i - 1] = -(kernel[i, :] * v)[0] / kernel[i, i - 1]
    return v, (kernel[0, :] * v)[0]


def _roots(model):
    """The kernel's s - 1 roots inside the unit circle, besides 0, by Muller's method."""
    roots = []

    def deflated(z):
        return _null_vector(model, z)[1] / mpmath.fprod(z - root for root in [0, 1, *roots])

    rng = np.random.default_rng(0)
    for _ in range(500):
        if len(roots) == model.servers - 1:
            return roots
        starts = [1 / (1 + mpmath.exp(t)) for t in rng.uniform(-9, 9) + rng.normal(size=3) / 4]
        z = mpmath.findroot(deflated, starts, solver="muller", verify=False, maxsteps=40)
        if abs(z) < 1 and abs(deflated(z)) < 1e-80 * abs(deflated(z + 1e-9)):
            roots.append(z)
    raise AssertionError("the roots were not all found")


def _boundary(model):
    """p(n) for n < s; and, as a function of z, the transforms of the states with q0 = 0, and R."""
    s = model.servers
    lam0, lam1, mu0, mu1 = map(mpmath.mpf, (*model.arrival_rates, *model.service_rates))
    # Unknowns: the states (n, s0) below s, then the flows down into those with n = s - 1.
    states = [(n, j) for n in range(s) for j in range(n + 1)]
    at = {state: i for i, state in enumerate(states)}
    count = len(states)
    equations, source = mpmath.zeros(count + s), mpmath.zeros(count + s, s + 1)
    leaving = mpmath.zeros(count + s, s + 1)
    for (n, j), i in at.items():
        moves = [(lam0, n + 1, j + 1), (lam1, n + 1, j), (j * mu0, n - 1, j - 1)]
        for rate, m, k in [*moves, ((n - j) * mu1, n - 1, j)]:
            equations[i, i] -= rate
            if m == s:
                source[i, k] = rate
            elif rate:
                equations[at[m, k], i] += rate
        equations[count, i] = s - n
    for j in range(s):
        equations[at[s - 1, j], count + j] = leaving[count + j, j] = 1
    for row, z in enumerate(_roots(model), start=count + 1):
        v = _null_vector(model, z)[0]
        equations[row, :] = ((z * source - leaving) * v / mpmath.norm(v)).T
    right = mpmath.zeros(count + s, 1)
    right[count] = s - lam0 / mu0 - lam1 / mu1
    x = mpmath.lu_solve(equations, right).T

    def transforms(z):
        at_zero = x * (z * source - leaving) * _kernel(model, z) ** -1
        return at_zero, lam0 * _passage(model, z) ** -1

    return [mpmath.fsum(x[at[n, j]] for j in range(n + 1)) for n in range(s)], transforms


def by_roots(model):
    """Non-preemptive waits, and p(n) for n < s, from the kernel's roots, in 120 digits."""
    with mpmath.workdps(120):
        s, (lam0, lam1) = model.servers, model.arrival_rates
        levels, transforms = _boundary(model)

        def means(z):
            """The transforms of P(all busy) and of q0."""
            at_zero, r = transforms(z)
            tail, ones = (mpmath.eye(s + 1) - r) ** -1, mpmath.ones(s + 1, 1)
            return (at_zero * tail * ones)[0], (at_zero * r * tail**2 * ones)[0]

        step = mpmath.mpf(10) ** -30
        (near, queue), (far, _) = means(1 - step), means(1 - 2 * step)
        waits = [queue / lam0, (near - far) / step / lam1]
        return np.array(waits, dtype=complex).real, np.array(levels, dtype=complex).real


def far_tail(model, counts):
    """Non-preemptive p(n) for the given n >= s, by the trapezoidal rule in 200 digits."""
    with mpmath.workdps(200):
        s, nodes = model.servers, 2 * (max(counts) // 2 + 1)
        transforms = _boundary(model)[1]
        # Terms a whole turn further on are damped by 1e-30. That leaves 20 digits of p = 1e-150.
        log_radius = -30 * mpmath.log(10) / nodes
        sums = [0] * len(counts)
        for k in range(nodes // 2):
            z = mpmath.exp(log_radius + 1j * mpmath.pi * (2 * k + 1) / nodes)
            at_zero, r = transforms(z)
            value = (at_zero * mpmath.lu_solve(mpmath.eye(s + 1) - z * r, [1] * (s + 1)))[0]
            sums = [total + value * z ** (s - n) for total, n in zip(sums, counts, strict=True)]
        return np.array([float(2 * total.real / nodes) for total in sums])
