import os
import sys

# The tests already run in several processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

import pytest
from helpers import FORMULA
from hypothesis import settings

from qinact import datasets, quantinact

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def df():
    return datasets.load_rotterdam()


@pytest.fixture(scope="session")
def res():
    return quantinact(FORMULA, datasets.load_rotterdam(), t0=10).fit(rng=1)


@pytest.fixture(scope="session")
def grid():
    model = quantinact(FORMULA, datasets.load_rotterdam(), t0=10)
    return model.fit_grid([0.25, 0.5, 0.75], [5, 8, 10], rng=1)
