import itertools
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from helpers import FORMULA
from numpy.testing import assert_allclose, assert_array_equal

from qinact import GridResults, QuantInactWarning, quantinact

ALL = {
    "censor_strata": "hormon",
    "censor_formula": "age",
    "weights": "age",
    "groups": "pid",
    "cause": 1,
}


@pytest.mark.parametrize("options", [{}, ALL])
@pytest.mark.filterwarnings("ignore:Censoring before t0")
def test_each_cell_is_the_single_fit_with_that_seed(df, options):
    grid = quantinact(FORMULA, df, t0=8, **options).fit_grid(
        [0.7, 0.1 * 3], [10, 5], n_perturb=30, rng=4
    )
    assert list(grid.params.index) == [(5, 0.3), (5, 0.7), (10, 0.3), (10, 0.7)]
    for t0, q in [(5, 0.3), (10, 0.7)]:
        single = quantinact(FORMULA, df, t0=t0, **options).fit(q, n_perturb=30, rng=4)
        assert_array_equal(grid[t0, q].perturbed_params, single.perturbed_params)
        assert_array_equal(grid[t0, q].ipcw, single.ipcw)
        assert str(grid[t0, q].summary()) == str(single.summary())


@pytest.mark.parametrize("ties", ["events_first", "pooled"])
@pytest.mark.parametrize("strata", [None, "hormon"])
def test_horizons_that_share_weights_equal_their_single_fits(df, ties, strata):
    data = df.assign(years=np.ceil(df["years"] * 50) / 50)  # with ties at each horizon
    options = {"ties": ties, "censor_strata": strata, "weights": "age"}
    fits = {"n_perturb": 30, "rng": 4}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QuantInactWarning)
        model = quantinact(FORMULA, data, t0=5, **options)
        grid, single = model.fit_grid(0.5, [5, 10], **fits), model.fit(**fits)
    early, late = (model.study.horizon(t0).weighting for t0 in (5, 10))
    assert early.positions_in(late) is not None
    assert_array_equal(grid[5, 0.5].perturbed_params, single.perturbed_params)


def test_the_covariance_is_joint(grid):
    cov = grid.cov_params()
    a, b = grid[8, 0.5].perturbed_params["age"], grid[10, 0.5].perturbed_params["age"]
    assert cov.loc[(8, 0.5, "age"), (10, 0.5, "age")] == pytest.approx(a.cov(b))
    assert a.corr(b) > 0.5
    assert cov.index.equals(grid.summary_frame().index)
    assert_allclose(np.sqrt(np.diag(cov)), grid.bse.to_numpy().ravel())


def test_the_band_holds_95_percent_of_replicate_paths(grid):
    band = grid.conf_band("age")
    paths = np.column_stack([grid[cell].perturbed_params["age"] for cell in band.index])
    half = (band["upper"] - band["lower"]).to_numpy() / 2
    inside = (np.abs(paths - paths.mean(axis=0)) <= half * (1 + 1e-9)).all(axis=1)
    assert inside.sum() == 381  # 0.95 * 401, rounded up
    assert_allclose(band["lower"] + half, grid.params["age"])


def test_the_zero_test_rejects_when_the_band_leaves_zero(grid):
    for name in grid.params:
        band, test = grid.conf_band(name), grid.test_zero(name)
        assert (test.pvalue <= 0.05) == ((band["lower"] > 0) | (band["upper"] < 0)).any()
        assert test.statistic == pytest.approx((grid.params / grid.bse)[name].abs().max())
        assert test.df is None


def test_constancy_of_two_cells_is_the_z_of_their_difference(res):
    grid = res.model.fit_grid([0.25, 0.75], rng=1)
    low, high = grid[10, 0.25], grid[10, 0.75]
    z = (low.params - high.params) / (low.perturbed_params - high.perturbed_params).std()
    assert grid.test_constant("node_positive").statistic == pytest.approx(
        abs(z["node_positive"])
    )


def test_sup_tests_bear_more_cells_than_replicates(res):
    grid = res.model.fit_grid(np.linspace(0.1, 0.9, 60), n_perturb=39, rng=1)
    assert grid.test_zero("node_positive").pvalue == 1 / 40
    assert grid.test_constant("Intercept").pvalue == 1 / 40
    assert grid.test_zero("age").pvalue > 0.05
    with pytest.raises(ValueError, match="at least 99 replicates"):
        grid.conf_band("age", alpha=0.01)


def test_predicted_quantiles_are_sorted_within_each_horizon(res, df):
    grid = res.model.fit_grid([0.5, 0.501, 0.502], [8, 10], n_perturb=0)
    raw = np.column_stack([grid[10, q].predict(df) for q in grid.q])
    assert (np.diff(raw) < 0).any()
    assert_allclose(grid.predict(df)[10], np.sort(raw))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda m: m.fit_grid(t0=[0.1, 10]),
            "cell t0=0.1, q=0.5 cannot be fitted. Too few",
        ),
        (lambda m: m.fit_grid([0.5, 0.5]), "distinct"),
        (lambda m: m.fit_grid([]), "one or more"),
        (lambda m: m.fit_grid([0.5, 1]), "between 0 and 1"),
        (lambda m: m.fit_grid(np.linspace(0.1, 0.9, 2000)), "past the limit"),
        (lambda m: m.fit_grid().test_constant("age"), "one cell"),
        (lambda m: m.fit_grid().test_zero("agee"), "Did you mean 'age'"),
    ],
)
def test_bad_grids_are_clear_errors(res, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(res.model)


def test_an_unknown_cell_lists_the_known_ones(grid):
    with pytest.raises(KeyError, match="5.0, 8.0 and 10.0"):
        grid[0.5, 10]


def test_cells_are_found_with_or_without_the_noise_of_arange(res):
    q = np.arange(0.1, 0.95, 0.1)
    grid = res.model.fit_grid(q, n_perturb=20, rng=1)
    assert q[2] != 0.3 == grid.q[2]
    for key in (0.3, q[2]):
        expected = grid[10, key].params
        assert_array_equal(grid.params.loc[(10, key)], expected)
        assert_array_equal(grid.params.loc[10].loc[key], expected)
        assert_array_equal(grid.summary_frame().loc[(10, key), "estimate"], expected)
        assert_array_equal(grid.params.xs(key, level="q").iloc[0], expected)
    assert b"qinact" not in pickle.dumps(grid.params)


def test_limits_of_a_grid_are_found_before_the_work(df):
    model = quantinact("Surv(years, death) ~ bs(age, df=19)", df, t0=10)
    with pytest.raises(ValueError, match="past the limit of 1,000 values"):
        model.fit_grid(itertools.count(0.1, 1e-9))
    cell = model.fit(n_perturb=0).estimate
    grid = GridResults(model, [replace(cell, q=q) for q in np.linspace(0.1, 0.9, 1000)])
    with pytest.raises(ValueError, match="covariance of 20,000 coefficients"):
        grid.cov_params()
