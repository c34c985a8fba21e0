import numpy as np
import pytest
from scipy import stats

from qlib import AccuracyWarning, InputError
from qlib.core.batch_means import lag_one_p_value, run_batches

OPTIONS = {"seed": 3, "batches": 20, "batch_size": 1, "confidence": 0.9}


def replay(values):
    remaining = iter(values)
    return lambda rng, n: {"x": (next(remaining), 1)}


def test_equal_batches_give_students_interval_without_the_first():
    values = np.random.default_rng(0).normal(5, 1, 19)
    fields = run_batches(replay([1e6, *values]), **OPTIONS)
    expected = stats.ttest_1samp(values, 0).confidence_interval(0.9)
    interval = fields["x"] - fields["x_error"], fields["x"] + fields["x_error"]
    assert interval == pytest.approx(tuple(expected), rel=1e-10)


def test_the_lag_one_test_has_its_size():
    samples = np.random.default_rng(0).normal(size=(4000, 19))
    alarms = sum(lag_one_p_value(row - row.mean()) < 0.05 for row in samples)
    fewest, most = stats.binom.interval(0.999, len(samples), 0.05)
    assert fewest <= alarms <= most


def test_a_run_that_has_not_settled_says_so():
    with pytest.warns(AccuracyWarning, match="batch_size"):
        run_batches(replay(range(1, 21)), **OPTIONS)


@pytest.mark.parametrize(
    "bad", [{"seed": -1}, {"batches": 2}, {"batch_size": 0}, {"confidence": 95}]
)
def test_bad_options_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        run_batches(replay([]), **OPTIONS | bad)
