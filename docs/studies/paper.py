"""Rerun Tables 1 and 2 of Balmert, Li, Peng and Jeong, beside the published figures.

Usage: python docs/studies/paper.py [table1] [table2] [power] [routes]
The last two set other figures beside the rates that "table2" last wrote.
The published figures are in published_table1.csv and published_table2.csv.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import N_SAMPLES, RESULTS, listening, simulate, write_table
from scipy import integrate, optimize, stats

from qinact import quantinact, sample_size
from qinact.simulation import inactivity_quantile, weibull_trial

HORIZONS = [12, 13, 14, 15]
CENSORED = [10, 20, 30]
BETAS = [0, -0.44, -0.82, -1.18]
SIZES = [100, 200, 1000]
CONTROL = stats.weibull_min(2, scale=5)
Z = stats.norm.ppf(0.975)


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
                rates[censored, beta] = np.mean(np.abs(z) > Z, axis=0)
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


def censoring_bound(censored: int, beta: float) -> float:
    """Return the b at which Uniform(0, b) censors this percentage of both arms together."""

    def excess(bound: float) -> float:
        def survival(time: float) -> float:
            return np.mean(CONTROL.sf(time) ** np.exp([0, beta]))

        return integrate.quad(survival, 0, bound)[0] / bound - censored / 100

    return optimize.brentq(excess, 1, 200)


def by_formula(n: int, t0: int, censored: int, beta: float) -> float:
    """Return the power of ``sample_size``. Even accrual with no more follow-up is uniform."""
    with listening():
        return sample_size(
            CONTROL,
            hazard_ratio=np.exp(beta),
            measure="q0.5",
            t0=t0,
            accrual=censoring_bound(censored, beta),
            follow_up=0,
            n=2 * n,
        ).power


def drawn(rng: np.random.Generator, n: int, beta: float, bound: float) -> pd.DataFrame:
    """Draw a trial whose censoring has this bound."""
    group = np.repeat([0, 1], n)
    events = CONTROL.isf(rng.random(2 * n) ** np.exp(-beta * group))
    ends = rng.uniform(0, bound, 2 * n)
    return pd.DataFrame(
        {"time": np.minimum(events, ends), "status": events <= ends, "group": group}
    )


def plain_medians(rng: np.random.Generator, *setting: Any) -> list[float]:
    """Return z at each horizon, if every observed time counts as an event, with no weight."""
    arms = np.sort(drawn(rng, *setting)["time"].to_numpy().reshape(2, -1))
    draws = np.vstack([np.ones(arms.size), rng.exponential(size=(400, arms.size))])
    totals = draws.reshape(-1, *arms.shape).cumsum(axis=2)
    found = []
    for t0 in HORIZONS:
        logs = []
        for times, sums in zip(arms, totals.swapaxes(0, 1), strict=True):
            halves = sums[:, [times.searchsorted(t0) - 1]] / 2
            logs.append(np.log(t0 - times[np.sum(sums < halves, axis=1)]))
        estimate, *replicates = logs[1] - logs[0]
        found.append(estimate / np.std(replicates, ddof=1))
    return found


def estimator(strata: str | None, rng: np.random.Generator, *setting: Any) -> np.ndarray:
    """Return the estimator's z at each horizon."""
    model = quantinact(
        "Surv(time, status) ~ group", drawn(rng, *setting), t0=15, censor_strata=strata
    )
    grid = model.fit_grid(t0=HORIZONS, rng=rng, progress=False)
    return (grid.params / grid.bse)["group"].to_numpy()


def simulated(
    route: Callable[..., Any], is_held: bool, n: int, censored: int, beta: float
) -> np.ndarray:
    """Return a route's power at each horizon. A held bound is that of no effect."""
    bound = censoring_bound(censored, 0 if is_held else beta)
    run = simulate(route, N_SAMPLES, [3, n, censored, BETAS.index(beta)], n, beta, bound)
    return np.mean(np.abs(run) > Z, axis=0)


def from_table1(n: int, t0: int, censored: int, beta: float) -> float:
    """Return the power that the paper's own SD implies, if the effect did not change it."""
    medians = inactivity_quantile(t0, group=[0, 1], beta=beta)
    sd = published(1).loc[(t0, censored), "sd1"] * np.sqrt(100 / n)
    return stats.norm.cdf(np.log(medians[0] / medians[1]) / sd - Z)


def of_paper(n: int, t0: int, censored: int, beta: float) -> float:
    """Return a rate of the paper's Table 2."""
    return published(2).loc[(t0, censored), f"n={n} beta={beta}"]


def of_table2(n: int, t0: int, censored: int, beta: float) -> float:
    """Return the rate that ``table2`` found for it."""
    rates = pd.read_csv(RESULTS / "paper_table2.csv", index_col=[0, 1, 2])
    return float(rates.loc[(n, t0, censored), f"β = {beta}"].split()[0])


def power() -> None:
    """Set the formula's power beside the simulated one and the paper's."""
    rows = []
    for place in product(SIZES, HORIZONS[::-1], CENSORED):
        cells = [
            (f"{by_formula(*place, beta):.2f}, " if beta else "")
            + f"{of_table2(*place, beta):.3f} ({of_paper(*place, beta):.3f})"
            for beta in BETAS
        ]
        rows.append([*place, *cells])
    write_table("paper_power", ["n", "t0", "% cens.", *(f"β = {b}" for b in BETAS)], rows)


def routes() -> None:
    """Show how each way to the power falls with censoring, and how far it is from Table 2."""

    def at_horizons(rate: Callable[..., float]) -> Callable[..., list[float]]:
        return lambda n, *others: [rate(n, t0, *others) for t0 in HORIZONS]

    # At 1,000 a group every route has nearly full power, which would flatter them all.
    settings = list(product(SIZES[:2], BETAS[1:], CENSORED))
    shown = settings[: len(CENSORED)]
    paper = at_horizons(of_paper)
    rows = []
    for name, rates, chosen in [
        ("The paper's Table 2", paper, shown),
        ("The SDs of its Table 1", at_horizons(from_table1), settings),
        ("The formula", at_horizons(by_formula), settings),
        (
            "The estimator, with each arm's own censoring curve",
            partial(simulated, partial(estimator, "group"), False),
            shown,
        ),
        ("The estimator", at_horizons(of_table2), settings),
        (
            "The estimator, with the bound held",
            partial(simulated, partial(estimator, None), True),
            shown,
        ),
        ("Plain medians", partial(simulated, plain_medians, False), settings),
        (
            "Plain medians, with the bound held",
            partial(simulated, plain_medians, True),
            settings,
        ),
    ]:
        found = np.array([rates(n, censored, beta) for n, beta, censored in chosen])
        gaps = found - [paper(n, censored, beta) for n, beta, censored in chosen]
        distance = f"{np.sqrt(np.mean(gaps**2)):.2f}" if chosen is settings else ""
        rows.append(
            [name, *(f"{each.mean():.2f}" for each in found[: len(shown)]), distance]
        )
    header = ["Route", *(f"{c}% censored" for c in CENSORED), "Distance"]
    write_table("paper_routes", header, rows)


if __name__ == "__main__":
    studies = {"table1": table1, "table2": table2, "power": power, "routes": routes}
    for name in sys.argv[1:] or studies:
        studies[name]()
