import numpy as np
import pytest
from helpers import kaplan_meier
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from qinact.estimation import score_tests
from qinact.estimation.quantiles import Horizon
from qinact.estimation.subjects import CENSORED, EVENT, Subjects
from qinact.estimation.weights.hazards import HazardModels


def tied_subjects(n=90, *, strata=False, weights=False, causes=3, cox=True):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    return Subjects.arrange(
        np.ceil(rng.exponential(6, n) * np.exp(0.3 * x[:, 0])),
        rng.choice([EVENT, CENSORED, 1][:causes], n),
        np.column_stack([np.ones(n), x]),
        strata=rng.integers(0, 3, n) if strata else None,
        weights=rng.uniform(0.2, 3, n) if weights else None,
        censor_exog=x if cox else None,
    )


def horizon(subjects, t0, ties="events_first"):
    return Horizon(HazardModels(subjects, ties, t0), t0)


def finite_differences(weighting, values):
    steps = 1e-6 * np.eye(len(weighting.subjects))
    return (weighting(1 + steps) - weighting(1 - steps)) @ values / 2e-6


@pytest.mark.parametrize("cox", [False, True])
@pytest.mark.parametrize("ties", ["events_first", "pooled"])
@pytest.mark.parametrize("strata", [False, True])
@pytest.mark.parametrize("weights", [False, True])
def test_influence_is_the_derivative_of_the_perturbed_score(cox, ties, strata, weights):
    h = horizon(tied_subjects(strata=strata, weights=weights, cox=cox), 9, ties)
    expected = finite_differences(h.weighting, h.x)
    assert_allclose(h.weighting.influence(h.x).T, expected, atol=1e-6)


def test_at_the_median_the_full_score_statistic_is_q_gamma_inverse_q():
    h = horizon(tied_subjects(weights=True, cox=False), 9.5, "pooled")
    fitted = h.x @ [1.7, 0.1, 0]
    terms = h.x * (0.5 - (h.response.y <= fitted))[:, None]
    zeta, total = finite_differences(h.weighting, terms), h.weights @ terms
    expected = total @ np.linalg.solve(zeta.T @ zeta, total)
    outcome = score_tests.coefficient_score(
        h, score_tests.Null(0.5, 0), h.x[:, :0], h.x, fitted, np.inf
    )
    assert (outcome.statistic, outcome.df) == (pytest.approx(expected), 3)


def test_without_censoring_the_score_variance_is_that_of_a_binomial():
    h = horizon(tied_subjects(400, causes=1, cox=False), 30.5)
    fitted = h.x @ [2.8, 0, 0]
    total = (0.1 - (h.response.y <= fitted)) @ h.x
    expected = total @ np.linalg.solve(0.1 * 0.9 * h.x.T @ h.x, total)
    outcome = score_tests.coefficient_score(
        h, score_tests.Null(0.1, 0), h.x[:, :0], h.x, fitted, np.inf
    )
    assert (outcome.statistic, outcome.df) == (pytest.approx(expected), 3)


def test_events_first_weights_are_n_times_the_kaplan_meier_drops():
    subjects = tied_subjects(causes=2, cox=False)
    h = horizon(subjects, 1000)
    _, drops = kaplan_meier(subjects.time, subjects.outcome == EVENT)
    which = np.unique(subjects.time[h.rows], return_inverse=True)[1]
    assert_allclose(np.bincount(which, h.weights), len(subjects) * drops)


@pytest.mark.parametrize("strata", [False, True])
def test_cox_matches_phreg_on_the_censorings_before_t0(strata):
    s = tied_subjects(300, strata=strata)
    lost = (s.outcome == CENSORED) & (s.time < 9)
    expected = PHReg(s.time, s.censor_exog, lost, strata=s.strata).fit()
    assert_allclose(
        HazardModels(s, "pooled", 9).censoring.params, expected.params, atol=1e-8
    )


def test_one_step_replicates_are_close_to_full_cox_refits():
    s = tied_subjects(4000)
    xi = np.random.default_rng(1).exponential(size=len(s))
    fitted, refit = horizon(s, 9), horizon(Subjects(**{**vars(s), "weights": xi}), 9)
    moved = np.log(refit.weights / xi[refit.rows] / fitted.weights)
    error = np.log(fitted.weighting(xi[None])[0] / refit.weights)
    assert np.std(error) < 0.1 * np.std(moved)


def test_the_close_of_a_study_does_not_shrink_the_cox_coefficient():
    rng = np.random.default_rng(0)
    z = rng.integers(0, 2, (20_000, 1)) * 1.0
    event, dropout = rng.exponential(10, len(z)), rng.exponential(20 / np.exp(z[:, 0]))
    time = np.minimum(np.minimum(event, dropout), 5)
    s = Subjects.arrange(time, np.where(event == time, EVENT, CENSORED), z, censor_exog=z)
    assert HazardModels(s, "events_first", 6).censoring.params[0] == pytest.approx(
        1, abs=0.1
    )  # 3 SEs
