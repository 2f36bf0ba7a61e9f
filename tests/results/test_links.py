"""The mean under each link, and the tools that the risk and the mean share with the quantile."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import said
from matplotlib.text import Text
from numpy.testing import assert_allclose

from qinact import (
    QuantInactWarning,
    datasets,
    pool,
    quantinact,
    ratio_table,
    subgroup_table,
    time_lost,
)
from qinact.estimation.solvers import mean_regression

quiet = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
DF = datasets.load_rotterdam()[::3].assign(
    w=lambda df: 1 + df["pid"] % 7 / 3,
    centre=lambda df: df["pid"] % 16,
    cause=lambda df: df["death"] * (2 - df["recur"]),
    begin=lambda df: df["years"] * (df["pid"] % 4) / 9,
    quarters=lambda df: np.ceil(df["years"] * 4) / 4,
)
LINKS = ["log", "identity", "logit"]
KINDS = [{"measure": "risk"}, *({"measure": "mean", "link": link} for link in LINKS)]
DRAWS = {"n_perturb": 40, "rng": 1}
DESIGNS = {
    "plain": ("years, death", {}),
    "weights": ("years, death", {"weights": "w"}),
    "clusters": ("years, death", {"groups": "centre"}),
    "survey": ("years, death", {"groups": "centre", "survey_strata": "grade"}),
    "cause": ("years, cause", {"cause": 1}),
    "landmark": ("years, death", {"start": 1}),
    "entry": ("begin, years, death", {}),
    "rounded": ("quarters, death", {"resolution": 0.25, "rounding": "up"}),
    "cox": ("years, death", {"censor_formula": "~ year"}),
}


def model(terms="chemo + age", data=DF, left="years, death", t0=6, **options):
    return quantinact(f"Surv({left}) ~ {terms}", data, t0=t0, **options)


def single(of, measure, **options):
    return getattr(of, f"fit_{measure}")(**options)


def texts(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@quiet
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("design", [each for each in DESIGNS if each != "cox"])
def test_a_saturated_fit_is_time_lost_under_every_link(design, link):
    left, options = DESIGNS[design]
    table = time_lost(f"Surv({left}) ~ chemo", DF, t0=6, q=[], **options, **DRAWS)
    strata = {} if design == "entry" else {"censor_strata": "chemo"}
    res = model("chemo", left=left, **options, **strata).fit_mean(link=link, **DRAWS)
    expected = table.summary_frame(measures="mean")
    assert_allclose(res.predict({"chemo": [0, 1]}), expected["estimate"], rtol=1e-8)
    if link == "identity":
        gap = table.contrasts(measures="mean").iloc[0]
        assert res.params["chemo"] == pytest.approx(gap["difference"])
        if design != "entry":  # whose cells are in another order, and so get other draws
            assert res.bse["chemo"] == pytest.approx(gap["difference_se"])


@quiet
@pytest.mark.parametrize("design", DESIGNS)
def test_a_grids_cell_is_the_single_fit(design):
    left, options = DESIGNS[design]
    for kind in KINDS:
        grid = model(left=left, **options).fit_grid(t0=[3, 6], **kind, **DRAWS)
        alone = single(model(left=left, t0=3, **options), **kind, **DRAWS)
        pd.testing.assert_frame_equal(
            grid[3].summary_frame(), alone.summary_frame(), rtol=1e-8
        )


@quiet
def test_a_censoring_just_short_of_a_horizon_is_weighted_as_in_the_single_fit():
    is_near = DF["years"].between(3, 4) & (DF["death"] == 0)
    data = DF.assign(years=DF["years"].mask(is_near, 3 - 1e-14))
    grid = model(data=data).fit_grid(t0=[3, 6], measure="risk", **DRAWS)
    assert_allclose(grid[3].bse, model(data=data, t0=3).fit_risk(**DRAWS).bse, rtol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_grid_has_frames_bands_tests_and_plots_over_t0(kind):
    grid = model(unit="years").fit_grid(t0=[4, 0.1 + 0.2 + 2, 6], **kind, **DRAWS)
    assert grid.q == [] and grid.params.index.name == "t0"
    assert grid.params.loc[2.3].equals(grid[2.3].params.rename(2.3))
    pointwise = grid.summary_frame().xs("age", level="term")
    band = grid.conf_band("age")
    assert (band["lower"] <= pointwise["lower"]).all()
    assert (band["upper"] >= pointwise["upper"]).all()
    is_clear = ((band["lower"] > 0) | (band["upper"] < 0)).any()
    assert (grid.test_zero("age").pvalue <= 0.05) == is_clear
    assert 0 < grid.test_constant("age").pvalue <= 1
    assert_allclose(grid.predict(DF[:3])[4], grid[4].predict(DF[:3]))
    assert_allclose(np.diag(grid.cov_params()) ** 0.5, grid.bse.to_numpy().ravel())
    assert "t0 = 2.3 years" in said(grid)
    assert len(ratio_table(grid, terms="age").to_frame()) == 3
    assert_allclose(grid.plot("age").axes[0].lines[0].get_ydata(), band["estimate"])
    assert "Horizon t0 (years)" in texts(grid.plot_predictions(DF[:2]))


def test_the_identity_links_tables_show_differences_that_two_predictions_give():
    res = model("chemo * size + age", unit="years").fit_mean(link="identity", **DRAWS)
    table = ratio_table(res, per={"age": 10})
    row = table.to_frame().droplevel("fit").loc["age"].iloc[0]
    one = {"chemo": 0, "size": "<=20", "age": 50}
    gap = res.compare(one | {"age": 60}, one).iloc[0]
    assert_allclose(
        row[["difference", "lower", "upper", "pvalue"]],
        gap[["difference", "difference_lower", "difference_upper", "pvalue"]],
    )
    assert "difference of differences" in said(table) and "atio" not in said(table)
    assert "Difference in mean time lost (years)" in texts(res.plot())
    assert "ratio" not in res.summary_frame()


def test_subgroups_under_the_identity_link_are_the_interactions_differences():
    res = model().fit_mean(link="identity", **DRAWS)
    frame = subgroup_table(res, "chemo", "meno").to_frame()
    crossed = model("chemo * meno + age").fit_mean(link="identity", **DRAWS)
    assert_allclose(frame["difference"], crossed.params[["chemo", "chemo:meno"]].cumsum())
    assert_allclose(frame["interaction_pvalue"], crossed.pvalues["chemo:meno"])


def test_the_logit_links_tables_show_ratios_of_averages():
    res = model(start=1).fit_mean(link="logit", **DRAWS)
    averages = [res.predict(DF.query("years > 1").assign(chemo=c)).mean() for c in (0, 1)]
    frame = ratio_table(res, terms="chemo").to_frame()
    assert frame["ratio"].iloc[1] == pytest.approx(averages[1] / averages[0])
    assert "with the logit link" in said(ratio_table(res))
    assert "ratio" not in res.summary_frame()
    shown, asked = (
        subgroup_table(res, "chemo", "meno", average=a) for a in (None, "ratio")
    )
    assert said(shown) == said(asked)


def test_an_impossible_prediction_names_the_link_that_has_none():
    of, far = model("nodes", start=1), {"nodes": [-500, 500]}
    for link, fault in [
        ("log", "exceeds t0 - start=5"),
        ("identity", "negative in 1 of 2"),
    ]:
        with pytest.warns(QuantInactWarning) as heard:
            of.fit_mean(link=link, **DRAWS).predict(far)
        assert fault in str(heard[-1].message) and 'link="logit"' in str(
            heard[-1].message
        )
    limits = of.fit_mean(link="logit", **DRAWS).get_prediction(far).conf_int()
    assert_allclose(limits, [[0, 0], [5, 5]], atol=1e-6)


@pytest.mark.parametrize("terms", ["few", "I(1 - few)", "C(few) * meno", "0 + C(few)"])
def test_a_level_with_no_events_has_a_difference_but_no_limits(terms):
    data = DF.assign(few=1 * DF.index.isin(DF.query("years > 7").index[::9]))
    with pytest.warns(QuantInactWarning, match="a level with no events decides"):
        res = model(terms, data).fit_mean(link="identity", **DRAWS)
    gap = res.compare({"few": 0, "meno": 1}, {"few": 1, "meno": 1}).iloc[0]
    assert gap["difference"] > 0.5
    assert (gap["difference_lower"], gap["difference_upper"]) == (-np.inf, np.inf)
    assert np.isnan(gap["pvalue"])
    assert np.isfinite(res.get_prediction({"few": 0, "meno": 1}).conf_int()).all()


@quiet
def test_levels_with_no_events_leave_other_effects_their_limits_and_test_no_rounding():
    is_late = DF["years"] > 7
    data = DF.assign(site=np.where(is_late & (DF["pid"] % 20 < 2), DF["pid"] % 20, 9))
    res = model("C(site) + chemo", data).fit_mean(link="identity", **DRAWS)
    table = ratio_table(res).to_frame().droplevel("fit")
    grid = model("C(site)", data).fit_grid(measure="mean", link="identity", **DRAWS)
    assert np.isnan(grid.test_zero("C(site)[T.1]").pvalue)
    assert "Not estimable" in said(ratio_table(grid, average="ratio"))
    assert table.loc["site", "pvalue"].isna().all()
    others = model("chemo", data.query("site == 9")).fit_mean(link="identity", rng=1)
    assert res.bse["chemo"] == pytest.approx(others.bse["chemo"], rel=0.35)


@pytest.mark.parametrize("kind", ["fit", "fit_risk"])
def test_a_test_of_fit_along_what_decides_who_is_seen_warns(kind):
    with pytest.warns(QuantInactWarning, match="'year' is tied to censoring"):
        getattr(model("chemo", t0=9), kind)(**DRAWS).fit_test(DF["year"])
    res = getattr(model(left="begin, years, death"), kind)(**DRAWS)
    with pytest.warns(QuantInactWarning, match="'begin' is tied to censoring or entry"):
        res.plot_fit(DF["begin"])
    stratified = model("chemo", censor_strata=(DF["year"] > 1988).rename("late"))
    assert getattr(stratified, kind)(**DRAWS).fit_test(DF["year"] > 1988).df is None


def test_a_grid_with_no_intercept_does_not_call_its_levels_ratios():
    grid = model("0 + size").fit_grid(measure="risk", t0=[3, 6], **DRAWS)
    assert "ratio" not in texts(grid.plot())


def test_a_negative_prediction_has_a_difference_but_no_ratio():
    res = model("nodes").fit_mean(link="identity", **DRAWS)
    with pytest.warns(QuantInactWarning, match="negative"):
        gap = res.compare({"nodes": -60}, {"nodes": -50}).iloc[0]
    assert gap["difference"] == pytest.approx(-10 * res.params["nodes"])
    assert gap[["ratio", "ratio_lower", "ratio_upper"]].isna().all()


@pytest.mark.parametrize("link", ["identity", "logit"])
@pytest.mark.parametrize("unit", [1e-9, 3e16])
def test_the_unit_of_time_scales_the_results_and_no_test(link, unit):
    usual = model().fit_mean(link=link, **DRAWS)
    other = model(data=DF.assign(years=DF["years"] * unit), t0=6 * unit)
    res = other.fit_mean(link=link, **DRAWS)
    assert_allclose(res.fittedvalues, usual.fittedvalues * unit)
    assert_allclose(res.pvalues, usual.pvalues, rtol=1e-6)
    assert res.fit_test().statistic == pytest.approx(usual.fit_test().statistic)


def test_least_squares_has_the_same_replicates_by_newtons_method(monkeypatch):
    direct = model().fit_mean(link="identity", **DRAWS)
    monkeypatch.setattr(mean_regression, "NARROW", 0)
    stepped = model().fit_mean(link="identity", **DRAWS)
    gaps = (direct.perturbed_params - stepped.perturbed_params) / direct.bse
    assert 0 < gaps.abs().max(axis=None) < 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_fits_models_and_grids_keep_their_link_when_saved_and_pooled(kind):
    imputed = [DF.assign(age=DF["age"] + (DF["pid"] % m == 0)) for m in (3, 5)]
    grids = [model(data=each).fit_grid(t0=[3, 6], **kind, **DRAWS) for each in imputed]
    cell = grids[0][3]
    loaded = pickle.loads(pickle.dumps(cell))
    assert loaded.fit_test() == cell.fit_test()
    held = pickle.loads(pickle.dumps(cell.model))
    assert_allclose(held.predict(cell.params), cell.fittedvalues)
    pooled = pool(grids)
    assert said(pooled[6]) == said(pool([each[6] for each in grids]))
    with pytest.raises(ValueError, match="cannot be pooled"):
        pooled[6].fit_test()
    expected = said(pooled), pooled.conf_band("age"), pooled.predict(DF[:2])
    pooled.remove_data()
    loaded = pickle.loads(pickle.dumps(pooled))
    assert said(loaded) == expected[0]
    assert_allclose(loaded.conf_band("age"), expected[1])
    assert_allclose(loaded.predict(DF[:2]), expected[2])


@pytest.mark.parametrize("kind", [{}, *KINDS])
def test_a_deep_copy_can_be_saved(kind):
    grid = model().fit_grid(t0=[3, 6], **kind, **DRAWS)
    assert said(pickle.loads(pickle.dumps(copy.deepcopy(grid)))) == said(grid)


@pytest.mark.parametrize("kind", ["fit", "fit_risk", "fit_mean"])
def test_a_corrected_t_test_of_one_row_prints(kind):
    res = getattr(model(), kind)(small_sample=True, **DRAWS)
    test = res.t_test("chemo = 0")
    assert np.ndim(test.pvalue) == 0
    assert f"{res.pvalues['chemo']:.3f}" in str(test)


def test_an_event_at_t0_loses_no_time_and_so_gives_its_level_no_limits():
    few = DF.query("years > 7").index[::9]
    data = DF.assign(few=1 * DF.index.isin(few))
    data.loc[few[0], ["years", "death"]] = 6, 1
    with pytest.warns(QuantInactWarning) as heard:
        res = model("few", data).fit_mean(link="identity", **DRAWS)
    assert any("a level with no events" in str(each.message) for each in heard)
    assert np.isinf(res.bse["few"])


def test_other_links_and_measures_are_not_pooled():
    of = model()
    with pytest.raises(ValueError, match="differ in link: 'log' against 'identity'"):
        pool([of.fit_mean(link=link, **DRAWS) for link in LINKS])
    with pytest.raises(ValueError, match="differ in measure"):
        pool([of.fit_grid(measure=each, **DRAWS) for each in ("risk", "mean")])


@pytest.mark.parametrize("kind", KINDS)
def test_a_grid_reaches_its_precision_on_any_number_of_workers(kind):
    options = {"t0": [4, 6], "precision": 0.025, "rng": 1, **kind}
    one, two = (model().fit_grid(**options, n_jobs=n) for n in (1, 2))
    assert one.mc_error.max(axis=None) <= 0.025
    assert one.bse.equals(two.bse)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit_mean(link="probit"), "'log', 'identity' (and|or) 'logit'"),
        (lambda m: m.fit_grid(measure="rmst"), "'quantile', 'risk' (and|or) 'mean'"),
        (lambda m: m.fit_grid(measure="mean", link="id"), "'identity'"),
        (lambda m: m.fit_grid([3, 6], measure="mean"), "mean has no q"),
        (lambda m: m.fit_grid(q=0.5, measure="risk"), "risk has no q"),
        (
            lambda m: m.fit_grid(measure="risk", link="logit"),
            "risk has no choice of link",
        ),
        (lambda m: m.fit_grid(link="log"), "quantile has no choice of link"),
        (lambda m: m.fit_grid(measure="risk", method="irls"), "method is for quantiles"),
        (lambda m: m.fit_risk(link="log"), "link"),
        (lambda m: m.fit_grid(measure="mean", t0=[6, 99]), "cell t0=99 cannot be fitted"),
        (lambda m: m.fit_grid(measure="risk", **DRAWS).plot(over="q"), "'t0'"),
        (
            lambda m: m.fit_grid(measure="mean", link="logit", **DRAWS).plot(ratio=True),
            "not a ratio",
        ),
    ],
)
def test_what_a_measure_lacks_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(model())


@pytest.mark.parametrize("kind", KINDS)
def test_residuals_are_outcomes_less_fits_and_the_plot_shows_their_means(kind):
    res = single(model("age + chemo", t0=9), **kind, **DRAWS)
    lost = (9 - DF["years"]).clip(0) * DF["death"]
    outcome = lost if kind["measure"] == "mean" else 1.0 * (lost > 0)
    expected = (outcome - res.fittedvalues).where((DF["death"] == 1) | (DF["years"] >= 9))
    assert_allclose(res.resid, expected)
    by_size = (res.ipcw * expected).groupby(DF["size"]).sum()
    by_size /= res.ipcw.groupby(DF["size"]).sum()
    assert_allclose(res.plot_fit(DF["size"]).axes[0].lines[0].get_ydata(), by_size)
    assert res.fit_test(DF["size"]).pvalue == 1 / 41
    assert res.fit_test("chemo").df == 0
