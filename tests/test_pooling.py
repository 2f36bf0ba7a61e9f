"""Pooling, against R's mice and mitml, and against Rubin's rules by hand."""

import copy
import io
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import frozen, real_data, said
from numpy.testing import assert_allclose
from scipy import stats

from qinact import (
    QuantInactWarning,
    datasets,
    pool,
    quantinact,
    ratio_table,
    subgroup_table,
    time_lost,
)
from qinact.inference.hypotheses import HypothesisTest
from qinact.inference.rubins_rules import pooled_test
from qinact.inference.uncertainty import Uncertainty

pytestmark = pytest.mark.filterwarnings("ignore:Censoring before t0")
FORMULA = "Surv(years, death) ~ size + chemo + age"
DRAWS = {"n_perturb": 200, "rng": 1}
M = 4


@cache
def imputed():
    """Rotterdam, with a third of the ages and sizes drawn anew in each set."""
    df = datasets.load_rotterdam()[::2].reset_index(drop=True)
    sets = []
    for seed in range(M):
        drawn = df.sample(frac=1, random_state=seed).reset_index(drop=True)
        filled = {n: df[n].where(df.index % 3 > 0, drawn[n]) for n in ("age", "size")}
        sets.append(df.assign(**filled))
    return sets


@cache
def fits(kind, formula=FORMULA):
    if kind == "time_lost":
        formula = "Surv(years, death) ~ size"
        return [time_lost(formula, each, t0=[5, 8], **DRAWS) for each in imputed()]
    more = {"q": [0.25, 0.5]} if kind == "fit_grid" else {}
    models = (quantinact(formula, each, t0=8) for each in imputed())
    return [getattr(model, kind)(**DRAWS, **more) for model in models]


def rubin(estimates, errors):
    """The pooled estimate, its standard error and its degrees of freedom."""
    between = (1 + 1 / M) * np.var(estimates, axis=0, ddof=1)
    total = np.mean(np.square(errors), axis=0) + between
    with np.errstate(divide="ignore"):
        return (
            np.mean(estimates, axis=0),
            np.sqrt(total),
            (M - 1) * (total / between) ** 2,
        )


def saved(result, remove_data=False):
    file = io.BytesIO()
    pickle.loads(pickle.dumps(result)).save(file, remove_data=remove_data)
    return pickle.loads(file.getvalue())


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("case", frozen("pooled"), ids=lambda c: len(c["estimates"]))
def test_estimates_errors_df_and_joint_tests_are_those_of_mice_and_mitml(case):
    like = fits("fit_risk", "Surv(years, death) ~ size + age")[0]
    df = case["df"] or np.inf
    given = []
    chi2 = []
    for q, u in zip(
        np.array(case["estimates"]), np.array(case["covariances"]), strict=True
    ):
        uncertainty = Uncertainty(q, np.linalg.cholesky(u).T, df)
        given.append(
            type(like._results)(
                like.model, replace(like.estimate, uncertainty=uncertainty)
            )
        )
        chi2.append(HypothesisTest(q[1:] @ np.linalg.solve(u[1:, 1:], q[1:]), np.nan, 3))
    res = pool(given)
    frame = res.summary_frame()[["estimate", "se", "df", "missing_share"]]
    assert_allclose(frame, case["coefficients"], rtol=1e-8)

    d1 = res.wald_test(np.eye(4)[1:], scalar=True)
    statistic, k, df_denom, pvalue = case["d1"]
    if case["df"]:  # Hotelling's factor, which mitml lacks
        statistic *= (df - 2) / df
        pvalue = stats.f.sf(statistic, k, df_denom)
    found = [d1.statistic, d1.df_num, d1.df_denom, d1.pvalue]
    assert_allclose(found, [statistic, k, df_denom, pvalue], rtol=1e-8)
    d2 = pooled_test(chi2)
    assert_allclose([d2.statistic, d2.df, d2.df_denom, d2.pvalue], case["d2"], rtol=1e-8)


@pytest.mark.parametrize("kind", ["fit", "fit_risk", "fit_mean"])
def test_every_route_to_a_pooled_contrast_has_its_own_t_limits(kind):
    each = fits(kind)
    res = pool(each)
    estimates, se, df = rubin([r.params for r in each], [r.bse for r in each])
    assert_allclose(res.params, estimates)
    assert_allclose(np.diag(res.cov_params()), se**2)
    assert_allclose(res.conf_int(0.1)[1], estimates + stats.t.ppf(0.95, df) * se)
    assert_allclose(res.t_test(np.eye(5)).pvalue, res.pvalues)
    assert res.wald_test("age", scalar=True).pvalue == pytest.approx(res.pvalues["age"])
    rows = ratio_table(res).to_frame().droplevel(0)
    assert_allclose(
        rows.loc["age", ["lower", "upper"]].iloc[0], np.exp(res.conf_int().loc["age"])
    )
    counts = np.mean(
        [data["size"].value_counts(sort=False) for data in imputed()], axis=0
    )
    assert_allclose(rows.loc["size", "subjects"], counts, atol=0.5)

    new = {"size": ">50", "chemo": 1, "age": [40, 70]}
    linear = [r.get_prediction(new, "linear") for r in each]
    estimates, se, df = rubin([p.predicted for p in linear], [p.se for p in linear])
    found = res.get_prediction(new, "linear").conf_int()[:, 0]
    assert_allclose(found, estimates - stats.t.ppf(0.975, df) * se)
    compared = res.compare(new | {"age": 70}, new | {"age": 40}).iloc[0]
    assert compared["difference"] == pytest.approx(np.diff(res.predict(new))[0])
    if (
        kind != "fit_risk"
    ):  # whose coefficient is of the odds ratio, and not of the ratio shown
        assert compared["pvalue"] == pytest.approx(res.pvalues["age"])
    at_its_level = res.compare(new | {"age": 70}, new | {"age": 40}, compared["pvalue"])
    assert np.abs(at_its_level[["ratio_lower", "ratio_upper"]].iloc[0] - 1).min() < 1e-6
    assert "Imputations: 4" in said(res) and "Wald test, F(4, " in said(res.summary2())


@pytest.mark.parametrize("kind", ["fit", "fit_risk"])
def test_averages_are_taken_in_each_imputation_and_then_pooled(kind):
    each = fits(kind)
    res = pool(each)
    pair = {"size": ">50"}, {"size": "<=20"}
    single = pd.concat([r.compare_average(*pair) for r in each])
    estimate, se, df = rubin(single["difference"], single["difference_se"])
    found = res.compare_average(*pair).iloc[0]
    assert found["difference_upper"] == pytest.approx(
        estimate + stats.t.ppf(0.975, df) * se
    )
    assert found["ratio"] == pytest.approx(stats.gmean(single["ratio"]))
    for average in ("ratio", "difference"):
        row = ratio_table(res, terms="size", average=average).to_frame().iloc[2]
        columns = [average, f"{average}_lower", f"{average}_upper", "pvalue"]
        tested = res.compare_average(*pair, test=average).iloc[0]
        assert_allclose(row[[average, "lower", "upper", "pvalue"]], tested[columns])


def test_subgroups_of_an_imputed_variable_are_the_pooled_interaction():
    res = pool(fits("fit_risk"))
    table = subgroup_table(res, "chemo", ["size", "meno"])
    by_hand = pool(fits("fit_risk", FORMULA + " + chemo:size"))
    row = table.to_frame().iloc[0]
    assert_allclose(
        row[["lower", "upper"]], np.exp(by_hand.conf_int().loc["chemo"]), 1e-5
    )
    test = by_hand.wald_test_terms(scalar=True).table.loc["chemo:size", "pvalue"]
    assert row["interaction_pvalue"] == pytest.approx(float(test), rel=1e-4)
    again = subgroup_table(saved(res), "chemo", ["size", "meno"], data=imputed())
    assert str(again) == str(table) and "Pooled over 4 imputations" in said(table)
    with pytest.raises(ValueError, match="for a pooled fit, a list of them"):
        subgroup_table(saved(res), "chemo", "meno", data=imputed()[0])
    with pytest.raises(ValueError, match="cannot be pooled: its levels are"):
        subgroup_table(res, "chemo", "pd.qcut(age * nodes + pgr, 2)")


def test_score_and_censoring_tests_combine_each_fits_statistic():
    each = fits("fit")
    res = pool(each)
    assert res.score_test("size") == pooled_test([r.score_test("size") for r in each])
    assert res.censoring_test() == pooled_test([r.censoring_test() for r in each])
    assert saved(res, True).score_test() == pooled_test([r.score_test() for r in each])


def test_a_pooled_grid_is_its_pooled_cells_with_bands_that_allow_for_imputing():
    grid, cell = pool(fits("fit_grid")), pool(fits("fit"))
    assert_allclose(grid[8, 0.5].summary_frame(), cell.summary_frame())
    assert_allclose(np.diag(grid.cov_params()), grid.bse.to_numpy().ravel() ** 2)
    name = "size[T.20-50]"
    assert (
        grid.conf_band(name)["lower"] < grid.summary_frame().xs(name, level=2)["lower"]
    ).all()
    draws = cell.estimate.uncertainty.draws
    assert_allclose(draws.std(axis=0), cell.bse, rtol=3 / np.sqrt(2 * len(draws)))
    least = grid.summary_frame().xs(name, level=2)["pvalue"].min()
    assert grid.test_zero(name).statistic == pytest.approx(stats.norm.isf(least / 2))
    gaps = [g.params[name].diff().iloc[1] for g in fits("fit_grid")]
    errors = [
        (g[8, 0.5].perturbed_params[name] - g[8, 0.25].perturbed_params[name]).std()
        for g in fits("fit_grid")
    ]
    gap, se, df = rubin(gaps, errors)
    z = stats.norm.isf(stats.t.sf(abs(gap / se), df))
    assert grid.test_constant(name).statistic == pytest.approx(z)
    assert len(grid.plot().axes) >= 4
    assert len(cell.plot_effect("age", by="chemo").axes[0].lines) == 2


def test_pooled_time_lost_has_rubins_errors_and_ratios_that_are_pooled_as_logs():
    each = fits("time_lost")
    table = pool(each)
    frames = [t.summary_frame() for t in each]
    expected = rubin([f["estimate"] for f in frames], [f["se"] for f in frames])
    assert_allclose(table.summary_frame()[["estimate", "se", "df"]].T, expected)
    frames = [t.contrasts() for t in each]
    logs = np.log([f["ratio"] for f in frames])
    errors = (np.log([f["ratio_upper"] for f in frames]) - logs) / stats.norm.ppf(0.975)
    estimate, se, df = rubin(logs, errors)
    upper = np.exp(estimate + stats.t.ppf(0.975, df) * se)
    assert_allclose(table.contrasts()["ratio_upper"], upper)
    counts = np.mean([t.counts["events"] for t in each], axis=0)
    assert_allclose(table.counts["events"], counts, atol=0.5)

    panel = table.plot(at_risk=[0, 3]).axes[2]
    times, curve = panel.lines[0].get_data()
    mean = table.summary_frame().loc[(8, ">50", "mean"), "estimate"]
    assert np.diff(times) @ curve[:-1] == pytest.approx(mean, rel=0.01)
    assert str(table.counts["subjects"].iloc[2]) in [t.get_text() for t in panel.texts]


def test_a_pooled_survey_has_fewer_df_than_its_design():
    data = real_data("survey")
    design = {"t0": 10, "weights": "w", "groups": "psu", "survey_strata": "stratum"}
    rng = np.random.default_rng(0)
    sets = (
        data.assign(x=data["x"].where(data.index % 3 > 0, rng.normal(size=len(data))))
        for _ in range(M)
    )
    each = [quantinact("Surv(event) ~ arm + x", d, **design).fit(**DRAWS) for d in sets]
    res = pool(each)
    *_, large_sample = rubin([r.params for r in each], [r.bse for r in each])
    observed = 24 * 25 / 27 * (1 - np.sqrt((M - 1) / large_sample))
    assert_allclose(res.summary_frame()["df"], 1 / (1 / large_sample + 1 / observed))
    equivalent = [stats.chi2.isf(r.score_test("x").pvalue, 1) for r in each]
    expected = pooled_test([HypothesisTest(each, np.nan, 1) for each in equivalent])
    assert res.score_test("x").pvalue == pytest.approx(expected.pvalue)
    assert "Design df: 24" in said(res) and "Imputations: 4" in said(res)


@pytest.mark.parametrize("kind", ["fit", "fit_mean", "fit_grid", "time_lost"])
@pytest.mark.parametrize("remove_data", [False, True])
def test_a_saved_pool_is_the_live_one_and_saved_fits_can_be_pooled(kind, remove_data):
    res = pool(fits(kind))
    for other in (
        saved(res, remove_data),
        pool([saved(f, remove_data) for f in fits(kind)]),
    ):
        assert other.summary_frame().equals(res.summary_frame())
        assert said(other) == said(res)


@pytest.mark.parametrize("kind", ["fit", "fit_grid", "time_lost"])
def test_remove_data_clears_every_imputation_and_leaves_the_fits_alone(kind):
    res = pool(fits(kind))
    secret = np.float64(imputed()[0].query("death == 0")["years"].iloc[5]).tobytes()
    if kind == "time_lost":
        secret = res.estimates[0].members[-1].follow_up[0][1, 50].tobytes()
    assert secret in pickle.dumps(res)
    res.remove_data()
    assert secret not in pickle.dumps(res)
    assert secret in pickle.dumps(fits(kind)[-1])


@pytest.mark.parametrize(
    "ask",
    [
        *(lambda res, name=name: getattr(res, name) for name in ("resid", "ipcw")),
        lambda res: res.fittedvalues,
        lambda res: res.perturbed_params,
        lambda res: res.conf_int(method="percentile"),
        lambda res: res.fit_test(),
        lambda res: res.plot_fit(),
        lambda res: res.plot_censoring(),
        lambda res: res.model.fit(),
    ],
)
def test_what_belongs_to_one_data_set_is_refused(ask):
    with pytest.raises(ValueError, match="cannot be pooled"):
        ask(pool(fits("fit")))


def quick(data, formula=FORMULA, q=0.5, **options):
    return quantinact(formula, data, **{"t0": 8} | options).fit(q, n_perturb=10, rng=1)


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda df: fits("fit_risk")[1], "kind: 'quantile of time lost' against 'risk'"),
        (lambda df: fits("fit_grid")[1], "kind.*'grid'"),
        (lambda df: quick(df, t0=7), "t0: 8.0 against 7.0"),
        (lambda df: quick(df, q=0.4), "q: 0.5 against 0.4"),
        (lambda df: quick(df, FORMULA + " + meno"), "terms.*'meno'"),
        (lambda df: quick(df, FORMULA.replace("death", "recur")), "the outcome"),
        (lambda df: quick(df, start=1), "start: None against 1.0"),
        (lambda df: quick(df, weights="age"), "weights: none against 'age'"),
        (lambda df: quick(df[df["size"] != ">50"]), "levels of size.*merge a level"),
        (lambda df: quick(df[1:]), "subjects: 1491 against 1490"),
        (
            lambda df: quick(datasets.load_rotterdam()[1::2].reset_index()),
            "their subjects",
        ),
        (lambda df: quantinact(FORMULA, df, t0=8).fit(n_perturb=0), "n_perturb=0"),
        (lambda df: quantinact(FORMULA, df, t0=8), "item 2 is a QuantInact"),
        (lambda df: pool(fits("fit")), "already pooled"),
    ],
)
def test_fits_of_different_analyses_are_refused(other, message):
    with pytest.raises(ValueError, match=message):
        pool([fits("fit")[0], other(imputed()[1])])


@pytest.mark.parametrize(
    "term",
    [
        "bs(age + pgr / 99, df=6)",
        "cr(age, knots=[50], lower_bound=20, upper_bound=95, constraints='center')",
        "standardize(age)",
        "I(age - age.mean())",
        "I(age > limit)",
    ],
)
def test_a_term_that_learns_from_an_imputed_variable_is_refused(term):
    each = [
        quick(data, f"Surv(years, death) ~ {term}", eval_env={"limit": 50 + j})
        for j, data in enumerate(imputed()[:2])
    ]
    with pytest.raises(ValueError, match="differ in the knots.*fixed numbers"):
        pool(each)


def test_fixed_knots_complete_variables_and_any_row_order_or_labels_can_be_pooled():
    terms = "bs(age, knots=[50], lower_bound=20, upper_bound=95) + center(pgr)"
    formula = f"Surv(years, death) ~ {terms} + I(er - er.mean())"
    a, b, c, d = imputed()
    expected = pool(quick(data, formula) for data in (a, b, c, d))
    shuffled = [data.sample(frac=1, random_state=0) for data in (b, c)]
    others = [a, shuffled[0], shuffled[1].reset_index(), d.set_axis(d.index + len(d))]
    found = pool({j: quick(data, formula) for j, data in enumerate(others)})
    assert_allclose(found.params, expected.params)


def test_tables_of_other_groups_or_subjects_are_refused():
    a, b = imputed()[:2]
    other = datasets.load_rotterdam()[1::2]
    for terms, second, message in [
        ("pd.qcut(age * nodes + pgr, 2)", b, "groups.*pd.cut"),
        ("size", other, "their subjects"),
    ]:
        formula = f"Surv(years, death) ~ {terms}"
        with pytest.raises(ValueError, match=message):
            pool([time_lost(formula, data, t0=5, n_perturb=5) for data in (a, second)])


def test_one_fit_is_refused_and_identical_ones_or_other_outcomes_warn():
    res = fits("fit")[0]
    for given in (res, [res]):
        with pytest.raises(ValueError, match="at least 2 fits"):
            pool(given)
    with pytest.warns(QuantInactWarning, match="All 3 fits are identical"):
        same = pool([res] * 3)
    assert_allclose(same.conf_int(), res.conf_int())
    tables = (
        r.wald_test_terms(scalar=True).table["pvalue"].astype(float) for r in (same, res)
    )
    assert_allclose(*tables)
    assert "fits are identical" in said(saved(same))
    data = imputed()[1]
    data = data.assign(death=data["death"].where(data.index >= 7, 1 - data["death"]))
    with pytest.warns(QuantInactWarning, match="status of up to 7 subjects differs"):
        pool([res, quick(data)])


def test_a_doubt_about_any_imputation_reaches_the_summary():
    a, b = imputed()[:2]
    rare = b.index.isin(b.query("death == 1 and years < 8").index[:3])
    formula = "Surv(years, death) ~ chemo"
    with pytest.warns(QuantInactWarning, match="Too few events"):
        each = [quick(a, formula), quick(b.assign(chemo=1 * rare), formula)]
    assert "Merge rare levels. This is so in 1 of the 2 imputations" in said(pool(each))


def test_a_table_that_the_imputer_overwrote_is_not_read_for_subgroups():
    data = imputed()[0].astype({"age": float})
    each = [quick(data), quick(imputed()[1])]
    # This is what an assignment to the user's frame does before pandas 3.
    each[0].study.source.table["age"] = imputed()[1]["age"]
    with pytest.raises(ValueError, match="changed after its fit: 'age' differs"):
        subgroup_table(pool(each), "chemo", "meno")


def spoilt(change, terms):
    """A pooled risk fit, where an imputer has changed every tenth row in each set."""
    df = datasets.load_rotterdam()[::2]
    df = df.assign(mid=1.0 * (df["size"] == "20-50"), big=1.0 * (df["size"] == ">50"))
    df = df.assign(square=df["age"] ** 2.0, chemo=1.0 * df["chemo"])
    each = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        data = df.copy()
        for name, values in change(df, rng, seed).items():
            data[name] = df[name].where(np.arange(len(df)) % 10 > 0, values)
        model = quantinact(f"Surv(years, death) ~ {terms}", data, t0=8)
        each.append(model.fit_risk(n_perturb=100, rng=1))
    return pool(each)


@pytest.mark.parametrize("first_spoilt", [0, 1])
def test_dummies_that_an_imputer_made_overlap_are_not_averaged(first_spoilt):
    def change(df, rng, seed):
        mid = rng.integers(0, 2, len(df))
        return {
            "mid": mid,
            "big": rng.permutation(mid) if seed >= first_spoilt else 1 - mid,
        }

    res = spoilt(change, "mid + big + age")
    with pytest.raises(ValueError, match="'mid' and 'big' look like the dummies"):
        ratio_table(res, average="ratio")
    ratio_table(res, terms="age", average="ratio")
    assert ratio_table(res).to_frame()["subjects"].iloc[:2].sum() == pytest.approx(
        1491, abs=1
    )
    assert "Nobody has two" not in said(ratio_table(res))


def test_a_binary_exposure_with_fractions_is_not_read_as_a_number():
    res = spoilt(
        lambda df, rng, _: {"chemo": rng.normal(0.2, 0.4, len(df))}, "chemo + age"
    )
    for table in (
        lambda: ratio_table(res, average="difference"),
        lambda: subgroup_table(res, "chemo", "meno"),
    ):
        with pytest.raises(ValueError, match="'chemo' is 0 or 1 where it was observed"):
            table()


def test_a_square_that_was_imputed_as_any_other_column_is_still_found():
    res = spoilt(
        lambda df, rng, _: {"square": rng.permutation(df["square"])}, "age + square"
    )
    with pytest.warns(
        QuantInactWarning, match="'square' seems to be computed from 'age'"
    ):
        res.compare_average({"age": 60}, {"age": 50})
    with pytest.warns(QuantInactWarning, match="seems to be computed"):
        ratio_table(res, average="difference")


def test_what_every_imputation_warns_of_is_told_once():
    with pytest.warns(QuantInactWarning, match="in no group") as caught:
        table = subgroup_table(
            pool(fits("fit_risk")), "chemo", "pd.cut(age, [40, 60, 99])"
        )
    assert len(caught) == 1 and said(table).count("are left out of its rows") == 2


def of_the_old(kind, sets, small_sample=None, **options):
    """Fit those over 55, whose ages were imputed."""
    options |= {"t0": 8, "subset": lambda d: d["age"] > 55}
    if kind == "time_lost":
        return [
            time_lost("Surv(years, death) ~ chemo", d, **options, **DRAWS) for d in sets
        ]
    models = (quantinact(FORMULA, d, **options) for d in sets)
    return [getattr(model, kind)(small_sample=small_sample, **DRAWS) for model in models]


@pytest.mark.parametrize("layout", ["apart", "stacked", "without data"])
def test_a_subset_by_an_imputed_variable_is_pooled_with_mean_counts(layout):
    sets = imputed()
    if layout == "stacked":
        sets = [d.set_axis(d.index + j * len(d)) for j, d in enumerate(sets)]
    each = of_the_old("fit_risk", sets, small_sample=True, weights="grade")
    if layout == "without data":
        for fit in each:
            fit.remove_data()
    res = pickle.loads(pickle.dumps(pool(each)))
    estimate, se, _ = rubin([f.params for f in each], [f.bse for f in each])
    assert_allclose([res.params, res.bse], [estimate, se])
    sizes = [(d["age"] > 55).sum() for d in sets]
    assert res.nobs == round(np.mean(sizes))
    counts = f"which have from {min(sizes)} to {max(sizes)} subjects."
    assert counts in said(res) and counts in said(ratio_table(res))
    assert "weights differ" not in said(res)


def test_averages_subgroups_and_tables_of_a_subset_by_an_imputed_variable():
    each = of_the_old("fit_mean", imputed())
    arms = {"chemo": 1}, {"chemo": 0}
    expected = np.mean([f.compare_average(*arms)["difference"] for f in each])
    rows = ratio_table(pool(each), average="difference").to_frame()["difference"]
    assert rows.xs("chemo", level="variable").iloc[1] == pytest.approx(expected)
    ratios = [subgroup_table(f, "age", "hormon").to_frame()["ratio"] for f in each]
    found = subgroup_table(pool(each), "age", "hormon").to_frame()["ratio"]
    assert_allclose(found, stats.gmean(ratios))
    tables = of_the_old("time_lost", imputed(), q=[])
    expected = np.mean([t.summary_frame()["estimate"] for t in tables], axis=0)
    assert_allclose(pool(tables).summary_frame()["estimate"], expected)


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
def test_subsets_of_other_people_are_still_refused(df):
    halves = [df["meno"] == 0, df["meno"] == 1]
    fitted = [quantinact(FORMULA, df, t0=8, subset=half).fit(**DRAWS) for half in halves]
    tables = [
        time_lost("Surv(years, death) ~ 1", df, t0=8, subset=half) for half in halves
    ]
    for each in (fitted, tables):
        with pytest.raises(ValueError, match="differ in their subjects"):
            pool(each)
    with pytest.raises(ValueError, match="number of subjects.*the same subset="):
        pool(
            [quantinact(FORMULA, d[d["age"] > 55], t0=8).fit(**DRAWS) for d in imputed()]
        )


@pytest.mark.parametrize("kind", ["fit_mean", "time_lost"])
def test_weights_that_differ_between_imputations_are_noted(kind):
    def pooled(weights):
        pairs = zip(imputed(), weights, strict=False)
        if kind == "time_lost":
            formula = "Surv(years, death) ~ size"
            each = [time_lost(formula, d, t0=8, weights=w, **DRAWS) for d, w in pairs]
        else:
            each = [
                quantinact(FORMULA, d, t0=8, weights=w).fit_mean(**DRAWS)
                for d, w in pairs
            ]
        res = pool(each)
        res.remove_data()
        return said(pickle.loads(pickle.dumps(res)))

    w = np.random.default_rng(0).uniform(1, 2, len(imputed()[0]))
    note = "The sampling weights differ between imputations."
    assert note not in pooled([w, 7 * w])
    assert note in pooled([w, w**2]) and note in pooled([w, w[::-1]])


@pytest.mark.parametrize("kind", ["fit", "fit_mean", "fit_grid", "time_lost"])
def test_a_deep_copy_of_a_pooled_result_prints_the_same(kind):
    res = pool(fits(kind))
    assert said(copy.deepcopy(res)) == said(res)


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
def test_subsets_and_weights_that_no_imputer_could_make_are_refused(df):
    def fitted(data, **options):
        return quantinact(FORMULA, data, t0=8, **options).fit_risk(n_perturb=20, rng=1)

    original = imputed()[0].assign(age=lambda d: d["age"].where(d.index % 3 > 0))
    long = pd.concat(
        [original, *imputed()], keys=range(M + 1), names=["imp"]
    ).reset_index()
    with pytest.raises(
        ValueError, match="rows that were dropped.*'age'.*before imputing"
    ):
        pool([fitted(long, subset=long["imp"] == j) for j in (0, 1)])
    for each in (
        [fitted(df, subset=df["age"] > age) for age in (30, 40)],
        [
            time_lost("Surv(years, death) ~ 1", df, t0=8, subset=df["age"] > age)
            for age in (30, 40)
        ],
        [fitted(df, weights=1 * (df["meno"] == level)) for level in (0, 1)],
    ):
        with pytest.raises(ValueError, match="differ in their subjects"):
            pool(each)
