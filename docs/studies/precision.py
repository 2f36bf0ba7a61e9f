"""How far standard errors move with the seed, with and without ``precision``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import N_SAMPLES, percent, simulate, write_table
from options import REMEDIES, T0, TRUTH, cohort

from qinact import QuantInact, datasets, quantinact, time_lost

PRECISION, N_SEEDS, N_DEFAULT_SEEDS = 0.01, 30, 100
# The first has noise of its own, so a gap from it that is this wide is checked with the second.
REFERENCE, LONG_REFERENCE, WIDE_GAP = 20_000, 100_000, 0.015
TERMS = "node_positive + age + size"
KINDS = ["median", "q = 0.1", "risk", "mean", "time_lost"]
DESIGNS = [
    "Rotterdam",
    "115 events",
    "Whole months",
    "Whole months, with resolution",
    "100 clusters",
    "Cox weights",
    "Delayed entry",
    "Survey of 30 x 2",
    "20,000 simulated",
]
COHORTS = ["Plain", "115 events", "Whole months", "Clusters", "Cox weights"]
COHORTS += ["Delayed entry", "Survey of 30 x 2"]


def design(name: str) -> tuple[str, pd.DataFrame, dict[str, Any]]:
    """Return the outcome, the data and the options. Clusters and PSUs are made up."""
    df, rng = datasets.load_rotterdam(), np.random.default_rng(1)
    outcome, options = "Surv(years, death)", {"t0": 10}
    if name == "115 events":
        df = df.iloc[rng.permutation(len(df))]
        df = df[((df["death"] == 1) & (df["years"] <= 10)).cumsum() <= 115]
    elif name.startswith("Whole months"):
        df, options = df.assign(years=np.ceil(12 * df["years"])), {"t0": 120.5}
        if name.endswith("resolution"):
            options = {"t0": 120, "resolution": 1, "rounding": "up"}
    elif name == "100 clusters":
        options["groups"] = rng.integers(0, 100, len(df))
    elif name == "Cox weights":
        options["censor_formula"] = "~ age + node_positive + grade"
    elif name == "Delayed entry":
        outcome, options = "Surv(age, age + years, death)", {"start": 50, "t0": 75}
    elif name == "Survey of 30 x 2":
        psus = rng.integers(0, 60, len(df))
        options |= {"groups": psus, "survey_strata": psus // 2}
        options["weights"] = rng.uniform(0.5, 2, len(df))
    elif name == "20,000 simulated":
        made = cohort(rng, "plain", 20_000)
        df = made.set_axis(
            ["years", "death", "node_positive", "age", "size", *made.columns[5:]], axis=1
        )
    return outcome, df, options


def fits_of(model: QuantInact) -> list[Callable[..., Any]]:
    """Return the four regressions, in the order of ``KINDS``, with the replicates' own errors."""
    fits = [model.fit, partial(model.fit, 0.1), model.fit_risk, model.fit_mean]
    return [partial(fit, small_sample=False) for fit in fits]


def analysis(name: str, kind: str) -> Callable[..., np.ndarray]:
    """Return a function from the options of replicates to errors and their ``mc_error``."""
    outcome, df, options = design(name)

    def of_table(**drawn: Any) -> np.ndarray:
        table = time_lost(
            f"{outcome} ~ node_positive", df, small_sample=False, **options, **drawn
        )
        se = [table.summary_frame()["se"], table.contrasts()["difference_se"]]
        # Contrasts have no mc_error of their own.
        mc_error = np.r_[table.mc_error, np.full(len(se[1]), np.nan)]
        size = table.estimates[0].uncertainty.n_draws
        return np.array([np.concatenate(se), mc_error, np.full(len(mc_error), size)])

    if kind == "time_lost":
        return of_table
    terms = TERMS.replace("age", "grade") if name == "Delayed entry" else TERMS
    fit = fits_of(quantinact(f"{outcome} ~ {terms}", df, **options))[KINDS.index(kind)]

    def of_fit(**drawn: Any) -> np.ndarray:
        res = fit(**drawn)
        size = len(res.perturbed_params)
        return np.array([res.bse, res.mc_error, np.full(len(res.bse), size)])

    return of_fit


def _once(rng: np.random.Generator, name: str, kind: str, drawn: dict) -> np.ndarray:
    return analysis(name, kind)(rng=rng, progress=False, **drawn)


def _over_seeds(runs: np.ndarray) -> tuple[np.ndarray, float, str]:
    """Return the mean errors, their largest variation, and mc_error over the variation."""
    se, claimed, _ = runs.swapaxes(0, 1)
    seen = se.std(axis=0, ddof=1) / se.mean(axis=0)
    ratios = claimed.mean(axis=0) / seen
    return se.mean(axis=0), seen.max(), f"{np.nanmin(ratios):.2f}-{np.nanmax(ratios):.2f}"


def row(name: str, kind: str) -> list[str]:
    """Fit one model with many seeds. Each figure is that of the worst standard error."""
    plain = simulate(_once, N_DEFAULT_SEEDS, [25, 0], name, kind, {})
    precise = simulate(_once, N_SEEDS, [25, 1], name, kind, {"precision": PRECISION})
    _, plain_variation, plain_ratios = _over_seeds(plain)
    mean, variation, ratios = _over_seeds(precise)

    def widest_gap(size: int) -> float:
        (reference,) = simulate(_once, 1, [25, 2], name, kind, {"n_perturb": size})
        return float(max(mean / reference[0] - 1, key=abs))

    gap = widest_gap(REFERENCE)
    again = f" ({100 * widest_gap(LONG_REFERENCE):+.1f})" if abs(gap) > WIDE_GAP else ""
    return [
        name,
        kind,
        f"{100 * plain_variation:.1f}",
        plain_ratios,
        f"{np.median(precise[:, 2]):,.0f}",
        f"{100 * variation:.2f}",
        ratios,
        f"{100 * gap:+.1f}{again}",
    ]


def table() -> None:
    """Write the table of every design and kind of fit."""
    header = ["Design", "Fit", "Default: varies, %", "mc_error / that", "Replicates"]
    header += ["precision: varies, %", "mc_error / that", "Against 20,000, %"]
    write_table("precision", header, [row(n, kind) for n in DESIGNS for kind in KINDS])


def _model_of(rng: np.random.Generator, name: str) -> QuantInact:
    """Draw a cohort of ``options.py``, and give it one more feature."""
    feature = {
        "Clusters": "clusters",
        "Survey of 30 x 2": "clusters",
        "Cox weights": "cox",
    }
    size = {"115 events": 185, "Survey of 30 x 2": 480}
    df = cohort(rng, feature.get(name, "plain"), size.get(name, 800))
    options = dict(REMEDIES[feature.get(name, "plain")])
    if name == "Whole months":
        df["time"] = np.ceil(12 * df["time"]) / 12
        options = {"resolution": 1 / 12, "rounding": "up"}
    elif name == "Delayed entry":
        df["entry"] = rng.uniform(-4, 4, len(df)).clip(0)
        df, options = df[df["time"] > df["entry"]], {"entry": "entry"}
    elif name == "Survey of 30 x 2":
        weights = rng.uniform(0.5, 2, len(df))
        options |= {"survey_strata": df["centre"] // 2, "weights": weights}
    return quantinact("Surv(time, status) ~ arm + x + noise", df, t0=T0, **options)


def covers(rng: np.random.Generator, name: str) -> np.ndarray:
    """Return whether the three slopes' intervals cover, for each kind of fit."""
    covered = []
    for kind, fit in zip(KINDS, fits_of(_model_of(rng, name)), strict=False):
        limits = fit(precision=PRECISION, rng=rng, progress=False).conf_int().to_numpy()
        truth = 0 if kind == "risk" else TRUTH[1:]
        covered.append((limits[1:, 0] <= truth) & (truth <= limits[1:, 1]))
    return np.array(covered)


def coverage_table() -> None:
    """Write the coverage of 95% intervals from fits to the precision."""
    rows = []
    for i, name in enumerate(COHORTS):
        rates = simulate(covers, N_SAMPLES, [26, i], name).mean(axis=0)
        rows.append([name, *(f"{percent(r.min())} to {percent(r.max())}" for r in rates)])
    write_table("precision_coverage", ["Cohort", *KINDS[:4]], rows)
