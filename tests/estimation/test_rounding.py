"""Times in whole months or years."""

import numpy as np
import pandas as pd
import pytest
from helpers import highs_loss, landmark_rows, loss, said
from numpy.testing import assert_allclose
from persistence.make_version_3 import FOLDER

from qinact import QuantInactResults, QuantInactWarning, quantinact, simulation
from qinact.estimation import rounding
from qinact.estimation.solvers.interval_regression import IntervalRegression
from qinact.estimation.solvers.regression import Rows
from qinact.estimation.solvers.response import Response

FORMULA = "Surv(time, death) ~ node_positive + age"
DOWN = {"t0": 10, "resolution": 1, "rounding": "down"}


@pytest.fixture
def yearly(df):
    return df.assign(time=np.floor(df["years"]))


@pytest.mark.parametrize("step", [2, 0.3, 0.01])
@pytest.mark.parametrize("q", [0.1, 0.5])
def test_fits_reach_the_loss_of_highs_on_many_points_an_interval(step, q):
    rng, m, points = np.random.default_rng(0), 40, 50
    x = np.column_stack([np.ones(m), rng.normal(size=(m, 2))])
    lower = np.floor(rng.uniform(0, 8, m) / step) * step + 1e-9
    response = Response(np.log(lower + step / 2), np.log([lower, lower + step]))
    weights = rng.exponential(size=(2, m))
    fit = IntervalRegression(Rows(x, response, weights[0]), q)
    (replicate,), converged = fit.refit(weights[1:])
    assert fit.converged and converged.all()
    y = np.log(lower[:, None] + step * (np.arange(points) + 0.5) / points).ravel()
    for w, params in zip(weights, [fit.params, replicate], strict=True):
        many = x.repeat(points, axis=0), y, q, w.repeat(points) / points
        assert loss(*many, params) == pytest.approx(highs_loss(*many), rel=1e-4)
        assert response.loss(x @ params, q, w) == pytest.approx(
            loss(*many, params), rel=0.01
        )


@pytest.mark.parametrize(
    ("way", "expected"), [("down", 3.5), ("up", 4.5), ("nearest", 4)]
)
def test_the_median_is_interpolated_within_its_interval(way, expected):
    data = {"time": np.repeat([5, 6, 7], [10, 20, 10])}
    model = quantinact("Surv(time) ~ 1", data, t0=10, resolution=1, rounding=way)
    assert np.exp(model.fit(n_perturb=0).params.iloc[0]) == pytest.approx(expected)


def test_an_interval_across_t0_counts_in_part():
    # Half of the events recorded as 4 are by t0, so the times are uniform on (1.5, 4).
    data = {"time": np.repeat([2, 3, 4], 10)}
    model = quantinact("Surv(time) ~ 1", data, t0=4, resolution=1, rounding="nearest")
    assert np.exp(model.fit(0.1, n_perturb=0).params.iloc[0]) == pytest.approx(0.25)


@pytest.mark.filterwarnings("ignore:Censoring before t0")
@pytest.mark.parametrize(
    "options",
    [{}, {"censor_formula": "age + hormon"}, {"censor_strata": "meno", "weights": "age"}],
)
def test_neither_seed_row_order_nor_spreading_moves_the_estimate(
    yearly, options, monkeypatch
):
    res = quantinact(FORMULA, yearly, **DOWN, **options).fit(rng=1)
    shuffled = quantinact(
        FORMULA, yearly.sample(frac=1, random_state=0), **DOWN, **options
    )
    assert_allclose(shuffled.fit(n_perturb=0).params, res.params, atol=1e-10)
    monkeypatch.setattr(rounding, "GOLDEN", 2**0.5 - 1)
    other = quantinact(FORMULA, yearly, **DOWN, **options).fit(n_perturb=0)
    assert (np.abs(other.params - res.params) < 0.15 * res.bse).all()


def test_a_fine_step_gives_the_plain_fit(df):
    plain, fine = (
        quantinact("Surv(dtime, death) ~ node_positive + age", df, t0=3652.5, **o).fit(
            rng=1
        )
        for o in ({}, {"resolution": 1, "rounding": "nearest"})
    )
    assert (np.abs(fine.params - plain.params) < 0.02 * plain.bse).all()
    assert_allclose(fine.bse, plain.bse, rtol=0.01)
    assert fine.prsquared == pytest.approx(plain.prsquared, rel=0.01)
    assert fine.score_test().statistic == pytest.approx(
        plain.score_test().statistic, rel=0.02
    )


def test_grids_timedeltas_and_summaries_take_the_option(yearly):
    res = quantinact(FORMULA, yearly, **DOWN).fit(n_perturb=50, rng=1)
    assert "rounded down to a multiple of 1" in str(res.summary())
    year = pd.Timedelta(days=365)
    days = yearly.assign(time=yearly["time"] * year)
    model = quantinact(FORMULA, days, t0=5 * year, resolution=year, rounding="down")
    cell = model.fit_grid(t0=[5 * year, 10 * year], n_perturb=50, rng=1)[10 * year, 0.5]
    assert_allclose(cell.params - res.params, [np.log(365), 0, 0], atol=1e-7)
    assert_allclose(cell.bse, res.bse, rtol=1e-3)


@pytest.mark.parametrize(
    ("step", "options"), [(1 / 12, {}), (1, {"resolution": 1 / 12, "rounding": "down"})]
)
def test_a_step_that_is_large_beside_the_error_warns(step, options):
    data = simulation.weibull_trial(2500, rng=0)
    data["time"] = np.floor(data["time"] / step) * step
    with pytest.warns(QuantInactWarning, match="resolution= and rounding="):
        quantinact("Surv(time, status) ~ group", data, t0=10, **options).fit(rng=1)


@pytest.mark.filterwarnings("ignore:The probability G")
def test_follow_up_cut_at_a_t0_that_was_rounded_up_warns(df):
    cut = df.assign(time=np.ceil(df["years"]).clip(upper=10))
    cut["death"] *= df["years"] <= 10
    with pytest.warns(QuantInactWarning, match="one step later"):
        quantinact(FORMULA, cut, t0=10, resolution=1, rounding="up").fit(n_perturb=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rounding": None}, "needs rounding"),
        ({"resolution": None}, "without resolution"),
        ({"rounding": "floor"}, "rounding must be one of"),
        ({"resolution": 0}, "resolution must be one positive"),
        ({"resolution": 2}, r"'time' is not a multiple of resolution=2 in \d+ of 2982"),
    ],
)
def test_bad_steps_are_clear_errors(yearly, options, message):
    with pytest.raises(ValueError, match=message):
        quantinact(FORMULA, yearly, **{**DOWN, **options})


@pytest.mark.parametrize("step", [1e-7, 1e-9, 1e-15])
@pytest.mark.parametrize("kind", ["fit", "fit_mean"])
def test_a_step_too_fine_to_matter_gives_the_fit_of_exact_times(yearly, step, kind):
    yearly["time"] = yearly["years"].round(3)
    fine, exact = (
        getattr(quantinact(FORMULA, yearly, t0=10, **options), kind)(n_perturb=20, rng=1)
        for options in ({"resolution": step, "rounding": "down"}, {})
    )
    assert_allclose([fine.params, fine.bse], [exact.params, exact.bse], rtol=1e-12)


def entering(n, share_at_0):
    """Deaths at the rate 0.2, of people who enter at 0 or else within three years."""
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 3, n) * (rng.uniform(size=n) > share_at_0)
    time = rng.exponential(5, n)
    return pd.DataFrame({"entry": entry, "time": time})[time > entry]


@pytest.mark.parametrize(
    ("rounding", "rounded"), [("down", np.floor), ("nearest", np.round)]
)
@pytest.mark.parametrize("origin", [0, 50])
def test_entries_rounded_to_the_origin_warn_and_the_remedy_is_right(
    rounding, rounded, origin
):
    data = origin + rounded(4 * entering(20_000, 0.1))
    options = {"t0": origin + 24, "resolution": 1, "rounding": rounding}
    formula = "Surv(entry, time, 1 + 0 * time) ~ 1"
    with pytest.warns(
        QuantInactWarning, match=f"one step later, with start={origin + 1},"
    ):
        quantinact(formula, data, start=origin or None, **options)
    res = quantinact(formula, data, start=origin + 1, **options).fit_mean(rng=1)
    true = 23 - 20 * (1 - np.exp(-23 / 20))
    assert abs(res.params.item() - np.log(true)) < 3 * res.bse.item()


def test_entries_at_the_origin_pass_if_few_can_be_late():
    formula = "Surv(entry, time, 1 + 0 * time) ~ 1"
    mostly_there = np.floor(entering(2000, 0.9))
    assert quantinact(formula, mostly_there, **DOWN).study.about.doubts == []
    rounded_up = np.ceil(entering(20_000, 0.1))
    model = quantinact(formula, rounded_up, **DOWN | {"rounding": "up"})
    assert model.study.about.doubts == []


@pytest.mark.parametrize("terms", ["arm", "arm + other"])
@pytest.mark.parametrize(
    ("rounding", "rounded"), [("down", np.floor), ("up", np.ceil), ("nearest", np.round)]
)
def test_follow_up_shorter_than_a_step_gives_the_true_risk(terms, rounding, rounded):
    rng, n = np.random.default_rng(0), 60_000
    arm, entry = rng.integers(0, 2, n), rng.uniform(1, 9, n)
    life, stay = rng.exponential(1 / (0.1 + 0.2 * arm)), rng.uniform(0, 1.2, n)
    data = pd.DataFrame({"arm": arm, "other": rng.integers(0, 2, n), "dead": life < stay})
    data["entry"], data["time"] = rounded(entry), rounded(entry + np.minimum(life, stay))
    options = (
        {"start": 3.5, "t0": 7.5} if rounding == "nearest" else {"start": 3, "t0": 7}
    )
    formula = f"Surv(entry, time, dead) ~ {terms}"
    model = quantinact(formula, data, resolution=1, rounding=rounding, **options)
    risks = model.fit_risk(n_perturb=50, rng=1).get_prediction(
        {"arm": [0, 1], "other": 0}
    )
    assert (abs(risks.predicted - (1 - np.exp([-0.4, -1.2]))) < 3 * risks.se).all()


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
def test_an_older_file_with_rounded_entries_keeps_its_weights_and_says_so():
    old = QuantInactResults.load(FOLDER / "rounded_entry.pkl")
    weights = np.sort(old._results._horizon().weights)
    assert_allclose(weights, np.sort(old.ipcw[old.ipcw > 0]), rtol=1e-9)
    assert "too much time at risk" in said(old)


@pytest.mark.parametrize(
    ("rounding", "rounded", "known_by"),
    [("down", np.floor, 2), ("up", np.ceil, 2), ("nearest", np.round, 1.5)],
)
def test_a_landmark_reads_no_change_that_may_have_come_after_it(
    df, rounding, rounded, known_by
):
    rows = landmark_rows(df)
    had_recurred = rows.query(f"recurred == 1 and begin < {known_by}")["pid"]
    rows[["begin", "end"]] = rounded(rows[["begin", "end"]])
    options = {"id": "pid", "start": 2, "t0": 8, "resolution": 1, "rounding": rounding}
    model = quantinact("Surv(begin, end, dead) ~ recurred", rows, **options)
    found = model.data.orig_exog["recurred"]
    assert_allclose(found, found.index.isin(had_recurred))
