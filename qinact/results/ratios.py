"""A fit's ratios, with a row for each variable and level."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from qinact.diagnostics.inference import joint_doubts
from qinact.estimation.linalg import Array
from qinact.estimation.subjects import EVENT
from qinact.inputs.terms import INTERCEPTS, Term, level_codes, terms_of
from qinact.records import Estimate, chi2_test
from qinact.reporting.labels import level_text
from qinact.reporting.summary import normal_limits
from qinact.results import wald
from qinact.study import Study

COLUMNS = "term key variable level kind subjects events ratio lower upper pvalue"


def level_counts(study: Study, fit: Estimate) -> dict[str, Array]:
    """Return the (levels, 2) subjects and events of each term that has levels."""
    if not fit.counts and study.sample is not None:
        s, x = study.subjects, study.sample.columns["exog"]
        events = s.rows[(s.outcome == EVENT) & (s.share_by(fit.t0) > 0)]
        for term in terms_of(study.design):
            if (codes := level_codes(study.design, term, x, study.frame)) is not None:
                size = len(term.levels) or 2
                own = [
                    np.bincount(each, minlength=size) for each in (codes, codes[events])
                ]
                fit.counts[term.name] = np.column_stack(own)
    return fit.counts


def ratio_rows(
    study: Study, fit: Estimate, labels: Mapping[Any, str] | None, alpha: float
) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows, and the doubts about their joint tests.

    ``kind`` is "ratio", "reference", or "joint" for a term shown by its test alone.
    """
    labels, counts, rows, doubts = labels or {}, level_counts(study, fit), [], list[str]()
    deviations, everyone = fit.deviations(), (study.about.nobs, fit.n_events)
    written = "".join(getattr(study.design, "formula", "").split("~", 1)[-1].split())
    terms = sorted(terms_of(study.design), key=lambda term: _place(term, written))
    for term in [term for term in terms if term.name not in INTERCEPTS] or terms:
        variable = _variable(term, labels)
        if term.is_basis:
            test = chi2_test(*wald.statistic(fit, np.eye(len(fit.params))[term.columns]))
            doubts += joint_doubts(fit, len(term.columns))
            level = (
                f"spline, {test.df} df"
                if re.search(r"\b(bs|cr|cc|te)\(", term.name)
                else f"{test.df} df"
            )
            rows.append(
                [
                    term.name,
                    "",
                    variable,
                    level,
                    "joint",
                    *everyone,
                    *[np.nan] * 3,
                    test.pvalue,
                ]
            )
            continue
        for i, (key, level, contrast) in enumerate(
            _contrasts(study.design.names, term, term.name in counts, labels)
        ):
            sizes = counts[term.name][i] if term.name in counts else everyone
            sizes = (
                (np.nan, np.nan)
                if term.name not in counts and (term.levels or len(term.factors) > 1)
                else sizes
            )
            estimate = fit.params[term.columns] @ contrast
            se = np.linalg.norm(deviations[:, term.columns] @ contrast, axis=0)
            with np.errstate(all="ignore"):
                figures = [
                    *np.exp([estimate, *normal_limits(estimate, se, alpha)]),
                    2 * stats.norm.sf(abs(estimate) / se),
                ]
            kind = "ratio" if contrast.any() else "reference"
            figures = figures if contrast.any() else [1.0, *[np.nan] * 3]
            rows.append([term.name, key, variable, level, kind, *sizes, *figures])
    return pd.DataFrame(rows, columns=COLUMNS.split()), doubts


def _place(term: Term, written: str) -> tuple[int, list[int]]:
    """Order terms as the formula has them, with interactions last. patsy puts factors first."""
    patterns = (
        rf"(?<![\w.(]){re.escape(''.join(code.split()))}(?![\w.])"
        for code in term.factors
    )
    found = (
        re.search(p, written) or re.search(p.replace(".(]", ".]", 1), written)
        for p in patterns
    )
    return len(term.factors), [each.start() if each else 0 for each in found]


def _variable(term: Term, labels: Mapping[Any, str]) -> str:
    def relabelled(title: str) -> str:
        if title in labels:
            return str(labels[title])
        title = re.sub(r"^(np|pd)\.", "", title)
        own = [re.escape(name) for name in term.variables if name in labels]
        pattern = rf"(?<![\w.])({'|'.join(own)})(?!\w)"
        return re.sub(pattern, lambda name: str(labels[name[0]]), title) if own else title

    if term.name in labels or not term.factors:
        return str(labels.get(term.name, term.name))
    parts = (
        labels.get(f, relabelled(t))
        for f, t in zip(term.factors, term.titles, strict=True)
    )
    return " \N{MULTIPLICATION SIGN} ".join(map(str, parts))


def _contrasts(
    coefficients: list[str], term: Term, is_counted: bool, labels: Mapping[Any, str]
) -> Iterator[tuple[str, str, Array]]:
    """Yield each row's key, its level's label, and its combination of the term's columns."""
    levels, coding = term.levels, term.coding
    names = [coefficients[j] for j in term.columns]
    if coding is None and is_counted:
        levels, coding = (0, 1), np.array([[0.0], [1.0]])
    if coding is None:
        for name, unit in zip(names, np.eye(len(names)), strict=True):
            rest = name
            for factor in term.factors:
                rest = rest.replace(factor, "", 1)
            level = ", ".join(
                part.removeprefix("T.") for part in re.findall(r"\[(.*?)\](?=:|$)", rest)
            )
            yield name, str(labels.get(name, level)) if name != term.name else "", unit
        return
    # The level coded as zeros, or else the first.
    reference = np.argmin(coding.any(axis=1))
    for level, own in zip(levels, coding, strict=True):
        text = level_text(level)
        keys: list[Any] = [
            (name, each) for name in (term.name, *term.titles) for each in (level, text)
        ]
        keys.append(f"{term.name}[T.{level}]")
        yield (
            text,
            next((str(labels[k]) for k in keys if k in labels), text),
            own - coding[reference],
        )


def coefficient_labels(design: Any, labels: Mapping[Any, str]) -> dict[str, str]:
    """Name each coefficient that has a row of its own as the table names it."""
    out = {}
    for term in (term for term in terms_of(design) if not term.is_basis):
        for _, level, contrast in _contrasts(design.names, term, False, labels):
            if np.count_nonzero(contrast) == 1 == contrast.sum():
                name = design.names[term.columns[contrast.argmax()]]
                out[name] = ": ".join(filter(None, [_variable(term, labels), level]))
    return out
