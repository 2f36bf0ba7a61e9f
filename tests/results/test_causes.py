"""Time lost by cause, against R's Aalen-Johansen estimates and against one cause at a time."""

import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from helpers import frozen, landmark_rows, real_data, said
from numpy.testing import assert_allclose

from qinact import QuantInactWarning, pool, time_lost

FORMULA = "Surv(years, outcome) ~ node_positive"
CAUSES = ["after recurrence", "other"]
OPTIONS = {"t0": 10, "censored": "alive", "n_perturb": 50, "rng": 1}


@pytest.fixture
def df(df):
    outcome = df["recur"].map({1: CAUSES[0], 0: CAUSES[1]})
    return df.assign(
        outcome=outcome.where(df["death"] == 1, "alive"), w=1 + df["pid"] % 7 / 3
    )


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("case", frozen("causes"))
def test_risks_and_means_are_survfits_and_add_up(df, case):
    options = OPTIONS | {"weights": "w" if "weights" in case else None}
    formula = FORMULA
    if "entry" in case:
        formula = "Surv(age, age + years, outcome) ~ node_positive"
        options |= {"start": 45, "t0": 80}
    table = time_lost(formula, df, by_cause=True, **options)
    found = table.summary_frame()["estimate"][options["t0"]]
    for group, expected in enumerate(frozen("causes")[case]):
        figures = found[group].unstack()[["risk", "mean"]]
        assert_allclose(figures.loc[CAUSES], pd.DataFrame(expected), rtol=1e-8)
        assert_allclose(figures.loc["all"], figures.loc[CAUSES].sum(), rtol=1e-12)


def test_each_cause_is_its_own_table_on_the_same_draws():
    pbc = real_data("pbc").dropna()
    pbc["time"] += np.arange(len(pbc)) / 1000  # tied causes would swap their draws
    options = {"t0": [2000, 3000], "q": [], "n_perturb": 50, "rng": 1}
    table = time_lost("Surv(time, status) ~ trt", pbc, by_cause=True, **options)
    assert table.summary_frame().index.names == ["t0", "group", "cause", "measure"]
    for name, cause in [("all", [1, 2]), (1, 1), (2, 2)]:
        alone = time_lost("Surv(time, status) ~ trt", pbc, cause=cause, **options)
        assert alone.summary_frame().index.names == ["t0", "group", "measure"]
        for part in (
            lambda t: t.summary_frame(),
            lambda t: t.contrasts(),
            lambda t: t.counts,
        ):
            pd.testing.assert_frame_equal(
                part(table).xs(name, level="cause"), part(alone)
            )


def test_split_rows_and_their_order_change_nothing(df):
    df["years"] = np.ceil(df["years"])
    options = OPTIONS | {"by_cause": True, "resolution": 1, "rounding": "up", "q": []}
    whole = time_lost(FORMULA, df, **options).summary_frame()
    assert whole.equals(time_lost(FORMULA, df[::-1], **options).summary_frame())
    df["years"] = df["dtime"] / 365.25
    rows = landmark_rows(df)
    rows["outcome"] = rows["outcome"].where(rows["dead"] == 1, "alive")
    # The cause is in a last row of no length.
    last = rows[rows["dead"] == 1].assign(begin=lambda each: each["end"])
    rows = pd.concat([rows.assign(outcome="alive"), last])
    formula = "Surv(begin, end, outcome) ~ node_positive"
    split = time_lost(formula, rows, id="pid", by_cause=True, **OPTIONS)
    whole = time_lost(FORMULA, df, by_cause=True, **OPTIONS)
    assert_allclose(*(t.summary_frame()["estimate"] for t in (split, whole)))


def test_imputed_causes_are_pooled_and_still_add_up(df):
    tables = []
    for seed in range(3):
        drawn = np.random.default_rng(seed).choice(CAUSES, len(df))
        is_known = (df["death"] == 0) | (df["pid"] % 5 > 0)
        data = df.assign(outcome=df["outcome"].where(is_known, drawn))
        tables.append(time_lost(FORMULA, data, by_cause=True, **OPTIONS))
    table = pickle.loads(pickle.dumps(pool(tables)))
    means = table.summary_frame().xs((1, "mean"), level=["group", "measure"]).loc[10]
    assert means.loc["all", "estimate"] == pytest.approx(
        means.loc[CAUSES, "estimate"].sum()
    )
    assert means.loc["all", "missing_share"] < 1e-20 < means.loc["other", "missing_share"]
    with pytest.raises(ValueError, match="differ in their causes"):
        pool([tables[0], time_lost(FORMULA, df, cause=CAUSES, **OPTIONS)])


def test_pooled_tables_of_one_cause_warn_that_statuses_differ(df):
    other = df.assign(
        outcome=df["outcome"]
        .replace({CAUSES[1]: CAUSES[0]})
        .where(df.index < 99, df["outcome"])
    )
    tables = [
        time_lost(FORMULA, each, cause=CAUSES[0], **OPTIONS) for each in (df, other)
    ]
    with pytest.warns(QuantInactWarning, match="status of up to"):
        pool(tables)


def test_each_stacked_area_is_that_causes_mean_time_lost(df):
    table = time_lost(FORMULA, df, by_cause=True, **OPTIONS)
    labels = {("outcome", "other"): "Other <deaths>"}
    figure = table.plot(labels=labels)
    for area, cause in zip(figure.axes[1].collections, CAUSES, strict=True):
        x, y = area.get_paths()[0].vertices.T
        mean = table.summary_frame().loc[(10, 1, cause, "mean"), "estimate"]
        assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(
            mean, rel=0.005
        )
    assert figure.legends[0].get_texts()[1].get_text() == "Other <deaths>"
    summary = table.summary(labels=labels)
    assert "Other &lt;deaths&gt;" in summary.as_html()
    assert said(summary).count("Restricted mean") == 2  # of all causes, in each part
    assert said(summary).count("Subjects") == 1


def test_a_split_table_has_its_rules_between_the_causes(df):
    lines = str(time_lost(FORMULA, df, by_cause=True, **OPTIONS).summary()).split("\n")
    below = [after.split()[0] for line, after in pairwise(lines) if set(line) == {"-"}]
    assert below == ["All", "after", "other"] * 2


def test_a_rare_or_misspelt_cause_is_warned_of(df):
    df.loc[df.query("outcome == 'other' and years < 9").index[:3], "outcome"] = "Other "
    with pytest.warns(QuantInactWarning) as caught:
        time_lost(FORMULA, df, by_cause=True, **OPTIONS)
    told = " ".join(str(each.message) for each in caught)
    assert "differ only by case" in told and "cause 'Other ', there are too few" in told


@pytest.mark.parametrize(
    ("status", "options", "message"),
    [
        (
            "outcome",
            {"censored": 0},
            "which code of status column 'outcome' means censored",
        ),
        ("outcome", {"cause": "other"}, "cause= cannot apply"),
        ("outcome.replace('other', 'all')", {}, "has the code 'all'"),
        ("age", {"censored": 50}, "from 1 to 30 causes"),
        ("outcome", {"by_cause": "outcome"}, "must be True or False"),
    ],
)
def test_bad_causes_are_refused(df, status, options, message):
    with pytest.raises(ValueError, match=message):
        time_lost(
            f"Surv(years, {status}) ~ 1", df, **OPTIONS | {"by_cause": True} | options
        )
