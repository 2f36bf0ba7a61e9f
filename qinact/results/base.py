"""What any kind of fit returns."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import wraps
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper, populate_wrapper

from qinact import prediction
from qinact.common.compat import register_with_stargazer
from qinact.common.doubts import Doubt, recording, tell, without_data
from qinact.common.linalg import Array
from qinact.diagnostics.precision import few_for_percentiles
from qinact.effects import derived_columns, imputed_columns, profiles
from qinact.effects.ratio_rows import coefficient_labels
from qinact.exceptions import UnavailableError
from qinact.inference.contrasts import TESTS, Contrast
from qinact.inference.hypotheses import HypothesisTest
from qinact.inference.uncertainty import Uncertainty
from qinact.inputs import arguments
from qinact.records import Estimate
from qinact.reporting import sampling, summary
from qinact.reporting.cautions import is_brief
from qinact.reporting.summary import Report
from qinact.reporting.tables import Summary, Summary2
from qinact.reporting.user_labels import Labels
from qinact.results.base_model import BaseModel
from qinact.results.fit_checks import FitChecks
from qinact.results.plots import Plots
from qinact.results.saveable import SavedResults
from qinact.results.wald import WaldTests


class BaseResults(SavedResults, Plots, WaldTests, FitChecks):
    """Coefficients, replicates, prediction, comparison, summaries and saving."""

    model: BaseModel

    def __init__(self, model: BaseModel, estimate: Estimate) -> None:
        # Other tools call model.predict.
        if model.link != estimate.link:
            model = copy.copy(model)
            model.link = estimate.link
        Results.__init__(self, model, estimate.params.copy())
        self.study = model.study
        self.estimate = estimate
        self.scale = 1.0
        self.cov_type = (
            "survey bootstrap" if self.study.about.is_survey else "perturbation"
        )
        if estimate.members:
            self.cov_type = "multiple imputation"
        self.use_t = sampling.shows_t(estimate.uncertainty)
        if estimate.uncertainty.uses_t:
            self.df_resid_inference = estimate.uncertainty.df
        self.t0 = estimate.t0
        self.seed = estimate.seed
        self.nobs = model.nobs
        self.n_events = estimate.n_events
        self.df_model = len(self.params) - model.k_constant
        self.df_resid = self.n_events - len(self.params)

    @property
    def llf(self) -> float:
        """Not available."""
        raise UnavailableError(
            "This fit solves a weighted estimating equation, so it has no likelihood, AIC or "
            "BIC. Compare models with wald_test_terms."
        )

    @property
    def mc_error(self) -> pd.Series | Array:
        """How far each standard error would vary over seeds, as a share of itself.

        It is a standard deviation, estimated from the replicates. ``precision`` lowers it.
        """
        self.estimate.uncertainty.require()
        index = pd.Index(self.model.exog_names) if self.study.about.is_pandas else None
        return prediction.labelled(self.estimate.mc_error.copy(), index, None)

    @property
    def perturbed_params(self) -> pd.DataFrame | Array:
        """The replicates, with one row each and a column for each coefficient."""
        replicates = np.array(self._replicated().draws)
        if self.study.about.is_pandas:
            return pd.DataFrame(replicates, columns=self.model.exog_names)
        return replicates

    def _replicated(self) -> Uncertainty:
        """Return the uncertainty, for a use that needs its draws to be real refits."""
        return self.estimate.uncertainty

    @property
    def ipcw(self) -> pd.Series | Array:
        """Each subject's weight in the regression, 0 if not counted.

        It is 1 / G, times the sampling weight scaled to a mean of 1. Under delayed entry,
        a default weight is the number of the cohort that the subject stands for. That of a
        named model is relative to the weight at the median time.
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
        method : {"normal", "percentile", "score"}
            "normal" gives the summary's limits: the estimate plus and minus z or t standard
            errors, or whatever ``small_sample`` puts in their place. "percentile" gives
            quantiles of the replicates. "score", for a quantile, gives the values that
            ``score_test`` does not reject. Those may be infinite.

        Returns
        -------
        DataFrame or ndarray
            One row per coefficient, with the lower and upper limit.
        """
        arguments.choice("method", method, ["normal", "percentile", "score"])
        if method == "score":
            return self._score_limits(alpha).T
        if method == "percentile":
            limits = self._replicated().percentile_limits(alpha).T
            tell(few_for_percentiles(self.estimate))
            return limits
        return self.estimate.uncertainty.limits(alpha).T

    def _score_limits(self, alpha: float) -> Array:
        raise ValueError(
            "Score limits are for a quantile. For a risk or a mean, fit with small_sample=True."
        )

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
        return self.estimate.censoring_test

    def summary_tests(self) -> dict[str, HypothesisTest]:
        """Return the summary's tests: of censoring and, if it can be had, of all slopes."""
        tests = {"slopes": self._summary_slopes(), "censoring": self.censoring_test()}
        return {name: test for name, test in tests.items() if test is not None}

    def _summary_slopes(self) -> HypothesisTest | None:
        """Return the test of all slopes, if there are slopes and enough replicates."""
        if 0 < self.df_model < self.estimate.uncertainty.n_draws:
            return self._slopes()
        return None

    def _slopes(self) -> HypothesisTest:
        test = self.estimate.slopes_test or self._test_slopes()
        self.estimate = replace(self.estimate, slopes_test=test)
        return test

    def _test_slopes(self) -> HypothesisTest:
        raise NotImplementedError

    def _slope_doubts(self) -> list[Doubt]:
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
        which = self.estimate.kind.responses[0] if which is None else which
        arguments.choice("which", which, [*self.estimate.kind.responses, "linear"])
        x, index = self.study.rows(exog, transform)
        return prediction.PredictionResults(self.estimate, x, index, which)

    def compare(
        self, exog: Any, reference: Any, alpha: float = 0.05, *, test: str | None = None
    ) -> pd.DataFrame:
        """Compare the predictions for profiles with that for a reference.

        Parameters
        ----------
        exog : DataFrame, dict or array_like
            One or more profiles.
        reference : DataFrame, dict or array_like
            One profile, or one for each row of ``exog``, paired by position.
        alpha : float
            1 - the confidence level.
        test : {"ratio", "difference"}, optional
            Whether ``pvalue`` tests a ratio of 1 or a difference of 0. It agrees with the
            limits of the one that it tests. The default is the ratio or, under the identity
            link, the difference.

        Returns
        -------
        DataFrame
            One row per profile: ``difference`` in units of time or risk, with ``difference_se``,
            ``difference_lower`` and ``difference_upper``; ``ratio``, with
            ``ratio_lower`` and ``ratio_upper``; and ``pvalue``.
        """
        test = self._tested(test)
        x, index = self.study.rows(exog)
        base = self.study.rows(reference)[0]
        contrast = prediction.compare(self.estimate, x, base)
        return pd.DataFrame(contrast.columns(alpha, test), index)

    def _tested(self, test: str | None) -> str:
        default = self.estimate.kind.scale or "ratio"
        return arguments.choice("test", default if test is None else test, TESTS)

    def compare_average(
        self,
        values: Mapping[str, Any],
        reference: Mapping[str, Any],
        alpha: float = 0.05,
        *,
        test: str | None = None,
    ) -> pd.DataFrame:
        """Compare average predictions, with some variables set for everyone.

        A quantile fit is averaged over the counted events, with their weights. A fit of
        the risk or the mean is averaged over all subjects. Their other covariates are
        treated as fixed, except in a survey.

        Parameters
        ----------
        values, reference : dict
            A value for each variable to set, such as ``{"hormon": 1}`` and
            ``{"hormon": 0}``. An empty dict leaves the subjects as they are.
        alpha, test
            See :meth:`compare`.

        Returns
        -------
        DataFrame
            One row, with the columns of :meth:`compare`. The ratio is of the averages.
        """
        test = self._tested(test)
        effects = []
        with recording():
            for study, fit in zip(self.study.each, self.estimate.each, strict=True):
                covariates, weights = profiles.population(study, fit)
                x = profiles.with_values(study, covariates, values)
                base = profiles.with_values(study, covariates, reference)
                derived_columns.check(study, x, base)
                derived_columns.check_exclusive(study, x, base)
                among = profiles.population_weights(study, fit) > 0
                resample = profiles.resampler(study, fit, among)
                effects.append(
                    prediction.average_effects(fit, x, base, weights, resample)
                )
            imputed_columns.check_derived(self.study, [*values, *reference])
        contrast = Contrast(*map(Uncertainty.pool, zip(*effects, strict=True)))
        return pd.DataFrame(contrast.columns(alpha, test))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients as a tidy frame.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.

        Returns
        -------
        DataFrame
            One row per term: ``estimate``, ``se``, ``z``, ``pvalue``, ``lower``, ``upper``,
            and exp(estimate) as ``ratio``, ``ratio_lower`` and ``ratio_upper``. ``z`` is the
            statistic of ``pvalue``, so it may be a t or a score test's. A survey, a pooled fit and
            ``small_sample=True`` add ``df``, the degrees of freedom. A pooled fit also has
            ``missing_share``, the share of the variance that is due to missing data. A mean
            with the identity or the logit link has no ratio columns.
        """
        return summary.tidy(self.estimate, self.model.exog_names, alpha)

    def summary(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        labels: Mapping[Any, str] | None = None,
        notes: str = "full",
    ) -> Summary:
        """Summarise the fit. The first call runs the test of all slopes.

        Parameters
        ----------
        yname, xname, title : optional
            Replace the name of the time, the list of coefficient names, or the title.
        alpha : float
            1 - the confidence level.
        labels : dict, optional
            See :func:`ratio_table`. ``yname`` and ``xname`` come before it.
        notes : {"full", "brief"}
            See :func:`ratio_table`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summary.of_fit(
            self._report(notes), *self._names(yname, xname, labels), title, alpha
        )

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
        *,
        labels: Mapping[Any, str] | None = None,
        notes: str = "full",
    ) -> Summary2:
        """Summarise the fit in statsmodels' second style, whose tables are frames.

        Parameters
        ----------
        yname, xname, title, alpha, labels, notes
            See :meth:`summary`.
        float_format : str
            The format of the coefficient table.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        names = self._names(yname, xname, labels)
        return summary.of_fit2(self._report(notes), *names, title, alpha, float_format)

    def _names(
        self, yname: str | None, xname: Any, labels: Any
    ) -> tuple[str | None, list[str]]:
        labelled = coefficient_labels(self.study, self.estimate, labels).values()
        yname = yname or Labels(labels).find(self.study.about.time_name)
        return yname, list(labelled if xname is None else xname)

    def _report(self, notes: str = "full") -> Report:
        slopes = self._summary_slopes()
        doubts = [] if slopes is None else self._slope_doubts()
        return Report(self.study.about, self.estimate, slopes, doubts, is_brief(notes))

    def estimate_without_data(self) -> Any:
        """Return the record with no subject's weight, but with all that a summary shows."""
        slopes = self._summary_slopes() or self.estimate.slopes_test
        doubts = without_data(self.estimate.doubts)
        return replace(self.estimate, ipcw=None, slopes_test=slopes, doubts=doubts)

    def remove_data(self) -> None:
        """Forget every subject's values, keeping the summary and prediction.

        Other results of the same model keep their data.
        """
        self.estimate = self.estimate_without_data()
        self.model = self.model.without_data()
        self.model.link = self.estimate.link
        self.study = self.model.study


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
register_with_stargazer(QuantInactResultsWrapper)
