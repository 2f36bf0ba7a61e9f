"""Every row of a table is true: it is the contrast of two predictions, with the right counts."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import said
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from qinact import (
    QuantInact,
    QuantInactWarning,
    quantinact,
    ratio_table,
    subgroup_table,
    time_lost,
)

pytestmark = pytest.mark.filterwarnings("ignore:Censoring before")
DRAWS = {"n_perturb": 60, "rng": 1}
FIGURES = ["lower", "upper", "pvalue"]


def fit(terms, df, kind="fit", left="years, death", **options):
    model = quantinact(f"Surv({left}) ~ {terms}", df, **{"t0": 10} | options)
    return getattr(model, kind)(**DRAWS)


def rows(res, **options):
    return ratio_table(res, **options).to_frame().droplevel("fit")


LEVELS = {"a": ["p", "q", "r"], "b": ["u", "v"], "z": [0, 1], "x": [0, 1]}
BASELINE = {name: levels[0] for name, levels in LEVELS.items()}
SHAPES = [
    "{0} + {1}",
    "{0} * {1}",
    "{0} * {1} + {2}",
    "{0} * {1} * {2}",
    "{0} * ({1} + {2})",
]


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@settings(max_examples=20)
@given(
    st.permutations(list(LEVELS)),
    st.sampled_from(SHAPES),
    st.sampled_from(["fit", "fit_risk", "fit_mean"]),
    st.integers(0, 10**6),
)
def test_each_row_is_a_contrast_of_predictions_under_any_coding(names, shape, kind, seed):
    rng, n = np.random.default_rng(seed), 700
    df = pd.DataFrame({name: rng.choice(levels, n) for name, levels in LEVELS.items()})
    df = df.assign(
        x=rng.normal(size=n), years=rng.exponential(12, n), death=rng.random(n) < 0.9
    )
    tables = []
    for coding in ("Treatment", "Sum", "Helmert", "Poly"):
        written = [f"C({name}, {coding})" if name in "ab" else name for name in names]
        res = fit(shape.format(*written), df, kind)
        tables.append(rows(res))
    for table in tables[1:]:
        pd.testing.assert_frame_equal(table, tables[0], rtol=1e-4)

    for (variable, level), row in tables[0].iterrows():
        moved = variable.split(" \N{MULTIPLICATION SIGN} ")
        given_levels = iter(level.split(", "))
        has_level = [name in "ab" or (name == "z" and len(moved) == 1) for name in moved]
        values = [next(given_levels) if has else 1 for has in has_level]
        corners = list(itertools.product([0, 1], repeat=len(moved)))
        profiles = [
            BASELINE
            | {n: v for n, v, is_on in zip(moved, values, corner, strict=True) if is_on}
            for corner in corners
        ]
        linear = res.predict(pd.DataFrame(profiles).astype({"z": int}), which="linear")
        signs = [(-1) ** (len(moved) - sum(corner)) for corner in corners]
        assert row["ratio"] == pytest.approx(np.exp(linear @ signs), rel=1e-4)


def test_a_model_with_no_intercept_is_said_to_have_none(df):
    arrays = QuantInact(df["years"], df[["chemo"]], df["death"], t0=10).fit(**DRAWS)
    for res in (fit("0 + chemo", df), arrays):
        for show in (ratio_table, lambda res: res.plot()):
            with pytest.warns(QuantInactWarning, match="no intercept"):
                shown = show(res)
        assert "no intercept" in said(res) and shown.axes
    assert "stands in for it are not ratios" in said(fit("0 + size", df))


def test_a_spline_that_holds_the_constant_is_tested_for_flatness(df):
    df["x"] = np.random.default_rng(0).normal(size=len(df))
    df["years"] += df["pid"] * 1e-7  # with no ties, both designs get the same draws
    pair = (
        fit(t, df, "fit_risk")
        for t in ("0 + cr(x, df=4)", "cr(x, df=3, constraints='center')")
    )
    whole, centred = map(rows, pair)
    assert whole.index.tolist() == [("x", "spline, 3 df")]
    assert whole["pvalue"].item() == pytest.approx(centred["pvalue"].item(), rel=1e-3)


def test_a_nested_term_gives_ratios_within_levels(df):
    res = fit("size + size:chemo", df)
    sizes = list(df["size"].cat.categories)
    expected = res.compare({"size": sizes, "chemo": 1}, {"size": sizes, "chemo": 0})
    found = rows(res).xs("size \N{MULTIPLICATION SIGN} chemo")
    assert_allclose(found[["ratio", *FIGURES]], expected.iloc[:, 4:])
    text = said(ratio_table(res))
    assert "for chemo within each level of size" in text and "ratio of ratios" not in text
    assert "size hold where chemo is 0" in text


def test_levels_and_labels_are_plain_text(df):
    df["stage"] = "stage " + df["grade"].astype(str)
    labels = {("stage", "stage 3"): "Late", "age": "Age"}
    assert rows(fit("stage * age", df)).index[-1][1] == "stage 3"
    assert rows(fit("stage * age", df), labels=labels).index[-1][1] == "Late"
    binned = rows(fit("pd.cut(age, [0, 45, 60, 99]) * size", df))
    assert binned.index[-1][1] == "(60, 99], >50"
    res = fit("I(age/10) + np.log(age + Q('nodes'))", df)
    variables = rows(res, labels={"age": "Age"}).index.get_level_values("variable")
    assert list(variables) == ["Age / 10", "log(Age + nodes)"]
    assert rows(res, labels={"I(age/10)": "Decades"}).index[0][0] == "Decades"


def test_levels_that_print_alike_or_share_a_label_stay_apart(df):
    for values in (1_000_001.0 + np.arange(3), 1 + np.arange(3) * 1e-9):
        res = fit("C(site) + age", df.assign(site=values[df["pid"] % 3]))
        assert rows(res).xs("site").index.nunique() == 3
        assert len(res.plot_effect("age", by="site").axes) == 3
    labels = {("site", value): "Same" for value in values}
    assert len(res.plot_effect("age", by="site", labels=labels).axes) == 3
    assert len(rows(res, labels=labels).xs("site")) == 3


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"agee": "Age"}, "'agee', which names nothing.*Did you mean 'age'.*names are"),
        ({("size", "big"): "Big"}, "no such level.*'<=20', '20-50' and '>50'"),
    ],
)
def test_a_label_that_names_nothing_warns_and_one_for_another_model_does_not(
    res, grid, labels, message
):
    for show in (ratio_table, lambda _, labels: grid.plot("age", labels=labels)):
        with pytest.warns(QuantInactWarning, match=message):
            show(res, labels=labels)
    ratio_table(res, labels={"chemo": "C", ("meno", 1): "After", "np.log1p(pgr)": "P"})


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
def test_counts_are_of_those_in_the_window_with_a_weight(df):
    aged = {"left": "age, age + years, death", "start": 45, "t0": 60}
    inside = df[(df["age"] < 60) & (df["age"] + df["years"] > 45)]
    res = fit("chemo + nodes", df, **aged)
    assert res.nobs == 2688 and rows(res)["subjects"].iloc[-1] == len(inside) == 1537
    assert (
        rows(res).xs("chemo")["subjects"].tolist()
        == inside["chemo"].value_counts().tolist()
    )
    assert "2688 subjects, 1537" in said(res) and "1537 of 2688" in said(ratio_table(res))
    table = time_lost(
        "Surv(age, age + years, death) ~ chemo", df, start=45, t0=60, n_perturb=0
    )
    assert table.counts["subjects"].sum() == 1537

    df["w"] = df["pid"] % 2
    expected = df["size"][df["w"] > 0].value_counts(sort=False).tolist()
    assert rows(fit("size", df, weights="w"))["subjects"].tolist() == expected


def test_dummies_are_against_the_subjects_who_have_none(df):
    df = df.assign(mid=(df["size"] == "20-50") * 1, large=df["size"] == ">50")
    df["years"] += df["pid"] * 1e-7
    dummies, factor = (
        fit("mid + large + age", df, "fit_risk"),
        fit("size + age", df, "fit_risk"),
    )
    for average in (None, "difference"):
        expected = rows(factor, average=average).iloc[[0, 1, 0, 2, 3]]
        assert_allclose(rows(dummies, average=average), expected, rtol=1e-4)
    assert "their reference is the subjects who have none" in said(ratio_table(dummies))


def test_counts_do_not_follow_a_cut_off_that_changes_later(df):
    cut = {}
    names = {"old": lambda age: age > cut["at"]}
    models = []
    for cut["at"] in (50, 70):
        models.append(
            quantinact("Surv(years, death) ~ old(age)", df, t0=10, eval_env=names)
        )
    for model, age in zip(models, (50, 70), strict=True):
        assert rows(model.fit(**DRAWS))["subjects"].iloc[1] == (df["age"] > age).sum()


def test_the_footnote_tells_of_dropped_rows_rounding_and_competing_events(df):
    df = df.assign(whole=np.ceil(df["years"] * 12), age=df["age"].mask(df.index < 30))
    df["end"] = df["death"] * (2 - df["recur"])
    options = {"t0": 60, "resolution": 1, "rounding": "up", "cause": 1, "unit": "months"}
    res = fit("age", df, left="whole, end", **options)
    count = ((df["end"] == 2) & (df["whole"] <= 60))[30:].sum()
    for text in (said(ratio_table(res)), said(res)):
        assert f"{count} competing events, coded 2, by 60 months" in text
        assert "rounded up to a multiple of 1 month;" in text
    assert "30 rows were dropped for missing values in age" in said(ratio_table(res))


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_extreme_units_get_a_hint_whose_step_works(df, scale):
    res = fit("x", df.assign(x=df["age"] * scale), "fit_risk")
    hint = said(ratio_table(res)).split("per={'x': ")[1].split("}")[0]
    assert "per=" not in said(ratio_table(res, per={"x": float(hint)}))
    expected = rows(fit("I(age / 10)", df, "fit_risk"))["ratio"]
    assert_allclose(rows(res, per={"x": 10 * scale})["ratio"], expected)


def test_a_step_goes_through_straight_lines_and_is_refused_elsewhere(df):
    res = fit("standardize(age) * chemo + np.log1p(nodes)", df, "fit_mean")
    one = {"age": 50, "chemo": 0, "nodes": 1}
    expected = res.compare(one | {"age": 60}, one).iloc[0, 4:]
    res.remove_data()
    row = rows(pickle.loads(pickle.dumps(res)), per={"age": 10}).iloc[0]
    assert row.name[1] == "per 10 of age"
    assert_allclose(row[["ratio", *FIGURES]], expected)
    with pytest.raises(ValueError, match="not a straight line"):
        ratio_table(res, per={"nodes": 2})
    with pytest.raises(ValueError, match="'chemo', which is not a number.*'age'"):
        ratio_table(res, per={"chemo": 2})


@pytest.mark.parametrize("kind", ["fit", "fit_risk", "fit_mean"])
@pytest.mark.parametrize("average", ["ratio", "difference"])
@pytest.mark.filterwarnings("ignore:The prediction exceeds")
def test_an_average_is_compare_averages(df, kind, average):
    terms = "chemo * age + I(age**2) + C(size, Treatment('>50')) + pd.cut(pgr, [-1, 20, 9999])"
    res = fit(terms, df, kind, weights="grade")
    found = rows(res, average=average, per={"age": 5})
    columns = [average, f"{average}_lower", f"{average}_upper", "pvalue"]
    for key, values, reference in [
        (("chemo", "1"), {"chemo": 1}, {"chemo": 0}),
        (("size", "<=20"), {"size": "<=20"}, {"size": ">50"}),
        (("pgr", "(20, 9999]"), {"pgr": 99}, {"pgr": 0}),
    ]:
        expected = res.compare_average(values, reference, test=average)[columns].iloc[0]
        assert_allclose(found.loc[key].iloc[2:], expected)
    weights = res.ipcw if kind == "fit" else df["grade"]
    older, now = (
        np.average(res.predict(df.assign(age=df["age"] + k)), weights=weights)
        for k in (5, 0)
    )
    expected = older / now if average == "ratio" else older - now
    assert found.loc[("age", "per 5"), average] == pytest.approx(expected)
    assert found.loc[("size", ">50"), average] == (average == "ratio")


def test_names_terms_and_the_overall_test(df, res):
    crude = fit("C(size, Sum)", df)
    table = ratio_table(crude, res, names=["Crude", "Adjusted"], terms="size")
    frame = table.to_frame()
    assert frame.index.unique("fit").tolist() == ["Crude", "Adjusted"] and len(frame) == 6
    wald = float(res.wald_test_terms(scalar=True).table.loc["size", "pvalue"])
    assert frame.attrs["overall"]["Adjusted", "size"] == pytest.approx(wald)
    cells = table.tables[0].data
    assert (
        len(cells) == 5 and cells[-1][1] == "Overall" and cells[-1][-1] == f"{wald:.3f}"
    )
    assert "adjusted for node_positive, age" in said(table)
    with pytest.raises(
        ValueError, match="'sizes'.*Did you mean 'size'.*'node_positive', 'age'"
    ):
        ratio_table(res, terms=["sizes"])
    with pytest.raises(ValueError, match="one name for each of the 2"):
        ratio_table(crude, res, names=["Crude"])


def test_a_rare_level_is_named_once_for_all_horizons(df):
    df["kind"] = np.where(df.index % 2, "b", "c")
    df.loc[df.index[(df["death"] == 1) & (df["years"] < 2)][:3], "kind"] = "a"
    model = quantinact("Surv(years, death) ~ kind", df, t0=10)
    with pytest.warns(QuantInactWarning) as heard:
        grid = model.fit_grid(t0=[5, 7, 9], **DRAWS)
    assert sum("have 'kind = a'" in str(each.message) for each in heard) == 1
    assert (
        said(grid).count("Merge rare") == said(ratio_table(grid)).count("Merge rare") == 1
    )


@pytest.mark.parametrize(
    "terms", ["I(x == 2) + I(x == 3)", "I(x > 1) + I(x > 2)", "x + I(x == 3)"]
)
def test_an_average_over_indicators_of_one_number_compares_its_levels(df, terms):
    df["x"] = df["size"].cat.codes + 1
    found, expected = (
        rows(fit(t, df, "fit_risk"), average="ratio") for t in (terms, "C(x)")
    )
    assert found.index.equals(expected.index)
    assert_allclose(found.iloc[:, :3], expected.iloc[:, :3])


@pytest.mark.parametrize("made", ["(age - 50) ** 2", "log(age)", "(age - 50) * chemo"])
def test_a_column_made_from_the_one_that_is_set_warns(df, made):
    res = fit("age + chemo + made", df.assign(made=df.eval(made)), "fit_risk")
    with pytest.warns(QuantInactWarning, match="'made' seems to be computed from 'age'"):
        ratio_table(res, average="ratio", terms="age")
    with pytest.warns(QuantInactWarning, match="seems to be computed"):
        res.compare_average({"age": 60}, {"age": 50})


def test_a_hand_made_square_of_an_expression_of_two_variables_warns(df):
    df["made"] = (df["age"] / df["year"]) ** 2
    res = fit("I(age / year) + made", df, "fit_risk")
    with pytest.warns(QuantInactWarning, match="'made' seems to be computed"):
        ratio_table(res, average="ratio", terms="age")


def test_the_forest_plot_says_where_a_row_holds(df):
    figure = fit("chemo * age", df).plot(terms="chemo")
    assert "chemo hold where age is 0" in figure.get_supxlabel()


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("kind", ["fit", "fit_risk", "fit_mean"])
def test_beside_a_difference_stands_its_own_p_value_in_tables_and_forests(df, kind):
    model = quantinact("Surv(years, death) ~ chemo + size + age", df[::6], t0=10)
    res = getattr(model, kind)(n_perturb=100, small_sample=False, rng=1)
    for table in (
        ratio_table(res, average="difference"),
        subgroup_table(res, "chemo", "meno", average="difference"),
    ):
        frame = table.to_frame().dropna(subset="pvalue")
        z = (
            frame["difference"]
            / (frame["upper"] - frame["difference"])
            * stats.norm.isf(0.025)
        )
        assert_allclose(frame["pvalue"], 2 * stats.norm.sf(z.abs()))
        assert "ratio of the two averages" not in said(table)
