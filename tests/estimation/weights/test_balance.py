"""The default weights under delayed entry, and the checks of any such weights."""

import pickle
import re
from dataclasses import replace

import balance as study
import numpy as np
import pandas as pd
import pytest
from common import listening, simulate
from helpers import assert_rate, from_r
from numpy.testing import assert_allclose, assert_array_equal
from persistence.make_version_2 import FOLDER
from persistence.make_version_3 import FOLDER as VERSION_3
from scipy import special

from qinact import QuantInact, QuantInactResults, QuantInactWarning, quantinact, time_lost
from qinact.estimation.weights import balance, moments

quiet = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
AGE = "Surv(age, age + years, death) ~ "
LEFT = "Surv(entry, time, status) ~ "
WINDOW = {"start": 45, "t0": 80}
KINDS = ["fit", "fit_risk", "fit_mean"]
SIZES = {"size": ["<=20", "20-50", ">50"]}


def cohort(n=3000, seed=0, name="normal z"):
    return study.cohort(np.random.default_rng(seed), study.SETTINGS[name], n)


def fit(terms, data, kind="fit_risk", n_perturb=0, **options):
    model = quantinact(LEFT + terms, data, **WINDOW | options)
    return getattr(model, kind)(n_perturb=n_perturb, rng=1)


def by_level(model, levels):
    """Each level's risk, mean and quartiles, from three kinds of fit."""
    fits = [model.fit_risk(n_perturb=0), model.fit_mean(n_perturb=0)]
    fits += [model.fit(q, n_perturb=0) for q in (0.25, 0.5, 0.75)]
    return np.column_stack([each.predict(levels) for each in fits])


@quiet
@pytest.mark.parametrize("terms", ["size", "C(size, Sum)", "0 + size"])
@pytest.mark.parametrize(
    ("case", "status", "options"),
    [
        ("plain", "death", {}),
        ("weights", "death", {"weights": "w"}),
        ("cause", "death * (2 - recur)", {"cause": 1}),
    ],
)
def test_one_factor_is_survfit(df, terms, case, status, options):
    df = df.assign(w=1 + df["pid"] % 7 / 3)
    formula = f"Surv(age, age + years, {status}) ~ {terms}"
    expected = [from_r(f"limit_{case}_{level}")["value"] for level in (1, 2, 3)]
    found = by_level(quantinact(formula, df, **WINDOW, **options), SIZES)
    assert_allclose(found, expected, rtol=0, atol=1e-8)


@quiet
@pytest.mark.parametrize("options", [{}, {"resolution": 0.5, "rounding": "nearest"}])
def test_crossed_factors_agree_with_time_lost(options):
    data = cohort().eval("high = z > 0")
    if options:
        data[["entry", "time"]] = np.round(data[["entry", "time"]] * 2) / 2
    levels = {"x": [0, 0, 1, 1], "high": [False, True] * 2}
    model = quantinact(LEFT + "x * high", data, **WINDOW, **options)
    table = time_lost(LEFT + "x + high", data, **WINDOW, **options, n_perturb=20, rng=1)
    expected = table.summary_frame()["estimate"].to_numpy().reshape(4, 5)
    assert_allclose(by_level(model, levels), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_additive_terms_are_within_a_standard_error_of_full_strata(df, kind):
    default, strata = (
        getattr(
            quantinact(AGE + "node_positive + grade", df, start=45, t0=75, **o), kind
        )(rng=1)
        for o in ({}, {"censor_strata": ["node_positive", "grade"]})
    )
    assert (np.abs(default.params - strata.params) < strata.bse).all()


def test_the_weights_add_up_to_the_cohort():
    data = cohort(20_000)
    res = fit("x + z", data)
    inside = data.query("time > 45")
    for column in (np.ones(len(inside)), inside["x"], inside["z"]):
        total = res.ipcw.to_numpy() @ column
        assert total / len(inside) == pytest.approx(column.mean(), abs=0.002)


@quiet
@pytest.mark.parametrize("kind", KINDS)
def test_codings_names_and_arrays_give_one_fit(kind):
    data = cohort(1500).assign(third=lambda d: d["family"] % 3)
    base = fit("C(third) + z", data, kind, 10)
    renamed = data.rename(columns={"z": "x0"}).sample(frac=1, random_state=0)
    other = fit("I(50 - 7 * x0) + C(third, Helmert)", renamed, kind, 10)
    assert_allclose(other.fittedvalues.sort_index(), base.fittedvalues, rtol=1e-7)
    assert_allclose(7 * other.bse.iloc[-1], base.bse["z"], rtol=1e-4)
    exog = pd.get_dummies(data["third"], dtype=float).assign(z=data["z"])
    model = QuantInact(data["time"], exog, data["status"], entry=data["entry"], **WINDOW)
    arrays = getattr(model, kind)(n_perturb=0)
    assert_allclose(arrays.fittedvalues, base.fittedvalues, rtol=1e-7)


@quiet
def test_the_choice_among_many_pairs_does_not_depend_on_coding_or_order():
    noise = np.random.default_rng(1).normal(size=(2, 2000))
    data = cohort(2000).assign(
        a=lambda d: noise[0, d.index],
        b=lambda d: noise[1, d.index],
        day=lambda d: d["family"] % 7,
    )
    base = fit("x + z + a + b + C(day)", data, t0=75)
    days = pd.get_dummies(data["day"], prefix="day", drop_first=True, dtype=float)
    shuffled = data.join(days).sample(frac=1, random_state=0)
    terms = " + ".join([*days, "I(1e4 * b)", "I(3 - a)", "z", "I(1 - x)"])
    assert_allclose(fit(terms, shuffled, t0=75).ipcw.sort_index(), base.ipcw, rtol=1e-7)


@quiet
def test_the_weights_keep_a_pair_right_that_is_not_tied_to_entry(monkeypatch):
    monkeypatch.setattr(balance, "FINE_PRIOR", 0)
    monkeypatch.setattr(balance, "REFINEMENT_PRIOR", 0)
    data = cohort(4000).eval("a = family % 2").eval("b = family // 2 % 2")
    inside = data.query("time > 45")
    is_both = inside["a"] * inside["b"]
    total = fit("a + b + z", data, t0=72).ipcw @ is_both
    assert total == pytest.approx(is_both.sum(), rel=0.002)


@quiet
def test_the_weights_keep_the_total_of_the_true_risks_right(monkeypatch):
    for penalty in ("FINE_PRIOR", "REFINEMENT_PRIOR"):
        monkeypatch.setattr(balance, penalty, 0)
    monkeypatch.setattr(balance, "RIDGE", 1e-6)
    data = cohort(20_000, name="skewed")
    risks = -np.expm1(-data.query("time > 45")["rate"] / 10)
    total = fit("x + z", data, t0=72).ipcw @ risks
    assert total == pytest.approx(risks.sum(), rel=1e-3)


@quiet
def test_a_weight_of_three_is_three_rows():
    data = cohort(1500).assign(count=lambda d: 1 + 2 * (d["family"] % 4 == 0))
    repeated = data.loc[data.index.repeat(data["count"])].reset_index(drop=True)
    weighted = fit("x + z", data, weights="count")
    assert_allclose(weighted.params, fit("x + z", repeated).params, atol=1e-8)


@quiet
def test_sparse_moments_give_the_same_fit_as_dense_ones(monkeypatch):
    data = cohort(6000).assign(centre=lambda d: d["family"] % 60)
    with_sparse = fit("C(centre) + z", data, n_perturb=5, t0=72)
    monkeypatch.setattr(moments, "WIDE", 1000)
    dense = fit("C(centre) + z", data, n_perturb=5, t0=72)
    assert_allclose(with_sparse.ipcw, dense.ipcw, rtol=1e-6)
    assert_allclose(with_sparse.perturbed_params, dense.perturbed_params, atol=1e-4)


def test_a_replicate_is_nearly_the_fit_with_its_multipliers_as_weights():
    data = cohort(8000)
    res = fit("x + z", data, "fit")
    horizon = res.study.horizon(80)
    rows = horizon.subjects.rows
    xi = np.random.default_rng(1).uniform(0.7, 1.3, len(rows))
    inside = data.query("time > 45").assign(w=0.0)
    inside.iloc[rows, -1] = xi
    refitted = fit("x + z", inside, "fit", weights="w").ipcw.to_numpy()[
        rows[horizon.rows]
    ]
    refitted, replicate = refitted * xi.mean(), horizon.weighting(xi[None])[0]
    fixed = horizon.weights * xi[horizon.rows]
    assert np.std(replicate / refitted) < 0.4 * np.std(fixed / refitted)


def test_grids_tests_plots_workers_and_files_use_the_same_weights():
    model = quantinact(LEFT + "x + z", cohort(), start=45, t0=75)
    res = model.fit(n_perturb=200, rng=1)
    cell = model.fit_grid([0.4, 0.5], [70, 75], n_perturb=200, rng=1, n_jobs=2)[75, 0.5]
    assert_allclose(cell.perturbed_params, res.perturbed_params, atol=1e-8)
    text = " ".join(str(res.summary()).split())
    assert "Censoring model: balanced" in text and "sample's mix of covariates" in text
    loaded = pickle.loads(pickle.dumps(res))
    assert loaded.score_test("z") == res.score_test("z")
    assert loaded.fit_test().pvalue == res.fit_test().pvalue
    assert_array_equal(loaded.model.fit(n_perturb=0).ipcw, res.ipcw)
    assert len(loaded.plot_censoring().axes[0].lines) >= 3


@quiet
def test_a_version_2_fit_keeps_its_cox_models_and_a_new_fit_does_not():
    old = QuantInactResults.load(FOLDER / "entry_grid.pickle")[75, 0.4]
    weights = np.sort(old.ipcw[old.ipcw > 0])
    assert_allclose(np.sort(old._results._horizon().weights), weights, rtol=1e-9)
    assert "balanced" in str(old.model.fit(rng=1).summary())
    assert re.search("Censoring model: +Cox", str(old.summary()))
    assert "Fit the model again." in " ".join(str(old.summary()).split())


@quiet
def test_a_version_3_fit_keeps_its_balanced_weights_and_a_new_fit_does_not():
    old = QuantInactResults.load(VERSION_3 / "balanced.pickle")
    new = old.model.fit(n_perturb=0)
    assert not np.allclose(new.ipcw, old.ipcw, rtol=1e-3)
    for res in (old, new, pickle.loads(pickle.dumps(old))):
        weights = np.sort(res.ipcw[res.ipcw > 0])
        assert_allclose(np.sort(res._results._horizon().weights), weights, rtol=1e-9)
        assert res.estimate.weight_model.is_balanced
    assert old.plot_censoring().legends[0].texts[0].get_text().startswith("Chance")


def test_the_summary_of_a_version_3_fit_names_its_balanced_weights():
    old = QuantInactResults.load(VERSION_3 / "balanced.pickle")
    assert re.search("Censoring model: +balanced", str(old.summary()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "x alone",
        "lognormal z",
        "sampling weights",
        "z rises with entry if x is 1, else falls",
    ],
)
def test_slopes_are_unbiased_and_covered(name):
    setting = replace(study.SETTINGS[name], n=5000)
    runs = simulate(study.one_sample, 40, [0], setting, 50, n_jobs=1)
    error, se = runs[:, 0] - study.truth(name), runs[:, 1]
    assert np.abs(error.mean(axis=0) / error.std(axis=0)).max() < 3.3 / np.sqrt(40)
    assert_rate(np.abs(error) <= 1.96 * se, 0.95)
    assert runs[:, 3].mean() > 0.5  # the effective share of the events


def test_the_default_finds_the_true_risk_where_named_cox_models_warn():
    data = cohort(100_000, name="x alone")
    res = fit("x", data)
    assert_allclose(res.params, [special.logit(-np.expm1(-0.7)), 0], atol=0.08)
    remedy = "lose track of the subjects with x = .*Leave out censor_formula"
    with pytest.warns(QuantInactWarning, match=remedy):
        assert fit("x", data, censor_formula="x").params["x"] > 0.12


def test_a_thin_level_is_named_with_its_ages_and_a_window_that_works(df):
    thin = r"thin with hormon = 1 between 45 and .*With start=(\d+) and t0=(\d+)"
    with pytest.warns(QuantInactWarning, match=thin) as caught:
        res = quantinact(AGE + "hormon", df, **WINDOW).fit(rng=1)
    assert res.params["hormon"] == pytest.approx(0.11, abs=0.005)
    start, t0 = map(float, re.search(thin, str(caught[0].message)).groups())
    with listening() as heard:
        quantinact(AGE + "hormon", df, start=start, t0=t0).fit(rng=1)
    assert not heard


def test_a_window_that_cannot_be_balanced_names_one_that_can():
    data = cohort(6000)
    data = data[(data["z"] < 0) | (data["entry"] > 52)]
    message = r"highest fifth of z between 45 and 52.*With start=(\d+) and t0=(\d+)"
    with listening() as heard:
        fit("x + z", data)
    start, t0 = map(float, re.search(message, heard[0]).groups())
    assert 52 < start < 56
    assert np.isfinite(fit("x + z", data, start=start, t0=t0).params).all()


def test_a_count_whose_high_values_enter_late_warns_and_names_a_window_that_works():
    data = cohort(8000, name="x alone")
    mean = np.exp((data["entry"] - 60) / 12)
    counts = np.random.default_rng(0).negative_binomial(1, 1 / (1 + mean))
    message = r"highest values of count between 4\d.*With start=(\d+) and t0=(\d+)"
    with listening() as heard:
        fit("count", data.assign(count=counts), "fit_mean")
    start, t0 = map(float, re.search(message, heard[0]).groups())
    # Neither of these warns.
    fit("count", data.assign(count=counts), "fit_mean", start=start, t0=t0)
    fit(
        "count",
        data.assign(count=np.random.default_rng(0).permutation(counts)),
        "fit_mean",
    )


@pytest.mark.parametrize("seed", range(8))
def test_covariates_that_add_up_to_the_age_at_entry_are_refused_or_doubted(seed):
    data = cohort(seed=seed).eval("onset = 25 * z").eval("duration = entry - onset")
    try:
        with listening() as heard:
            fit("onset + duration", data)
    except ValueError as error:
        heard = [str(error)]
    assert "The weights cannot be balanced" in heard[0]


@pytest.mark.slow
def test_entry_that_depends_on_an_interaction_does_not_bias_an_additive_fit():
    name = "z rises with entry if x is 1, else falls"
    res = fit("x + z", cohort(150_000, name=name), "fit_mean", n_perturb=30)
    assert (
        np.abs(res.params.iloc[1:] - study.truth(name)[1]) < 3 * res.bse.iloc[1:]
    ).all()


def test_a_number_whose_middle_enters_late_keeps_its_share_of_the_cohort():
    data = cohort(40_000, name="the middle half of z enters late")
    res = fit("z", data, t0=78)
    inside = data.query("time > 45")
    is_middle = inside["z"].between(*inside["z"].quantile([0.4, 0.6]))
    is_early = (inside["time"] < 58) & (inside["status"] == 1)
    true = -np.expm1(-inside["rate"] * (13 / 35) ** 2.5)[is_middle].sum()
    assert res.ipcw[is_middle].sum() == pytest.approx(is_middle.sum(), rel=0.03)
    assert res.ipcw[is_middle & is_early].sum() == pytest.approx(true, rel=0.3)


@pytest.mark.slow
def test_a_covariate_that_is_tied_to_entry_only_at_a_numbers_ends_keeps_its_slope():
    name = "the middle half of z enters late"
    res = fit("x + z", cohort(600_000, name=name), n_perturb=50)
    assert abs(res.params["x"] - study.truth(name)[0, 0]) < 3 * res.bse["x"]


@pytest.mark.slow
def test_a_tie_to_entry_that_flips_at_a_numbers_median_biases_by_under_half_an_sd():
    def slope(rng, n=8000):
        x, z = rng.choice([-1, 1], n), rng.normal(size=n)
        entry = (1.4 * special.ndtr(x * np.sign(z) + rng.normal(size=n)) - 0.4).clip(0)
        time = np.exp(rng.logistic(0.5 - 0.7 * x - 0.7 * z))
        data = pd.DataFrame(
            {"x": x, "z": z, "entry": entry, "status": time < entry + 0.5}
        )
        data = data.assign(time=np.minimum(time, entry + 0.5))[time > entry]
        return quantinact(LEFT + "x + z", data, t0=1).fit_risk(n_perturb=0).params["z"]

    slopes = simulate(slope, 200, [0], n_jobs=1)
    assert abs(slopes.mean() - 0.7) < slopes.std() / 2


def test_an_extreme_value_does_not_hide_another_numbers_thin_tail():
    data = cohort(20_000, name="z is V-shaped in entry")
    data = data.assign(u=np.random.default_rng(0).normal(size=len(data)))
    data.loc[data.query("entry < 45 and time > 55").index[0], "u"] = 200
    with listening() as heard:
        fit("x + z + u", data)
    assert "highest value of u" in heard[0]
    assert "the highest values of z" in heard[1]


def test_a_number_whose_middle_is_unseen_is_named():
    data = cohort(6000)
    data = data[(data["z"].abs() > 1) | (data["entry"] > 60)]
    with listening() as heard:
        fit("z", data)
    assert re.search(
        "Nobody is at risk with the middle fifth of z between 45 and 6", heard[0]
    )


@pytest.mark.parametrize(("value", "end"), [(999, "highest"), (-99, "lowest")])
def test_one_extreme_value_is_named_as_the_cause(df, value, end):
    df = df.assign(x=np.log1p(df["nodes"]))
    df.loc[df.query("death == 0 and 55 < age < 60 and years < 5").index[0], "x"] = value
    with listening() as heard:
        quantinact(AGE + "x + size", df, start=50, t0=75).fit_risk(n_perturb=0)
    assert heard[0].startswith(f"The one subject with the {end} value of x holds")


@pytest.mark.parametrize(
    ("terms", "level"), [("size", "size = <=20"), ("a + b", "a = 0, b = 0")]
)
def test_a_level_that_is_unseen_late_is_the_first_thing_told_in_any_coding(
    df, terms, level
):
    df = df.assign(a=1 * (df["size"] == "20-50"), b=1 * (df["size"] == ">50"))
    df = df.query("size != '<=20' or age + years < 68")
    model = quantinact(f"{AGE}{terms} + np.log1p(pgr)", df, start=50, t0=75)
    unseen = f"^Some subjects are not observed.* with {level} between 67.9 and 75"
    with pytest.warns(QuantInactWarning, match=unseen):
        model.fit(n_perturb=0)
    with pytest.raises(ValueError, match=unseen):
        model.fit_risk(n_perturb=0)


@quiet
def test_columns_that_nobody_has_together_get_the_weights_of_the_same_model_as_a_factor():
    data = (
        cohort(4000).eval("a = 1 * (family % 5 == 0)").eval("b = 1 * (family % 5 == 1)")
    )
    data["either"] = data["a"] + 2 * data["b"]
    as_factor = fit("C(either) + x + z", data, t0=75).ipcw
    for terms in ("a + b", "I(either > 0) + I(either > 1)"):
        assert_allclose(fit(f"{terms} + x + z", data, t0=75).ipcw, as_factor, rtol=1e-7)


@pytest.mark.parametrize(
    ("unseen", "who"),
    [("z > 1.4", "the highest 2% of z"), ("a == 1 and b == 1", "a = 1 and b = 1")],
)
def test_a_tail_or_a_cell_that_is_unseen_early_is_named_with_a_window_that_works(
    unseen, who
):
    data = (
        cohort(12_000).eval("a = 1 * (family % 3 == 0)").eval("b = 1 * (family % 4 == 0)")
    )
    fit("a + b + z", data, t0=78)
    data = data[~data.eval(f"({unseen}) and entry < 62")]
    with listening() as heard:
        fit("a + b + z", data, t0=78)
    (message,) = heard
    assert f"Nobody is at risk with {who} between 45 and 62" in message
    start, t0 = map(float, re.search(r"With start=(\d+) and t0=(\d+)", message).groups())
    fit("a + b + z", data, start=start, t0=t0)


def test_the_last_recruits_are_no_tail_though_they_are_hardly_seen():
    data = cohort(20_000, name="x alone")
    data["year"] = np.random.default_rng(0).uniform(0, 12, len(data))
    closes = data["entry"] + 12 - data["year"]
    data = data.assign(
        time=np.minimum(data["time"], closes),
        status=data["status"] * (data["time"] <= closes),
    )
    res = fit("year", data, "fit_mean", 50, start=48, t0=70)
    assert abs(res.tvalues["year"]) < 3


def test_clusters_that_are_seen_at_ages_of_their_own_are_warned_of():
    data = cohort(6000, name="x alone").eval("band = entry // 3")
    data["time"], data["status"] = (
        np.minimum(data["time"], data["entry"] + 5),
        data.eval("status * (time <= entry + 5)"),
    )
    options = {"start": 46, "t0": 70, "n_perturb": 30}
    with pytest.warns(QuantInactWarning, match="clusters are seen at different times"):
        fit("x", data, groups="band", **options)
    fit("x", data, groups=data["family"] % 10, **options)


def test_an_intercept_alone_has_the_pooled_weights(df):
    default, pooled = (
        quantinact(AGE + "1", df, **WINDOW, **options).fit(n_perturb=20, rng=1)
        for options in ({}, {"censor_formula": "1"})
    )
    assert_array_equal(default.ipcw, pooled.ipcw)
    assert_array_equal(default.perturbed_params, pooled.perturbed_params)
