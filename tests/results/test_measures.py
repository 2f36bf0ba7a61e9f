"""The measures of ``time_lost``: choosing them, and testing the figure that is shown."""

import numpy as np
import pandas as pd
import pytest
from helpers import real_data, said
from numpy.testing import assert_allclose
from scipy import stats

from qinact import QuantInactWarning, life_table, pool, quantinact, time_lost

FORMULA = "Surv(years, death) ~ chemo"
RATES = life_table({"age": [0, "70+"], "mx": [0.01, 0.05]}, age="age")
FROM_R = real_data("restricted_means")


@pytest.fixture
def table(df):
    return time_lost(FORMULA, df, t0=[5, 10], rng=1)


def trial(name):
    data = real_data(name)
    return data.rename(
        columns={"futime": "time", "death": "status", "trt": "arm", "hormon": "arm"}
    )


def test_measures_chooses_the_rows_and_their_order(table):
    for frame in (table.summary_frame, table.contrasts):
        assert "rmst" not in frame().index.unique("measure")
        chosen = frame(measures=["q0.5", "rmst", "risk"])
        assert list(chosen.index.get_level_values("measure"))[:3] == [
            "q0.5",
            "rmst",
            "risk",
        ]
        assert chosen.index.names == frame().index.names
        assert_allclose(chosen.loc[10, 1, "risk"], frame().loc[10, 1, "risk"])
        assert_allclose(frame(measures="mean"), frame().xs("mean", level="measure"))
    rows = table.summary(measures=["rmst", "risk"]).tables[0].data
    assert [row[1] for row in rows[5:7]] == ["Restricted mean survival time", "Risk"]
    assert "Mean time lost" not in {row[1] for row in rows}


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        (
            "rmts",
            "no measure 'rmts'.*'risk', 'mean', 'rmst', 'q0.25', 'q0.5' and 'q0.75'",
        ),
        ([0.5], "no measure 0.5. Choose from"),
        ("q0.9", "pass q="),
        ("excess_mean", "population="),
        (["risk", "risk"], "each measure once"),
        ([], "one or more"),
    ],
)
def test_an_unknown_measure_is_refused_with_the_choices(table, measures, message):
    for call in (table.summary_frame, table.contrasts, table.summary):
        with pytest.raises(ValueError, match=message):
            call(measures=measures)


def test_an_unknown_test_is_refused_with_the_choices(table, res, df):
    for call in (
        lambda: table.contrasts(test="wald"),
        lambda: res.compare(df[:1], df[1:2], test="wald"),
        lambda: res.compare_average({"age": 50}, {}, test="wald"),
    ):
        with pytest.raises(ValueError, match="'ratio' and 'difference', not 'wald'"):
            call()


@pytest.mark.parametrize(
    "case", list(FROM_R.itertuples()), ids=lambda c: f"{c.data}-{c.t0}-{c.start}"
)
@pytest.mark.filterwarnings(
    "ignore:.*remaining uncensored", "ignore:.*the risk may be far too"
)
def test_plain_limits_of_restricted_means_are_survfits(case):
    options = {"t0": case.t0, "start": case.start or None, "q": [], "rng": 1}
    table = time_lost(
        "Surv(time, status) ~ arm",
        trial(case.data),
        small_sample=False,
        precision=0.01,
        **options,
    )
    # R counts the time before the start as lived.
    first = table.summary_frame(measures="rmst")["estimate"].iloc[0]
    assert first == pytest.approx(case.first - case.start, rel=1e-9)
    row = table.contrasts(measures="rmst", test="difference").iloc[0]
    assert row["difference"] == pytest.approx(case.difference, rel=1e-9)
    # Three times the precision, on a margin of 1.96 standard errors.
    limits = row[["difference_lower", "difference_upper"]]
    assert_allclose(limits, [case.lower, case.upper], atol=0.03 * 1.96 * case.se)


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("small_sample", [None, True, False])
@pytest.mark.parametrize("step", [1, 40])
def test_time_lived_is_the_window_less_time_lost_and_has_its_p_value(
    df, small_sample, step
):
    table = time_lost(
        FORMULA, df[::step], t0=8, start=2, small_sample=small_sample, rng=1
    )
    lost, lived = (table.summary_frame(measures=name) for name in ("mean", "rmst"))
    assert_allclose(
        lived[["estimate", "lower", "upper"]], 6 - lost[["estimate", "upper", "lower"]]
    )
    lost, lived = (
        table.contrasts(measures=name, test="difference") for name in ("mean", "rmst")
    )
    assert_allclose(lived["difference_lower"], -lost["difference_upper"])
    assert_allclose(lived["pvalue"], lost["pvalue"])


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
def test_only_all_causes_together_have_a_restricted_mean(df):
    df["cause"] = df["death"] * (2 - df["recur"])
    formula = "Surv(years, cause) ~ size"
    with pytest.raises(ValueError, match="no measure 'rmst'.*competing events"):
        time_lost(formula, df, t0=10, cause=1, rng=1).contrasts(measures="rmst")
    table = time_lost(formula, df, t0=[5, 10], by_cause=True, rng=1)
    lived = table.summary_frame(measures="rmst")
    assert list(lived.index.unique("cause")) == ["all"]
    whole = time_lost("Surv(years, death) ~ size", df, t0=[5, 10], rng=1)
    assert_allclose(lived["estimate"], whole.summary_frame(measures="rmst")["estimate"])
    against = table.summary(measures="rmst").tables[1].data
    assert [row[0] for row in against[1:]] == ["5", "", "10", ""]


def assert_p_is_where_the_limits_reach_no_effect(frame_at, test):
    null = {"ratio": 1, "difference": 0}[test]
    pvalues = frame_at(0.05, test=test).dropna(subset=f"{test}_lower")["pvalue"]
    pvalues = pvalues[pvalues.between(1e-12, 0.99)]
    assert len(pvalues)
    for key, pvalue in pvalues.items():
        row = frame_at(pvalue, test=test).loc[key]
        side = "lower" if row[test] > null else "upper"
        assert row[f"{test}_{side}"] == pytest.approx(null, abs=1e-6), key


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("test", ["ratio", "difference"])
@pytest.mark.parametrize("kind", ["plain", "few events", "fading", "survey", "pooled"])
def test_a_tables_p_value_tests_the_figure_that_is_asked_for(df, kind, test):
    options = {"t0": 10, "q": 0.5, "population": RATES, "unit": "years", "rng": 1}
    data = df[:: {"plain": 1, "fading": 9}.get(kind, 25)]
    if kind == "survey":
        options |= {"groups": data["pid"] % 12, "survey_strata": data["pid"] % 3}
    table = time_lost(FORMULA, data, **options)
    if kind == "pooled":
        moved = data.assign(chemo=data["chemo"].mask(data["pid"] % 7 == 0, 1))
        table = pool([table, time_lost(FORMULA, moved, **options)])
    assert_p_is_where_the_limits_reach_no_effect(table.contrasts, test)


@pytest.mark.parametrize("test", ["ratio", "difference"])
@pytest.mark.parametrize("kind", ["fit", "fit_risk", "fit_mean"])
def test_a_comparisons_p_value_does_too(df, kind, test):
    res = getattr(quantinact(f"{FORMULA} + nodes", df[::4], t0=10), kind)(rng=1)
    a, b = {"chemo": 1, "nodes": 6}, {"chemo": 0, "nodes": 2}
    for compare in (res.compare, res.compare_average):
        assert_p_is_where_the_limits_reach_no_effect(
            lambda alpha, test, compare=compare: compare(a, b, alpha, test=test), test
        )


def test_a_summary_gives_a_difference_and_a_ratio_each_its_own_p_value(df):
    table = time_lost("Surv(years, death) ~ hormon", df, t0=3, q=[], rng=1)
    header, *rows = table.summary().tables[0].data
    assert [cell.split()[0] for cell in header[3:]] == ["Difference", "p", "Ratio", "p"]
    shown = {row[0]: (row[4], row[6]) for row in rows}
    for title, name in [
        ("Mean time lost", "mean"),
        ("Restricted mean survival time", "rmst"),
    ]:
        row = table.contrasts(measures=name).iloc[0]
        of_difference = 2 * stats.norm.sf(abs(row["difference"]) / row["difference_se"])
        assert shown[title] == (f"{of_difference:.3f}", f"{row['pvalue']:.3f}")
        assert len(set(shown[title])) == 2
    assert "each p tests the one before it" in said(table)


@pytest.mark.parametrize("seed", range(12))
def test_a_table_doubts_a_quantile_by_its_effective_events(seed, recwarn):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"time": rng.exponential(8, 400), "w": rng.lognormal(0, 2, 400)})
    weights = data["w"][data["time"] < 10]
    is_thin = 0.25 * weights.sum() ** 2 / np.sum(weights**2) < 5
    time_lost("Surv(time) ~ 1", data, t0=10, q=0.25, weights="w", n_perturb=20, rng=1)
    heard = [str(w.message) for w in recwarn if w.category is QuantInactWarning]
    assert any("there are too few events" in message for message in heard) == is_thin
