"""Rerun Tables 1 and 2 of Balmert, Li, Peng and Jeong, beside the published figures.

Usage: python docs/studies/paper.py
The published figures are in published_table1.csv and published_table2.csv.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from common import N_SAMPLES, simulate, write_table

from qinact import quantinact
from qinact.simulation import inactivity_quantile, weibull_trial

HORIZONS = [12, 13, 14, 15]
CENSORED = [10, 20, 30]
BETAS = [0, -0.44, -0.82, -1.18]
SIZES = [100, 200, 1000]


def one_trial(rng: np.random.Generator, n: int, beta: float, censored: int) -> np.ndarray:
    """Return estimates and standard errors, as (2, horizons, coefficients)."""
    trial = weibull_trial(n, beta=beta, censored_share=censored / 100, rng=rng)
    model = quantinact("Surv(time, status) ~ group", trial, t0=15)
    grid = model.fit_grid(t0=HORIZONS, n_perturb=400, rng=rng, progress=False)
    return np.array([grid.params, grid.bse])


def published(number: int) -> pd.DataFrame:
    """Read one of the paper's tables."""
    path = Path(__file__).parent / f"published_table{number}.csv"
    return pd.read_csv(path, index_col=["t0", "censored"])


def table1() -> None:
    """Bias, SD and mean standard error, at 200 subjects in total."""
    runs = {c: simulate(one_trial, N_SAMPLES, [1, c], 100, 0, c) for c in CENSORED}
    rows, ratios, biases = [], [], []
    for (t0, censored), paper in published(1).iterrows():
        params, se = runs[censored][:, :, HORIZONS.index(t0)].swapaxes(0, 1)
        bias = params.mean(axis=0) - [np.log(inactivity_quantile(t0)), 0]
        ours = np.column_stack(
            [bias, params.std(axis=0, ddof=1), se.mean(axis=0)]
        ).ravel()
        medians = np.exp(params.mean(axis=0).cumsum())
        theirs = paper.to_numpy()
        for source, values in [("qinact", [*ours, *medians]), ("paper", theirs)]:
            cells = [f"{v:.4f}" for v in values[:6]] + [f"{v:.3f}" for v in values[6:]]
            rows.append([t0, censored, source, *cells])
        ratios += list(ours[[1, 2, 4, 5]] / theirs[[1, 2, 4, 5]])
        biases += list(np.abs(bias))
    statistics = [f"{s} β{j}" for j in (0, 1) for s in ("Bias", "SD", "Mean SE")]
    write_table(
        "paper_table1", ["t0", "% cens.", "Source", *statistics, "θ0", "θ1"], rows
    )
    print(f"SD and SE / paper's: {min(ratios):.3f} to {max(ratios):.3f}")
    print(f"Largest |bias|: {max(biases):.4f}")


def table2() -> None:
    """Rejection rates of the 95% interval for the group effect, at n per group."""
    paper, rows, sizes, gains = published(2), [], [], []
    for n in SIZES:
        rates = {}
        for censored in CENSORED:
            for b, beta in enumerate(BETAS):
                run = simulate(
                    one_trial, N_SAMPLES, [2, n, censored, b], n, beta, censored
                )
                z = run[:, 0, :, 1] / run[:, 1, :, 1]
                rates[censored, beta] = np.mean(np.abs(z) > 1.959964, axis=0)
        for t0, censored in paper.index:
            ours = np.array([rates[censored, b][HORIZONS.index(t0)] for b in BETAS])
            theirs = paper.loc[
                (t0, censored), [f"n={n} beta={b}" for b in BETAS]
            ].to_numpy()
            cells = [f"{a:.3f} ({b:.3f})" for a, b in zip(ours, theirs, strict=True)]
            rows.append([n, t0, censored, *cells])
            sizes.append(ours[0])
            gains += list(ours[1:] - theirs[1:])
    write_table(
        "paper_table2", ["n", "t0", "% cens.", *(f"β = {b}" for b in BETAS)], rows
    )
    print(f"Size: {min(sizes):.3f} to {max(sizes):.3f}, mean {np.mean(sizes):.4f}")
    print(f"Power - paper's: {min(gains):+.3f} to {max(gains):+.3f}")


if __name__ == "__main__":
    table1()
    table2()
