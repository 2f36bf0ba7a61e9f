"""Two routes to one number agree, over random small data and random options."""

import io
import pickle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from qinact import life_table, pool, quantinact, ratio_table, time_lost

pytestmark = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
T0 = 6.0
KINDS = {"fit": "q0.5", "fit_risk": "risk", "fit_mean": "mean"}
DRAWS = {"n_perturb": 12, "rng": 1}
quick = settings(max_examples=15)


class Case(NamedTuple):
    data: pd.DataFrame
    options: dict
    kind: str
    rng: np.random.Generator

    def fit(self, terms="arm + x", data=None, left="entry, time, status", **changes):
        data = self.data if data is None else data
        model = quantinact(f"Surv({left}) ~ {terms}", data, **self.options | changes)
        return getattr(model, self.kind)(**DRAWS)

    def table(self, terms="arm", data=None, **changes):
        data = self.data if data is None else data
        formula = f"Surv(entry, time, status) ~ {terms}"
        return time_lost(formula, data, q=0.5, **DRAWS, **self.options | changes)


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n = 240
    event, end = rng.exponential(7, n), rng.uniform(3, 20, n)
    data = pd.DataFrame(
        {
            "entry": 0.0,
            "time": np.minimum(event, end),
            "status": np.where(
                event > end, "alive", rng.choice(["dead"] * 4 + ["other"], n)
            ),
            "arm": rng.choice(["a", "b", "c"], n),
            "x": rng.normal(size=n),
            "sex": rng.integers(0, 2, n),
            "w": rng.uniform(0.5, 2, n),
            "site": rng.integers(0, 60, n),
            "pid": np.arange(n),
        }
    )
    options = {"t0": T0, "censored": "alive"}
    options["cause"] = draw(st.sampled_from(["dead", ["dead", "other"]]))
    for name, value in [("weights", "w"), ("groups", "site"), ("start", 1.0)]:
        if draw(st.booleans()):
            options[name] = value
    if draw(st.booleans()):
        data["region"] = data["site"] % 4
        options["survey_strata"] = "region"
    if draw(st.booleans()):
        data["entry"] = data["time"] * rng.uniform(0, 0.3, n) * (rng.random(n) < 0.3)
    if rounding := draw(st.sampled_from([None, None, "up", "visit"])):
        data["time"] = np.ceil(data["time"] * 4) / 4
        data["entry"] = np.floor(data["entry"] * 4) / 4
        options |= {"resolution": 0.25, "rounding": rounding}
    return Case(data, options, draw(st.sampled_from(list(KINDS))), rng)


def assert_same(first, second, rtol=1e-6):
    assert_allclose(
        np.asarray(first, float), np.asarray(second, float), rtol=rtol, atol=1e-9
    )


@quick
@given(cases(), st.sampled_from(["a", "b", "c"]))
def test_a_saturated_fit_is_time_lost_with_the_same_reference(case, reference):
    terms = f"C(arm, Treatment({reference!r}))"
    res, table = case.fit(terms, censor_strata="arm"), case.table(terms)
    own = table.summary_frame().xs(KINDS[case.kind], level="measure")
    assert_same(res.predict({"arm": ["a", "b", "c"]}), own["estimate"], 1e-4)
    others = [arm for arm in "abc" if arm != reference]
    contrasts = table.contrasts().xs(KINDS[case.kind], level="measure")
    assert_same(
        res.compare({"arm": others}, {"arm": reference})["ratio"],
        contrasts["ratio"],
        1e-4,
    )


@quick
@given(cases())
def test_a_contrast_is_two_predictions_by_any_route(case):
    res = case.fit("arm * x")
    a, b = (res.predict(case.data.assign(arm=arm)[:5]) for arm in "ab")
    found = res.compare(*(case.data.assign(arm=arm)[:5] for arm in "ab"))
    assert_same(found[["difference", "ratio"]], np.column_stack([a - b, a / b]))
    which = {"fit": "quantile", "fit_risk": "risk", "fit_mean": "mean"}[case.kind]
    model = quantinact("Surv(entry, time, status) ~ arm * x", case.data, **case.options)
    assert_same(model.predict(res.params, which=which), res.fittedvalues)


@quick
@given(
    cases(),
    st.sampled_from(["None", "NA", "nan"]),
    st.sampled_from(["const", "self", "_x", "fitted"]),
)
def test_names_and_labels_change_nothing(case, label, name):
    data = case.data.assign(arm=case.data["arm"].mask(case.data.index % 11 == 0))
    plain = case.fit("arm.isin(['a']) + x", data)
    other = data.replace({"arm": {"a": label}, "status": {"alive": "0 = no"}})
    renamed = case.fit(
        f"arm.isin([{label!r}]) + {name}",
        other.rename(columns={"x": name}),
        censored="0 = no",
    )
    assert renamed.nobs == plain.nobs
    assert_same(ratio_table(renamed).to_frame(), ratio_table(plain).to_frame())
    assert len(str(renamed.summary()).split("Warning")) == len(
        str(plain.summary()).split("Warning")
    )


@quick
@given(cases(), st.sampled_from(["Sum", "Helmert", "Poly", "Treatment('c')"]))
def test_dtypes_codings_and_the_order_of_rows_change_nothing(case, coding):
    data = case.data.assign(block=case.data["site"] % 3)
    plain = case.fit(data=data, censor_formula="C(block)")
    dtypes = {"arm": "string", "x": "Float64", "status": "category", "block": "category"}
    other = data.astype(dtypes).sample(frac=1, random_state=case.rng)
    recoded = case.fit(f"C(arm, {coding}) + x", other, censor_exog="block")
    # Tied censorings are spread over their step in an order that the coding can change.
    share = 0.05 if "resolution" in case.options else 1e-5
    expected = plain.get_prediction(data)
    assert (
        np.abs(recoded.predict(data) - expected.predicted) < share * expected.se
    ).all()


@quick
@given(cases(), st.sampled_from([12, 365.25, 1e-3]))
def test_the_unit_of_time_changes_only_the_times(case, factor):
    data = case.data.assign(
        time=case.data["time"] * factor, entry=case.data["entry"] * factor
    )
    lengths = {
        k: case.options[k] * factor
        for k in ("t0", "start", "resolution")
        if k in case.options
    }
    scale = 1 if case.kind == "fit_risk" else factor
    assert_same(
        case.fit(data=data, **lengths).predict(), case.fit().predict() * scale, 1e-5
    )
    columns = ["ratio", "ratio_lower", "ratio_upper", "pvalue"]
    assert_same(
        case.table(data=data, **lengths).contrasts()[columns],
        case.table().contrasts()[columns],
        1e-5,
    )


@quick
@given(cases())
def test_a_subset_is_the_filtered_frame(case):
    chosen = case.data["x"] > -1
    case.options.pop("survey_strata", None)  # there it is a domain
    pair = case.fit(subset=chosen), case.fit(data=case.data[chosen])
    assert_same(*(res.summary_frame() for res in pair))
    assert str(case.table(subset=chosen)) == str(case.table(data=case.data[chosen]))


@quick
@given(cases())
def test_split_rows_are_whole_ones(case):
    data = case.data
    cut = np.ceil((data["entry"] + data["time"]) * 2) / 4
    if case.options.get("rounding") != "up":  # some last rows have no length
        cut = cut.where(data.index % 4 > 0, data["time"])
    is_cut = (cut > data["entry"]) & (cut <= data["time"])
    first = data.assign(time=cut, status="alive")[is_cut]
    rows = pd.concat([data.assign(entry=cut.where(is_cut, data["entry"])), first])
    rows = rows.sample(frac=1, random_state=case.rng)
    assert_same(case.fit(data=rows, id="pid").params, case.fit().params)
    tables = case.table(data=rows, id="pid"), case.table()
    assert_same(*(table.summary_frame()["estimate"] for table in tables))


@quick
@given(cases(), st.booleans())
def test_a_saved_result_is_the_live_one(case, remove_data):
    def saved(result):
        file = io.BytesIO()
        pickle.loads(pickle.dumps(result)).save(file, remove_data=remove_data)
        return pickle.loads(file.getvalue())

    res, table = case.fit("arm * sex + center(x)"), case.table()
    assert_same(saved(res).predict(case.data), res.predict(case.data))
    assert ratio_table(saved(res)).to_frame().equals(ratio_table(res).to_frame())
    assert saved(table).contrasts().equals(table.contrasts())
    model = pickle.loads(pickle.dumps(res.model))
    assert_same(model.predict(res.params), res.fittedvalues)


@quick
@given(cases())
def test_a_domain_is_a_weight_of_zero_elsewhere_whatever_the_labels(case):
    data = case.data.assign(region=case.data["site"] % 4)
    chosen = (data["x"] > -1) & (data["site"] > 5)
    design = {"weights": "w", "groups": "site", "survey_strata": "region"}
    domain = case.fit(data=data, subset=chosen, **design)
    other = data.assign(
        w=data["w"] * chosen,
        region=data["region"].map(dict(enumerate("dcab"))),
        site=-(data["site"] // 4),
    )
    other = other.sample(frac=1, random_state=case.rng)
    assert_same(case.fit(data=other, **design).summary_frame(), domain.summary_frame())


def imputed(case):
    """Three versions of the data, which differ in some subjects' arm and x."""
    for _ in range(3):
        drawn = case.data.sample(frac=1, random_state=case.rng).reset_index(drop=True)
        is_known = case.data.index % 4 > 0
        yield case.data.assign(
            **{
                name: case.data[name].where(is_known, drawn[name])
                for name in ("arm", "x")
            }
        )


@quick
@given(cases())
def test_a_pooled_saturated_fit_has_the_ratios_of_pooled_time_lost(case):
    sets = list(imputed(case))
    res = pool([case.fit("arm", data, censor_strata="arm") for data in sets])
    table = pool([case.table("arm", data) for data in sets])
    if case.kind == "fit":  # for the others, scarce events have limits of their own
        found = table.contrasts().xs("q0.5", level="measure")["ratio"]
        assert_same(res.compare({"arm": ["b", "c"]}, {"arm": "a"})["ratio"], found, 1e-4)
    each = [case.table("arm", data).summary_frame()["estimate"] for data in sets]
    assert_same(table.summary_frame()["estimate"], np.mean(each, axis=0))


@quick
@given(cases(), st.sampled_from(["Sum", "Treatment('a')"]), st.booleans())
def test_a_pooled_table_is_the_same_in_any_coding_and_once_saved(
    case, coding, remove_data
):
    sets = list(imputed(case))
    plain, recoded = (
        pool([case.fit(f"{arm} + x", data, censor_formula="~ 1") for data in sets])
        for arm in ("arm", f"C(arm, {coding})")
    )
    file = io.BytesIO()
    recoded.save(file, remove_data=remove_data)
    loaded = pickle.loads(file.getvalue())
    assert ratio_table(loaded).to_frame().equals(ratio_table(recoded).to_frame())
    share = 0.05 if "resolution" in case.options else 1e-4
    expected = plain.get_prediction(case.data)
    gaps = np.abs(loaded.predict(case.data) - expected.predicted)
    assert (gaps < share * expected.se).all()


@quick
@given(cases())
def test_a_cause_among_all_is_that_cause_alone_whatever_the_population(case):
    rates = life_table({"age": [0, 50, "60+"], "mx": [0.01, 0.05, 0.1]}, age="site")
    split = case.table(cause=None, by_cause=True, population=rates, unit="years")
    found = split.summary_frame()["estimate"]
    alone = case.table(cause="dead").summary_frame()["estimate"]
    assert_same(found.xs("dead", level="cause"), alone)
    total = case.table(cause=["dead", "other"], population=rates, unit="years")
    assert_same(found.xs("all", level="cause"), total.summary_frame()["estimate"])
