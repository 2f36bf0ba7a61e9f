"""Staggered enrolment, where late recruits cannot be followed to a late t0."""

from __future__ import annotations

import numpy as np
import pandas as pd
from common import N_SAMPLES, listening, percent, simulate, write_table

from qinact import quantinact


def cohort(
    rng: np.random.Generator, n: int = 4000, drop_out: bool = True
) -> pd.DataFrame:
    """Enrol over 8 years and close at 14. The year of enrolment has no effect."""
    enrolled, event = rng.uniform(0, 8, n), rng.exponential(15, n)
    censoring = np.minimum(14 - enrolled, rng.exponential(50, n) if drop_out else np.inf)
    time = np.minimum(event, censoring)
    return pd.DataFrame(
        {"time": time, "status": event <= censoring, "enrolled": enrolled}
    )


def one_cohort(
    rng: np.random.Generator, t0: float, cox: bool, n: int = 4000, n_perturb: int = 400
) -> list[bool]:
    """Return whether the true null is rejected, and whether the fit blames follow-up."""
    model = quantinact(
        "Surv(time, status) ~ enrolled",
        cohort(rng, n),
        t0=t0,
        censor_formula="~ enrolled" if cox else None,
    )
    with listening() as heard:
        res = model.fit(n_perturb=n_perturb, rng=rng, progress=False)
    return [res.pvalues["enrolled"] < 0.05, any("past follow-up" in m for m in heard)]


def table(seed: int = 6) -> None:
    """Everyone can reach 6 years, and half can reach 10."""
    rows = []
    for i, (t0, cox) in enumerate([(5.5, True), (8, True), (10, True), (10, False)]):
        rates = simulate(one_cohort, N_SAMPLES, [seed, i], t0, cox).mean(axis=0)
        rows.append([t0, "Cox" if cox else "Kaplan-Meier", *map(percent, rates)])
    write_table("horizons", ["t0", "Censoring model", "Rejects", "Warns"], rows)
