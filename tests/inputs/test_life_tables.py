"""Life tables in the forms that they are published in."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qinact import QuantInactWarning, datasets, life_table, time_lost

US = datasets.load_us_rates().query("year >= 2005")
KEYS = {"age": "a", "year": "y", "sex": "s"}
ONE = US.query("year == 2010 and sex == 'female'")[["age", "hazard"]].reset_index(
    drop=True
)
LOWER = np.array([0, 1, *range(5, 90, 5)])
MX = ONE["hazard"].to_numpy()[LOWER]
QX = 1 - np.exp(-MX * np.diff(LOWER, append=np.inf))
YEARLY = pd.DataFrame({"age": ONE["age"], "qx": 1 - np.exp(-ONE["hazard"])})


def used(table, keys):
    """Compare subjects of every age and sex with a table, from 2005 to 2015."""
    data = pd.MultiIndex.from_product([range(100), ["female", "male"]], names=["a", "s"])
    data = data.to_frame(index=False).assign(
        y=2005, time=[5, 11] * 100, died=[1, 0] * 100
    )
    options = {"t0": 10, "unit": "years", "q": [], "n_perturb": 0}
    rates = life_table(table, **keys)
    return time_lost("Surv(time, died) ~ 1", data, population=rates, **options)


def test_the_shipped_rates_are_those_of_survexp_us():
    us = datasets.load_us_rates().set_index(["year", "sex", "age"])["hazard"]
    assert len(us) == 110 * 2 * 75
    found = us.sort_index()[2000, "female"][[0, 1, 109]]
    assert_allclose(found, [0.0062796760, 0.0004601058, 0.8019803857], rtol=1e-7)


@pytest.mark.parametrize(
    "labels",
    [
        [
            "0",
            *(f"{a}-{b - 1}" for a, b in pairwise(LOWER[1:])),
            "85+",
        ],
        [
            "<1 year",
            *(f"{a}\u2013{b} years" for a, b in pairwise(LOWER[1:])),
            "85 and over",
        ],
        [
            "Under 1",
            *(f"{a} to {b - 1}" for a, b in pairwise(LOWER[1:])),
            ">= 85",
        ],
        ["Y_LT1", *(f"Y{a}-{b - 1}" for a, b in pairwise(LOWER[1:])), "Y_GE85"],
        ["AGELT1", *(f"AGE{a}-{b - 1}" for a, b in pairwise(LOWER[1:])), "AGE85PLUS"],
        pd.IntervalIndex.from_breaks([*LOWER, np.inf], "left"),
    ],
)
def test_five_year_labels_are_read_with_mx_or_with_qx(labels):
    for columns in ({"MX": MX}, {"Qx": QX, "ex": 1 / MX}):
        table = pd.DataFrame({" AGE": labels, **columns})[::-1]
        rates = life_table(table, age="a").rates
        assert_array_equal(rates.ages, [*LOWER, np.inf])
        assert_allclose(rates.hazards.ravel(), MX)
    # With neither mx nor ex, the open band has no rate, and so is outside the table.
    assert life_table({"age": labels, "qx": QX}, age="a").rates.ages[-1] == 85


def test_the_human_mortality_databases_columns_work_as_they_are():
    women = US.query("sex == 'female'")
    labels = women["age"].astype(str).replace("109", "109+")
    table = pd.DataFrame({"Year": women["year"], "Age": labels, "mx": women["hazard"]})
    table = table.assign(qx=0.5, ax=0.5, lx=1e5, dx=9, Lx=9e4, Tx=8e6, ex=80)
    expected = life_table(US, **KEYS).rates.hazards
    assert_array_equal(life_table(table, age="a", year="y").rates.hazards, expected[:1])

    wide = US.pivot(index=["year", "age"], columns="sex", values="hazard")
    wide = wide.rename(columns=str.title).assign(Total=wide.mean(axis=1)).astype(object)
    assert_array_equal(life_table(wide, **KEYS).rates.hazards, expected)
    assert_allclose(
        life_table(wide, age="a", year="y").rates.hazards[0], expected.mean(0)
    )
    wide.loc[2010, "Male"] = [*expected[1, 5, :95], *["."] * 15]
    assert (life_table(wide, **KEYS).rates.hazards[1, 5, 95:] == expected[1, 5, 94]).all()
    with pytest.warns(
        QuantInactWarning, match="blank.*ages 95 to 104; year 2010; sex 'male'"
    ):
        used(wide, KEYS)


def test_periods_and_a_change_from_decades_to_years_are_no_gaps():
    us = datasets.load_us_rates()
    mixed = us[(us["year"] % 10 == 0) | (us["year"] > 1990)]
    assert_array_equal(
        life_table(mixed, **KEYS).rates.years[4:8], [1980, 1990, 1991, 1992]
    )
    periods = us[us["year"] % 5 == 0].assign(
        year=lambda d: [f"{y}-{y + 4}" for y in d["year"]]
    )
    assert (
        repr(life_table(periods, **KEYS))
        == "<LifeTable: ages 0 to 109, years 1940 to 2014>"
    )


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (pd.concat([US, US]), KEYS, "several rows for one age.*Remove the duplicates"),
        (US, {"age": "a", "year": "y"}, "They differ in 'sex'"),
        (US, {"year": "y"}, "age is missing"),
        (US, KEYS | {"race": "r"}, "no column 'race'"),
        (US, KEYS | {"age": US["age"]}, "make it a column"),
        (US.assign(hazard=US["hazard"] * 1000), KEYS, "per 1,000"),
        (US.assign(hazard=US["hazard"] / 365.25), KEYS, "per day"),
        (US.assign(hazard=US["hazard"] / 12), KEYS, "per month"),
        (US.assign(age=US["age"] * 365.25), KEYS, "look like days"),
        (US.assign(year=US["year"] - 2000), KEYS, "calendar years"),
        (US.assign(hazard=np.nan), KEYS, "'hazard' is blank"),
        (US.assign(hazard=-US["hazard"]), KEYS, "0 or more"),
        (US.rename(columns={"hazard": "value"}), KEYS, "needs a column 'hazard' or 'mx'"),
        ({"age": ["0-9", "5-14"], "mx": 0.01}, {"age": "a"}, "overlap at '0-9'"),
        (
            {"age": ["0", "Total"], "mx": 0.01},
            {"age": "a"},
            "'Total', which is not a band",
        ),
        ({"age": LOWER, "qx": QX * 1000}, {"age": "a"}, "per 1,000"),
        (YEARLY.assign(qx=1 - YEARLY["qx"]), {"age": "a"}, "chance of surviving"),
        (YEARLY[::10], {"age": "a"}, "whole band of ages"),
    ],
)
def test_a_faulty_table_is_refused(table, keys, message):
    with pytest.raises(ValueError, match=message):
        life_table(table, **keys)


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (US[US["age"] != 50], KEYS, "gap in 'age': no band begins between 49 and 51"),
        (US[US["year"] != 2008], KEYS, "gap in 'year'"),
        (US.iloc[1:], KEYS, "lacks some rows.*age 0; year 2005; sex 'male'"),
        (
            pd.concat([US, US[:1]]),
            KEYS,
            "several rows.*age 0; year 2005; sex 'male'. Remove",
        ),
        (
            US.assign(hazard=US["hazard"].mask(US["age"] == 60)),
            KEYS,
            "'hazard' is blank.*age 60; years 2005 to 2014; sex 'female' and 'male'",
        ),
        (
            {"age": ["0-4", "10-14"], "mx": 0.01},
            {"age": "a"},
            "gap in 'age'.*ages 5 to 9",
        ),
    ],
)
def test_a_gap_or_a_duplicate_that_subjects_reach_is_refused(table, keys, message):
    with pytest.raises(ValueError, match=message):
        used(table, keys)


def test_a_level_is_one_level_in_any_case():
    table = US.assign(sex=US["sex"].mask(US["age"] == 7, US["sex"].str.upper() + " "))
    assert_array_equal(*(life_table(each, **KEYS).rates.hazards for each in (table, US)))


def test_a_period_may_end_in_two_digits():
    us = datasets.load_us_rates()
    short = us.assign(year=[f"{y}-{(y + 1) % 100:02}" for y in us["year"]])
    assert_array_equal(*(life_table(each, **KEYS).rates.years for each in (short, us)))


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (
            US.assign(hazard=US["hazard"] * (US["age"] < 85)),
            KEYS,
            "is 0 in some rows.*ages 85 to 108; years 2005 to 2014; sex 'female' and",
        ),
        (
            US.assign(hazard=US["hazard"] / np.where(US["sex"] == "male", 1, 365)),
            KEYS,
            "sex male are .* times those for year 2010, sex female.*; sex 'female'. Check",
        ),
        (
            US.assign(
                hazard=US["hazard"].mask((US["age"] == 50) & (US["year"] == 2010), 5)
            ),
            KEYS,
            "over 1 before the age of 90.*age 50; year 2010",
        ),
        (
            datasets.load_us_rates().query("year in (1940, 1960, 2014)"),
            KEYS,
            "no year between 1960 and 2014",
        ),
    ],
)
def test_unlikely_rates_that_subjects_reach_are_warned_of(table, keys, message):
    with pytest.warns(QuantInactWarning, match=message):
        used(table, keys)


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (YEARLY[::5], {"age": "a"}, "whole band of ages"),
        (ONE[::5].assign(age=ONE["age"] + 2.5), {"age": "a"}, "middles of bands"),
        (
            US.rename(columns={"year": "period"}),
            {"age": "a", "period": "y", "sex": "s"},
            "'period' looks like calendar years",
        ),
        (
            US.pivot(index=["year", "age"], columns="sex", values="hazard"),
            KEYS,
            "don't say what they hold",
        ),
    ],
)
def test_a_table_that_may_be_misread_is_warned_of(table, keys, message):
    with pytest.warns(QuantInactWarning, match=message) as caught:
        assert life_table(table, **keys).warnings == [str(caught[0].message)]
