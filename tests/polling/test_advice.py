"""Each refusal and warning gives advice. Followed, every piece of it leads to an answer."""

from dataclasses import replace

import numpy as np
import pytest
from references.polling_models import TABLE_1

from qlib import AccuracyWarning, PhaseType, PollingSystem, QlibError, limits

fit = PhaseType.fit
LIGHT = {"arrival_rates": [0.2, 0.1], "service_rates": [1, 2], "bernoulli": [0, 0]}
ONE = {"arrival_rates": [0.5], "service_rates": [1], "bernoulli": [0]}
MOVES = {"switchover_times": [fit(2, 1)] * 2}
GATED = {"gated": [True, False], "bernoulli": None}
CONSTANT = {"switchover_times": [fit(1, 0)] * 2}
ERLANG = {"switchover_times": [fit(1, 0.25)] * 2}
SERIES, DIRECT, AUTO = ({"method": method} for method in ("series", "direct", "auto"))
SEARCH = {"task": "optimal_bernoulli", "weights": [1, 2], "tolerance": 0.01}
SIMULATE = {"task": "simulate", "seed": 1}
CROWDED = {"arrival_rates": [0.2, 5], "buffers": [None, 2]}
MANY = {
    "arrival_rates": [0.02] * 6,
    "service_rates": [1] * 6,
    "bernoulli": [0] * 6,
    "memory_gb": 0.003,
}

# What is asked, as changes to LIGHT; then each piece of advice, and the change that follows it.
CASES = [
    ({"service_times": [fit(1, 1)] * 2}, {"leave the other None": {"service_rates": None}}),
    ({"service_limits": [3, None]}, {"set it to 1": {"bernoulli": [1, 0]}}),
    (
        MOVES,
        {
            "Lower arrival_rates": {"arrival_rates": [0.1, 0.1]},
            "or switchover_times": {"switchover_times": [fit(1, 1)] * 2},
            "raise its bernoulli": {"bernoulli": [0.5, 0]},
        },
    ),
    (
        MOVES | {"bernoulli": None, "service_limits": [1, 1]},
        {"or service_limits": {"service_limits": [2, 1]}},
    ),
    (GATED | SERIES, {"leave out gated": {"gated": None}, "no method": AUTO}),
    (GATED | DIRECT, {"leave out gated": {"gated": None}, "no method": AUTO}),
    (GATED | {"terms": 40}, {"no method, terms": {"terms": None}}),
    (GATED | {"buffers": [3, 3]}, {"leave out gated": {"gated": None}, "simulate()": SIMULATE}),
    (GATED | SEARCH, {"leave out gated": {"gated": None}}),
    (CONSTANT, {"fit(mean, 0.25)": ERLANG, "simulate()": SIMULATE}),
    (CONSTANT | {"task": "power_series", "terms": 5}, {"fit(mean, 0.25)": ERLANG}),
    (
        {"method": "branching"},
        {"leave out bernoulli": {"bernoulli": None}, "leave out method": AUTO},
    ),
    (
        {"arrival_rates": [1e3, 2e3], "bernoulli": None, "buffers": [120, 120]} | DIRECT,
        {"smaller buffers": {"buffers": [20, 20]}, "less far apart": {"service_rates": [1e3, 1e3]}},
    ),
    (CROWDED | SERIES, {"solve(method='direct')": DIRECT}),
    (CROWDED | SEARCH, {"every entry of buffers finite": {"buffers": [5, 2]}}),
    (
        CROWDED | {"arrival_rates": [0.75, 5]},
        {
            "Lower its arrival rate": {"arrival_rates": [0.3, 5]},
            "serve it exhaustively": {"bernoulli": [1, 0]},
            "give it a buffer": {"buffers": [9, 2]},
        },
    ),
    (
        {"arrival_rates": [1.5, 0.1], "bernoulli": None, "buffers": [40, None]},
        {
            "a finite buffer at every queue": {"buffers": [40, 20]},
            "a lower load": {"arrival_rates": [0.5, 0.1]},
        },
    ),
    (
        DIRECT | {"arrival_rates": [0.5, 0.2], "memory_gb": 3e-4},
        {"raise the limits": {"memory_gb": 1}},
    ),
    (DIRECT | {"memory_gb": 3e-4}, {"higher qlib.limits": {"memory_gb": 1}}),
    (MANY, {"queues": LIGHT, "simulate()": SIMULATE}),
    (MANY | DIRECT, {"fewer queues": LIGHT, "simulate()": SIMULATE}),
    (
        {"buffers": [10**5] * 2} | DIRECT,
        {"smaller buffers": {"buffers": [9, 9]}, "simulate()": SIMULATE},
    ),
    (
        {"bernoulli": None, "service_limits": [10**9, 1]},
        {"None for limits": {"service_limits": [None, 1]}, "simulate()": SIMULATE},
    ),
    ({"terms": 10**6}, {"fewer terms": {"terms": 40}}),
    (ONE | {"digits": 10**12}, {"digits": {"digits": 20}}),
    (SERIES | {"memory_gb": 1e-6}, {"raise qlib.limits.memory_gb": {"memory_gb": 1}}),
    (
        {"arrival_rates": [0.4, 4000], "service_rates": [1, 1e4]}
        | {"task": "power_series", "terms": 120, "mapping": 0},
        {"raise it": {"mapping": 1e4}, "leave it out": {"mapping": None}},
    ),
    (
        {"buffers": [25] * 3, "arrival_rates": [0.1] * 3, "service_rates": [1] * 3}
        | {"bernoulli": None, "seconds": 1e-9, **DIRECT},
        {"smaller buffers": {"buffers": [3] * 3}, "raise qlib.limits.seconds": {"seconds": 100}},
    ),
    (
        SIMULATE | {"switchover_times": [fit(1e-12, 1)] * 2},
        {"this short to 0": {"switchover_times": [fit(0, 1)] * 2}},
    ),
    ({"terms": 5}, {"more terms": {"terms": 40}}),
    ({"tolerance": 1e-25}, {"a larger tolerance": {"tolerance": 1e-9}, "simulate()": SIMULATE}),
    (
        ONE | {"tolerance": 1e-11, "digits": 10},
        {"more digits": {"digits": 25}},
    ),
    (SERIES | {"seconds": 1e-9}, {"higher qlib.limits": {"seconds": 100}}),
    (DIRECT | {"tolerance": 1e-25, "buffers": [3, 3]}, {"a larger tolerance": {"tolerance": 1e-9}}),
    ({"bernoulli": None, "tolerance": 1e-25}, {"a larger tolerance": {"tolerance": 1e-9}}),
    (SEARCH | {"seconds": 1e-9}, {"higher qlib.limits": {"seconds": 100}}),
]


def ask(monkeypatch, task="solve", memory_gb=4, seconds=100, **given):
    monkeypatch.setattr(limits, "memory_gb", memory_gb)
    monkeypatch.setattr(limits, "seconds", seconds)
    model = {name: given.pop(name) for name in vars(TABLE_1).keys() & given.keys()}
    if task == "simulate":
        given = {name: given[name] for name in SIMULATE.keys() & given.keys()}
    return getattr(PollingSystem(**model), task)(**given)


@pytest.mark.parametrize(("asked", "advice"), CASES, ids=[", ".join(case[1]) for case in CASES])
def test_the_advice_works(asked, advice, monkeypatch):
    with pytest.raises((QlibError, AccuracyWarning)) as refusal:
        ask(monkeypatch, **LIGHT | asked)
    for words, change in advice.items():
        assert words in str(refusal.value)
        answer = ask(monkeypatch, **LIGHT | asked | change)
        values = answer.mean_wait if hasattr(answer, "mean_wait") else answer.coefficients()
        assert np.isfinite(values).all()


def test_a_direct_solve_does_not_advise_digits_which_it_would_refuse():
    with pytest.warns(AccuracyWarning) as caught:
        replace(TABLE_1, buffers=[3, 3]).solve(tolerance=1e-25)
    assert "digits" not in str(caught[0].message)
