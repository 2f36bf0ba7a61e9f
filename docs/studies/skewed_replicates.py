"""Wald's limits against the score test's, where a median's replicates are skewed.

The population is ``gbsg``, with each time blurred by 5% so that none is tied. Its true
coefficients are those of a million subjects. Each sample is as large as the study was.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from common import N_SAMPLES, percent, simulate, write_table
from scipy import stats

from qinact import quantinact

FORMULA, T0 = "Surv(years, status) ~ I(nodes > 3) + age + size", 5
GBSG = pd.read_csv(Path(__file__).parents[2] / "tests" / "reference" / "gbsg.csv")
BLUR = 0.05
# Replicates count as skewed from this skewness. On gbsg itself, those of nodes have 0.8.
SKEWED = 0.5


def sample(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Draw from the population."""
    data = GBSG.iloc[rng.integers(len(GBSG), size=n)].reset_index(drop=True)
    return data.assign(years=data["time"] / 365.25 * rng.lognormal(0, BLUR, n))


def one_sample(rng: np.random.Generator, true: np.ndarray) -> np.ndarray:
    """Return, for each slope, its skewness, and each method's cover, width and finding."""
    model = quantinact(FORMULA, sample(rng, len(GBSG)), t0=T0)
    res = model.fit(rng=rng, small_sample=False, progress=False)
    found = [stats.skew(res.perturbed_params)]
    for method in ("normal", "score"):
        lower, upper = res.conf_int(method=method).to_numpy().T
        found += [(lower <= true) & (true <= upper), upper - lower, lower * upper > 0]
    return np.transpose(found)[1:]


def table(seed: int = 62, n_samples: int = N_SAMPLES, n_jobs: int = -1) -> None:
    """Tabulate all slopes, and those whose replicates are skewed."""
    everyone = sample(np.random.default_rng(seed), 1_000_000)
    true = quantinact(FORMULA, everyone, t0=T0).fit(n_perturb=0).params.to_numpy()
    runs = simulate(one_sample, n_samples, [seed], true, n_jobs=n_jobs)
    rows = []
    for name, slope in zip(
        ("nodes > 3", "age", "size"), runs.swapaxes(0, 1), strict=True
    ):
        for which, kept in (
            ("all", slope),
            ("skewed", slope[np.abs(slope[:, 0]) > SKEWED]),
        ):
            _, wald, _, wald_finds, score, _, score_finds = map(
                percent, kept.mean(axis=0)
            )
            width = f"{np.median(kept[:, 5] / kept[:, 2]):.2f}"
            rows.append(
                [name, which, len(kept), wald, score, width, wald_finds, score_finds]
            )
    header = ["Slope", "Samples", "Count", "Wald covers", "Score covers", "Width"]
    write_table("skewed_replicates", [*header, "Wald's power", "Score's power"], rows)
