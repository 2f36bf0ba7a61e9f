"""A row goes only if a value is missing, or was invented from a missing one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qinact import QuantInact, QuantInactWarning, quantinact

RIGHT = " ~ age + node_positive"
ALL_ROWS = 0.2250258780  # node_positive's coefficient, from R


@pytest.fixture
def blank(df):
    dead = df["death"] == 1
    return df.assign(
        died=df["years"].where(dead),
        last=df["years"].where(~dead),
        why=np.where(dead, "A", None),
        flag=df["death"].where(dead),
        er=df["er"].where(df.index % 5 > 0),
        u=df["size"].astype(object).where(df.index % 5 > 0),
    )


@pytest.mark.parametrize("backend", ["numpy", "numpy_nullable", "pyarrow"])
@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("Surv(died.fillna(years), died.notna())", {}),
        ("Surv(died.combine_first(last), ~pd.isnull(died))", {}),
        ("Surv(np.where(death == 1, died, last), flag.fillna(0))", {}),
        ("Surv(np.fmin(died, last), (death == 1) & (why == 'A'))", {}),
        ("Surv(died.where(death == 1, last), np.isfinite(died))", {}),
        ("Surv(died.add(last, fill_value=0), why.fillna('') == 'A')", {}),
        ("Surv(np.select([last.isna()], [died], last), np.nan_to_num(flag))", {}),
        ("Surv(years, why)", {"cause": "A", "censored": np.nan}),
        ("Surv(years, why.str.lower())", {"cause": ["a"], "censored": [None, "alive"]}),
        ("years", {"status": "flag", "censored": None}),
    ],
)
def test_survivors_with_a_blank_are_kept_when_the_call_deals_with_it(
    blank, left, options, backend
):
    data = blank if backend == "numpy" else blank.convert_dtypes(dtype_backend=backend)
    res = quantinact(left + RIGHT, data, t0=10, missing="raise", **options).fit(
        n_perturb=0
    )
    assert res.nobs == 2982
    assert res.params["node_positive"] == pytest.approx(ALL_ROWS)


def test_a_blank_status_may_mean_censored_with_arrays_too(blank):
    exog = blank[["age", "node_positive"]].assign(const=1)
    model = QuantInact(
        blank["years"], exog, blank["why"], t0=10, cause="A", censored=None
    )
    assert model.fit(n_perturb=0).params["node_positive"] == pytest.approx(ALL_ROWS)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("er.fillna(0)", lambda d: d["er"].fillna(0)),
        ("np.log1p(er.fillna(0))", lambda d: np.log1p(d["er"].fillna(0))),
        ("er.replace(np.nan, 0)", lambda d: d["er"].fillna(0)),
        ("er.isna()", lambda d: d["er"].isna()),
        ("u.fillna('Unknown')", lambda d: d["u"].fillna("Unknown")),
    ],
)
def test_filled_covariates_keep_their_rows_in_fits_and_predictions(blank, term, column):
    data = blank.assign(made=column(blank))
    res, expected = (
        quantinact(f"Surv(years, death) ~ {t}", data, t0=10).fit(n_perturb=0)
        for t in (term, "made")
    )
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(blank[:7]), expected.predict()[:7])
    assert_allclose(res.predict({"er": None, "u": None}), expected.predict()[:1])


def test_filling_with_a_median_keeps_the_rows(blank):
    assert (
        quantinact("Surv(years, death) ~ er.fillna(er.median())", blank, t0=10).nobs
        == 2982
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(er > 0)",
        "np.where(er > 9, 1, 0)",
        "I((er > 0).fillna(False))",
        "u.isin(['>50'])",
        "u.astype(str)",
        "er.fillna(er * 2)",
        "I(er.fillna(0) + center(er))",
    ],
)
def test_values_invented_from_a_gap_drop_the_row_and_the_summary_says_where(blank, term):
    res = quantinact(f"Surv(years, death) ~ {term}", blank, t0=10).fit(n_perturb=0)
    assert res.nobs == 2982 - 597
    assert f"missing values in: {'er' if 'er' in term else 'u'} (597)" in str(
        res.summary()
    )
    assert res.predict(blank[:2]).isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("left", "column"),
    [
        ("Surv(died, death)", "died"),
        ("Surv(years, flag)", "flag"),
        ("Surv(years, why == 'A')", "why"),
    ],
)
def test_losing_the_survivors_to_a_blank_warns(blank, left, column):
    with pytest.warns(QuantInactWarning, match=f"1,710 of 2,982 rows.*'{column}'"):
        quantinact(left + RIGHT, blank, t0=10)
