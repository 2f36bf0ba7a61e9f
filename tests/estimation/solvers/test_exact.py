import numpy as np
import pytest
from helpers import highs_loss, loss
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from qinact.common.linalg import smallest
from qinact.estimation.quantiles import exact_regressions
from qinact.estimation.solvers import exact, simplex
from qinact.estimation.solvers.regression import ExactRegression, Rows, refit_together
from qinact.estimation.solvers.response import Response

KINDS = ["continuous", "ties", "duplicates", "categorical", "years", "rare", "plane"]


def problem(kind, m, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(m, 3)), rng.standard_t(3, m)
    if kind == "categorical":
        x = rng.integers(0, 2, (m, 3)) * 1.0
    if kind in ("ties", "categorical"):
        y = np.log(rng.integers(1, 5, m))
    if kind == "duplicates":
        rows = rng.integers(0, m // 3, m)
        x, y = x[rows], y[rows]
    if kind == "years":
        year = rng.integers(1980, 1995, m) * 1.0
        x = np.column_stack([year, year**2, 1e-9 * x[:, 0]])
    if kind == "rare":
        x[:, 0] = np.arange(m) < 2
    if kind == "plane":
        y = x.sum(axis=1) + y * (rng.uniform(size=m) < 0.4)
    weights = rng.exponential(size=m) if seed % 2 else np.ones(m)
    return np.column_stack([np.ones(m), x]), y, weights, rng


def assert_optimal(x, y, q, weights, params):
    assert loss(x, y, q, weights, params) == pytest.approx(
        highs_loss(x, y, q, weights), rel=1e-8, abs=1e-8
    )


@pytest.fixture
def without_fallback(monkeypatch):
    monkeypatch.setattr(exact, "solve_highs", lambda *_: pytest.fail("needed HiGHS"))


@pytest.mark.parametrize("kind", KINDS)
@given(
    m=st.integers(15, 300),
    q=st.sampled_from([0.001, 0.02, 0.25, 0.5, 0.9, 0.999]),
    seed=st.integers(0, 10**6),
)
def test_estimate_and_replicates_reach_the_loss_of_highs(kind, m, q, seed):
    x, y, weights, rng = problem(kind, m, seed)
    assume(np.linalg.matrix_rank(x / np.abs(x).max(axis=0).clip(1e-300)) == 4)
    fit = ExactRegression(Rows(x, Response(y), weights), q)
    assert_optimal(x, y, q, weights, fit.params)
    perturbed = weights * rng.exponential(size=(2, m))
    for w, params in zip(perturbed, fit.refit(perturbed)[0], strict=True):
        assert_optimal(x, y, q, w, params)


@pytest.mark.parametrize("kind", KINDS)
def test_pivots_alone_solve_problems_much_larger_than_the_band(kind, without_fallback):
    x, y, weights, rng = problem(kind, 3000, 1)
    fit = ExactRegression(Rows(x, Response(y), weights), 0.3)
    perturbed = weights * rng.exponential(size=(100, len(y)))
    perturbed[0] *= 1 + 20 * (y > np.median(y))  # an optimum far outside the band
    for w, params in list(zip(perturbed, fit.refit(perturbed)[0], strict=True))[:3]:
        assert_optimal(x, y, 0.3, w, params)


@pytest.mark.parametrize("kind", ["continuous", "ties", "categorical", "plane"])
def test_solutions_on_100000_rows_carry_a_dual_certificate(kind, without_fallback):
    x, y, weights, rng = problem(kind, 100_000, 1)
    rows = Rows(x, Response(y), weights)
    perturbed = rows.merge(weights * rng.exponential(size=(10, len(y))))
    fits = ExactRegression(rows, 0.4).solver.solve(perturbed, with_below=True)
    resid = rows.y - fits.params @ rows.x.T
    assert (fits.below[resid > 1e-8] == 0).all()
    assert (fits.below[resid < -1e-8] == 1).all()
    assert np.abs(fits.below - 0.5).max() <= 0.5 + 1e-6
    assert_allclose((perturbed * (0.4 - fits.below)) @ rows.x, 0, atol=1e-6)


def test_highs_finishes_what_the_pivots_cannot(monkeypatch):
    x, y, weights, _ = problem("continuous", 100, 1)
    expected = ExactRegression(Rows(x, Response(y), weights), 0.3)
    monkeypatch.setattr(simplex, "PIVOTS_PER_COEFFICIENT", 0)
    fit = ExactRegression(Rows(x, Response(y), weights), 0.3)
    assert_optimal(x, y, 0.3, weights, fit.params)
    assert_allclose(fit.below, expected.below, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_start_does_not_choose_among_equal_optima(kind):
    x, y, weights, rng = problem(kind, 60, 2)
    fits = [
        x @ exact_regressions(Rows(x, Response(y), weights), [0.5], start)[0].params
        for start in [None, np.zeros(4), rng.normal(size=4) * 10 / np.abs(x).max(axis=0)]
    ]
    assert_allclose(fits[1:], [fits[0]] * 2, atol=1e-7)


def test_a_batch_of_pivots_ends_on_each_optimum():
    problems = [problem("continuous", 50, seed)[:3] for seed in (1, 3, 5, 7)]
    x, y, weights = map(np.array, zip(*problems, strict=True))
    vertices = simplex.pivot(x, y, weights, 0.7 * np.einsum("bn,bnk->bk", weights, x))
    assert vertices.found.all()
    for (x, y, weights), basis in zip(problems, vertices.basis, strict=True):
        assert_optimal(x, y, 0.7, weights, np.linalg.solve(x[basis], y[basis]))


def test_pivots_report_an_unbounded_problem():
    x, y, weights, _ = problem("continuous", 50, 1)
    assert not simplex.pivot(
        x[None], y[None], weights[None], 2 * (weights @ x)[None]
    ).found


def test_line_search_stops_at_the_lowest_point_of_the_line():
    _, y, weights, rng = problem("continuous", 41, 1)
    rise = rng.normal(size=41)
    descent = weights @ (rise * (0.5 - (y < 0)))
    rise *= np.sign(descent)
    (row,), _ = simplex.line_search(y[None], rise[None], weights[None], np.abs([descent]))
    assert_optimal(rise[:, None], y, 0.5, weights, [y[row] / rise[row]])


def test_newton_steps_remove_most_of_the_gap_to_the_optimum():
    x, y, weights, rng = problem("continuous", 3000, 1)
    rows = Rows(x, Response(y), weights)
    own, w = ExactRegression(rows, 0.5).solver, weights * rng.exponential(size=3000)
    w /= weights.mean()
    move, _ = own.band(np.inf, 0).approach(
        w[None], (w * (0.5 - own.is_below))[None] @ rows.x
    )
    resid = y - rows.x @ (own.anchor + move[0])
    best = highs_loss(x, y, 0.5, w)
    assert w @ np.abs(resid) / 2 - best < 0.1 * (
        loss(rows.x, y, 0.5, w, own.anchor) - best
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("m", [200, 4000])
def test_quantiles_solved_together_equal_those_solved_alone(kind, m, without_fallback):
    x, y, weights, rng = problem(kind, m, 3)
    rows, quantiles = Rows(x, Response(y), weights), [0.02, 0.25, 0.5, 0.9]
    perturbed = weights * rng.exponential(size=(30, len(y)))
    together = exact_regressions(rows, quantiles)
    for q, fit, refits in zip(
        quantiles, together, refit_together(together, perturbed), strict=True
    ):
        alone = ExactRegression(rows, q)
        assert_allclose(x @ fit.params, x @ alone.params, atol=1e-7)
        assert_allclose(refits @ x.T, alone.refit(perturbed)[0] @ x.T, atol=1e-7)
    assert_optimal(x, y, 0.02, weights, together[0].params)
    assert_optimal(x, y, 0.9, perturbed[-1], refits[-1])


@pytest.mark.parametrize("size", [1, 8, 40, 64, 5000])
def test_smallest_agrees_with_argsort_and_puts_negative_values_last(size):
    values, count = np.random.default_rng(size).normal(size=(7, size)), -(-size // 8)
    values[:, :count] = np.abs(values[:, :count])
    expected = np.argsort(np.where(values < 0, np.inf, values), axis=1)[:, :count]
    assert_array_equal(smallest(values.copy(), count, in_order=True), expected)
    assert_array_equal(
        np.sort(smallest(values, count, in_order=False)), np.sort(expected)
    )
