"""Errors, limits, tests and bands, against algebra and statsmodels' least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.stats import multivariate

from qinact.inference.schemes import Perturbation, streams
from qinact.inference.uncertainty import Uncertainty

MATRIX = np.array([[1.0, -1, 0], [0, 2, 1]])


@pytest.fixture
def drawn():
    rng = np.random.default_rng(0)
    estimates = np.array([3.0, 2, 5])
    draws = estimates + rng.normal(size=(500, 3)) @ rng.uniform(0, 0.3, (3, 3))
    return Perturbation.uncertainty(estimates, draws)


def test_multipliers_are_independent_unit_exponentials():
    xi = Perturbation(2000).multipliers(streams(0, 50))
    assert stats.kstest(xi.ravel(), "expon").pvalue > 0.001
    assert np.abs(np.corrcoef(xi) - np.eye(50)).max() < 5 / np.sqrt(2000)


def test_the_exact_covariance_of_a_score_is_that_of_its_replicates():
    scheme = Perturbation(60, clusters=np.arange(60) // 4)
    influence = np.random.default_rng(0).uniform(size=(2, 60))
    scores = scheme.multipliers(streams(0, 20_000)) @ influence.T
    assert_allclose(scheme.score_covariance(influence), np.cov(scores.T), rtol=0.04)


def test_the_covariance_is_that_of_the_replicates(drawn):
    covariance = np.cov(drawn.draws.T)
    assert_allclose(drawn.covariance(), covariance)
    assert_allclose(drawn.se, np.sqrt(np.diag(covariance)))
    for combined in (drawn.linear(MATRIX), drawn.linear_with_draws(MATRIX)):
        assert_allclose(combined.estimates, [1, 9])
        assert_allclose(combined.covariance(), MATRIX @ covariance @ MATRIX.T)
    joint = Uncertainty.stack([drawn[:2], drawn[1:]])
    assert_allclose(joint.covariance(), np.cov(drawn.draws[:, [0, 1, 1, 2]].T))


def test_a_log_ratio_has_the_delta_methods_error(drawn):
    log_ratio = drawn[0].log() - drawn[1].log()
    gradient = np.array([1 / 3, -1 / 2, 0])
    assert log_ratio.estimates == pytest.approx(np.log(1.5))
    assert log_ratio.se**2 == pytest.approx(gradient @ np.cov(drawn.draws.T) @ gradient)


@pytest.mark.parametrize("use_t", [True, False])
def test_limits_and_tests_are_those_of_least_squares(use_t):
    rng = np.random.default_rng(0)
    ols = sm.OLS(rng.normal(size=12), rng.normal(size=(12, 3))).fit(use_t=use_t)
    factor = np.linalg.cholesky(ols.cov_params()).T
    found = Uncertainty(ols.params, factor, ols.df_resid if use_t else np.inf)
    assert_allclose(found.limits(0.1).T, ols.conf_int(0.1))
    assert_allclose(found.pvalues, ols.pvalues)
    assert_allclose(found.linear(MATRIX).limits(0.05).T, ols.t_test(MATRIX).conf_int())
    matrix = MATRIX[:1] if use_t else MATRIX
    expected = ols.wald_test(matrix, use_f=use_t, scalar=True)
    assert found.joint_test(matrix).pvalue == pytest.approx(expected.pvalue)


def test_a_joint_test_on_a_covariance_of_few_df_is_hotellings():
    sample = np.random.default_rng(0).normal(0.4, size=(9, 3))
    mean = sample.mean(axis=0)
    found = Uncertainty(mean, (sample - mean) / np.sqrt(9 * 8), 8).joint_test(np.eye(3))
    expected = multivariate.test_mvmean(sample)
    assert_allclose(
        [found.statistic, found.pvalue, found.df, found.df_denom],
        [expected.statistic, expected.pvalue, *expected.df],
    )


def test_a_band_of_independent_estimates_is_sidaks():
    draws = np.random.default_rng(0).normal(size=(40_000, 5))
    band = Perturbation.uncertainty(np.zeros(5), draws).band(0.05)
    assert_allclose(band[1], stats.norm.isf((1 - 0.95**0.2) / 2), rtol=0.02)


def test_equal_replicates_have_an_error_of_exactly_0():
    stuck = Perturbation.uncertainty(np.array([0.3]), np.full((7, 1), 0.1))
    assert_array_equal(stuck.se, 0)
    assert_array_equal(stuck.band(0.05), [[0.3], [0.3]])


def test_without_replicates_errors_are_refused_or_missing():
    alone = Perturbation.uncertainty(np.ones(2), np.empty((0, 2)))
    with pytest.raises(ValueError, match="n_perturb=0"):
        alone.limits(0.05)
    assert np.isnan(alone.or_missing().limits(0.05)).all()
