"""Wald tests from replicates, which do not depend on the units of the covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from qinact.common.compat import WALD_IS_SCALAR, patsy_engine
from qinact.common.doubts import tell, warn
from qinact.common.linalg import Array, quadratic_form
from qinact.diagnostics.reliability import joint_doubts
from qinact.exceptions import listing
from qinact.inference.hypotheses import HypothesisTest, f_test, quadratic_test
from qinact.inference.uncertainty import Uncertainty
from qinact.inputs import arguments
from qinact.records import Estimate
from qinact.reporting.sampling import shows_t
from qinact.study import Study


def constraints(r_matrix: Any, names: list[str]) -> tuple[Array, Array]:
    """Read a hypothesis, in any form that statsmodels takes, as R and the values of Rb."""
    if isinstance(r_matrix, pd.Series | pd.DataFrame):
        r_matrix = arguments.in_order(r_matrix, names)
    read = patsy.DesignInfo(names).linear_constraint(r_matrix)
    return read.coefs, read.constants.ravel()


def joint_test(
    fit: Estimate, matrix: Array, values: Array | float = 0.0, cov_p: Any = None
) -> HypothesisTest:
    """Test ``matrix @ params == values``, with the fit's covariance or with the user's."""
    if cov_p is None:
        test = fit.uncertainty.joint_test(matrix, values)
    else:
        cov = matrix @ np.asarray(cov_p) @ matrix.T
        scale = np.where(np.diag(cov) > 0, np.sqrt(np.abs(np.diag(cov))), 1)
        gaps = matrix @ fit.params - values
        form = quadratic_form(gaps / scale, cov / np.outer(scale, scale))
        test = quadratic_test(*form, fit.uncertainty.df)
    if test.df != len(matrix):
        warn(
            "untestable constraints",
            "",
            f"Only {test.df} of the {len(matrix)} constraints can be tested: the others repeat "
            "them, or do not vary over the replicates.",
        )
    return test


def slopes_test(study: Study, fit: Estimate) -> HypothesisTest:
    """Test that everyone has the same linear predictor."""
    matrix = np.eye(len(fit.params))
    if study.about.has_constant:  # test what differs from a multiple of the constant
        constant = _constant(study)
        j = np.abs(constant).argmax()
        matrix -= np.outer(constant / constant[j], matrix[j])
        matrix = np.delete(matrix, j, axis=0)
    return joint_test(fit, matrix)


def _constant(study: Study) -> Array:
    """Return coefficients that give everyone the same linear predictor."""
    about = study.about
    if about.intercepts:
        return np.isin(about.exog_names, about.intercepts).astype(float)
    x = study.each[0].rows(None)[0]
    return np.asarray(np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0])


def _contrast(
    test: HypothesisTest, df: int, use_f: bool, df_resid: float, scalar: bool | None
) -> ContrastResults:
    """Return a test as statsmodels does, as F or as chi-squared on ``df`` constraints."""
    chi2 = test.statistic * (1 if test.df_denom is None else test.df or 0)
    shown: Any = chi2 if scalar else np.array([[chi2]])
    if not use_f:
        return ContrastResults(
            chi2=shown, df_denom=df, statistic=shown, distribution="chi2", distargs=(df,)
        )
    df_denom = test.df_denom or df_resid
    found = ContrastResults(F=shown / df, df_denom=df_denom, df_num=df)
    found.pvalue = np.asarray(f_test(chi2 / df, df, df_denom).pvalue)
    return found


class _ContrastTests(ContrastResults):
    """statsmodels' table of t tests, in which each contrast has its own method and freedom."""

    def __init__(
        self, plain: ContrastResults, contrasts: Uncertainty, values: Array
    ) -> None:
        shape = np.shape(plain.tvalue)
        statistics, pvalues = contrasts.tests_of(values)
        df = contrasts.t_df
        super().__init__(
            effect=plain.effect,
            t=statistics.reshape(shape),
            sd=plain.sd,
            df_denom=np.reshape(df, shape) if np.ndim(df) else df,
        )
        self.pvalue = np.squeeze(pvalues)  # as statsmodels has it
        self._contrasts = contrasts

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the limits, with a row for each contrast."""
        return self._contrasts.limits(alpha).T


def _with_patsy(method: Callable[..., Any]) -> Callable[..., Any]:
    """Inherit a test, whichever formula engine statsmodels is set to."""

    @wraps(method)
    def inherited(*args: Any, **kwargs: Any) -> Any:
        with patsy_engine():
            return method(*args, **kwargs)

    inherited.__doc__ = f"See statsmodels' ``LikelihoodModelResults.{method.__name__}``."
    return inherited


class WaldTests(LikelihoodModelResults):
    """statsmodels' tests and covariance, computed from the replicates."""

    estimate: Estimate

    wald_test_terms = _with_patsy(LikelihoodModelResults.wald_test_terms)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """See statsmodels' ``LikelihoodModelResults.t_test``."""
        matrix, values = constraints(r_matrix, self.model.exog_names)
        found = super().t_test((matrix, values), cov_p, use_t)
        contrasts = self.estimate.uncertainty.linear(matrix)
        # statsmodels would give a plain contrast of a partly corrected fit the residual t.
        is_ours = shows_t(contrasts) or (self.use_t and use_t is None)
        if cov_p is not None or use_t is False or not is_ours:
            return found
        return _ContrastTests(found, contrasts, values)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = WALD_IS_SCALAR,
    ) -> Any:
        """Test linear constraints jointly, whatever the units of the covariates.

        Where ``small_sample`` corrects it, a risk or a mean gets Tipton's F test, and a quantile
        the score test. It warns if the replicates are too few for it to hold.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypothesis, such as ``"age = 0, nodes = 0"``.
        cov_p, invcov, use_f, df_constraints, scalar : optional
            As for statsmodels' ``wald_test``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, values = constraints(r_matrix, self.model.exog_names)
        if invcov is None:
            test = joint_test(self.estimate, matrix, values, cov_p)
            if cov_p is None:
                tell(joint_doubts(self.estimate, test))
        else:
            gaps = matrix @ self.params - values
            statistic = float(gaps @ np.asarray(invcov) @ gaps)
            test = quadratic_test(statistic, len(matrix), self.estimate.uncertainty.df)
        df_resid = np.inf if self.use_t else self.df_resid
        if use_f is None and not self.use_t:  # its table has no column for F
            test = replace(test, statistic=test.chi2, df_denom=None)
        use_f = self.use_t if use_f is None else use_f
        return _contrast(test, df_constraints or test.df or 0, use_f, df_resid, scalar)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the coefficients, or part of it.

        Parameters
        ----------
        r_matrix : array_like, optional
            Gives the covariance of these combinations of the coefficients.
        column : int, str or list of them, optional
            Gives these coefficients alone.
        scale, cov_p, other : optional
            As for statsmodels' ``cov_params``.

        Returns
        -------
        DataFrame, ndarray or float
        """
        r_matrix = arguments.in_order(r_matrix, self.model.exog_names)
        is_plain = all(each is None for each in (column, scale, cov_p, other))
        if is_plain and np.ndim(r_matrix):
            return self.estimate.uncertainty.covariance(np.asarray(r_matrix))
        if column is not None:
            column = arguments.positions(column, self.model.exog_names)
        cov_p = None if cov_p is None else np.asarray(cov_p)
        return super().cov_params(r_matrix, column, scale, cov_p, other)

    def t_test_pairwise(self, term_name: str, *args: Any, **kwargs: Any) -> Any:
        """See statsmodels' ``LikelihoodModelResults.t_test_pairwise``."""
        if (info := getattr(self.model.data, "design_info", None)) is None:
            raise ValueError("Pairwise tests need a formula whose terms are all whole.")
        alone = [term.factors[0] for term in info.terms if len(term.factors) == 1]
        factors = [f.name() for f in alone if info.factor_infos[f].type == "categorical"]
        if term_name not in factors:
            raise ValueError(
                f"Pairwise tests compare the levels of a categorical term, and {term_name!r} is "
                f"not one. The model has {listing(factors) or 'none'}. For a number, use t_test."
            )
        with patsy_engine():
            return super().t_test_pairwise(term_name, *args, **kwargs)

    @property
    def normalized_cov_params(self) -> Array:
        """The covariance of the coefficients."""
        return self.estimate.uncertainty.covariance()

    @property
    def bse(self) -> Array:
        """The standard errors."""
        return self.estimate.uncertainty.se

    @property
    def tvalues(self) -> Array:
        """The coefficients over their standard errors, or the z of their score tests."""
        return self.estimate.uncertainty.statistics

    @property
    def pvalues(self) -> Array:
        """The two-sided p-values."""
        return self.estimate.uncertainty.pvalues
