"""Publishers' names and layouts of life tables, filled with the shipped rates."""

import re
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qinact import QuantInactWarning, datasets, life_table

US = datasets.load_us_rates().query("year == 2010")
WOMEN, MEN = (US.query("sex == @sex")["hazard"].to_numpy() for sex in ("female", "male"))
AGES = np.arange(110)
KEYS = {"age": "a", "year": "y", "sex": "s"}
BY_SEX = {"age": "a", "sex": "s"}


def hazards(table, **keys):
    return life_table(table, **keys).rates.hazards.squeeze()


def as_read(table):
    return pd.read_csv(StringIO(table.to_csv(index=False)))


def figures(rates):
    """Return a life table's usual columns."""
    alive = 1e5 * np.exp(rates - rates.cumsum())
    dying = -np.expm1(-rates)
    lived = alive * dying / rates
    left = lived[::-1].cumsum()[::-1]
    return {
        "q": dying,
        "l": alive,
        "d": alive * dying,
        "L": lived,
        "T": left,
        "e": left / alive,
    }


def ssa(rates):
    columns = {f"{letter}(x)": values for letter, values in figures(rates).items()}
    # The actuaries' sums follow. M(x) is not a death rate.
    sums = {
        f"{name}(x)": columns["l(x)"] / 7 for name in ("D", "M", "A", "N", "a", "12a")
    }
    return pd.DataFrame({"Year": 2010, "x": AGES} | columns | sums)


def ons(age):
    halves = [
        pd.DataFrame(
            {age: AGES, "mx": rates} | {f"{k}x": figures(rates)[k] for k in "qlde"}
        )
        for rates in (MEN, WOMEN)
    ]
    return pd.concat([halves[0].assign(**{"": np.nan}), halves[1]], axis=1)


def test_the_ssas_files_are_read():
    table = pd.concat([ssa(MEN).assign(sex="male"), ssa(WOMEN).assign(sex="female")])
    assert_allclose(hazards(table, **KEYS), [WOMEN, MEN])


def test_the_ssas_expectation_of_life_gives_the_last_rate():
    table = ssa(WOMEN)
    table.loc[109, ["q(x)", "e(x)"]] = 1, 1.25
    assert_allclose(hazards(table, age="a"), [*WOMEN[:-1], 0.8])


@pytest.mark.parametrize("name", ["nMx", "nqx"])
def test_the_whos_names_are_read(name):
    lower = np.array([0, 1, *range(5, 90, 5)])
    labels = ["&lt;1 year", "1-4 years", *(f"{a}-{a + 4}  years" for a in lower[2:-1])]
    rates = WOMEN[lower]
    columns = {"nMx": rates, "nqx": -np.expm1(-rates * np.diff(lower, append=np.inf))}
    table = {"Age Group": [*labels, "85+ years"], name: columns[name], "ex": 1 / rates}
    assert_allclose(hazards(table | {"lx": 1e5, "nLx": 4e5, "ndx": 90}, age="a"), rates)


def test_a_popmort_file_is_read(tmp_path):
    table = pd.DataFrame(
        {"sex": np.repeat([1, 2], 110), "_year": 2010, "_age": [*AGES] * 2}
    )
    table = table.assign(prob=np.exp(-np.r_[MEN, WOMEN]), rate=np.r_[MEN, WOMEN])
    table.astype({"_age": "int8"}).to_stata(tmp_path / "popmort.dta", write_index=False)
    assert_allclose(
        hazards(pd.read_stata(tmp_path / "popmort.dta"), **KEYS), [MEN, WOMEN]
    )


@pytest.mark.parametrize("age", ["x", "age"])
@pytest.mark.parametrize("keys", [{"age": "a"}, BY_SEX])
def test_sexes_side_by_side_are_refused_with_a_fix_that_works(age, keys):
    table = as_read(ons(age))
    with pytest.raises(ValueError, match=r"rates in 'mx', 'mx.1' and 'qx.1'") as caught:
        life_table(table, **keys)
    assert "leave" not in str(caught.value) and "Did you mean" not in str(caught.value)
    fix = re.search(r"pd\.concat\(\[.*\]\)", str(caught.value))[0]
    fix = fix.replace("...", "'male'", 1).replace("...", "'female'")
    assert_allclose(
        hazards(eval(fix, {"pd": pd, "table": table}), **BY_SEX), [WOMEN, MEN]
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("mx", "mx_female"),
        ("mx", "Female mx"),
        ("mx", "mxF"),
        ("mx", "MX"),
        ("mx", "mx"),
        ("mx", "qx_female"),
        ("mx", "Females"),
        ("hazard", "hazard2"),
        ("q(x)", "q(x).1"),
        ("nMx", "nMx.1"),
        ("rate", "rate_black"),
        ("mx_male", "mx_female"),
    ],
)
def test_a_second_groups_rates_are_never_passed_over(first, second):
    table = pd.DataFrame(np.c_[AGES, MEN, 0.7 * MEN], columns=["age", first, second])
    with pytest.raises(ValueError, match=re.escape(f"{first!r} and {second!r}")):
        life_table(table, age="a")


def test_years_side_by_side_are_refused():
    table = {
        "age": AGES,
        "Male": MEN,
        "Female": WOMEN,
        "Male.1": MEN * 2,
        "Female.1": WOMEN * 2,
    }
    with pytest.raises(ValueError, match=r"'Male.1' and 'Female.1'"):
        life_table(table, **BY_SEX)


@pytest.mark.parametrize("other", ["mx", "rate", "Death rate"])
def test_other_rates_that_differ_are_warned_of(other):
    with pytest.warns(QuantInactWarning, match=f"from 'hazard', and not from '{other}'"):
        assert_array_equal(
            hazards({"age": AGES, other: MEN, "hazard": WOMEN}, age="a"), WOMEN
        )


@pytest.mark.parametrize(
    "others",
    [
        {"mx_female": WOMEN, "mx_male": MEN},
        {"Female": WOMEN, "Male": MEN},
        {"rate": WOMEN * 1e5},
        {"rate": WOMEN / 365.25},
        {"nMx": WOMEN, "x": AGES * 12},
        {"mx_se": MEN / 9, "mx_lower": WOMEN / 2, "log_mx": np.log(WOMEN)},
        {"male": 0, "Total": 5000 - AGES, "rate_type": "period"},
    ],
)
def test_a_copy_or_a_figure_that_is_no_rate_needs_no_word(others):
    assert_array_equal(hazards(others | {"age": AGES, "mx": WOMEN}, age="a"), WOMEN)


def test_a_column_that_was_renamed_for_0_3_0_is_still_the_one_read():
    table = {"age": AGES, "nMx": MEN, "qx": figures(WOMEN)["q"]}
    assert_allclose(hazards(table, age="a"), WOMEN)


def test_an_error_names_every_problem_as_the_table_spells_it():
    table = {"Alter": AGES, "Jahr": 2010, "Sterbe Rate": MEN, "L(x)": 1.0}
    with pytest.raises(ValueError) as caught:
        life_table(table, **KEYS)
    for part in (
        "'age'",
        "'year'",
        "'sex'",
        "'hazard' or 'mx'",
        "'Sterbe Rate' and 'L(x)'",
    ):
        assert part in str(caught.value)
    with pytest.raises(ValueError, match=r"'Q\(x\)' reaches"):
        life_table({"x": AGES, "Q(x)": MEN * 1000}, age="a")
    with pytest.raises(ValueError, match="column '_Age' holds 'All'"):
        life_table({"_Age": [0, "All"], "rate": 0.01}, age="a")


def test_survivors_are_never_offered_as_a_key():
    table = pd.concat([ssa(MEN), ssa(WOMEN)]).assign(
        Survivors=lambda t: t["l(x)"].round()
    )
    with pytest.raises(ValueError, match="add a column that says which") as caught:
        life_table(table, age="a")
    assert "(x)" not in str(caught.value) and "Survivors" not in str(caught.value)
    with pytest.raises(ValueError, match=r"They differ in 'Sex'\. .*sex='column'"):
        life_table(table.assign(Sex=np.repeat([1, 2], 110)), age="a")


def test_a_note_below_the_table_is_no_row():
    text = US.to_csv(index=False) + "Source: a statistical office\n"
    assert_allclose(hazards(pd.read_csv(StringIO(text)), **KEYS), [WOMEN, MEN])


def test_the_users_table_is_left_as_it_is():
    table = pd.DataFrame(
        {"Year": 2010, "Age": AGES, "Female": WOMEN, "Male": MEN, "Total": "."}
    )
    before = table.copy()
    assert_allclose(hazards(table, **KEYS), [WOMEN, MEN])
    assert table.equals(before)
