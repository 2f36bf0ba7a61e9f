"""Coverage of the risk and mean regressions, and of the table by group, for each option."""

from __future__ import annotations

from typing import Any

import coarse
import entry
import numpy as np
from common import N_SAMPLES, percent, simulate, write_table
from options import REMEDIES, T0, TERMS, TRUTH, cohort
from scipy import integrate, special

from qinact import quantinact, time_lost
from qinact.simulation import weibull_trial

SETTINGS = [*REMEDIES, "resolution", "delayed entry"]
ARMS = np.array([0, 1])
# By the rounding study's own horizon of 10, a whole arm may have died, which is separation.
ROUNDED_T0 = 6


def _sample(rng: np.random.Generator, setting: str, n: int) -> tuple[Any, ...]:
    """Return the data, the left side, the options, and each arm's true risk and mean."""
    if setting == "resolution":
        data = weibull_trial(n // 2, beta=coarse.BETA, rng=rng).rename(
            columns={"group": "arm"}
        )
        data["time"] = np.round(data["time"])
        options = {"t0": ROUNDED_T0, "resolution": 1, "rounding": "nearest"}

        def risk_by(t: float) -> np.ndarray:
            return -np.expm1(-((t / 5) ** 2) * np.exp(coarse.BETA * ARMS))

        mean = integrate.quad_vec(risk_by, 0, ROUNDED_T0)[0]
        return data, "time", options, [risk_by(ROUNDED_T0), mean]
    if setting == "delayed entry":

        def dead_by(age: float) -> np.ndarray:
            return -np.expm1(-entry.cumulative_hazard(age, ARMS))

        mean = integrate.quad_vec(dead_by, entry.START, entry.T0)[0]
        truth = [dead_by(entry.T0), mean]
        options = {"start": entry.START, "t0": entry.T0}
        return entry.cohort(rng, "correlation 0.3", 2 * n), "entry, time", options, truth
    risk = 0.75 - 0.25 * ARMS * (setting in ("cause", "all"))
    # Averaged over x, which is uniform.
    mean = risk * np.exp(TRUTH[0] + TRUTH[1] * ARMS) * np.expm1(TRUTH[2]) / TRUTH[2]
    return cohort(rng, setting, n), "time", {"t0": T0, **REMEDIES[setting]}, [risk, mean]


def one_sample(
    rng: np.random.Generator, setting: str, n: int = 1200, n_perturb: int = 200
) -> np.ndarray:
    """Return whether intervals cover: two coefficients of each fit, then the table's four."""
    data, left, options, (risk, mean) = _sample(rng, setting, n)
    drawn = {"n_perturb": n_perturb, "rng": rng, "progress": False}
    terms = TERMS if setting in REMEDIES else "arm"
    model = quantinact(f"Surv({left}, status) ~ {terms}", data, **options)
    at_zero = risk * np.exp(TRUTH[0] + TRUTH[1] * ARMS) if setting in REMEDIES else mean
    covered = []
    for fit, truth in [
        (model.fit_risk, special.logit(risk)),
        (model.fit_mean, np.log(at_zero)),
    ]:
        lower, upper = fit(**drawn).conf_int().to_numpy()[:2].T
        covered += list(
            (lower <= np.diff(truth, prepend=0)) & (np.diff(truth, prepend=0) <= upper)
        )
    frame = time_lost(
        f"Surv({left}, status) ~ arm", data, q=0.5, **options, **drawn
    ).summary_frame()
    for measure, truth in [("risk", risk), ("mean", mean)]:
        own = frame.xs(measure, level="measure")
        covered += list((own["lower"] <= truth) & (truth <= own["upper"]))
    return np.array(covered)


def table(seed: int = 9) -> None:
    """Coverage of 95% intervals."""
    rows = []
    for i, setting in enumerate(SETTINGS):
        rates = simulate(one_sample, N_SAMPLES, [seed, i], setting).mean(axis=0)
        rows.append(
            [setting, *(", ".join(map(percent, pair)) for pair in rates.reshape(4, 2))]
        )
    write_table(
        "means", ["Option", "fit_risk", "fit_mean", "Table: risk", "Table: mean"], rows
    )
