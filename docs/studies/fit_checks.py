"""Size and power of the test for lack of fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from common import N_SAMPLES, percent, simulate, write_table
from scipy import special, stats

from qinact import quantinact

T0 = 10
SETTINGS: dict[str, dict[str, Any]] = {
    "plain": {},
    "Cox weights": {"censor_formula": "~ arm + x"},
    "clusters": {"groups": "centre"},
}


def cohort(
    rng: np.random.Generator, setting: str, n: int, curvature: float
) -> pd.DataFrame:
    """Three in four have the event by T0. Log time lost is linear, but for the curvature."""
    centre, latent = np.arange(n) // 4, rng.normal(size=n)
    arm, x = centre % 2, rng.uniform(-1, 1, n)
    if setting == "clusters":
        latent = (latent + rng.normal(size=n)[centre]) / np.sqrt(2)
    scale = np.exp(-0.2 * arm + 0.2 * (x - 1) + curvature * (x**2 - 1))
    time = T0 - T0 * scale * stats.beta.ppf(stats.norm.cdf(latent), 2, 2)
    time = np.where(rng.uniform(size=n) < 0.75, time, T0 + rng.exponential(5, n))
    rate = 0.025 * np.exp(0.7 * arm + 0.5 * x) if setting == "Cox weights" else 0.04
    censoring = rng.exponential(1 / rate, n)
    columns = {"time": np.minimum(time, censoring), "status": time <= censoring}
    return pd.DataFrame({**columns, "arm": arm, "x": x, "centre": centre})


def one_cohort(
    rng: np.random.Generator,
    setting: str,
    n: int,
    q: float,
    curvature: float = 0.0,
    n_perturb: int = 199,
) -> list[bool]:
    """Return whether the test rejects along x, and along all variables."""
    data = cohort(rng, setting, n, curvature)
    model = quantinact("Surv(time, status) ~ arm + x", data, t0=T0, **SETTINGS[setting])
    res = model.fit(q, n_perturb=n_perturb, rng=rng, progress=False)
    return [res.fit_test(name).pvalue <= 0.05 for name in ("x", None)]


def table(seed: int = 10) -> None:
    """Rejection rates at the 5% level."""
    cases = [(s, n, q, 0.0) for s in SETTINGS for n in (300, 1000) for q in (0.25, 0.5)]
    rows = []
    for i, case in enumerate([*cases, ("plain", 1000, 0.5, 0.4)]):
        rates = simulate(one_cohort, N_SAMPLES, [seed, i], *case).mean(axis=0)
        rows.append([*case, *map(percent, rates)])
    write_table(
        "fit_checks", ["Setting", "n", "q", "Curvature", "Along x", "Along all"], rows
    )


# The risk and the mean. Events are uniform over the window, so those with one lose half of it.
CURVATURE, N_POWER = 0.9, 300
# For each fit: its options, and the risk at which its linear predictor has a given effect.
MEANS: dict[str, tuple[dict[str, str], Any]] = {
    "Risk": ({}, lambda effect: special.expit(-0.3 + 1.5 * effect)),
    "Mean, log": ({"link": "log"}, lambda effect: 0.35 * np.exp(effect)),
    "Mean, identity": ({"link": "identity"}, lambda effect: 0.4 * (1 + effect)),
    "Mean, logit": ({"link": "logit"}, lambda effect: 2 * special.expit(-1.4 + effect)),
}
DESIGNS: dict[str, dict[str, str]] = {
    "plain": {},
    "50 clusters": {"groups": "centre"},
    "delayed entry": {"entry": "entry"},
}


def one_mean(
    rng: np.random.Generator, name: str, design: str, curvature: float, n: int = 500
) -> bool:
    """Say whether the test along all variables rejects a fit of the risk or the mean."""
    link, risk_of = MEANS[name]
    centre, latent = np.arange(n) % 50, rng.normal(size=n)
    arm, x = centre % 2, rng.uniform(-1, 1, n)
    if design == "50 clusters":
        latent = np.sqrt(0.8) * latent + np.sqrt(0.2) * rng.normal(size=n)[centre]
    risk = risk_of(-0.3 * arm + 0.3 * x + curvature * (x**2 - 1 / 3))
    time = T0 * stats.norm.cdf(latent) / risk
    entry = rng.uniform(-4, 4 + 2 * x).clip(0) * (design == "delayed entry")
    censoring = entry + rng.exponential(25, n)
    columns = {"time": np.minimum(time, censoring), "status": time <= censoring}
    data = pd.DataFrame({**columns, "arm": arm, "x": x, "centre": centre, "entry": entry})
    model = quantinact(
        "Surv(time, status) ~ arm + x", data[time > entry], t0=T0, **DESIGNS[design]
    )
    fit = model.fit_mean if link else model.fit_risk
    return fit(**link, n_perturb=199, rng=rng, progress=False).fit_test().pvalue <= 0.05


def means_table(seed: int = 11) -> None:
    """Rejections of true models of the risk and the mean, and of those that lack a square."""
    rows = []
    for i, name in enumerate(MEANS):
        cells = []
        for j, design in enumerate(DESIGNS):
            size = simulate(one_mean, N_SAMPLES, [seed, i, j, 0], name, design, 0)
            power = simulate(one_mean, N_POWER, [seed, i, j, 1], name, design, CURVATURE)
            cells.append(f"{percent(size.mean())}; {100 * power.mean():.0f}")
        rows.append([name, *cells])
        print(*rows[-1], sep=" | ", flush=True)
    write_table("fit_checks_means", ["Fit", *DESIGNS], rows)
