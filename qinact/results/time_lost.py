"""What :func:`time_lost` returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.common.doubts import without_data
from qinact.common.linalg import Array
from qinact.estimation.groups.at_risk import at_risk as count_at_risk
from qinact.estimation.groups.figures import EVEN_STEPS
from qinact.exceptions import listing
from qinact.inference.contrasts import TESTS
from qinact.inference.hypotheses import checked_alpha
from qinact.inference.uncertainty import Method
from qinact.inputs import arguments, times
from qinact.records import Description, GroupEstimate
from qinact.records.measures import Measure, measures_of, observed_measures
from qinact.reporting import canvas, group_plot, group_table
from qinact.reporting.cautions import is_brief
from qinact.reporting.group_table import Intervals
from qinact.reporting.sampling import t_columns
from qinact.reporting.tables import Summary
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import Numbers, label
from qinact.results.over_horizons import OverHorizons
from qinact.results.saveable import SavedResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = ["t0", "group", "cause", "measure"]
# How to get a measure that a table lacks, by the start of its name.
HINTS = {
    "rmst": " With competing events, time lost to one cause does not give the time lived. Make "
    "every cause the event, or pass by_cause=True to time_lost.",
    "q": " For another quantile, pass q= to time_lost.",
    "expected": " Expected figures need population=, in time_lost.",
    "excess": " The risk and the mean have an excess, with population= in time_lost.",
}

Columns = dict[str, Array]  # of a frame, each with a value for each group
Names = str | Sequence[str] | None


class TimeLost(SavedResults, OverHorizons):
    """Risk and time lost by group, from :func:`time_lost`.

    Its frames are indexed by ``t0``, ``group`` and ``measure``. The measures are
    ``"risk"``, ``"mean"`` (over everyone) and quantiles such as ``"q0.5"`` (among those
    with the event). ``"rmst"``, the restricted mean survival time, is in a frame only if
    ``measures`` asks for it.

    With ``by_cause``, there is a level ``cause`` before ``measure``, whose first value is
    ``"all"``. With ``population``, all causes together also have ``"expected_risk"``,
    ``"expected_mean"``, ``"expected_q0.5"`` and so on, ``"excess_risk"`` and ``"excess_mean"``.

    Attributes
    ----------
    counts : DataFrame
        For each horizon, group and cause: ``subjects``, ``events``, the number still
        ``followed`` at t0, and the ``largest_weight``.
    reference : object
        The group that :meth:`contrasts` compares the others with.
    seed : int
        Passing it as ``rng`` repeats the intervals.
    """

    def __init__(self, about: Description, estimates: list[GroupEstimate]) -> None:
        self.about = about
        self.estimates = estimates
        self.seed = estimates[0].seed
        self.reference = estimates[0].groups[estimates[0].reference]
        blocks = [{"": _counts(fit)} for fit in estimates]
        self.counts = self._frame(blocks, estimates[0].groups).droplevel("measure")

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def _totals(self) -> list[GroupEstimate]:
        """The record of each horizon, less those of its causes."""
        return [each for each in self.estimates if not each.is_one_cause]

    def _frame(self, blocks: list[dict[str, Columns]], groups: list[Any]) -> pd.DataFrame:
        """Lay out the columns of each record's measures."""
        causes = list(dict.fromkeys(fit.cause for fit in self.estimates))
        names = list(dict.fromkeys(name for block in blocks for name in block))
        codes, parts = [], []
        for j, block in enumerate(blocks):
            horizon, cause = divmod(j, len(causes))
            for name, columns in block.items():
                place = horizon, np.arange(len(groups)), cause, names.index(name)
                codes.append(np.broadcast_arrays(*place))
                parts.append(columns)
        levels = [
            Numbers.of([label(fit.t0) for fit in self._totals]),
            pd.Index(groups, dtype=object),
            pd.Index(causes, dtype=object),
            pd.Index(names),
        ]
        joined = np.hstack(codes)
        order = np.lexsort(joined[::-1])
        kept = np.flatnonzero([True, True, self.estimates[0].cause is not None, True])
        index = pd.MultiIndex(
            [levels[j] for j in kept],
            joined[kept][:, order],
            names=[LEVELS[j] for j in kept],
        )
        values = {
            column: np.concatenate([part[column] for part in parts])[order]
            for column in parts[0]
        }
        return pd.DataFrame(values, index)

    def _measures(self, wanted: Names, *, is_frame: bool) -> list[list[Measure]]:
        """Return those of the measures that each record has, in the order that is wanted."""
        has_competing = group_table.has_competing(self.about, self._totals[-1])
        by_record = [measures_of(fit, has_competing) for fit in self.estimates]
        known = by_record[0]  # all causes together have every measure
        if wanted is None:
            names = [name for name in known if known[name].is_in_frames or not is_frame]
        else:
            names = _checked_names(wanted, list(known))
        return [[each[name] for name in names if name in each] for each in by_record]

    def _frame_of(
        self, wanted: Names, columns: Callable[[Measure], Columns], groups: list[Any]
    ) -> pd.DataFrame:
        blocks = [
            {each.name: columns(each) for each in chosen}
            for chosen in self._measures(wanted, is_frame=True)
        ]
        return self._frame(blocks, groups)

    @property
    def mc_error(self) -> pd.Series:
        """How far each standard error would vary over seeds, as a share of itself."""
        blocks = [
            {
                name: {"mc_error": errors}
                for name, errors in zip(fit.all_measures, fit.mc_error.T, strict=True)
            }
            for fit in self.estimates
        ]
        return self._frame(blocks, self.estimates[0].groups)["mc_error"]

    def summary_frame(
        self, alpha: float = 0.05, *, measures: Names = None
    ) -> pd.DataFrame:
        """Return each figure with its standard error and an interval that stays in range.

        Parameters
        ----------
        alpha : float
            1 - the confidence level.
        measures : str or list of str, optional
            Which measures to give, in which order, such as ``["rmst", "q0.5"]``. ``"rmst"``
            needs every cause to count as the event.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper``. A group with no event has
            NaN for its quantiles. A survey adds ``df``, and pooling ``missing_share`` too.
        """

        def columns(measure: Measure) -> Columns:
            figures = measure.figures
            lower, upper = measure.by_group().limits(alpha)
            found = {"estimate": figures.estimates, "se": figures.se}
            return found | {"lower": lower, "upper": upper} | t_columns(figures)

        return self._frame_of(measures, columns, self.estimates[0].groups)

    def contrasts(
        self, alpha: float = 0.05, *, measures: Names = None, test: str = "ratio"
    ) -> pd.DataFrame:
        """Compare each group with the reference.

        That is the first group, unless the formula names another, as in
        ``C(arm, Treatment("control"))``. The limits of risks and means follow
        ``small_sample``, and :meth:`summary` marks those that are corrected.

        Parameters
        ----------
        alpha, measures
            See :meth:`summary_frame`.
        test : {"ratio", "difference"}
            Whether ``pvalue`` tests a ratio of 1 or a difference of 0. It agrees with the
            limits of the one that it tests.

        Returns
        -------
        DataFrame
            The columns of :meth:`QuantInactResults.compare`. ``attrs["reference"]`` is the
            reference. If that is not the first group, the printed frame names it too.
            An excess has no ratio, so its p-value always tests the difference.
        """
        arguments.choice("test", test, TESTS)
        first = self.estimates[0]

        def columns(measure: Measure) -> Columns:
            return measure.against(first.others, first.reference).columns(alpha, test)

        frame = self._frame_of(measures, columns, [first.groups[j] for j in first.others])
        if first.reference:
            frame.columns.name = f"reference: {self.reference}"
        frame.attrs["reference"] = self.reference
        return frame

    def summary(
        self,
        *,
        measures: Names = None,
        labels: Mapping[Any, str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        notes: str = "full",
    ) -> Summary:
        """Tabulate the counts and figures by group, with their contrasts.

        A difference and a ratio each have their own p-value.

        Parameters
        ----------
        measures : str or list of str, optional
            See :meth:`summary_frame`. The default is all that there are, with ``"rmst"``.
        labels : dict, optional
            See :func:`ratio_table`.
        title : str, optional
            Replaces the title.
        alpha : float
            1 - the confidence level.
        notes : {"full", "brief"}
            See :func:`ratio_table`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex``, ``as_csv`` and ``to_docx``.
        """
        first = self.estimates[0]
        rows = [
            [_row(each, first, checked_alpha(alpha)) for each in chosen]
            for chosen in self._measures(measures, is_frame=False)
        ]
        return group_table.summary(
            self.about,
            self.estimates,
            rows,
            Labels(labels),
            title,
            alpha,
            is_brief(notes),
        )

    def to_docx(self, path: Any) -> None:
        """Write :meth:`summary` to a Word file. It needs python-docx.

        Parameters
        ----------
        path : str, path, binary file or docx.document.Document
            Where to write. If that fails, a file at the path stays as it was. A document is
            added to, in its own styles, and is yours to save.
        """
        self.summary().to_docx(path)

    def plot(
        self,
        t0: Any = None,
        *,
        labels: Mapping[Any, str] | None = None,
        at_risk: Any = True,
        overlay: bool = False,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw each group's cumulative incidence, with the mean and median time lost.

        Causes are stacked, so that each one's area is its mean time lost. A population's
        curve is dashed, and the area between it and the group's is the excess.

        Parameters
        ----------
        t0 : float or timedelta, optional
            One of the horizons. The default is the last.
        labels : dict, optional
            See :func:`ratio_table`. The label of the time, as it is written in ``Surv``, names
            its axis.
        at_risk : bool or list of times
            Whether to print the numbers at risk below the curves, or the times at which to.
        overlay : bool
            Draw all groups in one panel, as a trial's report does. With ``by_cause``, each cause
            has such a panel, and so does their total if there is a ``population``.
        alpha : float
            1 - the confidence level of the pointwise bands. They are plain limits, whatever
            ``small_sample`` is, and the figure says so if the table's are not.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each panel. A single one overlays the groups.

        Returns
        -------
        matplotlib.figure.Figure
        """
        horizons = [label(each.t0) for each in self._totals]
        if times.is_duration(t0):
            t0 = times.horizon(t0, times.scale_of(self.about))
        if t0 is not None and label(t0) not in horizons:
            raise ValueError(f"t0 must be one of the horizons {horizons}, not {t0!r}.")
        chosen = self._totals[-1 if t0 is None else horizons.index(label(t0))]
        causes = [f for f in self.estimates if f.is_one_cause and f.t0 == chosen.t0]
        given = Labels(labels)
        group_table.check_labels(self.about, self.estimates, given)
        shown = self._at_risk(chosen, at_risk)
        risks = (observed_measures(each).risk.by_group() for each in (chosen, *causes))
        drawing = group_plot.Drawing(
            self.about,
            group_table.group_names(chosen, given),
            canvas.time_axis(self.about, given),
            checked_alpha(alpha),
            is_corrected=any(np.any(each.methods == Method.UNSEEN) for each in risks),
        )
        cause_names = group_table.cause_names(self.about, causes, given)
        by_cause = list(zip(cause_names, causes, strict=True))
        return group_plot.incidence(drawing, shown, by_cause, ax, overlay=overlay)

    def _at_risk(self, fit: GroupEstimate, wanted: Any) -> GroupEstimate:
        """Return a record whose numbers at risk are the ones to show."""
        if wanted is None or isinstance(wanted, bool | np.bool_):
            return fit if wanted else replace(fit, at_risk=None)
        scale = times.scale_of(self.about)
        chosen = np.unique(
            [
                times.length("at_risk", t, scale, True)
                for t in arguments.listed("at_risk", wanted)
            ]
        )
        if chosen[0] < fit.start or chosen[-1] > fit.t0:
            raise ValueError(
                f"The times of at_risk must be from {fit.start:g} to {fit.t0:g}."
            )
        if any(each.follow_up is None for each in fit.each):
            raise ValueError(
                "Numbers at risk at other times need the subjects' data, which this table no "
                "longer has. Pass at_risk=True, or call time_lost again."
            )
        counts = np.mean([count_at_risk(each.follow_up, chosen) for each in fit.each], 0)
        return replace(fit, risk_times=chosen, at_risk=np.rint(counts).astype(int))

    def remove_data(self) -> None:
        """Forget every subject's values.

        The curves are then kept on an even grid of times, and they mark the median only if
        ``q`` had 0.5.
        """
        self.estimates = list(map(_without_data, self.estimates))


def _counts(fit: GroupEstimate) -> Columns:
    *counts, largest_weight = fit.counts.T
    names = ["subjects", "events", "followed"]
    whole = {name: each.astype(int) for name, each in zip(names, counts, strict=True)}
    return whole | {"largest_weight": largest_weight}


def _checked_names(wanted: Any, known: list[str]) -> list[str]:
    names = arguments.listed("measures", wanted)
    for name in names:
        if not isinstance(name, str) or name not in known:
            hint = HINTS.get(str(name).partition("_")[0].rstrip("0123456789."), "")
            raise ValueError(
                f"This table has no measure {name!r}. Choose from "
                f"{listing(known, len(known))}.{hint}"
            )
    if len(set(names)) < len(names):
        raise ValueError(f"measures must name each measure once, not {names!r}.")
    return names


def _row(measure: Measure, fit: GroupEstimate, alpha: float) -> group_table.Row:
    """Work out what a table shows of one measure."""
    contrast = measure.against(fit.others, fit.reference)
    by_group = Intervals.of(measure.by_group(), alpha)
    differences = Intervals.of(contrast.difference, alpha)
    ratio, lower, upper = contrast.ratios(alpha)
    ratios = Intervals(ratio, lower, upper, differences.methods)
    if contrast.log_ratio is not None:
        ratios = ratios._replace(pvalues=contrast.pvalues("ratio"))
    differences = differences._replace(pvalues=contrast.pvalues("difference"))
    title = measure.title.capitalize()
    return group_table.Row(
        measure.name, title, measure.is_time, by_group, differences, ratios
    )


def _without_data(fit: GroupEstimate) -> GroupEstimate:
    """Drop follow-up, and read the curves at even steps in place of subjects' times."""
    # The median that plots mark is a subject's time, so it stays only if it was asked for.
    medians = fit.medians if 0.5 in fit.quantiles else np.full(len(fit.groups), np.nan)
    steps = np.linspace(fit.start, fit.t0, EVEN_STEPS + 1)[1:]
    grid = np.tile(steps, (len(fit.groups), 1))
    return replace(
        fit,
        medians=medians,
        curve_times=grid,
        incidence=fit.incidence_at(grid),
        in_steps=False,
        doubts=without_data(fit.doubts),
        follow_up=None,
        members=tuple(map(_without_data, fit.members)),
    )
