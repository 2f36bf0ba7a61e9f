"""What makes large tables fast: exact variances of curves, bends, and sums in stretches."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from qinact import time_lost
from qinact.common.linalg import RunSums
from qinact.estimation.solvers.response import Quantiles, Response
from qinact.steps import replicate

FORMULA = "Surv(time, status) ~ arm"


def cohort(n, step=None):
    rng = np.random.default_rng(n)
    event, end = rng.exponential(6, n), rng.uniform(0, 20, n)
    time = np.minimum(event, end)
    data = {
        "time": np.ceil(time / step) * step if step else time,
        "arm": np.arange(n) % 2,
    }
    data["status"] = (event < end) * rng.integers(1, 3, n)
    return pd.DataFrame(data | {"w": rng.lognormal(0, 0.5, n)})


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(replicate, "FIRST_ELEMENTS", 0)


def aalen_johansen(data, weights, times):
    survival, curve = 1.0, np.zeros(len(times))
    time, status = data["time"].to_numpy(), data["status"].to_numpy()
    for t in np.unique(time[status > 0]):
        shares = weights * (time == t) / weights[time >= t].sum()
        curve += (times >= t) * survival * shares[status == 1].sum()
        survival *= 1 - shares[status > 0].sum()
    return curve


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize(
    ("step", "start", "t0"), [(None, None, 8), (1, None, 8), (1, 2, 7)]
)
def test_a_curves_exact_variance_is_that_of_its_derivatives(step, start, t0):
    data = cohort(120, step)
    options = {"t0": t0, "start": start, "cause": 1, "weights": "w", "q": []}
    (fit,) = time_lost(FORMULA, data, precision=0.2, rng=1, **options).estimates
    assert fit.uncertainty.n_draws < 400
    for group, own in data[data["time"] > (start or 0)].groupby("arm"):
        times, weights = fit.curve_times[group], own["w"].to_numpy()
        curve = aalen_johansen(own, weights, times)
        nudged = weights * (1 + 1e-6 * np.eye(len(own)))
        slopes = [(aalen_johansen(own, each, times) - curve) / 1e-6 for each in nudged]
        assert_allclose(fit.incidence.estimates[group], curve)
        assert_allclose(
            fit.incidence.se[group], np.linalg.norm(slopes, axis=0), rtol=1e-4
        )


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize(
    "option",
    [
        {"groups": np.arange(400) // 4},
        {"survey_strata": np.arange(400) % 3},
        {"censor_strata": np.arange(400) % 3},
        {"censor_formula": "w"},
        {"entry": "entry"},
        {"ties": "pooled"},
        {"resolution": 1, "rounding": "up"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_any_other_curve_keeps_its_400_replicates(option):
    data = cohort(400, 1).assign(entry=np.arange(400) % 5 / 8)
    table = time_lost(FORMULA, data, t0=8, q=[], cause=1, precision=0.2, rng=1, **option)
    assert table.estimates[0].uncertainty.n_draws >= 400


def test_a_large_table_reaches_a_precision_with_few_replicates():
    """Without censoring, a replicate's quantile is the event whose rank is binomial."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"time": rng.weibull(2, 160_000) * 5, "arm": np.arange(160_000) % 2}
    )
    table = time_lost("Surv(time) ~ arm", data, t0=10, precision=0.01, rng=1)
    assert table.estimates[0].uncertainty.n_draws < 100
    for q in (0.25, 0.5, 0.75):
        variances = []
        for _, arm in data[data["time"] < 10].groupby("arm"):
            lost = np.sort(10 - arm["time"])
            chances = stats.binom.pmf(np.arange(len(lost)), len(lost) - 1, q)
            variances.append(chances @ (lost - chances @ lost) ** 2)
        own, gap = (
            frame(measures=f"q{q}") for frame in (table.summary_frame, table.contrasts)
        )
        assert_allclose(own["se"], np.sqrt(variances), rtol=0.03)
        assert_allclose(gap["difference_se"], np.sqrt(sum(variances)), rtol=0.03)


@pytest.mark.parametrize("decimals", [1, 9])
def test_quantiles_of_many_responses_are_the_least_that_reach_their_share(decimals):
    rng = np.random.default_rng(0)
    y, rows = rng.normal(size=10_240).round(decimals), rng.permutation(12_000)[:10_240]
    weights = np.vstack([np.ones(12_000), rng.exponential(size=(3, 12_000))])
    q = [1e-6, 0.25, 0.5, 0.9, 1 - 1e-9]
    order = np.argsort(y)
    totals = np.cumsum(weights[:, rows[order]], axis=1)
    expected = [
        y[order][each.searchsorted(each[-1] * np.array(q) - 1e-9)] for each in totals
    ]
    assert_array_equal(Quantiles(Response(y), rows, None, 12_000)(weights, q), expected)


def test_run_sums_add_up_a_group_that_lies_in_several_runs():
    rng = np.random.default_rng(0)
    groups = np.repeat([1, 0, 1, 3], 5)
    values, weights = rng.normal(size=(2, 20)), rng.normal(size=(3, 20))
    expected = np.einsum("bn,ng,kn->bgk", weights, np.eye(4)[groups], values)
    assert_allclose(RunSums(groups, 4, values)(weights), expected)
