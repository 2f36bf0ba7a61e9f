"""The table of ratios for a paper."""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd

from qinact.estimation.weights.base import WeightModel
from qinact.records import (
    Description,
    Estimate,
    QuantileEstimate,
)
from qinact.reporting.labels import horizon_text, level_percent
from qinact.reporting.summary import censoring_model, format_pvalue
from qinact.reporting.tables import Summary, Table

FIGURES = ["subjects", "events", "ratio", "lower", "upper", "pvalue"]
MOST_PLACES = 4


class RowKind(Enum):
    """What a row shows."""

    RATIO = "ratio"
    REFERENCE = "reference"
    JOINT = "joint"  # a term that is shown by its test alone


class Row(NamedTuple):
    """One line of one fit. ``term`` and ``key`` match it with the lines of other fits."""

    term: str
    variable: str
    key: str = ""
    level: str = ""
    kind: RowKind = RowKind.RATIO
    is_interaction: bool = False
    subjects: float = np.nan
    events: float = np.nan
    ratio: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    pvalue: float = np.nan


class Column(NamedTuple):
    """One fit's part of the table."""

    about: Description
    fit: Estimate
    rows: pd.DataFrame  # with the fields of Row
    warnings: list[str]


class RatioTable(Summary):
    """A table for a paper, from :func:`ratio_table`.

    It has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``, as a summary does.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        alpha: float,
        title: str | None,
        digits: int | None,
    ) -> None:
        self._names = _names(columns)
        self._parts_of = [each.rows for each in columns]
        table = _table(columns, self._names, alpha, title or "", digits)
        super().__init__([table], _notes(columns, self._names))

    def to_frame(self) -> pd.DataFrame:
        """Return the figures as numbers.

        Returns
        -------
        DataFrame
            ``subjects``, ``events``, ``ratio``, ``lower``, ``upper`` and ``pvalue``,
            indexed by (``fit``, ``variable``, ``level``). A reference level has a
            ratio of 1, and a spline has only its p-value.
        """
        frames = [
            rows.set_index(["variable", "level"])[FIGURES] for rows in self._parts_of
        ]
        return pd.concat(
            frames, keys=[n.replace("\n", ", ") for n in self._names], names=["fit"]
        )


def ratio_text(row: pd.Series, digits: int | None = None) -> str:
    """Write a ratio and its interval, with enough places to tell the limits apart."""
    if row["kind"] is not RowKind.RATIO:
        return "Reference" if row["kind"] is RowKind.REFERENCE else ""
    values = row[["ratio", "lower", "upper"]].to_numpy(float)
    with np.errstate(all="ignore"):
        needed = np.nan_to_num(
            np.ceil(-np.log10(min(values[2] - values[1], values[1]) / 3))
        )
    places = int(np.clip(needed, 2, MOST_PLACES)) if digits is None else digits
    style = f".{places}f" if values[1] >= 10.0**-places and values[2] < 1e4 else ".3g"
    return f"{values[0]:{style}} ({values[1]:{style}}, {values[2]:{style}})"


def _names(columns: Sequence[Column]) -> list[str]:
    """Name each fit by its kind, and by what else sets it apart."""
    names = [each.fit.ratio_name for each in columns]
    if len({each.fit.t0 for each in columns}) > 1:
        names = [
            f"{name}\nt0 = {each.fit.t0:g}"
            for name, each in zip(names, columns, strict=True)
        ]
    if len(set(names)) < len(names):
        names = [f"Model {i}\n{name}" for i, name in enumerate(names, 1)]
    return names


def _order(columns: Sequence[Column]) -> list[tuple[str, str]]:
    """List every fit's rows once, with each term's together."""
    keys = dict.fromkeys(
        k
        for each in columns
        for k in zip(each.rows["term"], each.rows["key"], strict=True)
    )
    terms = list(dict.fromkeys(term for term, _ in keys))
    return sorted(keys, key=lambda key: terms.index(key[0]))


def _table(
    columns: Sequence[Column],
    names: list[str],
    alpha: float,
    title: str,
    digits: int | None,
) -> Table:
    order = _order(columns)
    parts = [each.rows.set_index(["term", "key"]).reindex(order) for each in columns]
    stubs = (
        pd.concat(parts).groupby(level=[0, 1], sort=False)[["variable", "level"]].first()
    )
    is_first = [i == 0 or key[0] != order[i - 1][0] for i, key in enumerate(order)]
    cells = [list(stubs["variable"].where(is_first, "")), list(stubs["level"])]
    header = ["Variable", "Level"]
    joined: list[int] = []
    for part, name, counts in zip(parts, names, _shared_counts(parts), strict=True):
        first = len(header)
        for what, numbers in counts.items():
            header.append(what.capitalize())
            cells.append(["" if np.isnan(n) else f"{n:.0f}" for n in numbers])
        wrapped = name.replace(" time lost", "\ntime lost")
        header += [f"{wrapped}\n({level_percent(alpha)} CI)", "p"]
        cells.append([ratio_text(row, digits) for _, row in part.iterrows()])
        cells.append(["" if np.isnan(p) else format_pvalue(p) for p in part["pvalue"]])
        joined += range(first + 1, len(header))
    rows = [list(row) for row in zip(*cells, strict=True)]
    return Table(rows, "ll" + "r" * (len(header) - 2), header, title, joined=joined)


def _shared_counts(parts: list[pd.DataFrame]) -> list[dict[str, pd.Series]]:
    """Return the counts to show before each fit. Those that the next fits share stand once."""
    shown: list[dict[str, pd.Series]] = [{} for _ in parts]
    for what in ("subjects", "events"):
        latest = shown[0]
        latest[what] = parts[0][what]
        for part, counts in zip(parts[1:], shown[1:], strict=True):
            if (latest[what] - part[what]).abs().max() > 0:
                latest = counts
                latest[what] = part[what]
            else:
                latest[what] = latest[what].fillna(part[what])
    return shown


def _setting(about: Description, fit: Estimate) -> str:
    facts = [f"t0 = {horizon_text(fit.t0, about)} ({about.time_name})"]
    if fit.start:
        facts.append(f"start = {fit.start:g}")
    if about.cause is not None:
        facts.append(f"cause {about.cause}")
    model = censoring_model(about, fit, km="Kaplan-Meier")
    if fit.weight_model not in (WeightModel.PRODUCT_LIMIT, WeightModel.CELLS):
        model += " on " + (about.named("censor_exog") or "the model's terms")
    if about.named("censor_strata"):
        model += f" by {about.named('censor_strata')}"
    allowed_for = "entry and censoring" if fit.n_late else "censoring"
    facts.append(f"weights for {allowed_for}: {model}")
    if about.named("weights"):
        facts.append(f"sampling weights: {about.named('weights')}")
    if about.named("groups"):
        facts.append(f"clusters: {about.named('groups')}")
    facts.append(f"{fit.uncertainty.n_draws} replicates")
    return "; ".join(facts)


def _reading(columns: Sequence[Column]) -> str:
    """Say how to read the ratios."""
    rows = pd.concat([each.rows for each in columns])
    sentences = list(dict.fromkeys(each.fit.kind.meaning for each in columns))
    quantiles = {each.fit.q for each in columns if isinstance(each.fit, QuantileEstimate)}
    if quantiles:
        sentences.append(f"Here q = {', '.join(f'{q:g}' for q in sorted(quantiles))}.")
    sentences.append(
        "Each ratio is against the reference level or per unit, with the other terms held fixed."
    )
    if rows["is_interaction"].any():
        sentences.append(
            "An interaction's row is a ratio of ratios, and its variables' own rows hold where "
            "the other is 0 or at its reference."
        )
    if (rows["kind"] == RowKind.JOINT).any():
        sentences.append(
            "A term with several degrees of freedom (df) shows its joint Wald test."
        )
    return " ".join(sentences)


def _notes(columns: Sequence[Column], names: list[str]) -> list[str]:
    fits_with: dict[str, list[str]] = {}
    for column, name in zip(columns, names, strict=True):
        setting = _setting(column.about, column.fit)
        fits_with.setdefault(setting, []).append(name.replace("\n", ", "))
    # Settings need their fits' names only if the horizon does not tell them apart.
    if len(fits_with) in (1, len({column.fit.t0 for column in columns})):
        settings = [f"Horizon {setting}." for setting in fits_with]
    else:
        settings = [
            f"{'; '.join(fits)}: {setting}." for setting, fits in fits_with.items()
        ]
    warnings = dict.fromkeys(warning for column in columns for warning in column.warnings)
    return [_reading(columns), *settings, *warnings]
