"""No name, spelling or printed form decides what a value means."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import said
from numpy.testing import assert_allclose, assert_array_equal

from qinact import QuantInactWarning, quantinact, time_lost

CODES = {"cause": "Dead", "censored": "Alive"}


def model(terms, df, **options):
    return quantinact(f"Surv(years, death) ~ {terms}", df, t0=10, **options)


def overall(df, **options):
    return time_lost("Surv(years, vital) ~ 1", df, t0=10, n_perturb=0, **options)


def risk(table):
    return table.summary_frame()["estimate"].iloc[0]


@pytest.fixture
def df(df):
    return df.assign(vital=np.where(df["death"], "Dead", "Alive"))


@pytest.mark.parametrize("dtype", [object, "category", "string"])
@pytest.mark.parametrize(
    "typed", ["alive", "Alive ", "Alive\x7f", "\N{NO-BREAK SPACE}Alive", "DEAD"]
)
def test_a_code_in_another_spelling_is_named_in_a_warning(df, typed, dtype):
    meant = typed.strip().rstrip("\x7f").capitalize()
    is_typed = (df["vital"] == meant) & (df["pid"] % 3 == 0)
    messy = df.assign(vital=df["vital"].mask(is_typed, typed).astype(dtype))
    with pytest.warns(QuantInactWarning, match="will count as competing events"):
        table = overall(messy, **CODES)
    assert f"competing events, coded {typed!r}" in said(table)
    listed = {
        role: [code, typed] if code == meant else code for role, code in CODES.items()
    }
    assert risk(overall(messy, **listed)) == pytest.approx(0.448, abs=5e-4)


def test_a_code_of_another_type_is_refused(df):
    df["vital"] = (
        df["death"].astype(object).mask((df["death"] == 0) & (df["meno"] == 0), "0")
    )
    with pytest.raises(ValueError, match="mixes types: '0' and 0"):
        overall(df, cause=1)


def test_a_misspelt_code_of_censoring_warns(df):
    df["vital"] = df["vital"].mask(df["pid"] % 9 == 0, "Lost")
    with pytest.warns(QuantInactWarning, match="'Lots' never occurs.*'Lost' will count"):
        overall(df, cause="Dead", censored=["Alive", "Lots"])


def test_a_label_in_a_formula_that_the_data_spells_otherwise_warns(df):
    df["tx"] = np.array(["Chemo", "radio", "Nil"])[df["pid"] % 3]
    with pytest.warns(QuantInactWarning, match="'tx' holds only with another.*'radio'"):
        model("tx.isin(['Chemo', 'Radio'])", df)
    model("I(tx.str.lower() == 'chemo')", df)


@pytest.mark.parametrize("label", ["Nil", "None", "NA", "nan", "NaT", "na=1"])
def test_a_label_that_reads_like_a_missing_value_keeps_no_blank_row(df, label):
    df["tx"] = pd.Series(np.where(df["chemo"], "Chemo", label)).mask(df.index % 5 == 0)
    assert model(f"tx.isin([{label!r}])", df).nobs == 2385
    with pytest.raises(ValueError, match="'tx' is missing in 597"):
        model(f"tx.isin([{label!r}])", df, missing="raise")
    assert model(f"tx.isin([{label!r}, None, np.nan])", df).nobs == 2982


@pytest.mark.parametrize("name", ["high", "nanograms", "isna", "where"])
def test_the_name_of_a_function_or_a_column_keeps_no_blank_row(df, name):
    df = df.assign(x=df["age"].mask(df.index % 5 == 0), NA=50)
    assert model(f"{name}(x)", df, eval_env={name: lambda x: x > 50}).nobs == 2385
    assert model("x.gt(NA)", df).nobs == 2385


def test_a_columns_name_changes_no_warning(df):
    def heard(name):
        data = df.assign(**{name: df["age"] > 58})
        formula = f"Surv(age, age + years, death) ~ {name} + nodes"
        with pytest.warns(QuantInactWarning) as caught:
            quantinact(formula, data, start=45, t0=80).fit(n_perturb=0)
        return [str(each.message).replace(name, "x") for each in caught]

    assert heard("late_wave") == heard("fifth_wave")
    assert "not observed" in heard("fifth_wave")[0]


def test_a_name_that_two_columns_share_loses_neither(df):
    strata = df["meno"].rename("chemo")
    options = {"t0": 10, "n_perturb": 0}
    tables = (
        time_lost("Surv(years, death) ~ chemo", df, censor_strata=each, **options)
        for each in (strata, "meno")
    )
    assert_allclose(*(table.summary_frame()["estimate"] for table in tables))


def test_a_float32_row_means_the_same_whichever_rows_are_beside_it(df):
    df["dose"] = np.array([0.1, 1 / 3, 0.5], np.float32)[df["pid"] % 3]
    low = df["pid"] % 3 == 0
    for terms in ("C(dose)", "I(dose > 0.1)"):
        res = model(terms, df).fit(n_perturb=0)
        assert_array_equal(res.predict(df[low]), res.predict()[low])
        assert_allclose(
            res.predict({"dose": [0.1, 1 / 3, 0.5]})[df["pid"] % 3], res.predict()
        )
    assert_array_equal(res.model.exog[:, 1], ~low)


def test_a_sparse_column_is_read_as_a_dense_one(df):
    sparse = df.astype({"nodes": pd.SparseDtype(int, 0), "years": pd.SparseDtype(float)})
    sparse["death"] = pd.arrays.SparseArray(df["death"] == 1)
    fits = [model("nodes", each).fit_risk(n_perturb=0) for each in (sparse, df)]
    assert_array_equal(fits[0].predict(sparse), fits[1].predict(df))


def test_dates_as_text_and_a_row_of_units_are_named(df):
    df["day"] = (pd.Timestamp("2000") + pd.to_timedelta(df["dtime"], "D")).astype(str)
    for left in ("day", "day - day"):
        with pytest.raises(ValueError, match="dates as text.*pd.to_datetime"):
            quantinact(f"Surv({left}, death) ~ age", df, t0=10)
    for name in ("years", "age"):
        units = df.assign(**{name: df[name].astype(str).mask(df.index == 0, "yrs")})
        with pytest.raises(ValueError, match="holds 'yrs' in 1 of 2982 rows"):
            model("age", units)


def some(text, old, new):
    return text.replace(old, new, text.count(old) // 3)


# How a file is saved, and the words that must then name the cause, if it is not read right.
SAVED = {
    "with a mark": (lambda t: t.encode("utf-8-sig"), "utf-8", None),
    "empty rows": (lambda t: t.replace("\n", "\n,,\n", 40).encode(), "utf-8", None),
    "windows": (lambda t: t.replace("\n", "\r\n").encode("cp1252"), "cp1252", None),
    "read as windows": (str.encode, "cp1252", "encoding='utf-8-sig'"),
    "two encodings": (lambda t: some(t, "é", "Ã©").encode(), "utf-8", "encoding"),
    "decomposed": (lambda t: some(t, "é", "e\u0301").encode(), "utf-8", "encoding"),
    "all decomposed": (
        lambda t: t.replace("Décédé", "De\u0301ce\u0301de\u0301").encode(),
        "utf-8",
        "NFC",
    ),
    "upper case": (lambda t: some(t, "Vivant", "VIVANT").encode(), "utf-8", "case"),
    "arm's case": (lambda t: some(t, "Témoin", "témoin").encode(), "utf-8", "case"),
    "stray spaces": (lambda t: some(t, "Vivant", "Vivant ").encode(), "utf-8", "spaces"),
    "spaced header": (lambda t: t.replace(",", ", ").encode(), "utf-8", "' état'"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_csv_file_gives_the_clean_result_or_names_the_cause(df, how):
    clean = df[["years"]].assign(
        état=np.where(df["death"], "Décédé", "Vivant"),
        bras=np.where(df["chemo"], "Traité", "Témoin"),
    )

    def analyse(data):
        options = {"cause": "Décédé", "censored": "Vivant", "t0": 10, "n_perturb": 0}
        return time_lost("Surv(years, état) ~ bras", data, **options).summary_frame()

    save, encoding, cause = SAVED[how]
    header, body = clean.to_csv(index=False, lineterminator="\n").split("\n", 1)
    data = pd.read_csv(io.BytesIO(save(f"{header}\n{body}")), encoding=encoding)
    if how in ("two encodings", "decomposed"):
        data.columns = clean.columns
    if cause is None:
        assert_allclose(analyse(data), analyse(clean))
        return
    with warnings.catch_warnings(), pytest.raises((ValueError, Warning), match=cause):
        warnings.simplefilter("error")
        analyse(data)


def test_a_column_may_have_the_name_of_a_library_or_of_the_intercept(df):
    expected = model("np.log1p(nodes) + age", df).exog
    named = df.rename(columns={"nodes": "np", "age": "Intercept"})
    assert_array_equal(model("np.log1p(np) + Q('Intercept')", named).exog, expected)
    with pytest.raises(ValueError, match=r"Write Q\('Intercept'\)"):
        model("Intercept", named)
