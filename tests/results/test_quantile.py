import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from helpers import FORMULA
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qinact import quantinact, simulation


def test_inference_follows_from_the_replicates(res):
    replicates = res.perturbed_params
    assert replicates.shape == (400, 5)
    assert_allclose(res.cov_params(), replicates.cov())
    assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(res.params / replicates.std())))
    assert_allclose(res.conf_int(0.1)[1], res.params + 1.6448536270 * replicates.std())
    assert_allclose(
        res.conf_int(method="percentile"), replicates.quantile([0.025, 0.975]).T
    )
    frame = res.summary_frame()
    assert_allclose(frame[["ratio_lower", "ratio_upper"]], np.exp(res.conf_int()))
    assert list(frame.index) == list(res.params.index)


def test_counts_weights_and_loss(df, res):
    counted = (df["death"] == 1) & (df["years"] <= 10)
    assert (res.nobs, res.n_events, res.q, res.t0, res.seed) == (2982, 1171, 0.5, 10, 1)
    assert_array_equal(res.ipcw > 0, counted)
    resid = np.log(10 - df["years"][counted]) - np.log(res.fittedvalues[counted])
    assert res.objective == pytest.approx(res.ipcw[counted] @ resid.abs() / 2)
    null = quantinact("Surv(years, death) ~ 1", df, t0=10).fit(n_perturb=0)
    assert res.prsquared == pytest.approx(1 - res.objective / null.objective)
    assert not any(hasattr(res, name) for name in ("rsquared", "aic", "llf"))


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_inherited_tests_work_under_either_formula_engine(df, monkeypatch, engine):
    if options := getattr(statsmodels.formula, "options", None):
        monkeypatch.setattr(options, "formula_engine", engine)
    res = quantinact(FORMULA, df, t0=10).fit(rng=1)
    size, cov = (
        res.params.iloc[1:3].to_numpy(),
        res.cov_params().iloc[1:3, 1:3].to_numpy(),
    )
    wald = size @ np.linalg.solve(cov, size)
    z = (size[1] - size[0]) / np.sqrt([1, -1] @ cov @ [1, -1])
    assert np.squeeze(res.t_test("size[T.>50] = size[T.20-50]").tvalue) == pytest.approx(
        z
    )
    assert res.wald_test(
        "size[T.>50], size[T.20-50]", scalar=True
    ).statistic == pytest.approx(wald)
    assert res.wald_test_terms(scalar=True).table["statistic"]["size"] == pytest.approx(
        wald
    )
    assert res.t_test_pairwise("size").result_frame["z"].iloc[2] == pytest.approx(z)
    assert not options or options.formula_engine == engine


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.bse,
        lambda r: r.pvalues,
        lambda r: r.cov_params(),
        lambda r: r.conf_int(method="percentile"),
        lambda r: r.t_test("age = 0"),
        lambda r: r.summary_frame(),
        lambda r: r.get_prediction().summary_frame(),
    ],
)
def test_inference_without_replicates_is_a_clear_error(res, ask):
    with pytest.raises(ValueError, match="n_perturb=0"):
        ask(res.model.fit(n_perturb=0))


def test_the_three_forms_of_score_test(res):
    slopes = res.score_test()
    by_name = res.score_test(dict.fromkeys(res.params.index[1:], 0))
    assert (by_name.statistic, by_name.df) == (pytest.approx(slopes.statistic), 4)
    assert slopes.pvalue == pytest.approx(stats.chi2.sf(slopes.statistic, 4))
    full = res.score_test(res.params.to_numpy())
    assert full.df == 5
    assert full.pvalue > 0.99
    assert (
        res.score_test(res.params[::-1]) == full == res.score_test(res.params.to_dict())
    )
    assert res.score_test({"age": res.params["age"]}).pvalue > 0.9


def test_without_censoring_the_score_test_of_a_group_is_the_median_test():
    data = simulation.weibull_trial(500, beta=-0.2, censored_share=0, rng=0)
    res = quantinact("Surv(time) ~ group", data, t0=50).fit(n_perturb=0)
    arms = [arm["time"] for _, arm in data.groupby("group")]
    expected = stats.median_test(*arms, correction=False).statistic
    # A variance from 5,000 replicates has an error of 2%.
    assert res.score_test().statistic == pytest.approx(expected, rel=0.07)


def test_slopes_are_the_contrasts_of_a_model_with_an_implicit_constant(df):
    df["years"] += df["pid"] * 1e-7  # with no ties, both designs get the same draws
    a, b = (
        quantinact(f"Surv(years, death) ~ {terms}", df, t0=10).fit(rng=1).score_test()
        for terms in ("size", "0 + size")
    )
    assert (b.statistic, b.df) == (pytest.approx(a.statistic), 2)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"agee": 0}, "Did you mean 'age'"),
        ([0, 0], "5 finite"),
        ({}, "5 finite"),
        ({"age": np.nan}, "finite"),
    ],
)
def test_a_bad_null_hypothesis_is_an_error(res, params, message):
    with pytest.raises(ValueError, match=message):
        res.score_test(params)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(years) ~ age", {}),
        ("Surv(years, death) ~ 1", {}),
        ("Surv(years, death) ~ size", {"censor_strata": "size"}),
        (
            "Surv(years, death) ~ size + age",
            {"censor_strata": "size", "censor_formula": "age"},
        ),
        ("Surv(years, (death == 1) | (years < 10)) ~ age", {}),
    ],
)
def test_censoring_test_is_quiet_with_nothing_to_test(df, formula, options):
    res = quantinact(formula, df, t0=10, **options).fit(n_perturb=20, rng=1)
    assert (res.censoring_test().pvalue, res.censoring_test().df) == (1, 0)
    assert "Warning" not in str(res.summary())


@pytest.mark.parametrize("form", [list, set, np.array, pd.Index])
def test_drop_cols_takes_any_collection_of_names(df, form):
    model = quantinact(FORMULA, df, t0=10, drop_cols=form(["age", "node_positive"]))
    assert model.exog_names == ["Intercept", "size[T.20-50]", "size[T.>50]"]


def test_drop_cols_keeps_prediction_and_tests_in_step(df):
    dropped = quantinact(FORMULA, df, t0=10, drop_cols=["node_positive"]).fit(rng=1)
    smaller = quantinact("Surv(years, death) ~ age + size", df, t0=10).fit(rng=1)
    assert_allclose(dropped.predict(df), smaller.predict(df))
    pd.testing.assert_frame_equal(
        *(r.wald_test_terms(scalar=True).table for r in (dropped, smaller))
    )
    part = quantinact(FORMULA, df, t0=10, drop_cols=["size[T.20-50]"]).fit(rng=1)
    assert_allclose(part.wald_test_terms(scalar=True).table["statistic"], part.tvalues**2)
