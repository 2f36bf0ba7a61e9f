"""The limits of ``time_lost`` where few have the event, or few are followed to t0."""

import pickle
import re

import edges
import numpy as np
import pandas as pd
import pytest
import trials
from common import simulate
from helpers import assert_rate, real_data, said
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import special, stats

from qinact import QuantInactWarning, life_table, pool, time_lost
from qinact.inference.bounded import with_unseen
from qinact.inference.uncertainty import Uncertainty

FORMULA = "Surv(time, status) ~ arm"
Z = stats.norm.isf(0.025)
DAGGER = "\N{DAGGER}"


def two_groups(events, sizes, **options):
    time = [
        np.r_[np.linspace(1, 9, e), np.full(n - e, 11)]
        for e, n in zip(events, sizes, strict=True)
    ]
    time = np.concatenate(time)
    data = {"time": time, "status": time < 10, "arm": np.repeat([0, 1], sizes)}
    return time_lost(FORMULA, data, **{"t0": 10, "q": [], "rng": 1} | options)


@pytest.mark.parametrize("events", [3, 7, 12, 22])
def test_a_plain_proportion_has_clopper_and_pearsons_betas_with_half_a_subject(events):
    lower = stats.beta.ppf(0.025, events, 25 - events + 0.5)
    upper = stats.beta.ppf(0.975, events + 0.5, 25 - events)
    share = np.array(events / 25)
    figures = Uncertainty(share, np.sqrt(share * (1 - share) / 25.5)[None])
    limits = with_unseen(figures, 1, np.array(25), np.inf, is_proportion=True).limits(
        0.05
    )
    assert_allclose(limits, [lower, upper])


@pytest.mark.parametrize("events", [0, 25])
def test_a_proportion_of_0_or_1_has_clopper_and_pearsons_limits(events):
    row = two_groups((events, 3), (25, 25)).summary_frame().iloc[0]
    assert_allclose(row[["lower", "upper"]], stats.binomtest(events, 25).proportion_ci())


@pytest.mark.parametrize("is_death_rare", [True, False])
def test_a_rare_outcome_of_low_weight_is_no_more_certain_than_none(is_death_rare):
    weights = np.repeat([1, 10], 500)
    died = (np.arange(1000) < 2) == is_death_rare
    data = {"time": np.where(died, 5, 11), "status": died, "w": weights}
    table = time_lost("Surv(time, status) ~ 1", data, t0=10, q=[], weights="w", rng=1)
    risk = table.summary_frame().iloc[0]
    limit = risk["upper"] if is_death_rare else 1 - risk["lower"]
    assert limit == pytest.approx(1 - 0.025 ** (np.sum(weights**2) / weights.sum() ** 2))


@pytest.mark.parametrize(("events", "small_sample"), [(12, None), (88, None), (6, False)])
def test_a_proportion_with_enough_events_has_logit_limits(events, small_sample):
    table = two_groups((events, 30), (100, 100), small_sample=small_sample)
    risk, se, *limits = table.summary_frame().iloc[0]
    margins = np.array([-Z, Z]) * se / (risk * (1 - risk))
    assert_allclose(limits, special.expit(special.logit(risk) + margins))


def test_a_mean_has_the_beta_limits_of_half_a_subject():
    mean, se, *limits = two_groups((4, 30), (40, 100)).summary_frame().loc[10, 0, "mean"]
    # The first of 4 events is at 1, so one more is tried from 0.75, and takes 9.25 of 10.
    n, expected = 40 / 0.925, []
    for m in (mean / 10, 1 - mean / 10):
        centre = m * n / (n + 0.5)
        variance = (0.5 * m**2 / (n + 0.5) ** 2 + (se / 10) ** 2) * n / (n + 1.5)
        total = centre * (1 - centre) / variance - 1
        expected.append(10 * stats.beta.ppf(0.025, centre * total, (1 - centre) * total))
    assert_allclose(limits, [expected[0], 10 - expected[1]])


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("has_entry", [False, True])
def test_a_means_size_is_the_window_over_the_most_that_an_event_moves_it(has_entry):
    """Most leave at 2, so an event just after that moves the mean most."""
    time = np.r_[np.linspace(0.1, 1.9, 20), np.full(170, 2), np.full(10, 11)]
    data = {"time": time, "status": time < 2, "entry": 0.0 * time}
    if has_entry:
        data["entry"] = np.where(np.arange(200) % 4 == 3, time / 10, 0)

    def table(data):
        return time_lost("Surv(entry, time, status) ~ 1", data, t0=10, q=[], n_perturb=0)

    after = data | {"time": np.r_[time[:-1], 2.001], "status": np.r_[time[:-1] < 2, True]}
    before, moved = (table(d).summary_frame()["estimate"].iloc[1] for d in (data, after))
    assert table(data).estimates[0].mean_sizes == pytest.approx(
        10 / (moved - before), rel=0.01
    )


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("leaving", [5, 9.5])
def test_a_risks_size_allows_only_for_what_the_time_left_could_add(leaving):
    """All but 4 leave together. One event among those would move the risk by 0.9 / 4."""
    time = np.r_[np.linspace(0.1, 1.9, 20), np.full(176, leaving), np.full(4, 11)]
    data = {"time": time, "status": time < 2}
    (fit,) = time_lost("Surv(time, status) ~ 1", data, t0=10, q=[], n_perturb=0).estimates
    by_cube = 21 / 200 * ((10 / leaving) ** 3 - 1)
    of_weights = 20 / 200**2 + 0.9**2 / 4
    # Times are tried at steps of 0.04.
    assert fit.risk_sizes == pytest.approx(1 / min(by_cube, of_weights), rel=0.1)


@pytest.mark.filterwarnings("ignore:.*remaining uncensored")
@pytest.mark.slow
def test_few_followed_to_t0_do_not_cost_a_mean_its_finding():
    """Its p-value in R's survfit is 0.002 to 0.003 throughout."""
    from_r = real_data("restricted_means").query("data == 'gbsg' and start == 0")
    table = time_lost(
        "Surv(time, status) ~ hormon",
        real_data("gbsg"),
        t0=from_r["t0"],
        precision=0.01,
        rng=1,
    )
    assert table.counts["followed"].min() <= 2
    found = table.contrasts(measures="mean", test="difference")["pvalue"]
    assert_allclose(
        stats.norm.isf(found / 2), stats.norm.isf(from_r["pvalue"] / 2), rtol=0.03
    )


def test_false_gives_the_estimate_plus_and_minus_z_errors_and_warns_where_that_fails():
    rates = life_table({"age": [0], "mx": 0.01}, age=0)
    options = {"small_sample": False, "population": rates, "unit": "years"}
    with pytest.warns(QuantInactWarning, match="'arm=1'.*Leave out small_sample=False"):
        table = two_groups((12, 2), (40, 25), **options)
    frame = table.contrasts(
        measures=["risk", "mean", "rmst", "excess_mean"], test="difference"
    )
    gap, se = frame["difference"], frame["difference_se"]
    assert_allclose(
        frame[["difference_lower", "difference_upper"]].T, [gap - Z * se, gap + Z * se]
    )
    assert_allclose(frame["pvalue"], 2 * stats.norm.sf(gap.abs() / se))
    excess = table.summary_frame(measures="excess_mean")
    assert_allclose(excess["upper"], excess["estimate"] + Z * excess["se"])
    assert DAGGER not in said(table) and "fixed by small_sample=False" in said(table)


def test_groups_that_cannot_vary_have_no_plain_p_value():
    with pytest.warns(QuantInactWarning, match="small_sample=False"):
        table = two_groups((25, 0), (25, 25), small_sample=False)
    assert np.isnan(table.contrasts(test="difference")["pvalue"].iloc[0])
    assert "\N{DOUBLE DAGGER} These are percentiles" in said(table)


@pytest.mark.parametrize(("events", "same"), [((4, 3), True), ((60, 45), False)])
def test_the_default_is_one_method_with_few_events_and_the_other_with_many(events, same):
    default, fixed = (
        two_groups(events, (200, 200), small_sample=s) for s in (None, same)
    )
    assert_allclose(default.summary_frame(), fixed.summary_frame())
    assert_allclose(default.contrasts(), fixed.contrasts())


@pytest.mark.slow
def test_no_change_of_method_moves_a_width_far():
    data = trials.real_trials()["myeloid, by treatment"]
    assert trials.switches(data, n_horizons=100).max() < 0.1


def test_a_table_names_its_method_and_marks_the_cells_that_use_another():
    table = two_groups((60, 3), (200, 50))
    rows = {row[0]: row[1:] for row in table.summary().tables[0].data}
    assert [cell.endswith(DAGGER) for cell in rows["Risk"]] == [0, 1, 1, 0, 1, 0]
    assert re.search(
        f"Unmarked limits are normal.*{DAGGER} These are small-sample", said(table)
    )
    assert DAGGER in table.summary().as_latex() and DAGGER in table.summary().as_html()
    plain, corrected = (
        two_groups((60, 45), (200, 200), small_sample=s) for s in (None, True)
    )
    assert DAGGER not in said(plain) + said(corrected)
    assert "Limits are normal" in said(plain) and "All are small-sample" in said(
        corrected
    )


@pytest.mark.filterwarnings("ignore:.*the times come in steps")
@pytest.mark.parametrize("is_survey", [False, True])
@pytest.mark.parametrize("events", [(0, 2), (3, 12)])
def test_copies_of_a_subject_in_one_cluster_are_worth_one_subject(events, is_survey):
    time = np.concatenate(
        [np.r_[np.linspace(0.01, 9, e), np.full(200 - e, 11)] for e in events]
    )
    data = pd.DataFrame({"time": time, "status": time < 10, "arm": np.arange(400) // 200})
    options = {
        "t0": 10,
        "q": [],
        "groups": "id",
        "survey_strata": "one" if is_survey else None,
    }
    data = data.assign(id=data.index, one=1)
    single, copied = (
        time_lost(
            FORMULA,
            pd.concat([data] * k, ignore_index=True),
            rng=1,
            precision=0.02,
            **options,
        )
        for k in (1, 6)
    )
    # Three times the precision.
    assert_allclose(
        copied.summary_frame()["upper"], single.summary_frame()["upper"], rtol=0.06
    )
    assert_allclose(
        copied.contrasts()["difference_upper"],
        single.contrasts()["difference_upper"],
        rtol=0.06,
    )


def test_clusters_whose_subjects_are_unlike_cost_no_size():
    plain, clustered = (
        two_groups((4, 12), (200, 200), groups=g) for g in (None, np.arange(400) % 50)
    )
    assert_allclose(clustered.estimates[0].risk_sizes, plain.estimates[0].risk_sizes)


def test_a_row_has_enough_places_for_its_narrowest_interval():
    rows = {
        row[0]: row for row in two_groups((2, 12), (9000, 9000)).summary().tables[0].data
    }
    assert rows["Mean time lost"][2].startswith(f"{12 * 5 / 9000:.3f} (")


@pytest.mark.parametrize("overlay", [False, True])
def test_a_plot_says_when_its_bands_are_not_the_tables_limits(overlay):
    for events, is_said in [((3, 30), True), ((30, 30), False)]:
        texts = two_groups(events, (100, 100)).plot(overlay=overlay).findobj(Text)
        assert any("quote the table's" in t.get_text() for t in texts) == is_said


def test_the_method_is_saved_and_pooled_tables_must_share_it():
    table = two_groups((60, 45), (200, 200), small_sample=True)
    table.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(table)).contrasts(), table.contrasts())
    with pytest.raises(ValueError, match="differ in small_sample: True against None"):
        pool([table, two_groups((60, 45), (200, 200))])


@pytest.mark.parametrize("value", ["auto", 1, 0.5])
def test_small_sample_is_none_true_or_false(value):
    with pytest.raises(ValueError, match="small_sample must be None, True or False"):
        two_groups((4, 3), (20, 20), small_sample=value)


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


@pytest.mark.slow
def test_a_null_contrast_with_a_small_group_is_seldom_significant():
    runs = simulate(edges.null_contrast, 60, [0], (200, 25), 0.05, True, n_jobs=1)
    assert np.nanmean(runs[:, :2]) <= 0.075


@pytest.mark.slow
def test_a_trial_that_ends_just_after_t0_keeps_its_power():
    runs = simulate(trials.one, 200, [0], trials.EFFECTS[0], n_jobs=1)
    plain, default = runs[~np.isnan(runs[:, 0, 0]), 1, :2].T
    assert_rate(default, 0.85)
    assert plain.mean() - default.mean() <= 0.02


@pytest.mark.slow
def test_a_small_arm_with_no_events_is_seldom_found_to_differ():
    runs = simulate(trials.one, 200, [0], trials.NULLS[3], n_jobs=1)
    plain, default, *_ = np.nanmean(runs, axis=0).T
    assert (plain > 0.2).all() and (default <= 0.065).all()
