"""The headings and the footnote of a table of effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from qinact.effects.row_blocks import Request
from qinact.effects.rows import Column, Row, RowKind, methods_of
from qinact.estimation.weights.base import WeightModel
from qinact.exceptions import listing
from qinact.records import Description, Estimate, QuantileEstimate
from qinact.reporting import limit_methods, sampling
from qinact.reporting.numbers import RISK_PLACES, time_places
from qinact.reporting.summary import censoring_model, competing_text, rounding_text
from qinact.reporting.value_labels import by_horizon, horizon_text, number_text, with_unit


class Fitted(NamedTuple):
    """One fit, as a table shows it."""

    about: Description
    fit: Estimate
    rows: list[Row]
    hidden: list[str]  # the labels of the terms that are not shown
    name: str | None = None  # the user's


def measure_name(fit: Estimate, request: Request) -> str:
    """Name what a fit's column holds."""
    ratio, difference = fit.kind.averaged_names
    names = {None: fit.kind.effect_name, "ratio": ratio, "difference": difference}
    return names[request.for_fit(fit).average].format(measure=fit.measure)


def columns_of(fits: Sequence[Fitted], request: Request) -> list[Column]:
    """Name each fit by the user's name and its kind, and by what else sets it apart."""
    has_horizons = len({each.fit.t0 for each in fits}) > 1
    kinds = [measure_name(each.fit, request) for each in fits]
    names = [
        f"{kind}\nt0 = {each.fit.t0:g}" if has_horizons else kind
        for kind, each in zip(kinds, fits, strict=True)
    ]
    titles = [each.name for each in fits]
    if None in titles and len(set(names)) < len(names):
        titles = [f"Model {i}" for i in range(1, len(fits) + 1)]
    if all(each.name is not None for each in fits) and len(set(titles)) == len(fits):
        names = list(map(str, titles))
    elif None not in titles:
        names = [f"{title}\n{name}" for title, name in zip(titles, names, strict=True)]
    if len(set(names)) < len(names):
        raise ValueError(
            f"names must tell fits of one kind apart, but they are {listing(titles)}."
        )

    columns = []
    for (about, fit, rows, *_), kind, name, title in zip(
        fits, kinds, names, titles, strict=True
    ):
        is_difference = request.for_fit(fit).is_difference
        axis_label = f"{kind} {by_horizon(fit.t0, about)}"
        if is_difference and fit.kind.is_time:
            kind = with_unit(kind, about)
        lines = [kind.replace(" time lost", "\ntime lost")]
        if title is not None:
            lines.insert(0, title)
        if has_horizons:
            lines.append(f"t0 = {horizon_text(fit.t0, about)}")
        places = time_places(fit.t0 - fit.start) if fit.kind.is_time else RISK_PLACES
        columns.append(
            Column(name, "\n".join(lines), axis_label, rows, is_difference, places)
        )
    return columns


def _setting(
    about: Description, fit: Estimate, horizons: Sequence[float], is_brief: bool
) -> str:
    *earlier, last = horizons
    facts = ["t0 = " + ", ".join([*map(number_text, earlier), horizon_text(last, about)])]
    if fit.start:
        facts.append(f"start = {horizon_text(fit.start, about)}")
    if about.cause is not None:
        facts.append(f"cause {about.cause}{competing_text(about, fit)}")
    model = censoring_model(about, fit, km="Kaplan-Meier")
    if fit.weight_model not in (WeightModel.PRODUCT_LIMIT, WeightModel.CELLS):
        model += " on " + (about.named("censor_exog") or "the model's terms")
    if about.named("censor_strata"):
        model += f" by {about.named('censor_strata')}"
    allowed_for = "entry and censoring" if fit.n_late else "censoring"
    facts.append(f"weights for {allowed_for}: {model}")
    if about.named("weights"):
        facts.append(f"sampling weights: {about.named('weights')}")
    if about.is_survey:
        facts.append(f"a survey with {sampling.survey_text(about, fit)}")
    elif about.named("groups"):
        facts.append(f"clusters: {about.named('groups')}")
    if is_brief:
        facts.append(f"standard errors from {sampling.resampling_name(about)}")
    else:
        facts.append(sampling.replicates_text(fit, with_seed=False))
    return "; ".join(facts) + "."


def _sample(about: Description, fit: Estimate) -> str:
    """Say who is left out of the counts."""
    sentences = []
    if about.n_dropped:
        names = (
            f" for missing values in {', '.join(about.n_missing)}"
            if about.n_missing
            else ""
        )
        sentences.append(f"{about.n_dropped} rows were dropped{names}.")
    if about.n_outside:
        sentences.append(f"{about.n_outside} subjects left before the start.")
    if fit.n_subjects is None and (about.named("entry") or about.named("weights")):
        sentences.append(
            "This fit is from an earlier qinact, so its counts include subjects who are outside "
            "the window or have no weight."
        )
    elif fit.n_subjects not in (None, about.nobs):
        sentences.append(
            f"Counts are of the {fit.n_subjects} of {about.nobs} subjects who are in the window"
            f"{' with a positive weight' if about.named('weights') else ''}."
        )
    return " ".join(sentences)


def meanings(fits: Sequence[Estimate], request: Request) -> list[str]:
    """Say what the effects of these fits are."""
    has_links = any(fit.kind.scale != "ratio" for fit in fits)
    sentences = []
    for fit in fits:
        link = f", with the {fit.link.name} link," if has_links else ""
        sentences.append(
            f"The {fit.measure} is predicted{link} for {fit.kind.averaged}, and averaged."
            if request.for_fit(fit).average
            else fit.kind.meaning
        )
    quantiles = {fit.q for fit in fits if isinstance(fit, QuantileEstimate)}
    if quantiles:
        sentences.append(f"Here q = {', '.join(f'{q:g}' for q in sorted(quantiles))}.")
    return list(dict.fromkeys(sentences))


def reading(fits: Sequence[Fitted], request: Request) -> str:
    """Say how to read a table with a row for each variable and level."""
    sentences = meanings([each.fit for each in fits], request)
    per = "per unit"
    if any(row.key == "per" for each in fits for row in each.rows):
        per += " or the stated step"
    requests = [request.for_fit(each.fit) for each in fits]
    scales = dict.fromkeys(each.scale for each in requests if each.average is None)
    if scales:
        sentences.append(
            f"Each {' or '.join(scales)} is against the reference level or {per}, with the other "
            "terms held fixed."
        )
    if average := next((each.average for each in requests if each.average), None):
        sentences.append(
            f"Each {average}{' of averages' * bool(scales)} compares the averages with everyone at "
            f"a level and at the reference or, for a number, with everyone's value raised ({per}) "
            "and as it is."
        )
    if any(row.overall_df for each in fits for row in each.rows):
        sentences.append("An overall p is the joint Wald test of a term's rows.")
    return " ".join(sentences)


def method_note(
    fits: Sequence[Estimate], columns: Sequence[Column], is_brief: bool
) -> str:
    """Name the methods of the limits."""
    asked = {fit.small_sample for fit in fits}
    uses_t = any(fit.uncertainty.uses_t for fit in fits)
    note = limit_methods.note(
        methods_of(columns),
        asked.pop() if len(asked) == 1 else None,
        uses_t,
        is_brief=is_brief,
    )
    rows = (row for column in columns for row in column.rows)
    has_tests = any(row.overall_df or row.kind is RowKind.JOINT for row in rows)
    corrected = [fit for fit in fits if fit.uncertainty.correction]
    if has_tests and corrected:
        is_scored = any(
            isinstance(f, QuantileEstimate) and not f.members for f in corrected
        )
        instead = ", or for a quantile gives way to the score test" * is_scored
        note += f" Where needed, a joint Wald test has small-sample degrees of freedom{instead}."
    return note.strip()


def details(
    fits: Sequence[Fitted], columns: Sequence[Column], is_brief: bool
) -> list[str]:
    """Describe the rows, the samples and the settings. What only some fits have is named."""
    fits_with: dict[str, list[str]] = {}
    horizons = sorted({each.fit.t0 for each in fits})
    settings = [_setting(each.about, each.fit, horizons, is_brief) for each in fits]
    if len(set(settings)) > 1:
        settings = [
            _setting(each.about, each.fit, [each.fit.t0], is_brief) for each in fits
        ]
    for each, column, setting in zip(fits, columns, settings, strict=True):
        notes = [note for row in each.rows for note in row.notes]
        if each.hidden:
            notes.append(f"The estimates are adjusted for {', '.join(each.hidden)}.")
        if each.fit.members:
            pooled = [f.fit for f in fits if len(f.fit.members) == len(each.fit.members)]
            notes.append(sampling.pooling_text(pooled))
        notes += [_sample(each.about, each.fit), rounding_text(each.about), setting]
        for note in dict.fromkeys(filter(None, notes)):
            fits_with.setdefault(note, []).append(column.name.replace("\n", ", "))
    # Settings need their fits' names only if the horizon does not tell them apart.
    by_horizon_alone = len(set(settings)) in (1, len(horizons))
    paragraphs: dict[tuple[bool, str], list[str]] = {}
    for note, names in fits_with.items():
        whose = "" if len(names) == len(fits) else f"{'; '.join(names)}: "
        if note in settings and by_horizon_alone:
            whose = "Horizon "
        # What the same fits share is one paragraph, but each setting has its own.
        key = (True, note) if note in settings else (False, whose)
        paragraphs.setdefault(key, [whose]).append(note)
    ordered = (paragraphs[key] for key in sorted(paragraphs, key=lambda key: key[0]))
    return [whose + " ".join(notes) for whose, *notes in ordered]
