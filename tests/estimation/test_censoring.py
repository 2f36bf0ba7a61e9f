import numpy as np
import pytest
from helpers import kaplan_meier
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from qinact.estimation import score
from qinact.estimation.censoring import KaplanMeier
from qinact.estimation.cox import Cox
from qinact.estimation.fitting import Horizon
from qinact.estimation.subjects import CENSORED, EVENT, Subjects


def tied_subjects(n=90, *, strata=False, weights=False, causes=3):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    return Subjects.arrange(
        np.ceil(rng.exponential(6, n) * np.exp(0.3 * x[:, 0])),
        rng.choice([EVENT, CENSORED, 1][:causes], n),
        np.column_stack([np.ones(n), x]),
        strata=rng.integers(0, 3, n) if strata else None,
        weights=rng.uniform(0.2, 3, n) if weights else None,
        censor_exog=x,
    )


def finite_differences(censoring, events, values):
    steps = 1e-6 * np.eye(len(censoring.sampling_weights))
    change = censoring.weights(1 + steps, events) - censoring.weights(1 - steps, events)
    return change @ values / 2e-6


@pytest.mark.parametrize("kind", [KaplanMeier, Cox])
@pytest.mark.parametrize("ties", ["events_first", "pooled"])
@pytest.mark.parametrize("strata", [False, True])
@pytest.mark.parametrize("weights", [False, True])
def test_influence_is_the_derivative_of_the_perturbed_score(kind, ties, strata, weights):
    subjects = tied_subjects(strata=strata, weights=weights)
    censoring = kind(subjects, ties)
    events = censoring.risk_sets.locate(subjects.counted(9))
    values = subjects.exog[events.rows]
    expected = finite_differences(censoring, events, values)
    assert_allclose(censoring.influence(values, events), expected, atol=1e-6)


def test_full_score_statistic_is_q_gamma_inverse_q():
    subjects = tied_subjects(weights=True)
    h, params = Horizon(subjects, KaplanMeier(subjects, "pooled"), 9.5), [1.7, 0.1, 0]
    terms = h.x * (0.4 - (h.y <= h.x @ params))[:, None]
    zeta, total = finite_differences(h.censoring, h.events, terms), h.weights @ terms
    expected = total @ np.linalg.solve(zeta.T @ zeta, total)
    assert score.full_score(h, 0.4, np.array(params)) == (pytest.approx(expected), 3)


def test_events_first_weights_are_n_times_the_kaplan_meier_drops():
    subjects = tied_subjects(causes=2)
    horizon = Horizon(subjects, KaplanMeier(subjects, "events_first"), 1000)
    _, drops = kaplan_meier(subjects.time, subjects.outcome == EVENT)
    which = np.unique(subjects.time[horizon.events.rows], return_inverse=True)[1]
    assert_allclose(np.bincount(which, horizon.weights), len(subjects) * drops)


@pytest.mark.parametrize("strata", [False, True])
def test_cox_matches_phreg(strata):
    s = tied_subjects(300, strata=strata)
    expected = PHReg(s.time, s.censor_exog, s.outcome == CENSORED, strata=s.strata).fit()
    assert_allclose(Cox(s, "pooled").params, expected.params, atol=1e-8)


def test_one_step_replicates_are_close_to_full_cox_refits():
    s = tied_subjects(4000)
    xi = np.random.default_rng(1).exponential(size=len(s))
    fitted = Cox(s, "events_first")
    events = fitted.risk_sets.locate(s.counted(9))
    refit = Cox(Subjects(**{**vars(s), "weights": xi}), "events_first")
    moved = np.log(refit.survival(events) / fitted.survival(events))
    error = np.log(fitted.weights(xi[None], events)[0] / refit.fitted_weights(events))
    assert np.std(error) < 0.1 * np.std(moved)


def test_the_close_of_a_study_does_not_shrink_the_cox_coefficient():
    rng = np.random.default_rng(0)
    z = rng.integers(0, 2, (20_000, 1)) * 1.0
    event, dropout = rng.exponential(10, len(z)), rng.exponential(20 / np.exp(z[:, 0]))
    time = np.minimum(np.minimum(event, dropout), 5)
    s = Subjects.arrange(time, np.where(event == time, EVENT, CENSORED), z, censor_exog=z)
    assert Cox(s, "events_first").params[0] == pytest.approx(1, abs=0.1)  # 3 SEs
