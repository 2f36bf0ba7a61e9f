"""``time_lost`` at its limits of size."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from qinact import time_lost


def sites(n, n_sites):
    rng = np.random.default_rng(0)
    time, status = rng.exponential(8, n), 1 * (rng.random(n) < 0.8)
    return pd.DataFrame({"time": time, "status": status, "site": np.arange(n) % n_sites})


def peak(data, **options):
    tracemalloc.start()
    try:
        time_lost("Surv(time, status) ~ C(site)", data, n_perturb=10, rng=1, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("is_survey", [False, True])
def test_memory_does_not_grow_with_rows_times_groups(is_survey):
    n = 100_000
    psus = np.arange(n) // 1000
    options = {"groups": psus, "survey_strata": psus // 2} if is_survey else {}
    few, many = (peak(sites(n, count), t0=5, **options) for count in (2, 200))
    assert many - few < n * 200 * 8 / 4  # a quarter of one dummy design


def test_too_many_groups_or_horizons_are_refused_with_the_limit():
    with pytest.raises(ValueError, match="201 groups, past the limit of 200"):
        time_lost("Surv(time, status) ~ C(site)", sites(1000, 201), t0=5)
    with pytest.raises(ValueError, match="40,000,000 rows times horizons.*up to 400"):
        time_lost("Surv(time, status) ~ 1", sites(100_000, 1), t0=np.linspace(1, 5, 401))
