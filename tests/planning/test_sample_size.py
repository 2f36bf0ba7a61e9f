"""The size of a trial, against algebra, quadrature and the tables of time_lost."""

import pickle
import re
from datetime import timedelta

import numpy as np
import pandas as pd
import planning as study
import pytest
from common import simulate
from helpers import said
from numpy.testing import assert_allclose
from persistence import make_version_3
from scipy import integrate, stats

from qinact import QuantInactWarning, TimeLost, pool, sample_size, time_lost
from qinact.planning.shortfalls import power_as_analysed

USUAL = {"t0": 5, "accrual": 3, "follow_up": 3, "dropout": 0.02}
CONTROL, TREATED = EXPONENTIAL = stats.expon(scale=8), stats.expon(scale=8 / 0.7)
WEIBULL = stats.weibull_min(2, scale=3), stats.weibull_min(2, scale=3 * np.exp(0.22))
Z = stats.norm.ppf(0.975)
quietly = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")


def se_of(plan, margin=0):
    """Read the standard error back from the power."""
    distance = margin - plan.difference if margin else abs(plan.difference)
    return distance / (stats.norm.ppf(plan.power) + Z)


def uncensored(t):
    return 0.98**t * min(1, (6 - t) / 3)


def by_chemo(df, terms="chemo", **options):
    options = {"t0": 5, "q": 0.5, "rng": 1, "n_perturb": 40} | options
    return time_lost(f"Surv(years, death) ~ {terms}", df.query("nodes > 0"), **options)


@pytest.mark.parametrize(
    ("arms", "measure", "difference", "each"),
    [
        (EXPONENTIAL, "mean", -0.3318, 519),
        (EXPONENTIAL, "rmst", 0.3318, 519),
        (EXPONENTIAL, "risk", -0.1104, 578),
        (WEIBULL, "q0.5", -0.3570, 655),
    ],
)
def test_the_sizes_are_those_of_a_separate_prototype(arms, measure, difference, each):
    plan = sample_size(arms, measure=measure, power=0.9, **USUAL)
    assert (plan.n, plan.n_control, plan.n_treated) == (2 * each, each, each)
    assert_allclose(plan.difference, difference, atol=1e-4)
    assert 0.9 <= plan.power < 0.901


@pytest.mark.parametrize("measure", ["risk", "mean"])
def test_the_variance_is_greenwoods(measure):
    def variance(rate):
        def effect(t):  # of the hazard at t on the measure
            left = np.exp(-5 * rate)
            return left if measure == "risk" else (np.exp(-rate * t) - left) / rate

        def added(t):
            return effect(t) ** 2 * rate / (np.exp(-rate * t) * uncensored(t))

        return integrate.quad(added, 0, 5, points=[3])[0]

    plan = sample_size(EXPONENTIAL, measure=measure, n=1200, allocation=2, **USUAL)
    expected = np.sqrt(variance(1 / 8) / 400 + variance(0.7 / 8) / 800)
    assert_allclose(se_of(plan), expected, rtol=1e-5)
    events = (
        n * integrate.quad(lambda t, arm=arm: arm.pdf(t) * uncensored(t), 0, 5)[0]
        for arm, n in zip(EXPONENTIAL, [400, 800], strict=True)
    )
    assert_allclose(plan.events, sum(events), rtol=1e-5)


@quietly
@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("shape", [0.4, 2])
def test_without_censoring_a_quantile_has_the_textbook_variance(q, shape):
    arms = [stats.weibull_min(shape, scale=scale) for scale in (3, 5)]
    risks = [arm.cdf(5) for arm in arms]
    times = [arm.ppf((1 - q) * risk) for arm, risk in zip(arms, risks, strict=True)]
    each = zip(arms, risks, times, strict=True)
    variance = sum(q * (1 - q) * risk / arm.pdf(t) ** 2 for arm, risk, t in each)
    n = 2 * round(variance * (4 / (times[0] - times[1])) ** 2)
    plan = sample_size(arms, t0=5, measure=f"q{q}", n=n)
    assert_allclose(plan.difference, times[0] - times[1], rtol=1e-3)
    assert_allclose(se_of(plan), np.sqrt(variance / (n / 2)), rtol=2e-3)


def test_non_inferiority_of_a_risk_is_the_textbook_one():
    p, alike = CONTROL.cdf(5), {"t0": 5, "measure": "risk", "margin": 0.08, "power": 0.8}
    each = 2 * p * (1 - p) * ((Z + stats.norm.ppf(0.8)) / 0.08) ** 2
    assert sample_size((CONTROL, CONTROL), **alike).n == 2 * np.ceil(each)


def test_a_harm_is_more_time_lost_or_less_time_lived():
    def n(measure, ratio):
        options = {"hazard_ratio": ratio, "measure": measure, "margin": 0.3, "power": 0.9}
        return sample_size(CONTROL, **options, **USUAL).n

    assert n("mean", 0.9) < n("mean", 1) < n("mean", 1.1) == n("rmst", 1.1)


@pytest.mark.parametrize("measure", ["risk", "mean", "q0.3"])
def test_a_hazard_ratio_is_the_distribution_that_has_it(measure):
    options = USUAL | {"measure": measure, "n": 6000}
    by_ratio = sample_size(WEIBULL[0], hazard_ratio=np.exp(-0.44), **options)
    by_pair = sample_size(WEIBULL, **options)
    assert_allclose(by_ratio.difference, by_pair.difference, rtol=1e-5)
    assert_allclose(by_ratio.events, by_pair.events, rtol=1e-6)


@pytest.mark.parametrize("allocation", [1, 2, 0.5, 1.5, 1 / 3, 0.7])
def test_the_size_for_a_power_has_that_power_and_no_smaller_one_does(allocation):
    options = USUAL | {"allocation": allocation, "alpha": 0.01}
    plan = sample_size(EXPONENTIAL, power=0.8, **options)
    again = sample_size(EXPONENTIAL, n=plan.n, **options)
    assert (again.power, again.n_control) == (plan.power, plan.n_control)
    assert sample_size(EXPONENTIAL, n=plan.n - 5, **options).power < 0.8 <= plan.power
    smaller, larger = sorted([plan.n_control, plan.n_treated])
    assert 0 <= round(larger - smaller * max(allocation, 1 / allocation), 6) < 1
    assert (plan.n_treated < plan.n_control) == (allocation < 1)


@pytest.mark.parametrize(("allocation", "controls"), [(2, 667), (0.5, 1333), (1, 1000)])
def test_a_given_size_is_split_to_the_nearest_subject(allocation, controls):
    assert (
        sample_size(EXPONENTIAL, t0=5, n=2000, allocation=allocation).n_control
        == controls
    )


def test_a_density_with_no_bound_at_0_is_read():
    arm = stats.gamma(0.1, scale=100)
    plan = sample_size(arm, hazard_ratio=0.7, t0=5, power=0.9)
    expected = integrate.quad(lambda t: arm.sf(t) - arm.sf(t) ** 0.7, 0, 5)[0]
    assert_allclose(plan.difference, expected, rtol=1e-4)


def test_the_unit_of_time_changes_nothing():
    in_days = {name: 365 * USUAL[name] for name in ("t0", "accrual", "follow_up")}
    arms = [stats.expon(scale=365 * arm.mean()) for arm in EXPONENTIAL]
    assert (
        sample_size(arms, dropout=1 - 0.98 ** (1 / 365), power=0.9, **in_days).n == 1038
    )


def test_timedeltas_are_read_in_a_pilots_unit(df):
    df["span"] = pd.to_timedelta(df["years"] * 365.25, "D")
    dated = time_lost("Surv(span, death) ~ meno", df, t0=5, unit="years", n_perturb=0)
    plain = time_lost("Surv(years, death) ~ meno", df, t0=5, n_perturb=0)
    spans = {k: timedelta(days=365.25 * v) for k, v in USUAL.items() if k != "dropout"}
    expected = sample_size(plain, power=0.9, **USUAL).n
    assert sample_size(dated, power=0.9, dropout=0.02, **spans).n == expected


@quietly
@pytest.mark.parametrize("measure", ["risk", "mean", "rmst", "q0.5"])
@pytest.mark.parametrize("terms", ["meno", "C(meno, Treatment(1))"])
def test_a_plan_has_its_pilots_difference_and_interval(df, measure, terms):
    pilot = by_chemo(df, terms, t0=[3, 5])
    plan = sample_size(pilot, measure=measure, power=0.9, **USUAL)
    row = pilot.contrasts(measures=measure).loc[5].iloc[0]
    assert_allclose(plan.difference, row["difference"])
    lower, _, upper = plan.summary().tables[1].data[1:]
    for cells, limit in [
        (lower, row["difference_lower"]),
        (upper, row["difference_upper"]),
    ]:
        assert_allclose(float(cells[1]), limit, atol=0.005)
        if limit * plan.difference > 0:
            expected = plan.n * (plan.difference / limit) ** 2
            assert_allclose(int(cells[2].replace(",", "")), expected, rtol=0.01)
        else:
            assert cells[2] == "none" and "includes no difference" in said(plan)


@quietly
@pytest.mark.parametrize("measure", ["risk", "mean", "q0.5"])
def test_a_trial_like_its_pilot_has_the_pilots_error_with_competing_events(measure):
    control = stats.weibull_min(1.5, scale=5)
    truth = [
        lambda rng, n, ratio=ratio: study.from_distribution(control, ratio, 0.3, rng, n)
        for ratio in (1, 0.5)
    ]
    design = USUAL | {"measure": measure, "dropout": 0.2, "follow_up": 2.5}
    data = study.draw_trial(np.random.default_rng(1), truth, [20_000] * 2, design)
    pilot = study.analysed(data, design, precision=0.01, rng=1)
    row = pilot.contrasts(measures=measure).iloc[0]
    error = row["difference_se"]
    # A size whose power is far enough from 1 to read the error back from.
    margin = max(row["difference"], 0) + 0.02
    n = 2 * round(20_000 * (3 * error / (margin - row["difference"])) ** 2)
    plan = sample_size(pilot, n=n, margin=margin, **design)
    # A resampled error of a quantile of 3,000 events itself varies by about 8%.
    tolerance = 0.15 if measure == "q0.5" else 0.025
    assert_allclose(se_of(plan, margin) * np.sqrt(n / 40_000), error, rtol=tolerance)


@quietly
def test_a_hazard_ratio_leaves_a_competing_hazard_as_it_is():
    # Times at even steps of their distribution, so that the pilot has no chance error.
    times = stats.expon(scale=1 / 0.3).ppf((np.arange(3000) + 0.5) / 3000)
    data = pd.DataFrame(
        {"time": times, "cause": np.where(np.arange(3000) % 3 == 1, 1, 2)}
    )
    pilot = time_lost(
        "Surv(time, cause) ~ 1", data, t0=5, cause=1, censored=0, n_perturb=0
    )
    plan = sample_size(pilot, hazard_ratio=0.5, measure="risk", t0=5, n=2000)
    control, treated = (a / (a + 0.2) * -np.expm1(-5 * (a + 0.2)) for a in (0.1, 0.05))
    assert_allclose(plan.difference, treated - control, rtol=3e-3)
    assert "not to change that of the competing events" in said(plan)


@quietly
@pytest.mark.parametrize("measure", ["risk", "mean"])
def test_a_pilot_plans_alike_however_it_was_kept(df, measure):
    df["death"] *= 2 - df["recur"]
    causes = {"cause": 1, "censored": 0}
    pilot, bare = by_chemo(df, **causes), by_chemo(df, **causes)
    bare.remove_data()
    others = [
        pickle.loads(pickle.dumps(pilot)),
        pool([pilot, by_chemo(df, rng=2, **causes)]),
        by_chemo(df, n_perturb=0, **causes),
        bare,
    ]
    expected = sample_size(pilot, measure=measure, power=0.9, **USUAL)
    for other in others:
        plan = sample_size(other, measure=measure, power=0.9, **USUAL)
        assert_allclose(plan.n, expected.n, rtol=0.005)
    assert said(pickle.loads(pickle.dumps(expected))) == said(expected)


def test_a_table_by_cause_plans_for_all_causes(df):
    whole = sample_size(by_chemo(df), power=0.9, **USUAL)
    df["death"] *= 2 - df["recur"]
    split = sample_size(by_chemo(df, by_cause=True, q=[]), power=0.9, **USUAL)
    assert split.n == whole.n and "any cause" in said(split)


@quietly
def test_an_older_table_is_a_pilot_too():
    old = TimeLost.load(make_version_3.FOLDER / "table.pickle")
    plan = sample_size(old, power=0.9, **USUAL)
    assert_allclose(
        plan.difference, old.contrasts().loc[(5, 1, "all", "mean"), "difference"]
    )


def test_the_summary_states_every_assumption():
    options = {"allocation": 2, "margin": 0.25, "alpha": 0.1, "unit": "years"}
    plan = sample_size(
        CONTROL, hazard_ratio=0.9, measure="rmst", n=900, **options, **USUAL
    )
    for words in [
        "restricted mean survival time by t0 = 5 years",
        "two-sided 90% interval",
        "above -0.25 years",
        "expon(scale=8)",
        "hazard of the event by 0.9",
        "even rate over 3 years",
        "ends 3 years after the last entry",
        "2% are assumed to drop out per year, or 9.6% by t0",
        "2:1 allocation, 900 subjects (600 treated and 300 controls)",
    ]:
        assert words in said(plan)


def test_the_plot_is_the_power_at_each_size(df):
    pilot = by_chemo(df)
    plan = sample_size(pilot, power=0.9, **USUAL)
    (panel,) = plan.plot().axes
    curve = dict(panel.lines[0].get_xydata())
    assert curve[plan.n] == plan.power and len(panel.collections) == 1
    assert_allclose(curve[max(curve)], sample_size(pilot, n=max(curve), **USUAL).power)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hazard_ratio": 0.1}, "so few events"),
        ({"measure": "risk", "follow_up": 2.2}, "subjects would give 80%"),
        ({"follow_up": 2.01}, "the analysis could not be run"),
        (
            {"arms": WEIBULL[0], "measure": "q0.1", "hazard_ratio": 0.3},
            "one side of an arm's",
        ),
    ],
)
def test_a_hopeful_plan_warns_and_says_so(options, words):
    usual = USUAL | {"arms": CONTROL, "hazard_ratio": 0.6, "power": 0.8}
    with pytest.warns(QuantInactWarning, match=words):
        plan = sample_size(**usual | options)
    assert words in said(plan)
    assert "Caution: The large-sample formula" in said(plan.summary(notes="brief"))
    assert len(plan.plot().axes[0].lines) == 4


def test_a_cliff_in_the_density_near_a_quantile_warns_with_the_real_power():
    arms = list(map(study.with_cliff, (0.5, 0.6)))
    with pytest.warns(QuantInactWarning, match=r"changes sharply.*about 1\d% power"):
        plan = sample_size(arms, t0=5, measure="q0.5", power=0.9)
    assert "rv_histogram()" in said(plan)
    # Plain medians of drawn times vary far more than the formula has them.
    times = arms[0].rvs(size=(400, plan.n_control), random_state=1)
    medians = np.nanmedian(np.where(times <= 5, times, np.nan), axis=1)
    assert medians.std() > 1.5 * se_of(plan)


def test_brief_notes_keep_the_chance_that_the_analysis_cannot_be_run():
    arms = stats.expon(scale=1), stats.expon(scale=1.5)
    with pytest.warns(QuantInactWarning):
        plan = sample_size(arms, t0=5, measure="risk", power=0.8, accrual=4, follow_up=2)
    stated = re.search(r"In (\d+)% of such trials", said(plan.summary(notes="brief")))
    rng, shape = np.random.default_rng(1), (2000, plan.n_control)
    is_short = np.zeros(2000, bool)
    for arm in arms:
        events, ends = rng.exponential(arm.mean(), shape), rng.uniform(2, 6, shape)
        last = np.minimum(events, ends).argmax(axis=1)[:, None]
        event, end = (np.take_along_axis(each, last, 1)[:, 0] for each in (events, ends))
        is_short |= (end < event) & (end < 5)
    assert abs(int(stated[1]) - 100 * is_short.mean()) < 2.5


def test_a_small_pilot_warns_of_its_density_and_one_without_data_must_show_it(df):
    options = {"t0": 5, "measure": "q0.5", "hazard_ratio": 1, "margin": 0.2, "power": 0.9}
    with pytest.warns(QuantInactWarning, match="n has a standard error of about"):
        sample_size(by_chemo(df[::6], "1"), **options)
    pilot = by_chemo(df, "1")
    whole = sample_size(pilot, **options).n
    pilot.remove_data()
    assert_allclose(sample_size(pilot, **options).n, whole, rtol=0.03)
    skewed = by_chemo(df.assign(years=5 * (df["years"] / 5) ** 4), "1", q=0.75)
    skewed.remove_data()
    with pytest.raises(ValueError, match="too coarse"):
        sample_size(skewed, **options | {"measure": "q0.75"})


def test_a_scale_that_is_given_by_position_warns():
    with pytest.warns(
        QuantInactWarning, match=r"weibull_min\(c=2, loc=3\).*write scale="
    ):
        sample_size(stats.weibull_min(2, 3), hazard_ratio=0.7, t0=4, power=0.9)
    assert sample_size(stats.weibull_min(2, loc=3), hazard_ratio=0.7, t0=4, power=0.9).n


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t0": 6}, "does not reach t0=6.*past 6"),
        ({"accrual": 0}, "does not reach t0=5"),
        ({"dropout": 0.7}, "does not reach t0=5: dropout"),
        ({"dropout": 2}, "dropout is the share"),
        ({"accrual": -1}, "accrual must be"),
        ({"arms": (CONTROL, CONTROL)}, "do not differ"),
        ({"arms": CONTROL, "hazard_ratio": 1}, "do not differ"),
        ({"arms": CONTROL, "hazard_ratio": 1 + 1e-6}, "hardly differ"),
        ({"arms": CONTROL, "hazard_ratio": 0}, "hazard_ratio must be"),
        ({"hazard_ratio": 0.7}, "control alone"),
        ({"arms": CONTROL}, "Give two"),
        ({"arms": (8, 11)}, "It holds int"),
        ({"arms": (stats.weibull_min, TREATED)}, "one number for each parameter"),
        ({"arms": (stats.expon(scale=[1, 2]), TREATED)}, "one number for each parameter"),
        ({"arms": (stats.expon(scale=-1), TREATED)}, "does not allow"),
        ({"arms": (stats.expon(8), TREATED)}, "no events by t0=5.*write scale="),
        ({"arms": (CONTROL, stats.norm(5, 4))}, "treated.*before time 0"),
        ({"arms": stats.expon(scale=1e18), "hazard_ratio": 0.5}, "no events by t0=5"),
        ({"arms": (stats.geom(0.2), TREATED)}, "continuous"),
        ({"arms": EXPONENTIAL[::-1], "margin": 0.3}, "worse by 0.33"),
        ({"margin": -0.3}, "size of a harm"),
        ({"margin": 10, "measure": "risk"}, "not a ratio or a percentage"),
        ({"measure": "median"}, "'q0.5'"),
        ({"measure": "q1"}, "measure must be"),
        ({"power": 90}, "power must be"),
        ({"power": 0.04}, "above alpha"),
        ({"power": None}, "either power= or n="),
        ({"n": 100}, "either power= or n="),
        ({"power": None, "n": 1}, "each arm at least one"),
        ({"power": None, "n": 10.5}, "whole number"),
        ({"allocation": np.nan}, "allocation must be"),
    ],
)
def test_a_plan_that_cannot_work_is_refused_with_its_cause(options, words):
    with pytest.raises(ValueError, match=words):
        sample_size(**USUAL | {"arms": EXPONENTIAL, "power": 0.9} | options)


@quietly
@pytest.mark.parametrize(
    ("of_pilot", "of_plan", "words"),
    [
        ({"t0": 4}, {}, "does not reach t0=5"),
        ({"groups": "year"}, {}, "has clusters"),
        ({"survey_strata": "grade"}, {}, "is a survey"),
        ({"entry": "entered"}, {}, "delayed entry"),
        ({"start": 1}, {}, "starts at 1"),
        ({"terms": "size"}, {}, "must have two groups"),
        ({}, {"measure": "q0.9"}, "again with q=0.9"),
        ({"unit": "years"}, {"unit": "months"}, "in years"),
        ({"t0": 0.3}, {"t0": 0.3}, "0 events"),
    ],
)
def test_a_pilot_that_cannot_serve_is_refused_with_its_cause(
    df, of_pilot, of_plan, words
):
    df["entered"] = df["years"] * (df["pid"] % 3) / 10
    pilot = by_chemo(df, **of_pilot)
    with pytest.raises(ValueError, match=words):
        sample_size(pilot, **USUAL | {"power": 0.9} | of_plan)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    "options", [{"follow_up": 3}, {"follow_up": 2.05, "measure": "risk"}]
)
def test_simulated_trials_have_the_power_that_is_foreseen(options):
    design = study.of_ratio(
        "", CONTROL, 0.5, **{"measure": "mean", "power": 0.8} | options
    )
    plan = sample_size(design.arms, **design.options)
    sizes = plan.n_control, plan.n_treated
    run = simulate(
        study.succeeds, 400, [1], design.truth, sizes, design.options, n_jobs=1
    )
    foreseen = power_as_analysed(plan._protocol.trial, plan.n)
    assert abs(run.mean() - foreseen) < 3 * np.sqrt(foreseen * (1 - foreseen) / 400)
