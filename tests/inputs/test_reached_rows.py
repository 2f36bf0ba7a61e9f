"""Only the rows of a life table that subjects reach can matter."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import frozen, said
from numpy.testing import assert_allclose

from qinact import QuantInactWarning, datasets, life_table, pool, time_lost

US = datasets.load_us_rates()
AGE, YEAR = US["age"], US["year"]
CHANCES = US.assign(qx=-np.expm1(-US["hazard"])).drop(columns="hazard")
KEYS = {"age": "age", "year": "year", "sex": "female"}
FORMULA = "Surv(years, death) ~ node_positive"
OPTIONS = {"t0": 10, "unit": "years", "q": 0.5, "n_perturb": 0}


def against(table, data, keys=KEYS, formula=FORMULA, **options):
    rates = life_table(table, **keys)
    return time_lost(formula, data, population=rates, **OPTIONS | options)


def expected(result):
    estimates = result.summary_frame()["estimate"].unstack()
    return estimates[["expected_risk", "expected_mean", "expected_q0.5"]].to_numpy()


def with_value(rows, value, table=US):
    name = table.columns[-1]
    return table.assign(**{name: table[name].astype(object).mask(rows, value)})


SPOILERS = {
    "blank": lambda rows: with_value(rows, "."),
    "missing": lambda rows: US[~rows],
    "repeated": lambda rows: pd.concat([US, with_value(rows, 0.5)[rows]]),
    "negative": lambda rows: with_value(rows, -1),
    "infinite": lambda rows: with_value(rows, np.inf),
    "text": lambda rows: with_value(rows, "n/a"),
    "certain": lambda rows: with_value(rows, 1, CHANCES),
    "over 1": lambda rows: with_value(rows, 1.5, CHANCES),
}
UNLIKELY = {
    "zero": lambda rows: with_value(rows, 0),
    "huge": lambda rows: with_value(rows, 999),
}
# Rotterdam's women are 24 to 90 years old, in 1978 to 1993.
UNREACHED = {
    "war years": YEAR.between(1942, 1945),
    "most years": (YEAR < 1978) | (YEAR > 2002),
    "the year before": YEAR == 1977,
    "the year after": YEAR == 2003,
    "an age of childhood": AGE == 10,
    "ages over 100": AGE.between(100, 108),
    "men of some years": (US["sex"] == "male") & (YEAR > 1985),
    "a corner between the lifelines": (AGE == 24) & (YEAR == 2002),
}


@pytest.mark.parametrize("where", UNREACHED)
@pytest.mark.parametrize("how", SPOILERS | UNLIKELY)
def test_a_fault_that_nobody_reaches_needs_no_word(df, how, where):
    result = against((SPOILERS | UNLIKELY)[how](UNREACHED[where]), df)
    assert_allclose(expected(result), frozen("expected"), rtol=0.005)
    assert_allclose(expected(result), expected(against(US, df)), rtol=1e-12)
    assert "Warning" not in said(result) and "nearest rates" not in said(result)


@pytest.mark.parametrize("how", SPOILERS)
def test_the_same_fault_is_refused_and_placed_if_it_is_reached(df, how):
    rows = YEAR.isin([1945, 1990, 1991, 1995]) & (AGE == 60)
    with pytest.raises(
        ValueError, match="age 60; years 1990 to 1991, 1995; sex 'female'"
    ):
        against(SPOILERS[how](rows), df)


def test_a_row_is_reached_up_to_the_horizon_and_not_at_it(df):
    data = df.assign(age=50, days=df["years"] * 365.25)
    options = {"formula": "Surv(days, death) ~ 1", "unit": "days"}
    table = {"age": range(100), "mx": [0.01] * 60 + [np.nan] * 40}
    found = against(table, data, {"age": "age"}, t0=3652.5, **options)
    assert expected(found)[0, 0] == pytest.approx(1 - np.exp(-0.1))
    with pytest.raises(ValueError, match="t0=3653, subjects reach that at age 60"):
        against(table, data, {"age": "age"}, t0=[1000, 3653], **options)


def test_under_delayed_entry_only_the_time_at_risk_is_reached(df):
    data = df.assign(born=df["year"] - df["age"])
    keys = KEYS | {"age": 0, "year": "born"}
    options = {"formula": "Surv(age, age + years, death) ~ 1", "start": 45, "t0": 80}
    found = against(with_value(YEAR < 1978, "."), data, keys, **options)
    assert_allclose(expected(found), expected(against(US, data, keys, **options)))


def test_an_edge_that_stands_in_must_have_a_rate(df):
    with pytest.raises(ValueError, match=r"blank.*year 2014"):
        against(with_value(YEAR == 2014, "."), df.assign(year=2020))


def test_scattered_early_years_are_read_and_are_still_gaps(df):
    table = US[YEAR.isin([1940, 1958]) | (YEAR >= 1962)]
    assert_allclose(expected(against(table, df)), frozen("expected"), rtol=0.005)
    with pytest.raises(ValueError, match=r"(?s)between 1940 and 1958.*1958 and 1962"):
        against(table, df.assign(year=1955))


def test_the_year_after_a_gap_holds_for_one_year():
    table = life_table(US[YEAR != 2013], **KEYS)
    assert repr(table) == "<LifeTable: ages 0 to 109, years 1940 to 2014>"


def test_groups_may_cover_different_years_but_their_key_must_be_named(df):
    table = pd.concat([US.assign(race="a"), US.assign(hazard=0.1)[YEAR >= 2010]])
    table = table.fillna({"race": "b"})
    found = against(table, df, KEYS | {"race": "a"})
    assert_allclose(expected(found), frozen("expected"), rtol=0.005)
    with pytest.raises(ValueError, match=r"lacks some rows.*1978 to 2002.*race 'b'"):
        against(table, df, KEYS | {"race": "b"})
    with pytest.raises(ValueError, match="They differ in 'race'"):
        life_table(table, **KEYS)


@pytest.mark.parametrize("factor", [100, 1000, 1e5])
@pytest.mark.parametrize("table", [US, CHANCES, US[AGE < 65]])
def test_a_unit_is_refused_whoever_the_subjects_are(table, factor):
    name = table.columns[-1]
    with pytest.raises(ValueError, match="per 1,000"):
        life_table(table.assign(**{name: table[name] * factor}), **KEYS)


def test_a_unit_is_refused_at_every_age_of_the_group_that_has_it(df):
    table = US.assign(hazard=US["hazard"] * np.where(US["sex"] == "female", 1000, 1))
    with pytest.raises(ValueError, match=r"per 1,000.*ages 10 to 19.*sex 'female'"):
        against(table, df.assign(age=10))


def test_a_year_of_zeros_is_warned_of_even_for_the_young(df):
    with pytest.warns(QuantInactWarning, match="is 0 in some rows.*year 1990"):
        against(with_value(YEAR == 1990, 0), df.assign(age=30))


def test_an_open_bands_expectation_of_life_is_needed_only_where_it_is_reached(df):
    table = pd.DataFrame(
        {"year": np.repeat(["1900-1949", "1950-2020"], 2), "qx": [0.7, 1] * 2}
    )
    table = table.assign(age=["0-84", "85+"] * 2, ex=[np.nan, np.nan, 70, 5])
    keys = {"age": 90, "year": "year"}
    assert_allclose(expected(against(table, df, keys))[:, 0], 1 - np.exp(-10 / 5))
    with pytest.warns(QuantInactWarning, match="lacks its expectation of life"):
        against(table, df.assign(year=1910), keys)


def by_year_of_birth(born, last_year):
    """Lay out rates that halve in 30 years as the HMD's cohort death rates."""
    table = pd.MultiIndex.from_product([born, range(110)], names=["Year", "Age"])
    table = table.to_frame(index=False)
    rate = 0.02 * 2 ** ((1920 - table["Year"]) / 30)
    rate = rate.astype(object).where(
        (table["Year"] + table["Age"]).between(1900, last_year), "."
    )
    return table.assign(Female=rate, Male=rate, Total=rate)


@pytest.mark.parametrize("drops_blanks", [False, True])
def test_a_cohort_table_is_refused_with_advice_that_works(df, drops_blanks):
    table = by_year_of_birth(range(1870, 1991), 2020)
    table = table[table["Total"] != "."] if drops_blanks else table
    with pytest.raises(
        ValueError, match=r"triangle.*rename that column 'cohort'.*cohort="
    ):
        life_table(table, **KEYS)
    data = df.assign(born=df["year"] - df["age"])
    keys = {"age": "age", "cohort": "born", "sex": "female"}
    found = against(table.rename(columns={"Year": "cohort"}), data, keys)
    risks = 1 - np.exp(-10 * 0.02 * 2 ** ((1920 - data["born"]) / 30))
    assert_allclose(expected(found)[:, 0], risks.groupby(data["node_positive"]).mean())


@pytest.mark.parametrize(("age_step", "year_step"), [(5, 1), (1, 10), (5, 5), (5, 10)])
def test_a_cohort_table_in_wider_bands_is_refused_too(age_step, year_step):
    table = by_year_of_birth(range(1870, 1991, year_step), 2020)
    with pytest.raises(ValueError, match="triangle"):
        life_table(table[table["Age"] % age_step == 0], **KEYS)


def test_a_table_of_extinct_cohorts_gets_the_same_advice(df):
    with pytest.warns(QuantInactWarning, match="100.0% of.*rename that column 'cohort'"):
        against(by_year_of_birth(range(1900, 1911), 2020), df)


@pytest.mark.parametrize(
    ("table", "note"),
    [
        (US[AGE < 98], "outside the life table's ages, 0 to 97"),
        (with_value(AGE >= 98, "."), "in blank rows of the life table"),
    ],
)
def test_a_sliver_of_follow_up_past_the_rates_is_a_footnote(df, table, note):
    found = against(table, df, n_perturb=20, rng=1)
    assert_allclose(expected(found), frozen("expected"), rtol=0.005)
    other = against(table, df.assign(age=df["age"] - 0.25), n_perturb=20, rng=2)
    for result in found, pickle.loads(pickle.dumps(found)), pool([found, other]):
        assert f"under 0.1% of the follow-up is {note}" in said(result)
        assert "Warning" not in said(result)


@pytest.mark.parametrize(
    "table",
    [US[AGE < 98], with_value(AGE >= 98, "."), with_value(AGE == 97, 0)[AGE < 98]],
)
def test_a_sliver_that_could_move_a_small_groups_figures_is_a_warning(df, table):
    is_old = df.index % 150 == 0
    data = df.assign(old=is_old, age=df["age"].clip(upper=80).mask(is_old, 89))
    with pytest.warns(QuantInactWarning, match="under 0.1% of the follow-up|is blank"):
        against(table, data, formula="Surv(years, death) ~ old", q=[])


def test_without_its_data_a_table_does_not_say_which_ages_were_reached(df):
    with pytest.warns(QuantInactWarning, match="age 70; year 1990"):
        found = against(with_value((AGE == 70) & (YEAR == 1990), 0), df)
    found.remove_data()
    assert "is 0 in some rows" in said(found) and "age 70" not in said(found)


def test_a_pickled_table_keeps_its_faults_and_an_older_one_has_none(df):
    table = pickle.loads(pickle.dumps(life_table(US[AGE != 50], **KEYS)))
    with pytest.raises(ValueError, match="gap in 'age'"):
        time_lost(FORMULA, df, population=table, **OPTIONS)
    older = life_table(US, **KEYS)
    del vars(older)["faults"]
    found = time_lost(
        FORMULA, df, population=pickle.loads(pickle.dumps(older)), **OPTIONS
    )
    assert_allclose(expected(found), frozen("expected"), rtol=0.005)


def changed(rates, rows, factor):
    return rates.assign(hazard=rates["hazard"] * np.where(rates.eval(rows), factor, 1))


def banded(rates):
    bands = rates.query("year == 2010").assign(
        age=lambda t: np.minimum(t["age"] // 5 * 5, 85)
    )
    return bands.groupby(["age", "sex"], as_index=False, observed=True)["hazard"].mean()


@pytest.mark.parametrize(
    ("edit", "age", "message"),
    [
        (lambda t: t.query("sex == 'male'"), 50, "only the sex 'male'.*another level"),
        (lambda t: changed(t, "age >= 95", 0), 93, "is 0 in some rows"),
        (lambda t: changed(t, "age < 40", 0), 30, "is 0 in some rows"),
        (lambda t: changed(t, "age == 70", 10), 68, "at one age as at those beside"),
        (lambda t: changed(t.query("age < 50"), "age > 0", 100), 30, "in percent"),
        (lambda t: t.query("year in [1970, 1990]"), 50, "outside the life table's years"),
        (lambda t: banded(t).eval("age = age + 2"), 50, "middles of bands"),
        (lambda t: banded(t).rename(columns={"hazard": "qx"}), 50, "very low for adults"),
    ],
)
def test_a_table_that_would_be_misread_where_subjects_reach_it_warns(edit, age, message):
    table = edit(datasets.load_us_rates())
    keys = {
        key: key
        for key in ("age", "year", "sex")
        if key in table and table[key].nunique() > 1
    }
    data = pd.DataFrame(
        {"time": np.arange(1, 41) / 4, "age": age, "year": 1995, "sex": "female"}
    )
    with pytest.warns(QuantInactWarning, match=message):
        rates = life_table(table, **keys)
        time_lost(
            "Surv(time) ~ 1", data, t0=5, unit="years", population=rates, n_perturb=0
        )
