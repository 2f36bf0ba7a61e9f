"""The model that users build and fit."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from qinact import diagnostics
from qinact._compat import attach_design
from qinact.estimation.censoring import CensoringModel, KaplanMeier
from qinact.estimation.cox import Cox, NoConvergenceError
from qinact.estimation.fitting import Cell, Horizon, Replicates, replicate
from qinact.estimation.linalg import Array
from qinact.estimation.perturbation import Plan
from qinact.estimation.subjects import CENSORED, Subjects
from qinact.exceptions import warn
from qinact.grid import GridResults
from qinact.inputs import arguments
from qinact.inputs.arrays import ArrayDesign, read_arrays
from qinact.inputs.design import FormulaDesign
from qinact.inputs.formula import caller_namespace, read_formula
from qinact.inputs.sample import Description, Sample, validate
from qinact.results import Estimate, QuantInactResults, QuantInactResultsWrapper
from qinact.saving import Saved

MISSING_OPTIONS = ("none", "drop", "raise")


class QuantInact(Saved, Model):
    r"""Quantile regression on inactivity time, under right censoring.

    Among subjects who have the event by ``t0``, the time lost is ``t0 - T``. Its
    q-th quantile is modelled as

    .. math:: Q_q(t_0 - T \mid T \le t_0, x) = \exp(x'\beta).

    Most users build the model with :func:`quantinact` and a formula.

    Parameters
    ----------
    endog : array_like
        Observed times: numbers of 0 or more, or timedeltas (read in days).
    exog : array_like
        The design, a row a subject. No constant is added.
    status : array_like
        1 or True for an event, 0 or False for censored. With ``cause``, any codes.
    t0 : float or timedelta
        The horizon, in the unit of the times. Required.
    cause : scalar, optional
        The status code of the event of interest. Codes other than this and
        ``censored`` are competing events: neither counted nor censored.
    censored : scalar
        The status code of censoring, when ``cause`` is given.
    weights : array_like, optional
        Sampling or propensity weights, treated as known. Their scale is irrelevant.
    groups : array_like, optional
        Cluster labels. Subjects of one cluster may be dependent.
    censor_strata : array_like, optional
        One or more columns. Each combination gets its own censoring curve.
    censor_exog : array_like, optional
        Covariates of a Cox model for censoring, with a baseline for each stratum.
    ties : {"events_first", "pooled"}
        Whether an event has left the risk set of a censoring at the same time.
    missing : {"none", "drop", "raise"}
        "drop" drops and counts incomplete rows. The others raise an error.
    **unknown
        Always an error, which names the nearest known keyword.

    Notes
    -----
    pandas arguments are matched by index, others by position. All are copied.

    References
    ----------
    Balmert, Li, Peng and Jeong. Quantile regression on inactivity time.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        *,
        t0: Any = None,
        cause: Any = None,
        censored: Any = 0,
        weights: Any = None,
        groups: Any = None,
        censor_strata: Any = None,
        censor_exog: Any = None,
        ties: str = "events_first",
        missing: str = "none",
        **unknown: Any,
    ) -> None:
        arguments.reject_unknown(unknown, QuantInact)
        given = {
            "endog": endog,
            "exog": exog,
            "status": status,
            "weights": weights,
            "groups": groups,
            "censor_strata": censor_strata,
            "censor_exog": censor_exog,
        }
        variables = read_arrays(
            given, arguments.choice("missing", missing, MISSING_OPTIONS)
        )
        sample, about = validate(
            variables, t0=t0, cause=cause, censored=censored, ties=ties
        )
        self._assemble(about, ArrayDesign(about.exog_names), sample)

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
        cause: Any = None,
        censored: Any = 0,
        weights: Any = None,
        groups: Any = None,
        censor_strata: Any = None,
        censor_formula: str | None = None,
        censor_exog: Any = None,
        ties: str = "events_first",
        missing: str = "drop",
        eval_env: Any = 0,
        **unknown: Any,
    ) -> QuantInact:
        """Build a model from a patsy formula and a table.

        Parameters
        ----------
        formula : str
            ``"Surv(time, status) ~ terms"``, or ``"time ~ terms"`` with ``status``.
            ``Surv(time)`` says that nothing is censored. ``Surv`` needs no import.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns. It is never changed.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use.
        drop_cols : list of str, optional
            Columns of the design to leave out.
        t0 : float or timedelta
            The horizon, in the unit of the times. Required.
        status, weights, groups : str or array_like, optional
            A column name or values. See :class:`QuantInact`.
        cause, censored, ties
            See :class:`QuantInact`.
        censor_strata, censor_exog : str, list of str or array_like, optional
            Column names or values. See :class:`QuantInact`.
        censor_formula : str, optional
            The terms of a Cox model for censoring, such as ``"~ age + arm"``.
        missing : {"drop", "raise"}
            What to do with rows that lack a value in any column that the call names.
        eval_env : int or dict
            Where other names in the formula are found: that many frames above the
            caller, or in this dict. -1 means nowhere.
        **unknown
            Always an error, which names the nearest known keyword.

        Returns
        -------
        QuantInact
        """
        arguments.reject_unknown(unknown, cls.from_formula)
        extras = {
            "status": status,
            "weights": weights,
            "groups": groups,
            "censor_strata": censor_strata,
            "censor_exog": censor_exog,
        }
        variables, design, frame = read_formula(
            formula,
            data,
            extras,
            subset=subset,
            drop_cols=drop_cols,
            censor_formula=censor_formula,
            missing=arguments.choice("missing", missing, MISSING_OPTIONS),
            caller=caller_namespace(eval_env),
        )
        sample, about = validate(
            variables, t0=t0, cause=cause, censored=censored, ties=ties
        )
        return cls._from_parts(about, design, sample, frame)

    def fit(
        self,
        q: float = 0.5,
        *,
        method: str = "exact",
        n_perturb: int = 400,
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
            alone, which is slower and stops near the optimum.
        n_perturb : int
            The number of replicates. 0 gives the estimate alone.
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
        arguments.reject_unknown(unknown, self.fit)
        q = arguments.probability("q", q)
        plan = arguments.plan(n_perturb, rng, n_jobs, progress)
        (results,) = self._fit_cells([self.t0], [q], method, plan, start_params, False)
        return QuantInactResultsWrapper(results)

    def fit_grid(
        self,
        q: Any = 0.5,
        t0: Any = None,
        *,
        method: str = "exact",
        n_perturb: int = 400,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        start_params: Any = None,
        **unknown: Any,
    ) -> GridResults:
        """Fit every combination of quantile and horizon, on the same draws.

        Parameters
        ----------
        q : float or list of float
            The quantiles.
        t0 : float, timedelta or list of them, optional
            The horizons. The default is the model's.
        method, n_perturb, rng, n_jobs, progress, start_params, **unknown
            See :meth:`fit`.

        Returns
        -------
        GridResults
        """
        arguments.reject_unknown(unknown, self.fit_grid)
        quantiles = arguments.axis("q", q, partial(arguments.probability, "q"))
        check_t0 = partial(arguments.horizon, in_days=self._about.in_days)
        horizons = [self.t0] if t0 is None else arguments.axis("t0", t0, check_t0)
        plan = arguments.plan(n_perturb, rng, n_jobs, progress)
        n_cells = len(horizons) * len(quantiles)
        arguments.check_grid_size(n_cells, plan.n_perturb, len(self.exog_names))
        cells = self._fit_cells(horizons, quantiles, method, plan, start_params, True)
        return GridResults(cells)

    def predict(self, params: Any, exog: Any = None, which: str = "quantile") -> Array:
        """Return time lost for rows of the design, at any coefficients.

        Parameters
        ----------
        params : array_like
            The coefficients.
        exog : array_like, optional
            Rows of the design. The default is the model's.
        which : {"quantile", "linear"}
            Time lost, or its log.

        Returns
        -------
        ndarray
        """
        which = arguments.choice("which", which, ["quantile", "linear"])
        linear = self._design_rows(exog, transform=False)[0] @ np.asarray(params)
        return np.asarray(linear if which == "linear" else np.exp(linear))

    @property
    def t0(self) -> float:
        """The horizon; in days if it was a timedelta."""
        return self._about.t0

    def _fit_cells(
        self,
        horizons: list[float],
        quantiles: list[float],
        method: str,
        plan: Plan,
        start_params: Any,
        is_grid: bool,
    ) -> list[QuantInactResults]:
        method = arguments.choice("method", method, ["exact", "irls"])
        start = arguments.start(start_params, self.exog_names)
        grid: list[list[Cell]] = []
        for t0 in horizons:
            with _naming_cell(t0, quantiles[0]) if is_grid else nullcontext():
                horizon = self._horizon(t0)
                rows = diagnostics.regression_rows(horizon, self._about)
            grid.append([])
            for q in quantiles:
                with _naming_cell(t0, q) if is_grid else nullcontext():
                    grid[-1].append(Cell(horizon, rows, q, method, start))
                    diagnostics.check_not_zero(grid[-1][-1])

        results: list[QuantInactResults] = []
        for cells, replicates in zip(grid, replicate(grid, plan), strict=True):
            results += self._results(cells, replicates, method, plan)
        for doubt in dict.fromkeys(d for each in results for d in each._estimate.doubts):
            warn(doubt)
        return results

    def _results(
        self, cells: list[Cell], replicates: list[Replicates], method: str, plan: Plan
    ) -> Iterator[QuantInactResults]:
        """Yield the results of the cells that share a horizon."""
        horizon, names, inference = cells[0].horizon, self.exog_names, plan.n_perturb > 0
        subjects, weights = horizon.subjects, horizon.weights
        ipcw = np.zeros(self._about.nobs)
        ipcw[subjects.rows[horizon.events.rows]] = weights
        doubts = list(diagnostics.horizon_doubts(horizon, self._data, inference))
        doubts += diagnostics.sparse_levels(horizon, names) if inference else []
        is_lost = (self._data.outcome == CENSORED) & (self._data.time < horizon.t0)
        for cell, own in zip(cells, replicates, strict=True):
            objective, null_objective = cell.losses()
            estimate = Estimate(
                t0=horizon.t0,
                q=cell.q,
                method=method,
                seed=plan.seed,
                params=cell.params,
                replicates=own.params,
                objective=objective,
                null_objective=null_objective,
                n_events=len(weights),
                n_censored_by_t0=int(is_lost.sum()),
                largest_weight=float(weights.max()),
                effective_events=horizon.effective_events,
                doubts=[*doubts, *diagnostics.cell_doubts(cell, own, names)],
            )
            yield QuantInactResults(self, estimate, ipcw, plan)

    def _horizon(self, t0: float) -> Horizon:
        return Horizon(self._subjects, self._censoring, t0)

    @cached_property
    def _subjects(self) -> Subjects:
        return self._data.subjects()

    @cached_property
    def _censoring(self) -> CensoringModel:
        if self._subjects.censor_exog is None:
            return KaplanMeier(self._subjects, self._about.ties)
        try:
            return Cox(self._subjects, self._about.ties)
        except NoConvergenceError as error:
            raise ValueError(
                "The Cox model for censoring does not converge: the coefficient of "
                f"{self._about.censor_names[error.column]!r} has no finite estimate, as "
                "when nobody in a level is censored. Drop that term, or pass it as "
                "censor_strata instead."
            ) from None

    @property
    def _data(self) -> Sample:
        if self._sample is None:
            raise ValueError(
                "This needs the subjects' data, which remove_data() removed. Fit the "
                "model again, or keep a copy of the results with their data."
            )
        return self._sample

    def _design_rows(
        self, exog: Any, transform: bool = True
    ) -> tuple[Array, pd.Index | None]:
        """Return rows of the design for new data, or the model's own, with their index."""
        if exog is None:
            return self._data.exog, self._data.index if self._about.is_pandas else None
        return (self._design if transform else ArrayDesign(self.exog_names)).matrix(exog)

    def _without_data(self) -> QuantInact:
        return self._from_parts(self._about, self._design, None, None)

    @classmethod
    def _from_parts(cls, *parts: Any) -> QuantInact:
        model = cls.__new__(cls)
        model._assemble(*parts)
        return model

    def _assemble(
        self,
        about: Description,
        design: ArrayDesign | FormulaDesign,
        sample: Sample | None,
        frame: pd.DataFrame | None = None,
    ) -> None:
        """Give statsmodels the attributes that its tools read."""
        self._about, self._design, self._sample = about, design, sample
        names = about.exog_names
        endog: Any = np.zeros(1) if sample is None else sample.time
        exog: Any = np.zeros((1, len(names))) if sample is None else sample.exog
        if about.is_pandas:
            index = None if sample is None else sample.index
            endog = pd.Series(endog, index, name=about.time_name, copy=False)
            exog = pd.DataFrame(exog, index, names, copy=False)
        Model.__init__(self, endog, exog, hasconst=False)
        self.data.ynames, self.data.xnames = about.time_name, list(names)
        if sample is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None
            self.data.orig_endog = self.data.orig_exog = None

        self.k_constant = self.data.k_constant = int(about.has_constant)
        self.nobs = about.nobs
        if isinstance(design, FormulaDesign):
            self.formula = self.data.formula = design.formula
            self.data.frame = frame
            attach_design(self.data, design.terms())


@contextmanager
def _naming_cell(t0: float, q: float) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(
            f"The cell t0={t0:g}, q={q:g} cannot be fitted. {error}"
        ) from None


quantinact = QuantInact.from_formula
