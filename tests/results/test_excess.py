"""The excess, in cohorts that die at the population's rates, so that it is truly 0."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from qinact import QuantInactWarning, life_table, time_lost
from qinact.inference import bounded
from qinact.inference.uncertainty import Uncertainty

HAZARDS = np.array([0.005, 0.2])
RATES = life_table({"age": [0, "70+"], "mx": HAZARDS}, age="age")
OPTIONS = {"t0": 10, "unit": "years", "q": [], "n_perturb": 100, "population": RATES}
EXCESS = ["excess_risk", "excess_mean"]


def cohort(n, seed, follow_up_of_old=np.inf):
    rng = np.random.default_rng(seed)
    is_old = rng.integers(0, 2, n)
    death = rng.exponential(1 / HAZARDS[is_old])
    end = np.where(is_old, follow_up_of_old * rng.random(n), 11).clip(None, 11)
    data = {"time": np.minimum(death, end), "died": death <= end, "age": 30 + 45 * is_old}
    return pd.DataFrame(data | {"arm": np.arange(n) % 2})


@pytest.mark.parametrize("seed", range(8))
def test_in_small_groups_p_agrees_with_the_limits_and_neither_collapses(seed):
    """Age explains most of the variance here, so the expected figures take most of it off."""
    table = time_lost("Surv(time, died) ~ arm", cohort(60, seed), rng=seed, **OPTIONS)
    for name in EXCESS:
        row = table.contrasts().loc[10, 1, name]
        assert row["pvalue"] > 1e-4
        alpha = min(row["pvalue"], 0.5)
        low, high = (table.contrasts(alpha * f).loc[10, 1, name] for f in (0.99, 1.01))
        assert low["difference_lower"] < 0 < low["difference_upper"]
        assert alpha == 0.5 or high["difference_lower"] * high["difference_upper"] > 0
    own = table.summary_frame().query("measure in @EXCESS")
    assert (own["estimate"] - own["lower"] > own["se"]).all()
    assert (own["upper"] - own["estimate"] > own["se"]).all()


def test_p_is_the_first_level_at_which_correlated_limits_reach_0():
    factor = 0.1 * np.linalg.cholesky([[1, 0.9], [0.9, 1]]).T
    both = Uncertainty(np.array([0.58, 0.42]), factor)
    first, second = (
        bounded.with_unseen(both[[j]], 1, np.array(20), np.inf, is_proportion=False)
        for j in (0, 1)
    )
    compared = bounded.difference(first, second)
    alphas = np.geomspace(0.5, 1e-12, 2000)
    covers = [compared.limits(alpha)[0, 0] <= 0 for alpha in alphas]
    assert_allclose(compared.pvalues, alphas[covers][0], rtol=0.02)


@pytest.mark.parametrize("remedy", [{"censor_formula": "age"}, {"censor_strata": "age"}])
def test_censoring_by_age_is_warned_of_and_the_remedy_works(remedy):
    data = cohort(4000, 1, follow_up_of_old=14)
    with pytest.warns(QuantInactWarning, match="depends on the expected risk"):
        biased = time_lost("Surv(time, died) ~ 1", data, rng=1, **OPTIONS)
    fixed = time_lost("Surv(time, died) ~ 1", data, rng=1, **OPTIONS | remedy)
    biased, fixed = (
        t.summary_frame().loc[10, "all"].loc[EXCESS] for t in (biased, fixed)
    )
    assert (biased["estimate"] < -4 * biased["se"]).all()
    assert (fixed["estimate"].abs() < 3 * fixed["se"]).all()


@pytest.mark.parametrize("model", [{"censor_formula": "age"}, {"censor_strata": "age"}])
def test_under_delayed_entry_a_censoring_model_is_refused_and_not_needed(model):
    data = cohort(4000, 1, follow_up_of_old=14)
    data["entry"] = np.where(data["age"] < 70, data.index % 5, 0)
    data = data.query("entry < time")
    with pytest.raises(ValueError, match="cannot be combined with censor_strata"):
        time_lost("Surv(entry, time, died) ~ 1", data, **OPTIONS | model)
    for groups, options in ("1", {}), ("age", model):
        formula = f"Surv(entry, time, died) ~ {groups}"
        frame = time_lost(formula, data, rng=1, **OPTIONS | options).summary_frame()
        excess = frame.query("measure in @EXCESS")
        assert (excess["estimate"].abs() < 3 * excess["se"]).all()


def test_a_cox_model_that_is_wrong_midway_is_warned_of():
    """The old leave early and the young late, in equal shares by t0."""
    data = cohort(4000, 1)
    end = np.random.default_rng(2).uniform(0, 4, 4000) + np.where(data["age"] > 70, 0, 6)
    is_lost = (data.index % 3 == 0) & (end < data["time"])
    data = data.assign(time=data["time"].mask(is_lost, end), died=data["died"] & ~is_lost)
    options = OPTIONS | {"rng": 1}
    with pytest.warns(QuantInactWarning, match="The Cox model does not allow for it"):
        time_lost("Surv(time, died) ~ 1", data, censor_formula="age", **options)
    table = time_lost("Surv(time, died) ~ 1", data, censor_strata="age", **options)
    excess = table.summary_frame().query("measure in @EXCESS")
    assert (excess["estimate"].abs() < 3 * excess["se"]).all()


def test_a_plot_words_a_negative_excess():
    data = cohort(400, 1).assign(age=75)
    table = time_lost("Surv(time, died) ~ 1", data, rng=1, **OPTIONS)
    saved = -table.summary_frame()["estimate"][10, "all", "excess_mean"]
    texts = " ".join(text.get_text() for text in table.plot().axes[0].texts)
    assert f"{saved:.2f} less than expected" in texts


@pytest.mark.parametrize(
    ("rounding", "rounded", "start"), [("nearest", np.round, 1), ("down", np.floor, 0.5)]
)
def test_a_step_across_the_start_counts_in_part_in_the_expected_figures(
    rounding, rounded, start
):
    data = cohort(20_000, 1)
    exact = time_lost("Surv(time, died) ~ 1", data, start=start, rng=1, **OPTIONS)
    options = OPTIONS | {"start": start, "resolution": 1, "rounding": rounding, "rng": 1}
    table = time_lost(
        "Surv(time, died) ~ 1", data.assign(time=rounded(data["time"])), **options
    )
    exact, found = (
        t.summary_frame().filter(like="expected", axis=0) for t in (exact, table)
    )
    assert ((found["estimate"] - exact["estimate"]).abs() < exact["se"] / 2).all()
