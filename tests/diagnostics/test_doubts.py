import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, kaplan_meier
from statsmodels.tools.sm_exceptions import ModelWarning

from qinact import quantinact, time_lost
from qinact.estimation.solvers import irls, regression

pytestmark = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")


def test_too_few_events_is_an_error(df):
    with pytest.raises(ValueError, match=r"Too few events: 0 by t0=0.01, for 5"):
        quantinact(FORMULA, df, t0=0.01).fit()


@pytest.mark.parametrize(
    ("level", "message"),
    [
        (">50", r"'size\[T.>50\]' is 0 for all"),
        (
            "<=20",
            r"'size\[T.>50\]' is a combination of 'Intercept' and 'size\[T.20-50\]'",
        ),
    ],
)
def test_a_level_with_no_event_by_t0_is_named(df, level, message):
    df.loc[(df["size"] == level) & (df["years"] <= 10), "death"] = 0
    with pytest.raises(ValueError, match=f"rank deficient among.*{message}"):
        quantinact(FORMULA, df, t0=10).fit()


def test_a_cox_fit_ends_on_any_small_sample():
    outcomes = set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        data = {
            "time": rng.exponential(size=12),
            "status": rng.permutation([0] * 3 + [1] * 9),
            "z": rng.standard_cauchy(12),
            "w": rng.lognormal(0, 4, 12),
        }
        model = quantinact(
            "Surv(time, status) ~ 1", data, t0=9, weights="w", censor_formula="z"
        )
        try:
            plain = model.fit(n_perturb=20, small_sample=False, rng=1)
            outcomes.add(bool(np.isfinite(plain.bse).all()))
            # One subject may have all the weight, which leaves the default's unbounded.
            outcomes.add(bool((model.fit(n_perturb=20, rng=1).bse >= 0).all()))
        except ValueError as error:
            outcomes.add(str(error)[:15])
    assert outcomes == {True, "The probability"}


def test_a_few_dominant_weights_warn_of_plain_limits(df):
    weights = np.where(df["pid"] % 500 == 0, 1e6, 1)
    with pytest.warns(ModelWarning, match="too few clusters or events"):
        quantinact(FORMULA, df, t0=10, weights=weights).fit(rng=1, small_sample=False)


def test_events_in_a_single_cluster_are_an_error(df):
    with pytest.raises(ValueError, match="single cluster"):
        quantinact(FORMULA, df, t0=10, groups="death").fit()


def test_t0_past_follow_up_warns_with_the_mass_left(df):
    left = 1 - kaplan_meier(df["years"].to_numpy(), df["death"].to_numpy() == 1)[1].sum()
    with pytest.warns(
        ModelWarning, match=f"past follow-up.*19.28 with {100 * left:.1f}%"
    ):
        res = quantinact(FORMULA, df, t0=25).fit(rng=1)
    assert "past follow-up" in str(res.summary())


def test_t0_past_follow_up_is_fine_when_everyone_had_the_event(df, recwarn):
    quantinact("Surv(years) ~ 1", df, t0=25).fit(rng=1)
    assert not recwarn.list


def test_a_stratum_whose_follow_up_ends_early_is_named(df):
    with pytest.warns(ModelWarning, match="past follow-up in stratum late=True"):
        quantinact(
            FORMULA, df.assign(late=df["year"] > 1992), t0=14, censor_strata="late"
        ).fit()


@pytest.mark.parametrize(
    ("terms", "model", "fit", "message"),
    [
        ("age", {"t0": 18}, {}, r"G of remaining uncensored is below 0.05.*lowest 0\.0"),
        ("age", {}, {"q": 0.002, "small_sample": False}, "too few clusters or events"),
        ("age", {}, {"q": 0.998, "small_sample": False}, "too few clusters or events"),
        ("age", {"groups": "year"}, {"small_sample": False}, "too few clusters"),
        ("I(nodes > 29)", {}, {}, "under 5.*nodes > 29"),
        ("I(nodes <= 29)", {}, {}, "under 5.*nodes <= 29"),
        ("age + size", {}, {"n_perturb": 3}, "3 replicates are too few"),
    ],
)
def test_doubtful_fits_warn(df, terms, model, fit, message):
    with pytest.warns(ModelWarning, match=message):
        quantinact(f"Surv(years, death) ~ {terms}", df, **{"t0": 10, **model}).fit(
            rng=1, **fit
        )


@pytest.mark.parametrize(
    ("n", "q", "warns"),
    [
        (60, 0.1, True),
        (149, 0.1, True),
        (150, 0.1, False),
        (60, 0.2, False),
        (60, 0.9, False),
    ],
)
def test_a_groups_low_quantile_needs_15_events_below_it(n, q, warns):
    times = np.r_[np.random.default_rng(0).uniform(0, 10, n), np.full(n, 11)]
    data = pd.DataFrame({"time": times, "status": times < 10})
    formula = "Surv(time, status) ~ 1"
    table = time_lost(formula, data, t0=10, q=q, rng=1)
    assert ("too narrow" in " ".join(str(table.summary()).split())) == warns


def test_a_zero_quantile_is_an_error_and_replicates_on_it_a_warning(df):
    model = quantinact("Surv(np.ceil(years), death) ~ 1", df, t0=3)
    share = model.fit(0.9, n_perturb=0).ipcw.groupby(np.ceil(df["years"]) == 3).sum()
    share = share[True] / share.sum()
    with pytest.raises(ValueError, match="quantile of time lost is zero"):
        model.fit(share - 0.01)
    with pytest.warns(
        ModelWarning, match=r"\d+ of 400 replicates land on events exactly at t0"
    ):
        assert len(model.fit(share + 0.01, rng=1).perturbed_params) == 400


def test_ties_that_freeze_the_replicates_warn_and_give_exact_zeros(df):
    model = quantinact("Surv(np.ceil(years / 5), death) ~ age", df, t0=2.5)
    with pytest.warns(ModelWarning, match="too heavily tied"):
        res = model.fit(0.75, rng=1)
    assert (res.params["age"], res.bse["age"]) == (0, 0)
    assert "heavily tied" in " ".join(str(res.summary()).split())


def test_irls_reports_replicates_that_hit_the_limit(res, monkeypatch):
    monkeypatch.setattr(
        regression, "solve_irls", lambda *a: irls.solve_irls(*a, max_iter=2)
    )
    with pytest.warns(ModelWarning, match="limit in the estimate and 9 of 9 replicates"):
        res.model.fit(method="irls", n_perturb=9)
