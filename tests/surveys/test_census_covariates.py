"""A census's covariates, and pins with several hits."""

import pandas as pd
import pytest

from jaxocc import Census, InputError, JaxoccWarning, Multistate
from jaxocc.fitting.config import read_config
from tests.multistate.formula_cases import experiment

pytestmark = pytest.mark.filterwarnings("ignore::jaxocc.JaxoccWarning")


def test_other_columns_are_kept_and_survive_storage():
    census = Census(
        experiment().rename(columns={"quadrat": "plot", "state": "plant"}), {"quadrat": "plot", "state": "plant"}
    )
    assert "Covariates: warmed, observer\n" in repr(census) and census.points["warmed"].equals(experiment()["warmed"])
    assert Census._restore(*census._stored()).points.equals(census.points)
    assert list(Multistate(census, transition="(1 | plot)")._variables().coords["transition_plot_level"]) == [
        1,
        2,
        3,
        4,
    ]


def test_tables_are_joined_by_their_keys_in_a_config(tmp_path):
    experiment().drop(columns="warmed").to_csv(tmp_path / "points.csv", index=False)
    pd.DataFrame({"Quadrat": [4, 3, 2, 1, 9], "grazed": ["no", "yes", "yes", "no", "no"]}).to_csv(
        tmp_path / "plots.csv", index=False
    )
    pd.DataFrame({"point": range(16), "height": range(16)}).to_csv(tmp_path / "pins.csv", index=False)
    data = 'points = "points.csv"\ncovariate_tables = ["plots.csv", "pins.csv"]'
    (tmp_path / "run.toml").write_text(f'[data]\n{data}\n[model]\nkind = "multistate"\ntransition = "grazed + height"')
    with pytest.warns(
        JaxoccWarning, match=r"1 row: of no quadrat or point that was read \(the first is plots.csv, row 6"
    ):
        fitted = read_config(tmp_path / "run.toml")[0]._structure.transition.fitted.frame.reset_index()
    assert fitted["height"].equals(fitted["point"])
    assert (fitted["grazed"].astype(str).isin(["yes", "True", "1", "1.0"]) == fitted["quadrat"].isin([2, 3])).all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"plot": [1], "grazed": [1]}, "no column to join it by"),
        ({"quadrat": [1, 1], "grazed": [0, 1]}, "row 1 is a duplicate of row 0"),
        ({"quadrat": [1], "warmed": [1]}, "'warmed' is in both"),
        ({"quadrat": [1, 2, 3], "grazed": [0, 1, 0]}, "no 'grazed' for quadrat 4"),
        ({"quadrat": [1, 2, 3, 4], "grazed": [0, 1, "?", 0]}, "covariates.*, quadrat 3.*'grazed' is '[?]'"),
    ],
)
def test_a_table_that_does_not_join_is_refused(table, message):
    with pytest.raises(InputError, match=message):
        Multistate(Census(experiment(), covariate_tables=pd.DataFrame(table)), transition="grazed")


def two_hits(**columns):
    """The first pin also touches moss, in a later row."""
    points = experiment(1, 2, replicates=1)
    return pd.concat([points, points.iloc[:1].assign(state="moss")], ignore_index=True).assign(**columns)


@pytest.mark.parametrize(
    ("columns", "rule", "state"),
    [
        ({"hit": [2] * 16 + [1]}, "top", "moss"),
        ({"hit": [2] * 16 + [1]}, "bottom", "a"),
        ({"height": [9.5] + [None] * 15 + [0.5]}, "top", "a"),
        ({"height": [9.5] + [None] * 15 + [0.5]}, "bottom", "moss"),
        ({}, "first", "a"),
        ({}, "last", "moss"),
    ],
)
def test_a_rule_chooses_among_a_pin_s_hits(columns, rule, state):
    with pytest.warns(JaxoccWarning, match=f"1 row: not the pin's {rule} hit"):
        census = Census._restore(*Census(two_hits(**columns), hits=rule)._stored())
    assert list(census._states[census._state_of[(census._point_of == 0) & (census._time_of == 0)]]) == [state]
    assert len(census.points) == 17 and len(census._state_of) == 16


@pytest.mark.parametrize(
    ("columns", "rule", "message"),
    [
        ({}, None, 'hits="top"'),
        ({}, "top", "needs a column `hit`"),
        ({"hit": 1}, "top", "two states tie"),
        ({"hit": [1] * 16 + [None]}, "top", "row 16: the pin has other hits"),
    ],
)
def test_hits_that_cannot_be_ranked_are_refused(columns, rule, message):
    with pytest.raises(InputError, match=message):
        Census(two_hits(**columns), hits=rule)
