"""Intervals hold, or warn, with wide steps."""

import edges
import numpy as np
import pandas as pd
import pytest
from common import simulate
from helpers import assert_rate, kaplan_meier, said
from numpy.testing import assert_allclose

from qinact import QuantInactWarning, quantinact, time_lost

FORMULA = "Surv(time, status) ~ arm"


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


@pytest.mark.slow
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
