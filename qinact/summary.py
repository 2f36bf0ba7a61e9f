"""What the summaries of a fit and of a grid say."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from qinact.inputs.sample import Description
from qinact.tables import Summary, Summary2, Table

if TYPE_CHECKING:
    from qinact.grid import GridResults
    from qinact.results import HypothesisTest, QuantInactResults

TITLE = "Quantile Regression on Inactivity Time"
CENSORING_LEVEL = 0.05
NO_INFERENCE = "No standard errors or tests of coefficients: n_perturb was 0."


def quantile_name(q: float) -> str:
    """Name a quantile in words."""
    return "median" if q == 0.5 else f"{q:g} quantile of"


def _number(value: float, decimals: int) -> str:
    """Format with fixed decimals, unless that would hide the value or be too wide."""
    if value == 0 or not np.isfinite(value) or 10.0 ** (1 - decimals) <= abs(value) < 1e4:
        return f"{value:.{decimals}f}"
    return f"{value:.2e}"


def _pvalue(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _censoring_model(about: Description) -> str:
    if about.censor_names:
        return "stratified Cox" if about.strata_names else "Cox"
    return "stratified KM" if about.strata_names else "Kaplan-Meier"


def _test_facts(label: str, test: HypothesisTest | None) -> list[tuple[str, str]]:
    if test is None or not test.df:
        return [(f"{label}:", "n/a"), ("Prob > chi2:", "n/a")]
    return [
        (f"{label}, chi2({test.df}):", f"{test.statistic:.2f}"),
        ("Prob > chi2:", _pvalue(test.pvalue)),
    ]


def _facts(results: QuantInactResults, yname: str | None) -> list[list[str]]:
    about, estimate = results.model._about, results._estimate
    slopes, censoring = results._summary_tests()
    left = [
        ("Dep. Variable:", yname or about.time_name),
        ("Horizon (t0):", f"{estimate.t0:g}" + " days" * about.in_days),
        ("Quantile (q):", f"{estimate.q:g}"),
        ("Method:", estimate.method),
        ("Replicates:", str(len(estimate.replicates))),
        ("Seed:", str(estimate.seed)),
        ("Pseudo R-squared:", f"{results.prsquared:.4f}"),
        ("Effective events:", f"{estimate.effective_events:.1f}"),
        *_test_facts("Score test", slopes),
    ]
    right = [
        ("No. Subjects:", str(about.nobs)),
        ("Rows dropped:", str(about.n_dropped)),
        ("Events by t0:", str(estimate.n_events)),
        ("Censored:", f"{about.n_censored / about.nobs:.1%}"),
        ("Censored before t0:", f"{estimate.n_censored_by_t0 / about.nobs:.1%}"),
        ("Censoring model:", _censoring_model(about)),
        ("Ties:", about.ties),
        ("Largest weight:", _number(estimate.largest_weight, 2)),
        *_test_facts("Censoring test", censoring),
    ]
    return [[*a, *b] for a, b in zip(left, right, strict=True)]


def _design_notes(about: Description) -> list[str]:
    notes = []
    if about.cause is not None:
        notes.append(f"Cause: {about.cause}, with {about.n_competing} competing events.")
    if about.censor_names:
        notes.append(f"Censoring covariates: {', '.join(about.censor_names)}.")
    if about.strata_names:
        notes.append(f"Censoring strata: {', '.join(about.strata_names)}.")
    if about.weights_name is not None:
        notes.append(f"Sampling weights: {about.weights_name}, treated as known.")
    if about.groups_name is not None:
        notes.append(f"Clusters: {about.n_clusters}, by {about.groups_name}.")
    return notes


def _warnings(cells: list[QuantInactResults]) -> list[str]:
    notes = list(dict.fromkeys(d for cell in cells for d in cell._estimate.doubts))
    tests = {cell.t0: cell for cell in cells}
    pvalues = {t0: cell.censoring_test().pvalue for t0, cell in tests.items()}
    if failed := [f"{t0:g}" for t0, p in pvalues.items() if p < CENSORING_LEVEL]:
        notes.append(
            f"Censoring before t0={', '.join(failed)} depends on the covariates "
            f"(censoring test, p < {CENSORING_LEVEL}), which can bias the estimates. Add "
            "them to the censoring model with censor_strata= or censor_formula=."
        )
    return [f"Warning: {note}" for note in notes]


def _fit_notes(results: QuantInactResults) -> list[str]:
    reading = (
        f"exp(coef) is the ratio of {quantile_name(results.q)} time lost before t0, per "
        "unit of the covariate, among those with the event by t0. Above 1, more is lost."
    )
    if not len(results._estimate.replicates):
        reading += f" {NO_INFERENCE}"
    elif results._summary_tests()[0] is not None:
        reading += " The score test is that all slopes are 0."
    return [reading, *_design_notes(results.model._about), *_warnings([results])]


def _coefficients(
    results: QuantInactResults, xname: list[str] | None, alpha: float, labels: list[str]
) -> pd.DataFrame:
    names = results.model.exog_names if xname is None else list(map(str, xname))
    if len(names) != len(results.params):
        raise ValueError(
            f"xname must have {len(results.params)} names, not {len(names)}."
        )
    if not len(results._estimate.replicates):
        return pd.DataFrame({labels[0]: results.params}, index=names)
    labels = [*labels, "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame(results.summary_frame(alpha).to_numpy()[:, :6], names, labels)


def of_fit(
    results: QuantInactResults,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Summary:
    """Summarise one fit."""
    frame = _coefficients(results, xname, alpha, ["coef", "std err"])

    def text(label: object, value: float) -> str:
        return f"{value:.3f}" if label in ("z", "P>|z|") else _number(value, 4)

    rows = [
        [str(name), *(text(*c) for c in row.items())] for name, row in frame.iterrows()
    ]
    tables = [
        Table(_facts(results, yname), "lrlr", title=title or TITLE),
        Table(rows, "l" + "r" * frame.shape[1], ["", *frame.columns]),
    ]
    return Summary(tables, _fit_notes(results))


def of_fit2(
    results: QuantInactResults,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Summary2:
    """Summarise one fit, with frames for tables."""
    out = Summary2()
    out.add_title(title or TITLE)
    out.add_array(_facts(results, yname))
    frame = _coefficients(results, xname, alpha, ["Coef.", "Std.Err."])
    out.add_df(frame, float_format=float_format)
    for note in _fit_notes(results):
        out.add_text(note)
    return out


def _decimals(scale: float) -> int:
    """Give two decimals, or as many as show a first digit of this scale."""
    return max(2, int(-np.floor(np.log10(scale)))) if scale > 0 else 2


def of_grid(
    grid: GridResults, title: str | None, alpha: float, digits: int | None
) -> Summary:
    """Summarise a grid as the paper's Tables 3 and 4 do."""
    about, cells = grid.model._about, grid._cells
    size = len(cells[0]._estimate.replicates)
    limits = {(c.t0, c.q): c.conf_int(alpha) for c in cells} if size else {}
    params = {(c.t0, c.q): c.params for c in cells}
    scales = grid.bse.median() if size else grid.params.abs().median() / 10

    def entry(t0: float, q: float, j: int) -> str:
        places = _decimals(scales.iloc[j]) if digits is None else digits
        text = f"{params[t0, q][j]:.{places}f}"
        if size:
            lower, upper = limits[t0, q][j]
            text += f" ({lower:.{places}f}, {upper:.{places}f})"
        return text

    rows = [
        [f"{q:g}" if j == 0 else "", name, *(entry(t0, q, j) for t0 in grid.t0)]
        for q in grid.q
        for j, name in enumerate(about.exog_names)
    ]
    events = {cell.t0: str(cell.n_events) for cell in cells}
    rows.append(["", "Events by t0", *events.values()])
    header = ["q", "", *(f"t0 = {t0:g}" + " days" * about.in_days for t0 in grid.t0)]
    k = len(about.exog_names)
    table = Table(
        rows, "ll" + "r" * len(grid.t0), header, title or TITLE, range(k, len(rows), k)
    )

    inference = (
        f"Pointwise {100 * (1 - alpha):g}% intervals from {size} replicates, seed {grid.seed}."
        if size
        else NO_INFERENCE
    )
    reading = (
        f"Coefficients of log time lost ({about.time_name}) among those with the event by "
        f"t0; exp(coef) is a ratio of quantiles. {inference} Subjects: {about.nobs}. Rows "
        f"dropped: {about.n_dropped}. Censoring model: {_censoring_model(about)}."
    )
    return Summary([table], [reading, *_design_notes(about), *_warnings(cells)])
