"""Coverage of the continuous-time quantile, when times come in months or years."""

from __future__ import annotations

import numpy as np
from common import N_SAMPLES, listening, percent, simulate, write_table

from qinact import quantinact
from qinact.simulation import inactivity_quantile, weibull_trial

T0, BETA, FORMULA = 10, -0.5, "Surv(time, status) ~ group"
STEPS = {"months": 1 / 12, "years": 1.0}
ROUND = {"down": np.floor, "up": np.ceil, "nearest": np.round}
_LOGS = np.log(inactivity_quantile(T0, group=np.array([0, 1]), beta=BETA))
TRUTH = np.array([_LOGS[0], _LOGS[1] - _LOGS[0]])


def one_trial(
    rng: np.random.Generator,
    unit: str,
    n: int,
    rounding: str,
    stated: bool = True,
    n_perturb: int = 400,
) -> np.ndarray:
    """Return the errors of the estimates, their standard errors, and whether it warns."""
    data, step = weibull_trial(n // 2, beta=BETA, rng=rng), STEPS[unit]
    data["time"] = ROUND[rounding](data["time"] / step) * step
    options = {"resolution": step, "rounding": rounding} if stated else {}
    with listening() as heard:
        model = quantinact(FORMULA, data, t0=T0, **options)
        res = model.fit(n_perturb=n_perturb, rng=rng, progress=False)
    return np.array([res.params - TRUTH, res.bse, [bool(heard)] * 2])


def table(seed: int = 7) -> None:
    """Each rounding with ``resolution``, then rounding down without it."""
    rows = []
    cases = [(unit, n) for unit in STEPS for n in (500, 5_000, 50_000)]
    for i, (unit, n) in enumerate(cases):
        cells, size = [], 100 if n > 5_000 else 400
        for j, case in enumerate([*((r, True) for r in ROUND), ("down", False)]):
            runs = simulate(one_trial, N_SAMPLES, [seed, i, j], unit, n, *case, size)
            error, se, warned = runs.swapaxes(0, 1)
            covered = np.mean(np.abs(error) <= 1.959964 * se, axis=0)
            cells.append(", ".join(map(percent, covered)))
        rows.append([unit, f"{n:,}", *cells, percent(warned.mean())])
    header = ["Step", "n", *map(str.capitalize, ROUND), "Down, not stated", "That warns"]
    write_table("coarse", header, rows)
