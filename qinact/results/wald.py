"""Wald tests from replicates, which do not depend on the units of the covariates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults

from qinact.estimation.linalg import Array, dependent_columns, quadratic_form, triangle
from qinact.exceptions import warn
from qinact.inputs.arguments import in_order
from qinact.records import Estimate


def constraints(r_matrix: Any, names: list[str]) -> tuple[Array, Array]:
    """Read a hypothesis, in any form that statsmodels takes, as R and the values of Rb."""
    if isinstance(r_matrix, pd.Series | pd.DataFrame):
        r_matrix = in_order(r_matrix, names)
    read = patsy.DesignInfo(names).linear_constraint(r_matrix)
    return read.coefs, read.constants.ravel()


def statistic(
    fit: Estimate, matrix: Array, values: Array | float = 0.0, cov_p: Any = None
) -> tuple[float, int]:
    """Return the chi-squared statistic, and the number of constraints that it tests."""
    gap = matrix @ fit.params - values
    if cov_p is not None:
        cov = matrix @ np.asarray(cov_p) @ matrix.T
        sd = np.where(np.diag(cov) > 0, np.sqrt(np.abs(np.diag(cov))), 1)
        chi2, rank = quadratic_form(gap / sd, cov / np.outer(sd, sd))
    else:
        # Not through the covariance, which squares the conditioning of a raw cubic.
        spread = fit.deviations() @ matrix.T
        own = np.delete(np.arange(len(matrix)), dependent_columns(spread))
        parts = np.linalg.solve(triangle(spread[:, own]).T, gap[own]) if len(own) else own
        chi2, rank = float(parts @ parts), len(own)
    if rank < len(matrix):
        warn(
            f"Only {rank} of the {len(matrix)} constraints can be tested: the others repeat "
            "them, or do not vary over the replicates."
        )
    return chi2, rank


def contrast(chi2: Any, df: int, df_resid: int | None) -> ContrastResults:
    """Return a test as statsmodels does: chi-squared or, with ``df_resid``, F."""
    if df_resid is not None:
        return ContrastResults(F=chi2 / df, df_denom=df_resid, df_num=df)
    return ContrastResults(
        chi2=chi2, df_denom=df, statistic=chi2, distribution="chi2", distargs=(df,)
    )
