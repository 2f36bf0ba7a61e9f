"""Several fits' rows, gathered into one table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from qinact.common.doubts import Doubt, merged, recording, warn, warning_notes
from qinact.effects import footnotes, row_blocks
from qinact.effects.averaged_rows import VariableRows
from qinact.effects.footnotes import Fitted
from qinact.effects.ratio_rows import TermRows
from qinact.effects.ratio_table import RatioTable
from qinact.effects.row_blocks import Block, Request
from qinact.effects.rows import Sheet
from qinact.exceptions import listing, suggestion
from qinact.records import Estimate
from qinact.reporting.summary import NO_INTERCEPT, doubts_of
from qinact.reporting.user_labels import Labels, squeezed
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
    found = [_terms(entry, request.for_fit(entry.fit)) for entry in entries]
    outlines = [term.outline for each in found for term in each]
    _check_terms(wanted, outlines)
    _check_steps(request, outlines)
    _check_labels(request, [entry.study for entry in entries])

    fits, told = [], []
    with recording():
        for (study, fit, name), each in zip(entries, found, strict=True):
            chosen = _chosen(each, wanted)
            with recording() as doubts:
                rows = [row for j in chosen for row in each[j].make().rows]
                if not study.about.has_constant:
                    warn("no intercept", "", NO_INTERCEPT)
            hidden = [
                term.outline.rows[0].variable
                for j, term in enumerate(each)
                if j not in chosen
            ]
            fits.append(Fitted(study.about, fit, rows, hidden, name))
            told.append(doubts)
    if not any(each.rows for each in fits):
        raise ValueError(
            "The model has no variable to tabulate. Use summary() or predict()."
        )
    columns = footnotes.columns_of(fits, request)
    notes = [
        footnotes.reading(fits, request),
        *footnotes.details(fits, columns),
    ]
    warnings = _warnings(entries, told, [column.name for column in columns])
    methods = footnotes.method_note([each.fit for each in fits], columns)
    sheet = Sheet(columns, request.alpha, title or "", digits, None, warnings, methods)

    def relabel(labels: Labels) -> RatioTable:
        return table(entries, request._replace(labels=labels), terms, title, digits)

    return RatioTable(sheet, list(dict.fromkeys(notes)), relabel)


def _warnings(
    entries: Sequence[Entry], told: list[list[Doubt]], names: list[str]
) -> list[str]:
    """Write the doubts about each model's fits and their rows, and say whose they are."""
    whose: dict[Doubt, list[str]] = {}
    for study in dict.fromkeys(entry.study for entry in entries):
        members = [j for j, entry in enumerate(entries) if entry.study is study]
        doubts = doubts_of(study.about, [entries[j].fit for j in members])
        for doubt in merged([*doubts, *(doubt for j in members for doubt in told[j])]):
            whose.setdefault(doubt, []).extend(
                names[j].replace("\n", ", ") for j in members
            )
    return warning_notes(
        doubt if len(fits) == len(entries) else doubt.only_for("; ".join(fits))
        for doubt, fits in whose.items()
    )


def _check_labels(request: Request, studies: Sequence[Study]) -> None:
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
