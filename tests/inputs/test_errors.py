"""Bad input gets an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA

from qinact import QuantInact, QuantInactWarning, quantinact, time_lost


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("years ~ age", r"No status.*Surv\(years\)"),
        ("~ age", "left side.*one time"),
        ("years + death ~ age", r"one time.*years \+ death"),
        ("Surv(size, death) ~ age", "time column 'size' must hold numbers"),
        ("Surv(death, years) ~ age", "'death' holds only 0 and 1"),
        ("Surv(np.log(dtime), death) ~ age", "time itself"),
        ("Surv(rtime, dtime, death, type='interval') ~ age", "only right censoring"),
        ("Surv(time=rtime, time2=dtime) ~ age", "start-stop"),
        ("Surv(years, evnt=death) ~ age", "Cannot read"),
        ("Surv(years, 1) ~ age", "one value for each row"),
        ("Surv(years - 1, death) ~ age", "'years - 1' is negative in \\d+ rows"),
        ("Surv(years / nodes, death) ~ age", "'years / nodes' is infinite"),
        ("Surv(years, death + 1) ~ age", "holds 1 and 2.*== 2.*cause="),
        ("Surv(years, size) ~ age", "'size' holds '<=20'.*cause="),
        ("Surv(years, death) ~ agee", "'agee'.*Did you mean 'age'"),
        ("Surv(years, death) ~ AGE", "Did you mean 'age'"),
        ("Surv(years, death) ~ id", "'id', but no such column"),
        ("Surv(years, death) ~ log(age)", "'log', but no such function"),
        ("Surv(years, death) ~ tumour size", r"Q\('tumour size'\)"),
        ("Surv(years, death) ~ `tumour size`", r"Q\('tumour size'\)"),
        ("Surv(years, death) ~ df.age", "table 'df' from outside"),
        ("Surv(years, death) ~ np.log(nodes)", r"'np.log\(nodes\)' is infinite"),
        ("Surv(years, death) ~ pd.cut(age, [40, 50, 60])", "undefined for some rows"),
        ("Surv(years, death) ~ np.sqrt(age - 50)", r"'np.sqrt\(age - 50\)'.*undefined"),
        ("Surv(years, death) ~ 0", "no terms"),
        ("Surv(years, death) ~ age +", "expected a noun"),
        ("Surv(years, death) ~ age + C(pid)", r"'C\(pid\)' has 2,982 levels.*ID"),
        ("Surv(years, death) ~ C(age):C(year)", "past the limit of 500"),
    ],
)
def test_bad_formulas(df, formula, message):
    with pytest.raises(ValueError, match=message):
        quantinact(formula, df, t0=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t0": None}, "t0 is missing"),
        *(
            ({"t0": t0}, "t0 must be one positive")
            for t0 in (0, -1, np.inf, np.nan, "10", [5], True)
        ),
        ({"t0": pd.Timedelta(days=9)}, "times are plain numbers"),
        ({"stauts": "death"}, "'stauts'. Did you mean 'status'"),
        ({"status": "death"}, "given twice"),
        ({"ties": "efron"}, "ties must be one of"),
        ({"missing": "omit"}, "missing must be one of"),
        ({"cause": 2}, "cause=2 never occurs.*0 and 1"),
        ({"cause": 0}, "both 0"),
        ({"cause": [2, 3]}, "cause=2 and 3 never occurs"),
        ({"censored": 1}, "without cause"),
        ({"weights": "wt"}, "no column 'wt'"),
        ({"weights": -np.ones(2982)}, "negative"),
        ({"weights": np.zeros(2982)}, "all zero"),
        ({"weights": np.ones(5)}, "5 rows, but the data has 2982"),
        ({"weights": pd.Series(np.ones(2982), range(1, 2983))}, "cannot be matched"),
        ({"groups": np.ones(2982)}, "single cluster"),
        ({"censor_strata": "pid"}, "'pid' makes 2982 strata"),
        ({"censor_strata": ["meno", "arm"]}, "no column 'arm'"),
        ({"censor_formula": "years ~ age"}, "no left side"),
        ({"censor_formula": "age", "censor_exog": "age"}, "not both"),
        ({"subset": "age > 50"}, "boolean mask"),
        ({"subset": np.arange(2982) % 2}, "only 0 and 1"),
        ({"subset": np.zeros(2982, bool)}, "No rows are left"),
        ({"subset": [1, 99999]}, "rows that the data lacks"),
        ({"drop_cols": ["agee"]}, "Did you mean 'age'"),
    ],
)
def test_bad_model_options(df, options, message):
    with pytest.raises(ValueError, match=message):
        quantinact(FORMULA, df, **{"t0": 10, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"q": q}, "q must be a number strictly") for q in (0, 1, 50, np.nan, "0.5")),
        ({"q": [0.25, 0.5]}, "fit_grid"),
        *(({"n_perturb": n}, "n_perturb must be") for n in (-1, 1, 2.5)),
        ({"n_perturb": 10**9}, "limit of 100,000"),
        ({"method": "br"}, "method must be"),
        ({"rng": -1}, "rng must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"start_params": [0]}, "start_params must be 5"),
        ({"nperturb": 5}, "Did you mean 'n_perturb'"),
    ],
)
def test_bad_fit_options(res, options, message):
    with pytest.raises(ValueError, match=message):
        res.model.fit(**options)


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        (
            "age",
            lambda a: a.astype(str) + ",5",
            "'age' holds numbers stored as text.*'74,5'",
        ),
        (
            "age",
            lambda a: a.astype(str).where(a > 30, "."),
            "'age' holds numbers stored as text.*'.'",
        ),
        (
            "age",
            lambda a: a.astype(object).where(a > 30, "n/a"),
            "'age' holds numbers.*'n/a'",
        ),
        ("age", lambda a: pd.to_datetime(a, unit="D"), "age holds dates"),
        ("age", lambda a: a * np.nan, "'age' is missing in 2982 of 2982"),
        (
            "size",
            lambda s: s.astype(str).replace(">50", " "),
            "'size' holds ' '.*missing",
        ),
        ("size", lambda s: [f"P{i}" for i in range(len(s))], "'size' has 2,982 levels"),
        ("years", lambda y: y.astype(str), "'years' must hold numbers.*pd.to_numeric"),
        ("years", lambda y: pd.to_datetime(y, unit="D"), "'years' holds dates"),
        ("years", lambda y: pd.to_datetime(y, unit="D").dt.date, "'years' holds dates"),
        ("years", lambda y: pd.to_timedelta(y, unit="D"), "t0=10 is ambiguous"),
        ("death", lambda d: d.astype(str), "'death' holds '0' and '1'"),
    ],
)
def test_bad_columns(df, column, change, message):
    with pytest.raises(ValueError, match=message):
        quantinact(FORMULA, df.assign(**{column: change(df[column])}), t0=10)


def test_a_formula_of_thousands_of_dummies(df):
    terms = " + ".join(f"pid_{i}" for i in range(2982))
    with pytest.raises(ValueError, match="2,982 terms.*ID column"):
        quantinact(f"Surv(years, death) ~ {terms}", df, t0=10)


def test_repeated_labels_are_ambiguous(df):
    df = df.set_index("year")
    with pytest.raises(ValueError, match="Pass a boolean mask"):
        quantinact(FORMULA, df, t0=10, subset=df.index[df["age"] > 50])
    with pytest.raises(ValueError, match="repeats labels"):
        quantinact(FORMULA, df, t0=10, weights=df["age"][::-1])
    with pytest.raises(ValueError, match="several columns named 'age'"):
        quantinact(FORMULA, pd.concat([df, df["age"]], axis=1), t0=10)


def test_bad_arrays(df):
    for exog, status, message in [
        (df[["age"]], None, "status is missing"),
        (df[["age"]], "death", "only with a formula"),
        (df[["size"]], df["death"], "exog column 'size' must hold numbers"),
        (np.ones((2982, 501)), df["death"], "501 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            QuantInact(df["years"], exog, status, t0=10)


def test_labels_that_differ_by_case_or_spaces_warn(df):
    df["arm"] = np.resize(["Drug", "drug ", "placebo"], len(df))
    with pytest.warns(QuantInactWarning, match="'arm'.*'Drug' and 'drug '"):
        quantinact("Surv(years, death) ~ arm", df, t0=10)
    with pytest.warns(QuantInactWarning, match="differ only by case"):
        quantinact("Surv(years, arm == 'Drug') ~ age", df, t0=10)
    df["arm"] = np.resize(
        ["tr\u00e8s", "tre\u0300s"], len(df)
    )  # two encodings of one accent
    with pytest.warns(QuantInactWarning, match="'arm'"):
        quantinact("Surv(years, death) ~ arm", df, t0=10)


def test_a_cause_with_no_censored_code_warns(df):
    with pytest.warns(QuantInactWarning, match="No row.*censored=0.*1 and 2"):
        quantinact("Surv(years, death + 1) ~ age", df, t0=10, cause=2)


@pytest.mark.parametrize("meant", ["population", "by_cause", "censor_strata"])
def test_time_lost_suggests_its_own_keywords_and_the_models(df, meant):
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
        time_lost("Surv(years, death) ~ 1", df, t0=5, **{meant.replace("a", "", 1): 1})
