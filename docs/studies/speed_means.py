"""Time fits of the risk and the mean against R's mets, and a grid against its single fits.

Usage: python docs/studies/speed_means.py [mets] [grid]
Needs Linux or macOS, and Rscript with mets.
"""

from __future__ import annotations

# It comes first, since it limits the threads before NumPy loads.
import speed  # isort: skip

import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

import numpy as np
import pandas as pd
from common import write_table

from qinact import quantinact

T0, HORIZONS = 5, np.arange(1, 11) / 2
SHAPES = [(1_665, 4), (10_000, 6), (100_000, 10)]
# Each fit's options, and its rival. mets has no logit link for the mean, so that meets its log.
FITS = {
    "Risk": ({"measure": "risk"}, "risk"),
    "Mean, log": ({"measure": "mean", "link": "log"}, "exp"),
    "Mean, identity": ({"measure": "mean", "link": "identity"}, "lin"),
    "Mean, logit": ({"measure": "mean", "link": "logit"}, "exp"),
}


def model_of(data: pd.DataFrame, t0: float = T0) -> Any:
    """Build the model from its formula, as a user would."""
    terms = " + ".join(data.filter(regex="^x").columns)
    return quantinact(f"Surv(time, status) ~ {terms}", data, t0=t0)


def single(data: pd.DataFrame, measure: str, t0: float = T0, **options: Any) -> Any:
    """Go from the frame to one fit's standard errors."""
    res = getattr(model_of(data, t0), f"fit_{measure}")(progress=False, **options)
    return res.params, res.bse


def grid(data: pd.DataFrame, **options: Any) -> Any:
    """Do the same at ten horizons."""
    return model_of(data).fit_grid(t0=HORIZONS, progress=False, rng=1, **options).bse


def separately(data: pd.DataFrame, **options: Any) -> None:
    """Fit those horizons one by one."""
    for t0 in HORIZONS:
        single(data, t0=t0, rng=1, **options)


@contextmanager
def running_mets(data: pd.DataFrame) -> Iterator[Callable[[str], float]]:
    """Yield a timer of mets' models, after checking that the risks' estimates agree."""
    columns = ["time", "status", *data.filter(regex="^x")]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data"
        data[columns].to_numpy(float).T.tofile(path)
        script = Path(__file__).with_name("speed_mets.R")
        command = map(str, ["Rscript", script, path, len(data), len(columns) - 2, T0])
        with Popen(list(command), stdin=PIPE, stdout=PIPE, text=True) as r:

            def ask(model: str) -> np.ndarray:
                print(model, file=r.stdin, flush=True)
                return np.double(r.stdout.readline().split())

            ours = single(data, "risk", rng=1)[0]
            np.testing.assert_allclose(ours, ask("risk")[1 : 1 + len(ours)], atol=1e-4)
            yield lambda model: ask(model)[0]


def mets_table() -> None:
    """Time each fit to a precision, and by default, against mets."""
    rows = []
    for n, k in SHAPES:
        data, seeds = speed.dataset(n, k), count(1)
        cells = []
        with running_mets(data) as in_r:
            for options, rival in FITS.values():

                def precise(
                    data: pd.DataFrame = data, seeds: Any = seeds, options: Any = options
                ) -> None:
                    single(data, precision=speed.PRECISION, rng=next(seeds), **options)

                default = partial(single, data, rng=1, **options)
                _, times = speed.ratios(
                    partial(in_r, rival),
                    speed.timer(precise),
                    speed.timer(default),
                    least=5,
                )
                cells.append(f"{1 / times[0]:.1f} ({1 / times[1]:.1f})")
        rows.append([f"{n:,} x {k}", *cells])
    write_table("speed_mets", ["Subjects x coefficients", *FITS], rows)


def _grid_once(n: int) -> tuple[float, float]:
    grid(speed.dataset(n, 10), measure="mean", link="identity")
    return 0, speed.peak_gb()


def grid_table() -> None:
    """Time ten horizons against their average fit and their last, and show their memory."""
    sizes = [100_000, 200_000, 400_000]
    peaks = [speed.in_new_process(_grid_once, n)[1] for n in sizes]
    rows = []
    for n, k in SHAPES:
        data = speed.dataset(n, k)
        cells = []
        for options, _ in FITS.values():
            ten = speed.timer(partial(grid, data, **options))
            apart = speed.timer(partial(separately, data, **options))
            last = speed.timer(partial(single, data, rng=1, **options))
            _, times = speed.ratios(ten, apart, last, rounds=speed.LONG_ROUNDS, least=5)
            cells.append(f"{len(HORIZONS) / times[0]:.1f} ({1 / times[1]:.1f})")
        rows.append([f"{n:,} x {k}", *cells])
    write_table("speed_horizons", ["Subjects x coefficients", *FITS], rows)
    header = ["Subjects", *(f"{n:,}" for n in sizes)]
    write_table(
        "speed_horizons_memory", header, [["Peak GB", *(f"{p:.2f}" for p in peaks)]]
    )


if __name__ == "__main__":
    TABLES = {"grid": grid_table, "mets": mets_table}
    # In this order, so that no other table's memory counts toward a peak.
    for name in sorted(sys.argv[1:] or TABLES, key=list(TABLES).index):
        TABLES[name]()
