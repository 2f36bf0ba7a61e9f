"""What one fit returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Results
from statsmodels.base.wrapper import ResultsWrapper, populate_wrapper

from qinact import plotting, prediction, summary
from qinact._compat import patsy_engine
from qinact.estimation import score
from qinact.estimation.linalg import Array, dependent_columns
from qinact.estimation.perturbation import Plan
from qinact.inputs import arguments
from qinact.saving import SavedResults
from qinact.tables import Summary, Summary2

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qinact.model import QuantInact


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    statistic : float
        Chi-squared, or the largest ``|z|`` for a sup test.
    pvalue : float
        The p-value.
    df : int or None
        Degrees of freedom: None for a sup test, and 0 if there was nothing to test.
    """

    statistic: float
    pvalue: float
    df: int | None


def _chi2_test(statistic: float, df: int) -> HypothesisTest:
    return HypothesisTest(
        statistic, float(stats.chi2.sf(statistic, df)) if df else 1.0, df
    )


@dataclass(frozen=True)
class Estimate:
    """The numbers that a fit produced."""

    t0: float
    q: float
    method: str
    seed: int
    params: Array
    replicates: Array
    objective: float
    null_objective: float
    n_events: int
    n_censored_by_t0: int
    largest_weight: float
    effective_events: float
    doubts: list[str]


def _with_patsy(method: Callable[..., Any]) -> Callable[..., Any]:
    """Inherit a test, whichever formula engine statsmodels is set to."""

    @wraps(method)
    def inherited(*args: Any, **kwargs: Any) -> Any:
        with patsy_engine():
            return method(*args, **kwargs)

    inherited.__doc__ = f"See statsmodels' ``LikelihoodModelResults.{method.__name__}``."
    return inherited


class QuantInactResults(SavedResults, LikelihoodModelResults):
    """The results of :meth:`QuantInact.fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series or ndarray
        Coefficients of log time lost, standard errors, z and two-sided p-values.
    q, t0 : float
        The quantile and the horizon.
    nobs : int
        All subjects, whether or not they have the event.
    n_events : int
        The events by ``t0`` that enter the fit.
    seed : int
        Passing it as ``rng`` repeats the fit.
    objective : float
        The weighted check loss at the estimate.
    prsquared : float
        1 - ``objective`` / the loss of the best constant.
    """

    cov_type = "perturbation"

    def __init__(
        self,
        model: QuantInact,
        estimate: Estimate,
        ipcw: Array | None,
        plan: Plan | None = None,
    ) -> None:
        Results.__init__(self, model, estimate.params.copy())
        self._estimate, self._ipcw = estimate, ipcw
        self._plan = plan or Plan(len(estimate.replicates), estimate.seed)
        self._tests: dict[str, HypothesisTest] = {}
        self.scale, self.use_t = 1.0, False
        self.q, self.t0, self.seed = estimate.q, estimate.t0, estimate.seed
        self.nobs, self.n_events = model.nobs, estimate.n_events
        self.df_model = len(self.params) - model.k_constant
        self.df_resid = self.n_events - len(self.params)
        self.objective = estimate.objective
        null = estimate.null_objective
        self.prsquared = 1 - self.objective / null if null else np.nan

    t_test = _with_patsy(LikelihoodModelResults.t_test)
    wald_test = _with_patsy(LikelihoodModelResults.wald_test)
    wald_test_terms = _with_patsy(LikelihoodModelResults.wald_test_terms)

    def t_test_pairwise(self, term_name: str, *args: Any, **kwargs: Any) -> Any:
        """See statsmodels' ``LikelihoodModelResults.t_test_pairwise``."""
        if getattr(self.model.data, "design_info", None) is None:
            raise ValueError("Pairwise tests need a formula whose terms are all whole.")
        with patsy_engine():
            return super().t_test_pairwise(term_name, *args, **kwargs)

    @property
    def _replicates(self) -> Array:
        if not self._plan.n_perturb:
            raise ValueError(
                "This fit has no standard errors, intervals or tests, because it was "
                "run with n_perturb=0. Fit again with n_perturb=400."
            )
        return self._estimate.replicates

    @property
    def normalized_cov_params(self) -> Array:
        """The covariance of the replicates."""
        # Centred on the estimate first, so that equal replicates give exactly 0.
        return np.atleast_2d(
            np.cov(self._replicates - self._estimate.params, rowvar=False)
        )

    @property
    def perturbed_params(self) -> pd.DataFrame | Array:
        """The replicates: a row each, and a column a coefficient."""
        replicates = self._estimate.replicates.copy()
        if self.model._about.is_pandas:
            return pd.DataFrame(replicates, columns=self.model.exog_names)
        return replicates

    @property
    def ipcw(self) -> pd.Series | Array:
        """Each subject's weight in the regression, 0 if not counted.

        It is 1 / G, times the sampling weight scaled to a mean of 1.
        """
        index = self.model._design_rows(None)[1]
        return prediction.labelled(np.array(self._ipcw), index, "ipcw")

    @property
    def fittedvalues(self) -> pd.Series | Array:
        """The predicted time lost of each subject, as from ``predict()``."""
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
            return np.quantile(self._replicates, [alpha / 2, 1 - alpha / 2], axis=0).T
        return np.column_stack(prediction.normal_limits(self.params, self.bse, alpha))

    def score_test(self, params: Any = None) -> HypothesisTest:
        """Test values of the coefficients with the estimating equation.

        Parameters
        ----------
        params : array_like or dict, optional
            A full vector gives the paper's global test, with the analytic variance.
            A dict of values by name tests those and refits the others; its variance
            comes from the replicates. None tests that all slopes are 0.

        Returns
        -------
        HypothesisTest
        """
        if params is None:
            if "slopes" not in self._tests:
                self._tests["slopes"] = self._test_slopes()
            return self._tests["slopes"]
        null = arguments.coefficients("params", params, self.model.exog_names)
        horizon = self.model._horizon(self.t0)
        tested = sorted(null)
        values = np.array([null[j] for j in tested])
        if len(tested) == len(self.params):
            return _chi2_test(*score.full_score(horizon, self.q, values))
        x = horizon.x[:, tested]
        return self._test_subset(horizon, np.delete(horizon.x, tested, 1), x, x @ values)

    def _test_slopes(self) -> HypothesisTest:
        if not self.df_model:
            raise ValueError(
                "The model has no slopes to test. To test the intercept, pass its value."
            )
        if not self.model.k_constant:
            return self.score_test(np.zeros(len(self.params)))
        horizon = self.model._horizon(self.t0)
        x = np.column_stack([np.ones(self.n_events), horizon.x])
        x = np.delete(x, dependent_columns(x), axis=1)
        return self._test_subset(horizon, x[:, :1], x[:, 1:], np.zeros(self.n_events))

    def _test_subset(
        self, horizon: Any, free: Array, tested: Array, offset: Array
    ) -> HypothesisTest:
        if len(self._replicates) <= tested.shape[1]:
            raise ValueError(
                f"{len(self._replicates)} replicates are too few to test "
                f"{tested.shape[1]} coefficients. Raise n_perturb."
            )
        return _chi2_test(
            *score.subset_score(horizon, self.q, free, tested, offset, self._plan)
        )

    def censoring_test(self) -> HypothesisTest:
        """Test whether censoring before ``t0`` depends on the model's covariates.

        This is the score test for adding them to the censoring model. A small
        p-value means that the estimates may be biased, and calls for
        ``censor_strata`` or ``censor_formula``.

        Returns
        -------
        HypothesisTest
            With ``df=0`` and ``pvalue=1`` if nothing is censored before ``t0``, or
            the censoring model already covers every covariate.
        """
        if "censoring" not in self._tests:
            outcome = score.censoring_score(
                self.model._subjects, self.model._censoring, self.t0
            )
            self._tests["censoring"] = _chi2_test(*outcome)
        return self._tests["censoring"]

    def _summary_tests(self) -> tuple[HypothesisTest | None, HypothesisTest]:
        """Return the summary's test of all slopes, if it can be had, and of censoring."""
        has_slopes = 0 < self.df_model < self._plan.n_perturb
        return self.score_test() if has_slopes else None, self.censoring_test()

    def predict(
        self, exog: Any = None, which: str = "quantile", *, transform: bool = True
    ) -> pd.Series | Array:
        """Predict the quantile of time lost, given an event by ``t0``.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New subjects; columns are matched by name. The default is the fitted ones.
        which : {"quantile", "linear"}
            In units of time, or on the log scale.
        transform : bool
            False says that ``exog`` already holds rows of the design.

        Returns
        -------
        Series or ndarray
            With the index and length of ``exog``; NaN where a value is missing.
        """
        predicted = self.get_prediction(exog, which, transform=transform)
        return prediction.labelled(predicted.predicted, predicted._index, None)

    def get_prediction(
        self, exog: Any = None, which: str = "quantile", *, transform: bool = True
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
        which = arguments.choice("which", which, ["quantile", "linear"])
        x, index = self.model._design_rows(exog, transform)
        return prediction.PredictionResults(self, x, index, which)

    def compare(self, exog: Any, reference: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Compare the time lost by profiles with that lost by a reference.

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
            A row a profile: ``difference`` in units of time, with ``difference_se``,
            ``difference_lower`` and ``difference_upper``; ``ratio``, with
            ``ratio_lower`` and ``ratio_upper``; and the ``pvalue`` of a ratio of 1.
        """
        x, index = self.model._design_rows(exog)
        base = self.model._design_rows(reference)[0]
        return prediction.compare(self, x, base, index, alpha)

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
        lower, upper = self.conf_int(alpha).T
        with np.errstate(over="ignore"):
            ratios = np.exp([self.params, lower, upper])
        return pd.DataFrame(
            np.column_stack(
                [self.params, self.bse, self.tvalues, self.pvalues, lower, upper, *ratios]
            ),
            index=pd.Index(self.model.exog_names, name="term"),
            columns=[
                *("estimate", "se", "z", "pvalue", "lower", "upper"),
                *("ratio", "ratio_lower", "ratio_upper"),
            ],
        )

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
        return summary.of_fit(self, yname, xname, title, alpha)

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
        return summary.of_fit2(self, yname, xname, title, alpha, float_format)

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
        return plotting.forest(self, alpha, ax)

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
        return plotting.censoring(self, ax)

    def remove_data(self) -> None:
        """Forget every subject's values, keeping the summary and prediction.

        Other results of the same model keep their data.
        """
        self._use_model(self.model._without_data())

    def _use_model(self, without_data: QuantInact) -> None:
        self._summary_tests()
        self.model, self._ipcw = without_data, None

    def __repr__(self) -> str:
        return (
            f"<QuantInactResults: t0={self.t0:g}, q={self.q:g}, {self.n_events} events>"
        )


class QuantInactResultsWrapper(SavedResults, ResultsWrapper):
    """Labels the arrays of :class:`QuantInactResults`, as in all of statsmodels."""

    _wrap_attrs: ClassVar = {
        **dict.fromkeys(["params", "bse", "tvalues", "pvalues"], "columns"),
        "normalized_cov_params": "cov",
    }
    _wrap_methods: ClassVar = {"cov_params": "cov", "conf_int": "columns"}

    def __repr__(self) -> str:
        return repr(self._results)


populate_wrapper(QuantInactResultsWrapper, QuantInactResults)
