import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

RESULTS = "data/results/05_polling_power_series"


def test_table_6_has_four_certain_decimals(reproduced):
    table = pd.read_csv(reproduced / RESULTS / "table_6.csv", index_col="order")
    assert (table["largest error"] < 5e-5).all()
    check_values = [[1.65498, 1.54883, 9.54596, 7.58646], [1.67178, 1.49996, 9.54521, 7.58487]]
    assert_allclose(table.loc[["ABCD", "ACDB"]].iloc[:, :4], check_values, rtol=0, atol=1e-5)


def test_the_known_errors_are_those_of_tables_3_and_6_and_the_indicator(reproduced):
    findings = pd.read_csv(reproduced / RESULTS / "comparison.csv")
    wrong = findings[findings.verdict == "known misprint"]
    assert wrong["item"].value_counts().to_dict() == {"table_6": 9, "table_3": 1, "claims": 1}


def test_the_estimate_lies_above_the_true_error_at_every_length(reproduced):
    errors = pd.read_csv(reproduced / RESULTS / "extra_convergence.csv")
    assert (errors["median of the deep columns"] < errors["its error estimate"]).all()


def test_the_simulated_points_lie_on_the_curves(reproduced):
    for name in "switchover", "service_times", "k_limited", "buffers":
        points = pd.read_csv(reproduced / RESULTS / f"extra_{name}.csv").dropna()
        solved = points["loss_probability" if name == "buffers" else "mean_wait"]
        assert len(points) >= 3
        assert (abs(points.simulated - solved) < 2 * points.half_width).all()


def test_the_best_schedule_moves_inward_with_the_switch_over_time(reproduced):
    optima = pd.read_csv(reproduced / RESULTS / "extra_optima.csv")
    assert optima.loc[0, ["q1", "q2"]].tolist() == [0, 1]
    assert (np.diff(optima.q1) >= 0).all()
    assert 0 < optima.q1.iloc[-1] < 1
