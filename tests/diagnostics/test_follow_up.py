"""Nothing after t0 matters, and a t0 that some cannot reach is warned of."""

import re

import horizons
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qinact import QuantInactWarning, quantinact

quiet = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
OPTIONS = [
    {},
    {"censor_strata": "arm", "weights": "w", "ties": "pooled"},
    {"censor_formula": "x + arm"},
    {"censor_formula": "x", "censor_strata": "arm", "groups": "centre", "weights": "w"},
    {"censor_formula": "x", "resolution": 0.5, "rounding": "down"},
]


def staggered(t0, **options):
    data = horizons.cohort(
        np.random.default_rng(0), drop_out=options.pop("drop_out", True)
    )
    return quantinact("Surv(time, status) ~ enrolled", data, t0=t0, **options)


@quiet
@pytest.mark.parametrize("options", OPTIONS)
@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_nothing_after_t0_changes_an_estimate_or_a_weight(options, seed):
    rng, n = np.random.default_rng(seed), 150
    data = {
        "time": np.ceil(rng.exponential(12, n)) / 2,
        "status": rng.integers(0, 3, n),
        "x": rng.normal(size=n),
        "arm": rng.integers(0, 2, n),
        "w": rng.uniform(1, 3, n),
        "centre": np.arange(n) // 3,
    }
    after = data["time"] > 6
    other = data | {
        "time": np.where(after, 6 + rng.integers(1, 4, n) / 2, data["time"]),
        "status": np.where(after, rng.integers(0, 3, n) * (seed % 2), data["status"]),
    }
    a, b = (
        quantinact("Surv(time, status) ~ x", d, t0=6, cause=1, **options).fit(n_perturb=0)
        for d in (data, other)
    )
    assert_allclose(a.ipcw, b.ipcw, atol=1e-9)
    assert_allclose(a.params, b.params, atol=1e-8)


def test_a_level_with_no_censoring_before_t0_gets_weights_of_one(df):
    safe = (df["pid"] % 3 == 0) & ((df["death"] == 1) | (df["years"] > 10))
    cox, rest = (
        quantinact("Surv(years, death) ~ 1", d, t0=10, censor_formula=f).fit(rng=1)
        for d, f in [(df.assign(safe=safe), "safe + age"), (df[~safe], "age")]
    )
    assert_allclose(cox.ipcw[safe & (cox.ipcw > 0)], 1, atol=1e-8)
    assert_allclose(cox.ipcw[~safe], rest.ipcw, atol=1e-7)


@quiet
@pytest.mark.parametrize("t0", [0.5, 0.75, 1, 1.5, 2])
def test_a_handful_of_censorings_is_no_error_and_changes_little(df, t0):
    assert ((df["death"] == 0) & (df["years"] < t0)).sum() < 25
    cox, plain = (
        quantinact("Surv(years, death) ~ 1", df, t0=t0, censor_formula=f).fit(rng=1)
        for f in ("age + size + nodes + pgr + er + hormon", None)
    )
    assert_allclose(cox.params, plain.params, atol=0.25 * plain.bse.iloc[0])
    assert_allclose(cox.bse, plain.bse, rtol=0.1)


@quiet
@pytest.mark.parametrize("drop_out", [True, False])
@pytest.mark.parametrize("formula", ["~ enrolled", None])
@pytest.mark.parametrize("t0", [8, 10])
def test_subjects_who_cannot_reach_t0_are_named_with_a_horizon(t0, formula, drop_out):
    with pytest.warns(QuantInactWarning, match="subjects with 'enrolled' above") as heard:
        staggered(t0, censor_formula=formula, drop_out=drop_out).fit(n_perturb=20, rng=1)
    text = " ".join(str(each.message) for each in heard)
    assert float(re.search(r"above ([\d.]+):", text)[1]) == pytest.approx(
        14 - t0, abs=0.05
    )
    assert 5.9 <= float(re.search(r"at most ([\d.]+),", text)[1]) <= 6.1


def test_a_horizon_that_all_can_reach_brings_no_warning():
    res = staggered(5.5, censor_formula="~ enrolled").fit(rng=1)
    assert "Warning" not in str(res.summary())


def test_clearly_dependent_censoring_warns_from_the_fit(df):
    with pytest.warns(QuantInactWarning, match="censoring test, p < 0.001"):
        res = quantinact("Surv(years, death) ~ hormon", df, t0=10).fit(rng=1)
    assert str(res.summary()).count("Warning") == 1
