import pandas as pd

RESULTS = "data/results/03_overflow_decomposition"


def test_table_1_has_printed_and_measured_times(reproduced):
    table = pd.read_csv(reproduced / RESULTS / "table_1.csv", index_col="K")
    assert table.loc[20, ["whole, printed", "partial, printed"]].tolist() == [333.5, 3.9]
    assert len(table) == 12
    assert (table[["partial", "stable"]] > 0).all(axis=None)


def test_the_printed_times_grow_more_slowly_than_claimed(reproduced):
    growth = pd.read_csv(reproduced / RESULTS / "extra_timing_growth.csv", index_col="column")
    assert 4.5 < growth.at["whole, printed", "fitted"] < 5.5
    assert 2.5 < growth.at["partial, printed", "fitted"] < 3.5


def test_only_the_stable_method_keeps_its_digits(reproduced):
    errors = pd.read_csv(reproduced / RESULTS / "extra_rounding.csv").groupby("method").error.max()
    assert errors.pop("stable") < 1e-14
    assert (errors > 1).all()
