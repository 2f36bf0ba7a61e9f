"""Intervals at the edges: scarce events, uneven clusters, and events found at visits."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd
from common import N_SAMPLES, listening, percent, simulate, write_table
from scipy import special

from qinact import quantinact, time_lost
from qinact.simulation import inactivity_quantile

T0, FORMULA, Z = 10, "Surv(time, status) ~ arm", 1.959964
# The last two lie where normal limits take over.
SIZES = [(1000, 25), (200, 25), (25, 25), (200, 50), (1000, 400)]
RISKS = [0.02, 0.05, 0.5, 0.95]
KINDS = ["fit_risk", "fit_mean", "fit"]


def null_contrast(
    rng: np.random.Generator, sizes: tuple[int, int], risk: float, censored: bool
) -> np.ndarray:
    """Say whether the risks differ, and the means, and whether the small group's are covered.

    Times are exponential. Censoring is uniform up to 3 t0. A refused sample gives NaN.
    """
    rate = -np.log1p(-risk) / T0
    event = rng.exponential(1 / rate, sum(sizes))
    end = rng.uniform(0, 3 * T0, sum(sizes)) if censored else np.inf
    data = {"time": np.minimum(event, end), "status": event <= end}
    data["arm"] = np.repeat([0, 1], sizes)
    try:
        table = time_lost(FORMULA, data, t0=T0, q=[], rng=rng, progress=False)
    except ValueError:  # nobody in a group is followed to t0
        return np.full(4, np.nan)
    small = table.summary_frame().iloc[2:]
    truth = np.array([risk, T0 - risk / rate])
    covered = (small["lower"] <= truth) & (truth <= small["upper"])
    return np.r_[table.contrasts()["pvalue"] < 0.05, covered]


def contrasts_table(seed: int = 31) -> None:
    """Tabulate how often a contrast with no true difference is significant."""
    rows = []
    for i, (sizes, censored) in enumerate(product(SIZES, (False, True))):
        cells = []
        covered = []
        for j, risk in enumerate(RISKS):
            runs = simulate(null_contrast, N_SAMPLES, [seed, i, j], sizes, risk, censored)
            rates = np.nanmean(runs, axis=0)
            cells.append(", ".join(map(percent, rates[:2])))
            covered.append(rates[2:])
        lowest = ", ".join(map(percent, np.min(covered, axis=0)))
        rows.append(
            [f"{sizes[0]:,} and {sizes[1]}", "yes" if censored else "no", *cells, lowest]
        )
    header = ["Groups", "Censored", *(f"Risk {risk:.0%}" for risk in RISKS)]
    write_table("contrasts", [*header, "Lowest coverage"], rows)


# Weibull times, by their rate and shape.
SHAPES = {"constant": (0.055, 1.0), "rising": (0.1, 2.0), "falling": (0.05, 0.6)}


def visits_truth(rho: float, eta: float) -> np.ndarray:
    """Return the logit of the risk, and the logs of the mean and the median time lost."""
    hazard = (rho * T0) ** eta
    lived = special.gamma(1 + 1 / eta) * special.gammainc(1 / eta, hazard) / rho
    median = inactivity_quantile(T0, rho=rho, eta=eta)
    return np.array([np.log(np.expm1(hazard)), np.log(T0 - lived), np.log(median)])


def visited(rng: np.random.Generator, n: int, step: float, shape: str) -> pd.DataFrame:
    """Draw subjects whose events are found at the next visit, if they come to it."""
    rho, eta = SHAPES[shape]
    found = np.ceil(rng.weibull(eta, n) / rho / step) * step
    last = np.floor(rng.uniform(0, 2 * T0, n) / step) * step
    return pd.DataFrame({"time": np.minimum(found, last), "status": found <= last})


def at_visits(rng: np.random.Generator, step: float, shape: str) -> np.ndarray:
    """Return, for each kind of fit, its error, its standard error and whether it warns."""
    data = visited(rng, 5000, step, shape)
    model = quantinact(
        "Surv(time, status) ~ 1", data, t0=T0, resolution=step, rounding="visit"
    )
    found = []
    for kind, truth in zip(KINDS, visits_truth(*SHAPES[shape]), strict=True):
        with listening() as heard:
            res = getattr(model, kind)(n_perturb=200, rng=rng, progress=False)
        found.append([res.params.iloc[0] - truth, res.bse.iloc[0], bool(heard)])
    return np.array(found)


def visits_table(seed: int = 33) -> None:
    """Tabulate the bias in standard deviations, the coverage, and the share that warn."""
    rows = []
    for i, (step, shape) in enumerate(product((0.5, 2.0), SHAPES)):
        runs = simulate(at_visits, N_SAMPLES, [seed, i], step, shape)
        cells = [
            f"{abs(error.mean()) / error.std():.2f}, "
            f"{percent(np.mean(np.abs(error) <= Z * se))}, {percent(warns.mean())}"
            for error, se, warns in runs.transpose(1, 2, 0)
        ]
        rows.append([f"{step:g}", shape, *cells])
    write_table(
        "visits", ["Years between visits", "Hazard", "Risk", "Mean", "Median"], rows
    )
