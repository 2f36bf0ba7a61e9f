"""Bands over the horizon, for grids of the risk and the mean and for ``time_lost``.

The subjects are those of ``small_samples``, so the model of every measure and link is right.
Every sample counts, whether or not it warns.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import small_samples as study
from common import percent, simulate, write_table
from scipy import special

from qinact import time_lost

N_SAMPLES = 600
HORIZONS = np.arange(1.0, 6)
DESIGNS = ["400 subjects", "120 subjects", "20 uneven clusters", "delayed entry"]
GRIDS = {
    "Risk": {"measure": "risk"},
    "Mean, log": {"measure": "mean", "link": "log"},
    "Mean, identity": {"measure": "mean", "link": "identity"},
    "Mean, logit": {"measure": "mean", "link": "logit"},
}
OF_TABLE = {"risk": "risk", "mean": "mean", "q0.5": 0.5}


def sample(rng: np.random.Generator, design: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return a design's subjects, and the options that it needs."""
    if design == "20 uneven clusters":
        return study.clustered(rng, 20, study.UNEVEN), {"groups": "cluster"}
    if design == "delayed entry":
        data = study.cohort(rng, np.arange(500))
        data["entry"] = rng.uniform(-2, 2, len(data)).clip(0)
        return data[data["entry"] < data["time"]], {"entry": "entry"}
    return study.cohort(rng, np.arange(int(design.split()[0]))), {}


def true_curve(measure: Any, link: str | None = "identity") -> np.ndarray:
    """Return the arm's effect at each horizon, on the scale of a link."""
    arms = np.array([study.truth(measure, t0) for t0 in HORIZONS])
    if link == "log":
        arms = np.log(arms)
    elif link != "identity":
        arms = special.logit(arms / (1 if measure == "risk" else HORIZONS[:, None]))
    return arms[:, 1] - arms[:, 0]


def _figures(
    band: pd.DataFrame, true: np.ndarray, widths: Any, pvalue: float
) -> list[float]:
    """Say whether a band covers, how much wider than pointwise it is, and whether it finds."""
    misses = (true < band["lower"]) | (band["upper"] < true)
    with np.errstate(invalid="ignore"):  # both may be infinite
        wider = np.nanmedian(
            (band["upper"] - band["lower"]).to_numpy() / np.asarray(widths)
        )
    return [not misses.any(), wider, pvalue <= 0.05]


def one_sample(rng: np.random.Generator, design: str, n_perturb: int = 200) -> np.ndarray:
    """Return those figures for each grid, and then for each measure of the table."""
    data, options = sample(rng, design)
    drawn = {"t0": HORIZONS, "n_perturb": n_perturb, "rng": rng, "progress": False}
    model = study.model_of(data, ["arm", "normal"], **options)
    found = []
    for kind in GRIDS.values():
        try:
            grid = model.fit_grid(**kind, **drawn)
        except ValueError:
            found.append([np.nan] * 3)
            continue
        true = true_curve(kind["measure"], kind.get("link"))
        widths = [np.diff(grid[t0].conf_int().loc["arm"])[0] for t0 in HORIZONS]
        found.append(
            _figures(grid.conf_band("arm"), true, widths, grid.test_zero("arm").pvalue)
        )
    try:
        table = time_lost("Surv(time, status) ~ arm", data, q=0.5, **options, **drawn)
    except ValueError:
        return np.array(found + [[np.nan] * 3] * len(OF_TABLE))
    pointwise = table.contrasts(test="difference").eval(
        "difference_upper - difference_lower"
    )
    for name, measure in OF_TABLE.items():
        widths = pointwise.xs(name, level="measure")
        pvalue = table.test_zero(name).pvalue
        found.append(_figures(table.conf_band(name), true_curve(measure), widths, pvalue))
    return np.array(found, float)


def table(seed: int = 71, n_samples: int = N_SAMPLES) -> None:
    """Tabulate the coverage of 95% bands, with their width and the power of ``test_zero``."""
    names = [*GRIDS, *(f"time_lost: {name}" for name in OF_TABLE)]
    columns = []
    for i, design in enumerate(DESIGNS):
        runs = simulate(one_sample, n_samples, [seed, i], design)
        means = np.nanmean(runs, axis=0)
        columns.append([f"{percent(a)}; {b:.2f}; {100 * c:.0f}" for a, b, c in means])
        print(
            design,
            columns[-1],
            "refused:",
            np.isnan(runs[:, :, 0]).sum(axis=0),
            flush=True,
        )
    write_table(
        "effect_curves", ["Band", *DESIGNS], list(zip(names, *columns, strict=True))
    )
