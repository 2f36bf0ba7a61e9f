"""Time a default fit against R, statsmodels and the cost of its random draws.

Usage: python docs/studies/speed.py [large] [rivals] [options] [designs] [precision] [survfit]
                                    [small_sample] [averages]
Needs Linux or macOS, 6 GB of memory, Dask, and Rscript with quantreg and survival.
"""

from __future__ import annotations

import os

# Before NumPy loads. R inherits them.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import count
from multiprocessing import get_context
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

import joblib
import numpy as np
import pandas as pd
from common import write_table
from statsmodels.regression.quantile_regression import QuantReg

from qinact import (
    QuantInact,
    datasets,
    life_table,
    pool,
    quantinact,
    ratio_table,
    time_lost,
)

T0, TABLE_T0, REPLICATES = 15, 10, 400
# Plain replicates need at least this many for that precision.
PRECISION, PLAIN_REPLICATES = 0.01, 5000
ROUNDS, LONG_ROUNDS, LEAST_SECONDS = 5, 3, 20
warnings.simplefilter("ignore")
# Subjects, coefficients, and the replicates timed in R and in statsmodels.
SHAPES = [
    (1_665, 4, 400, 40),
    (10_000, 6, 400, 10),
    (10_000, 30, 40, 3),
    (100_000, 10, 20, 2),
    (1_000_000, 10, 3, 1),
]


def dataset(n: int, k: int, coarse: bool = False, levels: int = 0) -> pd.DataFrame:
    """Weibull times, 20% censored. ``coarse``: whole months, 0/1 covariates.

    With ``levels``, there is a factor of that many too.
    """
    rng = np.random.default_rng(n + k)
    x = np.column_stack([rng.integers(0, 2, n), rng.normal(size=(n, k - 2))])
    x = (x > 0) * 1.0 if coarse else x
    event = (
        5
        * rng.weibull(2, n)
        * np.exp((x.sum(axis=1) - x.mean(axis=0).sum()) * 0.3 / k**0.5)
    )
    censoring = rng.uniform(0, 23, n)
    seen = np.minimum(event, censoring)
    data = pd.DataFrame(x, columns=[f"x{j}" for j in range(1, k)], copy=False)
    if levels:
        data["x_site"] = pd.Categorical(rng.integers(0, levels, n))
    return data.assign(
        time=np.ceil(seen * 12) / 12 if coarse else seen, status=1 * (event <= censoring)
    )


def with_entry(data: pd.DataFrame) -> pd.DataFrame:
    """Let 80% of the subjects enter late, at any time before they leave."""
    rng = np.random.default_rng(1)
    late = rng.uniform(size=len(data)) < 0.8
    return data.assign(entry=late * data["time"] * rng.uniform(size=len(data)))


def model_of(data: pd.DataFrame, status: str = "status", **options: Any) -> QuantInact:
    """Build the model from its formula, as a user would."""
    terms = " + ".join(data.filter(regex="^x").columns)
    return quantinact(f"Surv(time, {status}) ~ {terms}", data, t0=T0, **options)


def fit(data: pd.DataFrame, n_jobs: int = 1, **options: Any) -> Any:
    """Go from the frame to standard errors."""
    return model_of(data, **options).fit(rng=1, n_jobs=n_jobs, progress=False).bse


def timer(task: Callable[[], Any]) -> Callable[[], float]:
    """Return a function that times a task, by the median of 0.3 s of runs or more."""

    def run() -> float:
        times: list[float] = []
        while sum(times) < 0.3:
            start = time.perf_counter()
            task()
            times.append(time.perf_counter() - start)
        return float(np.median(times))

    return run


def ratios(
    *timers: Callable[[], float], rounds: int = ROUNDS, least: float = LEAST_SECONDS
) -> tuple[float, np.ndarray]:
    """Return the first timer's seconds, and each later one's ratio to it.

    The machine's speed drifts, so they take turns, and these are medians over the rounds.
    """
    start, done = time.perf_counter(), []
    while len(done) < rounds or time.perf_counter() - start < least:
        done.append([each() for each in timers])
    times = np.array(done)
    return float(np.median(times[:, 0])), np.median(times[:, 1:] / times[:, :1], axis=0)


def draw_only(n: int) -> None:
    """Draw the exponentials with NumPy's fastest generator, into one buffer."""
    generator, buffer = np.random.Generator(np.random.SFC64(1)), np.empty(n)
    for _ in range(REPLICATES):
        generator.standard_exponential(out=buffer)


@contextmanager
def running_r(
    data: pd.DataFrame, replicates: int
) -> Iterator[tuple[str, Callable[[], float]]]:
    """Yield R's fastest method and its timer, after checking that the estimates agree."""
    model = model_of(data)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        np.column_stack([data["time"], data["status"], model.exog]).T.tofile(path)
        script = Path(__file__).with_suffix(".R")
        command = ["Rscript", script, path, *model.exog.shape, T0, replicates]
        command += ["sfn"] * ("x_site" in data)
        with Popen(list(map(str, command)), stdin=PIPE, stdout=PIPE, text=True) as r:
            method, *params = r.stdout.readline().split()
            # A level's own median need not be unique, so there only covariates are compared.
            own = slice(-3, None) if "x_site" in data else slice(None)
            ours = model.fit(n_perturb=0).params.to_numpy()
            np.testing.assert_allclose(ours[own], np.double(params)[own], atol=1e-5)

            def timer() -> float:
                print(file=r.stdin, flush=True)
                return float(r.stdout.readline()) * (REPLICATES + 1)

            yield method, timer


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


def _fit_once(n: int, k: int, levels: int, has_entry: bool) -> tuple[float, float]:
    data = dataset(n, k, levels=levels)
    data = with_entry(data) if has_entry else data
    start = time.perf_counter()
    fit(data, entry="entry" if has_entry else None)
    return time.perf_counter() - start, peak_gb()


def peak_gb() -> float:
    """Return the most GB that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def in_new_process(
    task: Callable[..., tuple[float, float]], *args: Any
) -> tuple[float, float]:
    """Return a task's seconds, and the peak GB of a process that does nothing else."""
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        return fresh.submit(task, *args).result()


def alone(
    n: int, k: int, levels: int = 0, has_entry: bool = False
) -> tuple[float, float]:
    """Fit once in a new process. Return the seconds, and its peak GB with the data."""
    return in_new_process(_fit_once, n, k, levels, has_entry)


def dask_megabytes(data: pd.DataFrame, replicates: int) -> float:
    """Return what a fit sends, through the scheduler, to two local workers."""
    import psutil
    from distributed import Client

    model = model_of(data)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(host="127.0.0.1", **options), joblib.parallel_config(backend="dask"):
        before = psutil.net_io_counters().bytes_sent
        model.fit(n_perturb=replicates, rng=1, n_jobs=-1, progress=False)
        return (psutil.net_io_counters().bytes_sent - before) / 1e6


def large_table() -> None:
    """Time and memory of large and of wide fits."""
    cases = [(1_000_000, 10, 0), (10_000_000, 10, 0), (50_000, 4, 200), (50_000, 4, 400)]
    # A child inherits its parent's peak, so peaks are read before this process holds data.
    peaks = [alone(*case)[1] for case in cases]
    late = alone(150_000, 4, 200, has_entry=True)
    million, (growth,) = ratios(
        lambda: alone(*cases[0])[0], lambda: alone(*cases[1])[0], rounds=LONG_ROUNDS
    )
    times = [(million, "", ""), (million * growth, f"{growth:.1f}", "")]
    for n, k, levels in cases[2:]:
        data = dataset(n, k, levels=levels)
        with running_r(data, 20) as (method, in_r):
            ours, (r,) = ratios(timer(partial(fit, data)), in_r, rounds=LONG_ROUNDS)
        times.append((ours, "", f"{r:.1f} ({method}, 20)"))
    rows = []
    for (n, k, levels), peak, (ours, *others) in zip(cases, peaks, times, strict=True):
        shape = f"{n:,} x {k}" + f", and {levels} levels" * bool(levels)
        rows.append([shape, f"{ours:.1f}", f"{peak:.2f}", *others])
    shape = "150,000 x 4, and 200 levels, with entry times"
    rows.append([shape, f"{late[0]:.1f}", f"{late[1]:.2f}", "", ""])
    header = ["Subjects x coefficients", "Seconds", "Peak GB", "Time / a million's"]
    write_table("speed_large", [*header, "R / qinact"], rows)


def rivals_table() -> None:
    """Time each shape against its rivals."""
    rows = []
    for n, k, in_r, in_statsmodels in SHAPES:
        data = dataset(n, k)
        with running_r(data, in_r) as (method, in_r_timer):
            ours, (floor, r, loop) = ratios(
                timer(partial(fit, data)),
                timer(partial(draw_only, n)),
                in_r_timer,
                partial(time_statsmodels, data, in_statsmodels),
            )
        rivals = [f"{r:.0f} ({method}, {in_r})", f"{loop:.0f} ({in_statsmodels})"]
        rows.append([f"{n:,} x {k}", f"{ours:.3f}", *rivals, f"{1 / floor:.1f}"])
    header = ["Subjects x coefficients", "Seconds", "R / qinact", "QuantReg / qinact"]
    write_table("speed", [*header, "qinact / floor"], rows)


def options_table() -> None:
    """Time options and other ways of running against a plain fit."""
    small, large, rng = dataset(10_000, 6), dataset(100_000, 10), np.random.default_rng(1)
    small["centre"] = rng.integers(0, 500, len(small))
    small["weight"] = rng.uniform(0.5, 2, len(small))
    small["cause"] = small["status"] * rng.choice([1, 2], len(small), p=[0.8, 0.2])
    middling = dataset(50_000, 6).assign(centre=rng.integers(0, 2000, 50_000))
    wide = dataset(50_000, 4, levels=200)
    large = with_entry(large)
    cells = [(t0, q) for t0 in (9, 12, 15) for q in (0.25, 0.5, 0.75)]
    formula, paper = model_of(small).formula, dataset(1_665, 4)

    def separately() -> None:
        for t0, q in cells:
            quantinact(formula, small, t0=t0).fit(q, rng=1)

    def as_grid() -> None:
        model_of(small).fit_grid([0.25, 0.5, 0.75], [9, 12, 15], rng=1)

    def fine_grid(n_jobs: int) -> None:
        q, t0 = np.arange(1, 20) / 20, [7, 9, 11, 13, 15]
        model_of(paper).fit_grid(q, t0, rng=1, n_jobs=n_jobs, progress=False)

    def fine_grid_in_processes() -> None:
        with joblib.parallel_config(prefer="processes"):
            fine_grid(2)

    def rounded(step: float, data: pd.DataFrame = large) -> Callable[[], Any]:
        data = data.assign(time=np.floor(data["time"] / step) * step)
        return partial(fit, data, resolution=step, rounding="down")

    drawn = {"rng": 1, "progress": False}
    # For each baseline, what is compared with it.
    groups: list[tuple[str, Callable[[], Any], dict[str, Callable[[], Any]]]] = [
        (
            "plain fit, 10,000 x 6",
            partial(fit, small),
            {
                "Strata": partial(fit, small, censor_strata="x1"),
                "Clusters": partial(fit, small, groups="centre"),
                "Weights": partial(fit, small, weights="weight"),
                "Competing risks": partial(fit, small, status="cause", cause=1),
                "Cox model on all covariates": partial(
                    fit, small, censor_formula=formula.split("~")[1]
                ),
            },
        ),
        ("its nine fits, 10,000 x 6", separately, {"3 x 3 grid": as_grid}),
        (
            "n_jobs=1, 95 cells of 1,665 x 4",
            partial(fine_grid, 1),
            {
                "n_jobs=2": partial(fine_grid, 2),
                "n_jobs=2, in running processes": fine_grid_in_processes,
            },
        ),
        (
            "none, 50,000 x 6",
            partial(fit, middling),
            {"2,000 strata": partial(fit, middling, censor_strata="centre")},
        ),
        (
            "plain fit, 50,000 x 4 and 200 levels",
            partial(fit, wide),
            {
                "fit_mean": lambda: model_of(wide).fit_mean(**drawn),
                "resolution of a month": rounded(1 / 12, wide),
            },
        ),
    ]
    beside_large = {
        "Whole months and 0/1 covariates": partial(
            fit, dataset(100_000, 10, coarse=True)
        ),
        "resolution of a month": rounded(1 / 12),
        "resolution of a year": rounded(1),
        "Entry times, product limit": partial(
            fit, large, entry="entry", censor_formula="~ 1"
        ),
        "Entry times, balanced": partial(fit, large, entry="entry"),
        "Entry times, Cox models": partial(
            fit,
            large,
            entry="entry",
            censor_formula=model_of(large).formula.split("~")[1],
        ),
        "fit_risk": lambda: model_of(large).fit_risk(**drawn),
        "fit_mean": lambda: model_of(large).fit_mean(**drawn),
        "Fit and summary": lambda: model_of(large).fit(**drawn).summary(),
        "n_jobs=2": partial(fit, large, 2),
    }
    groups += [
        ("plain fit, 100,000 x 10", partial(fit, large), {n: t})
        for n, t in beside_large.items()
    ]
    huge = dataset(1_000_000, 10)
    groups.append(
        (
            "n_jobs=1, 1,000,000 x 10",
            partial(fit, huge),
            {"n_jobs=2": partial(fit, huge, 2)},
        )
    )
    rows = []
    for baseline, plain, others in groups:
        _, times = ratios(*map(timer, [plain, *others.values()]))
        rows += [
            [f"{n} / {baseline}", f"{t:.2f}"] for n, t in zip(others, times, strict=True)
        ]
    for replicates in (REPLICATES, 10 * REPLICATES):
        name = f"MB sent under Dask, 100,000 x 10, {replicates:,} replicates"
        rows.append([name, f"{dask_megabytes(large, replicates):.0f}"])
    write_table("speed_options", ["Comparison", "Result"], rows)


def _pooling(n: int, k: int) -> Iterator[list[str]]:
    """Time pooling 20 imputations and printing the result, against fitting them."""
    data, rng = dataset(n, k), np.random.default_rng(1)
    is_known = rng.random(n) > 0.3
    sets = [
        data.assign(x2=data["x2"].where(is_known, rng.normal(size=n))) for _ in range(20)
    ]

    def fit_all() -> list[Any]:
        return [model_of(each).fit(rng=1, progress=False) for each in sets]

    fits = fit_all()
    _, times = ratios(
        timer(fit_all),
        timer(lambda: str(pool(fits).summary())),
        timer(lambda: str(ratio_table(pool(fits)))),
        rounds=LONG_ROUNDS,
    )
    for name, ratio in zip(["summary", "ratio_table"], times, strict=True):
        yield [f"pool and {name} / its 20 fits, {n:,} x {k}", f"{ratio:.3f}"]


def _survey(n: int, k: int, n_strata: int) -> list[str]:
    """Time a survey against a fit with its PSUs as clusters."""
    rng = np.random.default_rng(1)
    data = dataset(n, k).assign(psu=rng.integers(0, 2 * n_strata, n))
    data = data.assign(stratum=data["psu"] // 2, weight=rng.uniform(0.5, 2, n))
    clustered = partial(fit, data, weights="weight", groups="psu")
    _, (ratio,) = ratios(
        timer(clustered), timer(partial(clustered, survey_strata="stratum"))
    )
    return [f"Survey of {n_strata:,} x 2 PSUs / clusters, {n:,} x {k}", f"{ratio:.2f}"]


def _table_once(has_entry: bool, addition: str) -> tuple[float, float]:
    """Describe two groups of a million subjects, whose ages and years all differ."""
    n, rng = 1_000_000, np.random.default_rng(1)
    data = dataset(n, 2).assign(
        age=rng.uniform(40, 85, n), year=rng.uniform(1980, 1995, n)
    )
    data["cause"] = data["status"] * rng.integers(1, 6, n)
    data["sex"] = pd.Categorical.from_codes(rng.integers(0, 2, n), ["female", "male"])
    options: dict[str, Any] = {"t0": 10, "unit": "years", "rng": 1, "progress": False}
    if has_entry:
        data, options["entry"] = with_entry(data), "entry"
    start = time.perf_counter()
    if addition == "population":
        columns = {name: name for name in ("age", "year", "sex")}
        options["population"] = life_table(datasets.load_us_rates(), **columns)
    options |= {"by_cause": True} if addition == "five causes" else {"cause": 1}
    status = "status" if addition in ("population", "") else "cause"
    time_lost(f"Surv(time, {status}) ~ x1", data, **options)
    return time.perf_counter() - start, peak_gb()


def _tables(has_entry: bool, addition: str, baseline: str) -> list[str]:
    """Time an addition to ``time_lost`` against the table without it."""
    peaks = []

    def seconds(which: str) -> float:
        taken, peak = in_new_process(_table_once, has_entry, which)
        peaks.append(peak)
        return taken

    timers = partial(seconds, baseline), partial(seconds, addition)
    _, (ratio,) = ratios(*timers, rounds=LONG_ROUNDS)
    name = f"time_lost with {addition} / {baseline or 'without'}, a million subjects"
    return [name + ", entry times" * has_entry, f"{ratio:.2f}, in {max(peaks):.2f} GB"]


def _averages_once(terms: str, kind: str) -> tuple[float, float]:
    """Return the time of an averaged table, and the peak memory after it, over its fit's."""
    data, start = dataset(100_000, 4, levels=200), time.perf_counter()
    model = quantinact(f"Surv(time, status) ~ {terms}", data, t0=5)
    res = getattr(model, kind)(rng=1, progress=False)
    middle, peak = time.perf_counter(), peak_gb()
    str(ratio_table(res, average="difference"))
    return (time.perf_counter() - middle) / (middle - start), peak_gb() / peak


def averages_table() -> None:
    """Time the averaged table of a factor of 200 levels, in 100,000 rows, against its fit."""
    rows = []
    for name, terms in [
        ("Additive", "x_site + x1 + x2 + x3"),
        ("With a slope for each level", "x_site * x2 + x1 + x3"),
    ]:
        cells = []
        for kind in ("fit_risk", "fit_mean", "fit"):
            runs = [
                in_new_process(_averages_once, terms, kind) for _ in range(LONG_ROUNDS)
            ]
            cells.append("{:.2f}; {:.2f}".format(*np.median(runs, axis=0)))
        rows.append([name, *cells])
    write_table("speed_averages", ["Model", "Risk", "Mean", "Median"], rows)


def designs_table() -> None:
    """Time life tables, causes, pooling and surveys."""
    rows = [_tables(has_entry, "population", "") for has_entry in (False, True)]
    rows.append(_tables(False, "five causes", "one of them"))
    rows += [*_pooling(1_665, 4), *_pooling(10_000, 6)]
    rows += [_survey(1_665, 4, 15), _survey(10_000, 6, 30), _survey(100_000, 10, 1000)]
    write_table("speed_designs", ["Comparison", "Result"], rows)


def _many_groups() -> tuple[float, float]:
    """Describe 200 groups of a million subjects at three horizons."""
    data = dataset(1_000_000, 2, levels=200)
    start = time.perf_counter()
    time_lost("Surv(time, status) ~ x_site", data, t0=[4, 7, 10], rng=1, progress=False)
    return time.perf_counter() - start, peak_gb()


def to_precision(data: pd.DataFrame) -> Callable[[], float]:
    """Return a timer of a fit to the precision. Its length hangs on the seed, so that varies."""
    seeds = count(1)
    options = {"precision": PRECISION, "progress": False}
    return timer(lambda: model_of(data).fit(rng=next(seeds), **options).bse)


def precision_table() -> None:
    """Time fits to a precision, many groups, and two threads in three separate runs."""
    seconds, peak = in_new_process(_many_groups)
    small, large, huge = dataset(1_665, 4), dataset(100_000, 10), dataset(1_000_000, 10)
    with running_r(small, REPLICATES) as (method, in_r):
        _, (r,) = ratios(to_precision(small), in_r)
    r *= (PLAIN_REPLICATES + 1) / (REPLICATES + 1)
    rows = [[f"R ({method}) to 1% / qinact to 1%, 1,665 x 4", f"{r:.0f}"]]
    for data, shape in [(large, "100,000 x 10"), (huge, "1,000,000 x 10")]:
        _, (ratio,) = ratios(timer(partial(fit, data)), to_precision(data))
        rows.append([f"To 1% / the default fit, {shape}", f"{ratio:.2f}"])
    name = "time_lost, a million subjects, 200 groups, 3 horizons"
    rows.append([name, f"{seconds:.0f} s, in {peak:.2f} GB"])
    timers = timer(partial(fit, large)), timer(partial(fit, large, 2))
    runs = ", ".join(f"{ratios(*timers)[1][0]:.2f}" for _ in range(3))
    rows.append(["n_jobs=2 / n_jobs=1, 100,000 x 10, in three runs", runs])
    write_table("speed_precision", ["Comparison", "Result"], rows)


def describe(data: pd.DataFrame, **options: Any) -> Any:
    """Go from the frame to the printed table of two arms, and return its figures."""
    table = time_lost(
        "Surv(time, status) ~ x1", data, t0=TABLE_T0, progress=False, **options
    )
    str(table.summary())
    return table


def _describe_once(n: int) -> tuple[float, float]:
    data, start = dataset(n, 2), time.perf_counter()
    describe(data, precision=PRECISION, rng=1)
    return time.perf_counter() - start, peak_gb()


@contextmanager
def running_survfit(data: pd.DataFrame) -> Iterator[Callable[[], float]]:
    """Yield a timer of R's table, after checking that the restricted means agree."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        data[["time", "status", "x1"]].to_numpy(float).T.tofile(path)
        script = Path(__file__).with_name("speed_survfit.R")
        command = list(map(str, ["Rscript", script, path, len(data), TABLE_T0]))
        with Popen(command, stdin=PIPE, stdout=PIPE, text=True) as r:
            ours = describe(data, n_perturb=0).summary_frame(measures="rmst")["estimate"]
            np.testing.assert_allclose(
                ours, np.double(r.stdout.readline().split()), rtol=1e-6
            )

            def timer() -> float:
                print(file=r.stdin, flush=True)
                return float(r.stdout.readline())

            yield timer


def survfit_table() -> None:
    """Time ``time_lost`` against R's summary of ``survfit``, with the restricted means."""
    sizes = [1_665, 100_000, 300_000, 1_000_000]
    peaks = [in_new_process(_describe_once, n)[1] for n in sizes]
    cases = [
        (f"{n:,}", n, f"{peak:.2f}", 0) for n, peak in zip(sizes, peaks, strict=True)
    ]
    cases.append(("300,000, in whole days", 300_000, "", 365))
    rows = []
    for name, n, peak, steps in cases:
        data, seeds = dataset(n, 2), count(1)
        if steps:
            data["time"] = np.ceil(data["time"] * steps) / steps

        def precise(data: pd.DataFrame = data, seeds: Iterator[int] = seeds) -> None:
            describe(data, precision=PRECISION, rng=next(seeds))

        with running_survfit(data) as in_r:
            seconds, times = ratios(
                in_r,
                timer(partial(describe, data, rng=1)),
                timer(precise),
                timer(partial(describe, data, q=[], precision=PRECISION, rng=1)),
                rounds=LONG_ROUNDS,
            )
        rows.append([name, f"{seconds:.3g}", *(f"{ratio:.2f}" for ratio in times), peak])
    header = ["Subjects", "survfit, seconds", "Default / survfit", "To 1% / survfit"]
    write_table("speed_survfit", [*header, "The same, with q=[]", "Peak GB, to 1%"], rows)


def small_sample_table() -> None:
    """Time a corrected fit and its summary, against the same with plain limits."""
    rows = []
    for n, n_clusters in [(1_665, 30), (100_000, 50)]:
        data = dataset(n, 4).assign(cluster=np.arange(n) % n_clusters)

        def summarise(kind: str, small_sample: bool, data: pd.DataFrame = data) -> None:
            formula = "Surv(time, status) ~ x1 + x2 + x3"
            model = quantinact(formula, data, t0=5, groups="cluster")
            getattr(model, kind)(small_sample=small_sample, rng=1).summary()

        cells = []
        for kind in ("fit_risk", "fit_mean", "fit"):
            timers = (timer(partial(summarise, kind, each)) for each in (False, True))
            seconds, (ratio,) = ratios(*timers)
            cells.append(f"{ratio:.2f} ({seconds:.2g} s)")
        rows.append([f"{n:,}", n_clusters, *cells])
    write_table(
        "speed_small_sample", ["Subjects", "Clusters", "Risk", "Mean", "Median"], rows
    )


if __name__ == "__main__":
    TABLES = {
        "large": large_table,
        "averages": averages_table,
        "designs": designs_table,
        "survfit": survfit_table,
        "small_sample": small_sample_table,
        "precision": precision_table,
    }
    TABLES |= {"rivals": rivals_table, "options": options_table}
    # In this order, so that no other table's memory counts toward a peak.
    for name in sorted(sys.argv[1:] or TABLES, key=list(TABLES).index):
        TABLES[name]()
