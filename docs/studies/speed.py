"""Time a default fit against R, statsmodels and the cost of its random draws.

Usage: python docs/studies/speed.py
Needs Linux or macOS, and Rscript with quantreg.
"""

from __future__ import annotations

import os

# Before NumPy loads. R inherits them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import write_table
from statsmodels.regression.quantile_regression import QuantReg

from qinact import QuantInact, quantinact

T0, REPLICATES = 15, 400
# Subjects, coefficients, and the replicates timed in R and in statsmodels.
SHAPES = [
    (1_665, 4, 400, 40),
    (10_000, 6, 400, 10),
    (10_000, 30, 40, 3),
    (100_000, 10, 20, 2),
    (1_000_000, 10, 3, 1),
]


def dataset(n: int, k: int, coarse: bool = False) -> pd.DataFrame:
    """Weibull times, 20% censored. ``coarse``: whole months, 0/1 covariates."""
    rng = np.random.default_rng(n + k)
    x = np.column_stack([rng.integers(0, 2, n), rng.normal(size=(n, k - 2))])
    x = (x > 0) * 1.0 if coarse else x
    event = (
        5 * rng.weibull(2, n) * np.exp((x - x.mean(axis=0)).sum(axis=1) * 0.3 / k**0.5)
    )
    censoring = rng.uniform(0, 23, n)
    seen = np.minimum(event, censoring)
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(1, k)])
    return data.assign(
        time=np.ceil(seen * 12) / 12 if coarse else seen, status=1 * (event <= censoring)
    )


def model_of(data: pd.DataFrame, status: str = "status", **options: Any) -> QuantInact:
    """Build the model from its formula, as a user would."""
    terms = " + ".join(data.filter(regex="^x").columns)
    return quantinact(f"Surv(time, {status}) ~ {terms}", data, t0=T0, **options)


def fit(data: pd.DataFrame, n_jobs: int = 1, **options: Any) -> Any:
    """Go from the frame to standard errors."""
    return model_of(data, **options).fit(rng=1, n_jobs=n_jobs, progress=False).bse


def seconds(*tasks: Callable[[], Any]) -> np.ndarray:
    """Return median times of tasks run in turn, at least 5 times and for 10 s."""
    times: list[float] = []
    while len(times) < 5 * len(tasks) or sum(times) < 10:
        for task in tasks:
            start = time.perf_counter()
            task()
            times.append(time.perf_counter() - start)
    return np.median(np.reshape(times, (-1, len(tasks))), axis=0)


def draw_only(n: int) -> None:
    """Draw the exponentials with NumPy's fastest generator, into one buffer."""
    generator, buffer = np.random.Generator(np.random.SFC64(1)), np.empty(n)
    for _ in range(REPLICATES):
        generator.standard_exponential(out=buffer)


def time_r(data: pd.DataFrame, replicates: int) -> tuple[str, float]:
    """Return R's fastest method and its time, after checking that the estimates agree."""
    model = model_of(data)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        np.column_stack([data["time"], data["status"], model.exog]).T.tofile(path)
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", script, path, *model.exog.shape, T0, replicates]
        output = subprocess.check_output(list(map(str, command)), text=True)
    method, each, *params = output.split()
    np.testing.assert_allclose(
        model.fit(n_perturb=0).params, np.double(params), atol=1e-5
    )
    return method, float(each) * (REPLICATES + 1)


def time_statsmodels(data: pd.DataFrame, replicates: int) -> float:
    """Return the time of a loop over QuantReg, with the same Kaplan-Meier as in R."""
    data = data.sort_values("time")
    censored = 1 - data["status"].to_numpy()
    counted = (censored == 0) & (data["time"].to_numpy() < T0)
    x, y = model_of(data).exog[counted], np.log(T0 - data["time"].to_numpy()[counted])
    rng, start = np.random.default_rng(1), time.perf_counter()
    for _ in range(replicates):
        xi = rng.standard_exponential(len(data))
        survival = np.cumprod(1 - censored * xi / np.cumsum(xi[::-1])[::-1])
        w = xi[counted] / survival[counted]
        QuantReg(y * w, x * w[:, None]).fit(q=0.5)
    return (time.perf_counter() - start) / replicates * (REPLICATES + 1)


def peak_gigabytes(n: int, k: int) -> float:
    """Fit once, and return the peak memory of the whole process, data included."""
    fit(dataset(n, k))
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def rivals_table() -> None:
    """Time each shape against its rivals."""
    rows = []
    for n, k, in_r, in_statsmodels in SHAPES:
        data = dataset(n, k)
        ours, floor = seconds(partial(fit, data), partial(draw_only, n))
        method, r = time_r(data, in_r)
        loop = time_statsmodels(data, in_statsmodels)
        rivals = [
            f"{r / ours:.0f} ({method}, {in_r})",
            f"{loop / ours:.0f} ({in_statsmodels})",
        ]
        rows.append([f"{n:,} x {k}", f"{ours:.3f}", *rivals, f"{ours / floor:.1f}"])
    header = ["Subjects x coefficients", "Seconds", "R / qinact", "QuantReg / qinact"]
    write_table("speed", [*header, "qinact / floor"], rows)


def options_table(peak: float) -> None:
    """Time options and other ways of running against a plain fit."""
    small, large = dataset(10_000, 6), dataset(100_000, 10)
    huge, rng = dataset(1_000_000, 10), np.random.default_rng(1)
    small["centre"] = rng.integers(0, 500, len(small))
    small["weight"] = rng.uniform(0.5, 2, len(small))
    small["cause"] = small["status"] * rng.choice([1, 2], len(small), p=[0.8, 0.2])
    cells = [(t0, q) for t0 in (9, 12, 15) for q in (0.25, 0.5, 0.75)]
    formula = model_of(small).formula

    def separately() -> None:
        for t0, q in cells:
            quantinact(formula, small, t0=t0).fit(q, rng=1)

    def as_grid() -> None:
        model_of(small).fit_grid([0.25, 0.5, 0.75], [9, 12, 15], rng=1)

    plain = {"small": partial(fit, small), "large": partial(fit, large)}
    options = {
        "Strata": {"censor_strata": "x1"},
        "Clusters": {"groups": "centre"},
        "Weights": {"weights": "weight"},
        "Competing risks": {"status": "cause", "cause": 1},
        "Cox model on all covariates": {"censor_formula": formula.split("~")[1]},
    }
    comparisons = [
        (f"{name} / plain fit, 10,000 x 6", partial(fit, small, **given), plain["small"])
        for name, given in options.items()
    ] + [
        ("3 x 3 grid / its nine fits, 10,000 x 6", as_grid, separately),
        (
            "Whole months and 0/1 covariates / continuous, 100,000 x 10",
            partial(fit, dataset(100_000, 10, coarse=True)),
            plain["large"],
        ),
        (
            "Fit and summary / fit, 100,000 x 10",
            lambda: model_of(large).fit(rng=1, progress=False).summary(),
            plain["large"],
        ),
        ("1,000,000 / 100,000 subjects", partial(fit, huge), plain["large"]),
        ("n_jobs=2 / n_jobs=1, 100,000 x 10", partial(fit, large, 2), plain["large"]),
        (
            "n_jobs=2 / n_jobs=1, 1,000,000 x 10",
            partial(fit, huge, 2),
            partial(fit, huge),
        ),
    ]
    rows = [[name, f"{np.divide(*seconds(a, b)):.2f}"] for name, a, b in comparisons]
    rows.append(["Peak memory of the process in GB, 1,000,000 x 10", f"{peak:.2f}"])
    write_table("speed_options", ["Comparison", "Result"], rows)


if __name__ == "__main__":
    # First, because a child process inherits its parent's peak.
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        peak_memory = fresh.submit(peak_gigabytes, 1_000_000, 10).result()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rivals_table()
        options_table(peak_memory)
