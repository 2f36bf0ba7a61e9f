import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from qinact import QuantInact, QuantInactWarning, quantinact

PATIENT = {"age": 50, "size": ">50", "node_positive": 1}
ROW = np.array([1, 0, 1, 1, 50])


def fit(terms, df):
    return quantinact(f"Surv(years, death) ~ {terms}", df, t0=10).fit(n_perturb=0)


@pytest.mark.parametrize(
    "form",
    [
        dict,
        pd.Series,
        lambda p: [p],
        lambda p: pd.DataFrame([p]),
        lambda p: pl.DataFrame([p]),
    ],
)
def test_prediction_is_in_units_of_time(res, form):
    assert_allclose(res.predict(form(PATIENT)), [np.exp(ROW @ res.params)])
    assert_allclose(res.predict(form(PATIENT), which="linear"), [ROW @ res.params])


def test_intervals_are_normal_on_the_log_scale(res):
    frame = res.get_prediction(PATIENT).summary_frame(alpha=0.1)
    assert_allclose(frame[["lower", "upper"]], np.exp(res.t_test(ROW).conf_int(0.1)))
    assert_allclose(frame["se"], np.exp(res.perturbed_params @ ROW).std(), rtol=0.02)


def test_compare_gives_the_difference_and_the_ratio(res):
    row = res.compare(PATIENT, {**PATIENT, "node_positive": 0}).iloc[0]
    other = ROW - [0, 0, 0, 1, 0]
    assert row["difference"] == pytest.approx(
        np.exp(ROW @ res.params) - np.exp(other @ res.params)
    )
    differences = np.exp(res.perturbed_params @ ROW) - np.exp(
        res.perturbed_params @ other
    )
    assert row["difference_se"] == pytest.approx(differences.std(), rel=0.03)
    columns = ["ratio", "ratio_lower", "ratio_upper", "pvalue"]
    assert_allclose(row[columns], res.summary_frame().loc["node_positive", columns])


def test_compare_needs_one_reference_or_one_each(res, df):
    assert list(res.compare(df[5:8], df[:1]).index) == [5, 6, 7]
    with pytest.raises(ValueError, match="reference has 2 rows"):
        res.compare(df[:3], df[:2])


def test_a_prediction_past_t0_warns(res):
    with pytest.warns(QuantInactWarning, match="exceeds t0=10"):
        res.predict({**PATIENT, "node_positive": 9})


def test_index_and_length_are_kept_with_missing_values(res, df):
    new = df.head(4).set_axis(list("baab")).astype({"age": "Int64"}).iloc[:, ::-1]
    new.loc["a", "age"] = pd.NA
    expected = pd.Series(
        [res.predict()[0], np.nan, np.nan, res.predict()[3]], list("baab")
    )
    pd.testing.assert_series_equal(res.predict(new), expected)
    assert len(res.predict(new.to_dict("list"))) == 4
    assert res.predict(new.loc[["a"]]).isna().all()
    assert res.predict(df.head(0)).empty


@pytest.mark.parametrize(
    "terms",
    [
        "bs(age, df=4)",
        "cr(age, df=3, constraints='center')",
        "center(age) * standardize(year)",
        "C(grade, Sum) + C(size, Treatment('>50'))",
        "I(size > '<=20') + np.log1p(nodes)",
        "pd.cut(age, [0, 50, 100])",
        "1",
    ],
)
@pytest.mark.filterwarnings("ignore:Censoring before t0", "ignore:.*past follow-up")
def test_fitted_transforms_are_kept(df, terms):
    res = fit(terms, df)
    assert_allclose(
        res.predict(df.iloc[[7]].astype({"size": str})), res.predict().iloc[[7]]
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(age - age.mean())",
        "I(age > age.median())",
        "pd.qcut(age, 3)",
        "I(age / age.max())",
    ],
)
def test_terms_that_depend_on_other_rows_refuse_new_data(df, term):
    res = fit(term, df)
    assert len(res.predict()) == len(df)
    with pytest.raises(ValueError, match="depends on the other rows"):
        res.predict(df.head())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": "huge"}, "'size' holds 'huge', a level that the fit never saw"),
        ({"grade": 1}, r"(?s)expected levels.*C\(grade\)"),
        ({"age": "50,5"}, "'age' must hold numbers"),
        ({"age": np.inf}, "'age' is infinite"),
    ],
)
def test_bad_new_data_names_the_column(df, change, message):
    with pytest.raises(ValueError, match=message):
        fit("size + age + C(grade)", df).predict(df.head(2).assign(**change))


def test_a_missing_column_is_not_taken_from_the_callers_variables(df):
    age = df["age"]
    res = quantinact("Surv(years, death) ~ age", df.drop(columns="age"), t0=10).fit(
        n_perturb=0
    )
    assert_allclose(res.predict({"age": age[:2]}), res.predict()[:2])
    with pytest.raises(ValueError, match="no column 'age'"):
        res.predict(df.drop(columns="age"))


def test_a_model_built_from_arrays_matches_columns_by_name(df):
    exog = df[["age", "nodes"]].assign(const=1)
    res = QuantInact(df["years"], exog, df["death"], t0=10).fit(n_perturb=0)
    expected = np.exp(exog[:3] @ res.params)
    assert_allclose(res.predict(exog[:3].iloc[:, ::-1].assign(other=0)), expected)
    assert_allclose(res.predict(exog.to_numpy()[0]), expected[:1])
    with pytest.raises(ValueError, match="no column 'nodes'"):
        res.predict(exog.drop(columns="nodes"))
    with pytest.raises(ValueError, match="exog has 2 columns"):
        res.predict(np.ones((4, 2)))
