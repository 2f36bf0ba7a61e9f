"""Wide, sparse designs."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import highs_loss, loss
from numpy.testing import assert_allclose

from qinact.estimation.solvers import interior, interval_regression, sparse_design
from qinact.estimation.solvers.interval_regression import IntervalRegression
from qinact.estimation.solvers.links import Log, Logit
from qinact.estimation.solvers.mean_regression import MeanRegression
from qinact.estimation.solvers.newton import SparseNewton
from qinact.estimation.solvers.regression import ExactRegression, Rows
from qinact.estimation.solvers.response import Response


def problem(kind, m=1500, levels=45):
    rng = np.random.default_rng(0)
    level = rng.choice(levels, m, p=(p := np.arange(3.0, levels + 3)) / p.sum())
    year, y = rng.integers(1980, 1995, m), rng.normal(size=m) + level / levels
    dense = [year, year**2.0] if kind == "years" else [rng.integers(0, 2, m)]
    x = np.column_stack([np.ones(m), *dense, level[:, None] == np.arange(1, levels)])
    y = np.round(2 * y) if kind == "ties" else y
    return x, y, np.ones(m), rng.exponential(size=(4, m))


@pytest.mark.parametrize("kind", ["continuous", "ties", "years"])
@pytest.mark.parametrize("q", [0.1, 0.5])
def test_the_sparse_solver_gives_the_dense_solvers_vertices(kind, q, monkeypatch):
    x, y, weights, perturbed = problem(kind)
    fit = ExactRegression(Rows(x, Response(y), weights), q)
    replicates = fit.refit(perturbed)[0]
    assert fit._sparse is not None and fit._solver is None  # no pivots were needed
    assert loss(x, y, q, perturbed[0], replicates[0]) == pytest.approx(
        highs_loss(x, y, q, perturbed[0]), rel=1e-8
    )
    assert_allclose(
        (perturbed * (q - fit.rows.expand(fit.shares_below(perturbed)))) @ x[:, 3:],
        0,
        atol=1e-6,
    )
    monkeypatch.setattr(sparse_design, "WIDE", np.inf)
    dense = ExactRegression(Rows(x, Response(y), weights), q)
    assert_allclose(x @ fit.params, x @ dense.params, atol=1e-7)
    assert_allclose(replicates @ x.T, dense.refit(perturbed)[0] @ x.T, atol=1e-7)


@pytest.mark.parametrize("kind", ["continuous", "ties", "years"])
@pytest.mark.parametrize("q", [0.05, 0.5])
def test_holding_rows_on_their_side_changes_no_optimum(kind, q, monkeypatch):
    x, y, weights, perturbed = problem(kind, m=6000)
    if kind == "ties":  # a second covariate, so that equal rows don't merge into a few
        x = np.column_stack([x, np.arange(len(y)) % 101])
    rows = Rows(x, Response(y), weights)
    finish, ends = interior._Problem._finish_on_nearest, []
    monkeypatch.setattr(
        interior._Problem,
        "_finish_on_nearest",
        lambda *args: ends.append(finish(*args)) or ends[-1],
    )
    usual = ExactRegression(rows, q).refit(perturbed)[0]
    assert any(ends)
    assert loss(x, y, q, perturbed[0], usual[0]) == pytest.approx(
        highs_loss(x, y, q, perturbed[0]), rel=1e-8
    )

    ends.clear()  # now hold far too many, so that the checks must catch it
    monkeypatch.setattr(interior, "BAND", 0.5)
    monkeypatch.setattr(interior, "CLOSE_GAP", 1)
    monkeypatch.setattr(interior, "CLOSE_ROWS_PER_COEFFICIENT", 4)
    fit = ExactRegression(rows, q)
    assert_allclose(fit.refit(perturbed)[0] @ x.T, usual @ x.T, atol=1e-7)
    assert not all(ends) and fit._solver is None


def test_pivots_finish_what_the_interior_point_method_cannot(monkeypatch):
    x, y, weights, perturbed = problem("continuous")
    fit = ExactRegression(Rows(x, Response(y), weights), 0.3)
    expected = fit.refit(perturbed[:1])[0]
    monkeypatch.setattr(interior, "MAX_STEPS", 0)
    assert_allclose(fit.refit(perturbed[:1])[0], expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["continuous", "years"])
@pytest.mark.parametrize(
    ("curve", "family"),
    [(Logit(), sm.families.Binomial()), (Log(), sm.families.Poisson())],
)
def test_sparse_risks_and_means_equal_statsmodels_glm(kind, curve, family):
    x, y, weights, perturbed = problem(kind, m=4000)
    y = 1.0 * (y > 0.5)
    fit = MeanRegression(x, y, weights, curve)
    assert isinstance(fit._newton, SparseNewton)
    basis = np.linalg.qr(x)[0]  # GLM loses digits on raw years
    for params, w, atol in [
        (fit.params, weights, 1e-7),
        (fit(perturbed)[0, :-1], perturbed[0], 1e-3),
    ]:
        expected = sm.GLM(y, basis, family, var_weights=w).fit(tol=1e-12).params
        assert_allclose(x @ params, basis @ expected, atol=atol)


@pytest.mark.parametrize("kind", ["continuous", "years"])
@pytest.mark.parametrize("step", [0.05, 1])
def test_sparse_intervals_meet_their_equation_as_dense_ones_do(kind, step, monkeypatch):
    x, y, weights, perturbed = problem(kind)
    lower = np.floor(y / step) * step
    response = Response(lower + step / 2, np.array([lower, lower + step]))
    fit = IntervalRegression(Rows(x, response, weights), 0.37)
    replicates, converged = fit.refit(perturbed)
    assert fit.rows.sparse is not None and converged.all()
    pull = fit.rows.merge(perturbed * (0.37 - response.below(replicates @ x.T)))
    noise = np.linalg.norm(fit.rows.weights) * np.sqrt(0.37 * 0.63)
    unmet = np.linalg.norm(pull @ fit.rows.x, axis=1) / noise
    assert unmet.max() <= interval_regression.REPLICATE_TOLERANCE

    # The two stop at different points within that tolerance, so compare their limits.
    monkeypatch.setattr(interval_regression, "REPLICATE_TOLERANCE", 1e-8)
    replicates = fit.refit(perturbed)[0]
    monkeypatch.setattr(sparse_design, "WIDE", np.inf)
    dense = IntervalRegression(Rows(x, response, weights), 0.37)
    assert_allclose(x @ fit.params, x @ dense.params, atol=1e-6)
    assert_allclose(replicates @ x.T, dense.refit(perturbed)[0] @ x.T, atol=1e-6)
