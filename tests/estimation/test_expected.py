"""Expected figures, against R's survexp, algebra and a sum over small steps."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import frozen, said
from numpy.testing import assert_allclose
from scipy import stats

from qinact import QuantInactWarning, datasets, life_table, pool, time_lost

FORMULA = "Surv(years, death) ~ node_positive"
BY_AGE = "Surv(age, age + years, death) ~ node_positive"
OPTIONS = {"t0": 10, "unit": "years", "q": 0.5, "n_perturb": 50, "rng": 1}
AGES = {"start": 45, "t0": 80}
EXPECTED = ["expected_risk", "expected_mean", "expected_q0.5"]
US = datasets.load_us_rates()


@cache
def us(age="age", year="year"):
    return life_table(US, age=age, year=year, sex="female")


def figures(table, measures=EXPECTED, column="estimate"):
    return table.summary_frame()[column].unstack()[measures].to_numpy()


def test_rotterdams_are_survexps(df):
    table = time_lost(FORMULA, df, population=us(), **OPTIONS)
    assert_allclose(figures(table), frozen("expected"), rtol=0.005)
    plain = time_lost(FORMULA, df, **OPTIONS)
    observed = figures(plain, ["risk", "mean"])
    assert_allclose(figures(table, ["risk", "mean"]), observed)
    excess = figures(table, ["excess_risk", "excess_mean"])
    assert_allclose(excess, observed - figures(table)[:, :2])
    assert "(Ederer I)" in said(table) and "not a causal effect" in said(table)


@pytest.mark.parametrize(
    ("formula", "window"), [(FORMULA, {}), (FORMULA, {"start": 2}), (BY_AGE, AGES)]
)
def test_a_constant_hazard_gives_algebra_and_has_no_error(df, formula, window):
    h = 0.03
    flat = life_table(
        {"age": [0, "1+"], "hazard": h}, age=0 if formula == BY_AGE else "age"
    )
    options = OPTIONS | window
    table = time_lost(formula, df, population=flat, weights="age", **options)
    width = options["t0"] - options.get("start", 0)
    risk = 1 - np.exp(-h * width)
    expected = [risk, width - risk / h, width + np.log(1 - risk / 2) / h]
    assert_allclose(figures(table), [expected] * 2, rtol=1e-10)
    assert not figures(table, column="se").any()
    for limit in ("lower", "upper"):
        observed = figures(table, ["risk", "mean"], limit)
        assert_allclose(
            figures(table, ["excess_risk", "excess_mean"], limit), observed - expected[:2]
        )
    contrasts = table.contrasts().loc[options["t0"], 1]
    assert contrasts.loc[EXPECTED, "pvalue"].isna().all()
    assert_allclose(*(contrasts.loc[name].iloc[:4] for name in ("excess_mean", "mean")))


def by_small_steps(data, weights, start, t0, has_entry):
    """Each row of weights gives the risk, the mean and the median, by the midpoint rule."""
    rates = US.query("sex == 'female'").pivot(
        index="age", columns="year", values="hazard"
    )
    edges = np.linspace(start, t0, 2001)
    middles = (edges[1:] + edges[:-1]) / 2
    age, year = (
        np.floor(data[[name]].to_numpy() + middles).astype(int) for name in ("a", "y")
    )
    hazards = rates.to_numpy()[age, year - 1940] * (edges[1] - edges[0])
    if has_entry:
        at_risk = (data[["entry"]].to_numpy() < middles) & (
            middles < data[["exit"]].to_numpy()
        )
        survival = np.exp(
            -np.cumsum(weights @ (hazards * at_risk) / (weights @ at_risk), axis=1)
        )
    else:
        survival = (
            weights @ np.exp(-hazards.cumsum(axis=1)) / weights.sum(axis=1)[:, None]
        )
    return np.array(
        [
            [
                risk[-1],
                (risk.sum() - risk[-1] / 2) * (edges[1] - edges[0]),
                t0 - np.interp(risk[-1] / 2, risk, edges[1:]),
            ]
            for risk in 1 - survival
        ]
    )


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("has_entry", [False, True])
def test_figures_and_errors_are_those_of_reweighting_the_whole_curve(df, has_entry):
    rng = np.random.default_rng(0)
    data = df[::4].assign(w=lambda d: 1 + d["pid"] % 3, exit=df["years"])
    data["a"], data["y"] = (data[n] + rng.random(len(data)) for n in ("age", "year"))
    data["entry"] = has_entry * data["exit"] * rng.random(len(data)) * (data["pid"] % 2)
    options = OPTIONS | {"start": 1, "t0": 9, "n_perturb": 2000, "weights": "w"}
    table = time_lost(
        "Surv(entry, exit, death) ~ 1", data, population=us("a", "y"), **options
    )
    data = data[(data["exit"] > 1) & (data["entry"] < 9)]
    weights = (
        data["w"].to_numpy()
        * np.r_[[np.ones(len(data))], rng.exponential(size=(2000, len(data)))]
    )
    exact, *replicates = by_small_steps(data, weights, 1, 9, has_entry)
    assert_allclose(figures(table)[0], exact, rtol=1e-4)
    # Two standard errors from 2,000 replicates each differ by 2.2% by chance.
    assert_allclose(figures(table, column="se")[0], np.std(replicates, axis=0), rtol=0.07)
    assert ("Ederer II" in said(table)) == has_entry


def test_the_excess_shares_its_draws_with_what_is_observed():
    """The old all die and the young don't, as the table expects, so the excess hardly varies."""
    is_old = np.arange(400) % 2
    rates = life_table({"age": [0, "95+"], "mx": [0.01, 3]}, age="age")
    time = np.where(is_old, stats.expon.ppf(np.linspace(0.01, 0.99, 400)) / 3, 11)
    data = {"years": time, "death": is_old, "age": 20 + 76 * is_old}
    table = time_lost("Surv(years, death) ~ 1", data, population=rates, **OPTIONS)
    se = table.summary_frame()["se"].droplevel([0, 1])
    assert se["excess_risk"] == pytest.approx(se["risk"] * (1 - np.exp(-0.1)))


def test_with_no_event_the_excess_is_not_certain(df):
    data = pd.concat([df[:300].assign(g=0), df[:20].assign(g=1, death=0, years=11)])
    table = time_lost(
        "Surv(years, death) ~ g", data, population=us(), **OPTIONS | {"q": []}
    )
    frame = table.summary_frame().loc[10, 1]
    clopper_pearson = 1 - 0.025 ** (1 / 20)
    assert (
        frame.loc["excess_risk", "upper"]
        > clopper_pearson - frame.loc["expected_risk", "estimate"]
    )
    contrasts = table.contrasts().loc[10, 1]
    widths = contrasts["difference_upper"] - contrasts["difference"]
    assert (
        widths["excess_risk"]
        > 0.95 * widths["risk"]
        > 3 * contrasts.loc["risk", "difference_se"]
    )
    at_its_level = table.contrasts(contrasts.loc["excess_risk", "pvalue"]).loc[10, 1]
    assert at_its_level.loc["excess_risk", "difference_upper"] == pytest.approx(
        0, abs=1e-9
    )


@pytest.mark.parametrize("unit", ["days", "months", None])
def test_the_unit_of_time_and_dates_change_only_the_times(df, unit):
    factor = {"days": 365.25, "months": 12, None: 365.25}[unit]
    df["time"], t0 = df["years"] * factor, 10 * factor
    if unit is None:
        df["time"], t0 = pd.to_timedelta(df["dtime"], "D"), pd.Timedelta(days=t0)
    df["day"] = pd.to_datetime(df["year"].astype(str))
    df["lived"] = pd.to_timedelta(df["age"] * 365.25, "D")
    options = OPTIONS | {"t0": t0, "unit": unit, "population": us("lived", "day")}
    table = time_lost("Surv(time, death) ~ node_positive", df, **options)
    in_years = time_lost(FORMULA, df, population=us(), **OPTIONS)
    assert_allclose(figures(table), figures(in_years) * [1, factor, factor])


def test_it_works_with_causes_a_survey_rounding_pooling_and_saving(df):
    df = df.assign(
        years=np.ceil(df["years"] * 4) / 4,
        cause=df["death"] * (1 + df["recur"]),
        stratum=df["pid"] % 15,
        psu=df["pid"] // 15 % 2,
    )
    options = OPTIONS | {"groups": "psu", "survey_strata": "stratum", "population": us()}
    options |= {"resolution": 0.25, "rounding": "up", "by_cause": True, "t0": [5, 10]}
    formula = "Surv(years, cause) ~ node_positive"
    each = [time_lost(formula, df.assign(age=df["age"] + j), **options) for j in range(3)]
    table = pool(each)
    frames = [t.summary_frame() for t in each]
    assert (frames[0]["df"] == 15).all()
    assert frames[0].equals(time_lost(formula, df[::-1], **options).summary_frame())
    estimates = np.array([frame["estimate"] for frame in frames])
    variances = np.mean([f["se"] ** 2 for f in frames], axis=0) + 4 / 3 * estimates.var(
        0, ddof=1
    )
    assert_allclose(
        table.summary_frame()[["estimate", "se"]].T, [estimates.mean(0), variances**0.5]
    )
    assert "excess_mean" in frames[0].loc[5, 0, "all"].index
    assert "excess_mean" not in frames[0].loc[5, 0, 1].index
    for live in each[0], table:
        loaded = pickle.loads(pickle.dumps(live))
        loaded.remove_data()
        loaded = pickle.loads(pickle.dumps(loaded))
        assert loaded.contrasts().equals(live.contrasts()) and said(loaded) == said(live)
        expected = loaded.plot(5).axes[0].lines[1].get_ydata()[-1]
        assert expected == pytest.approx(
            live.summary_frame()["estimate"][5, 0, "all", "expected_risk"]
        )


def test_the_shaded_area_is_the_excess(df):
    table = time_lost(
        BY_AGE,
        df.assign(born=df["year"] - df["age"]),
        population=us(0, "born"),
        **OPTIONS | AGES,
    )
    x, y = table.plot().axes[1].collections[-1].get_paths()[0].vertices.T
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    assert area == pytest.approx(figures(table, ["excess_mean"])[1, 0], rel=0.005)


def test_follow_up_outside_the_table_uses_its_edge_and_is_counted(df):
    early = US[US["year"] < 1995]
    with pytest.warns(
        QuantInactWarning, match="outside the life table's years, 1940 to 1994"
    ):
        table = time_lost(
            FORMULA,
            df,
            population=life_table(early, age="age", year="year", sex="female"),
            **OPTIONS,
        )
    share = (df["year"] + 10 - 1995).clip(0).mean() / 10
    assert f"{share:.1%} of the follow-up" in said(table)
    last = early[early["year"] == 1994]
    filled = pd.concat([early, *(last.assign(year=year) for year in range(1995, 2005))])
    same = time_lost(
        FORMULA,
        df,
        population=life_table(filled, age="age", year="year", sex="female"),
        **OPTIONS,
    )
    assert_allclose(figures(table), figures(same))


def test_a_subject_with_no_age_is_dropped_and_counted(df):
    df["age"] = df["age"].mask(df.index < 5)
    table = time_lost(FORMULA, df, population=us(), **OPTIONS)
    assert "missing values in: age (5)" in said(table)
    assert_allclose(
        figures(table), figures(time_lost(FORMULA, df[5:], population=us(), **OPTIONS))
    )


@pytest.mark.parametrize(
    ("formula", "columns", "options", "message"),
    [
        (
            FORMULA,
            {"sex": "letter"},
            {},
            "holds 'F', which the life table's 'sex' lacks: it has",
        ),
        (FORMULA, {"sex": "F"}, {}, "no such column.*Nor is it a level of the table"),
        (FORMULA, {"age": "agee"}, {}, "Did you mean 'age'"),
        (FORMULA, {"age": "days"}, {}, "If they are days, divide them by 365.25"),
        (FORMULA, {"year": "age"}, {}, "Give calendar years"),
        (FORMULA, {}, {"unit": None}, "unit of the times is not known. Pass unit="),
        (FORMULA, {}, {"unit": "cycles"}, "unit of the times is 'cycles'"),
        (FORMULA, {}, {"population": US}, "must come from life_table"),
        (BY_AGE, {}, AGES, "age would be counted twice"),
        ("Surv(dtime, death) ~ 1", {}, {}, "followed to the age of.*Check unit="),
        (
            "Surv(years, death * (1 + recur)) ~ 1",
            {},
            {"cause": 2},
            "all causes.*by_cause=True",
        ),
    ],
)
def test_data_that_does_not_fit_the_table_is_refused(
    df, formula, columns, options, message
):
    df = df.assign(letter="F", days=df["age"] * 365.25)
    table = life_table(US, **{"age": "age", "year": "year", "sex": "female"} | columns)
    with pytest.raises(ValueError, match=message):
        time_lost(formula, df, **OPTIONS | {"population": table} | options)


@pytest.mark.parametrize(
    ("formula", "columns", "options", "message"),
    [
        (FORMULA, {"year": "born"}, {}, "look like years of birth"),
        (FORMULA, {"age": 15}, {"start": 15, "t0": 16}, "age may be counted twice"),
        (
            "Surv(young, young + years, death) ~ 1",
            {"age": "younger"},
            {"start": 25, "t0": 30},
            "age may be counted twice",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
def test_the_wrong_age_or_year_is_warned_of(df, formula, columns, options, message):
    df = df.assign(born=df["year"] - df["age"], young=df["age"] / 2)
    df["younger"] = df["young"] - df["pid"] % 5
    table = time_lost(
        formula.replace("node_positive", "1"),
        df,
        population=us(**columns),
        **OPTIONS | options | {"q": []},
    )
    assert message in said(table)


def test_one_sexs_rates_for_both_sexes_are_warned_of(df):
    rates = life_table(US.query("sex == 'female'"), age="age", year="year")
    time_lost(FORMULA, df.assign(Sex="F"), population=rates, **OPTIONS)
    with pytest.warns(QuantInactWarning, match="only the sex 'female'.*differ in 'Sex'"):
        time_lost(FORMULA, df.assign(Sex=df["pid"] % 2), population=rates, **OPTIONS)


def test_the_total_of_the_sexes_is_not_used_in_silence_for_subjects_of_known_sex(df):
    wide = US.pivot(index=["year", "age"], columns="sex", values="hazard")
    wide["Total"] = wide["female"]
    data = df.assign(sex=df["pid"] % 2)
    rates = life_table(wide, age="age", year="year")
    with pytest.warns(QuantInactWarning, match="only the sex 'Total'.*sex='sex'"):
        time_lost(FORMULA, data, population=rates, **OPTIONS)
    meant = life_table(wide.assign(mx=wide["Total"]), age="age", year="year")
    table = time_lost(FORMULA, data, population=meant, **OPTIONS)
    assert_allclose(figures(table), frozen("expected"), rtol=0.005)


def test_a_period_is_read_as_its_first_day_and_text_is_refused(df):
    df["day"] = pd.to_datetime(df["year"].astype(str))
    options = OPTIONS | {"population": us(year="day")}
    table = time_lost(FORMULA, df.assign(day=df["day"].dt.to_period("M")), **options)
    assert_allclose(figures(table), figures(time_lost(FORMULA, df, **options)))
    with pytest.raises(
        ValueError, match=r"dates as text. Convert them with pd.to_datetime.$"
    ):
        time_lost(FORMULA, df.assign(day=df["day"].astype(str)), **options)


def test_tables_against_other_rates_are_not_pooled(df):
    other = life_table(US.assign(hazard=US["hazard"] * 1.5), **us().given)
    with pytest.raises(ValueError, match="differ in the checksum of the life table"):
        pool([time_lost(FORMULA, df, population=p, **OPTIONS) for p in (us(), other)])
