"""What the summaries of a fit and of a grid say."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from qinact.estimation.linalg import Array
from qinact.estimation.weights.base import WeightModel
from qinact.inputs import arguments
from qinact.records import (
    Description,
    Estimate,
    HypothesisTest,
    MeanEstimate,
    QuantileEstimate,
    RiskEstimate,
    Weighted,
    dependence,
)
from qinact.reporting.tables import Summary, Summary2, Table

TITLE = "Quantile Regression on Inactivity Time"
# For each kind of fit: its title, its test of all slopes, and how to read it.
WORDING = {
    QuantileEstimate: (
        TITLE,
        "score",
        "exp(coef) is the ratio of {measure} before t0, per unit of the covariate, among "
        "those with the event by t0. Above 1, more is lost.",
    ),
    RiskEstimate: (
        "Logistic Regression of the Risk by t0",
        "Wald",
        "exp(coef) is the odds ratio of having the event by t0, per unit of the covariate. "
        "Above 1, more have the event.",
    ),
    MeanEstimate: (
        "Regression of the Mean Time Lost",
        "Wald",
        "exp(coef) is the ratio of {measure} before t0, per unit of the covariate, over "
        "everyone: those without the event lose none. Above 1, more is lost.",
    ),
}
TIDY = "estimate se z pvalue lower upper ratio ratio_lower ratio_upper"
CENSORING_LEVEL = 0.05
RUN_AGAIN = (
    "This fit was saved by qinact 0.2.0, whose default weights under delayed entry could be "
    "badly biased. Fit the model again."
)
NO_INFERENCE = "No standard errors or tests of coefficients: n_perturb was 0."


class Report(NamedTuple):
    """All that the summary of one fit shows."""

    about: Description
    estimate: Any
    tests: dict[str, HypothesisTest]


def normal_limits(estimate: Array, se: Array, alpha: float) -> tuple[Array, Array]:
    """Return the limits of a normal confidence interval."""
    half = stats.norm.isf(arguments.probability("alpha", alpha) / 2) * se
    return estimate - half, estimate + half


def standard_errors(estimate: Estimate) -> Array:
    """Return the SDs of the replicates."""
    return np.asarray(
        (estimate.require_replicates() - estimate.params).std(axis=0, ddof=1)
    )


def tidy(estimate: Estimate, names: list[str], alpha: float) -> pd.DataFrame:
    """Return a row for each coefficient, with its interval and as a ratio."""
    params, se = estimate.params, standard_errors(estimate)
    lower, upper = normal_limits(params, se, alpha)
    with np.errstate(all="ignore"):
        z, ratios = params / se, np.exp([params, lower, upper])
    values = [params, se, z, 2 * stats.norm.sf(np.abs(z)), lower, upper, *ratios]
    return pd.DataFrame(
        np.column_stack(values), pd.Index(names, name="term"), TIDY.split()
    )


def _number(value: float, places: int) -> str:
    """Format with fixed decimals, unless that would hide the value or be too wide."""
    if value == 0 or not np.isfinite(value) or 10.0 ** (1 - places) <= abs(value) < 1e4:
        return f"{value:.{places}f}"
    return f"{value:.2e}"


def format_pvalue(value: float) -> str:
    """Write a p-value as journals do, never as 0.000."""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def censoring_model(about: Description, fit: Weighted) -> str:
    """Name the model behind the weights, in a word or two."""
    is_stratified = bool(about.named("censor_strata"))
    match fit.weight_model:
        case WeightModel.BALANCED:
            return "balanced"
        case WeightModel.CELLS:
            return "KM within cells"
        case WeightModel.PRODUCT_LIMIT:
            return "stratified KM" if is_stratified else "Kaplan-Meier"
        case _:
            return "stratified Cox" if is_stratified else "Cox"


def _entry_weights(about: Description, fit: Weighted) -> str:
    """Say what the weights under delayed entry are."""
    cohort = f"The fit describes a cohort with the sample's mix of covariates at {fit.start:g}."
    tested = " The censoring test covers both." * isinstance(fit, Estimate)
    match fit.weight_model:
        case WeightModel.BALANCED:
            return f"balanced on the model's own terms. {cohort}"
        case WeightModel.CELLS:
            return f"balanced exactly, by product-limit curves within cells. {cohort}"
        case WeightModel.PRODUCT_LIMIT:
            return f"product-limit curves.{tested}"
        case _:
            covariates = about.named("censor_exog") or "the model's own terms"
            return f"Cox models on {covariates}.{tested}"


def _test_facts(label: str, test: HypothesisTest | None) -> list[tuple[str, str]]:
    if test is None or not test.df:
        return [(f"{label}:", "n/a"), ("Prob > chi2:", "n/a")]
    return [
        (f"{label}, chi2({test.df}):", f"{test.statistic:.2f}"),
        ("Prob > chi2:", format_pvalue(test.pvalue)),
    ]


def _facts(report: Report, yname: str | None) -> list[list[str]]:
    about, estimate, tests = report
    is_quantile = isinstance(estimate, QuantileEstimate)
    if is_quantile:
        kind = [("Quantile (q):", f"{estimate.q:g}"), ("Method:", estimate.method)]
        quality = "Pseudo R-squared:", f"{estimate.prsquared:.4f}"
    else:
        link = "logit" if isinstance(estimate, RiskEstimate) else "log"
        kind = [("Measure:", estimate.measure), ("Link:", link)]
        quality = "State known at t0:", str(estimate.n_known)
    left = [
        ("Dep. Variable:", yname or about.time_name),
        ("Horizon (t0):", f"{estimate.t0:g}" + " days" * about.in_days),
        *kind,
        ("Replicates:", str(len(estimate.replicates))),
        ("Seed:", str(estimate.seed)),
        quality,
        ("Effective events:", f"{estimate.effective_events:.1f}"),
        *_test_facts("Score test" if is_quantile else "Wald test", tests.get("slopes")),
    ]
    right = [
        ("No. Subjects:", str(about.nobs)),
        ("Rows dropped:", str(about.n_dropped)),
        ("Events by t0:", str(estimate.n_events)),
        ("Censored:", f"{about.n_censored / about.nobs:.1%}"),
        ("Censored before t0:", f"{estimate.n_censored_by_t0 / about.nobs:.1%}"),
        ("Censoring model:", censoring_model(about, estimate)),
        ("Ties:", about.ties),
        ("Largest weight:", _number(estimate.largest_weight, 2)),
        *_test_facts("Censoring test", tests["censoring"]),
    ]
    return [[*a, *b] for a, b in zip(left, right, strict=True)]


def _window_notes(about: Description, fits: Sequence[Weighted]) -> list[str]:
    notes, last = [], fits[-1]
    if last.smallest_risk_set is not None:
        end = f"{last.t0:g}" if fits[0].t0 == last.t0 else "t0"
        left = f"; {about.n_outside} who left by then are not counted" * bool(
            about.n_outside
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
        others = (
            f", with {about.n_competing} competing events" if about.n_competing else ""
        )
        notes.append(f"Cause: {about.cause}{others}.")
    if about.named("censor_exog"):
        notes.append(f"Censoring covariates: {about.named('censor_exog')}.")
    if about.named("censor_strata"):
        notes.append(f"Censoring strata: {about.named('censor_strata')}.")
    if about.resolution:
        way = (
            "to the nearest" if about.rounding == "nearest" else f"{about.rounding} to a"
        )
        notes.append(
            f"Times are rounded {way} multiple of {about.resolution:g}; results are for "
            "the true times, taken as uniform within each step."
        )
    if about.named("weights"):
        notes.append(f"Sampling weights: {about.named('weights')}, treated as known.")
    if about.named("groups"):
        notes.append(f"Clusters: {about.n_clusters}, by {about.named('groups')}.")
    return notes


def warnings_of(
    cells: Sequence[Estimate], tests: dict[float, HypothesisTest]
) -> list[str]:
    """List the fits' doubts, and any raised by their censoring tests, given by horizon."""
    notes = list(dict.fromkeys(d for cell in cells for d in cell.doubts))
    told = {c.t0 for c in cells if any("censoring test" in d for d in c.doubts)}
    if failed := [
        f"{t0:g}"
        for t0, test in tests.items()
        if test.pvalue < CENSORING_LEVEL and t0 not in told
    ]:
        has_entry = cells[-1].n_late > 0
        notes.append(dependence(", ".join(failed), CENSORING_LEVEL, has_entry))
    if any(cell.weight_model is WeightModel.COX_OF_DESIGN for cell in cells):
        notes.append(RUN_AGAIN)
    return [f"Warning: {note}" for note in notes]


def _fit_notes(report: Report) -> list[str]:
    about, estimate, tests = report
    _, test, reading = WORDING[type(estimate)]
    reading = reading.format(measure=estimate.measure)
    if not len(estimate.replicates):
        reading += f" {NO_INFERENCE}"
    elif "slopes" in tests:
        reading += f" The {test} test is that all slopes are 0."
    warnings = warnings_of([estimate], {estimate.t0: tests["censoring"]})
    return [reading, *design_notes(about, [estimate]), *warnings]


def _coefficients(
    report: Report, xname: list[str] | None, alpha: float, labels: list[str]
) -> pd.DataFrame:
    about, estimate, _ = report
    names = about.exog_names if xname is None else list(map(str, xname))
    if len(names) != len(estimate.params):
        raise ValueError(
            f"xname must have {len(estimate.params)} names, not {len(names)}."
        )
    if not len(estimate.replicates):
        return pd.DataFrame({labels[0]: estimate.params}, index=names)
    labels = [*labels, "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(tidy(estimate, names, alpha).to_numpy()[:, :6], names, labels)


def _title(report: Report) -> str:
    return WORDING[type(report.estimate)][0]


def of_fit(
    report: Report,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    """Summarise one fit."""
    frame = _coefficients(report, xname, alpha, ["coef", "std err"])

    def text(label: object, value: float) -> str:
        return f"{value:.3f}" if label in ("z", "P>|z|") else _number(value, 4)

    rows = [
        [str(name), *(text(*c) for c in row.items())] for name, row in frame.iterrows()
    ]
    tables = [
        Table(_facts(report, yname), "lrlr", title=title or _title(report)),
        Table(rows, "l" + "r" * frame.shape[1], ["", *frame.columns]),
    ]
    return Summary(tables, _fit_notes(report))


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
    out.add_title(title or _title(report))
    out.add_array(_facts(report, yname))
    frame = _coefficients(report, xname, alpha, ["Coef.", "Std.Err."])
    out.add_df(frame, float_format=float_format)
    for note in _fit_notes(report):
        out.add_text(note)
    return out


def decimals(scale: float) -> int:
    """Give two decimals, or as many as show a first digit of this scale."""
    return max(2, int(-np.floor(np.log10(scale)))) if scale > 0 else 2


def of_grid(
    about: Description,
    cells: list[QuantileEstimate],
    tests: dict[float, HypothesisTest],
    title: str | None,
    alpha: float,
    digits: int | None,
) -> Summary:
    """Summarise a grid as the paper's Tables 3 and 4 do."""
    size, params = len(cells[0].replicates), {(c.t0, c.q): c.params for c in cells}
    errors = {(c.t0, c.q): standard_errors(c) for c in cells if size}
    limits = {key: normal_limits(params[key], se, alpha) for key, se in errors.items()}
    scales = np.median([*errors.values()] or np.abs([*params.values()]) / 10, axis=0)

    def entry(t0: float, q: float, j: int) -> str:
        places = decimals(scales[j]) if digits is None else digits
        text = f"{params[t0, q][j]:.{places}f}"
        if size:
            lower, upper = (limit[j] for limit in limits[t0, q])
            text += f" ({lower:.{places}f}, {upper:.{places}f})"
        return text

    rows = [
        [f"{q:g}" if j == 0 else "", name, *(entry(t0, q, j) for t0 in tests)]
        for q in sorted({cell.q for cell in cells})
        for j, name in enumerate(about.exog_names)
    ]
    events = {cell.t0: str(cell.n_events) for cell in cells}
    rows.append(["", "Events by t0", *events.values()])
    header = ["q", "", *(f"t0 = {t0:g}" + " days" * about.in_days for t0 in tests)]
    k = len(about.exog_names)
    table = Table(
        rows, "ll" + "r" * len(tests), header, title or TITLE, range(k, len(rows), k)
    )

    inference = (
        f"Pointwise {100 * (1 - alpha):g}% intervals from {size} replicates, seed {cells[0].seed}."
        if size
        else NO_INFERENCE
    )
    reading = (
        f"Coefficients of log time lost ({about.time_name}) among those with the event by "
        f"t0; exp(coef) is a ratio of quantiles. {inference} Subjects: {about.nobs}. Rows "
        f"dropped: {about.n_dropped}. Censoring model: {censoring_model(about, cells[-1])}."
    )
    return Summary(
        [table], [reading, *design_notes(about, cells), *warnings_of(cells, tests)]
    )
