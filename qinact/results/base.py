"""What any kind of fit returns."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, Results
from statsmodels.base.wrapper import ResultsWrapper, populate_wrapper

from qinact import prediction
from qinact._compat import patsy_engine
from qinact.base_model import BaseModel
from qinact.diagnostics.inference import joint_doubts
from qinact.estimation import score
from qinact.estimation.curves import observation_curves
from qinact.estimation.linalg import Array
from qinact.estimation.weighting import Observation
from qinact.exceptions import UnavailableError, listing, warn
from qinact.inputs import arguments
from qinact.records import Estimate, HypothesisTest, chi2_test
from qinact.reporting import plotting, summary
from qinact.reporting.summary import Report
from qinact.reporting.tables import Summary, Summary2
from qinact.results import wald
from qinact.saving import SavedResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _with_patsy(method: Callable[..., Any]) -> Callable[..., Any]:
    """Inherit a test, whichever formula engine statsmodels is set to."""

    @wraps(method)
    def inherited(*args: Any, **kwargs: Any) -> Any:
        with patsy_engine():
            return method(*args, **kwargs)

    inherited.__doc__ = f"See statsmodels' ``LikelihoodModelResults.{method.__name__}``."
    return inherited


class BaseResults(SavedResults, LikelihoodModelResults):
    """Coefficients, replicates, Wald tests, prediction, comparison and saving."""

    cov_type = "perturbation"
    model: BaseModel

    def __init__(self, model: BaseModel, estimate: Estimate) -> None:
        if (
            model.inverse_link is not estimate.inverse_link
        ):  # other tools call model.predict
            model = copy.copy(model)
            model.inverse_link = estimate.inverse_link
        Results.__init__(self, model, estimate.params.copy())
        self.study, self.estimate = model.study, estimate
        self.scale, self.use_t = 1.0, False
        self.t0, self.seed = estimate.t0, estimate.seed
        self.nobs, self.n_events = model.nobs, estimate.n_events
        self.df_model = len(self.params) - model.k_constant
        self.df_resid = self.n_events - len(self.params)

    wald_test_terms = _with_patsy(LikelihoodModelResults.wald_test_terms)

    @property
    def llf(self) -> float:
        """Not available."""
        raise UnavailableError(
            "This fit solves a weighted estimating equation, so it has no likelihood, AIC or "
            "BIC. Compare models with wald_test_terms."
        )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """See statsmodels' ``LikelihoodModelResults.t_test``."""
        matrix, values = wald.constraints(r_matrix, self.model.exog_names)
        return super().t_test((matrix, values), cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> Any:
        """Test linear constraints jointly, whatever the units of the covariates.

        It warns where the events or the replicates are too few for the test to hold.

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
        matrix, values = wald.constraints(r_matrix, self.model.exog_names)
        if invcov is None:
            chi2, df = wald.statistic(self.estimate, matrix, values, cov_p)
            for doubt in joint_doubts(self.estimate, df) if cov_p is None else []:
                warn(doubt)
        else:
            gap, df = matrix @ self.params - values, len(matrix)
            chi2 = float(gap @ np.asarray(invcov) @ gap)
        shown = chi2 if scalar else np.array([[chi2]])
        return wald.contrast(
            shown, df_constraints or df, self.df_resid if use_f else None
        )

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the replicates, or part of it.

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
        if all(each is None for each in (column, scale, cov_p, other)) and np.ndim(
            r_matrix
        ):
            spread = self.estimate.deviations() @ np.asarray(r_matrix).T
            return spread.T @ spread  # R V R' would cancel badly for a raw cubic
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
        """The covariance of the replicates."""
        deviations = self.estimate.deviations()
        return np.asarray(deviations.T @ deviations)

    @property
    def perturbed_params(self) -> pd.DataFrame | Array:
        """The replicates: a row each, and a column a coefficient."""
        replicates = self.estimate.replicates.copy()
        if self.study.about.is_pandas:
            return pd.DataFrame(replicates, columns=self.model.exog_names)
        return replicates

    @property
    def ipcw(self) -> pd.Series | Array:
        """Each subject's weight in the regression, 0 if not counted.

        It is 1 / G, times the sampling weight scaled to a mean of 1.
        """
        index = self.study.index
        return prediction.labelled(np.array(self.estimate.ipcw), index, "ipcw")

    @property
    def fittedvalues(self) -> pd.Series | Array:
        """Each subject's prediction, as from ``predict()``."""
        return self.predict()

    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> Array:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.
        method : {"normal", "percentile"}
            The estimate plus and minus z standard errors, or quantiles of the
            replicates.

        Returns
        -------
        DataFrame or ndarray
            A row a coefficient, with the lower and upper limit.
        """
        alpha = arguments.probability("alpha", alpha)
        if arguments.choice("method", method, ["normal", "percentile"]) == "percentile":
            return np.quantile(
                self.estimate.require_replicates(), [alpha / 2, 1 - alpha / 2], axis=0
            ).T
        return np.column_stack(prediction.normal_limits(self.params, self.bse, alpha))

    def censoring_test(self) -> HypothesisTest:
        """Test whether censoring or entry before ``t0`` depends on the model's covariates.

        This is the score test for adding them to the censoring model. A small
        p-value means that the estimates may be biased, and calls for
        ``censor_strata`` or ``censor_formula``.

        Returns
        -------
        HypothesisTest
            With ``df=0`` and ``pvalue=1`` if nothing is censored before ``t0``, or
            the censoring model already covers every covariate.
        """
        if "censoring" not in self.estimate.tests:
            outcome = score.censoring_score(self._observation(), self.t0)
            self.estimate.tests["censoring"] = chi2_test(*outcome)
        return self.estimate.tests["censoring"]

    def summary_tests(self) -> dict[str, HypothesisTest]:
        """Return the summary's tests: of censoring and, if it can be had, of all slopes."""
        has_slopes = 0 < self.df_model < len(self.estimate.replicates)
        slopes = {"slopes": self._slopes()} if has_slopes else {}
        return {**slopes, "censoring": self.censoring_test()}

    def _slopes(self) -> HypothesisTest:
        if "slopes" not in self.estimate.tests:
            self.estimate.tests["slopes"] = self._test_slopes()
        return self.estimate.tests["slopes"]

    def _test_slopes(self) -> HypothesisTest:
        raise NotImplementedError

    def _slope_doubts(self) -> list[str]:
        raise NotImplementedError

    def predict(
        self, exog: Any = None, which: str | None = None, *, transform: bool = True
    ) -> pd.Series | Array:
        """Predict the quantile of time lost given an event by ``t0``, or the risk or mean.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New subjects; columns are matched by name. The default is the fitted ones.
        which : str, optional
            "linear" gives the linear predictor. The default is the fit's own measure,
            which may be named: "quantile", "risk" or "mean".
        transform : bool
            False says that ``exog`` already holds rows of the design.

        Returns
        -------
        Series or ndarray
            With the index and length of ``exog``; NaN where a value is missing.
        """
        predicted = self.get_prediction(exog, which, transform=transform)
        return prediction.labelled(predicted.predicted, predicted.row_labels, None)

    def get_prediction(
        self, exog: Any = None, which: str | None = None, *, transform: bool = True
    ) -> prediction.PredictionResults:
        """Predict, with standard errors and intervals.

        Parameters
        ----------
        exog, which, transform
            See :meth:`predict`.

        Returns
        -------
        PredictionResults
        """
        which = which or self.estimate.responses[0]
        arguments.choice("which", which, [*self.estimate.responses, "linear"])
        x, index = self.study.rows(exog, transform)
        return prediction.PredictionResults(self.estimate, x, index, which)

    def compare(self, exog: Any, reference: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Compare the predictions for profiles with that for a reference.

        Parameters
        ----------
        exog : DataFrame, dict or array_like
            One or more profiles.
        reference : DataFrame, dict or array_like
            One profile, or one for each row of ``exog``, paired by position.
        alpha : float
            1 - the confidence level.

        Returns
        -------
        DataFrame
            A row a profile: ``difference`` in units of time or risk, with ``difference_se``,
            ``difference_lower`` and ``difference_upper``; ``ratio``, with
            ``ratio_lower`` and ``ratio_upper``; and the ``pvalue`` of a ratio of 1.
        """
        x, index = self.study.rows(exog)
        base = self.study.rows(reference)[0]
        return prediction.compare(self.estimate, x, base, index, alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients as a tidy frame.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.

        Returns
        -------
        DataFrame
            A row a term: ``estimate``, ``se``, ``z``, ``pvalue``, ``lower``, ``upper``,
            and exp(estimate) as ``ratio``, ``ratio_lower`` and ``ratio_upper``.
        """
        return summary.tidy(self.estimate, self.model.exog_names, alpha)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit. The first call runs the score and censoring tests.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the name of the time, the list of coefficient names, or the title.
        alpha : float
            1 - the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summary.of_fit(self._report(), yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Summary2:
        """Summarise the fit in statsmodels' second style, whose tables are frames.

        Parameters
        ----------
        yname, xname, title, alpha
            See :meth:`summary`.
        float_format : str
            The format of the coefficient table.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        return summary.of_fit2(self._report(), yname, xname, title, alpha, float_format)

    def _report(self) -> Report:
        tests = self.summary_tests()
        doubts = self.estimate.doubts + (
            self._slope_doubts() if "slopes" in tests else []
        )
        return Report(self.study.about, replace(self.estimate, doubts=doubts), tests)

    def plot(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Draw a forest plot of the ratios exp(coef), the intercept left out.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting.forest(self.summary_frame(alpha), self.estimate, alpha, ax)

    def plot_censoring(self, *, ax: Any = None) -> Figure:
        """Draw the censoring curve G and the weights of the counted events.

        Parameters
        ----------
        ax : pair of matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        observation, data = self._observation(), self.study.data
        s, weights = observation.subjects, np.array(self.estimate.ipcw)
        points = pd.DataFrame(
            {
                "time": np.minimum(s.time, self.t0),
                "weight": weights[s.rows],
                "stratum": s.strata,
            }
        )
        curves = observation_curves(observation, self.t0)
        is_relative = observation.entry is not None
        return plotting.censoring(
            curves,
            points[points["weight"] > 0],
            data.stratum_labels,
            is_relative,
            self.study.about,
            ax,
        )

    def _observation(self) -> Observation:
        return self.study.observation(self.t0, self.estimate.all_follow_up)

    def remove_data(self) -> None:
        """Forget every subject's values, keeping the summary and prediction.

        Other results of the same model keep their data.
        """
        self.summary_tests()
        self.model, self.estimate = (
            self.model.without_data(),
            replace(self.estimate, ipcw=None),
        )
        self.study, self.model.inverse_link = self.model.study, self.estimate.inverse_link


class QuantInactResultsWrapper(SavedResults, ResultsWrapper):
    """Labels the arrays of :class:`QuantInactResults`, as in all of statsmodels."""

    _wrap_attrs: ClassVar = {
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues"], "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar = {"conf_int": "columns"}

    @wraps(BaseResults.cov_params)
    def cov_params(
        self, r_matrix: Any = None, column: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        """Label the entries, if they are those of coefficients."""
        cov = self._results.cov_params(r_matrix, column, *args, **kwargs)
        if r_matrix is not None or np.ndim(cov) != 2 or not self.study.about.is_pandas:
            return cov
        names = pd.Index(self.model.exog_names)
        if column is not None:
            names = names[arguments.positions(column, self.model.exog_names)]
        return pd.DataFrame(cov, names, names)

    def __copy__(self) -> QuantInactResultsWrapper:
        return type(self)(copy.copy(self._results))

    def __repr__(self) -> str:
        return repr(self._results)


populate_wrapper(QuantInactResultsWrapper, BaseResults)
