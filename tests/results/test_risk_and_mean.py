"""The regressions of risk and mean time lost, and the table by group."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FORMULA, from_r, real_data
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col
from test_against_r import CASES, model_of

from qinact import QuantInact, QuantInactWarning, quantinact, time_lost
from qinact.inference.schemes import Perturbation, streams

quiet = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
BY_NODES = "Surv(years, death) ~ node_positive"
PATIENT = {"age": 50, "size": ">50", "node_positive": 1}
FITS = ["fit_risk", "fit_mean"]


def fit_of(model, kind, **options):
    if kind in ("identity", "logit"):
        return model.fit_mean(link=kind, **options)
    return getattr(model, f"fit_{kind}")(**options)


@quiet
@pytest.mark.parametrize("kind", ["risk", "mean", "identity", "logit"])
@pytest.mark.parametrize("case", ["plain", "months", "all", "death"])
def test_regressions_match_weighted_glm_in_r(kind, case):
    expected = from_r(f"{kind}_{case}")
    model = model_of(*CASES[case], expected["t0"].iloc[0])
    params = fit_of(model, kind, n_perturb=0).params
    assert_allclose(params, expected["value"], rtol=0, atol=1e-8)


@quiet
@pytest.mark.parametrize(
    ("case", "kind", "terms", "strata"),
    [
        ("risk", "risk", "node_positive + age", None),
        ("mean", "mean", "node_positive", "node_positive"),
        ("identity", "identity", "node_positive", "node_positive"),
    ],
)
def test_standard_errors_agree_with_mets(df, case, kind, terms, strata):
    formula = f"Surv(years, death * (2 - recur)) ~ {terms}"
    model = quantinact(formula, df, t0=10, cause=1, censor_strata=strata)
    bse = fit_of(model, kind, n_perturb=2000, rng=1).bse
    # That is 3 Monte Carlo errors.
    assert_allclose(bse, from_r(f"mets_{case}")["value"], rtol=0.05)


@quiet
@pytest.mark.parametrize(("t0", "agreeing"), [(5, [0, 1, 2]), (10, [1])])
def test_an_adjusted_differences_error_agrees_with_mets(df, t0, agreeing):
    """mets solves another equation. Under heavy censoring, only the stratifier's error agrees."""
    formula = "Surv(years, death * (2 - recur)) ~ node_positive + age"
    model = quantinact(formula, df, t0=t0, cause=1, censor_strata="node_positive")
    bse = model.fit_mean(link="identity", precision=0.005, rng=1).bse
    expected = from_r(f"mets_adjusted_{t0}")["value"]
    assert_allclose(bse.iloc[agreeing], expected.iloc[agreeing], rtol=0.015)


@pytest.mark.parametrize("kind", ["risk", "mean"])
def test_a_replicate_is_a_glm_on_the_draws_that_a_quantile_fit_uses(df, kind):
    data = df.assign(years=df["years"] + df["pid"] * 1e-7).sort_values("years")
    model = quantinact(FORMULA, data, t0=10)
    res = getattr(model, f"fit_{kind}")(n_perturb=8, rng=3)
    xi = Perturbation(len(df)).multipliers(streams(3, 8))[5]
    time, dead = data["years"].to_numpy(), data["death"].to_numpy()
    hazard = (1 - dead) * (time < 10) * xi / np.cumsum(xi[::-1])[::-1]
    weights = xi / np.cumprod(1 - hazard) * ((dead == 1) | (time > 10))
    y = dead * (time <= 10) * (1 if kind == "risk" else 10 - time)
    family = sm.families.Binomial() if kind == "risk" else sm.families.Poisson()
    keep = weights > 0
    expected = sm.GLM(y[keep], model.exog[keep], family, var_weights=weights[keep]).fit()
    assert (np.abs(res.perturbed_params.iloc[5] - expected.params) < 1e-3 * res.bse).all()


def test_the_table_matches_survfit(df):
    table = time_lost(BY_NODES, df, t0=10, n_perturb=2000, rng=1)
    for arm in (0, 1):
        own, expected = (
            table.summary_frame().loc[(10, arm)],
            from_r(f"lost_{arm}")["value"],
        )
        assert_allclose(own["estimate"][:2], expected[:2], rtol=0, atol=1e-8)
        assert_allclose(own["se"][:2], expected[2:], rtol=0.05)  # 3 Monte Carlo errors
    followed = df[df["years"] >= 10].groupby("node_positive").size()
    assert table.counts["followed"].tolist() == followed.tolist()
    assert table.counts["events"].tolist() == [351, 820]


def test_the_table_matches_aalen_johansen_and_causes_add_up():
    pbc, formula = real_data("pbc"), "Surv(time, status) ~ 1"
    death, both = (
        time_lost(
            formula, pbc, t0=3650, cause=cause, n_perturb=2000, rng=1
        ).summary_frame()
        for cause in (2, [1, 2])
    )
    risk, mean, se = from_r("lost_competing")["value"]
    assert_allclose(death["estimate"][:2], [risk, mean], rtol=1e-10)
    assert death["se"].iloc[0] == pytest.approx(se, rel=0.05)
    assert_allclose(death["estimate"][2:], from_r("aalen_johansen")["value"])
    other = time_lost(formula, pbc, t0=3650, cause=1, n_perturb=0).summary_frame()
    assert_allclose((death + other)["estimate"][:2], both["estimate"][:2])


def test_the_published_pbc_figures():
    formula = "Surv(time / 365.25, status == 2) ~ trt"
    table = time_lost(formula, real_data("pbc")[:312], t0=10, n_perturb=2000, rng=1)
    means = table.summary_frame().xs("mean", level="measure")
    assert_allclose(means["estimate"], [2.854, 2.717], atol=5e-4)
    assert_allclose(means["se"], [0.283, 0.295], rtol=0.05)


@quiet
@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("years", {"t0": 10, "weights": "age", "groups": "year"}),
        ("years", {"t0": 8, "censor_formula": "age"}),
        ("np.round(years)", {"t0": 10, "resolution": 1, "rounding": "nearest"}),
        ("age, age + years", {"t0": 75, "start": 50}),
    ],
)
def test_saturated_regressions_equal_the_table(df, left, options):
    formula, drawn = f"Surv({left}, death) ~ size", {"n_perturb": 30, "rng": 1}
    table = time_lost(formula, df, q=0.5, **options, **drawn)
    model = quantinact(formula, df, censor_strata="size", **options)
    levels = {"size": ["<=20", "20-50", ">50"]}
    for measure, fit in [
        ("risk", model.fit_risk),
        ("mean", model.fit_mean),
        ("q0.5", model.fit),
    ]:
        res, own = fit(**drawn), table.summary_frame().xs(measure, level="measure")
        assert_allclose(res.predict(levels), own["estimate"], rtol=1e-7)
        assert_allclose(res.get_prediction(levels).se, own["se"], rtol=0.1)
        compared = res.compare({"size": ["20-50", ">50"]}, {"size": "<=20"})
        contrasts = table.contrasts().xs(measure, level="measure")
        assert list(contrasts) == list(compared)
        assert_allclose(
            contrasts[["difference", "ratio"]],
            compared[["difference", "ratio"]],
            atol=1e-6,
        )


def test_groups_are_crossed_and_horizons_listed(df):
    formula = "Surv(years, death) ~ hormon + pd.cut(age, [0, 55, 99])"
    table = time_lost(formula, df, t0=[5, 3], q=0.5, rng=1)
    frame = table.summary_frame()
    assert frame.index.names == ["t0", "group", "measure"] and len(frame) == 2 * 4 * 3
    assert frame.index[0][0] == 3 and frame.index[-1][1].startswith("hormon=1")
    assert ((frame["lower"] > 0) & (frame["lower"] < frame["estimate"])).all()
    loaded = pickle.loads(pickle.dumps(table))
    assert str(loaded.summary()) == str(table.summary())
    pd.testing.assert_frame_equal(loaded.contrasts(), table.contrasts())


def test_a_group_with_no_event_has_no_risk_and_no_quantiles(df):
    df["safe"] = (df["death"] == 0) & (df["years"] > 10) & (df["pid"] % 5 == 0)
    table = time_lost("Surv(years, death) ~ safe", df, t0=10, rng=1)
    own = table.summary_frame().loc[10].xs(True)
    assert own["estimate"][:2].tolist() == [0, 0] and own["estimate"][2:].isna().all()
    assert own.loc["risk", "upper"] == pytest.approx(1 - 0.025 ** (1 / df["safe"].sum()))
    assert "n/a" in str(table.summary()) and len(table.plot().axes) == 2
    assert table.contrasts()["difference"].iloc[0] < 0


def test_the_shaded_area_is_the_mean_and_the_arrow_the_median(df):
    table = time_lost(BY_NODES, df[::3], t0=10, rng=1)
    panel, own = table.plot().axes[0], table.summary_frame().loc[(10, 0), "estimate"]
    times, risks = panel.lines[0].get_data()
    assert np.diff(times) @ risks[:-1] == pytest.approx(own["mean"])
    assert 10 - panel.texts[0].xyann[0] == pytest.approx(own["q0.5"])


def test_bad_input_is_a_clear_error(df):
    with pytest.raises(ValueError, match=r"age is continuous.*pd.cut\(age"):
        time_lost("Surv(years, death) ~ age", df, t0=10)
    with pytest.raises(ValueError, match="'node_positive=0' has a weight of 0"):
        time_lost(BY_NODES, df, t0=10, weights="nodes")
    with pytest.raises(ValueError, match="Did you mean 'weights'"):
        time_lost(BY_NODES, df, t0=10, weight="age")
    with pytest.raises(
        ValueError, match="Nobody in stratum hormon=1 is followed to t0=19"
    ):
        time_lost("Surv(years, death) ~ hormon", df, t0=19)
    df["safe"] = (df["death"] == 0) & (df["pid"] % 5 == 0)
    for fit in FITS:
        with pytest.raises(ValueError, match="Nobody is followed to t0=25.*below 19.28"):
            getattr(quantinact(FORMULA, df, t0=25), fit)()
        with pytest.raises(ValueError, match=r"separation by 'safe\[T.True\]'"):
            getattr(quantinact(FORMULA + " + safe", df, t0=10), fit)()
    with pytest.raises(ValueError, match="separation by.*'dtime'"):
        quantinact("Surv(years, death) ~ dtime", df, t0=10).fit_risk()


def test_a_risk_fit_predicts_and_compares_risks(res):
    fit, other = res.model.fit_risk(rng=1), {**PATIENT, "node_positive": 0}
    rows = np.array([[1, 0, 1, 1, 50], [1, 0, 1, 0, 50]])
    risks, draws = (
        special.expit(rows @ fit.params),
        special.expit(fit.perturbed_params @ rows.T),
    )
    assert_allclose(fit.predict([PATIENT, other]), risks)
    assert_allclose(fit.model.predict(fit.params, rows), risks)
    assert_allclose(res.model.predict(res.params, rows), np.exp(rows @ res.params))
    assert_allclose(fit.get_prediction([PATIENT, other]).se, draws.std(), rtol=0.02)
    row = fit.compare(PATIENT, other).iloc[0]
    assert (row["difference"], row["ratio"]) == pytest.approx(
        (-np.diff(risks)[0], risks[0] / risks[1])
    )
    assert row["difference_se"] == pytest.approx((draws[0] - draws[1]).std(), rel=0.03)
    log_ratios = np.log(draws[0] / draws[1])
    z = np.log(row["ratio"]) / log_ratios.std()
    assert -special.ndtri(row["pvalue"] / 2) == pytest.approx(z, rel=0.03)


@pytest.mark.parametrize(
    ("kind", "words"), [("fit_risk", "odds ratio"), ("fit_mean", "ratio of mean")]
)
def test_they_have_what_a_quantile_fit_has(df, res, kind, words, tmp_path):
    fit = getattr(res.model, kind)(rng=1)
    text, predicted = str(fit.summary()), fit.predict(PATIENT)
    assert (
        words in text
        and f"{fit.wald_test(np.eye(5)[1:], scalar=True).statistic:.2f}" in text
    )
    assert words in fit.plot().axes[0].get_xlabel().lower()
    assert f"{fit.params['age']:.4f}" in str(summary_col([res, fit]))
    assert not hasattr(fit, "score_test") and not hasattr(fit, "q")
    fit.save(tmp_path / "fit", remove_data=True)
    loaded = fit.load(tmp_path / "fit")
    assert str(loaded.summary()) == text
    assert_allclose(loaded.predict(PATIENT), predicted)

    model = type("Model", (QuantInact,), {"fit": getattr(QuantInact, kind)})
    data = mice.MICEData(
        df[["years", "death", "age"]].assign(age=df["age"].where(df.index % 9 > 0))
    )
    options = {"init_kwds": {"t0": 10}, "fit_kwds": {"n_perturb": 20}}
    pooled = mice.MICE("Surv(years, death) ~ age", model, data, 0, **options).fit(1, 2)
    whole = getattr(quantinact("Surv(years, death) ~ age", df, t0=10), kind)(rng=1)
    assert (np.abs(pooled.params - whole.params) < 2 * whole.bse).all()


def test_few_events_and_coarse_times_warn(df):
    with pytest.warns(QuantInactWarning, match="too few for 2 coefficients"):
        quantinact("Surv(years, death) ~ age", df, t0=0.25).fit_risk(rng=1)
    yearly = "Surv(np.floor(years), death) ~ 1"
    for call in (
        quantinact(yearly, df, t0=9.5).fit_mean,
        lambda: time_lost(yearly, df, t0=9.5),
    ):
        with pytest.warns(QuantInactWarning, match="resolution="):
            call()
