"""Answers for the retrial queue that owe nothing to the library's solvers."""

from fractions import Fraction
from itertools import product

import mpmath


def transitions(lam, mu, gamma, k1, k2):
    for i, j in product(range(k1 + 1), range(k2 + 1)):
        if i < k1:
            yield (i, j), (i + 1, j), lam
        elif j < k2:
            yield (i, j), (i, j + 1), lam
        if i > 0:
            yield (i, j), (i - 1, j), mu
        if i < k1 and j > 0:
            yield (i, j), (i + 1, j - 1), j * gamma


def rational_solution(lam, mu, gamma, k1, k2):
    """State reduction on the whole chain, in exact fractions."""
    states = list(product(range(k1 + 1), range(k2 + 1)))
    rate = {state: {} for state in states}
    for source, target, value in transitions(*map(Fraction, (lam, mu, gamma)), k1, k2):
        rate[source][target] = value
    for position in range(len(states) - 1, 0, -1):
        gone, kept = states[position], states[:position]
        exits = {target: rate[gone][target] for target in kept if target in rate[gone]}
        outflow = sum(exits.values())
        for source in (source for source in kept if gone in rate[source]):
            rate[source][gone] /= outflow
            for target, value in exits.items():
                rate[source][target] = rate[source].get(target, 0) + rate[source][gone] * value
    p = {states[0]: Fraction(1)}
    for state in states[1:]:
        p[state] = sum(p[source] * rate[source].get(state, 0) for source in p)
    total = sum(p.values())
    return {state: value / total for state, value in p.items()}


def shooting_solution(lam, mu, gamma, k1, k2, digits):
    """Each row marched from its left edge, subtractions and all, at a precision that bears them."""
    with mpmath.workdps(digits):
        lam, mu, gamma = map(mpmath.mpf, (lam, mu, gamma))
        rows, above, full = [], [0] * (k1 + 1), mpmath.mpf(1)
        for j in range(k2, -1, -1):

            def march(first, feed, j=j, above=above):
                row = [first, (lam + j * gamma) * first / mu]
                for i in range(1, k1):
                    inflow = lam * row[i - 1] + feed * above[i - 1]
                    row.append(((lam + mu + j * gamma) * row[i] - inflow) / mu)
                return row

            feed = (j + 1) * gamma
            free, forced = march(1, 0), march(0, feed)
            weight = (full - forced[k1]) / free[k1]
            row = [weight * a + b for a, b in zip(free, forced, strict=True)]
            outflow = (mu + (lam if j < k2 else 0)) * row[k1]
            full = (outflow - lam * row[k1 - 1] - feed * above[k1 - 1]) / lam
            rows.insert(0, above := row)
        total = mpmath.fsum(value for row in rows for value in row)
        return {(i, j): value / total for j, row in enumerate(rows) for i, value in enumerate(row)}
