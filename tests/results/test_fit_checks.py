"""Residuals, the test of fit, whole terms, and average comparisons."""

import tracemalloc

import numpy as np
import pytest
from helpers import FORMULA
from numpy.testing import assert_allclose

from qinact import quantinact, simulation
from qinact.estimation import replication


def fit(terms, df, **options):
    return quantinact(f"Surv(years, death) ~ {terms}", df, t0=10, **options).fit(rng=1)


def test_residuals_are_log_time_lost_less_its_fit(res, df):
    counted = res.ipcw > 0
    assert res.resid[~counted].isna().all()
    assert_allclose(
        res.resid[counted],
        np.log(((10 - df["years"]) / res.fittedvalues)[counted]),
        atol=1e-12,
    )


@pytest.mark.parametrize(
    "options", [{}, {"resolution": 1 / 365.25, "rounding": "nearest"}]
)
def test_linear_nodes_fit_badly_and_their_log_does_not(df, options):
    linear, logged = (
        fit(f"{x} + age", df, **options) for x in ("nodes", "np.log1p(nodes)")
    )
    assert linear.fit_test("nodes").pvalue < 0.01 and linear.fit_test().pvalue < 0.02
    assert logged.fit_test("nodes").pvalue > 0.05
    assert linear.fit_test(df["nodes"][::-1]) == linear.fit_test("nodes")


def test_a_variable_with_a_coefficient_for_each_value_cannot_misfit(res):
    assert (res.fit_test("size").pvalue, res.fit_test("node_positive").df) == (1, 0)
    assert [panel.get_xlabel() for panel in res.plot_fit().axes] == [
        "age",
        "Fitted time lost",
    ]
    with pytest.raises(
        ValueError, match=r"no variable 'years'.*fit_test\(df\['years'\]\)"
    ):
        res.fit_test("years")


def test_the_plot_shows_weighted_shares_below_the_fit(res, df):
    drawn = res.plot_fit(df["grade"].astype(str)).axes[0].lines[0].get_ydata()
    below, total = (
        w.groupby(df["grade"]).sum() for w in (res.ipcw * (res.resid < 0), res.ipcw)
    )
    # The five events on the fit count in part.
    assert (np.abs(drawn - below / total) <= 5 * res.ipcw.max() / total).all()


def test_the_test_of_fit_needs_memory_for_a_block_only(monkeypatch):
    monkeypatch.setattr(replication, "BLOCK_ELEMENTS", 2**17)
    monkeypatch.setattr(replication, "USUAL_BLOCK", 1)  # blocks of 13
    data = simulation.weibull_trial(5_000, rng=0).assign(x=np.arange(10_000) % 997)
    res = quantinact("Surv(time, status) ~ x", data, t0=9).fit(rng=1)
    tracemalloc.start()
    res.fit_test()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 400 * 8 / 3


def test_tests_take_a_whole_term_however_it_is_coded(df):
    df["years"] += df["pid"] * 1e-7  # with no ties, both designs get the same draws
    a, b = (fit(f"{size} + bs(age, df=3)", df) for size in ("size", "C(size, Sum)"))
    by_name = a.score_test({"size[T.20-50]": 0, "size[T.>50]": 0})
    assert a.score_test("size") == by_name and by_name.df == 2
    assert b.score_test("C(size,Sum)").statistic == pytest.approx(by_name.statistic)
    assert a.score_test(["size", "age"]).statistic == pytest.approx(
        a.score_test().statistic
    )
    one, other = (res.model.fit_grid([0.3, 0.5], rng=1) for res in (a, b))
    wald = max(one[10, q].wald_test(np.eye(6)[1:3], scalar=True).statistic for q in one.q)
    assert one.test_zero("size").statistic == pytest.approx(np.sqrt(wald))
    for test in ("test_zero", "test_constant"):
        own, recoded = (getattr(grid, test)("size") for grid in (one, other))
        assert (own.statistic, own.pvalue) == pytest.approx(
            (recoded.statistic, recoded.pvalue)
        )


@pytest.mark.parametrize("kind", ["fit", "fit_risk", "fit_mean"])
@pytest.mark.filterwarnings("ignore:The prediction exceeds")
def test_an_average_comparison_is_right_with_splines_and_interactions(df, kind):
    formula = "Surv(years, death) ~ chemo * center(nodes) + bs(age, df=4)"
    model = quantinact(
        formula, df[df["nodes"] < 15], t0=8, weights="age", censor_strata="chemo"
    )
    res, data = getattr(model, kind)(rng=1), model.data.frame
    weights = res.ipcw if kind == "fit" else data["age"]
    rows = [res.study.rows(data.assign(chemo=level))[0] for level in (1, 0)]
    means = [
        np.average(res.predict(data.assign(chemo=level)), weights=weights)
        for level in (1, 0)
    ]
    draws = [
        weights.to_numpy() @ res.model.predict(res.perturbed_params.to_numpy().T, x)
        for x in rows
    ]
    row = res.compare_average({"chemo": 1}, {"chemo": 0}).iloc[0]
    assert (row["difference"], row["ratio"]) == pytest.approx(
        (means[0] - means[1], means[0] / means[1])
    )
    assert row["difference_se"] == pytest.approx(
        np.std(draws[0] - draws[1]) / weights.sum(), rel=0.05
    )


def test_an_average_comparison_refuses_what_it_cannot_set(res, df):
    with pytest.raises(ValueError, match="no variable 'hormon'"):
        res.compare_average({"hormon": 1}, {"hormon": 0})
    with pytest.raises(ValueError, match="one value for each variable"):
        res.compare_average({"age": [40, 50]}, {})
    with pytest.raises(ValueError, match="n_perturb=0"):
        quantinact(FORMULA, df, t0=10).fit(n_perturb=0).fit_test()


def test_a_variable_named_fitted_is_checked_like_any_other(df):
    df = df.assign(fitted=df["nodes"])
    usual, renamed = (
        quantinact(f"Surv(years, death) ~ {name} + age", df, t0=10).fit(
            n_perturb=50, rng=1
        )
        for name in ("nodes", "fitted")
    )
    assert renamed.fit_test() == usual.fit_test()
    assert len(renamed.plot_fit().axes) == 3
