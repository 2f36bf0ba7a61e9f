"""Bias, coverage and test size under each design option, and simultaneous bands."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from common import N_SAMPLES, percent, simulate, write_table
from scipy import stats

from qinact import quantinact
from qinact.simulation import inactivity_quantile, weibull_trial

N_SUBJECTS, CLUSTER_SIZE, T0 = 1200, 8, 10
TERMS = "arm + x + noise"
# Time lost is T0 * exp(-0.2 arm - 0.2 x) * Beta(2, 2), whose median is 0.5.
TRUTH = np.array([np.log(T0 * 0.5), -0.2, -0.2, 0.0])

# For each feature of the data, the options that allow for it.
REMEDIES: dict[str, dict[str, Any]] = {
    "plain": {},
    "strata": {"censor_strata": "arm"},
    "cox": {"censor_formula": "~ arm + x"},
    "cause": {"cause": 1},
    "clusters": {"groups": "centre"},
    "weights": {"weights": "weight"},
    "all": {
        "censor_strata": "arm",
        "censor_formula": "~ x",
        "cause": 1,
        "groups": "centre",
        "weights": "weight",
    },
}


def cohort(rng: np.random.Generator, feature: str, n: int = N_SUBJECTS) -> pd.DataFrame:
    """Simulate a cohort that has one feature, or all of them."""

    def has(name: str) -> bool:
        return feature in (name, "all")

    centre = np.arange(n) // CLUSTER_SIZE
    arm, x, noise = centre % 2, rng.uniform(size=n), rng.normal(size=n)
    latent = rng.normal(size=n)
    if has("clusters"):
        latent = (latent + rng.normal(size=n)[centre]) / np.sqrt(2)
    share = stats.beta.ppf(stats.norm.cdf(latent), 2, 2)
    time = T0 - T0 * np.exp(TRUTH[1] * arm + TRUTH[2] * x) * share
    status = np.ones(n, int)

    others = rng.uniform(size=n) < (0.25 + 0.25 * arm if has("cause") else 0.25)
    time[others] = T0 + rng.exponential(5, others.sum())
    if has("cause"):
        time[others], status[others] = rng.exponential(6, others.sum()), 2

    rate = np.full(n, 0.04)
    if feature == "strata":
        rate = np.where(arm, 0.12, 0.02)
    elif has("cox"):
        rate = 0.015 * np.exp(1.0 * arm + 1.5 * x)
    censoring = rng.exponential(1 / rate)
    status[censoring < time] = 0
    time = np.minimum(time, censoring)

    # Two-phase sampling: in arm 1, half of those seen past year 5 are kept.
    kept = np.where(has("weights") & (arm == 1) & (time > 5), 0.5, 1.0)
    columns = {"time": time, "status": status, "arm": arm, "x": x, "noise": noise}
    data = pd.DataFrame({**columns, "centre": centre, "weight": 1 / kept})
    return data[rng.uniform(size=n) < kept]


def one_cohort(
    rng: np.random.Generator,
    feature: str,
    remedy: bool,
    n: int = N_SUBJECTS,
    n_perturb: int = 400,
) -> np.ndarray:
    """Return the estimates, their standard errors, and four tests' p-values."""
    status, options = ("status", REMEDIES[feature]) if remedy else ("status == 1", {})
    data = cohort(rng, feature, n)
    model = quantinact(f"Surv(time, {status}) ~ {TERMS}", data, t0=T0, **options)
    res = model.fit(n_perturb=n_perturb, rng=rng, progress=False)
    tests = [
        res.score_test(TRUTH),
        res.score_test({"arm": TRUTH[1]}),
        res.score_test(dict(zip(TERMS.split(" + "), TRUTH[1:], strict=True))),
        res.censoring_test(),
    ]
    return np.array([res.params, res.bse, [test.pvalue for test in tests]])


def measures(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each coefficient's bias in SDs and coverage, and each test's rejections."""
    params, se, pvalues = runs.swapaxes(0, 1)
    bias = (params.mean(axis=0) - TRUTH) / params.std(axis=0, ddof=1)
    coverage = np.mean(np.abs(params - TRUTH) <= 1.959964 * se, axis=0)
    return bias, coverage, np.mean(pvalues < 0.05, axis=0)


def options_table() -> None:
    """Each option, beside the plain fit of the same samples."""
    rows = []
    for i, feature in enumerate(REMEDIES):
        for remedy in [True, False][: 1 + bool(REMEDIES[feature])]:
            runs = simulate(one_cohort, N_SAMPLES, [3, i], feature, remedy)
            bias, coverage, rejected = measures(runs)
            rows.append(
                [
                    feature,
                    "allowed for" if remedy else "ignored",
                    f"{np.abs(bias).max():.2f}",
                    f"{100 * coverage.min():.1f} to {100 * coverage.max():.1f}",
                    *map(percent, rejected),
                ]
            )
    tests = ["Score: vector", "Score: one", "Score: slopes", "Censoring test"]
    write_table("options", ["Feature", "Fit", "Bias / SD", "Coverage", *tests], rows)


def one_path(
    rng: np.random.Generator, effect: str, n_quantiles: int, n_perturb: int = 400
) -> list[bool]:
    """Return whether the band covers the true path, and whether each sup test rejects."""
    q = np.linspace(0.1, 0.9, n_quantiles)
    if effect == "constant":
        data = cohort(rng, "plain", 400).rename(columns={"arm": "group"})
        terms, t0, truth = "group + x", T0, TRUTH[1]
    else:
        beta = -0.82 if effect == "changing" else 0.0
        data, terms, t0 = weibull_trial(200, beta=beta, rng=rng), "group", 15
        treated = inactivity_quantile(t0, q, group=1, beta=beta)
        truth = np.log(treated / inactivity_quantile(t0, q))
    model = quantinact(f"Surv(time, status) ~ {terms}", data, t0=t0)
    grid = model.fit_grid(
        q, n_perturb=n_perturb, small_sample=False, rng=rng, progress=False
    )
    band = grid.conf_band("group")
    return [
        ((band["lower"] <= truth) & (truth <= band["upper"])).all(),
        grid.test_zero("group").pvalue <= 0.05,
        grid.test_constant("group").pvalue <= 0.05,
    ]


def bands_table() -> None:
    """Simultaneous bands and sup tests, on 400 subjects."""
    rows = []
    settings = [("none", 9), ("constant", 9), ("changing", 9), ("none", 41)]
    for i, setting in enumerate(settings):
        rates = simulate(one_path, N_SAMPLES, [4, i], *setting).mean(axis=0)
        rows.append([*setting, *map(percent, rates)])
    header = ["Effect", "Quantiles", "Band covers", "test_zero", "test_constant"]
    write_table("bands", header, rows)
