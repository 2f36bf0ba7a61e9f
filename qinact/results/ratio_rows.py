"""A fit's ratios, with a row for each variable and level."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qinact.diagnostics.reliability import joint_doubts
from qinact.doubts import Doubt
from qinact.inputs.formula.terms import Term, terms_of
from qinact.linalg import Array
from qinact.records import Estimate
from qinact.reporting.labels import level_text
from qinact.reporting.ratios import Row, RowKind
from qinact.results import wald
from qinact.study import Study


class Contrast(NamedTuple):
    """One row of a term."""

    key: str
    level: str  # as it is shown
    weights: Array  # of the term's columns, and all 0 for the reference


def ratio_rows(
    study: Study, fit: Estimate, labels: Mapping[Any, str] | None, alpha: float
) -> tuple[pd.DataFrame, list[Doubt]]:
    """Return a frame of :class:`Row`, and the doubts about its joint tests."""
    labels = labels or {}
    fit.uncertainty.require()
    rows: list[Row] = []
    doubts: list[Doubt] = []
    for term in _shown_terms(study):
        heading = Row(
            term.name, _variable(term, labels), is_interaction=len(term.factors) > 1
        )
        if term.name not in fit.counts and (term.is_basis or not _has_levels(term)):
            heading = heading._replace(subjects=study.about.nobs, events=fit.n_events)
        if term.is_basis:
            rows.append(_joint_row(heading, term, fit))
            doubts += joint_doubts(fit, len(term.columns))
        else:
            contrasts = _contrasts(
                study.design.names, term, term.name in fit.counts, labels
            )
            rows += _level_rows(heading, term, list(contrasts), fit, alpha)
    return pd.DataFrame(rows), doubts


def _has_levels(term: Term) -> bool:
    """Say whether a term's rows are about parts of the sample."""
    return bool(term.levels) or len(term.factors) > 1


def _shown_terms(study: Study) -> list[Term]:
    """List the terms in the formula's order, less the intercept unless it is all there is."""
    right_side = getattr(study.design, "formula", "").split("~", 1)[-1]
    written = "".join(right_side.split())
    terms = sorted(terms_of(study.design), key=lambda term: _place(term, written))
    intercepts = [[study.design.names.index(name)] for name in study.about.intercepts]
    return [
        term for term in terms if term.levels or term.columns not in intercepts
    ] or terms


def _place(term: Term, written: str) -> tuple[int, list[int]]:
    """Order terms as the formula has them, with interactions last. patsy puts factors first."""
    places = []
    for code in term.factors:
        pattern = re.escape("".join(code.split())) + r"(?![\w.])"
        outside_calls = re.search(r"(?<![\w.(])" + pattern, written)
        found = outside_calls or re.search(r"(?<![\w.])" + pattern, written)
        places.append(found.start() if found else 0)
    return len(term.factors), places


def _joint_row(heading: Row, term: Term, fit: Estimate) -> Row:
    test = wald.joint_test(fit, np.eye(len(fit.params))[term.columns])
    level = f"spline, {test.df} df" if term.is_spline else f"{test.df} df"
    return heading._replace(kind=RowKind.JOINT, level=level, pvalue=test.pvalue)


def _level_rows(
    heading: Row, term: Term, contrasts: list[Contrast], fit: Estimate, alpha: float
) -> Iterator[Row]:
    matrix = np.array([contrast.weights for contrast in contrasts])
    log_ratios = fit.uncertainty[term.columns].linear(matrix)
    with np.errstate(over="ignore"):
        ratios, lower, upper = np.exp([log_ratios.estimates, *log_ratios.limits(alpha)])
    pvalues = log_ratios.pvalues
    for i, contrast in enumerate(contrasts):
        row = heading._replace(key=contrast.key, level=contrast.level)
        if term.name in fit.counts:
            subjects, events = fit.counts[term.name][i]
            row = row._replace(subjects=subjects, events=events)
        if contrast.weights.any():
            yield row._replace(
                ratio=ratios[i], lower=lower[i], upper=upper[i], pvalue=pvalues[i]
            )
        else:
            yield row._replace(kind=RowKind.REFERENCE, ratio=1.0)


def _variable(term: Term, labels: Mapping[Any, str]) -> str:
    """Name a term for a reader."""
    if term.name in labels or not term.factors:
        return str(labels.get(term.name, term.name))
    parts = [
        str(labels.get(factor, _relabelled(title, term, labels)))
        for factor, title in zip(term.factors, term.titles, strict=True)
    ]
    return " \N{MULTIPLICATION SIGN} ".join(parts)


def _relabelled(title: str, term: Term, labels: Mapping[Any, str]) -> str:
    """Put the labels of variables in their place, within an expression."""
    if title in labels:
        return str(labels[title])
    title = re.sub(r"^(np|pd)\.", "", title)
    labelled = [re.escape(name) for name in term.variables if name in labels]
    if not labelled:
        return title
    pattern = rf"(?<![\w.])({'|'.join(labelled)})(?!\w)"
    return re.sub(pattern, lambda name: str(labels[name[0]]), title)


def _contrasts(
    coefficients: list[str], term: Term, is_counted: bool, labels: Mapping[Any, str]
) -> Iterator[Contrast]:
    """Yield a contrast for each level of a factor, or else for each coefficient."""
    levels, coding = term.levels, term.coding
    if coding is None and is_counted:
        levels, coding = (0, 1), np.array([[0.0], [1.0]])
    if coding is None:
        for j, unit in zip(term.columns, np.eye(len(term.columns)), strict=True):
            name = coefficients[j]
            shown = "" if name == term.name else labels.get(name, _levels_in(name, term))
            yield Contrast(name, str(shown), unit)
        return
    # The level coded as zeros, or else the first.
    reference = coding[np.argmin(coding.any(axis=1))]
    for level, codes in zip(levels, coding, strict=True):
        text = level_text(level)
        keys: list[Any] = [
            (name, spelling)
            for name in (term.name, *term.titles)
            for spelling in (level, text)
        ]
        keys.append(f"{term.name}[T.{level}]")
        shown = next((labels[key] for key in keys if key in labels), text)
        yield Contrast(text, str(shown), codes - reference)


def _levels_in(coefficient: str, term: Term) -> str:
    """Shorten the name of an interaction's coefficient to its levels."""
    for factor in term.factors:
        coefficient = coefficient.replace(factor, "", 1)
    levels = re.findall(r"\[(.*?)\](?=:|$)", coefficient)
    return ", ".join(level.removeprefix("T.") for level in levels)


def coefficient_labels(design: Any, labels: Mapping[Any, str]) -> dict[str, str]:
    """Name each coefficient that has a row of its own as the table names it."""
    names = {}
    for term in terms_of(design):
        if term.is_basis:
            continue
        for _, level, weights in _contrasts(design.names, term, False, labels):
            if np.count_nonzero(weights) == 1 and weights.sum() == 1:
                coefficient = design.names[term.columns[weights.argmax()]]
                names[coefficient] = ": ".join(
                    filter(None, [_variable(term, labels), level])
                )
    return names
