import pandas as pd
from numpy.testing import assert_allclose

RESULTS = "data/results/02_multiserver_two_node"


def test_the_example_matrices_are_generators_of_the_printed_sizes(reproduced):
    for number, size in enumerate([46, 58, 35, 36], start=1):
        rows = pd.read_csv(reproduced / RESULTS / f"fig_4_{number}.csv").groupby("from")["rate"]
        assert_allclose(rows.sum(), [0] * size, atol=1e-9)


def test_the_curves_pass_through_the_check_values(reproduced):
    found = [
        pd.read_csv(reproduced / RESULTS / f"{item}.csv", index_col=[0, 1]).loc[(curve, 2)].item()
        for item, curve in [
            ("fig_6_2", "(1, 0.5, 0.25)"),
            ("fig_6_4", "(1, 0.5, 0.25)"),
            ("fig_6_6", 20),
        ]
    ]
    assert_allclose(found, [2.619189011, 4.135951402, 13.357863957], rtol=1e-9)


def test_stiff_rates_slow_the_iteration_but_do_not_change_its_answer(reproduced):
    table = pd.read_csv(reproduced / RESULTS / "extra_stiff_rates.csv", index_col="s")
    assert table.at[1000, "sweeps"] > 100_000
    assert_allclose(table["wait by Gauss-Seidel"], table["wait by elimination"], rtol=1e-9)
