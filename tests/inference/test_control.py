import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from qinact.inference.monte_carlo import on_all_scores, on_own_scores
from qinact.inference.schemes import Perturbation
from qinact.inference.survey_bootstrap import SurveyBootstrap

COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])
SLOPES = np.array([[1.0, -2.0], [0.5, 3.0]])


def factor(draws):
    return (draws - draws.mean(axis=0)) / np.sqrt(len(draws) - 1)


def scores_of(rng, size):
    return rng.multivariate_normal([0, 0], COVARIANCE, size)


def test_replicates_that_are_linear_in_the_scores_have_their_exact_covariance():
    scores = factor(scores_of(np.random.default_rng(0), 20))
    spread = on_all_scores(scores @ SLOPES, scores, COVARIANCE)
    assert_allclose(spread.factor.T @ spread.factor, SLOPES.T @ COVARIANCE @ SLOPES)


def test_each_figure_can_have_a_score_of_its_own():
    scores = factor(scores_of(np.random.default_rng(0), 20))[:, :, None]
    steadied = on_own_scores(3 * scores, scores, COVARIANCE[None]).factor[:, :, 0]
    assert_allclose(steadied.T @ steadied, 9 * COVARIANCE)


@pytest.mark.parametrize("noise", [0.5, 30])
def test_the_covariance_is_unbiased_whether_or_not_the_scores_help(noise):
    rng = np.random.default_rng(0)
    variances = []
    for _ in range(2000):
        scores = scores_of(rng, 20)
        draws = scores @ SLOPES + rng.normal(0, noise, (20, 2))
        spread = on_all_scores(factor(draws), factor(scores), COVARIANCE)
        variances.append(np.sum(spread.factor**2, axis=0))
    truth = np.diag(SLOPES.T @ COVARIANCE @ SLOPES) + noise**2
    error = np.std(variances, axis=0) / np.sqrt(2000)
    assert np.all(np.abs(np.mean(variances, axis=0) - truth) < 3.3 * error)


def test_a_sparse_score_has_the_covariance_of_a_dense_one():
    rng = np.random.default_rng(0)
    influence = rng.normal(size=(3, 60)) * (rng.random((3, 60)) < 0.3)
    units = np.arange(60) % 12
    survey = SurveyBootstrap(np.array([3, 5, 3, 4]), units // 3, units)
    for scheme in (Perturbation(60), Perturbation(60, units), survey):
        assert_allclose(
            scheme.sparse_score_covariance(sparse.csr_array(influence)),
            scheme.score_covariance(influence),
        )
