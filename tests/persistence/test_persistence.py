import copy
import io
import json
import pickle
import pickletools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, said
from numpy.testing import assert_allclose, assert_array_equal
from persistence import make_version_2, make_version_3, make_version_4
from persistence.make_version_1 import FOLDER, figures

from qinact import (
    GridResults,
    QuantInactResults,
    TimeLost,
    persistence,
    quantinact,
    ratio_table,
    sample_size,
    time_lost,
)
from qinact.persistence import functions
from qinact.persistence.values import decode, encode

SCALE = 10


def decades(age):
    return np.asarray(age) / SCALE


def round_trip(saved):
    return pickle.loads(pickle.dumps(saved))


@pytest.mark.parametrize("name", ["results", "grid", "no_data", "arrays"])
def test_version_1_files_open_whole(name):
    fit = QuantInactResults.load(FOLDER / f"{name}.pickle")
    expected = json.loads((FOLDER / "expected.json").read_text())[name]
    found = figures(fit, name)
    if name in ("results", "arrays"):  # they hold no score test, and it is now corrected
        del found[-2], expected[-2]
    assert_allclose(found, expected, rtol=1e-8)
    assert "Inactivity Time" in str(fit.summary())


@pytest.mark.filterwarnings("ignore:.*joint")
@pytest.mark.parametrize(
    ("maker", "path"),
    [
        pytest.param(maker, path, id=f"{maker.FOLDER.name}-{path.stem}")
        for maker in (make_version_2, make_version_3, make_version_4)
        for path in sorted(maker.FOLDER.glob("*.pickle"))
    ],
)
def test_later_versions_files_open_whole(maker, path):
    fit = QuantInactResults.load(path)
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    found = np.array(maker.figures(fit, path.stem))
    is_kept = np.ones(len(found), bool)
    if isinstance(fit, TimeLost) and maker is not make_version_4:
        is_corrected = corrected_since_0_3_0(fit)
        is_kept[: len(is_corrected)] = ~is_corrected
    assert_allclose(found[is_kept], np.array(expected)[is_kept], rtol=1e-7)
    assert "t0" in str(fit.summary())


def test_version_4_keeps_the_level_that_a_doubt_is_about():
    res = QuantInactResults.load(make_version_4.FOLDER / "rare_level.pickle")
    *others, hormon = ratio_table(res, notes="brief").tables[0].data
    assert "ᵃ" in "".join(hormon) and "ᵃ" not in str(others)


def test_a_plan_that_0_4_0_pickled_still_opens():
    plan = pickle.loads((make_version_4.FOLDER / "plan.pkl").read_bytes())
    pilot = TimeLost.load(make_version_4.FOLDER / "table_pilot.pickle")
    assert_allclose(plan.power, sample_size(pilot, **make_version_4.PLAN).power)
    assert "600 subjects" in said(plan) and plan.plot().axes


def corrected_since_0_3_0(table):
    """Mark, in both frames, the limits and p-values that rest on a measure's size.

    They are those of risks and means in small groups, and of any excess mean.
    """
    is_small = (table.counts["events"] < 30) | (table.counts["subjects"] < 60)
    has_small = is_small.unstack("group").any(axis=1)
    marks = []
    for frame in (table.summary_frame(), table.contrasts()):
        names = frame.index.get_level_values("measure")
        rows = has_small[frame.index.droplevel(["group", "measure"])].to_numpy()
        rows = rows & names.str.endswith(("risk", "mean")) | (names == "excess_mean")
        marks.append(
            np.outer(rows, frame.columns.str.contains("lower|upper|pvalue")).ravel()
        )
    return np.concatenate(marks)


def kish_sizes(df, t0):
    """Return what 0.3.0 stored for each arm: the effective size of the weights at t0."""
    weights = [
        quantinact("Surv(years, death) ~ 1", arm, t0=t0).fit_risk(n_perturb=0).ipcw
        for _, arm in df.groupby("hormon")
    ]
    return [each.sum() ** 2 / np.sum(each**2) for each in weights]


def as_version_3(table, df):
    state = persistence.state_of(table)
    content = decode(state["content"])
    for cell in content["cells"]:
        del cell["small_sample"], cell["risk_sizes"], cell["mean_sizes"]
        cell["doubts"] = []
        cell["effective_sizes"] = np.array(kish_sizes(df, cell["t0"]))
    return persistence.restore(state | {"version": 3, "content": encode(content)})


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
def test_an_older_table_gets_the_sizes_of_its_measures(df):
    table = time_lost("Surv(years, death) ~ hormon", df[::3], t0=[1.5, 11.5], q=[], rng=1)
    assert table.counts["events"].min() < 10 and table.counts["followed"].min() < 5
    old = as_version_3(table, df[::3])
    assert_allclose(old.contrasts(), table.contrasts(), rtol=1e-6)
    assert "earlier qinact" not in said(old)


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
@pytest.mark.parametrize("options", [{"weights": "grade"}, {"groups": "pid"}, {}])
@pytest.mark.parametrize(("t0", "is_doubted"), [(5, False), (11.5, True)])
def test_any_other_older_table_says_if_it_needs_a_new_call(df, options, t0, is_doubted):
    table = time_lost("Surv(years, death) ~ hormon", df[::3], t0=t0, rng=1, **options)
    if not options:
        table.remove_data()
    assert ("Call time_lost again" in said(as_version_3(table, df[::3]))) == is_doubted


def test_older_files_get_the_monte_carlo_error_of_their_replicates():
    old = QuantInactResults.load(make_version_2.FOLDER / "entry_mean.pickle")
    squares = (old.perturbed_params - old.perturbed_params.mean()) ** 2
    kurtosis = (squares**2).mean() / squares.mean() ** 2
    # The variance of a sample variance, for 40 replicates.
    expected = np.sqrt((kurtosis - 37 / 39) / 40) / 2
    assert_allclose(old.mc_error, expected)


def test_a_prediction_that_0_2_0_pickled_keeps_its_limits():
    old = make_version_2.FOLDER / "prediction"
    prediction = pickle.loads(old.with_suffix(".pkl").read_bytes())
    assert_allclose(prediction.summary_frame(), np.loadtxt(old.with_suffix(".txt")))


def test_a_covariance_that_is_not_that_of_the_draws_is_saved_too(res):
    usual = res.estimate.uncertainty
    wider = replace(usual, factor=2 * usual.factor, df=12.0)
    made = QuantInactResults(res.model, replace(res.estimate, uncertainty=wider))
    loaded = round_trip(made)
    assert_allclose(loaded.bse, 2 * res.bse)
    half_width = 2.17881283 * loaded.bse  # t on 12 degrees of freedom
    assert_allclose(loaded.conf_int()[:, 1], loaded.params + half_width)
    assert_allclose(loaded.t_test(np.eye(5)).conf_int(), loaded.conf_int())
    assert_allclose(loaded.summary_frame()["upper"], loaded.params + half_width)


def test_a_version_1_cox_fit_is_tested_with_the_weights_it_was_fitted_with():
    old = round_trip(QuantInactResults.load(FOLDER / "results.pickle"))
    weights = np.sort(old.ipcw[old.ipcw > 0])
    assert_allclose(np.sort(old._results._horizon().weights), weights, rtol=1e-9)
    corrected = old.model.fit(n_perturb=0).ipcw
    assert np.abs(corrected - old.ipcw).max() > 0.01


def test_results_and_grids_predict_in_a_fresh_process(df, tmp_path):
    knots, root = [2], lambda x: np.sqrt(x)  # noqa: F841
    formula = "Surv(years, death) ~ size + center(decades(age))"
    formula += " + bs(root(nodes), knots=knots, degree=1)"
    model = quantinact(formula, df, t0=10)
    res, grid = model.fit(n_perturb=30), model.fit_grid([0.3, 0.5], n_perturb=30)
    expected = [res.predict(df[:2]).tolist(), grid.predict(df[:2]).to_numpy().tolist()]
    grid.save(tmp_path / "grid")
    res.save(tmp_path / "res", remove_data=True)
    script = (
        "import qinact as q; new = q.datasets.load_rotterdam()[:2];"
        "res, grid = q.QuantInactResults.load('res'), q.GridResults.load('grid');"
        "print([res.predict(new).tolist(), grid.predict(new).to_numpy().tolist()])"
    )
    output = json.loads(
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    )
    assert_allclose(output[0], expected[0])
    assert_allclose(output[1], expected[1])


def test_a_loaded_fit_can_do_all_that_the_original_could(res, grid):
    loaded = round_trip(res)
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.score_test({"age": 0}) == res.score_test({"age": 0})
    assert str(loaded.wald_test_terms(scalar=True)) == str(
        res.wald_test_terms(scalar=True)
    )
    pd.testing.assert_series_equal(loaded.ipcw, res.ipcw)
    pd.testing.assert_frame_equal(
        loaded.model.data.frame, res.model.data.frame, check_categorical=False
    )
    assert_array_equal(round_trip(res.model).fit(rng=1).bse, res.bse)
    assert isinstance(round_trip(res._results), QuantInactResults)
    assert isinstance(round_trip(grid), GridResults)
    assert str(round_trip(grid).summary()) == str(grid.summary())


def test_the_file_names_one_public_function_and_nothing_else(res, grid):
    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            found.add((module, name))
            return super().find_class(module, name)

    found = set()
    for saved in (res, grid):
        Recorder(io.BytesIO(pickle.dumps(saved))).load()
        assert b"foreign" not in pickle.dumps(saved)
    assert found == {("qinact.persistence", "restore")}


@pytest.mark.parametrize(
    "index",
    [
        lambda n: pd.Index([f"P{i}" for i in range(n)], name="id"),
        lambda n: pd.date_range("2000", periods=n, tz="Europe/Amsterdam"),
        lambda n: pd.period_range("2000", periods=n, freq="D"),
        lambda n: pd.MultiIndex.from_product(
            [["a", "b"], range(n // 2)], names=["x", None]
        ),
        lambda n: pd.CategoricalIndex(np.arange(n) % 3),
        lambda n: pd.Index(pd.array([None, *range(1, n)], dtype="Int64")),
    ],
)
def test_any_index_survives(df, index):
    res = quantinact(
        "Surv(years, death) ~ pd.cut(age, [0, 50, 99])",
        df.set_axis(index(len(df))),
        t0=10,
    ).fit(n_perturb=0)
    loaded = round_trip(res)
    assert loaded.ipcw.index.equals(res.ipcw.index)
    assert_array_equal(loaded.predict(df), res.predict(df))


@pytest.mark.parametrize("method", ["fit", "fit_grid"])
def test_remove_data_leaves_no_subjects_values(df, method):
    df = df.set_axis([f"patient-{i}" for i in df.index]).assign(
        centre=[f"centre-{i % 50}" for i in df.index]
    )
    df["marker"] = np.random.default_rng(0).uniform(1, 2, len(df))

    def centred(age):  # it holds the frame
        return age - df["age"].mean()

    flagged = list(df["marker"][:500])  # noqa: F841
    formula = "Surv(years, death) ~ size + marker + centred(age) + marker.isin(flagged)"
    model = quantinact(
        formula, df, t0=10, weights="marker", groups="centre", censor_formula="marker"
    )
    fit, other = getattr(model, method)(n_perturb=20, rng=1), model.fit(n_perturb=0)
    text = str(copy.deepcopy(fit).summary())
    fit.remove_data()
    raw = pickle.dumps(fit)
    assert len(raw) < 8 * len(df)  # under one column, with the sandwich's moments
    with pytest.warns(UserWarning, match="for plain limits"):
        plain = getattr(model, method)(n_perturb=20, small_sample=False, rng=1)
    plain.remove_data()
    assert len(pickle.dumps(plain)) < 6000
    assert b"patient-" not in raw
    assert b"centre-" not in raw
    values = set(df["years"]) | set(df["marker"])
    assert not any(np.float64(value).tobytes() in raw for value in values)
    assert not values & {
        arg for _, arg, _ in pickletools.genops(raw) if isinstance(arg, float)
    }
    assert str(pickle.loads(raw).summary()) == text
    assert len(other.ipcw) == len(df)
    with pytest.raises(ValueError, match="'centred'.* which could not be restored"):
        pickle.loads(raw).predict(df)


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.ipcw,
        lambda r: r.predict(),
        lambda r: r.score_test({"age": 0}),
        lambda r: r.plot_censoring(),
        lambda r: r.model.fit(),
    ],
)
def test_what_needs_removed_data_says_so(df, ask):
    res = quantinact(FORMULA, df, t0=10).fit(n_perturb=20, rng=1)
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        ask(round_trip(res))


def test_another_python_falls_back_to_the_functions_name(df, monkeypatch):
    res = quantinact("Surv(years, death) ~ decades(age)", df, t0=10).fit(n_perturb=0)
    raw = pickle.dumps(res)
    monkeypatch.setattr(functions, "PYTHON", "another")
    assert pickle.loads(raw).study.design.constants["decades"] is decades


def test_a_lambda_from_another_python_can_be_defined_again(df, monkeypatch):
    given = {"tenth": lambda age: age / 10}
    model = quantinact("Surv(years, death) ~ tenth(age)", df, t0=10, eval_env=given)
    res = model.fit(n_perturb=0)
    raw = pickle.dumps(res)
    monkeypatch.setattr(functions, "PYTHON", "another")
    with pytest.raises(ValueError, match="'tenth', which could not be restored"):
        pickle.loads(raw).predict(df)
    monkeypatch.setattr(sys.modules["__main__"], "tenth", given["tenth"], raising=False)
    assert_array_equal(pickle.loads(raw).predict(df), res.predict(df))


def test_a_newer_format_asks_for_an_upgrade(res):
    with pytest.raises(ValueError, match="Upgrade qinact"):
        persistence.restore(
            {**persistence.state_of(res), "version": persistence.FORMAT_VERSION + 1}
        )
