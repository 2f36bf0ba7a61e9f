"""The table of risk and time lost by group."""

from __future__ import annotations

import numpy as np

from qinact.doubts import messages
from qinact.estimation.group_figures import RISK_COLUMN
from qinact.linalg import Array
from qinact.records import Description, GroupEstimate
from qinact.reporting.labels import horizon_text, level_percent
from qinact.reporting.summary import NO_INFERENCE, decimals, design_notes
from qinact.reporting.tables import Summary, Table

# The name and the format of each column of a fit's counts.
COUNTS = [
    ("Subjects", ".0f"),
    ("Events by t0", ".0f"),
    ("Followed at t0", ".0f"),
    ("Largest weight", ".2f"),
]


def summary(
    about: Description,
    fits: list[GroupEstimate],
    intervals: list[Array],
    title: str | None,
    alpha: float,
) -> Summary:
    """Tabulate the figures: a block of rows for each horizon, and a column for each group."""
    rows: list[list[str]] = []
    rules = []
    for fit, figures in zip(fits, intervals, strict=True):
        if rows:
            rules.append(len(rows))
        first, *others = _block(fit, figures)
        rows.append([horizon_text(fit.t0, about), *first])
        rows += [["", *row] for row in others]
    labels = fits[0].labels
    align = "ll" + "r" * len(labels)
    table = Table(rows, align, ["t0", "", *labels], title or "Risk and Time Lost", rules)

    inference = NO_INFERENCE
    if size := fits[0].uncertainty.n_draws:
        inference = f"{level_percent(alpha)} intervals from {size} replicates, seed {fits[0].seed}."
    reading = (
        f"Risk is the share with the event by t0. Mean time lost ({about.time_name}) is over "
        "everyone, and those without the event lose none. Quantiles are among those with the "
        f"event. Each group has its own censoring curve. {inference}"
    )
    doubts = messages([*about.doubts, *(doubt for fit in fits for doubt in fit.doubts)])
    warnings = [f"Warning: {message}" for message in doubts]
    return Summary([table], [reading, *design_notes(about, fits), *warnings])


def _block(fit: GroupEstimate, figures: Array) -> list[list[str]]:
    """Return one horizon's rows: its counts, and then its measures."""
    rows = [
        [name, *(format(count, style) for count in column)]
        for (name, style), column in zip(COUNTS, fit.counts.T, strict=True)
    ]
    time_places = decimals((fit.t0 - fit.start) / 100)
    if fit.t0 > 200:
        time_places -= 1
    names = ["Risk", "Mean time lost", *map(_quantile_name, fit.quantiles)]
    for j, name in enumerate(names):
        places = 3 if j == RISK_COLUMN else time_places
        rows.append([name, *(_entry(group, places) for group in figures[:, j])])
    return rows


def _quantile_name(q: float) -> str:
    return "Median, if event" if q == 0.5 else f"Quantile {q}, if event"


def _entry(figures: Array, places: int) -> str:
    value, _, lower, upper = figures
    if np.isnan(value):
        return "n/a"
    limits = "" if np.isnan(lower) else f" ({lower:.{places}f}, {upper:.{places}f})"
    return f"{value:.{places}f}{limits}"
