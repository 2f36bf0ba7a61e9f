"""Every argument of every public call takes effect, or is refused."""

import inspect
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import said
from matplotlib import pyplot as plt
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats

import qinact
from qinact import (
    QuantInact,
    QuantInactWarning,
    datasets,
    quantinact,
    ratio_table,
    simulation,
    subgroup_table,
    time_lost,
)

# These say how the work is done, or where it goes, and other tests show that they do.
HOW = {"n_jobs", "progress", "start_params", "ax", "unknown", "options"}
FORMULA = "Surv(time, death) ~ chemo + age"
DF = datasets.load_rotterdam()[::5].assign(time=lambda df: np.ceil(df["years"] * 4) / 4)
NEW = DF[:2]
DRAWS = {"n_perturb": 40, "rng": 1}
LABELS = {"chemo": "Other", "age": "Years"}
ALPHA = {"alpha": 0.2}
TEST = {"test": "difference"}
BRIEF = {"notes": "brief"}
MEASURES = {"measures": "rmst"}
PLAN = {"n_perturb": 41, "precision": 0.05, "small_sample": True, "rng": 2}


def seen(value):
    """All that a user sees of a value, as text."""
    if isinstance(value, QuantInact):
        value = value.fit_mean(**DRAWS)
    if hasattr(value, "savefig"):
        lines = [line.get_xydata().tolist() for ax in value.axes for line in ax.lines]
        areas = [c.get_paths() for ax in value.axes for c in ax.collections]
        texts = [text.get_text() for text in value.findobj(Text)]
        plt.close(value)
        return str([lines, areas, texts])
    if hasattr(value, "summary") and hasattr(value, "seed"):
        return str(value.summary())
    if isinstance(value, qinact.PredictionResults):
        value = value.summary_frame()
    return value.to_csv() if isinstance(value, pd.DataFrame) else str(value)


@cache
def made(name):
    model = quantinact(FORMULA, DF, t0=9)
    return {
        "model": lambda: model,
        "res": lambda: model.fit(**DRAWS),
        "grid": lambda: model.fit_grid([0.4, 0.6], [8, 9], **DRAWS),
        "table": lambda: time_lost("Surv(time, death) ~ chemo", DF, t0=[8, 9], **DRAWS),
        "prediction": lambda: made("res").get_prediction(NEW),
        "plan": lambda: qinact.sample_size(made("table"), t0=9, n=20),
        "qinact": lambda: qinact,
        "simulation": lambda: simulation,
    }[name]()


OPTIONS = {
    "t0": 8,
    "status": DF["recur"],
    "entry": DF["time"] / 9,
    "start": 1,
    "unit": "years",
    "id": DF["pid"],
    "cause": 0,
    "censored": 1,
    "weights": DF["age"],
    "groups": DF["pid"] // 20,
    "survey_strata": DF["grade"],
    "censor_strata": DF["meno"],
    "censor_exog": DF["nodes"],
    "ties": "pooled",
    "resolution": 0.25,
    "rounding": "up",
    "missing": "keep",
}
FORMULA_OPTIONS = OPTIONS | {
    "formula": "time ~ meno",
    "data": DF[9:],
    "subset": DF["age"] > 40,
    "drop_cols": ["chemo"],
    "censor_formula": "age",
    "eval_env": {"limit": 2},
}
BY_FORMULA = {
    "formula": "time ~ chemo + I(nodes > limit)",
    "data": DF,
    "t0": 9,
    "status": "death",
    "eval_env": {"limit": 0},
}
OF_TABLE = {
    "q": 0.4,
    "by_cause": True,
    "small_sample": True,
    "population": qinact.life_table({"age": [0], "mx": 0.01}, age=0),
}
X = DF[["chemo"]].assign(const=1)
TABLE = (
    ALPHA | BRIEF | {"labels": LABELS, "title": "T", "digits": 3, "average": "difference"}
)
NAMES = (
    ALPHA | BRIEF | {"yname": "y", "xname": list("abc"), "title": "T", "labels": LABELS}
)
PREDICT = {"exog": DF[2:4], "which": "linear", "transform": False}
WEIBULL = {"beta": 1, "rho": 0.3, "eta": 1}
# For each call: its usual arguments, and another value for every one that it has.
CALLS = {
    "qinact.QuantInact": (
        {"endog": DF["time"], "exog": X, "status": DF["death"], "t0": 9},
        OPTIONS | {"endog": DF["years"], "exog": X[["const"]]},
    ),
    "qinact.quantinact": (BY_FORMULA, FORMULA_OPTIONS),
    "qinact.time_lost": (BY_FORMULA | DRAWS, FORMULA_OPTIONS | PLAN | OF_TABLE),
    "qinact.sample_size": (
        {
            "arms": stats.expon(scale=8),
            "hazard_ratio": 0.7,
            "t0": 5,
            "accrual": 3,
            "n": 900,
        },
        ALPHA
        | {"arms": stats.expon(scale=9), "hazard_ratio": 0.6, "t0": 4, "measure": "risk"}
        | {"accrual": 2, "follow_up": 3, "dropout": 0.1, "n": 800, "power": 0.8}
        | {"allocation": 2, "margin": 0.1, "unit": "years"},
    ),
    "plan.summary": ({}, BRIEF | {"labels": LABELS, "title": "T"}),
    "model.fit": (DRAWS, PLAN | {"q": 0.4, "method": "irls"}),
    "model.fit_grid": (
        DRAWS | {"q": 0.45},
        PLAN | {"q": 0.4, "t0": 8, "method": "simplex", "measure": "risk", "link": "log"},
    ),
    "model.fit_risk": (DRAWS, PLAN),
    "model.fit_mean": (DRAWS, PLAN | {"link": "identity"}),
    "table.conf_band": ({}, ALPHA | {"measure": "risk", "cause": 1}),
    "table.test_zero": ({}, {"measure": "risk", "group": 0, "cause": 1}),
    "table.plot_contrast": (
        {},
        ALPHA | {"measure": "risk", "cause": 1, "labels": LABELS},
    ),
    "model.predict": (
        {"params": [1, 1, 0]},
        {"params": [1, 2, 0], "exog": [[1, 0, 50]], "which": "risk"},
    ),
    "res.predict": ({"exog": NEW}, PREDICT),
    "res.get_prediction": ({"exog": NEW}, PREDICT),
    "res.conf_int": ({}, ALPHA | {"method": "percentile"}),
    "res.compare": (
        {"exog": NEW, "reference": DF[5:6]},
        ALPHA | TEST | {"exog": DF[2:4], "reference": DF[6:7]},
    ),
    "res.compare_average": (
        {"values": {"chemo": 1}, "reference": {}},
        ALPHA | TEST | {"values": {"age": 50}, "reference": {"chemo": 0}},
    ),
    "res.summary_frame": ({}, ALPHA),
    "res.summary": ({}, NAMES),
    "res.summary2": ({}, NAMES | {"float_format": "%.1f"}),
    "res.score_test": ({}, {"params": "age"}),
    "res.fit_test": ({}, {"name": DF["nodes"]}),
    "res.t_test": (
        {"r_matrix": "age"},
        {"r_matrix": "chemo", "cov_p": np.eye(3), "use_t": True},
    ),
    "res.wald_test": (
        {"r_matrix": "age", "scalar": True},
        {"r_matrix": "chemo", "cov_p": np.eye(3), "invcov": [[1]], "use_f": True}
        | {"df_constraints": 2, "scalar": False},
    ),
    "res.cov_params": (
        {},
        {
            "r_matrix": [1, 1, 0],
            "column": "age",
            "scale": 2,
            "cov_p": np.eye(3),
            "other": [1, 0, 0],
        },
    ),
    "res.plot": (
        {},
        ALPHA
        | {"terms": "age", "labels": LABELS, "per": {"age": 9}, "average": "difference"},
    ),
    "res.plot_effect": (
        {"name": "age"},
        ALPHA | {"name": "chemo", "by": "chemo", "labels": LABELS},
    ),
    "res.plot_fit": ({"name": "age"}, ALPHA | {"name": "fitted", "labels": LABELS}),
    "prediction.conf_int": ({}, ALPHA),
    "prediction.summary_frame": ({}, ALPHA),
    "grid.summary": ({}, ALPHA | BRIEF | {"labels": LABELS, "title": "T", "digits": 4}),
    "grid.summary_frame": ({}, ALPHA),
    "grid.conf_band": ({"name": "age"}, ALPHA | {"name": "chemo"}),
    "grid.test_zero": ({"name": "age"}, {"name": "chemo"}),
    "grid.test_constant": ({"name": "age"}, {"name": "chemo"}),
    "grid.predict": ({}, {"exog": NEW}),
    "grid.plot": (
        {"names": "age"},
        ALPHA
        | {
            "names": "chemo",
            "terms": "chemo",
            "over": "t0",
            "ratio": True,
            "labels": LABELS,
        },
    ),
    "grid.plot_predictions": (
        {"exog": NEW},
        ALPHA | {"exog": DF[2:4], "over": "t0", "labels": LABELS},
    ),
    "table.summary": ({}, ALPHA | BRIEF | MEASURES | {"labels": LABELS, "title": "T"}),
    "table.summary_frame": ({}, ALPHA | MEASURES),
    "table.contrasts": ({}, ALPHA | MEASURES | TEST),
    "table.plot": (
        {},
        ALPHA | {"t0": 8, "labels": LABELS, "at_risk": [1, 2], "overlay": True},
    ),
    "simulation.weibull_trial": (
        {"n_per_group": 9, "rng": 1},
        WEIBULL | {"n_per_group": 8, "censored_share": 0.6, "rng": 2},
    ),
    "simulation.inactivity_quantile": (
        {"t0": 9, "beta": 0.5, "group": 1},
        WEIBULL | {"t0": 8, "q": 0.4, "group": 0},
    ),
}


def check(function, usual, others, exempt=()):
    assert set(inspect.signature(function).parameters) - HOW - set(exempt) <= set(others)
    before = seen(function(**usual))
    for name, value in others.items():
        try:
            after = seen(function(**usual | {name: value}))
        except ValueError:
            continue
        assert after != before, name


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("call", CALLS)
def test_each_argument_changes_what_is_seen_or_is_refused(call):
    owner, name = call.split(".")
    check(getattr(made(owner), name), *CALLS[call])


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
def test_each_argument_of_the_tables_does_too():
    res = made("res")
    others = TABLE | {"names": ["N"], "terms": "age", "per": {"age": 9}}
    assert set(inspect.signature(ratio_table).parameters) == {"results", *others}
    check(lambda **options: ratio_table(res, **options), {}, others)
    others = TABLE | {
        "result": made("model").fit_risk(**DRAWS),
        "name": "chemo",
        "by": "grade",
    }
    others |= {"per": {"age": 9}, "data": DF.assign(meno=DF["hormon"])}
    check(subgroup_table, {"result": res, "name": "age", "by": "meno"}, others)


def test_time_lost_compares_with_the_reference_that_is_named(df):
    table = time_lost("Surv(years, death) ~ C(hormon, Treatment(1))", df, t0=5, rng=1)
    contrasts = table.contrasts()
    assert contrasts.loc[(5, 0, "mean"), "ratio"] == pytest.approx(0.715, abs=5e-4)
    assert table.reference == contrasts.attrs["reference"] == 1
    assert "reference: 1" in str(contrasts) and "reference, hormon: 1" in said(table)
    crossed = time_lost(
        "Surv(years, death) ~ meno + C(grade, Treatment(3))", df, t0=5, q=[]
    )
    assert crossed.reference == "meno=0, C(grade, Treatment(3))=3"
    assert set(crossed.summary_frame().index.unique("measure")) == {"risk", "mean"}


def test_a_model_predicts_a_risk_when_asked_and_keeps_its_link(res):
    risk = res.model.fit_risk(n_perturb=0)
    expected = 1 / (1 + np.exp(-res.model.exog @ risk.params))
    assert_allclose(res.model.predict(risk.params, which="risk"), expected)
    assert_allclose(pickle.loads(pickle.dumps(risk.model)).predict(risk.params), expected)


def test_a_categorical_in_a_design_of_arrays_warns_that_it_is_a_number(df):
    exog = pd.DataFrame({"const": 1, "site": pd.Categorical(df["pid"] % 3)})
    with pytest.warns(
        QuantInactWarning, match="'site' is a Categorical, but is read as one"
    ):
        QuantInact(df["years"], exog, df["death"], t0=10)


def test_ties_that_cannot_matter_warn():
    with pytest.warns(QuantInactWarning, match="no effect with resolution"):
        quantinact(FORMULA, DF, t0=9, resolution=0.25, rounding="up", ties="pooled")


@pytest.mark.parametrize("unit", ["years", "Months", "day"])
def test_timedeltas_are_converted_to_the_unit(df, unit):
    days = {"years": 365.25, "Months": 30.4375, "day": 1}[unit]
    df = df.assign(span=pd.to_timedelta(df["dtime"], "D"), time=df["dtime"] / days)
    t0 = 3652.5 / days
    plain = quantinact("Surv(time, death) ~ age", df, t0=t0).fit(n_perturb=0)
    for horizon in (t0, pd.Timedelta(days=3652.5)):
        model = quantinact("Surv(span, death) ~ age", df, t0=horizon, unit=unit)
        assert_allclose(model.fit(n_perturb=0).params, plain.params)
    assert f"{t0:g} {unit}" in said(pickle.loads(pickle.dumps(model.fit(n_perturb=0))))
    with pytest.raises(ValueError, match="cannot be converted to unit='cycles'.*'weeks'"):
        quantinact("Surv(span, death) ~ age", df, t0=9, unit="cycles")
