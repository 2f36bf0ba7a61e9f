"""Data as people have it gives the clean frame's result."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qinact import QuantInact, QuantInactWarning, datasets, quantinact, time_lost

pytestmark = pytest.mark.filterwarnings("ignore:The prediction exceeds")

FORMULA = "Surv(years, death) ~ size + I(age**2) + center(nodes) + treated + C(grade)"
OPTIONS = {"t0": 10, "weights": "w", "groups": "centre", "censor_strata": "meno"}


def clean():
    df = datasets.load_rotterdam()[::3].reset_index(drop=True)
    return df.assign(
        size=df["size"].astype(object),
        treated=df["chemo"] == 1,
        w=1.0 + df["pid"] % 4,
        centre=df["pid"] % 97,
    )


def fit(data, formula=FORMULA, **options):
    return quantinact(formula, data, **{**OPTIONS, **options}).fit(n_perturb=20, rng=1)


def assert_same(a, b):
    assert a.nobs == b.nobs
    assert_allclose(a.params, b.params, atol=1e-9)
    assert_allclose(a.bse, b.bse, atol=1e-9)


def through_stata(df, folder):
    df.astype({"age": "int8", "death": "int8"}).to_stata(
        folder / "d.dta", write_index=False
    )
    return pd.read_stata(folder / "d.dta")


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "pyarrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.astype(
        {"size": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}
    ),
    "arrow table": pa.Table.from_pandas,
    "str": lambda d: d.astype({"size": "str"}),
    "polars": pl.from_pandas,
    "polars lazy": lambda d: pl.from_pandas(d).lazy().cast({"size": pl.Categorical}),
    "dict of lists": lambda d: d.to_dict("list"),
    "dict of series": lambda d: d.to_dict("series"),
    "records": lambda d: d.to_records(),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(age=[Decimal(int(a)) for a in d["age"]]),
    "small integers": lambda d: d.astype(
        {"age": "int8", "nodes": "uint8", "w": "float32"}
    ),
    "float status": lambda d: d.astype({"death": float}),
    "boolean status": lambda d: d.astype({"death": "boolean"}),
    "category status": lambda d: d.astype({"death": "category", "centre": "category"}),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicate index": lambda d: d.set_axis([0] * len(d)),
    "multi-index": lambda d: d.set_index(["year", "hormon"]),
    "unused level": lambda d: d.astype(
        {"size": pd.CategoricalDtype(["?", "20-50", "<=20", ">50"])}
    ),
    "empty rows": lambda d: d.reindex(range(-3, len(d) + 3)),
    "empty polars rows": lambda d: pl.concat(
        [pl.from_pandas(d), pl.from_pandas(d).clear(2)]
    ),
    "unused missing": lambda d: d.assign(pgr=np.nan),
}


@pytest.mark.parametrize("form", FORMS)
def test_messy_frames_give_the_clean_result(form):
    expected, data = fit(clean()), FORMS[form](clean())
    res = fit(data)
    assert_same(res, expected)
    assert_allclose(np.sort(res.predict(data).dropna()), np.sort(expected.predict()))


def test_a_stata_file_gives_the_clean_result(tmp_path):
    expected = fit(clean().astype({"treated": int}))  # Stata has no booleans
    assert_same(fit(through_stata(clean(), tmp_path)), expected)


def test_a_polars_enum_keeps_its_order():
    data = pl.from_pandas(clean()).cast({"size": pl.Enum([">50", "<=20", "20-50"])})
    assert fit(data).model.exog_names[1:3] == ["size[T.<=20]", "size[T.20-50]"]


def test_series_are_aligned_by_index():
    df = clean()
    other = df.sample(frac=1, random_state=0)
    given = {"status": other["death"], "weights": other["w"], "groups": other["centre"]}
    res = fit(
        df,
        FORMULA.replace("Surv(years, death)", "years"),
        censor_strata=other["meno"],
        **given,
    )
    assert_same(res, fit(df))
    exog = pd.DataFrame(res.model.exog).iloc[::-1]
    arrays = QuantInact(df["years"], exog, t0=10, censor_strata=other["meno"], **given)
    assert_same(arrays.fit(n_perturb=20, rng=1), res)


@pytest.mark.parametrize(
    "subset",
    [
        lambda d: d["age"] > 45,
        lambda d: (d["age"] > 45).to_numpy(),
        lambda d: (d["age"] > 45).tolist(),
        lambda d: (d["age"] > 45)[::-1],
        lambda d: (d["age"] > 45).astype("boolean").replace({False: pd.NA}),
        lambda d: d.index[d["age"] > 45][::-1],
        lambda d: set(d.index[d["age"] > 45]),
        lambda d: lambda frame: frame["age"] > 45,
    ],
)
@pytest.mark.parametrize("weights", [lambda w: "w", lambda w: w, lambda w: w.to_numpy()])
def test_any_subset_keeps_the_extras_in_step(subset, weights):
    df = clean().sample(frac=1, random_state=0)
    assert_same(
        fit(df, subset=subset(df), weights=weights(df["w"])), fit(df[df["age"] > 45])
    )


def test_a_mask_works_on_a_duplicate_index():
    df = clean().set_index("year")
    assert_same(fit(df, subset=df["age"] > 45, weights=df["w"]), fit(df[df["age"] > 45]))


@pytest.mark.parametrize(
    "column", ["years", "death", "size", "nodes", "w", "centre", "meno", "er"]
)
@pytest.mark.parametrize("backend", ["numpy", "numpy_nullable", "pyarrow"])
@pytest.mark.filterwarnings("ignore:100 of 994 rows were dropped")
def test_missing_values_in_any_named_column_are_dropped_and_counted(column, backend):
    df = clean()
    df[column] = df[column].where(df.index % 10 > 0)
    df = df if backend == "numpy" else df.convert_dtypes(dtype_backend=backend)
    formula, cox = (
        "Surv(years, death == 1) ~ size + I(nodes > 0) + bs(nodes, 3)",
        "center(er)",
    )
    res = fit(df, formula, censor_formula=cox)
    assert_same(res, fit(clean()[clean().index % 10 > 0], formula, censor_formula=cox))
    assert res.summary().tables[0].data[1][2:] == ["Rows dropped:", "100"]
    with pytest.raises(ValueError, match=f"'{column}' is missing in 100 of 994"):
        fit(df, formula, censor_formula=cox, missing="raise")


def test_arrays_drop_missing_rows_only_when_asked():
    df = clean()
    time = np.ma.masked_array(df["years"], df.index < 4)
    with pytest.raises(ValueError, match="missing in 4.*missing='drop'"):
        QuantInact(time, np.ones(len(df)), df["death"], t0=10)
    assert (
        QuantInact(time, np.ones(len(df)), df["death"], t0=10, missing="drop").nobs == 990
    )


def test_names_may_have_spaces_and_accents():
    names = {"years": "years seen", "age": "âge", "nodes": "µg", "w": "my weight"}
    data = clean().rename(columns=names)
    res = fit(data, "Surv(Q('years seen'), death) ~ âge + µg", weights="my weight")
    assert_same(res, fit(clean(), "Surv(years, death) ~ age + nodes"))
    assert res.model.endog_names == "years seen"
    assert_allclose(res.predict(data), res.predict())


@pytest.mark.parametrize("time", ["span", "end - start", "objects", "arrow"])
def test_timedeltas_are_read_in_days(time):
    df = clean().assign(start=pd.Timestamp("1980-01-01"))
    df["span"] = pd.to_timedelta(df["dtime"], unit="D").astype("timedelta64[s]")
    df["end"], df["objects"] = df["start"] + df["span"], df["span"].astype(object)
    df["arrow"] = df["span"].astype("duration[ms][pyarrow]")
    t0 = pd.Timedelta(days=3650)
    res = fit(df, f"Surv({time}, death) ~ age", t0=t0)
    assert_same(res, fit(df, "Surv(dtime, death) ~ age", t0=3650))
    assert_array_equal(
        res.model.fit_grid(t0=[t0, t0 / 2], n_perturb=0)[t0, 0.5].params, res.params
    )


def test_the_callers_functions_and_values_are_found():
    def decades(age):
        return age / 10

    C, power = np.zeros(3), 2  # a local C must not hide patsy's
    formula = "Surv(years, death) ~ decades(age**power) + C(grade)"
    expected = fit(clean(), "Surv(years, death) ~ I(age**2 / 10) + C(grade)")
    for env in (
        0,
        {"decades": decades, "power": power, "C": C},
        patsy.EvalEnvironment.capture(),
    ):
        model = quantinact(formula, clean(), eval_env=env, **OPTIONS)
        assert_same(model.fit(n_perturb=20, rng=1), expected)


def test_the_frame_is_never_changed_and_later_edits_change_nothing():
    df, cuts = clean(), [50]
    model = quantinact(FORMULA + " + I(age > cuts[0])", df, **OPTIONS)
    first = model.fit(n_perturb=20, rng=1)
    predicted = first.predict(df)
    pd.testing.assert_frame_equal(df, clean())
    df.loc[:, ["years", "nodes", "age", "w", "death"]] = 1
    cuts[0] = 0
    assert_same(model.fit(n_perturb=20, rng=1), first)
    assert_array_equal(first.predict(clean()), predicted)
    assert_array_equal(model.data.frame["age"], clean()["age"])


def test_arrays_are_copied_and_stay_writeable():
    df = clean()
    given = [
        df[name].to_numpy(dtype=float, copy=True)
        for name in ("years", "age", "death", "w")
    ]
    model = QuantInact(*given[:3], weights=given[3], t0=10)
    for values in given:
        values[:] = 1
    assert_same(
        model.fit(n_perturb=20, rng=1),
        QuantInact(df["years"], df["age"], df["death"], weights=df["w"], t0=10).fit(
            n_perturb=20, rng=1
        ),
    )


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("as_objects", [False, True])
@pytest.mark.parametrize(
    ("term", "same"),
    [
        ("I(period.dt.year // 5)", "I(year // 5)"),
        ("C(period.dt.quarter)", "C((month + 2) // 3)"),
        ("decade", "C(year // 10)"),
        ("C(decade, Sum)", "C(year // 10, Sum)"),
        ("decade.dt.asfreq('Q')", "C(year // 10)"),
    ],
)
def test_periods_are_read_as_their_numbers_and_levels(df, term, same, as_objects):
    df["month"] = 1 + df["pid"] % 12
    months = pd.to_datetime(df[["year", "month"]].assign(day=1))
    df["period"] = months.dt.to_period("M")
    df["decade"] = pd.PeriodIndex((df["year"] // 10 * 10).astype(str), freq="Y")
    df.loc[5, ["period", "decade"]] = pd.NaT
    if as_objects:
        df = df.astype({"period": object, "decade": object})
    options = {"t0": 2, "groups": "period", "censor_strata": "decade"}
    res, expected = (
        quantinact(f"Surv(years, death) ~ {each}", df, **options).fit_risk(rng=1)
        for each in (term, same)
    )
    assert_allclose([res.params, res.bse], [expected.params, expected.bse])
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(df.dropna()), expected.fittedvalues)
    tables = [
        time_lost(f"Surv(years, death) ~ {each}", df.dropna(), t0=2, n_perturb=0)
        for each in (term, same)
    ]
    assert_allclose(*(table.summary_frame()["estimate"] for table in tables))


def test_a_status_that_a_blank_date_leaves_unknown_is_named_with_a_fix_that_works(df):
    df["dx"] = pd.Timestamp("2000-01-01")
    df["died"] = (df["dx"] + pd.to_timedelta(df["dtime"], "D")).where(df["death"] == 1)
    left = "Surv(died.fillna(cut).clip(upper=cut) - dx, {}) ~ 1"
    options = {"t0": 5, "unit": "years", "eval_env": {"cut": pd.Timestamp("2008-01-01")}}
    fix = r"the status is missing, in 'died'.*died\.notna\(\) & \(\.\.\.\)"
    with pytest.warns(QuantInactWarning, match=fix):
        quantinact(left.format("died <= cut"), df, **options)
    model = quantinact(left.format("died.notna() & (died <= cut)"), df, **options)
    risk = np.mean((df["death"] == 1) & (df["dtime"] <= 5 * 365.25))
    assert_allclose(model.fit_risk(n_perturb=0).fittedvalues, risk)


@pytest.mark.parametrize("typed", ["Dead.", "dead;", '"Dead"', "Lost-to-follow-up"])
def test_a_code_with_stray_punctuation_is_warned_of(df, typed):
    df["vital"] = np.where(df["death"] == 1, "Dead", "Lost to follow up")
    df.loc[0, "vital"] = typed
    codes = {"t0": 5, "censored": "Lost to follow up"}
    with pytest.warns(QuantInactWarning, match="by punctuation.*will count as competing"):
        quantinact("Surv(years, vital) ~ 1", df, cause="Dead", **codes)
    with pytest.warns(QuantInactWarning, match="'vital' has labels.*by punctuation"):
        quantinact("Surv(years, death) ~ vital", df, t0=5)


def test_signs_and_decimal_points_tell_labels_apart(df):
    levels = np.array(["A+", "A-", "A", "<20", ">20", "C34.1", "C341", "1-4", "14"])
    model = quantinact("Surv(years, death) ~ g", df.assign(g=levels[df["pid"] % 9]), t0=5)
    assert model.exog.shape[1] == 9 and not model.study.about.doubts
