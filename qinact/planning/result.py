"""What :func:`sample_size` returns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qinact.planning import shortfalls
from qinact.planning.protocol import Protocol
from qinact.planning.sources import PILOT_ALPHA
from qinact.reporting import canvas
from qinact.reporting.cautions import is_brief
from qinact.reporting.tables import Summary
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import level_percent, time_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A plot has this many sizes. They run past the planned one, and on toward this power.
N_SIZES = 80
HIGH_POWER = 0.97


class SampleSize:
    """The size and the power of a planned trial, from :func:`sample_size`.

    Attributes
    ----------
    n : int
        The subjects in both arms together.
    n_control, n_treated : int
        The subjects in each arm.
    power : float
        The power at that size. Arms are rounded up, so it may be a little above that asked for.
    events : float
        The events that are expected to be seen by t0, in both arms together.
    difference : float
        The planned difference in the measure: the treated arm's, less the control's.
    """

    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        trial = protocol.trial
        self.n = protocol.n
        self.n_control, self.n_treated = map(int, trial.split(protocol.n))
        self.power = protocol.power
        self.events = protocol.events
        self.difference = trial.difference

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def summary(
        self,
        *,
        labels: Mapping[Any, str] | None = None,
        title: str | None = None,
        notes: str = "full",
    ) -> Summary:
        """Tabulate the plan, and state every assumption in sentences that a protocol can quote.

        With a pilot, a second table shows how n moves over its interval for the difference.

        Parameters
        ----------
        labels : dict, optional
            Names for a pilot's groups. See :func:`ratio_table`.
        title : str, optional
            Replaces the title.
        notes : {"full", "brief"}
            See :func:`ratio_table`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With ``as_text``, ``as_html``, ``as_latex``, ``as_csv`` and ``to_docx``.
        """
        return self._protocol.summary(Labels(labels), title, is_brief(notes))

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the power against the size, with the plan marked.

        With a pilot, a band spans its interval for the difference. If the formula is in doubt,
        a dashed curve has about the power that the analysis would have.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        protocol = self._protocol
        trial, pilot = protocol.trial, protocol.source.pilot
        figure, (panel,) = canvas.axes(ax, (1, 1), (6.0, 3.8))
        most = np.clip(trial.size(HIGH_POWER), 1.5 * self.n, 5 * self.n)
        smaller = np.linspace(1, trial.split(most).min(), N_SIZES).round()
        sizes = np.union1d(list(map(trial.total, smaller)), [self.n])
        colour, other = canvas.COLOURS[:2]
        drawn = {"By the formula": panel.plot(sizes, trial.power(sizes), color=colour)[0]}
        if protocol.is_rough:
            likely = [shortfalls.power_as_analysed(trial, n) for n in sizes]
            (drawn["As it would be analysed"],) = panel.plot(
                sizes, likely, "--", color=other
            )
        if pilot is not None and pilot.limits is not None:
            # An effect on the wrong side is not the one that the trial looks for.
            ends = (
                trial.power(sizes, end) * (trial.distance(end) > 0)
                for end in pilot.limits
            )
            name = f"Over the pilot's {level_percent(PILOT_ALPHA)} interval"
            drawn[name] = panel.fill_between(sizes, *ends, color=colour, alpha=0.15, lw=0)
        panel.plot([self.n, self.n, 0], [0, self.power, self.power], **canvas.REFERENCE)
        planned = f"{self.n:,} subjects, {self.power:.0%} power"
        (drawn[planned],) = panel.plot(
            self.n, self.power, "o", color=colour, clip_on=False
        )
        title = f"{trial.endpoint.title.capitalize()} by t0 = {time_text(trial.t0, protocol.unit)}"
        panel.set(
            xlim=(0, sizes[-1]),
            ylim=(0, 1.02),
            xlabel="Subjects in both arms",
            ylabel="Power to rule out the margin" if trial.margin else "Power",
            title=canvas.wrapped(title, 60),
        )
        panel.xaxis.set_major_formatter("{x:,.0f}")
        panel.yaxis.set_major_formatter("{x:.0%}")
        canvas.legend([panel], list(drawn.values()), list(drawn), ax is None)
        return figure
