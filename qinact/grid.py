"""Joint results over quantiles and horizons."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.base_model import BaseModel
from qinact.estimation import simultaneous
from qinact.estimation.linalg import Array
from qinact.exceptions import listing
from qinact.inputs import arguments, times
from qinact.prediction import warn_past_horizon
from qinact.records import HypothesisTest, QuantileEstimate
from qinact.reporting import plotting, summary
from qinact.reporting.labels import Numbers, label
from qinact.reporting.tables import Summary
from qinact.results import QuantInactResults, QuantInactResultsWrapper
from qinact.saving import SavedResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GridResults(SavedResults):
    """The results of :meth:`QuantInact.fit_grid`.

    ``grid[t0, q]`` is the :class:`QuantInactResults` that ``fit`` gives with the
    same ``rng``. All cells share their draws, so inference over them is joint.

    Attributes
    ----------
    t0, q : list of float
        The horizons and quantiles, in increasing order.
    seed : int
        Passing it as ``rng`` repeats the fit.
    """

    __iter__ = None  # or Python would try grid[0], grid[1], ...

    def __init__(self, model: BaseModel, cells: list[QuantileEstimate]) -> None:
        self.estimates = cells
        self.t0 = sorted({label(cell.t0) for cell in cells})
        self.q = sorted({label(cell.q) for cell in cells})
        self._index = self._labels()
        self.model, self.study, self.seed = model, model.study, cells[0].seed

    def __getitem__(self, key: tuple[Any, float]) -> QuantInactResultsWrapper:
        if not isinstance(key, tuple) or len(key) != 2:
            raise KeyError(f"Name a cell as grid[t0, q], not grid[{key!r}].")
        t0, q = key
        if times.is_duration(t0):
            t0 = times.horizon(t0, self.study.about.in_days)
        for cell in self.estimates:
            if np.allclose([cell.t0, cell.q], [t0, q], rtol=1e-10, atol=0):
                return QuantInactResultsWrapper(QuantInactResults(self.model, cell))
        raise KeyError(
            f"The grid has no cell t0={t0}, q={q}. Its t0 are {listing(self.t0, 12)}; "
            f"its q are {listing(self.q, 12)}."
        )

    def __repr__(self) -> str:
        return f"<GridResults: t0={self.t0}, q={self.q}>"

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients: a row for each (t0, q), a column a coefficient."""
        values = [cell.params for cell in self.estimates]
        return pd.DataFrame(values, self._index, self.model.exog_names)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, laid out as ``params``."""
        values = [summary.standard_errors(cell) for cell in self.estimates]
        return pd.DataFrame(values, self._index, self.model.exog_names)

    def cov_params(self) -> pd.DataFrame:
        """Return the joint covariance of all coefficients in all cells.

        Returns
        -------
        DataFrame
            Indexed both ways by (t0, q, term).
        """
        index = self._labels(self.model.exog_names)
        if len(index) ** 2 > arguments.MAX_STORED_VALUES:
            raise ValueError(
                f"The joint covariance of {len(index):,} coefficients is past the limit of "
                f"{arguments.MAX_STORED_VALUES:,} values. Use grid[t0, q].cov_params(), or take "
                "the covariance of the cells' perturbed_params that you need."
            )
        deviations = np.hstack([cell.deviations() for cell in self.estimates])
        return pd.DataFrame(deviations.T @ deviations, index, index, copy=False)

    def _labels(self, terms: list[str] | None = None) -> pd.MultiIndex:
        axes = [self.t0, self.q, *([terms] if terms else [])]
        levels = [
            Numbers.of(self.t0),
            Numbers.of(self.q),
            *([sorted(terms)] if terms else []),
        ]
        plain = pd.MultiIndex.from_product(axes, names=["t0", "q", "term"][: len(axes)])
        return plain.set_levels(levels)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return every cell's tidy frame, with pointwise intervals.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.

        Returns
        -------
        DataFrame
            Indexed by (t0, q, term). See :meth:`QuantInactResults.summary_frame`.
        """
        names = self.model.exog_names
        frames = [summary.tidy(cell, names, alpha) for cell in self.estimates]
        return pd.concat(frames).set_axis(self._labels(names))

    def summary(
        self, *, title: str | None = None, alpha: float = 0.05, digits: int | None = None
    ) -> Summary:
        """Tabulate estimates and intervals: rows by quantile, columns by horizon.

        Parameters
        ----------
        title : str, optional
            Replaces the title.
        alpha : float
            1 - the confidence level of the pointwise intervals.
        digits : int, optional
            Decimal places. The default is 2, or more for a small coefficient.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        firsts = self.estimates[:: len(self.q)]
        tests = {c.t0: QuantInactResults(self.model, c).censoring_test() for c in firsts}
        return summary.of_grid(
            self.study.about, self.estimates, tests, title, alpha, digits
        )

    def conf_band(self, name: str, alpha: float = 0.05) -> pd.DataFrame:
        """Return a sup-t band that covers a coefficient in all cells at once.

        Parameters
        ----------
        name : str
            The coefficient.
        alpha : float
            1 - the simultaneous confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, indexed by (t0, q).
        """
        alpha = arguments.probability("alpha", alpha)
        estimates, replicates = self._path(name)
        critical = simultaneous.critical_value(replicates, alpha)
        half = critical * replicates.std(axis=0, ddof=1)
        return pd.DataFrame(
            {"estimate": estimates, "lower": estimates - half, "upper": estimates + half},
            index=self._index,
        )

    def test_zero(self, name: str) -> HypothesisTest:
        """Test that a coefficient is 0 in every cell.

        Parameters
        ----------
        name : str
            The coefficient.

        Returns
        -------
        HypothesisTest
            The largest ``|z|``. The p-value is at least 1 / (replicates + 1).
        """
        return HypothesisTest(*simultaneous.zero_test(*self._path(name)), None)

    def test_constant(self, name: str) -> HypothesisTest:
        """Test that a coefficient is the same in every cell.

        Parameters
        ----------
        name : str
            The coefficient.

        Returns
        -------
        HypothesisTest
            The largest ``|z|`` of a cell against the cells' precision-weighted mean.
        """
        if len(self.estimates) < 2:
            raise ValueError(
                "A grid of one cell has nothing to compare. Add a q or a t0."
            )
        return HypothesisTest(*simultaneous.constancy_test(*self._path(name)), None)

    def _path(self, name: str) -> tuple[Array, Array]:
        j = arguments.position(name, self.model.exog_names)
        for cell in self.estimates:
            if not np.ptp(cell.require_replicates()[:, j]):
                raise ValueError(
                    f"{name!r} has a standard error of 0 at t0={cell.t0:g}, q={cell.q:g}, "
                    "because the times are heavily tied. Leave that cell out of the grid."
                )
        replicates = np.column_stack(
            [cell.require_replicates()[:, j] for cell in self.estimates]
        )
        return np.array([cell.params[j] for cell in self.estimates]), replicates

    def predict(self, exog: Any = None) -> pd.DataFrame:
        """Predict time lost in every cell, sorted over q so that quantiles don't cross.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New subjects. The default is the fitted ones.

        Returns
        -------
        DataFrame
            A row a subject, and a column for each (t0, q).
        """
        x, index = self.study.rows(exog)
        linear = (x @ self.params.to_numpy().T).reshape(len(x), len(self.t0), len(self.q))
        linear.sort(axis=2)
        for i, cell in enumerate(self.estimates[:: len(self.q)]):
            warn_past_horizon(linear[:, i], cell)
        lost = np.exp(linear).reshape(len(x), len(self.estimates))
        return pd.DataFrame(lost, index, self._index)

    def plot(
        self,
        names: str | list[str] | None = None,
        *,
        over: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw coefficient paths, with pointwise and simultaneous bands.

        Parameters
        ----------
        names : str or list of str, optional
            The coefficients, a row of panels each. The default is all slopes.
        over : {"q", "t0"}, optional
            The horizontal axis; the other gives the columns of panels. The default
            is q, unless the grid has only one.
        alpha : float
            1 - the confidence level.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each panel, row by row.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names = plotting.slopes(self.model.exog_names) if names is None else names
        bands = {name: self.conf_band(name, alpha) for name in np.ravel(names).tolist()}
        pointwise = self.summary_frame(alpha)
        return plotting.paths(bands, pointwise, self.study.about, over, alpha, ax)

    def plot_predictions(
        self, exog: Any, *, over: str | None = None, ax: Any = None
    ) -> Figure:
        """Draw :meth:`predict` for chosen profiles, a line each.

        Parameters
        ----------
        exog : DataFrame, dict or array_like
            Up to 8 profiles. Their index labels the lines.
        over, ax
            See :meth:`plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plotting.predictions(self.predict(exog), self.study.about, over, ax)

    def remove_data(self) -> None:
        """Forget every subject's values, keeping the summaries, bands and prediction."""
        for cell in self.estimates:
            QuantInactResults(self.model, cell).summary_tests()
        self.estimates = [replace(cell, ipcw=None) for cell in self.estimates]
        self.model = self.model.without_data()
        self.study = self.model.study
