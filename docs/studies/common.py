"""What the studies share: running samples in parallel, and writing tables."""

from __future__ import annotations

import csv
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from joblib import Parallel, delayed

from qinact import QuantInactWarning

RESULTS = Path(__file__).parent / "results"
N_SAMPLES = 1000


def simulate(
    one: Callable[..., Any],
    n_samples: int,
    seed: Sequence[int],
    *args: Any,
    n_jobs: int = -1,
) -> np.ndarray:
    """Stack ``one(rng, *args)`` over samples, each with its own generator.

    Every sample counts, including those on which a fit would warn.
    """
    tasks = (delayed(_quietly)(one, [*seed, i], *args) for i in range(n_samples))
    return np.array(Parallel(n_jobs)(tasks))


def _quietly(one: Callable[..., Any], seed: list[int], *args: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QuantInactWarning)
        return one(np.random.default_rng(seed), *args)


@contextmanager
def listening() -> Iterator[list[str]]:
    """Collect the text of qinact's warnings, which the list holds on leaving."""
    heard: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QuantInactWarning)
        yield heard
    heard += [str(w.message) for w in caught if w.category is QuantInactWarning]


def percent(rate: float) -> str:
    """Write a share as a percentage."""
    return f"{100 * rate:.1f}"


def write_table(name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a table, and save it for the manual to include."""
    with (RESULTS / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    for row in [header, *rows]:
        print(" | ".join(map(str, row)), flush=True)
