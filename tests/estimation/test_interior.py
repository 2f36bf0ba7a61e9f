"""Wide, sparse designs."""

import numpy as np
import pytest
from helpers import highs_loss, loss
from numpy.testing import assert_allclose

from qinact.estimation import interior
from qinact.estimation.regression import ExactRegression, Rows
from qinact.estimation.response import Response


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
    monkeypatch.setattr(interior, "suits", lambda _: False)
    dense = ExactRegression(Rows(x, Response(y), weights), q)
    assert_allclose(x @ fit.params, x @ dense.params, atol=1e-7)
    assert_allclose(replicates @ x.T, dense.refit(perturbed)[0] @ x.T, atol=1e-7)


def test_pivots_finish_what_the_interior_point_method_cannot(monkeypatch):
    x, y, weights, perturbed = problem("continuous")
    fit = ExactRegression(Rows(x, Response(y), weights), 0.3)
    expected = fit.refit(perturbed[:1])[0]
    monkeypatch.setattr(interior, "MAX_STEPS", 0)
    assert_allclose(fit.refit(perturbed[:1])[0], expected, atol=1e-9)
