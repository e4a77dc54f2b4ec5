import pandas as pd
import pytest

from jaxocc import datasets


@pytest.fixture
def data(shared, monkeypatch):
    monkeypatch.setenv("JAXOCC_DATA", str(shared / "data" / "originals"))
    return shared / "data"


@pytest.mark.parametrize(
    ("name", "added"), [("swiss_crossbill", {}), ("water_voles", {}), ("two_forests", {"season": 2015})]
)
def test_a_data_set_matches_its_tidy_table(data, name, added):
    tidy = pd.read_csv(data / name / "visits.csv").assign(**added)
    visits = datasets.load(name)._tables["visits"].frame
    assert set(visits) == set(tidy)
    tidy, visits = (
        each[tidy.columns].sort_values(["site", "season", "survey"], ignore_index=True) for each in (tidy, visits)
    )
    for column in tidy:  # the tables are rounded, and their elev2 is the square of a rounded value
        rounding = {"x": 0.51, "y": 0.51, "elev2": 3e-4}.get(column, 5.1e-5)
        pd.testing.assert_series_equal(visits[column], tidy[column], check_dtype=False, rtol=0, atol=rounding)
