"""Joint results over horizons, and any quantiles."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.common.doubts import tell
from qinact.diagnostics.reliability import few_replicates, untested
from qinact.effects.ratio_rows import checked_labels, coefficient_labels
from qinact.exceptions import ArgumentError, listing
from qinact.inference import over_cells
from qinact.inference.hypotheses import HypothesisTest
from qinact.inference.uncertainty import Uncertainty
from qinact.inputs import arguments, frames, times
from qinact.inputs.arrays import ArrayDesign
from qinact.inputs.formula.expressions import find_column
from qinact.inputs.formula.terms import positions, terms_of
from qinact.prediction import impossible
from qinact.records import Estimate
from qinact.reporting import grid_plots, summary
from qinact.reporting.canvas import COLOURS
from qinact.reporting.cautions import is_brief
from qinact.reporting.tables import Summary
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import Numbers, cell_text, label
from qinact.results import QuantInactResultsWrapper
from qinact.results.base_model import BaseModel
from qinact.results.pooled import results_of
from qinact.results.saveable import SavedResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GridResults(SavedResults):
    """The results of :meth:`QuantInact.fit_grid`.

    ``grid[t0, q]`` is the :class:`QuantInactResults` that ``fit`` gives with the
    same ``rng`` and replicates. All cells share their draws, so inference over them is joint.

    A grid of the risk or the mean has no quantiles. Its cells are ``grid[t0]``, and its frames
    have no level ``q``.

    Attributes
    ----------
    t0 : list of float
        The horizons, in increasing order.
    q : list of float
        Any quantiles, in increasing order.
    seed : int
        Passing it as ``rng`` repeats the fit.
    """

    __iter__ = None  # or Python would try grid[0], grid[1], ...

    def __init__(self, model: BaseModel, cells: Sequence[Estimate]) -> None:
        self.estimates = list(cells)
        self.t0 = sorted({label(cell.t0) for cell in cells})
        self.q = sorted({label(cell.place["q"]) for cell in cells if "q" in cell.place})
        self._index = self._labels()
        self.model = model
        self.study = model.study
        self.seed = cells[0].seed

    @property
    def _axes(self) -> dict[str, list[Any]]:
        return {"t0": self.t0, "q": self.q} if self.q else {"t0": self.t0}

    def __getitem__(self, key: Any) -> QuantInactResultsWrapper:
        place = list(key) if isinstance(key, tuple) else [key]
        if place and times.is_duration(place[0]):
            place[0] = times.horizon(place[0], times.scale_of(self.study.about))
        if len(place) != len(self._axes):
            raise KeyError(
                f"Name a cell as grid[{', '.join(self._axes)}], not grid[{key!r}]."
            )
        for cell in self.estimates:
            if np.allclose(list(cell.place.values()), place, rtol=1e-10, atol=0):
                return QuantInactResultsWrapper(results_of(self.model, cell))
        wanted = ", ".join(map("{}={}".format, self._axes, place))
        known = "; its ".join(
            f"{name} are {listing(values, 12)}" for name, values in self._axes.items()
        )
        raise KeyError(f"The grid has no cell {wanted}. Its {known}.")

    def __repr__(self) -> str:
        if self.q:
            return f"<GridResults: t0={self.t0}, q={self.q}>"
        first = self.estimates[0]
        return f"<GridResults: {first.measure}, {first.link.name} link, t0={self.t0}>"

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients, with a row for each (t0, q)."""
        values = [cell.params for cell in self.estimates]
        return pd.DataFrame(values, self._index, self.model.exog_names)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors, laid out as ``params``."""
        values = [cell.uncertainty.se for cell in self.estimates]
        return pd.DataFrame(values, self._index, self.model.exog_names)

    @property
    def mc_error(self) -> pd.DataFrame:
        """How far each standard error would vary over seeds, as a share of itself."""
        self.estimates[0].uncertainty.require()
        values = [cell.mc_error for cell in self.estimates]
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
        joint = over_cells.joined([cell.uncertainty for cell in self.estimates])
        return pd.DataFrame(joint.covariance(), index, index, copy=False)

    def _labels(self, terms: list[str] | None = None) -> pd.Index:
        axes = self._axes
        levels = list(map(Numbers.of, axes.values()))
        if terms:
            axes["term"] = terms
            levels.append(sorted(terms))
        if len(levels) == 1:
            levels[0].name = "t0"
            return levels[0]
        plain = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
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
        self,
        *,
        labels: Mapping[Any, str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        digits: int | None = None,
        notes: str = "full",
    ) -> Summary:
        """Tabulate estimates and intervals: rows by quantile, columns by horizon.

        Parameters
        ----------
        labels : dict, optional
            See :func:`ratio_table`.
        title : str, optional
            Replaces the title.
        alpha : float
            1 - the confidence level of the pointwise intervals.
        digits : int, optional
            Decimal places. The default is 2, or more for a small coefficient.
        notes : {"full", "brief"}
            See :func:`ratio_table`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        digits = arguments.digits(digits)
        names = list(coefficient_labels(self.study, self.estimates[0], labels).values())
        about = self.study.about
        time_name = Labels(labels).name(about.time_name)
        return summary.of_grid(
            about, self.estimates, names, time_name, title, alpha, digits, is_brief(notes)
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
        path = self._path(name, arguments.position(name, self.model.exog_names))
        lower, upper = over_cells.band(path, alpha)
        estimates = [float(cell.estimates) for cell in path]
        return pd.DataFrame(
            {"estimate": estimates, "lower": lower, "upper": upper},
            index=self._index,
        )

    def test_zero(self, name: str) -> HypothesisTest:
        """Test that a coefficient, or a whole term, is 0 in every cell.

        Parameters
        ----------
        name : str
            The coefficient, or a term such as a factor or a spline.

        Returns
        -------
        HypothesisTest
            The largest ``|z|`` or, for a term, root of Wald's statistic. The p-value
            is at least 1 / (replicates + 1).
        """
        return self._test(name, over_cells.zero_test)

    def test_constant(self, name: str) -> HypothesisTest:
        """Test that a coefficient, or a whole term, is the same in every cell.

        Parameters
        ----------
        name : str
            The coefficient, or a term such as a factor or a spline.

        Returns
        -------
        HypothesisTest
            The largest ``|z|`` of a cell against the cells' precision-weighted mean.
        """
        if len(self.estimates) < 2:
            raise ValueError(
                f"A grid of one cell has nothing to compare. Add {'a q or ' * bool(self.q)}a t0."
            )
        return self._test(name, over_cells.constancy_test)

    def _test(
        self, name: str, run: Callable[[list[Uncertainty]], HypothesisTest]
    ) -> HypothesisTest:
        columns = positions(self.study.design, name)
        size = self.estimates[0].uncertainty.require().n_draws
        tell(few_replicates(size, len(columns)))
        test = run(self._path(name, columns))
        tell(untested(test))
        return test

    def _path(self, name: str, columns: int | list[int]) -> list[Uncertainty]:
        """Return some coefficients in every cell, if each of them varies."""
        parts = [cell.uncertainty[columns] for cell in self.estimates]
        for cell, part in zip(self.estimates, parts, strict=True):
            if not part.se.all():
                raise ValueError(
                    f"{name!r} has a standard error of 0 at {cell_text(cell.place)}, "
                    "because the times are heavily tied. Leave that cell out of the grid, or "
                    "pass resolution= and rounding=."
                )
        return parts

    def predict(self, exog: Any = None) -> pd.DataFrame:
        """Predict in every cell. Quantiles are sorted over q, so that they don't cross.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New subjects. The default is the fitted ones.

        Returns
        -------
        DataFrame
            One row per subject, and a column for each (t0, q).
        """
        return self._predict(exog, None)[0]

    def _predict(self, exog: Any, alpha: float | None) -> list[pd.DataFrame]:
        """Return the predictions and, with alpha, their lower and upper limits."""
        x, index = self.study.rows(exog)
        shape = len(x), len(self.t0), len(self.q) or 1
        linear = (x @ self.params.to_numpy().T).reshape(shape)
        by_horizon = list(enumerate(self.estimates[:: shape[2]]))
        tell(doubt for i, cell in by_horizon for doubt in impossible(linear[:, i], cell))
        lines = [linear]
        if alpha is not None:
            by_cell = [
                cell.uncertainty.without_scores().linear(x).limits(alpha)
                for cell in self.estimates
            ]
            lines += list(np.stack(by_cell, axis=-1).reshape(2, *shape))
        predicted = [
            np.hstack([cell.link.inverse(np.sort(line[:, i])) for i, cell in by_horizon])
            for line in lines
        ]
        return [pd.DataFrame(values, index, self._index) for values in predicted]

    def plot(
        self,
        names: str | list[str] | None = None,
        *,
        terms: str | list[str] | None = None,
        over: str | None = None,
        ratio: bool = False,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw coefficient paths, with pointwise and simultaneous bands.

        Parameters
        ----------
        names, terms : str or list of str, optional
            The coefficients or terms, with a row of panels each. Give either argument. The
            default is all slopes.
        over : {"q", "t0"}, optional
            The horizontal axis; the other gives the columns of panels. The default
            is q, unless the grid has only one.
        ratio : bool
            Show exp(coef), on a log axis. Splines are then left out by default. A mean has
            ratios only with the log link.
        labels : dict, optional
            See :func:`ratio_table`.
        alpha : float
            1 - the confidence level.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each panel, row by row.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if names is not None and terms is not None:
            raise ArgumentError(
                "names and terms are one argument. Give only one of them."
            )
        first = self.estimates[0]
        if ratio and first.kind.scale != "ratio":
            raise ValueError(
                f"With the {first.link.name} link, exp(coef) is not a ratio of times lost. Leave "
                "out ratio=True, or fit with link='log'."
            )
        design, names = self.study.design, terms if names is None else names
        if names is None:
            shown = [
                design.names[j]
                for term in terms_of(design)
                if not (ratio and term.is_basis)
                for j in term.columns
            ] or design.names
            names = [
                name for name in shown if name not in self.study.about.intercepts
            ] or shown
        chosen = [
            design.names[j]
            for n in arguments.listed("terms", names)
            for j in positions(design, n)
        ]
        bands = {name: self.conf_band(name, alpha) for name in chosen}
        return grid_plots.paths(
            bands,
            self.summary_frame(alpha),
            self.study.about,
            first.kind,
            over=over,
            alpha=alpha,
            ratio=ratio,
            labels=coefficient_labels(self.study, self.estimates[0], labels),
            ax=ax,
        )

    def plot_predictions(
        self,
        exog: Any,
        *,
        over: str | None = None,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw :meth:`predict` for chosen profiles, each as a line with a pointwise band.

        Parameters
        ----------
        exog : DataFrame, dict or array_like
            Up to 8 profiles. Lines are named by how the profiles differ, or by their
            index if it is not made of whole numbers.
        over, labels, alpha, ax
            See :meth:`plot`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        lost = self._predict(
            exog, alpha if self.estimates[0].uncertainty.is_known else None
        )
        if not 0 < len(lost[0]) <= len(COLOURS):
            raise ValueError(
                f"Plot from 1 to {len(COLOURS)} profiles, not {len(lost[0])}."
            )
        design = self.study.design
        if isinstance(design, ArrayDesign) or len(lost[0]) == 1:
            profiles = pd.DataFrame(self.study.rows(exog)[0], lost[0].index, design.names)
        else:
            profiles = frames.as_frame(
                pd.DataFrame(exog) if isinstance(exog, pd.Series) else exog
            )
            profiles = profiles[[find_column(profiles, name) for name in design.dtypes]]
        names = grid_plots.profile_names(profiles, checked_labels(self.study, labels))
        about, kind = self.study.about, self.estimates[0].kind
        return grid_plots.predictions(lost, names, about, kind, over, alpha, ax)

    def remove_data(self) -> None:
        """Forget every subject's values, keeping the summaries, bands and prediction."""
        self.estimates = [
            results_of(self.model, cell).estimate_without_data()
            for cell in self.estimates
        ]
        self.model = self.model.without_data()
        self.study = self.model.study
