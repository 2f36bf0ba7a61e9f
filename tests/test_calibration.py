"""Small seeded runs of docs/studies/calibration.py."""

import coarse
import effect_curves
import entry
import fit_checks
import horizons
import means
import numpy as np
import options
import pytest
import tails
from common import simulate
from helpers import assert_rate

N = 120
pytestmark = pytest.mark.slow


@pytest.mark.parametrize("feature", options.REMEDIES)
def test_estimates_intervals_and_tests_are_calibrated(feature):
    runs = simulate(options.one_cohort, N, [0], feature, True, 600, 100, n_jobs=1)
    params, se, pvalues = runs.swapaxes(0, 1)
    assert np.abs(options.measures(runs)[0]).max() < 3.3 / np.sqrt(N)
    assert_rate(np.abs(params - options.TRUTH) <= 1.96 * se, 0.95)
    assert_rate(pvalues < 0.05, 0.05)
    assert_rate(pvalues < 0.5, 0.5)  # a test that never rejects must fail too


def test_ignoring_dependent_censoring_is_biased_and_detected():
    runs = simulate(options.one_cohort, 30, [0], "strata", False, 1200, 20, n_jobs=1)
    bias, _, rejected = options.measures(runs)
    assert bias[1] > 1
    assert rejected[3] == 1


def test_bands_cover_and_sup_tests_hold_their_size():
    assert_rate(
        simulate(options.one_path, 600, [0], "none", 5, 100, n_jobs=1),
        np.array([0.95, 0.05, 0.05]),
    )


def test_sup_tests_detect_a_changing_effect():
    runs = simulate(options.one_path, 30, [0], "changing", 5, 100, n_jobs=1)
    assert (runs.mean(axis=0)[1:] > 0.5).all()


@pytest.mark.parametrize(("setting", "q"), [("plain", 0.1), ("unequal spread", 0.9)])
def test_score_tests_hold_their_size_in_the_tails(setting, q):
    runs = simulate(tails.one_cohort, N, [0], setting, 200, q, 0, 0, n_jobs=1)
    assert_rate(runs[:, :4], 0.05)


def test_a_cox_model_does_not_learn_from_after_t0():
    assert_rate(
        simulate(horizons.one_cohort, 60, [0], 5.5, True, 4000, 50, n_jobs=1)[:, 0], 0.05
    )


@pytest.mark.parametrize("rounding", ["up", "nearest"])
def test_intervals_cover_when_times_come_in_years(rounding):
    runs = simulate(
        coarse.one_trial, 60, [0], "years", 3000, rounding, True, 50, n_jobs=1
    )
    assert_rate(np.abs(runs[:, 0]) <= 1.96 * runs[:, 1], 0.95)


@pytest.mark.parametrize(
    "case",
    [(entry.one_cohort, "correlation 0.3, whole years", True), (entry.one_marker, True)],
    ids=["entry", "marker"],
)
def test_entry_and_marker_weights_are_unbiased_and_cover(case):
    runs = simulate(case[0], 50, [0], *case[1:], 2000, 50, n_jobs=1)
    error, se = runs.swapaxes(0, 1)
    assert np.abs(error.mean(axis=0) / error.std(axis=0)).max() < 3.3 / np.sqrt(50)
    assert_rate(np.abs(error) <= 1.96 * se, 0.95)


@pytest.mark.parametrize("setting", ["all", "resolution"])
def test_risks_and_means_are_covered(setting):
    assert_rate(simulate(means.one_sample, 40, [0], setting, 800, 50, n_jobs=1), 0.95)


def test_the_test_of_fit_holds_its_size_and_finds_curvature():
    assert_rate(
        simulate(fit_checks.one_cohort, 60, [0], "clusters", 300, 0.5, 0, 39, n_jobs=1),
        0.05,
    )
    assert (
        simulate(
            fit_checks.one_cohort, 10, [0], "plain", 2000, 0.5, 0.4, 39, n_jobs=1
        ).mean()
        > 0.7
    )


def test_bands_over_the_horizon_cover_for_every_measure_and_link():
    runs = simulate(effect_curves.one_sample, 60, [0], "400 subjects", 100, n_jobs=1)
    assert_rate(runs[:, :, 0], 0.95)
    assert (runs[:, :-1, 2].mean(axis=0) > 0.4).all()


@pytest.mark.parametrize("name", fit_checks.MEANS)
def test_a_means_test_of_fit_holds_its_size_and_finds_a_missing_square(name):
    assert_rate(simulate(fit_checks.one_mean, N, [0], name, "plain", 0, n_jobs=1), 0.05)
    runs = simulate(fit_checks.one_mean, 10, [0], name, "plain", 0.9, 2000, n_jobs=1)
    assert runs.mean() > 0.7
