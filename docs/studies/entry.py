"""Delayed entry on the age scale, and drop-out that follows a changing marker."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import N_SAMPLES, listening, percent, simulate, write_table
from scipy import optimize, stats

from qinact import quantinact

START, T0, RATE, GROWTH, EFFECT = 50, 80, 0.004, 0.09, 0.6
# For each setting, the options that allow for it, and the fit that ignores it.
POOLED = ("Surv(entry, time, status)", {"censor_formula": "~ 1"})
SETTINGS: dict[str, tuple[dict[str, Any], tuple[str, dict[str, Any]]]] = {
    "independent entry": ({}, ("Surv(time, status)", {})),
    "correlation 0.3": ({}, POOLED),
    "correlation 0.3, whole years": ({}, POOLED),
    "arms enter apart": ({"censor_strata": "arm"}, POOLED),
}


def cumulative_hazard(age: Any, arm: Any) -> Any:
    """Return the Gompertz hazard of death, summed from the start."""
    return RATE * np.exp(EFFECT * arm) * np.expm1(GROWTH * (age - START)) / GROWTH


def age_at(hazard: Any, arm: Any) -> Any:
    """Undo :func:`cumulative_hazard`."""
    return START + np.log1p(hazard * GROWTH / RATE / np.exp(EFFECT * arm)) / GROWTH


def truth() -> np.ndarray:
    """Return the coefficients of the median years lost before T0."""
    arms = np.array([0, 1])
    half = -np.expm1(-cumulative_hazard(T0, arms)) / 2
    return np.diff(np.log(T0 - age_at(-np.log1p(-half), arms)), prepend=0)


def cohort(rng: np.random.Generator, setting: str, n: int) -> pd.DataFrame:
    """Invite n people at ages 40 to 75, and follow the living for 8 to 16 years."""
    arm, place = rng.integers(0, 2, n), rng.uniform(size=n)
    if setting.startswith("correlation"):  # this shift gives a correlation of 0.3
        place = stats.norm.cdf((rng.normal(size=n) + 0.32 * (2 * arm - 1)) / 1.05)
    elif setting == "arms enter apart":
        place = rng.beta(1 + 0.8 * arm, 1.8 - 0.8 * arm)
    entry = 40 + 35 * place
    entry = np.round(entry) if "whole" in setting else entry
    death, leaves = age_at(rng.exponential(size=n), arm), entry + rng.uniform(8, 16, n)
    columns = {
        "entry": entry,
        "time": np.minimum(death, leaves),
        "status": death <= leaves,
    }
    return pd.DataFrame({**columns, "arm": arm})[death > entry]


def one_cohort(
    rng: np.random.Generator,
    setting: str,
    remedy: bool,
    n: int = 4000,
    n_perturb: int = 400,
) -> np.ndarray:
    """Return the errors of the estimates, and their standard errors."""
    left, options = (POOLED[0], SETTINGS[setting][0]) if remedy else SETTINGS[setting][1]
    model = quantinact(
        f"{left} ~ arm", cohort(rng, setting, n), start=START, t0=T0, **options
    )
    res = model.fit(n_perturb=n_perturb, rng=rng, progress=False)
    return np.array([res.params - truth(), res.bse])


# Subjects worsen at one rate, which is higher in arm 1, and then die and drop out faster.
WORSENING, DEATH, DROP_OUT, HORIZON = np.array([0.1, 0.3]), (0.02, 0.3), (0.02, 0.3), 10


def marker_truth() -> np.ndarray:
    """Return the coefficients of the median time lost, from the illness-death model."""

    def dead(t: float, rate: float) -> float:
        well = np.exp(-(leaving := rate + DEATH[0]) * t)
        return 1 - well - rate * (well - np.exp(-DEATH[1] * t)) / (DEATH[1] - leaving)

    medians = [
        optimize.brentq(lambda t, r=r: dead(t, r) - dead(HORIZON, r) / 2, 0, HORIZON)
        for r in WORSENING
    ]
    return np.diff(np.log(HORIZON - np.array(medians)), prepend=0)


def visits(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Simulate start-stop rows: one while well and, for those who worsen, one after."""
    arm = rng.integers(0, 2, n)
    worsens = rng.exponential(1 / WORSENING[arm])
    rows, begin, who = [], np.zeros(n), np.arange(n)
    for worse, limit in enumerate([worsens, np.full(n, np.inf)]):
        death, lost = (
            begin + rng.exponential(1 / r[worse], n) for r in (DEATH, DROP_OUT)
        )
        stop = np.minimum(np.minimum(death, lost), limit)
        own = {"begin": begin, "stop": stop, "status": stop == death, "worse": worse}
        rows.append(pd.DataFrame({**own, "id": np.arange(n), "arm": arm}).iloc[who])
        begin, who = stop, np.flatnonzero(stop == limit)
    return pd.concat(rows)


def one_marker(
    rng: np.random.Generator, remedy: bool, n: int = 2000, n_perturb: int = 400
) -> np.ndarray:
    """Return the errors of the estimates, and their standard errors."""
    model = quantinact(
        "Surv(begin, stop, status) ~ arm",
        visits(rng, n),
        id="id",
        t0=HORIZON,
        censor_formula="~ worse" if remedy else "~ arm",
    )
    res = model.fit(n_perturb=n_perturb, rng=rng, progress=False)
    return np.array([res.params - marker_truth(), res.bse])


def measures(runs: np.ndarray) -> list[str]:
    """Return the bias in SDs and the coverage, of the intercept and the slope."""
    error, se = runs.swapaxes(0, 1)
    bias = error.mean(axis=0) / error.std(axis=0, ddof=1)
    covered = np.mean(np.abs(error) <= 1.959964 * se, axis=0)
    return [", ".join(f"{each:.2f}" for each in bias), ", ".join(map(percent, covered))]


def table(seed: int = 8) -> None:
    """Each setting, allowed for and ignored on the same samples."""
    rows = []
    for i, setting in enumerate([*SETTINGS, "drop-out follows a marker"]):
        one, given = (one_cohort, [setting]) if setting in SETTINGS else (one_marker, [])
        runs = [simulate(one, N_SAMPLES, [seed, i], *given, r) for r in (True, False)]
        rows.append([setting, *measures(runs[0]), *measures(runs[1])])
    header = [
        "Setting",
        "Bias / SD",
        "Coverage",
        "Ignored: bias / SD",
        "Ignored: coverage",
    ]
    write_table("entry", header, rows)


def one_rounded(rng: np.random.Generator, step: float, terms: str) -> np.ndarray:
    """Return the errors of the two arms' logit risks, in standard errors, and a warning."""
    n = 12_000
    arm, entry = rng.integers(0, 2, n), rng.uniform(40, 85, n)
    already = cumulative_hazard(np.maximum(entry, START), arm)
    death, leaves = (
        age_at(already + rng.exponential(size=n), arm),
        entry + rng.uniform(0, 6, n),
    )
    data = pd.DataFrame({"arm": arm, "z": rng.normal(size=n), "status": death <= leaves})
    data["entry"], data["time"] = (
        entry // step * step,
        np.minimum(death, leaves) // step * step,
    )
    options = {"start": START, "t0": T0, "resolution": step, "rounding": "down"}
    with listening() as heard:
        model = quantinact(f"Surv(entry, time, status) ~ {terms}", data, **options)
        res = model.fit_risk(n_perturb=200, rng=rng, progress=False)
    found = res.get_prediction({"arm": [0, 1], "z": 0}, which="linear")
    true = np.log(np.expm1(cumulative_hazard(T0, np.array([0, 1]))))
    return np.r_[(found.predicted - true) / found.se, bool(heard)]


def rounded_table(seed: int = 23) -> None:
    """Ages in bands, with follow-up so short that many enter and leave in one."""
    rows = []
    for step, (i, terms) in product([1, 5], enumerate(["arm", "arm + z"])):
        runs = simulate(one_rounded, N_SAMPLES // 2, [seed, step, i], step, terms)
        cells = [
            f"{z.mean():.2f}; {percent(np.mean(abs(z) < 1.959964))}" for z in runs.T[:2]
        ]
        rows.append([step, terms, *cells, percent(runs[:, 2].mean())])
    write_table("rounded_entry", ["Step", "Terms", "Arm 0", "Arm 1", "Warned"], rows)
