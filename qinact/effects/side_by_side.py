"""Several fits' rows, gathered into one table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from qinact.common.doubts import Doubt, merged, recording, warn, warning_notes
from qinact.effects import footnotes, letters, row_blocks
from qinact.effects.averaged_rows import VariableRows
from qinact.effects.footnotes import Fitted
from qinact.effects.ratio_rows import TermRows
from qinact.effects.ratio_table import RatioTable
from qinact.effects.row_blocks import Block, Request
from qinact.effects.rows import Sheet
from qinact.exceptions import listing, suggestion
from qinact.records import Estimate
from qinact.reporting.cautions import Cautions
from qinact.reporting.summary import (
    ADD_INTERCEPT,
    NO_INTERCEPT,
    doubts_of,
    readers_doubts,
)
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


class _Made(NamedTuple):
    """A term's rows, and the doubts that came up in making them."""

    block: Block
    doubts: list[Doubt]


class _OfFit(NamedTuple):
    """A fit's part of the table."""

    entry: Entry
    shown: list[_Made]
    hidden: list[str]  # the labels of the other terms
    doubts: list[Doubt]  # about all of its rows

    @property
    def told(self) -> list[Doubt]:
        """Every doubt that came up in making it."""
        return [*(doubt for term in self.shown for doubt in term.doubts), *self.doubts]

    def fitted(self) -> Fitted:
        """Return what the headings and the footnote need."""
        study, fit, name = self.entry
        rows = [row for term in self.shown for row in term.block.rows]
        return Fitted(study.about, fit, rows, self.hidden, name)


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

    with recording():
        parts = [_of_fit(*pair, wanted) for pair in zip(entries, found, strict=True)]
    fits = [part.fitted() for part in parts]
    if not any(each.rows for each in fits):
        raise ValueError(
            "The model has no variable to tabulate. Use summary() or predict()."
        )
    if request.is_brief:
        fits, warnings = _with_cautions(parts)
    columns = footnotes.columns_of(fits, request)
    notes = [
        footnotes.reading(fits, request),
        *footnotes.details(fits, columns, request.is_brief),
    ]
    if not request.is_brief:
        told = [part.told for part in parts]
        warnings = _warnings(entries, told, [column.name for column in columns])
    methods = footnotes.method_note(
        [each.fit for each in fits], columns, request.is_brief
    )
    sheet = Sheet(columns, request.alpha, title or "", digits, None, warnings, methods)

    def relabel(labels: Labels) -> RatioTable:
        return table(entries, request._replace(labels=labels), terms, title, digits)

    return RatioTable(sheet, list(dict.fromkeys(notes)), relabel)


def _of_fit(entry: Entry, terms: list[_Term], wanted: list[Any] | None) -> _OfFit:
    chosen = _chosen(terms, wanted)
    shown = []
    for j in chosen:
        with recording() as doubts:
            shown.append(_Made(terms[j].make(), doubts))
    with recording() as doubts:
        if not entry.study.about.has_constant:
            warn("no intercept", "", f"{NO_INTERCEPT} {ADD_INTERCEPT}")
    hidden = [t.outline.rows[0].variable for j, t in enumerate(terms) if j not in chosen]
    return _OfFit(entry, shown, hidden, doubts)


def _with_cautions(parts: Sequence[_OfFit]) -> tuple[list[Fitted], list[str]]:
    """Give each fit's rows the letters of their doubts, and return the notes that explain them."""
    with recording():  # so that fits of one model warn once
        by_fit = [
            [*readers_doubts(entry.study.about, [entry.fit])[0], *doubts]
            for entry, _, _, doubts in parts
        ]
    cautions = Cautions(by_fit)
    fits = []
    for part, of_fit in zip(parts, by_fit, strict=True):
        study = part.entry.study
        rows = [
            row
            for block, of_term in part.shown
            for row in letters.lettered(
                block.rows, cautions, [*of_fit, *of_term], study, block.variables
            )
        ]
        fits.append(part.fitted()._replace(rows=rows))
    return fits, cautions.notes()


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
