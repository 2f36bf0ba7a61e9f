"""Delayed entry, landmarks and start-stop rows."""

import pickle
import re

import entry as study
import numpy as np
import pandas as pd
import pytest
from helpers import from_r, real_data
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from qinact import QuantInact, QuantInactWarning, quantinact

quiet = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
few, seeds = settings(max_examples=5), st.integers(0, 10**6)
AGE = "Surv(age, age + years, death) ~ "
VISITS = "Surv(start, stop, status == 2) ~ np.log(bili)"
OPTIONS = [
    {},
    {"censor_formula": "~ 1", "weights": "w"},
    {"censor_strata": "arm", "groups": "centre"},
    {"censor_formula": "z", "censor_strata": "arm", "weights": "w"},
    {"resolution": 0.5, "rounding": "nearest"},
]


def cohort(seed, n=240):
    """Entries, events and censorings all tie."""
    rng = np.random.default_rng(seed)
    entry = np.maximum(rng.integers(-8, 10, n), 0) / 2
    columns = {
        "entry": entry,
        "time": entry + np.ceil(rng.exponential(14, n)) / 2,
        "status": rng.integers(0, 3, n),
        "x": rng.normal(size=n),
        "z": rng.normal(size=n),
        "arm": rng.integers(0, 2, n),
        "w": rng.uniform(1, 3, n),
        "centre": np.arange(n) // 3,
    }
    return pd.DataFrame(columns).rename_axis("who").reset_index()


def fit(data, left="entry, time", t0=7.2, **options):
    model = quantinact(f"Surv({left}, status) ~ x + arm", data, t0=t0, cause=1, **options)
    return model.fit(n_perturb=5, rng=1)


def split(data, at):
    cut = data[(data["entry"] < at) & (at < data["time"])]
    rest = data.drop(cut.index)
    return pd.concat(
        [cut.assign(entry=at), rest, cut.assign(time=at, status=0)], ignore_index=True
    )


def assert_same(a, b, replicates=True):
    assert_allclose(a.params, b.params, atol=1e-7)
    assert_allclose(a.ipcw, b.ipcw, atol=1e-7)
    if replicates:
        assert_allclose(a.perturbed_params, b.perturbed_params, atol=1e-4)


@quiet
@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("age_pooled", AGE + "node_positive + nodes + pgr", {"censor_formula": "~ 1"}),
        ("age_strata", AGE + "node_positive", {"censor_strata": "node_positive"}),
        (
            "age_whole",
            "Surv(age, np.ceil(age + years), death) ~ node_positive + pgr",
            {"censor_formula": "~ 1"},
        ),
        (
            "channing",
            "Surv(entry, exit, cens) ~ sex",
            {"censor_strata": "sex", "start": 816},
        ),
    ],
)
def test_product_limit_estimates_match_survfit_and_rq(df, case, formula, options):
    data = real_data("channing").query("entry <= exit") if case == "channing" else df
    for (t0, q), expected in from_r(case).groupby(["t0", "q"]):
        res = quantinact(formula, data, t0=t0, **{"start": 45, **options}).fit(
            q, n_perturb=0
        )
        assert_allclose(res.params, expected["value"], rtol=0, atol=1e-8)


@quiet
def test_pooled_weights_reverse_the_nodal_effect_and_the_default_does_not(df):
    pooled, strata, default = (
        quantinact(AGE + "node_positive", df, start=45, t0=80, **options).fit(rng=1)
        for options in ({"censor_formula": "~ 1"}, {"censor_strata": "node_positive"}, {})
    )
    assert_allclose(pooled.params, [3.2057857310, -0.1302319083], atol=1e-9)
    assert pooled.n_events == 945 and pooled.censoring_test().df == 2
    assert pooled.censoring_test().pvalue < 1e-6
    assert_allclose(strata.predict({"node_positive": [0, 1]}), [21.08213552, 25.25804244])
    assert_allclose(default.params, strata.params, atol=1e-10)
    at_80 = df[df["age"] + df["years"] >= 80].query("age < 80")
    text = " ".join(str(default.summary()).split())
    assert "Window: (45, 80]" in text and "product-limit curves within cells" in text
    assert f"Smallest risk set: {len(at_80)}." in text


@quiet
@pytest.mark.parametrize("start", [0, 730])
def test_cox_coefficients_on_updated_covariates_match_coxph(start):
    visits = real_data("pbcseq")
    options = {"id": "id", "start": start, "censor_formula": "np.log(bili) + albumin"}
    res = quantinact(VISITS, visits, t0=3650, **options).fit(n_perturb=0)
    expected = from_r(f"pbcseq_{start}")["value"]
    assert_allclose(res.study.observation(3650).censoring.params, expected, atol=1e-8)
    in_force = visits.query("start <= @start < stop").set_index("id")
    assert res.ipcw.index.equals(in_force.index) and res.nobs == len(in_force)
    assert_allclose(res.fittedvalues, res.predict(in_force))


@quiet
@pytest.mark.parametrize("options", OPTIONS)
@few
@given(seeds)
def test_what_should_not_matter_changes_nothing(options, seed):
    data = cohort(seed)
    assert_same(fit(data.assign(entry=0), **options), fit(data, "time", **options))
    base = fit(data, id="who", start=1, **options)
    rows = split(split(data, 3), 0.5).sample(frac=1, random_state=0)
    assert_same(fit(rows, id="who", start=1, **options), base)
    later = data.assign(entry=data["entry"] + 40, time=data["time"] + 40)
    assert_same(fit(later, id="who", start=41, t0=47.2, **options), base)
    after = data["time"] > 8
    cut = data.assign(
        time=data["time"].mask(after, 8), status=data["status"].mask(after, 0)
    )
    assert_same(fit(cut, id="who", start=1, **options), base, replicates=False)


@quiet
@pytest.mark.parametrize("options", OPTIONS[:4])
@few
@given(seeds)
def test_a_landmark_is_the_fit_on_those_still_at_risk(options, seed):
    data = cohort(seed)
    assert_same(
        fit(data, "time", start=2, **options),
        fit(data.query("time > 2"), "time", **options),
    )


@quiet
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("ties", ["events_first", "pooled"])
def test_influence_matches_finite_differences(options, ties):
    rows = split(cohort(0, 120), 3)
    rows["z"] = np.random.default_rng(0).normal(size=len(rows))
    horizon = fit(rows, id="who", ties=ties, **options).study.horizon(7.2)
    weighting, steps = horizon.weighting, 1e-6 * np.eye(120)
    expected = (weighting(1 + steps) - weighting(1 - steps)) @ horizon.x / 2e-6
    assert_allclose(weighting.influence(horizon.x).T, expected, atol=1e-5)


@quiet
def test_strata_outside_the_design_keep_their_share_of_the_population():
    data = study.cohort(np.random.default_rng(0), "arms enter apart", 60_000)
    data = data[(data["arm"] == 0) | (data.index % 3 == 0)]
    formula = "Surv(entry, time, status) ~ 1"
    res = quantinact(formula, data, start=50, t0=80, censor_strata="arm").fit(n_perturb=0)
    risks = -np.expm1(-study.cumulative_hazard(80, np.array([0, 1])))
    totals = res.ipcw.groupby(data["arm"]).sum()
    assert totals[1] / totals[0] == pytest.approx(risks[1] / risks[0] / 3, rel=0.05)


def test_arrays_grids_plots_and_files_take_entry_times(df):
    res = quantinact(AGE + "node_positive", df, start=45, t0=75).fit(n_perturb=40, rng=1)
    exog = df[["node_positive"]].assign(const=1).iloc[:, ::-1]
    model = QuantInact(
        df["age"] + df["years"], exog, df["death"], entry=df["age"], start=45, t0=70
    )
    assert_same(model.fit_grid(t0=[70, 75], n_perturb=40, rng=1)[75, 0.5], res)
    assert res.plot_censoring().axes[0].get_xlim()[0] == 45
    with pytest.raises(ValueError, match="start=45 is not before t0=40"):
        model.fit_grid(t0=[40, 70])
    options = {"id": "id", "censor_formula": "np.log(bili)"}
    for fitted in (
        res,
        quantinact(VISITS, real_data("pbcseq"), t0=3000, **options).fit(rng=1),
    ):
        loaded = pickle.loads(pickle.dumps(fitted))
        assert str(loaded.summary()) == str(fitted.summary())
        assert_array_equal(loaded.model.fit(n_perturb=0).ipcw, fitted.ipcw)


def test_channing_house_has_a_bad_row_empty_rows_and_an_empty_risk_set():
    data, formula = real_data("channing"), "Surv(entry, exit, cens) ~ sex"
    with pytest.raises(
        ValueError, match="'entry' is after.*'exit' in 1 of 462 rows: 433"
    ):
        quantinact(formula, data, t0=1080)
    options = {"data": data.drop(433), "t0": 1080.5, "censor_strata": "sex"}
    with pytest.warns(
        QuantInactWarning, match="4 rows, 0 of them with an event, were dropped"
    ):
        model, later = (
            quantinact(formula, start=start, **options) for start in (760, 782)
        )
    with pytest.raises(
        ValueError, match="sex=Male between 781 and 782.*start=782 or later"
    ):
        model.fit()
    with pytest.warns(QuantInactWarning, match="risk set is thin"):
        assert "Rows dropped: 4" in re.sub(" +", " ", str(later.fit(rng=1).summary()))


@quiet
@pytest.mark.parametrize(
    ("window", "fix"),
    [({"t0": 80}, "start=24 or later"), ({"start": 45, "t0": 120}, "t0=9.* or earlier")],
)
def test_a_window_that_nobody_covers_names_one_that_works(df, window, fix):
    with pytest.raises(ValueError, match=f"Nobody is at risk.*{fix}"):
        quantinact(AGE + "1", df, **window).fit()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("start", 100, "1 subjects overlap: id 2"),
        ("start", 200, "1 subjects leave a gap: id 2"),
        ("status", 2, "go on after the event: id 2"),
        ("w", 2, "differ in 'w': id 2. weights must be fixed"),
        ("site", -1, "differ in 'site'"),
        ("arm", 5, "differ in 'arm'"),
        ("albumin", np.nan, "'albumin'.*missing in 1 later rows.*ffill"),
    ],
)
def test_rows_that_do_not_make_one_follow_up_are_named(column, value, message):
    visits = real_data("pbcseq").eval("site = id % 40").eval("arm = id % 2").assign(w=1)
    visits.loc[3, column] = value
    options = {
        "weights": "w",
        "groups": "site",
        "censor_strata": "arm",
        "censor_formula": "albumin",
    }
    with pytest.raises(ValueError, match=message):
        quantinact(VISITS, visits, id="id", t0=3650, **options)


def test_only_the_row_in_force_needs_the_regressions_covariates():
    visits = real_data("pbcseq")
    visits.loc[[0, 3], "bili"] = (
        np.nan
    )  # subject 1's first row, and a later one of subject 2
    res = quantinact(VISITS, visits, id="id", t0=3650).fit(n_perturb=0)
    assert list(res.ipcw.index) == list(range(2, 313))
    assert "missing values in: bili (1)" in str(res.summary())


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_start_stop_rows_without_id_warn(order):
    with pytest.warns(QuantInactWarning, match="pass id="):
        quantinact(VISITS, real_data("pbcseq")[order], t0=3650)


@quiet
@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("meno", "not observed over the whole window.*meno = 0 between"),
        ("age", "the lowest fifth of age"),
        ("meno + nodes", "effective events"),
    ],
)
def test_covariates_that_decide_when_subjects_are_seen_warn(df, terms, message):
    with pytest.warns(QuantInactWarning, match=message):
        quantinact(AGE + terms, df, start=45, t0=80).fit(n_perturb=0)
