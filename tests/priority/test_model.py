import math
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from references.priority_chains import model_of, thesis_model

from qlib import AccuracyWarning, InputError, PriorityQueue, TooLargeError, UnstableError

GOOD = {"servers": 2, "arrival_rates": [0.5, 0.5], "service_rates": [1, 1]}
MODEL = PriorityQueue(**GOOD)


@pytest.mark.parametrize(
    "change",
    [
        {"servers": 0},
        {"servers": 1.5},
        {"arrival_rates": [1]},
        {"arrival_rates": [-0.1, 0.5]},
        {"arrival_rates": [math.nan, 0.5]},
        {"arrival_rates": [0, 0]},
        {"arrival_rates": [1e-300, 1]},
        {"service_rates": [1, 0]},
        {"service_rates": [1, 1, 1]},
        {"service_rates": [1, 1e13]},
        {"discipline": "lifo"},
        {"reserved_servers": 1},
        {"reserved_servers": None, "discipline": "cutoff"},
        {"reserved_servers": 2, "discipline": "cutoff"},
    ],
)
def test_bad_parameters_are_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        PriorityQueue(**GOOD | change)


@pytest.mark.parametrize("arrival_rates", [[1, 1], [3, 0], [1e300, 1e300]])
def test_overload_is_refused(arrival_rates):
    with pytest.raises(UnstableError, match="load must be below 1"):
        replace(MODEL, arrival_rates=arrival_rates)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: MODEL.solve(method="exakt"), "Did you mean 'exact'"),
        (lambda: MODEL.solve(cutoff=10), "cutoff"),
        (lambda: MODEL.solve(method="kotiah"), "cutoff"),
        (lambda: MODEL.solve(method="kotiah", cutoff=5, tolerance=1e-3), "tolerance"),
        (lambda: MODEL.solve(tolerance=0), "tolerance"),
        (lambda: MODEL.bounds(1), "cutoff"),
        (lambda: MODEL.kotiah_bounds(5, method="glpk"), "method"),
        (lambda: replace(MODEL, discipline="fcfs").bounds(5), "discipline"),
        (lambda: replace(MODEL, discipline="preemptive").limiting_waits(), "discipline"),
        (lambda: MODEL.fewest_servers(target_waits=[1, 0]), "target_waits"),
    ],
)
def test_options_that_do_not_apply_are_errors(call, named):
    with pytest.raises(InputError, match=named):
        call()


@pytest.mark.parametrize(
    "call",
    [
        lambda: replace(MODEL, servers=100_000).solve(),
        lambda: MODEL.bounds(10**30),
        lambda: MODEL.kotiah_bounds(5000),
        lambda: MODEL.balance_equations(10**6),
        lambda: MODEL.solve(method="truncation", cutoff=10**5),
        lambda: model_of(1, 1 - 1e-8, 0.5, 1).solve(tolerance=0.1).number_in_system,
    ],
)
def test_huge_work_is_refused(call):
    with pytest.raises(TooLargeError, match="GB"):
        call()


@pytest.mark.parametrize(
    "options",
    [{}, {"discipline": "preemptive"}, {"discipline": "cutoff", "reserved_servers": 2}],
)
def test_fewest_servers_meets_both_targets_and_one_fewer_does_not(options):
    model, targets = thesis_model(0.2, 0.8, servers=30, **options), np.array([0.5, 10])
    found = model.fewest_servers(target_waits=targets)
    assert (found.mean_wait <= targets).all()
    assert (replace(model, servers=found.servers_needed - 1).solve().mean_wait > targets).any()
    assert found.summary()["servers_needed"] == found.servers_needed


@pytest.mark.parametrize(("target", "needed"), [(100, 3), (0.445, 3), (0.444, 4), (0.086, 5)])
def test_fewest_servers_follows_erlang_c(target, needed):
    """Two erlangs wait 4/9 of a service time on three servers, and 2/23 on four."""
    model = PriorityQueue(servers=9, arrival_rates=[1, 1], service_rates=[1, 1], discipline="fcfs")
    assert model.fewest_servers(target_waits=[target, 1000]).servers_needed == needed


def test_a_target_equal_to_the_wait_warns():
    model = replace(MODEL, discipline="fcfs")
    with pytest.warns(AccuracyWarning, match="equals its target"):
        assert model.fewest_servers(target_waits=[1 / 3, 1 / 3]).servers_needed == 2


def test_the_model_loads_no_heavy_package():
    code = (
        "import sys; from qlib import PriorityQueue;"
        "sys.exit(any(name in sys.modules for name in ('pulp', 'pandas', 'matplotlib')))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
