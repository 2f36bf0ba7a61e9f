"""Surveys, against R's survey package and algebra."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import frozen, real_data, said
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
from qinact.inference.schemes import streams
from qinact.inference.survey_bootstrap import DAMPING
from qinact.results.pooled import results_of

R = frozen("survey")
DESIGN = {"t0": 10, "weights": "w", "groups": "psu", "survey_strata": "stratum"}
MANY = {"n_perturb": 2000, "rng": 1}
FEW = {"n_perturb": 200, "rng": 1}
FORMULA = "Surv(event) ~ arm + x"


@pytest.fixture
def data():
    return real_data("survey")


@pytest.fixture(params=["whole", "domain"])
def case(request, data):
    subset = data["domain"] == 1 if request.param == "domain" else None
    return DESIGN | {"subset": subset}, R[request.param]


def degf(options):
    return (
        R["df"]
        if options.get("subset") is None
        else frozen("small_sample")["domain_df"][1]
    )


@pytest.mark.parametrize("kind", ["fit_risk", "fit_mean"])
def test_fits_are_svyglms(data, case, kind):
    options, expected = case
    res = getattr(quantinact(FORMULA, data, **options), kind)(**MANY)
    assert_allclose(res.params, expected[kind]["estimate"], rtol=1e-6)
    assert_allclose(res.bse, expected[kind]["se"], rtol=0.05)
    df = degf(options)
    assert res.df_resid_inference == df
    assert_allclose(res.conf_int()[1] - res.params, stats.t.ppf(0.975, df) * res.bse)
    assert_allclose(res.pvalues, 2 * stats.t.sf(np.abs(res.tvalues), df))


def test_time_lost_is_svyby_and_the_jackknife_of_kaplan_meier(data, case):
    options, expected = case
    table = time_lost("Surv(event) ~ arm", data, q=[], **options, **MANY)
    found = table.summary_frame().iloc[[0, 2, 1, 3]]
    assert_allclose(found["estimate"], expected["means"]["estimate"], rtol=1e-10)
    assert_allclose(found["se"], expected["means"]["se"], rtol=0.05)
    assert (found["df"] == degf(options)).all()
    formula = "Surv(np.minimum(event, end), event <= end) ~ 1"
    risk = time_lost(formula, data, q=[], **options, **MANY).summary_frame().iloc[0]
    assert risk["estimate"] == pytest.approx(expected["censored"]["estimate"], rel=1e-10)
    assert risk["se"] == pytest.approx(expected["censored"]["se"], rel=0.05)


def test_a_scores_covariance_is_that_of_svytotal_and_of_the_multipliers(data, case):
    options, expected = case
    model = quantinact(FORMULA, data, **options)
    s = model.study.subjects
    weights = model.study.data.columns["weights"][s.rows]
    values = np.array([s.time <= 10, np.maximum(10 - s.time, 0)]) * weights
    assert_allclose(s.scheme.score_covariance(values), expected["totals"], rtol=1e-10)
    xi = s.scheme.multipliers(streams(0, 10_000))
    assert xi.min() > 0
    assert_allclose(xi.mean(axis=0), 1, atol=0.04)
    assert_allclose(np.cov(values @ xi.T) / DAMPING**2, expected["totals"], rtol=0.05)


def test_without_groups_each_subject_is_a_psu(data):
    options = DESIGN | {"groups": None}
    table = time_lost("Surv(event) ~ 1", data, q=[], **options, **MANY)
    assert_allclose(table.summary_frame()["se"], R["no_psus"]["se"], rtol=0.05)
    assert (table.summary_frame()["df"] == R["no_psus"]["df"]).all()
    first = data.assign(begin=0, stop=data["event"] / 2, status=0)
    rows = pd.concat(
        [first, data.assign(begin=first["stop"], stop=data["event"], status=1)]
    )
    split = time_lost(
        "Surv(begin, stop, status) ~ 1", rows, q=[], id=rows.index, **options, **MANY
    )
    assert_allclose(split.summary_frame(), table.summary_frame())


def test_rows_with_missing_values_leave_their_psus_in_the_design(data):
    inside = data["domain"] == 1
    domain = quantinact(FORMULA, data, subset=inside, **DESIGN).fit(**FEW)
    data["x"] = data["x"].where(inside)
    blank = data.reindex(range(len(data) + 2))  # a spreadsheet's last rows
    assert_allclose(quantinact(FORMULA, blank, **DESIGN).fit(**FEW).bse, domain.bse)
    arrays = QuantInact(
        data["event"],
        data[["arm", "x"]].assign(const=1),
        np.ones(len(data)),
        t0=10,
        weights=data["w"],
        groups=data["psu"],
        survey_strata=np.column_stack([data["stratum"] // 5, data["stratum"] % 5]),
        missing="drop",
    )
    assert_allclose(arrays.fit(**FEW).bse[["const", "arm", "x"]], domain.bse)


def test_every_test_and_table_has_the_designs_df(data):
    formula = "Surv(np.minimum(event, end), event <= end) ~ arm + x"
    model = quantinact(formula, data, subset=data["domain"] == 1, **DESIGN)
    grid = pickle.loads(pickle.dumps(model.fit_grid([0.4, 0.5], **FEW)))
    res = grid[10, 0.5]
    slopes = res.params[1:]
    hotelling = slopes @ np.linalg.solve(res.cov_params().iloc[1:, 1:], slopes)
    wald = res.wald_test("arm = 0, x = 0", scalar=True)
    assert wald.pvalue == pytest.approx(stats.f.sf(hotelling * 21 / 44, 2, 21))
    assert res.score_test().df_denom == res.censoring_test().df_denom == 21
    assert_allclose(
        res.wald_test_terms(scalar=True).table["pvalue"].astype(float), res.pvalues
    )
    assert_allclose(res.t_test("arm").conf_int()[0], res.conf_int().loc["arm"])
    row = ratio_table(res).to_frame().iloc[1]
    assert_allclose(row[["lower", "upper"]], np.exp(res.conf_int().loc["arm"]))
    band = grid.conf_band("arm").iloc[1]
    assert band["lower"] < res.conf_int().loc["arm", 0]
    assert "The subjects are a domain, and lie in 34 of the PSUs" in said(res)
    assert "Design df: 22" in said(res) and "P>|t|" in said(res)
    for table in (res, grid, ratio_table(res), subgroup_table(res, "arm", "x > 0")):
        assert "12 strata (stratum), 36 PSUs (psu) and 22 degrees of freedom" in said(
            table
        )


def test_a_band_or_sup_test_of_one_cell_is_its_t_interval(data):
    grid = quantinact(FORMULA, data, **DESIGN).fit_grid(0.5, **MANY)
    res = grid[10, 0.5]
    assert grid.test_zero("arm").pvalue == pytest.approx(res.pvalues["arm"], abs=0.04)
    z = stats.norm.isf(res.pvalues["arm"] / 2)
    assert grid.test_zero("arm").statistic == pytest.approx(z)


def test_a_subgroup_is_refitted_on_the_whole_design(data):
    data["half"] = (data["x"] > 0).astype(float).where(data["domain"] == 1)
    res = quantinact("Surv(event) ~ arm", data, **DESIGN).fit_risk(**FEW)
    by_hand = quantinact("Surv(event) ~ arm * half", data, **DESIGN).fit_risk(**FEW)
    row = subgroup_table(res, "arm", "half").to_frame().iloc[0]
    assert row["interaction_pvalue"] == pytest.approx(by_hand.pvalues["arm:half"])
    assert row["lower"] == pytest.approx(np.exp(by_hand.conf_int().loc["arm", 0]))


def test_few_df_are_warned_of_in_place_of_few_clusters(data):
    quantinact(FORMULA, data[data["stratum"] <= 5], **DESIGN).fit_risk(**FEW)  # 15 PSUs
    with pytest.warns(QuantInactWarning, match="only 6 degrees of freedom"):
        res = quantinact(
            "Surv(event) ~ C(np.floor(end / 3.2))", data[data["stratum"] <= 3], **DESIGN
        ).fit_risk(**FEW)
    assert np.isnan(res.summary_tests()["slopes"].pvalue)
    assert "A joint test has no p-value" in said(res)


def test_a_domain_of_some_strata_has_their_degrees_of_freedom_and_no_warning(data):
    options = DESIGN | {"subset": data["stratum"] <= 5}
    expected = frozen("small_sample")["domain_df"][0]
    assert quantinact(FORMULA, data, **options).fit(**FEW).df_resid_inference == expected
    table = time_lost("Surv(event) ~ 1", data, **options, **FEW)
    assert (table.summary_frame()["df"] == expected).all()


def test_a_domain_that_was_saved_with_the_whole_designs_freedom_says_so(data):
    res = quantinact(FORMULA, data, subset=data["stratum"] <= 5, **DESIGN).fit(**FEW)
    assert "count only those and their strata" in said(res)
    whole = quantinact(FORMULA, data, **DESIGN).fit(**FEW).df_resid_inference
    older = replace(res.estimate, uncertainty=replace(res.estimate.uncertainty, df=whole))
    assert "count every PSU. That is too many" in said(results_of(res.model, older))


@pytest.mark.parametrize("column", ["stratum", "psu"])
def test_a_blank_stratum_or_psu_is_refused_even_outside_the_domain(data, column):
    data[column] = data[column].mask(data.index == 0)
    with pytest.raises(ValueError, match=f"'{column}' is blank in 1 of 1,080 rows"):
        quantinact(FORMULA, data, subset=data.index > 0, **DESIGN)


def test_a_stratum_of_one_psu_is_refused_and_the_fix_works(data):
    data = data[(data["stratum"] != 3) | (data["psu"] == 1)].copy()
    with pytest.raises(ValueError, match="has a single PSU.*: 3. If you filtered.*merge"):
        quantinact(FORMULA, data, **DESIGN)
    data["psu"] = data.groupby(["stratum", "psu"]).ngroup()
    data["stratum"] = data["stratum"].replace({3: 4})
    assert quantinact(FORMULA, data, **DESIGN).fit(**FEW).df_resid_inference == 24


def test_an_average_allows_for_sampling_the_mix_of_covariates(data):
    data["z"] = (
        data["x"] / 3 + data["psu"]
    )  # it is shared within PSUs, and so is its effect
    data["time"] = data["event"] * np.exp((2 - data["z"]) * data["arm"] * 2)
    res = quantinact("Surv(time) ~ arm * z", data, **DESIGN).fit_risk(**MANY)
    model = res.model
    s = model.study.subjects
    a, b = (res.predict(data.assign(arm=arm)).to_numpy()[s.rows] for arm in (1, 0))
    xi = s.scheme.multipliers(streams(1, 2000)) * s.weights
    of_mix = (
        xi @ (a - b) / xi.sum(axis=1) - np.average(a - b, weights=s.weights)
    ) / DAMPING
    x = [model.study.rows(data.assign(arm=arm))[0][s.rows] for arm in (1, 0)]
    slopes = (s.weights * a * (1 - a) @ x[0] - s.weights * b * (1 - b) @ x[1]) / len(s)
    of_fit = (res.perturbed_params - res.params) @ slopes
    found = res.compare_average({"arm": 1}, {"arm": 0})["difference_se"].iloc[0]
    assert found == pytest.approx(np.sqrt(np.mean((of_fit + of_mix) ** 2)), rel=1e-3)
    assert found != pytest.approx(np.sqrt(np.mean(of_fit**2)), rel=0.02)
    row = ratio_table(res, terms="arm", average="difference").to_frame().iloc[1]
    again = res.compare_average({"arm": 1}, {"arm": 0}).iloc[0]
    assert row["lower"] == pytest.approx(again["difference_lower"])


def test_an_averaged_ratio_has_the_error_of_the_jackknife_of_psus():
    """PSUs with more of x also have a larger effect, so the mix and the fit err together."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(60), 200)
    level = rng.uniform(-1, 1, 60)[psu]
    arm, x = rng.integers(0, 2, len(psu)), 1 * (rng.random(len(psu)) < 0.5 + 0.45 * level)
    died = rng.random(len(psu)) < 0.2 + arm * (0.4 * x + 0.1 * level)
    data = pd.DataFrame(
        {"time": 11 - 6 * died, "arm": arm, "x": x, "psu": psu, "stratum": 0}
    )

    def log_ratio(rows):
        risks = pd.Series(died[rows]).groupby([arm[rows], x[rows]]).mean().unstack()
        control, treated = risks.to_numpy() @ np.bincount(x[rows])
        return np.log(treated / control)

    jackknife = np.sqrt(59) * np.std(
        [log_ratio(psu != left_out) for left_out in range(60)]
    )
    model = quantinact(
        "Surv(time) ~ arm * x", data, t0=10, groups="psu", survey_strata="stratum"
    )
    row = model.fit_risk(**MANY).compare_average({"arm": 1}, {"arm": 0}).iloc[0]
    assert np.log(row["ratio"]) == pytest.approx(log_ratio(psu >= 0))
    se = np.log(row["ratio_upper"] / row["ratio"]) / stats.t.ppf(0.975, 59)
    assert se == pytest.approx(jackknife, rel=0.05)


def test_a_curves_error_at_t0_is_that_of_svyby(data, case):
    options, expected = case
    (fit,) = time_lost("Surv(event) ~ arm", data, q=[], **options, **MANY).estimates
    assert_allclose(fit.incidence.se[:, -1], expected["means"]["se"][:2], rtol=0.05)


def test_percentile_limits_are_as_much_wider_as_t_is(data):
    res = quantinact(FORMULA, data, **DESIGN).fit_risk(**FEW)
    percentiles = res.perturbed_params.quantile([0.025, 0.975]) - res.params
    widening = stats.t.ppf(0.975, R["df"]) / stats.norm.ppf(0.975)
    assert_allclose(
        res.conf_int(method="percentile").T, res.params + widening * percentiles
    )


def test_strata_of_cases_are_warned_of(data):
    data["case"] = data["event"] < 3
    with pytest.warns(QuantInactWarning, match="as in a case-cohort sample"):
        time_lost(
            "Surv(np.minimum(event, 3), case) ~ 1", data, t0=2, survey_strata="case"
        )


def test_cov_type_names_the_bootstrap(data):
    assert quantinact(FORMULA, data, **DESIGN).fit(**FEW).cov_type == "survey bootstrap"
    assert quantinact(FORMULA, data, t0=10).fit(**FEW).cov_type == "perturbation"
