"""Plain score and Wald tests of true hypotheses, in the tails and in small samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from common import N_SAMPLES, listening, percent, simulate, write_table
from scipy import stats

from qinact import quantinact

T0, FORMULA = 6, "Surv(time, status) ~ arm + normal + skewed"
SLOPES = "arm = 0, normal = 0, skewed = 0"
SETTINGS: dict[str, dict[str, Any]] = {
    "plain": {},
    "unequal spread": {},
    "heavy censoring": {},
    "Cox weights": {"censor_formula": "~ arm + normal"},
    "clusters": {"groups": "centre"},
    "sampling weights": {"weights": "weight"},
}


def true_log_lost(q: float) -> float:
    """Return the log q-th quantile of time lost, for T = 5 sqrt(Exp(1))."""
    risk = 1 - np.exp(-((T0 / 5) ** 2))
    return float(np.log(T0 - 5 * np.sqrt(-np.log(1 - (1 - q) * risk))))


def cohort(
    rng: np.random.Generator, setting: str, n: int, q: float, effect: float = 0.0
) -> pd.DataFrame:
    """Simulate three covariates, of which none but ``effect`` moves the q-th quantile."""
    centre, latent = np.arange(n) // 4, rng.normal(size=n)
    arm, normal = rng.integers(0, 2, n), rng.normal(size=n)
    if setting == "clusters":
        arm, latent = centre % 2, (latent + rng.normal(size=n)[centre]) / np.sqrt(2)
    time = 5 * np.sqrt(-stats.norm.logsf(latent))
    changed = (arm == 1) & (time < T0)
    spread = 0.4 if setting == "unequal spread" else 1.0
    deviation = np.log(T0 - time[changed]) - true_log_lost(q)
    time[changed] = T0 - np.exp(true_log_lost(q) + spread * deviation - effect)
    censoring = rng.uniform(0, 7 if setting == "heavy censoring" else 16, n)
    if setting == "Cox weights":
        censoring = rng.exponential(20 * np.exp(-0.8 * arm - 0.3 * normal))
    columns = {
        "time": np.minimum(time, censoring),
        "status": time <= censoring,
        "arm": arm,
        "normal": normal,
        "skewed": rng.lognormal(size=n),
        "centre": centre,
        "weight": rng.lognormal(0.7 * arm, 0.5),
    }
    return pd.DataFrame(columns)


def one_cohort(
    rng: np.random.Generator,
    setting: str,
    n: int,
    q: float,
    effect: float = 0.0,
    n_perturb: int = 400,
) -> list[bool]:
    """Return whether four score tests reject and whether any warns; then Wald's."""
    data = cohort(rng, setting, n, q, effect)
    model = quantinact(FORMULA, data, t0=T0, **SETTINGS[setting])
    res = model.fit(q, n_perturb=n_perturb, small_sample=False, rng=rng, progress=False)
    nulls = [[true_log_lost(q), 0, 0, 0], None, {"arm": 0}, {"skewed": 0}]
    with listening() as heard:
        rejected = [res.score_test(null).pvalue < 0.05 for null in nulls]
    rejected.append(bool(heard))
    if not n_perturb:
        return rejected
    with listening() as heard:
        wald = res.wald_test(SLOPES).pvalue < 0.05
    return [*rejected, wald, bool(heard)]


def table(seed: int = 5) -> None:
    """Rejection rates at the 5% level."""
    cases = [
        (setting, n, q)
        for setting in SETTINGS
        for n in ((200, 600) if setting in list(SETTINGS)[:2] else (400,))
        for q in ((0.1, 0.25, 0.5, 0.75, 0.9) if setting == "plain" else (0.1, 0.5, 0.9))
    ]
    rows = []
    for i, case in enumerate(cases):
        rates = simulate(one_cohort, N_SAMPLES, [seed, i], *case).mean(axis=0)
        rows.append([*case, *map(percent, rates)])
    tests = [f"Score: {form}" for form in ("vector", "slopes", "arm", "skewed")]
    tests += ["Score warns", "Wald: slopes", "Wald warns"]
    write_table("tails", ["Setting", "n", "q", *tests], rows)
