import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, kaplan_meier_time_lost, real_data
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.base.model import Model

from qinact import QuantInact, QuantInactWarning, quantinact, simulation

quiet = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
seeds, quantiles = st.integers(0, 10**6), st.sampled_from([0.2, 0.25, 0.5, 0.75, 0.9])


def small_trial(seed):
    data = simulation.weibull_trial(30, censored_share=[0, 0.3][seed % 2], rng=seed)
    data["x"] = np.random.default_rng(seed).integers(0, 4, 60)
    return data.assign(time=np.ceil(data["time"])) if seed % 3 else data


def fit(data, terms="group + x", t0=8.5, q=0.5, n_perturb=10, **options):
    model = quantinact(f"Surv(time, status) ~ {terms}", data, t0=t0, **options)
    return model.fit(q, n_perturb=n_perturb, rng=0)


@quiet
@given(seeds, quantiles)
def test_intercept_only_fit_is_the_kaplan_meier_quantile(seed, q):
    data = small_trial(seed)
    expected = kaplan_meier_time_lost(data["time"], data["status"], 8.5, q)
    assert np.exp(fit(data, "1", q=q).params.iloc[0]) == pytest.approx(expected)


@quiet
@given(seeds, quantiles)
def test_saturated_model_with_strata_gives_each_arms_kaplan_meier_quantile(seed, q):
    data = small_trial(seed)
    expected = [
        kaplan_meier_time_lost(arm["time"], arm["status"], 8.5, q)
        for _, arm in data.groupby("group")
    ]
    res = fit(data, "group", q=q, censor_strata="group")
    assert_allclose(res.predict({"group": [0, 1]}), expected)


@quiet
@given(
    seeds, quantiles, st.sampled_from([{}, {"groups": "centre"}, {"weights": "centre"}])
)
def test_row_order_changes_neither_estimates_nor_replicates(seed, q, options):
    data = small_trial(seed).assign(centre=np.arange(60) % 13)
    a, b = (
        fit(d, q=q, **options) for d in (data, data.sample(frac=1, random_state=seed))
    )
    assert_allclose(a.params, b.params, atol=1e-10)
    assert_allclose(a.perturbed_params, b.perturbed_params, atol=1e-10)


@quiet
@given(seeds, quantiles, st.sampled_from([1e-6, 0.1, 365.25, 1e9]))
def test_a_change_of_time_unit_moves_only_the_intercept(seed, q, unit):
    data = small_trial(seed)
    a, b = fit(data, q=q), fit(data.assign(time=data["time"] * unit), q=q, t0=8.5 * unit)
    assert_allclose(b.params - a.params, [np.log(unit), 0, 0], atol=1e-9)
    assert_allclose(a.bse, b.bse, atol=1e-9)


@quiet
@given(seeds, st.sampled_from([{}, {"censor_strata": "group"}, {"censor_formula": "x"}]))
def test_integer_weights_give_the_loss_and_estimate_of_repeated_rows(seed, options):
    data = small_trial(seed).assign(w=np.random.default_rng(seed).integers(0, 4, 60))
    assume(seed % 2 == 0 or (data["w"] * (1 - data["status"]) > 0).sum() > 8)
    weighted = fit(data, "group", weights="w", **options)
    repeated = fit(data.loc[data.index.repeat(data["w"])], "group", **options)
    assert_allclose(weighted.params, repeated.params, atol=1e-10)
    assert weighted.prsquared == pytest.approx(repeated.prsquared)


@pytest.mark.parametrize("scale", [1e-200, 7, 1e200])
def test_the_scale_of_weights_does_not_matter(df, scale):
    a, b = (
        quantinact(FORMULA, df, t0=10, weights=df["age"] * s).fit(rng=1)
        for s in (1, scale)
    )
    assert_allclose(a.summary_frame(), b.summary_frame())
    assert a.score_test(a.params * 1.02).statistic == pytest.approx(
        b.score_test(a.params * 1.02).statistic
    )
    assert str(a.summary()) == str(b.summary())


def test_arrays_and_both_formula_styles_agree(df, res):
    status = quantinact("years ~ node_positive + age + size", df, t0=10, status="death")
    arrays = QuantInact(
        df["years"].to_numpy(), res.model.exog, df["death"].tolist(), t0=10
    )
    assert isinstance(arrays, Model)
    assert arrays.exog_names == ["const", "x1", "x2", "x3", "x4"]
    for model in (status, arrays):
        assert_array_equal(model.fit(rng=1).bse, res.bse)
    assert isinstance(arrays.fit(rng=1).params, np.ndarray)


def test_surv_of_time_alone_means_no_censoring(df):
    res = quantinact("Surv(years) ~ 1", df, t0=10).fit(n_perturb=0)
    lost = 10 - df["years"][df["years"] <= 10]
    assert np.exp(res.params.iloc[0]) == pytest.approx(
        np.quantile(lost, 0.5, method="inverted_cdf")
    )


@pytest.mark.parametrize("rng", [None, np.random.default_rng(5), np.int64(7), 2**80])
def test_the_seed_reproduces_the_fit(res, rng):
    first = res.model.fit(n_perturb=20, rng=rng)
    assert type(first.seed) is int
    assert_array_equal(res.model.fit(n_perturb=20, rng=first.seed).bse, first.bse)


def test_irls_stops_near_the_exact_optimum(res):
    exact, irls = (
        res.model.fit(method=m, n_perturb=10, rng=1) for m in ("exact", "irls")
    )
    assert exact.objective <= irls.objective < exact.objective * (1 + 1e-5)
    assert (
        (np.abs(irls.perturbed_params - exact.perturbed_params) < 0.2 * res.bse)
        .all()
        .all()
    )


def test_a_time_of_zero_and_an_event_at_t0_are_counted():
    data = {"time": [0, 0, 1, 2, 3, 0.1 * 3 * 20, 7], "status": [1, 0, 1, 1, 1, 1, 1]}
    res = fit(data, "1", t0=6, n_perturb=0)
    assert res.n_events == 5
    expected = kaplan_meier_time_lost([0, 0, 1, 2, 3, 6, 7], data["status"], 6, 0.5)
    assert np.exp(res.params.iloc[0]) == pytest.approx(expected)


def test_events_at_t0_give_the_fit_of_events_just_before_it(df):
    months = df.assign(time=np.ceil(df["years"] * 12), status=df["death"])
    at_t0 = (months["time"] == 60) & (months["status"] == 1)
    before = months.assign(time=months["time"] - 1e-4 * at_t0)
    a, b = (fit(d, "age + nodes", t0=60, n_perturb=0) for d in (months, before))
    assert_allclose(a.params, b.params, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Censoring before t0")
def test_per_arm_censoring_removes_the_apparent_effect_of_hormonal_therapy(df):
    pooled, per_arm = (
        quantinact("Surv(years, death) ~ hormon", df, t0=10, censor_strata=strata).fit(
            rng=1
        )
        for strata in (None, "hormon")
    )
    assert (round(pooled.params["hormon"], 3), round(per_arm.params["hormon"], 3)) == (
        0.127,
        -0.011,
    )
    assert "censor_strata=" in str(pooled.summary())
    assert "Warning" not in str(per_arm.summary())


def test_cause_codes_may_be_labels():
    pbc = real_data("pbc")
    labels = pbc.assign(
        status=pbc["status"].map({0: "Alive", 1: "Transplant", 2: "Dead"})
    )
    a = fit(pbc, "age", 3650, cause=2)
    b = fit(labels, "age", 3650, cause="Dead", censored="Alive")
    assert_array_equal(a.perturbed_params, b.perturbed_params)
    assert a.n_events == np.sum((pbc["status"] == 2) & (pbc["time"] <= 3650))


def test_copies_of_a_subject_in_one_cluster_add_no_information(df):
    once, thrice = (
        quantinact(FORMULA, data, t0=10, groups="pid").fit(n_perturb=50, rng=1)
        for data in (df, pd.concat([df] * 3))
    )
    assert_allclose(thrice.bse, once.bse)
    for test in (
        lambda r: r.score_test([1.6, 0, 0.2, 0.2, 0]),
        lambda r: r.censoring_test(),
    ):
        assert test(thrice).statistic == pytest.approx(test(once).statistic)


@pytest.mark.filterwarnings("ignore:Censoring before t0")
def test_censor_exog_is_censor_formula_and_spanned_columns_are_ignored(df):
    options = [
        {"censor_formula": "~ age"},
        {"censor_exog": df["age"].to_numpy()},
        {"censor_exog": df[["hormon", "age"]].assign(const=1)},
    ]
    a, *others = (
        quantinact(FORMULA, df, t0=10, censor_strata="hormon", **o).fit(n_perturb=0)
        for o in options
    )
    for other in others:
        assert_allclose(other.ipcw, a.ipcw)


def test_a_cox_model_with_nothing_censored_gives_unit_weights(df):
    res = quantinact("Surv(years) ~ age", df, t0=10, censor_formula="age").fit(rng=1)
    assert set(res.ipcw) == {0, 1}
    assert res.censoring_test().df == 0


def test_warnings_point_at_the_callers_line(df):
    with pytest.warns(QuantInactWarning) as record:
        quantinact(FORMULA, df, t0=25).fit(n_perturb=0)
    assert {warning.filename for warning in record} == {__file__}
