"""``precision`` and ``mc_error``."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, real_data, said
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qinact import (
    QuantInactWarning,
    datasets,
    pool,
    quantinact,
    ratio_table,
    simulation,
    subgroup_table,
    time_lost,
)
from qinact.estimation import replication
from qinact.steps import replicate

GROUPS = "Surv(years, death) ~ size"
KINDS = ["fit", "fit_risk", "fit_mean"]
PATIENTS = pd.DataFrame({"node_positive": [0, 1], "age": 50, "size": "<=20"})


@pytest.fixture(scope="module")
def model():
    return quantinact(FORMULA, datasets.load_rotterdam(), t0=10)


@pytest.fixture(scope="module")
def precise(model):
    return model.fit(precision=0.01, rng=1)


def size_of(fit):
    return len(fit.perturbed_params)


def test_the_default_is_400_plain_replicates(model, res):
    assert_array_equal(model.fit(n_perturb=400, rng=1).bse, res.bse)
    assert_allclose(res.bse, res.perturbed_params.std())
    assert re.search(r"Largest MC error: 4\.0% Precision asked: none", said(res))


def test_the_error_of_plain_replicates_follows_from_their_kurtosis(res):
    squares = (res.perturbed_params - res.perturbed_params.mean()) ** 2
    kurtosis = (squares**2).mean() / squares.mean() ** 2
    assert_allclose(res.mc_error, np.sqrt((kurtosis - 1) / 1600), rtol=0.01)
    assert list(res.mc_error.index) == list(res.params.index)


def test_a_precision_keeps_the_estimate_and_adds_the_usual_replicates(precise, res):
    assert_array_equal(precise.params, res.params)
    assert_allclose(precise.perturbed_params[:400], res.perturbed_params, rtol=1e-9)
    assert precise.mc_error.max() <= 0.01
    assert size_of(precise) < 2500  # plain replicates would need 5,000
    assert f"Replicates: {size_of(precise)}" in said(precise)
    assert "Precision asked: 1%" in said(precise)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("precision", [None, 0.02])
@pytest.mark.slow
def test_mc_error_is_the_variation_over_seeds(kind, precision):
    data = simulation.weibull_trial(200, rng=0)
    fit = getattr(quantinact("Surv(time, status) ~ group", data, t0=6), kind)
    fits = [fit(precision=precision, rng=seed) for seed in range(40)]
    errors = np.array([each.bse for each in fits])
    seen = errors.std(axis=0, ddof=1) / errors.mean(axis=0)
    ratios = np.mean([each.mc_error for each in fits], axis=0) / seen
    assert np.all((ratios > 1 / 1.5) & (ratios < 1.5))
    assert precision is None or seen.max() < 1.3 * precision


def test_without_censoring_a_risk_has_the_variance_of_the_bayesian_bootstrap():
    data = pd.DataFrame({"time": np.arange(1, 301), "status": 1})
    table = time_lost(
        "Surv(time, status) ~ 1", data, t0=90.5, q=[], precision=0.002, rng=1
    )
    error = table.summary_frame()["se"].iloc[0]
    assert error == pytest.approx(np.sqrt(0.3 * 0.7 / 301), rel=3 * 0.002)


def exact_error(values, q):
    """Without censoring, the weight below an order statistic has a beta distribution."""
    n = len(values)
    ranks = np.arange(1, n)
    chances = np.diff(np.r_[0, stats.beta.sf(q, ranks, n - ranks), 1])
    return np.sqrt(np.cov(np.sort(values), aweights=chances, ddof=0))


def test_a_median_has_the_error_of_its_exact_replicates():
    lost = np.random.default_rng(0).uniform(0.1, 9.9, 1501)
    model = quantinact("Surv(time, status) ~ 1", {"time": 10 - lost, "status": 1}, t0=10)
    errors = [model.fit(precision=0.01, rng=seed).bse.iloc[0] for seed in range(16)]
    assert np.mean(errors) == pytest.approx(
        exact_error(np.log(lost), 0.5), rel=3 * 0.01 / 4
    )


def beside_a_gap(z, n=401):
    """Three arms. In the middle one, a gap lies z standard deviations above the median."""
    rng = np.random.default_rng(0)
    lost = rng.uniform(1, 1.2, (3, n))
    lost[1, int(n / 2 + z * np.sqrt(n) / 2) :] += 2
    data = {"time": 10 - lost.ravel(), "status": 1, "arm": np.repeat([0, 1, 2], n)}
    return pd.DataFrame(data), lost[1]


@pytest.mark.parametrize("route", ["fit", "time_lost"])
@pytest.mark.slow
def test_a_fit_does_not_stop_before_it_draws_the_rare_jump_across_a_gap(route):
    """One replicate in 600 jumps, so half of the seeds have no jump in their first 400."""
    data, lost = beside_a_gap(3)
    formula = "Surv(time, status) ~ C(arm)"
    for seed in range(5):
        drawn = {"precision": 0.1, "rng": seed}
        if route == "fit":
            fit = quantinact(formula, data, t0=10).fit(**drawn)
            error = fit.t_test([1, 1, 0]).sd.item() / exact_error(np.log(lost), 0.5)
        else:
            data.loc[:: len(lost), ["time", "status"]] = (
                11,
                0,
            )  # so that someone reaches t0
            frame = time_lost(formula, data, t0=10, q=0.5, **drawn).summary_frame()
            error = frame.loc[(10, 1, "q0.5"), "se"] / exact_error(lost[1:], 0.5)
        assert error == pytest.approx(1, abs=3 * 0.1)


def test_a_jump_that_is_too_rare_to_measure_is_warned_of(monkeypatch):
    monkeypatch.setattr(replicate, "PATIENCE", 400)
    model = quantinact("Surv(time, status) ~ C(arm)", beside_a_gap(3.8)[0], t0=10)
    with pytest.warns(
        QuantInactWarning, match=r"of 'C\(arm\)\[T.1\]', which.*gap in the times"
    ):
        fit = model.fit(precision=0.01, rng=1)
    assert np.abs(fit.perturbed_params - fit.params).max(axis=None) < 0.1  # none jumped
    assert fit.mc_error.iloc[1] > 0.2


@pytest.mark.slow
def test_contrasts_of_paired_groups_reach_the_precision_too():
    first = real_data("gbsg").reset_index(names="patient").assign(arm=0)
    factors = np.exp(np.random.default_rng(0).normal(0.02, 0.05, len(first)))
    second = first.assign(arm=1, time=first["time"] * factors)
    pairs = pd.concat([first, second], ignore_index=True)
    options = {"t0": 1500, "groups": "patient", "precision": 0.02}
    tables = [
        time_lost("Surv(time, status) ~ arm", pairs, rng=seed, **options)
        for seed in range(30)
    ]
    errors = pd.DataFrame(table.contrasts()["difference_se"] for table in tables)
    assert (errors.std() / errors.mean()).max() < 1.3 * 0.02


def test_every_result_uses_the_better_covariance(precise):
    assert np.abs(precise.bse / precise.perturbed_params.std() - 1).max() > 0.002
    error = precise.bse["node_positive"]
    assert_allclose(np.sqrt(np.diag(precise.cov_params())), precise.bse)
    assert_allclose(precise.t_test("node_positive").sd, error)
    wald = precise.wald_test("node_positive", scalar=True)
    assert_allclose(wald.pvalue, precise.pvalues["node_positive"])
    limits = np.exp(precise.conf_int().loc["node_positive"])
    compared = precise.compare(PATIENTS[1:], PATIENTS[:1])
    assert_allclose(compared[["ratio_lower", "ratio_upper"]].iloc[0], limits)
    averaged = precise.compare_average({"node_positive": 1}, {"node_positive": 0})
    assert_allclose(averaged[["ratio_lower", "ratio_upper"]].iloc[0], limits)
    row = ratio_table(precise, terms="node_positive").to_frame().iloc[-1]
    assert_allclose(row[["lower", "upper"]].astype(float), limits)
    x = np.array([1, 0, 0, 1, 50])
    linear = precise.get_prediction(PATIENTS[1:], which="linear").summary_frame()
    assert_allclose(linear["se"], np.sqrt(x @ precise.cov_params() @ x))


@pytest.mark.parametrize(("kind", "measure"), [("fit_mean", "mean"), ("fit", "q0.5")])
def test_a_saturated_fit_and_time_lost_agree(df, kind, measure):
    drawn = {"precision": 0.01, "rng": 1}
    table = time_lost(GROUPS, df, t0=10, q=0.5, **drawn)
    fit = getattr(quantinact(GROUPS, df, t0=10, censor_strata="size"), kind)(**drawn)
    rows = table.summary_frame().xs(measure, level="measure")
    predicted = fit.get_prediction({"size": list(rows.index.unique("group"))})
    assert_allclose(predicted.summary_frame()["se"], rows["se"], rtol=0.03)
    assert table.mc_error.max() <= 0.01
    assert table.mc_error.index.equals(table.summary_frame().index)


@pytest.mark.parametrize("kind", KINDS)
def test_codings_and_units_give_one_covariance(df, kind):
    # With no ties to order, and enough replicates to stop at once, both have the same draws.
    df = df.assign(years=df["years"] + df["pid"] * 1e-7)
    drawn = {"precision": 0.05, "n_perturb": 400, "rng": 1}
    other = "Surv(years, death) ~ I(age * 1e4) + C(size, Sum) + I(1 - node_positive)"
    errors = [
        getattr(quantinact(formula, df, t0=10), kind)(**drawn)
        .get_prediction(PATIENTS)
        .summary_frame()["se"]
        for formula in (FORMULA, other)
    ]
    assert_allclose(*errors, rtol=1e-5)


def test_the_result_depends_on_the_seed_alone(model, df, monkeypatch):
    monkeypatch.setattr(replication, "BLOCK_ELEMENTS", 2**17)
    calls = [
        lambda **drawn: model.fit(**drawn).bse,
        lambda **drawn: model.fit_grid([0.4, 0.6], [8, 10], **drawn).bse,
        lambda **drawn: time_lost(GROUPS, df, t0=[5, 8], **drawn).contrasts(),
    ]
    for call in calls:
        one, two = (call(precision=0.02, rng=1, n_jobs=n) for n in (1, 2))
        assert_array_equal(one, two)


def test_a_cell_is_the_fit_with_as_many_replicates(model):
    grid = model.fit_grid([0.25, 0.5], [8, 10], precision=0.02, rng=1)
    cell = grid[10, 0.5]
    assert size_of(cell) >= 750  # for the bands
    alone = model.fit(precision=0.02, n_perturb=size_of(cell), rng=1)
    assert_allclose(cell.bse, alone.bse, rtol=1e-8)
    assert_allclose(grid.mc_error.loc[(10, 0.5)], alone.mc_error, rtol=1e-6)
    assert_allclose(np.diag(grid.cov_params()), grid.bse.to_numpy().ravel() ** 2)
    assert grid.mc_error.max(axis=None) <= 0.02
    assert "Monte Carlo error of up to 1." in said(grid)


def test_without_a_control_plain_replicates_reach_the_precision(model, monkeypatch):
    monkeypatch.setattr(replicate, "MOST_INFLUENCES", 0)
    cell = model.fit_grid([0.25, 0.5], precision=0.02, rng=1)[10, 0.5]
    assert_allclose(cell.bse, cell.perturbed_params.std())
    assert cell.mc_error.max() <= 0.02


def test_a_saved_fit_keeps_its_covariance_and_errors(precise, df):
    loaded = pickle.loads(pickle.dumps(precise))
    assert_array_equal(loaded.cov_params(), precise.cov_params())
    assert_array_equal(loaded.mc_error, precise.mc_error)
    assert said(loaded) == said(precise)
    table = time_lost(GROUPS, df, t0=10, precision=0.03, rng=1)
    loaded = pickle.loads(pickle.dumps(table))
    assert loaded.mc_error.equals(table.mc_error)
    assert_array_equal(loaded.contrasts(), table.contrasts())


def test_pooling_uses_each_fits_covariance(df):
    rng = np.random.default_rng(0)
    fits = [
        quantinact(
            FORMULA, df.assign(age=df["age"] + rng.normal(0, 3, len(df))), t0=10
        ).fit(precision=0.02, rng=seed)
        for seed in range(3)
    ]
    within = np.mean([fit.bse**2 for fit in fits], axis=0)
    between = np.var([fit.params for fit in fits], axis=0, ddof=1)
    pooled = pool(fits)
    assert_allclose(pooled.bse**2, within + 4 / 3 * between)
    assert pooled.mc_error.max() < 0.02 / np.sqrt(3)
    assert "Precision asked: 2%" in said(pooled)


@pytest.mark.slow
def test_a_pooled_mc_error_allows_for_the_noise_that_one_seed_shares(df):
    df, rng = df[::6], np.random.default_rng(0)
    sets = [df.assign(age=rng.permutation(df["age"])) for _ in range(8)]
    models = [quantinact("Surv(years, death) ~ age + meno", each, t0=8) for each in sets]
    pooled = [
        pool([m.fit(n_perturb=100, rng=seed) for m in models]) for seed in range(40)
    ]
    errors = pd.DataFrame(fit.bse for fit in pooled)
    claimed = pd.DataFrame(fit.mc_error for fit in pooled).mean()
    assert (claimed / (errors.std() / errors.mean())).between(1 / 1.5, 1.5).all()


def test_subgroups_are_refitted_to_the_same_precision(model, df):
    drawn = {"precision": 0.01, "rng": 1}
    table = subgroup_table(model.fit(**drawn), "node_positive", by="meno", data=df)
    limits = table.to_frame()[["lower", "upper"]].dropna().iloc[-2].astype(float)
    crossed = quantinact(f"{FORMULA} + meno * node_positive", df, t0=10).fit(**drawn)
    width = np.diff(crossed.conf_int().loc["node_positive"])
    assert_allclose(np.diff(np.log(limits)), width, rtol=0.005)


def test_percentile_limits_say_that_they_are_not_steadied(model):
    fit = model.fit_mean(precision=0.01, rng=1)
    with pytest.warns(QuantInactWarning, match="Percentile limits.*n_perturb=3000"):
        fit.conf_int(method="percentile")
    model.fit_mean(precision=0.01, n_perturb=3000, rng=1).conf_int(method="percentile")


def test_a_precision_out_of_reach_warns_early_of_one_that_can_be_reached():
    data = simulation.weibull_trial(100, rng=0)
    model = quantinact("Surv(time, status) ~ group", data, t0=6)
    with pytest.warns(QuantInactWarning, match="out of reach") as caught:
        fit = model.fit_mean(precision=1e-5, rng=1)
    (message,) = (str(each.message) for each in caught)
    assert size_of(fit) == 20_000
    assert "out of reach" in said(fit)
    advised = float(re.search(r"about precision=([\d.]+)\.", message)[1])
    again = model.fit_mean(precision=advised, rng=2)
    assert again.mc_error.max() <= advised
    assert size_of(again) > 50_000  # so the advice wastes little of the limit


def test_bands_that_would_need_too_many_replicates_are_refused_at_once(model):
    with pytest.raises(ValueError, match="bands.*300,000 replicates.*precision=0.0018"):
        model.fit_grid([0.4, 0.6], precision=0.001)


@pytest.mark.parametrize("value", [0, 1, -0.01, "1%", True, np.nan, [0.01]])
def test_a_precision_is_a_small_share(model, value):
    with pytest.raises(ValueError, match="such as 0.01 for 1%"):
        model.fit(precision=value)


def test_a_precision_and_mc_error_need_replicates(model):
    with pytest.raises(ValueError, match="n_perturb=0 asks for none"):
        model.fit(precision=0.01, n_perturb=0)
    with pytest.raises(ValueError, match="n_perturb"):
        _ = model.fit(n_perturb=0).mc_error


def test_the_progress_bar_counts_toward_what_is_needed(model, precise, capsys):
    model.fit(precision=0.01, rng=1, progress=True)
    counts = re.findall(r"(\d+)/(\d+) ", capsys.readouterr().err)
    counts = [(int(done), int(total)) for done, total in counts]
    assert any(done == 400 and total > 1000 for done, total in counts)
    assert counts[-1] == (size_of(precise),) * 2
