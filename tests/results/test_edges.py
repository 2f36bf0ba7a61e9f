"""Intervals hold, or warn, with scarce events, uneven clusters and wide steps."""

import edges
import numpy as np
import pandas as pd
import pytest
from common import simulate
from helpers import assert_rate, kaplan_meier, said
from numpy.testing import assert_allclose
from scipy import special, stats

from qinact import QuantInactWarning, pool, quantinact, time_lost
from qinact.inference.bounded import with_unseen
from qinact.inference.uncertainty import Uncertainty

FORMULA = "Surv(time, status) ~ arm"


def two_groups(events, sizes):
    time = [
        np.r_[np.linspace(1, 9, e), np.full(n - e, 11)]
        for e, n in zip(events, sizes, strict=True)
    ]
    time = np.concatenate(time)
    data = {"time": time, "status": time < 10, "arm": np.repeat([0, 1], sizes)}
    return time_lost(FORMULA, data, t0=10, q=[], rng=1)


@pytest.mark.parametrize("events", [0, 1, 7, 24, 25])
def test_the_limits_of_a_plain_proportion_are_clopper_and_pearsons(events):
    share = np.array(events / 25)
    figures = Uncertainty(share, np.sqrt(share * (1 - share) / 26)[None])
    limits = with_unseen(figures, 1, np.array(25)).limits(0.05)
    assert_allclose(limits, stats.binomtest(events, 25).proportion_ci(), atol=1e-9)


@pytest.mark.parametrize("is_death_rare", [True, False])
def test_a_rare_outcome_of_low_weight_is_no_more_certain_than_none(is_death_rare):
    weights = np.repeat([1, 10], 500)
    died = (np.arange(1000) < 2) == is_death_rare
    data = {"time": np.where(died, 5, 11), "status": died, "w": weights}
    table = time_lost("Surv(time, status) ~ 1", data, t0=10, q=[], weights="w", rng=1)
    risk = table.summary_frame().iloc[0]
    limit = risk["upper"] if is_death_rare else 1 - risk["lower"]
    of_none = 1 - 0.025 ** (np.sum(weights**2) / weights.sum() ** 2)
    assert limit == pytest.approx(of_none + (1 - of_none) * 2 / weights.sum())


def test_a_plain_proportion_keeps_its_logit_limits():
    for events in (1, 5, 12, 24):
        row = two_groups((events, 3), (25, 25)).summary_frame().iloc[0]
        risk = events / 25
        half_width = stats.norm.isf(0.025) * row["se"] / (risk * (1 - risk))
        expected = special.expit(special.logit(risk) + np.array([-1, 1]) * half_width)
        assert_allclose(row[["lower", "upper"]], expected)


def test_a_pooled_rare_risk_has_limits_near_those_of_its_imputations():
    tables = [two_groups((40, events), (1000, 1000)) for events in (0, 0, 0, 0, 3)]
    with pytest.warns(QuantInactWarning, match="status of up to 3 subjects"):
        pooled = pool(tables)
    upper = pooled.summary_frame().loc[(10, 1, "risk"), "upper"]
    of_none, of_three = (stats.binomtest(k, 1000).proportion_ci().high for k in (0, 3))
    assert of_none < upper < 2 * of_three
    at_its_level = pooled.contrasts(pooled.contrasts()["pvalue"].iloc[0]).iloc[0]
    assert at_its_level["difference_upper"] == pytest.approx(0, abs=1e-9)


def test_a_contrast_with_no_events_combines_the_groups_own_limits(df):
    table = time_lost("Surv(years, death) ~ I(pid > 8)", df, t0=5, rng=1)
    own, contrasts = table.summary_frame().loc[5], table.contrasts().loc[5, True]
    for measure in ("risk", "mean"):
        few, many = own.loc[False, measure], own.loc[True, measure]
        margin = np.hypot(few["upper"], many["estimate"] - many["lower"])
        row = contrasts.loc[measure]
        assert row["difference_lower"] == pytest.approx(
            many["estimate"] - margin, rel=1e-3
        )
        assert row["ratio_lower"] < 1 and row["ratio_upper"] == np.inf
        assert row["pvalue"] > 0.05
    assert -0.2 < contrasts.loc["risk", "difference_lower"] < -0.1


@pytest.mark.parametrize(
    ("events", "sizes"),
    [((181, 25), (200, 25)), ((3, 0), (25, 25)), ((50, 5), (1000, 25))],
)
def test_the_p_value_is_near_fishers_and_agrees_with_both_intervals(events, sizes):
    table = two_groups(events, sizes)
    pvalue = table.contrasts()["pvalue"].iloc[0]
    counts = [events, np.subtract(sizes, events)]
    tails = [stats.fisher_exact(counts, side).pvalue for side in ("less", "greater")]
    assert pvalue == pytest.approx(
        2 * min(tails), rel=0.3
    )  # two methods, so only roughly
    row = table.contrasts(alpha=pvalue).iloc[0]
    side = "lower" if row["difference"] > 0 else "upper"
    assert_allclose(row[[f"difference_{side}", f"ratio_{side}"]], [0, 1], atol=1e-6)


def test_two_groups_with_no_events_do_not_differ():
    data = {"time": [5.0] + [11.0] * 59, "arm": np.repeat([2, 0, 1], 20)}
    contrasts = time_lost("Surv(time) ~ C(arm)", data, t0=10, q=[], rng=1).contrasts()
    row = contrasts.loc[10, 1, "risk"]
    bound = 1 - 0.025 ** (1 / 20)
    assert_allclose(
        row[["difference_lower", "difference_upper", "pvalue"]], [-bound, bound, 1]
    )


def test_a_null_contrast_with_a_small_group_is_seldom_significant():
    runs = simulate(edges.null_contrast, 60, [0], (200, 25), 0.05, True, n_jobs=1)
    assert np.nanmean(runs[:, :2]) <= 0.075


@pytest.mark.parametrize(("sigma", "warns"), [(0, False), (1.3, True)])
def test_uneven_clusters_warn_in_every_kind_of_fit(sigma, warns):
    runs = simulate(edges.clustered, 3, [0], sigma, 60, n_jobs=1)
    assert (np.median(runs[:, :, 1], axis=0) == warns).all()


def at_visits(df, step):
    found, last = np.ceil(df["years"] / step), np.floor(df["years"] / step)
    return df.assign(time=step * found.where(df["death"] == 1, last), status=df["death"])


@pytest.mark.parametrize("start", [None, 2])
def test_at_visits_the_risk_is_the_product_limit_and_the_mean_its_trapezoid(df, start):
    df = at_visits(df, 0.5)
    options = {"t0": 10, "start": start, "resolution": 0.5, "rounding": "visit"}
    table = time_lost("Surv(time, status) ~ 1", df, q=0.5, rng=1, **options)
    kept = df[df["time"] > (start or -1)]
    times, drops = kaplan_meier(kept["time"].to_numpy(), kept["status"].to_numpy() == 1)
    times, drops = times[times <= 10], drops[times <= 10]
    middle = np.interp(drops.sum() / 2, np.cumsum(drops), times)
    expected = [drops.sum(), drops @ (10.25 - times), 10 - middle]
    assert_allclose(table.summary_frame()["estimate"], expected, rtol=1e-6)
    assert "An event is dated at the next visit" in said(table)


def test_at_visits_entries_and_split_rows_are_exact(df):
    df = at_visits(df, 1).assign(begin=0.0)
    late = df[df["time"] > 3].assign(begin=3.0)
    early = df.assign(
        time=df["time"].clip(upper=3), status=df["status"] * (df["time"] <= 3)
    )
    options = {"t0": 10, "resolution": 1, "rounding": "visit", "n_perturb": 0}
    whole = time_lost("Surv(time, status) ~ 1", df, **options).summary_frame()
    formula, rows = "Surv(begin, time, status) ~ 1", pd.concat([early, late])
    assert_allclose(time_lost(formula, rows, id="pid", **options).summary_frame(), whole)
    with pytest.warns(QuantInactWarning, match="start-stop"):
        assert_allclose(time_lost(formula, rows, **options).summary_frame(), whole)


def test_the_risk_at_visits_is_covered_and_a_biased_mean_warns():
    runs = simulate(edges.at_visits, 12, [0], 2.0, "falling", n_jobs=1)
    (error, se, warns), mean = runs[:, 0].T, runs[:, 1].T
    assert_rate(np.abs(error) <= edges.Z * se, 0.95)
    assert not warns.any() and mean[2].all()


def test_the_warning_of_coarse_times_names_visits(df):
    with pytest.warns(QuantInactWarning, match="rounding='visit'"):
        quantinact("Surv(time, status) ~ 1", at_visits(df, 2), t0=10).fit_mean(rng=1)


def test_a_cox_model_at_visits_is_not_biased_by_their_ties():
    rng, n = np.random.default_rng(0), 6000
    arm = np.arange(n) % 2
    found, last = np.ceil(rng.exponential(5, n)), rng.geometric(0.25, n) - 1
    data = {"time": np.minimum(found, last), "status": found <= last, "arm": arm}
    visits = {"t0": 5, "resolution": 1, "rounding": "visit"}
    # The arm has no bearing on drop-out, so the Cox model should give the product limit.
    cox, plain = (
        time_lost(
            "Surv(time, status) ~ 1", data, n_perturb=0, censor_formula=terms, **visits
        )
        for terms in ("arm", None)
    )
    risks = (table.summary_frame()["estimate"].iloc[0] for table in (cox, plain))
    assert_allclose(*risks, atol=0.002)
    with pytest.warns(QuantInactWarning, match="heavily tied.*rounding='visit'"):
        quantinact(FORMULA, data, t0=5, censor_formula="arm").fit_risk(n_perturb=0)


def test_a_table_with_no_events_warns_and_a_group_of_one_cluster_is_refused(df):
    with pytest.warns(QuantInactWarning, match="Nobody has the event.*unit of t0"):
        time_lost("Surv(dtime, death) ~ chemo", df, t0=5)
    with pytest.raises(ValueError, match="within a single cluster"):
        time_lost("Surv(years, death) ~ chemo", df, t0=5, groups="chemo")
