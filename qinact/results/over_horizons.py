"""What a table by group says of a difference over all its horizons at once."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qinact.common.linalg import Array
from qinact.estimation.replication import least_draws
from qinact.exceptions import listing
from qinact.inference.contrasts import Contrast
from qinact.inference.hypotheses import HypothesisTest
from qinact.inference.over_cells import Curves
from qinact.inference.uncertainty import Method
from qinact.records import Description, GroupEstimate
from qinact.records.measures import Measure
from qinact.reporting import grid_plots, group_table
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import with_unit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 24
SMALL_SAMPLE = "Some limits are small-sample ones, which the table's summary marks."


class _Differences:
    """One measure of one cause: each group's difference from the reference, at every horizon."""

    def __init__(self, fits: list[GroupEstimate], measures: list[Measure]) -> None:
        first = self.first = fits[0]
        first.uncertainty.require()
        self.measure = measures[0]
        sides = first.others, first.reference
        self.contrasts: list[Contrast] = [each.against(*sides) for each in measures]
        self.curves = Curves(
            [each.difference for each in self.contrasts],
            [each.gaps(*sides) for each in measures],
            least_draws(first.precision),
        )

    def columns(self, limits: Array) -> list[dict[str, Array]]:
        """Return each horizon's estimates, with some (horizons, 2, groups) limits."""
        return [
            {"estimate": each.difference.estimates, "lower": lower, "upper": upper}
            for each, (lower, upper) in zip(self.contrasts, limits, strict=True)
        ]


class OverHorizons:
    """The bands, tests and plots of the differences between groups."""

    about: Description
    estimates: list[GroupEstimate]

    def _measures(self, wanted: Any, *, is_frame: bool) -> list[list[Measure]]:
        raise NotImplementedError

    def _frame(self, blocks: list[Any], groups: list[Any]) -> pd.DataFrame:
        raise NotImplementedError

    def _differences(self, measure: Any, cause: Any) -> dict[int, _Differences]:
        """Return those of one cause, or of each that has the measure, by its position."""
        if not self.estimates[0].others:
            raise ValueError(
                "This table has one group, so there is no difference. Name the groups on the "
                "right side of the formula."
            )
        if not isinstance(measure, str):
            raise ValueError(
                f"measure must be one name, such as 'mean', not {measure!r}."
            )
        by_record = self._measures(measure, is_frame=False)
        causes = list(dict.fromkeys(fit.cause for fit in self.estimates))
        having = [j for j in range(len(causes)) if by_record[j]]
        if cause is not None:
            if causes == [None]:
                raise ValueError("cause needs a table that was made with by_cause=True.")
            known = [causes[j] for j in having]
            having = [having[_position(f"the cause of {measure!r}", cause, known)]]
        return {
            j: _Differences(
                self.estimates[j :: len(causes)],
                [each for (each,) in by_record[j :: len(causes)]],
            )
            for j in having
        }

    def conf_band(
        self, measure: str = "mean", alpha: float = 0.05, *, cause: Any = None
    ) -> pd.DataFrame:
        """Return, for each group's difference from the reference, a band over all horizons.

        A horizon that is chosen after a look at the data needs these limits.

        Parameters
        ----------
        measure : str
            One of the table's, such as ``"risk"``, ``"rmst"``, ``"q0.5"`` or ``"excess_mean"``.
        alpha : float
            1 - the simultaneous confidence level of each band.
        cause : optional
            With ``by_cause``, one cause or ``"all"``. The default gives a band for each.

        Returns
        -------
        DataFrame
            ``estimate``, ``lower`` and ``upper``, indexed by ``t0``, ``group`` and any ``cause``.
        """
        first = self.estimates[0]
        blocks: list[dict[str, Any]] = [{} for _ in self.estimates]
        for j, found in self._differences(measure, cause).items():
            by_horizon = found.columns(found.curves.bands(alpha))
            step = len(blocks) // len(by_horizon)
            blocks[j::step] = [{measure: columns} for columns in by_horizon]
        frame = self._frame(blocks, [first.groups[j] for j in first.others])
        frame = frame.droplevel("measure")
        frame.attrs["reference"] = first.groups[first.reference]
        return frame

    def test_zero(
        self, measure: str = "mean", *, group: Any = None, cause: Any = None
    ) -> HypothesisTest:
        """Test that groups do not differ from the reference at any horizon.

        Parameters
        ----------
        measure : str
            See :meth:`conf_band`.
        group : optional
            The one group to test. It is then rejected just when its band leaves 0. The default
            tests all groups at once.
        cause : optional
            With ``by_cause``, the cause to test. The default is ``"all"``, their total.

        Returns
        -------
        HypothesisTest
            The largest ``|z|``. Over several horizons, the p-value is at least
            1 / (replicates + 1).
        """
        found = next(iter(self._differences(measure, cause).values()))
        others = [found.first.groups[j] for j in found.first.others]
        chosen = list(range(len(others)))
        if group is not None:
            chosen = [_position("group", group, others)]
        pvalues = np.array([each.pvalues("difference") for each in found.contrasts])
        return found.curves.zero_test(pvalues, chosen)

    def plot_contrast(
        self,
        measure: str = "mean",
        *,
        cause: Any = None,
        labels: Mapping[Any, str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Figure:
        """Draw each group's difference from the reference over the horizons.

        The pointwise limits are those of :meth:`contrasts`, and the band is :meth:`conf_band`'s.

        Parameters
        ----------
        measure, cause, alpha
            See :meth:`conf_band`.
        labels : dict, optional
            See :func:`ratio_table`.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw: one for each group but the reference, and for each cause.

        Returns
        -------
        matplotlib.figure.Figure
        """
        by_cause = list(self._differences(measure, cause).values())
        first, given = self.estimates[0], Labels(labels)
        if (count := len(by_cause) * len(first.others)) > MOST_PANELS:
            raise ValueError(
                f"This plot would have {count} panels, but the limit is {MOST_PANELS}. Choose a "
                "cause or fewer groups, or draw the frame of conf_band."
            )
        group_table.check_labels(self.about, self.estimates, given)
        names = [
            each.replace("\n", ", ") for each in group_table.group_names(first, given)
        ]
        horizons = sorted({fit.t0 for fit in self.estimates})
        curves, methods = [], set()
        for found in by_cause:
            shown = [each.difference for each in found.contrasts]
            methods |= {method for each in shown for method in each.methods}
            both = (
                found.curves.bands(alpha),
                np.array([each.limits(alpha) for each in shown]),
            )
            (of_cause,) = group_table.cause_names(self.about, [found.first], given)
            prefix = "" if first.cause is None else f"Cause: {of_cause}\n"
            for i, j in enumerate(first.others):
                band, pointwise = (
                    _of_group(found.columns(each), i, horizons) for each in both
                )
                title = f"{prefix}{names[j]} minus {names[first.reference]}"
                curves.append(grid_plots.Curve(title, band, pointwise))
        height = f"Difference in {by_cause[0].measure.title}"
        if by_cause[0].measure.is_time:
            height = with_unit(height, self.about)
        note = SMALL_SAMPLE if methods - {Method.PLAIN} else ""
        return grid_plots.differences(curves, height, note, self.about, alpha, ax)


def _of_group(
    by_horizon: list[dict[str, Array]], i: int, horizons: list[float]
) -> pd.DataFrame:
    rows = [{name: values[i] for name, values in each.items()} for each in by_horizon]
    return pd.DataFrame(rows, horizons)


def _position(what: str, value: Any, known: list[Any]) -> int:
    if isinstance(value, Hashable) and value in known:
        return known.index(value)
    raise ValueError(f"{what} must be one of {listing(known, 12)}, not {value!r}.")
