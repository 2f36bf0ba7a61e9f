"""The table of ratios for a paper."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qinact.estimation.weights.base import WeightModel
from qinact.records import Description, Estimate, MeanEstimate, RiskEstimate
from qinact.reporting.summary import censoring_model, format_pvalue
from qinact.reporting.tables import Summary, Table

FIGURES = ["subjects", "events", "ratio", "lower", "upper", "pvalue"]
MOST_PLACES = 4


class Column(NamedTuple):
    """One fit's part of the table."""

    about: Description
    fit: Estimate
    rows: pd.DataFrame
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
        self._names, self._parts_of = _names(columns), [each.rows for each in columns]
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
    if row["kind"] != "ratio":
        return "Reference" if row["kind"] == "reference" else ""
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
    header, joined = ["Variable", "Level"], list[int]()

    # A count that the next fits share stands once, before the first of them.
    sharing: dict[str, list[pd.Series]] = {"subjects": [], "events": []}
    counts: list[list[tuple[str, int]]] = []
    for part in parts:
        counts.append([])
        for what, known in sharing.items():
            if known and not (known[-1] - part[what]).abs().max() > 0:
                known[-1] = known[-1].fillna(part[what])
            else:
                counts[-1].append((what, len(known)))
                known.append(part[what])
    for part, name, own in zip(parts, names, counts, strict=True):
        first = len(header)
        for what, j in own:
            header.append(what.capitalize())
            cells.append(["" if np.isnan(n) else f"{n:.0f}" for n in sharing[what][j]])
        header += [
            f"{name.replace(' time lost', chr(10) + 'time lost')}\n({100 * (1 - alpha):g}% CI)",
            "p",
        ]
        cells.append([ratio_text(row, digits) for _, row in part.iterrows()])
        cells.append(["" if np.isnan(p) else format_pvalue(p) for p in part["pvalue"]])
        joined += range(first + 1, len(header))
    rows = [list(row) for row in zip(*cells, strict=True)]
    return Table(rows, "ll" + "r" * (len(header) - 2), header, title, joined=joined)


def _meaning(fit: Estimate) -> str:
    if isinstance(fit, RiskEstimate):
        return "An odds ratio compares the odds of having the event by t0."
    if isinstance(fit, MeanEstimate):
        return "A ratio of mean time lost is over everyone, and those with no event lose none."
    return "A ratio of a median or other quantile of time lost is among those with the event by t0."


def _setting(about: Description, fit: Estimate) -> str:
    facts = [f"t0 = {fit.t0:g}{' days' * about.in_days} ({about.time_name})"]
    facts += [f"start = {fit.start:g}"] * bool(fit.start)
    facts += [f"cause {about.cause}"] * (about.cause is not None)
    model = censoring_model(about, fit).replace("KM", "Kaplan-Meier")
    if fit.weight_model not in (WeightModel.PRODUCT_LIMIT, WeightModel.CELLS):
        model += " on " + (about.named("censor_exog") or "the model's terms")
    if about.named("censor_strata"):
        model += f" by {about.named('censor_strata')}"
    facts.append(f"weights for {'entry and ' * bool(fit.n_late)}censoring: {model}")
    facts += [f"sampling weights: {about.named('weights')}"] * bool(
        about.named("weights")
    )
    facts += [f"clusters: {about.named('groups')}"] * bool(about.named("groups"))
    return "; ".join([*facts, f"{len(fit.replicates)} replicates"])


def _notes(columns: Sequence[Column], names: list[str]) -> list[str]:
    rows = pd.concat([each.rows for each in columns])
    meaning = list(dict.fromkeys(_meaning(each.fit) for each in columns))
    if quantiles := sorted({each.fit.q for each in columns if hasattr(each.fit, "q")}):
        meaning.append(f"Here q = {', '.join(f'{q:g}' for q in quantiles)}.")
    meaning.append(
        "Each ratio is against the reference level or per unit, with the other terms held fixed."
    )
    if rows["variable"].str.contains("\N{MULTIPLICATION SIGN}").any():
        meaning.append(
            "An interaction's row is a ratio of ratios, and its variables' own rows hold where "
            "the other is 0 or at its reference."
        )
    if (rows["kind"] == "joint").any():
        meaning.append(
            "A term with several degrees of freedom (df) shows its joint Wald test."
        )
    settings: dict[str, list[str]] = {}
    for each, name in zip(columns, names, strict=True):
        settings.setdefault(_setting(each.about, each.fit), []).append(
            name.replace("\n", ", ")
        )
    is_shared = len(settings) == 1 or len({each.fit.t0 for each in columns}) == len(
        settings
    )
    notes = [
        f"{'Horizon' if is_shared else '; '.join(own) + ':'} {text}."
        for text, own in settings.items()
    ]
    return [
        " ".join(meaning),
        *notes,
        *dict.fromkeys(w for each in columns for w in each.warnings),
    ]
