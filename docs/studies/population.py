"""Cohorts that are drawn from a life table, so that the excess is 0 and no cause differs.

Subjects are diagnosed at ages 40 to 85 between 1980 and 1995, and are followed for up to
19 years. A death is from one of three causes, with chances of 60, 30 and 10%. In some
cohorts, the old are followed for a shorter time.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import N_SAMPLES, listening, percent, simulate, write_table

from qinact import datasets, life_table, time_lost

LONGEST = 19
CAUSES = [0.6, 0.3, 0.1]
SCALES = {
    "Since diagnosis": (
        "Surv(years, cause) ~ arm",
        {"t0": 10},
        {"age": "age", "year": "year"},
    ),
    "Age": (
        "Surv(age, age + years, cause) ~ arm",
        {"start": 55, "t0": 85},
        {"age": 0, "year": "born"},
    ),
}


class Case(NamedTuple):
    """A cohort, and how it is analysed."""

    scale: str
    n: int
    is_uneven: bool = False  # the old are followed for a shorter time
    model: dict[str, str] | None = None  # of censoring


CASES = {
    "Since diagnosis, 2,000": Case("Since diagnosis", 4000),
    "Age, 2,000": Case("Age", 4000),
    "Since diagnosis, 150": Case("Since diagnosis", 300),
    "Age, 150": Case("Age", 300),
    "Since diagnosis, 30": Case("Since diagnosis", 60),
    "The old leave early, 2,000": Case("Since diagnosis", 4000, True),
    "The same, with a Cox model": Case(
        "Since diagnosis", 4000, True, {"censor_formula": "age"}
    ),
    "The same, in 5-year strata": Case(
        "Since diagnosis", 4000, True, {"censor_strata": "band"}
    ),
}


@cache
def _rates() -> pd.DataFrame:
    return datasets.load_us_rates()


def cohort(rng: np.random.Generator, n: int, is_uneven: bool) -> pd.DataFrame:
    """Draw each death by inverting the subject's cumulative hazard."""
    table = (
        _rates()
        .sort_values(["sex", "year", "age"])["hazard"]
        .to_numpy()
        .reshape(2, -1, 110)
    )
    age, year = rng.uniform(40, 85, n), rng.uniform(1980, 1995, n)
    is_male = rng.integers(0, 2, n)
    # The hazard changes on each birthday and each new year.
    whole = np.arange(1, LONGEST + 2)
    changes = [whole - (each % 1)[:, None] for each in (age, year)]
    edges = np.sort(np.column_stack([np.zeros(n), *changes]))
    middles = (edges[:, 1:] + edges[:, :-1]) / 2
    years = (year[:, None] + middles).astype(int).clip(None, 2014) - 1940
    hazards = table[is_male[:, None], years, (age[:, None] + middles).astype(int)]
    total = np.cumsum(hazards * np.diff(edges), axis=1)
    drawn = rng.exponential(size=n)
    at = np.arange(n), np.sum(total[:, :-1] < drawn[:, None], axis=1)
    death = edges[:, 1:][at] - (total[at] - drawn) / hazards[at]
    end = rng.uniform(4, LONGEST, n)
    if is_uneven:
        end = np.minimum(end, rng.exponential(25 * np.exp((65 - age) / 15)))
    cause = (death <= end) * rng.choice([1, 2, 3], n, p=CAUSES)
    data = {"years": np.minimum(death, end), "cause": cause, "arm": np.arange(n) % 2}
    data |= {"age": age, "year": year, "born": year - age, "band": age // 5}
    return pd.DataFrame(data | {"sex": np.where(is_male, "male", "female")})


def one(rng: np.random.Generator, case: Case) -> np.ndarray:
    """Say whether 0 is covered: by one arm's excess, and by each difference between the arms.

    Last, say whether the table warns that censoring depends on the expected risk.
    """
    formula, window, columns = SCALES[case.scale]
    options = {"unit": "years", "q": 0.5, "by_cause": True, "rng": rng, "progress": False}
    options |= window | (case.model or {})
    rates = life_table(_rates(), sex="sex", **columns)
    data = cohort(rng, case.n, case.is_uneven)
    try:
        with listening() as heard:
            table = time_lost(formula, data, population=rates, **options)
    except ValueError:  # nobody in an arm or a stratum is at risk, for a while or at t0
        return np.full(14, np.nan)
    excess = ["excess_risk", "excess_mean"]
    own = (
        table.summary_frame().loc[window["t0"], 0, "all"].loc[excess, ["lower", "upper"]]
    )
    rows = [("all", name) for name in excess]
    rows += [(cause, name) for cause in (1, 2, 3) for name in ("risk", "mean", "q0.5")]
    contrasts = table.contrasts().loc[window["t0"], 1].reindex(rows)
    lower, upper = np.r_[own, contrasts[["difference_lower", "difference_upper"]]].T
    covers = np.where(np.isnan(lower), np.nan, (lower <= 0) & (upper >= 0))
    return np.r_[covers, any("expected risk" in message for message in heard)]


def table(seed: int = 51) -> None:
    """Tabulate the coverage, among the samples that have each interval."""
    rows = []
    for i, (name, case) in enumerate(CASES.items()):
        outcomes = simulate(one, N_SAMPLES, [seed, i], case)
        parts = np.split(np.nanmean(outcomes, axis=0), [2, 4, 7, 10, 13])
        cells = [", ".join(map(percent, part)) for part in parts]
        rows.append([name, *cells, percent(np.isnan(outcomes[:, -1]).mean())])
    causes = [f"Cause of {share:.0%}" for share in CAUSES]
    header = ["Time, and each arm's size", "Excess", "Its difference", *causes]
    write_table("population", [*header, "Warns", "Refused"], rows)
