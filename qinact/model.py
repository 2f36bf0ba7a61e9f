"""The model that users build and fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from qinact.common.doubts import recording
from qinact.common.linalg import Array
from qinact.estimation.replication import Plan
from qinact.exceptions import ArgumentError
from qinact.grid import GridResults
from qinact.inputs import arguments, times
from qinact.inputs.arrays import ArrayDesign, read_arrays
from qinact.inputs.formula.reading import caller_namespace, read_formula
from qinact.inputs.options import FormulaOptions, Options
from qinact.inputs.sample import validate
from qinact.records import Estimate, QuantileEstimate
from qinact.records.kinds import COHORT_KINDS, QUANTILE, RISK, CohortKind
from qinact.results import CohortResults, QuantInactResults, QuantInactResultsWrapper
from qinact.results.base_model import BaseModel
from qinact.steps.fit_cohort import fit_cohort
from qinact.steps.fit_quantiles import fit_quantiles
from qinact.study import Study


class QuantInact(BaseModel):
    r"""Quantile regression on inactivity time, under right censoring.

    Among subjects who have the event by ``t0``, the time lost is ``t0 - T``. Its
    q-th quantile is modelled as

    .. math:: Q_q(t_0 - T \mid T \le t_0, x) = \exp(x'\beta).

    Most users build the model with :func:`quantinact` and a formula.

    Parameters
    ----------
    endog : array_like
        Observed times: numbers of 0 or more, or timedeltas.
    exog : array_like
        The design, with one row per subject. No constant is added.
    status : array_like
        1 or True for an event, 0 or False for censored. With ``cause``, any codes.
    t0 : float or timedelta
        The horizon, in the unit of the times. Required.
    entry : array_like, optional
        When each subject came under observation, on the scale of the times. If anyone
        enters after ``start`` and no censoring model is named, the weights are
        balanced on the columns of ``exog``. For a saturated design they are the product
        limit within its cells.
    start : float or timedelta, optional
        Count events in (start, t0], among those who are event-free at ``start``. The
        default is the origin, where a time of 0 is counted too.
    unit : str, optional
        The unit of time, such as "years", for tables and plots. Timedeltas are converted
        to it, with a year of 365.25 days. Without it they are read in days.
    id : array_like, optional
        The subject of each row, when rows are intervals from ``entry`` to ``endog``. The
        regression reads the row in force just after ``start``, or at entry if that is
        later. The censoring model reads every row. Results have one row per subject.
    cause : scalar or list, optional
        The status codes of the event of interest. Codes other than these and
        ``censored`` are competing events: neither counted nor censored.
    censored : scalar or list
        The status codes of censoring, when ``cause`` is given. NaN or None stands for
        a status left blank.
    weights : array_like, optional
        Sampling or propensity weights, treated as known. Their scale is irrelevant.
    groups : array_like, optional
        Cluster labels. Subjects of one cluster may be dependent.
    survey_strata : array_like, optional
        The strata of a survey, in one or more columns. ``groups`` are then its primary
        sampling units (PSUs), numbered within strata. Without them each subject is a PSU.
        Limits and tests have as many degrees of freedom as PSUs less strata.
    censor_strata : array_like, optional
        One or more columns. Each combination gets its own censoring curve.
    censor_exog : array_like, optional
        Covariates of a Cox model for censoring, with a baseline for each stratum.
        Text and Categoricals become dummies.
    ties : {"events_first", "pooled"}
        Whether an event has left the risk set of a censoring at the same time.
    resolution : float or timedelta, optional
        The step to which times are recorded, such as 1 for whole months. The model
        is then for the true times, taken to be uniform within each step.
    rounding : {"down", "up", "nearest", "visit"}
        How the times were rounded. It is required with ``resolution``. With "visit", an
        event is dated at the next visit, and a censoring exactly at the last one.
    missing : {"none", "drop", "raise"}
        "drop" drops and counts incomplete rows. The others raise an error.
    **unknown
        Always an error, which names the nearest known keyword.

    Notes
    -----
    pandas arguments are matched by index, others by position. All are copied.

    References
    ----------
    Balmert LC, Li R, Peng L and Jeong J-H (April 2020). Quantile regression on
    inactivity time. Preprint.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        *,
        t0: Any = None,
        entry: Any = None,
        start: Any = None,
        unit: str | None = None,
        id: Any = None,
        cause: Any = None,
        censored: Any = 0,
        weights: Any = None,
        groups: Any = None,
        survey_strata: Any = None,
        censor_strata: Any = None,
        censor_exog: Any = None,
        ties: str = "events_first",
        resolution: Any = None,
        rounding: str | None = None,
        missing: str = "none",
        **unknown: Any,
    ) -> None:
        arguments.reject_unknown(unknown, QuantInact, fit=self.fit)
        options = Options(
            endog=endog,
            exog=exog,
            t0=t0,
            status=status,
            entry=entry,
            start=start,
            unit=unit,
            id=id,
            cause=cause,
            censored=censored,
            weights=weights,
            groups=groups,
            survey_strata=survey_strata,
            censor_strata=censor_strata,
            censor_exog=censor_exog,
            ties=ties,
            resolution=resolution,
            rounding=rounding,
            missing=missing,
        )
        with recording() as warned:
            about, sample = validate(read_arrays(options), options, warned)
        super().__init__(Study(ArrayDesign(about.exog_names), about, sample))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        t0: Any = None,
        status: Any = None,
        entry: Any = None,
        start: Any = None,
        unit: str | None = None,
        id: Any = None,
        cause: Any = None,
        censored: Any = 0,
        weights: Any = None,
        groups: Any = None,
        survey_strata: Any = None,
        censor_strata: Any = None,
        censor_formula: str | None = None,
        censor_exog: Any = None,
        ties: str = "events_first",
        resolution: Any = None,
        rounding: str | None = None,
        missing: str = "drop",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> QuantInact:
        """Build a model from a patsy formula and a table.

        Parameters
        ----------
        formula : str
            ``"Surv(time, status) ~ terms"``, or ``"time ~ terms"`` with ``status``.
            ``Surv(entry, time, status)`` gives delayed entry or start-stop rows, and
            ``Surv(time)`` says that nothing is censored. ``Surv`` needs no import.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never changed.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use. In a survey it is a domain:
            the strata and PSUs are still those of all the data.
        drop_cols : list of str, optional
            Columns of the design to leave out.
        t0 : float or timedelta
            The horizon, in the unit of the times. Required.
        status, entry, id, weights, groups : str or array_like, optional
            A column name or values. See :class:`QuantInact`.
        start, unit, cause, censored, ties, resolution, rounding
            See :class:`QuantInact`.
        survey_strata, censor_strata, censor_exog : str, list of str or array_like, optional
            Column names or values. See :class:`QuantInact`.
        censor_formula : str, optional
            The terms of a Cox model for censoring, such as ``"~ age + arm"``. Under
            delayed entry they model entry too, in place of the default weights, and
            ``"~ 1"`` pools all subjects.
        missing : {"drop", "raise"}
            What to do with rows that lack a value that the model uses.
        eval_env : int or dict
            Where other names in the formula are found: that many frames above the
            caller, or in this dict. -1 means nowhere.
        **unknown
            Always an error, which names the nearest known keyword.

        Returns
        -------
        QuantInact
        """
        arguments.reject_unknown(unknown, cls.from_formula, fit=cls.fit)
        options = FormulaOptions(
            formula=formula,
            data=data,
            subset=subset,
            drop_cols=drop_cols,
            censor_formula=censor_formula,
            t0=t0,
            status=status,
            entry=entry,
            start=start,
            unit=unit,
            id=id,
            cause=cause,
            censored=censored,
            weights=weights,
            groups=groups,
            survey_strata=survey_strata,
            censor_strata=censor_strata,
            censor_exog=censor_exog,
            ties=ties,
            resolution=resolution,
            rounding=rounding,
            missing=missing,
        )
        with recording() as warned:
            variables, design, frame = read_formula(options, caller_namespace(eval_env))
            about, sample = validate(variables, options, warned)
        return cls.of(Study(design, about, sample, frame, variables.source))

    def fit(
        self,
        q: float = 0.5,
        *,
        method: str = "exact",
        n_perturb: int | None = None,
        precision: float | None = None,
        small_sample: bool | None = None,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        start_params: Any = None,
        **unknown: Any,
    ) -> QuantInactResultsWrapper:
        """Estimate the coefficients at one quantile, and their covariance.

        Parameters
        ----------
        q : float
            The quantile of time lost, strictly between 0 and 1. A high q means
            much time lost, that is, early events.
        method : {"exact", "irls"}
            "exact" finishes on the optimum. "irls" is statsmodels' ``QuantReg``
            alone, which is slower and stops near the optimum. With ``resolution``,
            both give the optimum.
        n_perturb : int, optional
            The number of replicates, by default 400. 0 gives the estimate alone. With
            ``precision``, it is the fewest to run.
        precision : float, optional
            Add replicates until no standard error varies over seeds by more than this
            share of itself. Use 0.01 for a final table. ``mc_error`` has what was reached.
        small_sample : bool, optional
            The method of the limits and p-values. False gives the plain ones, from the
            replicates. True inverts the score test for a quantile, and for a risk or a mean
            gives t limits from the CR2 sandwich. The default does so only for a contrast that
            rests on few clusters or a thin tail, and tables mark those.
        rng : int, numpy.random.Generator or None
            The source of the seed. Passing the result's ``seed`` repeats the fit.
        n_jobs : int or None
            Workers for joblib: -1 for all cores, None for ``joblib.parallel_config``'s
            setting. The results are the same for any value.
        progress : bool or None
            None shows a bar after two seconds, in a terminal or notebook only.
        start_params : array_like, optional
            Where the exact solver starts. It does not change the answer.
        **unknown
            Always an error, which names the nearest known keyword.

        Returns
        -------
        QuantInactResults
            In statsmodels' wrapper, which labels arrays if the input had labels.
        """
        arguments.reject_unknown(unknown, self.fit, model=self.from_formula)
        q = arguments.probability("q", q)
        plan = arguments.plan(n_perturb, precision, rng, n_jobs, progress, small_sample)
        (estimate,) = self._fit_quantiles(
            [self.t0], [q], method, plan, start_params, is_grid=False
        )
        return QuantInactResultsWrapper(QuantInactResults(self, estimate))

    def fit_grid(
        self,
        q: Any = None,
        t0: Any = None,
        *,
        measure: str = "quantile",
        link: str | None = None,
        method: str = "exact",
        n_perturb: int | None = None,
        precision: float | None = None,
        small_sample: bool | None = None,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        start_params: Any = None,
        **unknown: Any,
    ) -> GridResults:
        """Fit several horizons, and any quantiles at each, on the same draws.

        Parameters
        ----------
        q : float or list of float, optional
            The quantiles, by default 0.5. The risk and the mean have none.
        t0 : float, timedelta or list of them, optional
            The horizons. The default is the model's.
        measure : {"quantile", "risk", "mean"}
            Whether each cell is a :meth:`fit`, a :meth:`fit_risk` or a :meth:`fit_mean`.
        link : {"log", "identity", "logit"}, optional
            Only for the mean. See :meth:`fit_mean`.
        method, n_perturb, precision, small_sample, rng, n_jobs, progress, start_params, **unknown
            See :meth:`fit`.

        Returns
        -------
        GridResults
        """
        arguments.reject_unknown(unknown, self.fit_grid, model=self.from_formula)
        kind = _cohort_kind(measure, link, q, method)
        check_q = partial(arguments.probability, "q")
        quantiles = arguments.axis("q", 0.5 if q is None else q, check_q)
        about = self.study.about
        check_t0 = partial(times.horizon, scale=times.scale_of(about), start=about.start)
        horizons = [self.t0] if t0 is None else arguments.axis("t0", t0, check_t0)
        plan = arguments.plan(n_perturb, precision, rng, n_jobs, progress, small_sample)
        n_cells = len(horizons) * len(quantiles)
        plan = arguments.for_grid(plan, n_cells, len(self.exog_names))
        cells: Sequence[Estimate]
        if kind is None:
            cells = self._fit_quantiles(
                horizons, quantiles, method, plan, start_params, is_grid=True
            )
        else:
            arguments.start(start_params, self.exog_names)
            arguments.check_horizons(self.nobs, len(horizons))
            cells = fit_cohort(self.study, kind, horizons, plan, is_grid=True)
        return GridResults(self, cells)

    def fit_risk(
        self,
        *,
        n_perturb: int | None = None,
        precision: float | None = None,
        small_sample: bool | None = None,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        start_params: Any = None,
        **unknown: Any,
    ) -> QuantInactResultsWrapper:
        r"""Fit the risk of the event by ``t0``, by weighted logistic regression.

        .. math:: \operatorname{logit} P(T \le t_0 \mid x) = x'\beta

        exp(coef) is an odds ratio. With competing causes, the risk is the cumulative
        incidence of the cause of interest.

        Parameters
        ----------
        n_perturb, precision, small_sample, rng, n_jobs, progress, start_params, **unknown
            See :meth:`fit`. The same ``rng`` gives the same draws.

        Returns
        -------
        CohortResults
        """
        arguments.reject_unknown(unknown, self.fit_risk, model=self.from_formula)
        plan = arguments.plan(n_perturb, precision, rng, n_jobs, progress, small_sample)
        return self._fit_cohort(RISK, plan, start_params)

    def fit_mean(
        self,
        *,
        link: str = "log",
        n_perturb: int | None = None,
        precision: float | None = None,
        small_sample: bool | None = None,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        start_params: Any = None,
        **unknown: Any,
    ) -> QuantInactResultsWrapper:
        r"""Fit the mean time lost over everyone, where those without the event lose none.

        .. math:: g(E\{(t_0 - T)\, I(T \le t_0) \mid x\}) = x'\beta

        Parameters
        ----------
        link : {"log", "identity", "logit"}
            The function g. With "log", exp(coef) is a ratio of restricted mean times lost.
            With "identity", coef is their difference. Without competing events, that is the
            difference in restricted mean survival time, with its sign changed. "logit" is of the
            share of the window that is lost, so every prediction lies in the window. Its tables
            show ratios of averaged predictions.
        n_perturb, precision, small_sample, rng, n_jobs, progress, start_params, **unknown
            See :meth:`fit`. The same ``rng`` gives the same draws.

        Returns
        -------
        CohortResults
        """
        arguments.reject_unknown(unknown, self.fit_mean, model=self.from_formula)
        kinds = COHORT_KINDS["mean"]
        kind = kinds[arguments.choice("link", link, list(kinds))]
        plan = arguments.plan(n_perturb, precision, rng, n_jobs, progress, small_sample)
        return self._fit_cohort(kind, plan, start_params)

    def predict(self, params: Any, exog: Any = None, which: str | None = None) -> Array:
        """Return time lost or the risk for rows of the design, at any coefficients.

        Parameters
        ----------
        params : array_like
            The coefficients. A Series or a dict is matched by name.
        exog : array_like, optional
            Rows of the design. The default is the model's.
        which : {"quantile", "mean", "risk", "linear"}, optional
            What the coefficients predict, or the linear predictor itself. The default and
            "mean" are what the fit that holds this ``model`` predicts, by its link.

        Returns
        -------
        ndarray
        """
        links = {"quantile": QUANTILE.link, "risk": RISK.link, "mean": self.link}
        which = arguments.choice(
            "which", "mean" if which is None else which, [*links, "linear"]
        )
        params = np.asarray(arguments.in_order(params, self.exog_names))
        linear = self.study.rows(exog, transform=False)[0] @ params
        return np.asarray(linear if which == "linear" else links[which].inverse(linear))

    @property
    def t0(self) -> float:
        """The horizon, as a number in the model's unit."""
        return self.study.about.t0

    def _fit_cohort(
        self, kind: CohortKind, plan: Plan, start_params: Any
    ) -> QuantInactResultsWrapper:
        # MICE passes a start. Newton's own is as quick, and keeps separation detectable.
        arguments.start(start_params, self.exog_names)
        (estimate,) = fit_cohort(self.study, kind, [self.t0], plan, is_grid=False)
        return QuantInactResultsWrapper(CohortResults(self, estimate))

    def _fit_quantiles(
        self,
        horizons: list[float],
        quantiles: list[float],
        method: str,
        plan: Plan,
        start_params: Any,
        *,
        is_grid: bool,
    ) -> list[QuantileEstimate]:
        method = arguments.choice("method", method, ["exact", "irls"])
        start = arguments.start(start_params, self.exog_names)
        return fit_quantiles(
            self.study,
            horizons,
            quantiles,
            plan,
            method=method,
            start=start,
            is_grid=is_grid,
        )


def _cohort_kind(measure: Any, link: Any, q: Any, method: Any) -> CohortKind | None:
    """Return the kind of a grid's cells, or None for quantiles. Refuse what it cannot use."""
    measure = arguments.choice("measure", measure, [QUANTILE.name, *COHORT_KINDS])
    kinds = COHORT_KINDS.get(measure, {})
    if link is not None and len(kinds) < 2:
        raise ArgumentError(
            f"The {measure} has no choice of link. Leave link out, or pass measure='mean'."
        )
    if not kinds:
        return None
    if q is not None:
        raise ArgumentError(
            f"The {measure} has no q. Leave it out, and pass the horizons by name, as t0=[...]."
        )
    if method != "exact":
        raise ArgumentError(f"method is for quantiles. Leave it out for the {measure}.")
    links = list(kinds)
    return kinds[arguments.choice("link", links[0] if link is None else link, links)]


quantinact = QuantInact.from_formula
