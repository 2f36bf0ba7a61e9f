"""The contrasts of ``time_lost`` in two-arm trials: their level, their power and their width.

Times are Weibull, censoring is uniform, and t0 is 5 unless it is the last that both arms reach.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import N_SAMPLES, percent, simulate, write_table

from qinact import QuantInactWarning, datasets, life_table, time_lost

T0, Z = 5.0, 1.959964
REFERENCE = Path(__file__).parents[2] / "tests" / "reference"
# In a trial with a population, half are young and half are old, with these shares of the hazard.
BY_AGE = np.array([0.2, 1.8])
N_HORIZONS = 500


class Trial(NamedTuple):
    """A design. Each arm's cumulative hazard by t0 is t0 times its rate."""

    sizes: tuple[int, int]
    rates: tuple[float, float]
    censoring: tuple[float, float] = (3, 20)
    feature: str = ""

    def cells(self) -> list[str]:
        """Describe it in a table."""
        return [
            ", ".join(f"{size:,}" for size in self.sizes),
            ", ".join(f"{rate:g}" for rate in dict.fromkeys(self.rates)),
            "{:g} to {:g}".format(*self.censoring),
            self.feature or "none",
        ]


CLOSING = (2.1, 5.1)
SHAPES = {"rising hazard": 3, "falling hazard": 0.5}
# The share of the subjects who are there from the start. The others enter by t0 / 2.
ON_TIME = {"delayed entry": 0.3, "thin entry": 0.05}
NULLS = [
    Trial((575, 575), (0.13, 0.13), CLOSING),
    Trial((85, 85), (0.03, 0.03)),
    Trial((500, 60), (0.02, 0.02)),
    Trial((1000, 25), (0.01, 0.01)),
    Trial((30, 30), (0.13, 0.13)),
    Trial((2000, 300), (0.02, 0.02)),
    Trial((1200, 300), (0.13, 0.13), CLOSING),
    Trial((300, 300), (0.13, 0.13), CLOSING, "last t0"),
    Trial((1200, 150), (0.13, 0.13), CLOSING, "rising hazard"),
    Trial((500, 60), (0.04, 0.04), feature="rising hazard"),
    Trial((500, 60), (0.04, 0.04), feature="whole years"),
    *(
        Trial(sizes, (rate, rate), censoring, feature)
        for feature in ("weights", "causes", "population", "delayed entry")
        for sizes, rate, censoring in [
            ((575, 575), 0.13, CLOSING),
            ((500, 60), 0.04, (3, 20)),
        ]
    ),
    Trial((120, 120), (0.03, 0.03), feature="weights"),
    Trial((2000, 300), (0.04, 0.04), feature="weights"),
    Trial((2000, 300), (0.04, 0.04), feature="thin entry"),
    Trial((2500, 500), (0.01, 0.01), feature="alike in fives"),
]
EFFECTS = [
    Trial((575, 575), (0.13, 0.095), CLOSING),
    Trial((330, 330), (0.14, 0.1)),
    Trial((330, 330), (0.14, 0.1), (2.5, 5.5)),
    Trial((330, 330), (0.14, 0.1), CLOSING, "last t0"),
    Trial((450, 450), (0.14, 0.1), CLOSING, "rising hazard"),
    Trial((575, 575), (0.13, 0.09), CLOSING, "delayed entry"),
    Trial((85, 85), (0.06, 0.015)),
    Trial((1000, 1000), (0.003, 0.001)),
    Trial((150, 150), (0.045, 0.02)),
    Trial((30, 30), (0.2, 0.06)),
    Trial((110, 110), (0.06, 0.02), CLOSING),
    *(
        Trial((120, 120), (0.05, 0.015), feature=feature)
        for feature in (*SHAPES, "weights", "causes", "population", "delayed entry")
    ),
]


def sample(rng: np.random.Generator, trial: Trial) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Draw a trial, and return it with the options that its feature needs."""
    n, feature = sum(trial.sizes), trial.feature
    rates = np.repeat(trial.rates, trial.sizes)
    data = pd.DataFrame({"arm": np.repeat([0, 1], trial.sizes)})
    options: dict[str, Any] = {"t0": T0}
    if feature == "population":
        is_old = rng.integers(0, 2, n)
        data["age"], rates = 30 + 45 * is_old, rates * BY_AGE[is_old]
        table = {"age": [0, "70+"], "mx": trial.rates[0] * BY_AGE}
        options |= {"population": life_table(table, age="age"), "unit": "years"}
    hazards = rng.exponential(size=n)
    if (
        feature == "alike in fives"
    ):  # most subjects have the fate of their cluster's first
        data["cluster"], options["groups"] = np.arange(n) // 5, "cluster"
        hazards = np.where(rng.random(n) < 0.8, hazards[5 * data["cluster"]], hazards)
    event = T0 * (hazards / (T0 * rates)) ** (1 / SHAPES.get(feature, 1))
    other = rng.exponential(10, n) if feature == "causes" else np.inf
    end = rng.uniform(*trial.censoring, n)
    data["time"] = np.minimum(np.minimum(event, other), end)
    data["status"] = (data["time"] < end) * np.where(event < other, 1, 2)
    if feature == "causes":
        options["by_cause"] = True
    if feature == "weights":
        data["w"], options["weights"] = rng.lognormal(0, 0.8, n), "w"
    if feature == "whole years":
        data["time"] = np.ceil(data["time"])
    if feature == "last t0":
        options["t0"] = data.groupby("arm")["time"].max().min()
    if feature in ON_TIME:
        data["entry"] = rng.uniform(0, T0 / 2, n) * (rng.random(n) > ON_TIME[feature])
        data, options["entry"] = data[data["entry"] < data["time"]], "entry"
    return data, options


def one(rng: np.random.Generator, trial: Trial) -> np.ndarray:
    """Return seven values for the risk, and seven for the mean. A refused sample gives NaN.

    They say whether a difference is found by plain limits, by default, as a ratio and with
    ``small_sample=True``. Then come the default's width over the plain, and each arm's events.
    """
    data, options = sample(rng, trial)
    options |= {"q": [], "rng": int(rng.integers(2**32)), "progress": False}
    try:
        tables = [
            time_lost("Surv(time, status) ~ arm", data, small_sample=method, **options)
            for method in (None, True)
        ]
    except ValueError:  # nobody in an arm is followed to t0, or at risk for a while
        return np.full((2, 7), np.nan)
    prefix = "excess_" if trial.feature == "population" else ""
    frames = [
        table.contrasts(measures=[f"{prefix}risk", f"{prefix}mean"], test="difference")
        for table in tables
    ]
    frames.append(tables[0].counts)
    if trial.feature == "causes":
        frames = [frame.xs(1, level="cause") for frame in frames]
    default, corrected, counts = frames
    margin = Z * default["difference_se"]
    columns = [
        default["difference"].abs() > margin,
        default["pvalue"] < 0.05,
        (default["ratio_lower"] > 1) | (default["ratio_upper"] < 1),
        corrected["pvalue"] < 0.05,
        (default["difference_upper"] - default["difference_lower"]) / (2 * margin),
    ]
    return np.column_stack([*columns, [counts["events"]] * 2]).astype(float)


def _rows(trials: list[Trial], n_samples: int, seed: int) -> Iterator[list[str]]:
    for i, trial in enumerate(trials):
        runs = simulate(one, n_samples, [seed, i], trial)
        kept = runs[~np.isnan(runs[:, 0, 0])]
        cells = []
        for of_measure in kept.transpose(1, 2, 0):
            plain, default, as_ratio, corrected, widths, *events = of_measure
            rates = [
                percent(each.mean()) for each in (plain, default, as_ratio, corrected)
            ]
            if trial.feature == "population":  # an excess has no ratio
                rates[2] = "n/a"
            cells += [", ".join(rates), f"{np.median(widths):.2f}"]
        counted = ", ".join(f"{each.mean():.0f}" for each in events)
        yield [*trial.cells(), counted, f"{len(kept):,}", *cells]


HEADER = ["Arms", "Rates", "Censoring", "Feature", "Events", "Samples"]
HEADER += ["Risk", "Width", "Mean", "Width"]


def levels_table(seed: int = 61) -> None:
    """Tabulate how often arms that do not differ are found to."""
    write_table("trial_levels", HEADER, list(_rows(NULLS, 2 * N_SAMPLES, seed)))


def power_table(seed: int = 62) -> None:
    """Tabulate how often arms that differ are found to."""
    write_table("trial_power", HEADER, list(_rows(EFFECTS, N_SAMPLES, seed)))


def switches(data: pd.DataFrame, n_horizons: int = N_HORIZONS) -> pd.Series:
    """Return, for each measure, the most that a change of method moves a width between horizons.

    The default's width lies a share of the way from the plain one to the small-sample one. The
    move is what the change in that share does to it, at the later horizon.
    """
    last = data.groupby("arm")["time"].max().min()
    horizons = np.linspace(0, last, n_horizons + 1)[1:]
    widths = []
    for method in (None, False, True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", QuantInactWarning)
            options = {"t0": horizons, "q": [], "rng": 1, "progress": False}
            table = time_lost(
                "Surv(time, status) ~ arm", data, small_sample=method, **options
            )
        own, gaps = table.summary_frame(), table.contrasts()
        by_kind = {
            "own": own["upper"] - own["lower"],
            "difference": gaps["difference_upper"] - gaps["difference_lower"],
        }
        widths.append(
            pd.concat(by_kind, names=["kind"]).unstack(["kind", "group", "measure"])
        )
    default, plain, corrected = widths
    shares = (default - plain) / (corrected - plain)
    moves = (shares.diff() * (corrected - plain) / default).abs()
    return moves.max().groupby(level="measure").max()


def real_trials() -> dict[str, pd.DataFrame]:
    """Return some real data, each with a time, a status and two arms."""
    gbsg, pbc = (pd.read_csv(REFERENCE / f"{name}.csv") for name in ("gbsg", "pbc"))
    rotterdam = datasets.load_rotterdam()
    myeloid = pd.read_csv(REFERENCE / "myeloid.csv")
    columns = {
        "myeloid, by treatment": (myeloid["futime"], myeloid["death"], myeloid["trt"]),
        "gbsg, by hormones": (gbsg["time"], gbsg["status"], gbsg["hormon"]),
        "pbc, by sex": (pbc["time"], pbc["status"] == 2, pbc["sex"]),
        "rotterdam, by chemotherapy": (
            rotterdam["dtime"],
            rotterdam["death"],
            rotterdam["chemo"],
        ),
    }
    return {
        name: pd.DataFrame(dict(zip(["time", "status", "arm"], each, strict=True)))
        for name, each in columns.items()
    }


def switches_table() -> None:
    """Tabulate the largest moves on real data."""
    rows = [
        [name, *map(percent, switches(data)[["risk", "mean"]])]
        for name, data in real_trials().items()
    ]
    write_table("trial_switches", ["Data", "Risk", "Mean"], rows)
