"""Frozen values from reference/make_reference.R."""

import numpy as np
import pytest
from helpers import from_r, real_data
from numpy.testing import assert_allclose

from qinact import datasets, quantinact

# Some cases pool censoring on purpose.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Censoring before t0", "ignore:.*past follow-up"
)

SHORT, ARM = "node_positive + age", "hormon + age"
CASES = {
    "plain": ("years", SHORT, {}),
    "size": ("years", SHORT + " + size", {}),
    "quadratic": ("years", "year + I(year**2)", {}),
    "months": ("months", SHORT, {}),
    "months_pooled": ("months", SHORT, {"ties": "pooled"}),
    "gbsg": ("gbsg", "hormon + age + nodes", {}),
    "strata": ("years", ARM, {"censor_strata": "hormon"}),
    "two_strata": ("years", ARM, {"censor_strata": ["hormon", "meno"]}),
    "cox": ("years", ARM, {"censor_formula": ARM}),
    "months_cox": ("months", SHORT, {"censor_formula": ARM}),
    "months_cox_pooled": ("months", SHORT, {"censor_formula": ARM, "ties": "pooled"}),
    "weights": ("years", SHORT, {"weights": "w"}),
    "all": (
        "years",
        SHORT,
        {"weights": "w", "censor_strata": "hormon", "censor_formula": "age + nodes"},
    ),
    "death": ("pbc", "age + np.log(bili)", {"cause": 2}),
    "clusters": ("years", SHORT, {"groups": "block"}),
}


def model_of(source, terms, options, t0=10):
    if source in ("gbsg", "pbc"):
        data = real_data(source)
    else:
        data = (
            datasets.load_rotterdam().eval("status = death").eval("w = 1 + pid % 7 / 3")
        )
        data["time"] = data["years"] if source == "years" else np.ceil(data["years"] * 12)
        data["block"] = data["pid"] // 30
    return quantinact(f"Surv(time, status) ~ {terms}", data, t0=t0, **options)


@pytest.mark.parametrize("case", [case for case in CASES if case != "clusters"])
def test_estimates_match_survival_and_quantreg(case):
    cells = from_r(case).groupby(["t0", "q"])
    assert len(cells) >= 3
    for (t0, q), expected in cells:
        params = model_of(*CASES[case], t0).fit(q, n_perturb=0).params
        if case == "size":  # patsy puts categorical terms first
            params = params.iloc[[0, 3, 4, 1, 2]]
        # The quadratic's intercept is in the thousands, so its 1e-8 is relative.
        rtol = 1e-8 if case == "quadratic" else 0
        assert_allclose(params, expected["value"], rtol=rtol, atol=1e-8)


def test_the_published_check_values():
    expected = [
        [1.0999316211, 0.4800924031, -0.0048506733],
        [1.6146645471, 0.2250258780, -0.0008106682],
        [1.9100001824, 0.1193241261, 0.0002066728],
    ]
    grid = model_of(*CASES["plain"]).fit_grid([0.25, 0.5, 0.75], n_perturb=0)
    assert_allclose(grid.params, expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("case", ["plain", "strata", "cox", "weights", "clusters"])
def test_standard_errors_match_full_refits_in_r(case):
    # Two SDs of 2,000 draws differ by about 2.3%; this allows three times that.
    bse = model_of(*CASES[case]).fit(n_perturb=2000, rng=1).bse
    assert_allclose(bse, from_r(f"se_{case}")["value"], rtol=0.07)


def test_cox_coefficients_match_coxph():
    assert_allclose(
        model_of(*CASES["cox"]).study.observation(10).censoring.params,
        from_r("coxph")["value"],
        atol=1e-8,
    )


@pytest.mark.parametrize(
    ("case", "options", "df"),
    [
        ("plain", {}, 2),
        ("strata", CASES["strata"][2], 1),
        ("clusters", {"groups": "block"}, 2),
    ],
)
def test_censoring_test_is_coxphs_score_test(case, options, df):
    test = model_of("years", ARM, options).fit(n_perturb=0).censoring_test()
    expected = from_r("censoring_test").set_index("term")["value"][case]
    assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-8), df)


def test_intercept_only_competing_risks_fit_is_the_aalen_johansen_quantile():
    grid = model_of("pbc", "1", {"cause": 2}, 3650).fit_grid(
        [0.25, 0.5, 0.75], n_perturb=0
    )
    assert_allclose(np.exp(grid.params["Intercept"]), from_r("aalen_johansen")["value"])


def test_pooled_ties_give_qregits_estimates(df):
    model = quantinact(
        "Surv(years, death) ~ node_positive + age + meno", df, t0=10, ties="pooled"
    )
    expected = [1.731681322588, 0.229346947239, -0.004161591892, 0.116322689457]
    assert_allclose(model.fit(n_perturb=0).params, expected, rtol=0, atol=1e-9)
