"""Limits and joint tests with few clusters, or with few events.

Times are Weibull, and the arm lowers the hazard. No other covariate has an effect, so the model
of every measure is right. Subjects of a cluster are tied by a normal copula, which leaves each
one's distribution as it is. Every fit counts, whether or not it warns.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from common import N_SAMPLES, listening, percent, simulate, write_table
from scipy import special, stats

from qinact import quantinact, time_lost

T0, SHAPE, SCALE, HAZARD_RATIO = 5, 1.3, 6.0, 0.65
CORRELATION, CLUSTER_SIZE, UNEVEN = 0.15, 20, 0.8
# The share of subjects who are seen to have the event by t0.
SEEN = 0.39
Z = stats.norm.isf(0.025)
MEASURES: dict[Any, str] = {"risk": "risk", "mean": "mean", 0.5: "median"}
# The mean's other links, which also serve as the names of measures.
LINKS = {"identity": np.asarray, "logit": lambda mean: special.logit(mean / T0)}


def cohort(rng: np.random.Generator, cluster: np.ndarray) -> pd.DataFrame:
    """Draw the subjects of some clusters, of which every other one is treated."""
    n, arm = len(cluster), cluster % 2
    shared = np.sqrt(CORRELATION) * rng.normal(size=n)[cluster]
    latent = shared + np.sqrt(1 - CORRELATION) * rng.normal(size=n)
    time = SCALE * (-stats.norm.logsf(latent) / HAZARD_RATIO**arm) ** (1 / SHAPE)
    censoring = rng.uniform(0, 16, n)
    columns = {
        "event": time,
        "time": np.minimum(time, censoring),
        "status": time <= censoring,
        "arm": arm,
        "normal": rng.normal(size=n),
        "binary": rng.integers(0, 2, n),
        "skewed": rng.lognormal(size=n),
        "cluster": cluster,
    }
    return pd.DataFrame(columns)


def clustered(rng: np.random.Generator, n_clusters: int, sigma: float) -> pd.DataFrame:
    """Draw clusters whose sizes are lognormal."""
    sizes = CLUSTER_SIZE * rng.lognormal(-(sigma**2) / 2, sigma, n_clusters)
    return cohort(rng, np.arange(n_clusters).repeat(np.ceil(sizes).astype(int)))


def truth(measure: Any, t0: float = T0) -> np.ndarray:
    """Return each arm's risk, mean time lost or quantile of it."""
    scale = SCALE / HAZARD_RATIO ** (np.arange(2) / SHAPE)
    hazard = (t0 / scale) ** SHAPE
    risk = -np.expm1(-hazard)
    if measure == "risk":
        return risk
    if measure == "mean" or measure in LINKS:
        lived = special.gamma(1 + 1 / SHAPE) * special.gammainc(1 / SHAPE, hazard)
        return t0 - scale * lived
    return t0 - scale * (-np.log1p(-(1 - measure) * risk)) ** (1 / SHAPE)


def true_slope(measure: Any) -> float:
    """Return the arm's coefficient."""
    link = LINKS.get(measure, special.logit if measure == "risk" else np.log)
    control, treated = link(truth(measure))
    return treated - control


def fitted(model: Any, measure: Any, **options: Any) -> Any:
    """Fit one measure."""
    if measure in LINKS:
        return model.fit_mean(link=measure, progress=False, **options)
    if isinstance(measure, str):
        return getattr(model, f"fit_{measure}")(progress=False, **options)
    return model.fit(measure, progress=False, **options)


def model_of(data: pd.DataFrame, terms: list[str], **options: Any) -> Any:
    """Return the model with these terms."""
    return quantinact(f"Surv(time, status) ~ {' + '.join(terms)}", data, t0=T0, **options)


def one_fit(rng: np.random.Generator, model: Any, measure: Any) -> np.ndarray:
    """Return the figures of :func:`describe`, for the default and for plain limits."""
    true, terms = np.array([true_slope(measure), 0, 0]), model.exog_names[1:]
    try:
        with listening() as heard:
            res = fitted(model, measure, rng=rng)
    except ValueError:
        return np.full(14, np.nan)
    lower, upper = res.conf_int().loc[terms].to_numpy().T
    gaps = res.params[terms].to_numpy() - true
    plain = res.perturbed_params[terms].cov().to_numpy()
    margins = Z * np.sqrt(np.diag(plain))
    wald = res.wald_test((np.eye(4)[1:], true), scalar=True).pvalue
    score = np.nan
    if not isinstance(measure, str):
        score = res.score_test(dict(zip(terms, true, strict=True))).pvalue
    return np.r_[
        (lower <= true) & (true <= upper),
        np.abs(gaps) <= margins,
        (upper - lower)[0] / (2 * margins[0]),
        res.pvalues["arm"] < 0.05,
        abs(res.params["arm"]) > margins[0],
        bool(heard),
        wald < 0.05,
        score < 0.05,
        gaps @ np.linalg.solve(plain, gaps) > stats.chi2.isf(0.05, 3),
        np.isnan(wald),
    ]


def one_table(rng: np.random.Generator, data: pd.DataFrame) -> np.ndarray:
    """Return, for each measure, the same figures of the arms' difference and ratio."""
    seed = int(rng.integers(2**32))
    frames = []
    for small_sample in (False, None):
        try:
            with listening() as heard:
                table = time_lost(
                    "Surv(time, status) ~ arm",
                    data,
                    t0=T0,
                    q=0.5,
                    groups="cluster",
                    small_sample=small_sample,
                    rng=seed,
                    progress=False,
                )
        except ValueError:
            return np.full((3, 8), np.nan)
        frames.append(table.contrasts(test="difference"))
    control, treated = np.transpose([truth(measure) for measure in MEASURES])
    true = {"difference": treated - control, "ratio": treated / control}
    plain, default = frames
    covers = [
        (frame[f"{what}_lower"] <= value) & (value <= frame[f"{what}_upper"])
        for frame in (default, plain)
        for what, value in true.items()
    ]
    widths = [f["difference_upper"] - f["difference_lower"] for f in (default, plain)]
    powers = [frame["pvalue"] < 0.05 for frame in (default, plain)]
    return np.column_stack([*covers, widths[0] / widths[1], *powers, [bool(heard)] * 3])


def with_clusters(rng: np.random.Generator, n_clusters: int, sigma: float) -> np.ndarray:
    """Return a row for each measure: the figures of its fit, and then those of its contrast."""
    data = clustered(rng, n_clusters, sigma)
    model = model_of(data, ["arm", "normal", "binary"], groups="cluster")
    fits = [one_fit(rng, model, each) for each in MEASURES]
    return np.hstack([fits, one_table(rng, data)])


def with_few_events(rng: np.random.Generator, n_events: int, measure: Any) -> np.ndarray:
    """Return the figures of one fit of independent subjects."""
    data = cohort(rng, np.arange(round(n_events / SEEN)))
    return one_fit(rng, model_of(data, ["arm", "normal", "skewed"]), measure)


def describe(runs: np.ndarray, n_covered: int) -> list[str]:
    """Write the coverages, the width, the power and the share that warn. Plain ones follow."""
    means = list(map(percent, np.nanmean(runs, axis=0)))
    covered = [f"{means[j]} ({means[j + n_covered]})" for j in range(n_covered)]
    width, (power, plain_power, warns) = 2 * n_covered, means[2 * n_covered + 1 :][:3]
    return [
        *covered,
        f"{np.nanmedian(runs[:, width]):.2f}".replace("inf", "\N{INFINITY}"),
        f"{power} ({plain_power})",
        warns,
    ]


def joint_tests(runs: np.ndarray, measure: Any) -> list[str]:
    """Write how often each joint test rejects, and how often Wald's has no p-value."""
    wald, score, plain, untestable = map(percent, np.nanmean(runs[:, 10:14], axis=0))
    return [f"{wald} ({plain})", untestable, "" if isinstance(measure, str) else score]


FIGURES = ["Width", "Power", "Warns"]
JOINT = ["Wald", "No p", "Score"]


def clusters_tables(seed: int = 64, n_samples: int = N_SAMPLES, n_jobs: int = -1) -> None:
    """Tabulate fits, and contrasts of ``time_lost``, from 10 to 80 clusters."""
    of_fits, of_tables = [], []
    for i, (size, sigma) in enumerate(product((10, 20, 40, 80), (0, UNEVEN))):
        runs = simulate(with_clusters, n_samples, [seed, i], size, sigma, n_jobs=n_jobs)
        for j, (measure, name) in enumerate(MEASURES.items()):
            stub = [f"{size} {'uneven' if sigma else 'even'}", name]
            fits, tables = np.hsplit(runs[:, j], [14])
            of_fits.append([*stub, *describe(fits, 3), *joint_tests(fits, measure)])
            of_tables.append([*stub, *describe(tables, 2)])
        print(size, sigma, "refused:", np.isnan(runs[:, :, [0, 14]]).sum(axis=0).ravel())
    stub = ["Clusters", "Measure"]
    write_table("clusters", [*stub, "Arm", "Normal", "0/1", *FIGURES, *JOINT], of_fits)
    write_table("cluster_contrasts", [*stub, "Difference", "Ratio", *FIGURES], of_tables)


def events_table(seed: int = 61, n_samples: int = N_SAMPLES, n_jobs: int = -1) -> None:
    """Tabulate fits of independent subjects, from 30 to 360 events."""
    rows = []
    cases = product(("mean", 0.05, 0.1, 0.5, 0.9), (30, 60, 120, 360))
    for i, (measure, size) in enumerate(cases):
        runs = simulate(
            with_few_events, n_samples, [seed, i], size, measure, n_jobs=n_jobs
        )
        name = measure if isinstance(measure, str) else f"q = {measure}"
        rows.append([name, size, *describe(runs, 3), *joint_tests(runs, measure)])
        print(name, size, "refused:", np.isnan(runs[:, 0]).sum())
    header = ["Measure", "Events", "Arm", "Normal", "Skewed", *FIGURES, *JOINT]
    write_table("few_events", header, rows)


def with_link(rng: np.random.Generator, design: str) -> np.ndarray:
    """Return the figures of a fit with each of the mean's other links."""
    size, what = design.split(maxsplit=1)
    if what == "events":
        data, options = cohort(rng, np.arange(round(int(size) / SEEN))), {}
    else:
        data, options = clustered(rng, int(size), UNEVEN), {"groups": "cluster"}
    model = model_of(data, ["arm", "normal", "skewed"], **options)
    return np.array([one_fit(rng, model, link) for link in LINKS])


def links_table(seed: int = 65, n_samples: int = N_SAMPLES) -> None:
    """Tabulate the identity and logit links, with few events and with few clusters."""
    rows = []
    for i, design in enumerate(["30 events", "120 events", "10 uneven clusters"]):
        runs = simulate(with_link, n_samples, [seed, i], design)
        for link, own in zip(LINKS, runs.swapaxes(0, 1), strict=True):
            rows.append([design, link, *describe(own, 3), joint_tests(own, link)[0]])
        print(design, "refused:", np.isnan(runs[:, :, 0]).sum(axis=0))
    header = ["Design", "Link", "Arm", "Normal", "Skewed", *FIGURES, "Wald"]
    write_table("links", header, rows)


OPTIONS: dict[str, dict[str, Any]] = {
    "sampling weights": {"weights": "weight"},
    "Cox weights": {"censor_formula": "~ arm + normal"},
    "delayed entry": {"entry": "entry"},
    "tied times": {},
    "rounded times": {"resolution": 0.25, "rounding": "down"},
    "no clusters": {"groups": None},
}


def with_option(rng: np.random.Generator, option: str) -> np.ndarray:
    """Say, for each measure, whether a coefficient, a prediction and an average are covered.

    Last comes the band over the two quantiles.
    """
    data = clustered(rng, 20, UNEVEN)
    n = len(data)
    if option == "sampling weights":
        data["weight"] = rng.lognormal(0, 0.5, n)
    elif option == "Cox weights":
        end = rng.exponential(20 * np.exp(-0.6 * data["arm"] - 0.4 * data["normal"]))
        data = data.assign(
            time=np.minimum(data["event"], end), status=data["event"] <= end
        )
    elif option == "delayed entry":
        data["entry"] = rng.uniform(-2, 2, n).clip(0)
        data = data[data["entry"] < data["time"]]
    elif option == "tied times":
        data["time"] = np.floor(data["time"] * 24) / 24 + 1 / 48
    elif option == "rounded times":
        data["time"] = np.floor(data["time"] * 4) / 4
    else:
        data = cohort(rng, np.arange(round(120 / SEEN)))
    model = model_of(data, ["arm", "normal"], **{"groups": "cluster"} | OPTIONS[option])
    drawn = {"n_perturb": 200, "rng": rng, "progress": False}
    try:
        grid = model.fit_grid([0.1, 0.5], **drawn)
        fits = [
            model.fit_risk(**drawn),
            model.fit_mean(**drawn),
            grid[T0, 0.5],
            grid[T0, 0.1],
        ]
    except ValueError:
        return np.full(13, np.nan)
    found = []
    for measure, res in zip([*MEASURES, 0.1], fits, strict=True):
        control, treated = truth(measure)
        average = res.compare_average({"arm": 1}, {"arm": 0})
        limits = [
            res.t_test("arm").conf_int()[0],
            res.get_prediction({"arm": [1], "normal": [0]}).conf_int()[0],
            average[["difference_lower", "difference_upper"]].iloc[0],
        ]
        true = true_slope(measure), treated, treated - control
        found += [low <= t <= high for (low, high), t in zip(limits, true, strict=True)]
    band, path = grid.conf_band("arm"), list(map(true_slope, grid.q))
    return np.array(
        [*found, all((band["lower"] <= path) & (path <= band["upper"]))], float
    )


def options_table(seed: int = 63, n_samples: int = N_SAMPLES // 2) -> None:
    """Tabulate 20 uneven clusters with each option, and 120 events with no clusters."""
    rows = []
    for i, option in enumerate(OPTIONS):
        runs = simulate(with_option, n_samples, [seed, i], option)
        rates = np.split(np.nanmean(runs, axis=0), range(3, 13, 3))
        rows.append([option, *(", ".join(map(percent, each)) for each in rates)])
        print(option, "refused:", np.isnan(runs[:, 0]).sum())
    header = ["Design", "Risk", "Mean", "Median", "q = 0.1", "Band"]
    write_table("small_sample_options", header, rows)
