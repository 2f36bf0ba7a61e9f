"""The difference between groups as a curve over t0, with its band and its test."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from qinact import datasets, life_table, pool, quantinact, time_lost

pytestmark = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
DF = datasets.load_rotterdam()[::2].assign(
    cause=lambda df: df["death"] * (2 - df["recur"]),
    years=lambda df: df["years"] + df["pid"] * 1e-7,  # so that no tie orders the draws
)
HORIZONS = [1, 3, 5, 8]
LIMITS = ["difference_lower", "difference_upper"]


def table(terms="size", data=DF, status="death", **options):
    options = {"t0": HORIZONS, "q": 0.5, "n_perturb": 199, "rng": 1} | options
    return time_lost(f"Surv(years, {status}) ~ {terms}", data, **options)


@pytest.fixture(scope="module")
def by_cause():
    population = life_table(datasets.load_us_rates(), age="age", sex="sex", year="year")
    data = DF.assign(sex="female")
    return table(
        data=data, status="cause", by_cause=True, population=population, unit="years"
    )


def test_a_band_is_that_of_a_saturated_grid():
    options = {"t0": HORIZONS, "small_sample": False, "n_perturb": 199, "rng": 1}
    model = quantinact("Surv(years, death) ~ meno", DF, t0=8, censor_strata="meno")
    grid = model.fit_grid(measure="mean", link="identity", **options)
    arms = table("meno", **options)
    assert_allclose(arms.conf_band("mean"), grid.conf_band("meno"))
    assert_allclose(arms.conf_band("rmst"), -grid.conf_band("meno").iloc[:, [0, 2, 1]])
    assert arms.test_zero("mean").statistic == pytest.approx(
        grid.test_zero("meno").statistic
    )


@pytest.mark.parametrize(
    "measure", ["risk", "mean", "q0.5", "excess_mean", "expected_risk"]
)
def test_a_band_holds_the_pointwise_limits_for_any_measure_or_cause(by_cause, measure):
    band = by_cause.conf_band(measure)
    pointwise = by_cause.contrasts(measures=measure).droplevel("measure")
    assert band.index.equals(pointwise.index)
    assert_allclose(band["estimate"], pointwise["difference"])
    assert not (band["lower"] > pointwise["difference_lower"]).any()
    assert not (band["upper"] < pointwise["difference_upper"]).any()
    assert (band["upper"] > pointwise["difference_upper"]).any()


@pytest.mark.parametrize("options", [{}, {"groups": DF["pid"] % 12}, {"precision": 0.02}])
@pytest.mark.parametrize("measure", ["risk", "mean", "q0.5"])
def test_the_band_leaves_zero_just_at_the_tests_p_value(measure, options):
    arms = table("hormon", **options)
    pvalue = arms.test_zero(measure).pvalue
    for alpha, is_clear in [(pvalue * 1.001, True), (pvalue * 0.999, False)]:
        band = arms.conf_band(measure, alpha)
        assert ((band["lower"] > 0) | (band["upper"] < 0)).any() == is_clear


def test_a_band_to_a_precision_has_the_normal_critical_value_of_few_replicates():
    arms = table(
        "meno", t0=[3, 8], small_sample=False, n_perturb=None, precision=0.01, q=[]
    )
    band, pointwise = arms.conf_band(), arms.contrasts(measures="mean")
    multiple = (
        (band["upper"] - band["estimate"]) / pointwise["difference_se"].values
    ).iloc[0]
    model = quantinact("Surv(years, death) ~ meno", DF, t0=8, censor_strata="meno")
    grid = model.fit_grid(
        measure="mean", link="identity", t0=[3, 8], precision=0.01, rng=2
    )
    r = np.corrcoef([grid[t0].perturbed_params["meno"] for t0 in (3, 8)])
    normal = stats.multivariate_normal(cov=r)
    exact = optimize.brentq(
        lambda z: normal.cdf([z, z], lower_limit=[-z, -z]) - 0.95, 1, 4
    )
    assert multiple == pytest.approx(exact, rel=0.03)


def test_one_horizon_has_its_pointwise_limits_and_p_value():
    arms = table("hormon", t0=5)
    pointwise = arms.contrasts(measures="mean", test="difference")
    assert_allclose(arms.conf_band()[["lower", "upper"]], pointwise[LIMITS])
    assert arms.test_zero().pvalue == pytest.approx(pointwise["pvalue"].item())


def test_a_horizon_before_any_event_changes_no_other():
    usual, early = table("hormon"), table("hormon", t0=[0.01, *HORIZONS])
    for measure in ("mean", "q0.5"):
        assert_allclose(early.conf_band(measure)[1:], usual.conf_band(measure))
        assert early.test_zero(measure).pvalue == usual.test_zero(measure).pvalue


def test_a_cause_and_a_group_can_be_chosen(by_cause):
    alone = table(status="cause", cause=2)
    assert_allclose(by_cause.conf_band(cause=2), alone.conf_band())
    tests = [by_cause.test_zero(cause=2, group=each) for each in ("20-50", ">50", None)]
    assert tests[2].statistic == pytest.approx(max(each.statistic for each in tests[:2]))
    assert tests[0].pvalue == alone.test_zero(group="20-50").pvalue


def test_the_plot_draws_the_band_and_names_each_contrast(by_cause):
    labels = {"size": "Size", ("cause", 2): "$Other$"}
    figure = by_cause.plot_contrast("risk", cause=2, labels=labels)
    panel = figure.axes[1]
    assert panel.get_title().splitlines() == [
        r"Cause: \$Other\$",
        "Size: >50 minus Size: <=20",
    ]
    band = by_cause.conf_band("risk", cause=2).xs(">50", level="group")
    assert_allclose(panel.lines[0].get_xydata().T, [HORIZONS, band["estimate"]])
    heights = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(heights), np.unique(band[["lower", "upper"]]))
    assert len(by_cause.plot_contrast().axes) == 6


def test_a_pooled_band_is_wider_and_survives_saving_without_data():
    tables = [
        table("arm", DF.assign(arm=DF["meno"].mask(DF["pid"] % m == 0, 1)))
        for m in (2, 7)
    ]
    pooled = pool(tables)
    band = pooled.conf_band()
    pointwise = pooled.contrasts(measures="mean")[LIMITS].to_numpy()
    assert (np.diff(band[["lower", "upper"]]) > np.diff(pointwise)).all()
    pooled.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(pooled)).conf_band(), band)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: table("1").conf_band(), "one group"),
        (lambda: table().conf_band("median"), "no measure 'median'"),
        (lambda: table().conf_band(["mean"]), "one name"),
        (lambda: table().test_zero(group="<=20"), "'20-50' and '>50'"),
        (lambda: table().test_zero(cause=1), "by_cause=True"),
        (lambda: table(n_perturb=0).plot_contrast(), "n_perturb=0"),
    ],
)
def test_what_has_no_curve_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
