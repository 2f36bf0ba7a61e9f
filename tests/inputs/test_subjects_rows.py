"""Whatever parts a subject's rows gives the right answer, an error, or a warning in the summary."""

import numpy as np
import pandas as pd
import pytest
from helpers import kaplan_meier, landmark_rows, said

from qinact import QuantInact, QuantInactWarning, quantinact, time_lost

FORMULA = "Surv(begin, end, dead) ~ recurred"


@pytest.fixture
def rows(df):
    return landmark_rows(df)


def table(rows, formula=FORMULA, **options):
    options = {"id": "pid", "start": 2, "t0": 10, "n_perturb": 0} | options
    return time_lost(formula, rows, **options)


def risk(found):
    return found.summary_frame()["estimate"].iloc[0]


def product_limit_risk(subjects):
    times, drops = kaplan_meier(
        subjects["years"].to_numpy(), subjects["death"].to_numpy() == 1
    )
    return drops[times <= 10].sum()


def in_later_rows(rows, name, values):
    return rows.assign(
        **{name: rows[name].astype(object).where(rows["recurred"] == 0, values)}
    )


def test_whole_subjects_give_the_product_limit(rows, df):
    recurred = (df["recur"] == 1) & (df["rtime"] <= 2 * 365.25)
    expected = product_limit_risk(df[(df["years"] > 2) & ~recurred])
    assert risk(table(rows)) == pytest.approx(expected) == pytest.approx(0.317, abs=5e-4)


@pytest.mark.parametrize("write", [str, "{:05d}".format, "{:.1f}".format, b"%d".__mod__])
def test_an_id_of_two_types_is_refused(rows, write):
    with pytest.raises(ValueError, match="'pid' mixes types"):
        table(in_later_rows(rows, "pid", rows["pid"].map(write)))


@pytest.mark.parametrize("role", ["groups", "censor_strata", "formula"])
def test_other_labels_of_two_types_are_refused(df, role):
    site = df["pid"] % 40
    df["site"] = site.astype(object).where(df.index < 1500, site.astype(str))
    terms, options = ("C(site)", {}) if role == "formula" else ("age", {role: "site"})
    with pytest.raises(ValueError, match="'site' mixes types"):
        quantinact(f"Surv(years, death) ~ {terms}", df, t0=10, **options)


@pytest.mark.parametrize("how", ["padded", "row number", "another prefix"])
def test_ids_that_part_a_subject_warn_in_the_summary(rows, how):
    text = rows.assign(pid=rows["pid"].astype(str))
    parted = {
        "padded": in_later_rows(text, "pid", text["pid"].str.zfill(6)),
        "row number": rows.assign(pid=rows.index),
        "another prefix": in_later_rows(text, "pid", "R" + text["pid"]),
    }[how]
    with pytest.warns(QuantInactWarning):
        found = table(parted)
    assert "begin just where a censored row ends" in said(found)


def test_a_few_parted_subjects_are_noticed_among_true_late_entries(rows):
    rows[["begin", "end"]] += rows[["age"]].to_numpy()
    formula = "Surv(begin, end, dead) ~ chemo"
    options = {"id": "pid", "start": 50, "t0": 75}
    quantinact(formula, rows, **options)
    is_parted = (rows["recurred"] == 1) & (rows["pid"] % 10 == 0)
    with pytest.warns(QuantInactWarning, match="same 'pid'"):
        quantinact(formula, rows.assign(pid=rows["pid"] + 9000 * is_parted), **options)


def test_a_blank_id_is_refused_but_an_empty_row_is_dropped(rows):
    blank = rows.assign(pid=rows["pid"].where(rows["recurred"] == 0))
    with pytest.raises(ValueError, match="id column 'pid' is missing in 1505"):
        table(blank)
    given = {"entry": blank["begin"], "id": blank["pid"], "missing": "drop", "t0": 10}
    with pytest.raises(ValueError, match="id column 'pid' is missing"):
        QuantInact(blank["end"], np.ones(len(blank)), blank["dead"], **given)
    assert risk(table(rows.reindex(range(len(rows) + 3)))) == risk(table(rows))


def test_a_subset_of_a_subjects_rows_warns_in_the_summary(rows):
    with pytest.warns(QuantInactWarning, match="cuts their follow-up short"):
        found = table(rows, subset=rows["recurred"] == 0)
    assert "cuts their follow-up short" in said(found)
    assert risk(table(rows, subset=rows["end"] > 2)) == risk(table(rows))
    young = rows["age"] < 50
    assert risk(table(rows, subset=young)) == risk(table(rows[young]))


@pytest.mark.parametrize("name", ["w", "begin", "meno"])
def test_a_value_that_only_first_rows_have_warns_in_the_summary(rows, name):
    rows["w"] = 1.0
    rows[name] = rows[name].where(rows["recurred"] == 0)
    with pytest.warns(QuantInactWarning, match=f"dropped .*because '{name}' is missing"):
        found = table(rows, "Surv(begin, end, dead) ~ meno", weights="w")
    assert f"because '{name}' is missing" in said(found)


@pytest.mark.parametrize("repeated", [False, True])
def test_an_event_in_a_last_row_of_no_length_belongs_to_the_row_before(df, repeated):
    moved = (df["death"] == 1) & (df["pid"] % 4 == 0)
    first = df.assign(begin=0.0, dead=df["death"] * (repeated | ~moved))
    last = df.assign(begin=df["years"], dead=1)[moved]
    found = table(pd.concat([last, first]), "Surv(begin, years, dead) ~ 1", start=None)
    assert risk(found) == pytest.approx(product_limit_risk(df))


def test_subjects_of_no_length_warn_in_the_summary(df):
    df["begin"] = df["years"].where(df["pid"] % 50 == 0, 0)
    with pytest.warns(QuantInactWarning, match="never at risk"):
        model = quantinact("Surv(begin, years, death) ~ age", df, t0=10)
    for result in (model.fit(n_perturb=0), model.fit_grid(n_perturb=0)):
        assert "never at risk" in said(result)


def test_an_overlap_shows_its_size(rows):
    with pytest.raises(ValueError, match="overlap by up to 0.0001"):
        table(rows.assign(begin=rows["begin"] - 1e-4 * rows["recurred"]))


def test_values_for_a_test_of_fit_cannot_be_matched_to_ids_by_row_number(rows):
    res = quantinact(FORMULA, rows, id="pid", start=2, t0=10).fit(n_perturb=20, rng=1)
    with pytest.raises(ValueError, match="indexed by 'pid'"):
        res.fit_test(rows["age"])
    assert 0 < res.fit_test(rows.groupby("pid")["age"].first()).pvalue <= 1
