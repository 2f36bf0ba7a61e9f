"""What :func:`time_lost` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.inputs import arguments, times
from qinact.prediction import contrast_frame
from qinact.records import Description, GroupEstimate
from qinact.reporting import groups
from qinact.reporting.labels import Numbers, label
from qinact.reporting.tables import Summary
from qinact.saving import Saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TimeLost(Saved):
    """Risk and time lost by group, from :func:`time_lost`.

    Its frames are indexed by ``t0``, ``group`` and ``measure``. The measures are
    ``"risk"``, ``"mean"`` (over everyone) and quantiles such as ``"q0.5"`` (among those
    with the event).

    Attributes
    ----------
    counts : DataFrame
        For each horizon and group: ``subjects``, ``events``, the number still
        ``followed`` at t0, and the ``largest_weight``.
    seed : int
        Passing it as ``rng`` repeats the intervals.
    """

    def __init__(self, about: Description, estimates: list[GroupEstimate]) -> None:
        self.about, self.estimates, self.seed = about, estimates, estimates[0].seed
        self.counts = pd.DataFrame(
            np.vstack([each.counts for each in estimates]),
            self._index(),
            ["subjects", "events", "followed", "largest_weight"],
        ).astype(dict.fromkeys(["subjects", "events", "followed"], int))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _index(self, by_measure: bool = False, skip: int = 0) -> pd.MultiIndex:
        first = self.estimates[0]
        levels = [
            Numbers.of([label(each.t0) for each in self.estimates]),
            pd.Index(first.groups[skip:], dtype=object),
            *([first.measures] if by_measure else []),
        ]
        codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
        return pd.MultiIndex(
            levels, codes, names=["t0", "group", "measure"][: len(levels)]
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each figure with its standard error and an interval that stays in range.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. A group with no event has
            NaN for its quantiles.
        """
        values = np.vstack([groups.intervals(each, alpha) for each in self.estimates])
        return pd.DataFrame(
            values, self._index(True), ["estimate", "se", "lower", "upper"]
        )

    def contrasts(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compare each group with the first.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.

        Returns
        -------
        DataFrame
            The columns of :meth:`QuantInactResults.compare`. Where either figure is 0,
            the ratio has no interval or p-value.
        """
        parts = []
        for each in self.estimates:
            own, base = each.values[1:], each.values[:1]
            draws, base_draws = each.replicates[:, 1:], each.replicates[:, :1]
            with np.errstate(all="ignore"):
                log_ratio = np.log(own / base)
                log_se = groups.spread(draws / own - base_draws / base)
            parts.append(
                [own - base, groups.spread(draws - base_draws), log_ratio, log_se]
            )
        difference, se, log_ratio, log_se = (
            np.ravel(p) for p in zip(*parts, strict=True)
        )
        return contrast_frame(
            difference, se, log_ratio, log_se, self._index(True, 1), alpha
        )

    def summary(self, *, title: str | None = None, alpha: float = 0.05) -> Summary:
        """Tabulate the counts and figures, with a column for each group.

        Parameters
        ----------
        title : str, optional
            Replaces the title.
        alpha : float
            1 - the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return groups.summary(self.about, self.estimates, title, alpha)

    def plot(self, t0: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Draw each group's cumulative incidence, with the mean and median time lost.

        Parameters
        ----------
        t0 : float or timedelta, optional
            One of the horizons. The default is the last.
        alpha : float
            1 - the confidence level of the pointwise bands.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each group, or one for all.

        Returns
        -------
        matplotlib.figure.Figure
        """
        horizons = [label(each.t0) for each in self.estimates]
        if times.is_duration(t0):
            t0 = times.horizon(t0, self.about.in_days)
        if t0 is not None and label(t0) not in horizons:
            raise ValueError(f"t0 must be one of the horizons {horizons}, not {t0!r}.")
        chosen = self.estimates[-1 if t0 is None else horizons.index(label(t0))]
        return groups.incidence(
            self.about, chosen, arguments.probability("alpha", alpha), ax
        )
