"""CR2, its degrees of freedom and score limits, against R, algebra and each other."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import small_samples
from common import simulate
from helpers import assert_rate, frozen, highs_loss, loss, real_data, said
from numpy.testing import assert_allclose
from scipy import stats

from qinact import (
    QuantInactWarning,
    datasets,
    life_table,
    pool,
    quantinact,
    ratio_table,
    subgroup_table,
    time_lost,
)
from qinact.estimation import leverage
from qinact.estimation.solvers.attempts import Points
from qinact.estimation.solvers.constrained import constrained_fits
from qinact.records.measures import measures_of

R = frozen("small_sample")
INFINITY = "\N{INFINITY}"
DRAWS = {"n_perturb": 60, "rng": 1}
KINDS = ["fit", "fit_risk", "fit_mean"]
quietly = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")


def hospitals(n_clusters=12, seed=0):
    rng = np.random.default_rng(seed)
    data = small_samples.clustered(rng, n_clusters, 0.5)
    return data.assign(
        level=rng.choice(list("abc"), len(data)),
        w=rng.uniform(1, 3, len(data)),
        entry=rng.uniform(-3, 1, len(data)).clip(0) * np.minimum(data["time"], 1),
    )


def fit(terms, data=None, kind="fit", model=None, **options):
    data = hospitals() if data is None else data
    model = {"t0": 5, "groups": "cluster"} | (model or {})
    made = quantinact(f"Surv(time, status) ~ {terms}", data, **model)
    return getattr(made, kind)(**DRAWS | options)


def uncensored():
    data = real_data("gbsg")[:400].query("status == 1 or time > 730")
    centre = np.floor(np.sqrt(data.index % 196))
    return data.assign(cluster=centre, arm=centre % 2, height=centre % 5)


@pytest.mark.parametrize(
    ("case", "terms", "kind", "groups", "is_the_glms"),
    [
        ("of_clusters", "arm + height", "fit_risk", "cluster", True),
        ("no_clusters", "arm + nodes + age", "fit_risk", None, True),
        ("of_subjects", "arm + nodes + age", "fit_risk", "cluster", False),
        ("mean", "arm + nodes + age", "fit_mean", "cluster", False),
    ],
)
def test_cr2_is_clubsandwichs(case, terms, kind, groups, is_the_glms):
    res = fit(terms, uncensored(), kind, {"t0": 730, "groups": groups}, small_sample=True)
    expected = R[case]["glm" if is_the_glms else "scaled"]
    frame = res.summary_frame()
    for column in ("se", "df", "pvalue"):
        assert_allclose(frame[column], expected[column], rtol=1e-6)
    two = np.eye(len(frame))[1:3]
    joint, total = res.wald_test(two, scalar=True), res.t_test(two.sum(axis=0))
    assert_allclose(
        [joint.statistic, joint.df_denom, joint.pvalue], expected["joint"], 1e-6
    )
    assert_allclose(
        [total.sd.item(), total.df_denom.item()], expected["sum_of_two"], 1e-6
    )
    assert not res.mc_error.any()


def test_a_wide_design_has_the_same_degrees_of_freedom_for_its_coefficients(monkeypatch):
    monkeypatch.setattr(leverage, "MOST_COLUMNS", 2)
    res = fit(
        "arm + nodes + age", uncensored(), "fit_risk", {"t0": 730}, small_sample=True
    )
    for each in (res, pickle.loads(pickle.dumps(res))):
        assert_allclose(
            each.summary_frame()["df"], R["of_subjects"]["scaled"]["df"], 1e-6
        )


@pytest.mark.parametrize("model", [{}, {"weights": "w"}, {"entry": "entry"}])
def test_a_table_by_group_has_the_errors_of_a_saturated_fit(model):
    data = hospitals()
    table = time_lost(
        "Surv(time, status) ~ level", data, t0=5, groups="cluster", **model, **DRAWS
    )
    strata = {} if "entry" in model else {"censor_strata": "level"}
    for measure in ("risk", "mean"):
        res = fit("level", data, f"fit_{measure}", model | strata)
        found = res.compare({"level": ["b", "c"]}, {"level": ["a"]})
        assert_allclose(
            found["difference_se"],
            table.contrasts(measures=measure)["difference_se"],
            1e-6,
        )
        if "entry" not in model:
            figures = measures_of(table.estimates[0])[measure].figures
            assert_allclose(figures.t_df[0], res.t_test([1, 0, 0]).df_denom.item(), 1e-6)


def test_constrained_fits_are_the_optima_of_highs():
    rng = np.random.default_rng(0)
    x = np.linalg.qr(np.c_[np.ones(500), rng.lognormal(size=(500, 2))])[0] * np.sqrt(500)
    y, weights = rng.normal(size=500).round(1), rng.uniform(1, 3, 500)
    starts = np.outer([-9, -0.3, 0, 0.1, 40], [0, 0, 1.0])
    free = np.eye(3)[:, :2]
    params, below = constrained_fits(Points(x, y, weights), 0.2, starts, free)
    assert_allclose(params[:, 2], starts[:, 2])
    assert_allclose((weights * (0.2 - below)) @ x[:, :2], 0, atol=1e-7)
    for each in params:
        least = highs_loss(x[:, :2], y - x[:, 2] * each[2], 0.2, weights)
        assert loss(x, y, 0.2, weights, each) == pytest.approx(least, rel=1e-8)


@pytest.mark.parametrize("q", [0.2, 0.5])
def test_score_limits_of_one_quantile_are_the_order_statistics_of_the_sign_test(q):
    lost = np.sort(np.random.default_rng(0).uniform(0, 5, 400))
    model = quantinact("Surv(time) ~ 1", pd.DataFrame({"time": 5 - lost}), t0=5)
    limits = np.exp(model.fit(q, n_perturb=0).conf_int(method="score").iloc[0])
    margin = stats.norm.isf(0.025) * np.sqrt(400 * q * (1 - q))
    assert_allclose(
        lost.searchsorted(limits), 400 * q + np.array([-margin, margin]), atol=1
    )


@quietly
@pytest.mark.parametrize(
    "model",
    [
        {},
        {"groups": None},
        {"weights": "w", "censor_formula": "normal"},
        {"entry": "entry"},
        {"resolution": 0.125, "rounding": "up"},
        {"survey_strata": "arm"},
    ],
)
def test_score_limits_and_p_values_are_those_of_the_score_test(model):
    data = hospitals(24)
    if "resolution" in model:
        data["time"] = np.ceil(data["time"] * 8) / 8
    res = fit("arm + normal", data, model=model, small_sample=True)
    assert_allclose(res.conf_int(), res.conf_int(method="score"))
    for name in ("arm", "normal"):
        pvalue = res.pvalues[name]
        assert pvalue == pytest.approx(res.score_test(name).pvalue, rel=1e-6)
        assert pvalue == pytest.approx(res.wald_test(name, scalar=True).pvalue, rel=1e-6)
        lower, upper = res.conf_int().loc[name]
        for limit in (lower, upper):
            near, far = res.params[name] + (limit - res.params[name]) * np.array(
                [0.8, 1.2]
            )
            assert (
                res.score_test({name: near}).pvalue
                > 0.05
                > res.score_test({name: far}).pvalue
            )
        assert res.t_test(f"{name} = {upper}").pvalue == pytest.approx(0.05)
    joint = res.wald_test("arm = 0.1, normal = 0", scalar=True).pvalue
    assert joint == pytest.approx(res.score_test({"arm": 0.1, "normal": 0}).pvalue)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_clusters", [10, 60])
def test_limits_reach_0_at_the_p_value_also_while_the_correction_fades(kind, n_clusters):
    data = hospitals(n_clusters)
    noisy = data.assign(normal=data["normal"] + data["skewed"] / 3)
    fits = [fit("arm + normal", each, kind) for each in (data, noisy)]
    for res in (fits[0], pool(fits)):
        for name in ("arm", "normal"):
            limits = res.conf_int(res.pvalues[name]).loc[name]
            assert limits.abs().min() < 1e-4 * res.bse[name]
        assert_allclose(np.diag(res.cov_params()), res.bse**2)


@pytest.mark.parametrize("kind", KINDS)
def test_every_route_and_coding_gives_one_interval(kind):
    res = fit("arm + level + normal", kind=kind)
    other = fit("I(normal * 1000 + 2000) + C(level, Sum) + I(1 - arm)", kind=kind)
    figures = ["ratio", "lower", "upper", "pvalue"]
    rows, others = (
        ratio_table(each, terms="level").to_frame()[figures].dropna()
        for each in (res, other)
    )
    assert_allclose(rows, others, rtol=1e-5)
    assert_allclose(rows[["lower", "upper"]], np.exp(res.conf_int().iloc[1:3]))
    assert_allclose(
        -other.conf_int().loc["I(1 - arm)"][::-1], res.conf_int().loc["arm"], 1e-5
    )
    if kind != "fit_risk":
        at = {"level": ["b"], "normal": [1]}
        expected = np.exp(res.conf_int().loc["arm"])
        for found in (
            res.compare(at | {"arm": [1]}, at | {"arm": [0]}),
            res.compare_average({"arm": 1}, {"arm": 0}),
        ):
            assert_allclose(found[["ratio_lower", "ratio_upper"]].iloc[0], expected, 1e-6)


@quietly
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("small_sample", [None, True, False])
def test_a_subgroup_is_the_interaction_models_with_the_same_method(kind, small_sample):
    table = subgroup_table(
        fit("arm", kind=kind, small_sample=small_sample), "arm", "binary"
    )
    whole = fit("arm * binary", kind=kind, small_sample=small_sample)
    frame = table.to_frame()
    expected = np.exp(whole.t_test("arm, arm + arm:binary").conf_int())
    assert_allclose(frame[["lower", "upper"]], expected, rtol=1e-6)
    assert_allclose(frame["interaction_pvalue"], whole.pvalues["arm:binary"], rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_pooled", [False, True])
def test_copies_and_files_keep_the_correction_even_without_data(kind, is_pooled):
    def made():
        data = hospitals()
        sets = [data, data.assign(normal=data["normal"] + data["skewed"] / 3)]
        fits = [
            fit("arm + C(level, Sum) + normal", each, kind)
            for each in sets[: 1 + is_pooled]
        ]
        return pool(fits) if is_pooled else fits[0]

    def shown(res):
        new = {"arm": [1], "level": ["b"], "normal": [2]}
        texts = said(res), said(ratio_table(res, alpha=0.1))
        return *texts, res.get_prediction(new).conf_int().round(10).tolist()

    res = made()
    twins = [copy.deepcopy(res), pickle.loads(pickle.dumps(res))]
    res.remove_data()
    expected = shown(made())
    for each in (*twins, res, pickle.loads(pickle.dumps(res))):
        assert shown(each) == expected


@quietly
@pytest.mark.parametrize("kind", KINDS)
def test_false_gives_the_replicates_own_limits_and_so_does_the_default_in_a_large_sample(
    kind,
):
    large = small_samples.cohort(np.random.default_rng(0), np.arange(1500) % 300)
    for res in (fit("arm", kind=kind, small_sample=False), fit("arm", large, kind)):
        assert_allclose(res.bse, res.perturbed_params.std())
        assert_allclose(res.conf_int()[1], res.params + stats.norm.isf(0.025) * res.bse)
        assert "Limits are normal ones" in said(res) and not res.use_t


def test_only_the_rows_that_need_it_are_corrected_and_marked():
    data = small_samples.cohort(np.random.default_rng(0), np.arange(1000))
    with pytest.warns(
        QuantInactWarning, match="too few clusters or events inform 'skewed'"
    ):
        plain = fit(
            "arm + skewed", data, "fit_mean", {"groups": None}, small_sample=False
        )
    res = fit("arm + skewed", data, "fit_mean", {"groups": None})
    assert res.conf_int().loc["arm"].equals(plain.conf_int().loc["arm"])
    assert list(res.summary_frame()) == list(plain.summary_frame())
    for text in (said(res), said(ratio_table(res))):
        assert (
            text.count("\N{SECTION SIGN}") == 2 and "Unmarked limits are normal" in text
        )
    assert "skewed\N{SECTION SIGN}" in said(res)


@pytest.mark.parametrize("kind", KINDS)
def test_a_contrast_that_rests_on_one_cluster_has_no_limits(kind):
    data = hospitals()
    data["one"] = 1 * (data["cluster"] == data["cluster"].mode()[0])
    with pytest.warns(
        QuantInactWarning, match="a single cluster or subject decides 'one'"
    ):
        res = fit("one + normal", data, kind)
    assert res.conf_int().loc["one"].tolist() == [-np.inf, np.inf]
    assert (
        np.isnan(res.pvalues["one"]) and np.isfinite(res.conf_int().loc["normal"]).all()
    )
    assert (
        res.compare_average({"one": 1}, {"one": 0})["difference_upper"].item() == np.inf
    )
    assert f"(0.00, {INFINITY})" in said(ratio_table(res))
    with pytest.warns(QuantInactWarning, match="A joint test has no p-value"):
        assert np.isnan(res.wald_test("one = 0, normal = 0", scalar=True).pvalue)


@quietly
def test_an_effect_within_clusters_keeps_its_limits_beside_a_term_for_each():
    res = fit("binary + C(cluster)", hospitals().query("cluster != 9"), "fit_mean")
    assert np.isfinite(res.conf_int().loc["binary"]).all()
    assert np.isfinite(res.compare_average({"binary": 1}, {"binary": 0})).all(axis=None)


def test_an_open_limit_is_printed_and_drawn_as_such():
    data = small_samples.cohort(np.random.default_rng(0), np.arange(150))
    grid = quantinact("Surv(time, status) ~ arm", data, t0=5).fit_grid(
        [0.05, 0.5], **DRAWS
    )
    res = grid[5, 0.05]
    assert np.isinf(res.conf_int().loc["arm"]).any()
    for table in (res.summary(), grid.summary()):
        assert INFINITY in said(table) and "inf" not in said(table).split()
        assert r"\infty" in table.as_latex()
    assert "(0.00, " in said(ratio_table(res))
    band = grid.conf_band("arm")
    assert band["lower"].iloc[0] <= res.conf_int().loc["arm", 0]
    for figure, markers in [
        (res.plot(), "<>"),
        (grid.plot(), "v^"),
        (grid.plot(ratio=True), "v^"),
    ]:
        panel = figure.axes[0]
        assert any(
            str(line.get_marker()) in markers and len(line.get_xdata())
            for line in panel.lines
        )
        assert np.abs([panel.get_xlim(), panel.get_ylim()]).max() < 1000


def test_a_band_and_its_test_agree_with_few_clusters():
    grid = fit("arm", hospitals(16), "fit_grid", q=[0.3, 0.5, 0.7], n_perturb=199)
    pvalue = grid.test_zero("arm").pvalue
    for alpha, covers in [(pvalue - 0.011, True), (pvalue + 0.011, False)]:
        band = grid.conf_band("arm", alpha)
        assert ((band["lower"] < 0) & (band["upper"] > 0)).all() == covers


def test_the_summary_says_to_trust_the_score_test_where_replicates_are_skewed():
    model = quantinact(
        "Surv(time, status) ~ I(nodes > 3) + age + size", real_data("gbsg"), t0=5 * 365.25
    )
    res = model.fit(rng=1)
    res.remove_data()
    assert res.pvalues.iloc[1] > 0.15
    assert "By the score test, 'I(nodes > 3)[T.True]' has p = 0.008" in said(res)
    assert "skewed" not in said(model.fit(rng=1, small_sample=True))


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match="small_sample must be"):
        fit("arm", small_sample="yes")
    with pytest.raises(ValueError, match="Score limits are for a quantile"):
        fit("arm", kind="fit_risk").conf_int(method="score")
    with pytest.raises(ValueError, match="differ in small_sample"):
        pool([fit("arm"), fit("arm", small_sample=True)])
    res = fit("arm", hospitals(200))
    res.remove_data()
    with pytest.raises(ValueError, match="Score limits need the subjects' data"):
        res.conf_int(method="score")


def covers(rng, measure):
    model = small_samples.model_of(
        small_samples.clustered(rng, 10, 0.8), ["arm"], groups="cluster"
    )
    res = small_samples.fitted(model, measure, n_perturb=20, rng=rng)
    lower, upper = res.t_test("arm").conf_int()[0]
    return lower <= small_samples.true_slope(measure) <= upper


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["risk", "mean", 0.5])
def test_ten_uneven_clusters_cover(measure):
    assert_rate(simulate(covers, 300, [0], measure, n_jobs=1), 0.95)


@quietly
def test_a_surveys_score_test_has_the_degrees_of_freedom_of_its_contrast():
    data = small_samples.cohort(np.random.default_rng(0), np.arange(3000) % 60)
    data = data.assign(stratum=data["cluster"] // 2, two=1 * (data["cluster"] < 4))
    res = fit("two", data, model={"survey_strata": "stratum"})
    test = res.score_test("two")
    assert 1 <= test.df_denom <= 2.5  # two strata, of two PSUs each
    assert res.pvalues["two"] == pytest.approx(test.pvalue, rel=1e-6)


def test_a_wide_designs_other_contrasts_never_have_too_many_degrees_of_freedom(
    monkeypatch,
):
    data = small_samples.cohort(np.random.default_rng(0), np.arange(900))
    data["cluster"] = np.r_[np.arange(100), 100 + np.arange(800) // 200]
    data["level"] = np.repeat(list("abc"), [100, 400, 400])
    contrasts = np.vstack([[0, 1, -1, 0], np.random.default_rng(0).normal(size=(20, 4))])
    exact = fit("level + normal", data, "fit_mean", small_sample=True).t_test(contrasts)
    monkeypatch.setattr(leverage, "MOST_COLUMNS", 2)
    bounded = fit("level + normal", data, "fit_mean", small_sample=True).t_test(contrasts)
    assert_allclose(bounded.sd, exact.sd)
    assert (bounded.df_denom <= 1.01 * exact.df_denom).all() and exact.df_denom[0] < 2.1


def test_dependent_censoring_is_warned_of_however_few_the_clusters(df):
    model = quantinact("Surv(years, death) ~ hormon", df, t0=10, groups=df["pid"] % 4)
    with pytest.warns(QuantInactWarning, match="Censoring before t0=10 depends"):
        assert model.fit_risk(**DRAWS).censoring_test().pvalue > 0.05


@quietly
def test_a_score_test_of_as_many_constraints_as_clusters_has_no_p_value():
    res = fit("normal + skewed + binary + w", hospitals(4), small_sample=False)
    assert all(np.isnan(test.pvalue) for test in res.summary_tests().values())


def test_a_cluster_that_outweighs_the_rest_gets_the_jackknife():
    data = small_samples.cohort(
        np.random.default_rng(0), np.r_[[0] * 1800, np.arange(200) % 10 + 1]
    )
    res = quantinact("Surv(event) ~ 1", data, t0=5, groups="cluster").fit_risk(**DRAWS)
    has_event = data["event"] <= 5
    risk, without = has_event.mean(), has_event[data["cluster"] > 0].mean()
    assert res.get_prediction(data[:1]).se[0] >= abs(risk - without)
    assert res.t_test([1]).df_denom < 2.5


def test_expected_figures_have_the_errors_of_their_clusters_means(df):
    rates = life_table(datasets.load_us_rates(), age="age", year="year", sex="female")
    data = df[:600].assign(cluster=np.arange(600) % 4, female="female")

    def expected(formula, **options):
        table = time_lost(
            formula, data, t0=5, unit="years", population=rates, q=[], **options
        )
        return table.summary_frame(measures="expected_risk")

    means = expected("Surv(years, death) ~ C(cluster)", n_perturb=0)["estimate"]
    found = expected("Surv(years, death) ~ 1", groups="cluster", **DRAWS)
    assert found["se"].item() == pytest.approx(means.sem())


@pytest.mark.parametrize("kind", ["fit", "fit_risk"])
def test_very_uneven_weights_are_corrected_for_without_clusters(kind):
    data = hospitals(30)
    data["w"] = np.random.default_rng(0).lognormal(0, 1.5, len(data))
    default, asked = (
        fit("binary", data, kind, {"groups": None, "weights": "w"}, small_sample=each)
        for each in (None, True)
    )
    assert_allclose(default.conf_int(), asked.conf_int())


def test_a_contrast_that_has_lost_its_score_test_says_so():
    res = fit("arm + normal")
    res.remove_data()
    with pytest.warns(
        QuantInactWarning, match="t limits and a Wald test instead"
    ) as heard:
        res.compare({"arm": [1], "normal": [1]}, {"arm": [0], "normal": [0]})
    assert heard[0].filename == __file__


@quietly
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_clustered_group_with_no_events_has_limits():
    data = hospitals()
    data["status"] &= data["arm"] == 0
    table = time_lost("Surv(time, status) ~ arm", data, t0=5, groups="cluster", **DRAWS)
    risk = table.contrasts(measures="risk").iloc[0]
    assert risk["ratio"] == 0 < risk["ratio_upper"] < 1 and "n/a" in said(table)
    assert table.plot().axes
