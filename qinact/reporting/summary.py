"""What the summaries of a fit and of a grid say."""

from __future__ import annotations

from collections.abc import Sequence
from operator import add
from typing import NamedTuple

import numpy as np
import pandas as pd

from qinact.common.doubts import (
    DEPENDENT_CENSORING,
    Doubt,
    dependent_censoring,
    warning_notes,
)
from qinact.estimation.rounding import VISIT
from qinact.estimation.weights.base import WeightModel
from qinact.inference.hypotheses import HypothesisTest
from qinact.inference.uncertainty import Method, Uncertainty
from qinact.records import (
    Description,
    Estimate,
    Fact,
    QuantileEstimate,
    Weighted,
)
from qinact.reporting import limit_methods, sampling
from qinact.reporting.cautions import Cautions, for_readers, of_resampling
from qinact.reporting.numbers import decimals, difference_text, written
from qinact.reporting.tables import Summary, Summary2, Table
from qinact.reporting.value_labels import (
    by_horizon,
    horizon_text,
    level_percent,
    with_unit,
)

TIDY = ["estimate", "se", "z", "pvalue", "lower", "upper"]
RATIOS = ["ratio", "ratio_lower", "ratio_upper"]
TEST_COLUMNS = (2, 3)  # z and its p-value
DF_COLUMN, SHARE_COLUMN = 6, 7  # of a corrected or a pooled fit
CENSORING_LEVEL = 0.05
SMALLEST_P = 0.001
NO_INFERENCE = "No standard errors or tests of coefficients: n_perturb was 0."
NO_INTERCEPT = (
    "The model has no intercept, so its effects are against a fixed odds or time lost, and not "
    "between groups of subjects."
)
ADD_INTERCEPT = "Add a constant, or take '0 +' out of the formula."


class Report(NamedTuple):
    """All that the summary of one fit shows."""

    about: Description
    estimate: Estimate
    slopes: HypothesisTest | None  # the test of all of them
    slope_doubts: list[Doubt]
    is_brief: bool = False


def tidy(fit: Estimate, names: list[str], alpha: float) -> pd.DataFrame:
    """Return a row for each coefficient, with its interval and any ratio."""
    coefficients = fit.uncertainty
    params = coefficients.estimates
    limits = coefficients.limits(alpha)
    tests = coefficients.statistics, coefficients.pvalues
    values = np.column_stack([params, coefficients.se, *tests, *limits])
    frame = pd.DataFrame(values, pd.Index(names, name="term"), TIDY)
    if fit.kind.scale == "ratio":
        with np.errstate(over="ignore"):
            frame[RATIOS] = np.exp([params, *limits]).T
    return frame.assign(**sampling.t_columns(coefficients, fit.small_sample))


def _number(value: float, places: int) -> str:
    """Format with fixed decimals, unless that would hide the value or be too wide."""
    if value == 0 or not np.isfinite(value) or 10.0 ** (1 - places) <= abs(value) < 1e4:
        return written(value, f".{places}f")
    return f"{value:.2e}"


def format_pvalue(value: float) -> str:
    """Write a p-value as journals do, never as 0.000."""
    return f"<{SMALLEST_P}" if value < SMALLEST_P else f"{value:.3f}"


def pvalue_cell(value: float) -> str:
    """Write a p-value in a table, where a row with no test is left blank."""
    return "" if np.isnan(value) else format_pvalue(value)


def censoring_model(about: Description, fit: Weighted, km: str = "KM") -> str:
    """Name the model behind the weights in a word or two, with ``km`` in longer names."""
    is_stratified = bool(about.named("censor_strata"))
    match fit.weight_model:
        case model if model.is_balanced:
            return "balanced"
        case WeightModel.CELLS:
            return f"{km} within cells"
        case WeightModel.PRODUCT_LIMIT:
            return f"stratified {km}" if is_stratified else "Kaplan-Meier"
        case _:
            return "stratified Cox" if is_stratified else "Cox"


def _entry_weights(about: Description, fit: Weighted) -> str:
    """Say what the weights under delayed entry are."""
    cohort = f"The fit describes a cohort with the sample's mix of covariates at {fit.start:g}."
    tested = " The censoring test covers both." if isinstance(fit, Estimate) else ""
    match fit.weight_model:
        case model if model.is_balanced:
            return f"balanced on the model's own terms. {cohort}"
        case WeightModel.CELLS:
            return f"balanced exactly, by product-limit curves within cells. {cohort}"
        case WeightModel.PRODUCT_LIMIT:
            return f"product-limit curves.{tested}"
        case _:
            covariates = about.named("censor_exog") or "the model's own terms"
            return f"Cox models on {covariates}.{tested}"


def _test_facts(label: str, test: HypothesisTest | None) -> list[tuple[str, str]]:
    if test is None or not test.df or np.isnan(test.pvalue):
        return [(f"{label}:", "n/a"), ("Prob > chi2:", "n/a")]
    name, df = "chi2", str(test.df)
    if test.df_denom is not None:
        name, df = "F", f"{test.df}, {sampling.df_text(test.df_denom)}"
    return [
        (f"{label}, {name}({df}):", f"{test.statistic:.2f}"),
        (f"Prob > {name}:", format_pvalue(test.pvalue)),
    ]


def _facts(report: Report, yname: str | None) -> list[list[str]]:
    about = report.about
    estimate = report.estimate

    def in_full(*facts: Fact) -> tuple[Fact, ...]:
        return () if report.is_brief else facts

    left = [
        ("Dep. Variable:", yname or about.time_name),
        ("Horizon (t0):", horizon_text(estimate.t0, about)),
        *estimate.settings(),
        *in_full(
            ("Replicates:", str(estimate.uncertainty.n_draws)),
            ("Seed:", sampling.seed_text(estimate)),
        ),
        estimate.quality(),
        ("Effective events:", f"{estimate.effective_events:.1f}"),
        *_test_facts(f"{estimate.slopes_test_name.capitalize()} test", report.slopes),
    ]
    right = [
        ("No. Subjects:", str(about.nobs)),
        ("Rows dropped:", str(about.n_dropped)),
        ("Events by t0:", str(estimate.n_events)),
        ("Censored:", f"{about.n_censored / about.n_weighted:.1%}"),
        ("Censored before t0:", f"{estimate.n_censored_by_t0 / about.n_weighted:.1%}"),
        ("Censoring model:", censoring_model(about, estimate)),
        *in_full(
            ("Ties:", about.ties),
            ("Largest weight:", _number(estimate.largest_weight, 2)),
        ),
        *_test_facts("Censoring test", estimate.censoring_test),
    ]
    added = sampling.facts(about, estimate, report.is_brief)
    return [[*a, *b] for a, b in [*zip(left, right, strict=True), *added]]


def _who_counts(about: Description, fit: Weighted) -> str:
    """Say what the subjects who count have, that the others lack."""
    reasons = []
    if about.named("entry"):
        reasons.append(f"are observed in the window up to {horizon_text(fit.t0, about)}")
    if about.named("weights"):
        reasons.append("have a positive weight")
    return " and ".join(reasons)


def competing_text(about: Description, fit: Weighted) -> str:
    """Count the competing events, and list their codes."""
    if not about.n_competing:
        return ""
    codes = f", coded {about.competing}" if about.competing else ""
    if fit.n_competing is None:
        return f", with {about.n_competing} competing events in all follow-up{codes}"
    return (
        f", with {fit.n_competing} competing events{codes}, {by_horizon(fit.t0, about)}"
    )


def rounding_text(about: Description) -> str:
    """Say how the times were rounded, if they were."""
    if not about.resolution:
        return ""
    step = horizon_text(about.resolution, about)
    if about.rounding == VISIT:
        return (
            f"Visits are {step} apart. An event is dated at the next visit, and taken as uniform "
            "since the one before; a censoring is exactly at the last."
        )
    way = "to the nearest" if about.rounding == "nearest" else f"{about.rounding} to a"
    return (
        f"Times are rounded {way} multiple of {step}; results are for the true times, taken as "
        "uniform within each step."
    )


def intercept_notes(about: Description, is_brief: bool) -> list[str]:
    """Say what the coefficients are, if the model has no intercept."""
    if about.intercepts:
        return []
    if about.has_constant:
        return [
            "The model has no intercept of its own, so the coefficients of the term that stands "
            "in for it are not ratios or differences."
            + ("" if is_brief else " ratio_table gives those.")
        ]
    return [NO_INTERCEPT if is_brief else f"{NO_INTERCEPT} {ADD_INTERCEPT}"]


def _window_notes(about: Description, fits: Sequence[Weighted]) -> list[str]:
    notes = []
    last = fits[-1]
    if last.n_subjects not in (None, about.nobs):
        notes.append(
            f"Of the {about.nobs} subjects, {last.n_subjects} {_who_counts(about, last)}."
        )
    if last.smallest_risk_set is not None:
        end = f"{last.t0:g}" if fits[0].t0 == last.t0 else "t0"
        left = (
            f"; {about.n_outside} who left by then are not counted"
            if about.n_outside
            else ""
        )
        notes.append(
            f"Window: ({last.start:g}, {end}], among those event-free at {last.start:g}{left}. "
            f"Smallest risk set: {last.smallest_risk_set}."
        )
    if last.n_late:
        notes.append(
            f"Delayed entry: {last.n_late} subjects enter after {last.start:g}. Weights for entry "
            f"and censoring: {_entry_weights(about, last)}"
        )
    if about.named("id"):
        notes.append(
            f"Subjects are identified by {about.named('id')}. Their covariates are those in force "
            "at the start of the window, or at entry if that is later."
        )
    return notes


def design_notes(about: Description, fits: Sequence[Weighted]) -> list[str]:
    """Describe the data and the options, for fits in order of horizon."""
    notes = _window_notes(about, fits)
    if about.n_missing:
        counts = ", ".join(f"{name} ({count})" for name, count in about.n_missing.items())
        notes.append(f"Rows were dropped for missing values in: {counts}.")
    if about.cause is not None:
        notes.append(f"Cause: {about.cause}{competing_text(about, fits[-1])}.")
    if about.named("censor_exog"):
        notes.append(f"Censoring covariates: {about.named('censor_exog')}.")
    if about.named("censor_strata"):
        notes.append(f"Censoring strata: {about.named('censor_strata')}.")
    if about.resolution:
        notes.append(rounding_text(about))
    return [*notes, *sampling.notes(about, fits)]


def doubts_of(about: Description, cells: Sequence[Estimate]) -> list[Doubt]:
    """List the doubts about the data and the fits, then any that censoring tests raise."""
    return [*about.doubts, *_doubts_of_fits(cells)]


def readers_doubts(about: Description, cells: Sequence[Estimate]) -> list[list[Doubt]]:
    """List, for each of one model's fits, the doubts that brief notes tell."""
    of_data = for_readers(about.doubts)
    return [[*of_data, *_doubts_of_fits([cell]), *of_resampling(cell)] for cell in cells]


def _doubts_of_fits(cells: Sequence[Estimate]) -> list[Doubt]:
    doubts = [doubt for cell in cells for doubt in cell.doubts]
    # A fit has already warned of a test that failed clearly.
    failed = {
        cell.t0
        for cell in cells
        if cell.censoring_test.pvalue < CENSORING_LEVEL
        and not any(doubt.code == DEPENDENT_CENSORING for doubt in cell.doubts)
    }
    if failed:
        has_entry = cells[-1].n_late > 0
        doubt = dependent_censoring(sorted(failed), CENSORING_LEVEL, has_entry)
        doubts.append(doubt._replace(is_mild=True))
    return doubts


def _methods(fits: Sequence[Estimate]) -> set[Method]:
    known = (fit.uncertainty for fit in fits if fit.uncertainty.is_known)
    return {Method(method) for each in known for method in each.methods}


def _method_notes(fits: Sequence[Estimate], is_brief: bool) -> list[str]:
    first = fits[0]
    note = limit_methods.note(
        _methods(fits), first.small_sample, first.uncertainty.uses_t, is_brief=is_brief
    )
    return [note] if note else []


def _fit_notes(report: Report, warnings: list[str]) -> list[str]:
    about, estimate, slopes, _, is_brief = report
    reading = estimate.kind.reading.format(measure=estimate.measure)
    if not estimate.uncertainty.is_known:
        reading += f" {NO_INFERENCE}"
    elif slopes is not None:
        reading += f" The {estimate.slopes_test_name} test is that all slopes are 0."
    if is_brief and estimate.uncertainty.is_known:
        reading += f" Standard errors are from {sampling.resampling_name(about)}."
    return [
        reading,
        *_method_notes([estimate], is_brief),
        *intercept_notes(about, is_brief),
        *design_notes(about, [estimate]),
        *warnings,
    ]


def _warnings(
    about: Description, cells: Sequence[Estimate], added: list[Doubt], is_brief: bool
) -> tuple[list[list[str]], list[str]]:
    """Return the letters of each fit's coefficients, and the notes that tell the doubts."""
    names = about.exog_names
    if not is_brief:
        notes = warning_notes([*doubts_of(about, cells), *added])
        return [[""] * len(names)] * len(cells), notes
    by_fit = [[*doubts, *added] for doubts in readers_doubts(about, cells)]
    cautions = Cautions(by_fit)
    letters = [[cautions.marks(doubts, [name]) for name in names] for doubts in by_fit]
    return letters, cautions.notes()


def _coefficients(
    report: Report, xname: list[str] | None, alpha: float, labels: list[str]
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of coefficients, with their marks, and the notes that go below it."""
    about = report.about
    estimate = report.estimate
    names = about.exog_names if xname is None else list(map(str, xname))
    if len(names) != len(estimate.params):
        raise ValueError(
            f"xname must have {len(estimate.params)} names, not {len(names)}."
        )
    (letters,), warnings = _warnings(
        about, [estimate], report.slope_doubts, report.is_brief
    )
    names = [name + each for name, each in zip(names, letters, strict=True)]
    notes = _fit_notes(report, warnings)
    if not estimate.uncertainty.is_known:
        return pd.DataFrame({labels[0]: estimate.params}, index=names), notes
    figures = tidy(estimate, names, alpha)
    coefficients = estimate.uncertainty
    methods = coefficients.methods
    marks = limit_methods.marks(_methods([estimate]))
    names = [
        name + marks.get(method, "") for name, method in zip(names, methods, strict=True)
    ]
    has_own_df = Method.SANDWICH in methods
    is_t = has_own_df or (coefficients.uses_t and Method.PLAIN in methods)
    name = "t" if is_t else "z"
    labels = [*labels, name, f"P>|{name}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    frame = pd.DataFrame(figures.to_numpy()[:, :6], names, labels)
    if estimate.members or has_own_df:
        has_df = np.isin(methods, [Method.PLAIN, Method.SANDWICH])
        frame["df"] = np.where(has_df, coefficients.t_df, np.nan)
    if estimate.members:
        frame["missing"] = figures["missing_share"].to_numpy()
    return frame, notes


def of_fit(
    report: Report,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    """Summarise one fit."""
    frame, notes = _coefficients(report, xname, alpha, ["coef", "std err"])

    def text(column: int, value: float) -> str:
        if np.isnan(value):
            return ""
        if column == DF_COLUMN:
            is_normal = np.isinf(value) and not report.estimate.members
            return written(value, "g") if is_normal else sampling.df_text(value)
        if column == SHARE_COLUMN:
            return f"{value:.0%}"
        return f"{value:.3f}" if column in TEST_COLUMNS else _number(value, 4)

    rows = [
        [str(name), *(text(j, value) for j, value in enumerate(row))]
        for name, row in frame.iterrows()
    ]
    align = "l" + "r" * frame.shape[1]
    tables = [
        Table(_facts(report, yname), "lrlr", title=title or report.estimate.kind.title),
        Table(rows, align, ["", *frame.columns], joined=range(2, len(align))),
    ]
    return Summary(tables, notes)


def of_fit2(
    report: Report,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Summary2:
    """Summarise one fit, with frames for tables."""
    out = Summary2()
    out.add_title(title or report.estimate.kind.title)
    out.add_array(_facts(report, yname))
    frame, notes = _coefficients(report, xname, alpha, ["Coef.", "Std.Err."])
    out.add_df(frame, float_format=float_format)
    for note in notes:
        out.add_text(note)
    return out


def of_grid(
    about: Description,
    cells: Sequence[Estimate],
    names: list[str],
    time_name: str,
    title: str | None,
    alpha: float,
    digits: int | None,
    is_brief: bool,
) -> Summary:
    """Summarise a grid as the paper's Tables 3 and 4 do: any quantiles down, horizons across."""
    size = cells[0].uncertainty.n_draws
    if size:
        scales = np.median([cell.uncertainty.plain().se for cell in cells], axis=0)
    else:
        scales = np.median([np.abs(cell.params) / 10 for cell in cells], axis=0)
    places = [decimals(scale) if digits is None else digits for scale in scales]
    marks = limit_methods.marks(_methods(cells))
    first = cells[0]
    events = {cell.t0: str(cell.n_events) for cell in cells}
    letters, warnings = _warnings(about, cells, [], is_brief)
    entries = [
        list(map(add, _entries(cell.uncertainty, places, alpha, marks), of_cell))
        for cell, of_cell in zip(cells, letters, strict=True)
    ]
    n_blocks = len(cells) // len(events)
    rows = [
        [name, *(of_cell[j] for of_cell in entries[block::n_blocks])]
        for block in range(n_blocks)
        for j, name in enumerate(names)
    ]
    rows.append(["Events by t0", *events.values()])
    header = ["", *(f"t0 = {horizon_text(t0, about)}" for t0 in events)]
    align = "l" + "r" * len(events)
    rules = range(len(names), len(rows), len(names))
    meaning = first.kind.reading.format(measure=first.measure)
    if isinstance(first, QuantileEstimate):
        stubs = [""] * len(rows)
        stubs[: -1 : len(names)] = [f"{cell.place['q']:g}" for cell in cells[:n_blocks]]
        rows = [[stub, *row] for stub, row in zip(stubs, rows, strict=True)]
        header, align = ["q", *header], f"l{align}"
        meaning = (
            f"Coefficients of {with_unit('log time lost', about)} among those with the event by "
            "t0; exp(coef) is a ratio of quantiles."
        )
    table = Table(rows, align, header, title or first.kind.title, rules)

    inference = NO_INFERENCE
    if size:
        source = sampling.source_text(about, cells, is_brief)
        inference = f"Pointwise {level_percent(alpha)} intervals from {source}"
    reading = (
        f"{meaning} {inference} Dep. variable: {time_name}. Subjects: {about.nobs}. Rows "
        f"dropped: {about.n_dropped}. Censoring model: {censoring_model(about, cells[-1])}."
    )
    return Summary(
        [table],
        [
            reading,
            *_method_notes(cells, is_brief),
            *intercept_notes(about, is_brief),
            *design_notes(about, cells),
            *warnings,
        ],
    )


def _entries(
    coefficients: Uncertainty, places: list[int], alpha: float, marks: dict[Method, str]
) -> list[str]:
    """Write each coefficient, with its interval if it has one."""
    shown = coefficients.or_missing()
    columns = shown.estimates, *shown.limits(alpha), places, shown.methods
    return [
        difference_text(value, lower, upper, n, n) + marks.get(method, "")
        for value, lower, upper, n, method in zip(*columns, strict=True)
    ]
