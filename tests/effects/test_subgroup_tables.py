import pickle

import numpy as np
import pytest
from helpers import landmark_rows, said
from numpy.testing import assert_allclose

from qinact import QuantInact, QuantInactWarning, quantinact, ratio_table, subgroup_table

pytestmark = pytest.mark.filterwarnings("ignore:Censoring before")
DRAWS = {"n_perturb": 60, "rng": 1}
FIGURES = ["ratio", "lower", "upper", "pvalue"]


def fit(terms, df, kind="fit_mean", left="years, death", **options):
    model = quantinact(f"Surv({left}) ~ {terms}", df, **{"t0": 8} | options)
    return getattr(model, kind)(**DRAWS)


def rows(*arguments, **options):
    return subgroup_table(*arguments, **options).to_frame().droplevel("fit")


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("fit", {"censor_strata": "hormon", "groups": "block"}),
        ("fit_risk", {"weights": "grade", "censor_formula": "age"}),
        ("fit_mean", {"left": "age, age + years, death", "start": 45, "t0": 65}),
    ],
)
def test_a_subgroups_effect_is_the_interaction_models(df, kind, options):
    df = df.assign(block=df["pid"] // 9, size=df["size"].mask(df.index % 13 == 0))
    found = rows(fit("chemo + pgr", df, kind, **options), "chemo", ["size", "meno"])
    for by in ("size", "meno"):
        full = fit(f"chemo + pgr + chemo * {by}", df, kind, **options)
        levels = df[by].dropna().drop_duplicates().sort_values().tolist()
        treated, untreated = (
            full.predict({"chemo": arm, "pgr": 0, by: levels}, which="linear")
            for arm in (1, 0)
        )
        assert_allclose(found.xs(by)["ratio"], np.exp(treated - untreated), rtol=1e-6)
        tests = full.wald_test_terms(scalar=True).table["pvalue"]
        assert_allclose(
            found.xs(by)["interaction_pvalue"], float(tests[f"chemo:{by}"]), rtol=1e-5
        )
        assert_allclose(
            found.xs(by).iloc[0][["lower", "upper"]], np.exp(full.conf_int().loc["chemo"])
        )


def test_the_counts_are_each_arms(df):
    table = subgroup_table(fit("chemo", df), "chemo", "pd.cut(age, [0, 50, 99])")
    found = table.to_frame()
    events = (df["death"] == 1) & (df["years"] <= 8)
    counts = events.groupby([df["age"] > 50, df["chemo"]]).agg(["size", "sum"])
    for side, arm in [("reference", 0), ("treated", 1)]:
        columns = [f"{side}_subjects", f"{side}_events"]
        assert_allclose(found[columns], counts.xs(arm, level="chemo"))
    assert table.tables[0].data[2][:3] == [
        "age",
        "(0, 50]",
        "{1}/{0}".format(*counts.iloc[0]),
    ]


def test_an_average_is_over_each_subgroups_own_subjects(df):
    found = rows(
        fit("chemo + age", df, "fit_risk"), "chemo", "meno", average="difference"
    )
    full = fit("chemo * meno + age", df, "fit_risk")
    gains = full.predict(df.assign(chemo=1)) - full.predict(df.assign(chemo=0))
    assert_allclose(found["difference"], gains.groupby(df["meno"]).mean())


@pytest.mark.parametrize("kind", ["fit", "fit_risk", "fit_mean"])
def test_a_subgroup_with_one_arm_or_no_events_is_not_estimable_and_the_rest_stand(
    df, kind
):
    df["part"] = np.where(df["pid"] % 2, "odd", "even")
    df.loc[(df["pid"] % 7 == 0) & (df["chemo"] == 0), "part"] = "one arm"
    df.loc[(df["pid"] % 11 == 0) & (df["years"] > 8), "part"] = "no events"
    table = subgroup_table(fit("chemo", df, kind), "chemo", ["part", "meno"])
    found = table.to_frame().droplevel(["fit", "variable"])
    assert found.loc[["one arm", "no events"], FIGURES].isna().all(axis=None)
    assert said(table).count("Not estimable") == 2
    rest = df[df["part"] != "no events"]
    rest = rest.assign(lone=rest["part"] == "one arm", odd=rest["part"] == "odd")
    full = fit("chemo * odd + lone", rest, kind)
    assert found.loc["even", "ratio"] == pytest.approx(np.exp(full.params["chemo"]))
    assert found.loc[["0", "1"], FIGURES].notna().all(axis=None)
    assert table.plot().axes


def test_three_arms_get_a_column_each_and_a_number_its_step(df):
    full = fit("size * meno + age", df)
    frame = subgroup_table(fit("size + age", df), "size", "meno").to_frame()
    assert frame.index.unique("fit").tolist() == ["20-50 vs <=20", ">50 vs <=20"]
    assert_allclose(frame["ratio"].iloc[[0, 2]], np.exp(full.params.iloc[1:3]))
    found = rows(fit("age + grade", df), "age", "grade", per={"age": 10})
    slopes = fit("C(grade) + C(grade):age", df).params.iloc[2:]
    assert_allclose(found["ratio"], np.exp(10 * slopes), rtol=1e-6)


def test_start_stop_rows_give_the_value_at_the_landmark(df):
    data = landmark_rows(df)
    options = {"left": "begin, end, dead", "id": "pid", "start": 2}
    found = rows(fit("chemo", data, **options), "chemo", "recurred")
    full = fit("chemo * recurred", data, **options)
    assert found["ratio"].iloc[0] == pytest.approx(np.exp(full.params["chemo"]))


def test_a_loaded_fit_and_one_of_arrays_take_the_data(df):
    res = fit("chemo + age", df)
    expected = rows(res, "chemo", "size")["ratio"]
    loaded = pickle.loads(pickle.dumps(res))
    with pytest.raises(ValueError, match="'size' is not one. Pass the table as data="):
        subgroup_table(loaded, "chemo", "size")
    exog = df[["chemo", "age"]].assign(const=1)
    arrays = QuantInact(df["years"], exog, df["death"], t0=8).fit_mean(**DRAWS)
    for each in (loaded, arrays):
        assert_allclose(rows(each, "chemo", "size", data=df[::-1])["ratio"], expected)


@pytest.mark.parametrize(
    ("name", "by", "message"),
    [
        (
            "chemoo",
            "meno",
            "no variable 'chemoo'. Did you mean 'chemo'. It has 'chemo' and 'age'",
        ),
        ("chemo", "menno", "no variable 'menno'.*Did you mean 'meno'.*The data has"),
        ("chemo", "age", r"too many for subgroups.*pd.cut\(age"),
        ("chemo", "chemo", "other variables than 'chemo'"),
    ],
)
def test_a_name_that_cannot_serve_is_refused_with_those_that_can(df, name, by, message):
    with pytest.raises(ValueError, match=message):
        subgroup_table(fit("chemo + age", df), name, by)


@pytest.mark.parametrize("average", [None, "difference"])
def test_columns_that_nobody_has_together_keep_the_model_that_was_asked_for(df, average):
    df = df.assign(a=1 * (df["pid"] % 5 == 0), b=1 * (df["pid"] % 5 == 1))
    res = fit("a + b", df)
    table = subgroup_table(res, "a", "meno", average=average)
    found = table.to_frame()
    asked = fit("a * meno + b", df)
    treated, untreated = (
        asked.predict({"a": a, "b": 0, "meno": [0, 1]}).to_numpy() for a in (1, 0)
    )
    expected = treated - untreated if average else treated / untreated
    assert_allclose(found[average or "ratio"], expected, rtol=1e-7)
    assert found["subjects"].tolist() == df.groupby("meno").size().tolist()
    whole = ratio_table(res, average=average).to_frame()[average or "ratio"]
    assert (
        f" {whole.iloc[1]:.2f} (" in said(table).split("All subjects")[1].split("meno")[0]
    )
    assert "adjusted for b." in said(table)
    assert "Nobody has two of a, b, but only a interacts" in said(table)
    assert ("Averages set the others to 0" in said(table)) == bool(average)


def test_rows_of_no_weight_are_not_counted_among_those_left_out(df):
    df = df.assign(w=df["pid"] % 2, group=df["meno"].where(df["pid"] % 7 > 0))
    table = subgroup_table(fit("chemo", df, weights="w"), "chemo", "group")
    count = df.query("w > 0")["group"].isna().sum()
    assert f" {count} subjects with no value" in said(table)


def test_a_table_whose_rows_are_other_peoples_is_refused(df):
    with pytest.raises(ValueError, match="differs from the fit's.*sorted or renumbered"):
        subgroup_table(fit("chemo", df), "chemo", "meno", data=df[::-1].reset_index())


def test_values_outside_the_groups_are_not_called_missing(df):
    with pytest.warns(QuantInactWarning, match="in no group"):
        table = subgroup_table(fit("chemo", df), "chemo", "pd.cut(pgr, [0, 20, 9999])")
    assert f"{(df['pgr'] == 0).sum()} subjects in no group" in said(table)
    assert "no value" not in said(table)
