import pandas as pd
import pytest
from numpy.testing import assert_allclose


@pytest.fixture
def read(reproduced):
    return lambda item: pd.read_csv(reproduced / f"data/results/04_priority_lp_bounds/{item}.csv")


@pytest.mark.parametrize("item", ["fig_2", "fig_3", "fig_4", "fig_8"])
def test_probabilities_lie_within_their_bounds(read, item):
    data = read(item)
    assert data["true"].between(data.lower, data.upper).all()


def test_figure_9_ends_at_the_check_values(read):
    last = read("fig_9").query("cutoff == 30")[["lower", "upper", "true"]]
    expected = [[11.1775824, 11.4018643, 11.45484741], [37.2768739, 45.0282019, 39.81351828]]
    assert_allclose(last, expected, rtol=1e-8)


@pytest.mark.parametrize("item", ["fig_5", "fig_6", "fig_7"])
def test_the_thesis_curves_miss_the_truth_on_one_side_only(read, item):
    data = read(item)
    assert (data.lower <= data["true"]).all()
    assert (data.upper < data["true"]).any()
    assert data.simulated.count() == 8


@pytest.mark.parametrize("item", ["extra_true_bounds_5_to_7", "extra_true_bounds_9_to_11"])
def test_the_redrawn_figures_hold_the_truth(read, item):
    data = read(item)
    assert data["case"].nunique() == 3
    assert data["true"].between(data.lower, data.upper).all()


def test_a_long_simulation_refutes_the_thesis_curves(read):
    data, voice = read("extra_long_simulation").itertuples()
    assert data.simulated - data.half_width > data.upper
    assert voice.simulated - voice.half_width > 1.5 * voice.lower


def test_true_bounds_converge_first(read):
    errors = read("extra_convergence").query("cutoff == 50").set_index("method")
    assert errors[["W₁", "W₂"]].idxmin().tolist() == ["true bounds, worse end"] * 2


def test_the_disciplines_rank_as_the_text_says(read):
    waits = read("extra_disciplines").query("load == 0.7").set_index("discipline").iloc[:, 1]
    assert waits.sort_values().index.tolist() == ["preemptive", "cutoff", "nonpreemptive", "fcfs"]
    channels = read("extra_fewest_servers").groupby("discipline").channels.sum()
    assert (channels.idxmin(), channels.idxmax()) == ("preemptive", "fcfs")
