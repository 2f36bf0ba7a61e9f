"""Surveys and imputed data: the coverage of intervals, and the size of joint tests.

The hazard is constant, and depends on an arm and on a number x that goes with it. No model is
exactly right, so each truth is the fit to a huge sample without censoring. A factor of four
levels has no effect, and gives the joint tests.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import listening, percent, simulate, write_table

from qinact import pool, quantinact, time_lost

T0, REPLICATES = 10, 200
N_SAMPLES = 500
FORMULA = "Surv(time, status) ~ arm + x + C(null)"
BY_ARM = "Surv(time, status) ~ arm"
NULL = "C(null)[T.1] = 0, C(null)[T.2] = 0, C(null)[T.3] = 0"
QUANTILES = [0.1, 0.5, 0.75]
SURVEY = {"weights": "w", "groups": "psu", "survey_strata": "stratum"}
COVERED = ["Risk", "Mean", "Median", "q = 0.1", "Difference", "time_lost", "Band"]
TESTS = ["Wald, risk", "Wald, median", "Score", "Sup"]


class Case(NamedTuple):
    """A design. A cohort is one stratum of subjects who are each their own PSU."""

    n_strata: int
    n_psus: int
    size: int  # of a PSU, on average
    empty: float | None = None  # the share of the PSUs that a domain leaves empty
    m: int = 0  # imputations
    in_bins: bool = False  # the imputer takes the outcome in bins, and not as a line

    @property
    def is_survey(self) -> bool:
        """Whether subjects share PSUs."""
        return self.size > 1


def sample(
    rng: np.random.Generator, case: Case, is_censored: bool = True
) -> pd.DataFrame:
    """Draw subjects. A survey's PSUs differ in size, hazard, effect and mix of covariates."""
    count = case.n_strata * case.n_psus
    spread = float(case.is_survey)
    sizes = np.rint(case.size * rng.uniform(1 - spread / 2, 1 + spread / 2, count))
    psu = np.arange(count).repeat(sizes.astype(int))
    stratum = psu // case.n_psus
    n = len(psu)
    level, effect, mix, other = spread * rng.normal(size=(4, count))[:, psu]
    arm = 1 * (rng.random(n) < 0.4 + 0.1 * np.tanh(mix))
    x = rng.normal(0.5 * arm + 0.2 * mix)
    trend = spread * (stratum / case.n_strata - 0.5)
    event = rng.exponential(
        14 * np.exp(-(0.4 + 0.15 * effect) * arm - 0.4 * x - 0.25 * level - trend)
    )
    end = rng.uniform(0, 3 * T0, n) if is_censored else np.inf
    data = {"time": np.minimum(event, end), "status": 1 * (event <= end)}
    data |= {"arm": arm, "x": x, "stratum": stratum, "psu": psu % case.n_psus}
    data["null"] = np.digitize(rng.normal(0.3 * other), [-0.7, 0, 0.7])
    data["w"] = rng.uniform(1, 3, n) * (1 + stratum % 2)
    data["domain"] = True
    if case.empty is not None:
        data["domain"] = (rng.random(count) > case.empty)[psu] & (rng.random(n) < 0.7)
    return pd.DataFrame(data)


def imputed(
    rng: np.random.Generator, data: pd.DataFrame, case: Case
) -> Iterator[pd.DataFrame]:
    """Hide 30% of x and of the factor, more often after an event, and fill them in m times.

    x comes from a Bayesian regression on the arm and the outcome. The factor comes from an
    approximate Bayesian bootstrap, among those with a like outcome.
    """
    n = len(data)
    event = (data["status"] * (data["time"] <= T0)).to_numpy()
    lost = event * (T0 - data["time"].to_numpy())
    chance = 0.2 + 0.1 * data["arm"] + 0.15 * event
    lacks_x, lacks_null = rng.random((2, n)) < chance.to_numpy() * 0.3 / chance.mean()
    outcome = [data["status"], data["time"], event, lost]
    cells = np.digitize(lost, [1e-9, 4, 7.5])
    if (
        case.in_bins
    ):  # ten of the events, and one each for those censored by t0 and the rest
        cells = np.digitize(lost, np.quantile(lost[event > 0], np.arange(10) / 10))
        cells[(event == 0) & (data["time"] < T0)] = 11
        outcome = list(np.eye(12)[1:, cells])
    design = np.column_stack([np.ones(n), data[["arm", "stratum", "w"]], *outcome])
    design = design[:, design.any(axis=0)]
    seen, known = design[~lacks_x], data["x"].to_numpy()[~lacks_x]
    slopes, (squares,), *_ = np.linalg.lstsq(seen, known, rcond=None)
    root = np.linalg.cholesky(np.linalg.inv(seen.T @ seen))
    for _ in range(case.m):
        sd = np.sqrt(squares / rng.chisquare(len(seen) - len(slopes)))
        drawn = design @ (slopes + sd * root @ rng.normal(size=len(slopes)))
        null = data["null"].to_numpy(copy=True)
        for cell in (cells == j for j in np.unique(cells)):
            donors = null[cell & ~lacks_null]
            donors = rng.choice(donors, len(donors))
            null[cell & lacks_null] = rng.choice(donors, np.sum(cell & lacks_null))
        yield data.assign(x=data["x"].mask(lacks_x, rng.normal(drawn, sd)), null=null)


def analyse(data: pd.DataFrame, options: dict[str, Any], **plan: Any) -> list[Any]:
    """Return the fits of the risk and the mean, a grid of quantiles, and a table by arm."""
    options = options | {"t0": T0, "subset": data["domain"]}
    model = quantinact(FORMULA, data, **options)
    fits = [model.fit_risk, model.fit_mean, partial(model.fit_grid, QUANTILES)]
    fits.append(partial(time_lost, BY_ARM, data, q=[], **options))
    return [fit(progress=False, **plan) for fit in fits]


def truths(case: Case) -> dict[str, Any]:
    """Fit about two million subjects of the same design."""
    huge = case._replace(n_psus=2_000_000 // (case.n_strata * min(case.size, 4)))
    data = sample(np.random.default_rng(0), huge._replace(size=min(case.size, 4)), False)
    options = {"weights": "w"} if case.is_survey else {}
    risk, mean, grid, table = analyse(data, options, n_perturb=0)
    data = data[data["domain"]]
    a, b = (risk.predict(data.assign(arm=arm)) for arm in (1, 0))
    return {
        "risk": risk.params,
        "mean": mean.params,
        "grid": grid.params,
        "difference": np.average(a - b, weights=data["w"] if case.is_survey else None),
        "table": np.diff(table.summary_frame()["estimate"].to_numpy()[1::2])[0],
    }


def one(rng: np.random.Generator, case: Case, truth: dict[str, Any]) -> np.ndarray:
    """Say whether each interval covers, whether each test rejects, and whether each warns."""
    data = sample(rng, case)
    sets = imputed(rng, data, case) if case.m else [data]
    options = SURVEY if case.is_survey else {}
    plan = {"n_perturb": REPLICATES, "small_sample": None if case.is_survey else False}
    with listening() as heard:
        fits = [analyse(each, options, rng=rng, **plan) for each in sets]
    risk, mean, grid, table = map(pool, zip(*fits, strict=True)) if case.m else fits[0]
    name = (
        "x" if case.m else "arm"
    )  # the imputed covariate, or the one whose effect varies

    def covers(limits: Any, value: Any) -> bool:
        lower, upper = np.asarray(limits).T
        return bool(np.all((lower <= value) & (value <= upper)))

    bounds = ["difference_lower", "difference_upper"]
    by_q = truth["grid"][name].to_numpy()
    covered = [
        covers(risk.conf_int().loc[name], truth["risk"][name]),
        covers(mean.conf_int().loc[name], truth["mean"][name]),
        covers(grid[T0, 0.5].conf_int().loc[name], by_q[1]),
        covers(grid[T0, 0.1].conf_int().loc[name], by_q[0]),
        covers(risk.compare_average({"arm": 1}, {"arm": 0})[bounds], truth["difference"]),
        covers(table.contrasts()[bounds].iloc[1], truth["table"]),
        covers(grid.conf_band(name)[["lower", "upper"]], by_q),
    ]
    tests: list[Callable[[], Any]] = [
        partial(risk.wald_test, NULL, scalar=True),
        partial(grid[T0, 0.5].wald_test, NULL, scalar=True),
        partial(grid[T0, 0.5].score_test, "null"),
        partial(grid.test_zero, "null"),
    ]
    rejects = []
    warns = []
    for test in tests:
        with listening() as of_test:
            rejects.append(test().pvalue < 0.05)
        warns.append(bool(of_test))
    is_few = any("degrees of freedom" in message for message in heard)
    return np.array([*covered, is_few, *rejects, *warns])


CASES = {
    "15 x 2 PSUs": Case(15, 2, 60),
    "15 x 2, domain": Case(15, 2, 60, 0.2),
    "8 x 4 PSUs": Case(8, 4, 60),
    "8 x 4, domain": Case(8, 4, 60, 0.2),
    "15 x 2, thin domain": Case(15, 2, 60, 0.6),
    "1,000 subjects, m = 20": Case(1, 1000, 1, m=20),
    "250 subjects, m = 5": Case(1, 250, 1, m=5),
    "15 x 2, domain, m = 5": Case(15, 2, 60, 0.2, 5),
    "1,000 subjects, m = 20, in bins": Case(1, 1000, 1, m=20, in_bins=True),
}


def rows(name: str, seed: int = 41) -> tuple[list[str], list[str]]:
    """Return one design's row of each table."""
    case = CASES[name]
    with listening():
        truth = truths(case)
    rates = simulate(one, N_SAMPLES, [seed, list(CASES).index(name)], case, truth).mean(
        axis=0
    )
    covered, rejects, warns = np.split(rates, [len(COVERED) + 1, -len(TESTS)])
    sizes = (f"{percent(r)} ({100 * w:.0f})" for r, w in zip(rejects, warns, strict=True))
    return [name, *map(percent, covered)], [name, *sizes]


def tables() -> None:
    """Tabulate the coverage in one table, and the tests in another."""
    coverage, sizes = zip(*map(rows, CASES), strict=True)
    write_table("surveys", ["Design", *COVERED, "Few df"], coverage)
    write_table("survey_tests", ["Design", *TESTS], sizes)
