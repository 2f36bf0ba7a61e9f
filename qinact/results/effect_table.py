"""Several fits' rows, gathered into one table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from qinact.doubts import warn_of
from qinact.exceptions import listing, recording, suggestion, warn
from qinact.records import Estimate
from qinact.reporting import ratio_notes
from qinact.reporting.effect_rows import Sheet
from qinact.reporting.naming import squeezed
from qinact.reporting.ratio_notes import Fitted
from qinact.reporting.ratios import RatioTable
from qinact.reporting.summary import NO_INTERCEPT, warnings_of
from qinact.results import row_blocks
from qinact.results.averaged_rows import VariableRows
from qinact.results.ratio_rows import TermRows
from qinact.results.row_blocks import Block, Request
from qinact.study import Study


class Entry(NamedTuple):
    """A fit that is to be a column."""

    study: Study
    fit: Estimate
    name: str | None = None


class _Term(NamedTuple):
    """A term's names, and the means to get its rows."""

    outline: Block
    make: Callable[[], Block]


def table(
    entries: Sequence[Entry],
    request: Request,
    terms: Any = None,
    title: str | None = None,
    digits: int | None = None,
) -> RatioTable:
    """Tabulate some fits, with a row for each variable and level."""
    wanted = None if terms is None else [terms] if isinstance(terms, str) else list(terms)
    found = [_terms(entry, request) for entry in entries]
    outlines = [term.outline for each in found for term in each]
    _check_terms(wanted, outlines)
    _check_steps(request, outlines)
    check_labels(request, [entry.study for entry in entries])

    fits = []
    with recording(is_pooled=any(entry.fit.members for entry in entries)) as warned:
        for (study, fit, name), each in zip(entries, found, strict=True):
            chosen = _chosen(each, wanted)
            blocks = [each[j].make() for j in chosen]
            rows = [row for block in blocks for row in block.rows]
            hidden = [
                term.outline.rows[0].variable
                for j, term in enumerate(each)
                if j not in chosen
            ]
            fits.append(Fitted(study.about, fit, rows, hidden, name))
            warn_of(doubt for block in blocks for doubt in block.doubts)
            if not study.about.has_constant:
                warn(NO_INTERCEPT)
    if not any(each.rows for each in fits):
        raise ValueError(
            "The model has no variable to tabulate. Use summary() or predict()."
        )
    columns = ratio_notes.columns_of(fits, request.average)
    notes = [
        ratio_notes.reading(fits, request.average),
        *ratio_notes.details(fits, columns),
        *_warnings(entries, [column.name for column in columns]),
        *(f"Warning: {message}" for message in warned),
    ]
    sheet = Sheet(columns, request.alpha, title or "", digits)
    return RatioTable(sheet, list(dict.fromkeys(notes)))


def _warnings(entries: Sequence[Entry], names: list[str]) -> list[str]:
    """List the fits' warnings. One model's are told together, and say whose they are."""
    by_study: dict[Study, list[int]] = {}
    for j, entry in enumerate(entries):
        by_study.setdefault(entry.study, []).append(j)
    whose: dict[str, list[str]] = {}
    for study, members in by_study.items():
        for text in warnings_of(study.about, [entries[j].fit for j in members]):
            whose.setdefault(text, []).extend(
                names[j].replace("\n", ", ") for j in members
            )
    return [
        text if len(fits) == len(entries) else f"{text} This is for {'; '.join(fits)}."
        for text, fits in whose.items()
    ]


def check_labels(request: Request, studies: Sequence[Study]) -> None:
    """Warn of labels that name nothing in any of some models, or in their data."""
    known: dict[str, Any] = {}
    for study in dict.fromkeys(studies):
        for name, levels in row_blocks.known_names(study).items():
            both = levels and known.get(name, ()) is not None
            known[name] = [*known.get(name, ()), *(levels or ())] if both else None
    request.labels.check(
        known, (name for study in studies for name in study.about.columns)
    )


def _terms(entry: Entry, request: Request) -> list[_Term]:
    study, fit, _ = entry
    fit.uncertainty.require()
    if request.average is None:
        by_term = TermRows(study, fit, request)
        return [
            _Term(by_term.outline(t), partial(by_term.block, t)) for t in by_term.terms
        ]
    maker = VariableRows(study, fit, request)
    return [
        _Term(maker.outline(each), partial(maker.block, each)) for each in maker.exposures
    ]


def _matches(name: Any, outlines: Sequence[Block]) -> list[int]:
    """Find the term of this name, or else every term that reads this variable."""
    named = [
        j
        for j, each in enumerate(outlines)
        if squeezed(name) in map(squeezed, each.names)
    ]
    return named or [j for j, each in enumerate(outlines) if name in each.variables]


def _chosen(terms: Sequence[_Term], wanted: list[Any] | None) -> list[int]:
    if wanted is None:
        return list(range(len(terms)))
    outlines = [term.outline for term in terms]
    return list(dict.fromkeys(j for name in wanted for j in _matches(name, outlines)))


def _check_terms(wanted: list[Any] | None, outlines: Sequence[Block]) -> None:
    known = list(
        dict.fromkeys(n for each in outlines for n in (each.names[0], *each.variables))
    )
    if wanted == []:
        raise ValueError(f"terms is empty. Name some of {listing(known, 20)}.")
    for name in wanted or []:
        if not _matches(name, outlines):
            raise ValueError(
                f"There is no term or variable {name!r}.{suggestion(name, known)} The names are "
                f"{listing(known, 20)}."
            )


def _check_steps(request: Request, outlines: Sequence[Block]) -> None:
    known = list(dict.fromkeys(name for each in outlines for name in each.steps))
    for name in request.per:
        if name not in map(squeezed, known):
            raise ValueError(
                f"per has the key {name!r}, which is not a number with a row of its own."
                f"{suggestion(name, known)} Those are {listing(known, 20) or 'none'}."
            )
