"""Averaged rows share the design's columns between levels. They must equal patsy's own rows."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from qinact import QuantInact, QuantInactWarning, quantinact, ratio_table

pytestmark = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")


@pytest.mark.parametrize(
    "terms",
    [
        "size + age",
        "C(size, Sum) * age + chemo",
        "0 + size:C(grade) + age",
        "bs(age, df=4) * C(size, Helmert) + pgr",
        "C(grade) * size * np.log1p(pgr) + meno:size",
        "pd.cut(age, [0, 50, 60, 99]) * size + I(age - age.mean())",
        "size + I((size == '>50') * age) + age",
    ],
)
def test_a_levels_row_is_the_average_of_patsys_predictions(df, terms):
    res = quantinact(f"Surv(years, death) ~ {terms}", df, t0=8).fit_risk(
        n_perturb=30, rng=1
    )
    info = patsy.dmatrix(terms, df).design_info
    risks, gradients = [], []
    for level in df["size"].cat.categories:
        everyone = df.assign(
            size=pd.Categorical([level] * len(df), dtype=df["size"].dtype)
        )
        x = np.asarray(patsy.dmatrix(info, everyone))
        risk = 1 / (1 + np.exp(-x @ res.params.to_numpy()))
        risks.append(risk.mean())
        gradients.append(risk * (1 - risk) @ x / len(x))
    found = ratio_table(res, average="difference", terms=["size"]).to_frame()
    (reference,) = np.flatnonzero(found["upper"].isna())
    changes = np.array(gradients) - gradients[reference]
    se = np.sqrt(np.diag(changes @ res.cov_params().to_numpy() @ changes.T))
    assert_allclose(found["difference"], risks - risks[reference], atol=1e-10)
    assert_allclose(
        (found["upper"] - found["difference"]).fillna(0), 1.959964 * se, atol=1e-7
    )


def test_dropped_columns_and_arrays_give_the_rows_of_compare_average(df):
    formula = "Surv(years, death) ~ size * age + chemo"
    dropped = quantinact(formula, df, t0=8, drop_cols=["size[T.20-50]:age"])
    exog = df[["chemo", "age"]].assign(const=1.0)
    for model in (dropped, QuantInact(df["years"], exog, df["death"], t0=8)):
        res = model.fit_mean(n_perturb=30, rng=1)
        found = ratio_table(res, average="difference").to_frame()["difference"]
        expected = res.compare_average({"chemo": 1}, {"chemo": 0})["difference"].item()
        assert found.xs("chemo", level=1).iloc[1] == pytest.approx(expected)
        subjects = df[["size", "chemo", "age"]].assign(const=1.0)
        subjects = subjects if model is dropped else exog
        older = res.predict(subjects.assign(age=df["age"] + 1)) - res.predict(subjects)
        assert found.xs("age", level=1).item() == pytest.approx(older.mean())
    res = dropped.fit_mean(n_perturb=30, rng=1)
    found = ratio_table(res, average="difference").to_frame()["difference"]
    expected = res.compare_average({"size": ">50"}, {"size": "<=20"})["difference"].item()
    assert found.xs("size", level=1).iloc[2] == pytest.approx(expected)


def test_a_table_of_many_levels_never_holds_a_whole_design():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"site": rng.integers(0, 100, 20_000), "x": rng.normal(size=20_000)}
    )
    data["time"] = rng.exponential(size=len(data))
    res = quantinact("Surv(time) ~ C(site) + x", data, t0=1).fit_risk(n_perturb=5, rng=1)
    tracemalloc.start()
    ratio_table(res, average="difference")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < res.model.exog.nbytes


def stages(df):
    return df.assign(mid=1 * (df["size"] == "20-50"), large=1 * (df["size"] == ">50"))


def differences(terms, data):
    res = quantinact(f"Surv(years, death) ~ {terms}", data, t0=5).fit_mean(
        n_perturb=30, rng=1
    )
    return (
        ratio_table(res, average="difference")
        .to_frame()
        .dropna(subset="upper")["difference"]
    )


def test_dummies_that_are_text_give_the_rows_of_their_factor(df):
    data = stages(df)
    data[["mid", "large"]] = np.where(data[["mid", "large"]], "Yes", "No")
    assert_allclose(differences("mid + large", data), differences("size", data))


@pytest.mark.parametrize(
    "terms", ["I(mid + 1) + I(large + 1)", "center(mid) + large", "mid + I(1 - large)"]
)
def test_an_average_over_a_combination_that_nobody_has_warns(df, terms):
    with pytest.warns(QuantInactWarning, match="Nobody has one of the combinations"):
        differences(terms, stages(df))


@pytest.mark.filterwarnings("error::qinact.QuantInactWarning", "ignore:Censoring before")
def test_a_product_in_the_formula_keeps_in_step_with_no_warning(df):
    found = differences("chemo + age + I(chemo * age)", df)
    assert_allclose(found, differences("chemo * age", df))
