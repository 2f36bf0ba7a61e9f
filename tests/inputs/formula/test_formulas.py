"""Formulas mean what their writers meant, or say what to write."""

import pickle
import re

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import FORMULA
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qinact import QuantInactWarning, quantinact

pytestmark = pytest.mark.filterwarnings("ignore:Censoring before", "ignore:.*past follow")


def model(terms, data, **options):
    return quantinact(f"Surv(years, death) ~ {terms}", data, t0=10, **options)


def fit(terms, data, **options):
    return model(terms, data, **options).fit(n_perturb=0)


OPERANDS = st.sampled_from(["small", "large", "flag", "other", "real", "2", "3"])
EXPRESSIONS = st.recursive(
    OPERANDS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds("({} + 1)**{}".format, OPERANDS, st.sampled_from([2, 3, -1, -2]))
        | st.builds(
            "np.{}({})".format, st.sampled_from(["square", "abs", "negative"]), inner
        )
        | st.builds(
            "np.{}({}, {})".format, st.sampled_from(["add", "maximum"]), inner, inner
        )
    ),
    max_leaves=5,
)


@given(EXPRESSIONS, EXPRESSIONS, st.sampled_from(["+", ":", "*"]), st.booleans())
def test_designs_equal_patsys_on_float_data(first, second, join, nullable):
    rng, n = np.random.default_rng(0), 30
    data = pd.DataFrame(
        {
            "small": rng.integers(1, 120, n).astype("int8"),
            "large": rng.integers(1, 100, n) * 10**7,
            "flag": rng.uniform(size=n) < 0.5,
            "other": rng.uniform(size=n) < 0.5,
            "real": rng.uniform(1, 2, n),
            "years": rng.exponential(size=n),
            "death": 1,
        }
    )
    terms = f"I({first} + 0 * real) {join} center({second} - 0 * real)"
    expected = patsy.dmatrix(terms, data.astype(float))
    built = model(terms, data.convert_dtypes() if nullable else data)
    assert built.exog_names == expected.design_info.column_names
    slack = 1e-12 * np.abs(expected).max(axis=0)
    assert (np.abs(built.exog - expected) <= slack).all()
    assert (np.abs(built.study.rows(data[:3])[0] - expected[:3]) <= slack).all()


def test_integers_and_booleans_compute_as_numbers(df):
    df = df.assign(z=df["age"] * 100_000, a=df["meno"] == 1, b=df["chemo"] == 1)
    assert fit("I(z**3)", df).params.iloc[1] == pytest.approx(-6.87e-23, rel=1e-3, abs=0)
    assert fit("I(age**-2)", df).params.iloc[1] == pytest.approx(107.46, abs=0.01)
    assert_allclose(model("I(a + b)", df).exog[:, 1], df["meno"] + df["chemo"])
    assert_allclose(
        model("I((a & b) + (age > 0))", df).exog[:, 1], df["meno"] * df["chemo"] + 1
    )
    assert_allclose(model("I(z**3 > 2e20)", df).exog[:, 1], df["age"] ** 3 > 2e5)
    assert model("C(a + b)", df).exog_names[1:] == ["C(a + b)[T.1]", "C(a + b)[T.2]"]


@pytest.mark.parametrize(
    "terms",
    [
        "I(a * b)",
        "I(a | b) + I(a ^ b)",
        "I(meno | chemo) + I(~meno & hormon)",
        "C(age // 20) + C(grade + 1)",
        "year.astype(str).str[-1].astype(int)",
        "I(grade.astype(str) == '3') + I(pid & 4)",
        "(age + meno + nodes)**2 - age:meno",
        "0 + size + age - 1 + 1 + meno",
    ],
)
def test_what_was_right_keeps_its_names_and_values(df, terms):
    df = df.assign(a=df["meno"] == 1, b=df["chemo"] == 1)
    built, expected = model(terms, df), patsy.dmatrix(terms, df)
    assert built.exog_names == expected.design_info.column_names
    assert_allclose(built.exog, expected)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(age^2)", "I(age**2)"),
        ("I(years^0.5)", "**"),
        ("age | grade", "C(grade)"),
        ("age + (1|year)", "groups='year'"),
        ("age + (1|meno)", "groups='meno'"),
        ("age + (age|size)", "C(size)"),
        ("(age + meno)^2", "**"),
        ("age + strata(meno)", "censor_strata='meno'"),
        ("age + cluster(year)", "groups='year'"),
        ("log(pgr + 1)", "np.log(pgr + 1)"),
        ("factor(grade)", "C(grade)"),
        ("as.factor(grade)", "C(grade)"),
        ("ns(age, df=3)", "cr(age, df=3, constraints='center')"),
        ("poly(age, 2)", "age + I(age**2)"),
        ("relevel(size, '>50')", "C(size, Treatment("),
        ("ifelse(age > 50, 1, 0)", "np.where(age > 50, 1, 0)"),
        (".", "List the terms"),
        ("age + ph.ecog", "Q('ph.ecog')"),
        ("lambda", "Q('lambda')"),
        ("C(grade, 3)", "C(grade, Treatment(3))"),
        ("C(size, '>50')", "C(size, Treatment('>50'))"),
        ("C(size, ref='>50')", "C(x, Treatment(level))"),
        ("C(grade, levels=range(30000))", "30,000 levels"),
        ("pd.cut(years, 3000)", "past the limit"),
        ("bs(age, df=20000)", "20,000 columns"),
        ("bs(age, df=100):bs(pgr, df=100):bs(er, df=100)", "1,000,000 columns"),
        ("(" + " + ".join(f"I(age + {i})" for i in range(20)) + ")**8", "263,949 terms"),
        ("(" + " + ".join(f"I(age + {i})" for i in range(10)) + ")**8", "1,012 terms"),
    ],
    ids=lambda value: value[:30],
)
def test_an_idiom_of_another_tool_or_too_wide_a_term_names_the_fix(df, terms, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        model(terms, df.assign(**{"ph.ecog": df["grade"], "lambda": df["pgr"]}))


def test_a_sum_of_thousands_of_values_is_right_or_names_the_fix(df):
    """How deep an expression Python can read depends on its version."""
    try:
        exog = model("I(" + " + ".join(["age"] * 3000) + ")", df).exog
    except ValueError as error:
        assert "as a column first" in str(error)
    else:
        assert exog[:, 1].tolist() == (3000 * df["age"]).tolist()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("age + age**2", r"write I\(age\*\*2\)"),
        ("C(stage, Treatment(1))", "read as a position"),
        ("C(grade, Treatment(1))", "read as a position"),
        ("I(~meno)", "meno == 0"),
        ("I(age & nodes)", "& is bitwise"),
    ],
)
def test_what_might_be_meant_warns(df, terms, message):
    with pytest.warns(QuantInactWarning, match=message):
        model(terms, df.assign(stage=(df["size"].cat.codes + 1).astype(str)))


def test_the_limit_of_500_columns_can_be_reached(df):
    names = [f"x{j}" for j in range(499)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 499)), columns=names)
    assert model(" + ".join(names), data.join(df)).exog_names == ["Intercept", *names]


def test_category_codes_keep_their_numbers_when_a_level_is_unused(df):
    res = fit("size.cat.codes", df, subset=df["size"] != "20-50")
    assert res.params.iloc[1] == pytest.approx(0.151, abs=5e-4)
    assert res.predict({"size": ">50"}, "linear")[0] == pytest.approx(res.params @ [1, 2])


@pytest.mark.parametrize("term", ["pd.Categorical(arm).codes", "arm.factorize()[0]"])
def test_codes_that_would_be_learnt_again_refuse_new_data(df, term):
    res = model(term, df.assign(arm=np.where(df["hormon"], "b", "a"))).fit(n_perturb=9)
    with pytest.raises(ValueError, match="depends on the other rows"):
        res.compare({"arm": "b"}, {"arm": "a"})


def test_a_called_name_is_the_function_even_beside_a_column(df):
    data = df.assign(
        Treatment=df["size"], center=df["age"], C=df["grade"], Sum=df["meno"]
    )
    terms = "C(Treatment, Treatment('>50')) + center(center) + C(C, Sum) + Sum"
    expected = fit("C(size, Treatment('>50')) + center(age) + C(grade, Sum) + meno", df)
    res = pickle.loads(pickle.dumps(fit(terms, data)))
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(data[:3]), expected.predict(df[:3]))


@pytest.mark.parametrize(
    ("terms", "value"),
    [
        ("C(size, given)", patsy.Treatment(">50")),
        ("C(size, given)", patsy.Sum()),
        ("C(size, given)", patsy.ContrastMatrix([[0], [1], [3]], ["[trend]"])),
        ("C(size, levels=given)", dict.fromkeys([">50", "<=20", "20-50"]).keys()),
    ],
)
def test_contrast_objects_work_as_in_patsy_and_are_saved(df, terms, value, tmp_path):
    res = fit(terms, df, eval_env={"given": value})
    expected = patsy.dmatrix(terms, df, patsy.EvalEnvironment([{"given": value}]))
    assert res.model.exog_names == expected.design_info.column_names
    assert_allclose(res.model.exog, expected)
    predicted = res.predict()[:9]
    res.save(tmp_path / "fit", remove_data=True)
    assert_allclose(res.load(tmp_path / "fit").predict(df[:9]), predicted)


def test_an_uncentred_spline_names_its_constraint(df):
    with pytest.raises(ValueError, match="constraints='center'"):
        fit("cr(age, df=3)", df)


def test_an_empty_bin_is_dropped_as_for_a_column(df):
    bins = [0, 10, 50, 100]
    res = fit(f"pd.cut(age, {bins})", df)
    assert_allclose(
        res.params, fit("band", df.assign(band=pd.cut(df["age"], bins))).params
    )
    assert_allclose(res.predict(df[:3]), res.predict()[:3])
    with pytest.raises(ValueError, match="only predict for levels that it saw"):
        res.predict({"age": 5})


def test_cdisc_censoring_codes_and_rs_type_argument(df, res):
    df["CNSR"] = (1 - df["death"]) * (1 + df["pid"] % 3)
    formula = FORMULA.replace("death", "CNSR, type='right'")
    cdisc = quantinact(formula, df, t0=10, cause=0, censored=[1, 2, 3]).fit(n_perturb=0)
    assert_allclose(cdisc.params, res.params)
    assert "competing" not in str(cdisc.summary())
    with pytest.raises(ValueError, match=r"cause=0, censored=\[1, 2, 3\]"):
        quantinact(formula, df, t0=10)


@pytest.mark.parametrize("name", ["CNSR", "censored", "os_censor"])
def test_a_status_named_for_censoring_warns(df, name):
    with pytest.warns(QuantInactWarning, match="1 = event"):
        quantinact(f"Surv(years, {name}) ~ age", df.assign(**{name: df["death"]}), t0=10)


@pytest.mark.parametrize(
    ("keyword", "message"),
    [
        ("strata", "censor_strata="),
        ("cluster", "groups="),
        ("freq_weights", "Repeat the rows"),
        ("seed", "rng="),
        ("random_state", "rng="),
        ("tau", "q="),
    ],
)
def test_another_tools_keyword_is_translated(df, res, keyword, message):
    for call in (lambda **k: model("age", df, **k), res.model.fit):
        with pytest.raises(ValueError, match=message):
            call(**{keyword: 1})


def test_messages_point_to_the_cause(df, res):
    with pytest.raises(ValueError, match="belongs to the model"):
        res.model.fit(t0=5)
    with pytest.raises(ValueError, match=r"Surv\(years, death\).*cause="):
        quantinact("Hist(years, death) ~ age", df, t0=10)
    df["vital"] = np.where(df["death"], "Dead", "Alive")
    with pytest.raises(ValueError, match="No event is marked.*'Alive' and 'Dead'"):
        quantinact("Surv(years, vital == 'dead') ~ age", df, t0=10)
    with pytest.raises(ValueError, match="has 'years;death;age'.*sep=';'"):
        model("age", pd.DataFrame({"years;death;age": ["1;1;50"]}))
    with pytest.raises(ValueError, match="'age' is not one. The model has 'size'"):
        res.t_test_pairwise("age")
    with pytest.raises(AttributeError, match="no likelihood"):
        res.llf  # noqa: B018
