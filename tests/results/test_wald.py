import numpy as np
import pytest
import tails
from helpers import FORMULA, real_data
from numpy.testing import assert_allclose

from qinact import QuantInactWarning, quantinact

pytestmark = pytest.mark.filterwarnings("ignore:Censoring before", "ignore:.*past follow")


def fit(terms, df, **options):
    df = df.assign(years=df["years"] + df["pid"] * 1e-7)  # no ties, so the same draws
    return quantinact(f"Surv(years, death) ~ {terms}", df, t0=5, **options).fit(rng=1)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_a_joint_test_does_not_depend_on_units(df, unit):
    a, b = (fit("age + pgr", df.assign(pgr=df["pgr"] * u)) for u in (1, unit))
    expected = a.params[1:] @ np.linalg.solve(a.cov_params().iloc[1:, 1:], a.params[1:])
    assert b.wald_test("age, pgr", scalar=True).statistic == pytest.approx(expected)
    assert b.f_test("age, pgr").fvalue == pytest.approx(expected / 2)
    assert b.wald_test(
        "age, pgr", scalar=True, cov_p=b.cov_params()
    ).statistic == pytest.approx(expected)


def test_a_raw_cubic_in_calendar_year_keeps_its_degrees_of_freedom(df):
    raw, centred = (
        fit("y + I(y**2) + I(y**3)", df.assign(y=df["year"] - shift))
        for shift in (0, 1985)
    )
    a, b = (res.wald_test(np.eye(4)[1:], scalar=True) for res in (raw, centred))
    assert (a.statistic, a.df_denom) == (pytest.approx(b.statistic, rel=1e-5), 3)
    at_1985 = raw.t_test(1985.0 ** np.arange(4))
    assert np.squeeze(at_1985.sd) == pytest.approx(centred.bse["Intercept"], rel=1e-5)


def test_a_repeated_constraint_is_counted_once(res):
    with pytest.warns(QuantInactWarning, match="Only 1 of the 2"):
        test = res.wald_test("age, 2 * age", scalar=True)
    assert (test.statistic, test.df_denom) == (pytest.approx(res.tvalues["age"] ** 2), 1)


def test_too_few_replicates_for_a_joint_test_warn(df):
    res = quantinact(FORMULA, df, t0=10).fit(n_perturb=25, rng=1)
    with pytest.warns(QuantInactWarning, match="25 replicates.*n_perturb=200"):
        res.wald_test_terms()


@pytest.mark.filterwarnings("ignore:At t0=6")
def test_plain_joint_tests_on_a_thin_tail_warn():
    data = tails.cohort(np.random.default_rng(0), "heavy censoring", 300, 0.1)
    res = quantinact(tails.FORMULA, data, t0=6).fit(0.1, small_sample=False, rng=1)
    with pytest.warns(QuantInactWarning, match="joint Wald test of 3"):
        res.wald_test(tails.SLOPES)
    with pytest.warns(QuantInactWarning, match="joint score test of 3"):
        res.score_test()
    assert "joint score test" in " ".join(str(res.summary()).split())


def test_a_covariate_that_varies_in_few_clusters_has_few_degrees_of_freedom(df):
    df["centre"] = df["pid"] % 60
    model = quantinact(
        "Surv(years, death) ~ arm",
        df.assign(arm=df["centre"] < 4),
        t0=10,
        groups="centre",
    )
    # Welch's, for the means of 4 and 56 equal clusters.
    welch = (1 / 4 + 1 / 56) ** 2 / (1 / 4**2 / 3 + 1 / 56**2 / 55)
    assert model.fit_risk(rng=1).t_test([0, 1]).df_denom == pytest.approx(welch, rel=0.05)


def test_a_plain_contrast_of_a_partly_corrected_fit_has_the_summarys_p_and_limits():
    data = real_data("gbsg")
    formula = "Surv(time, status) ~ hormon + nodes"
    res = quantinact(formula, data, t0=1461).fit_mean(rng=1)
    test = res.t_test("hormon = 0")
    assert res.use_t and np.isinf(test.df_denom)
    assert_allclose(test.pvalue, res.pvalues["hormon"])
    assert_allclose(test.conf_int()[0], res.conf_int().loc["hormon"])
