"""A file that is saved without its data holds no subject's value."""

import io
import pickle
import pickletools
import struct
import sys

import numpy as np
import pytest
from helpers import said
from numpy.testing import assert_allclose
from persistence import make_version_2

from qinact import (
    QuantInactResults,
    QuantInactWarning,
    TimeLost,
    persistence,
    pool,
    quantinact,
    time_lost,
)

DRAWS = {"n_perturb": 20, "rng": 1}


def without_data(result):
    file = io.BytesIO()
    result.save(file, remove_data=True)
    return file.getvalue()


def found_in(raw, values):
    """List the values that some bytes hold, as text or as a number of any usual form."""
    atoms = {arg for _, arg, _ in pickletools.genops(raw) if isinstance(arg, int | float)}

    def forms(value):
        if isinstance(value, str):
            return [value.encode()]
        whole = [struct.pack("<q", value)] if isinstance(value, int) else []
        return [struct.pack("<d", value), f"{value:.6g}".encode(), *whole]

    return [v for v in values if v in atoms or any(form in raw for form in forms(v))]


@pytest.fixture
def private(df):
    rng = np.random.default_rng(0)
    family = rng.permutation(len(df)) // 6
    return df.assign(
        name=[f"family-{i}" for i in family],
        number=700_001 + family,
        ward=[f"ward-{i % 5}" for i in family],
        marker=rng.uniform(1, 2, len(df) // 6)[family],
        years=df["years"] + rng.uniform(0, 0.002, len(df)),
    )


@pytest.mark.parametrize("kind", ["fit", "fit_risk", "fit_mean", "fit_grid", "time_lost"])
def test_no_kind_of_result_keeps_an_id_a_time_or_a_covariate(private, kind):
    names = {
        "by_name": {name: int(name[-1]) % 2 for name in private["name"]},
        "by_number": {number: number % 3 for number in private["number"]},
        "last": lambda ward: ward.str[-1] > "2",
        "high": lambda x: x > 1.5,
    }
    terms = "name.map(by_name) + high(marker)"
    options = {"t0": 10, "groups": "name", "eval_env": names}
    if kind == "time_lost":
        result = time_lost(
            f"Surv(years, death) ~ {terms}", private, q=0.5, **options, **DRAWS
        )
    else:
        formula = f"Surv(years, death) ~ {terms} + number.map(by_number) + last(ward)"
        result = getattr(quantinact(formula, private, **options), kind)(**DRAWS)
    columns = ["name", "number", "ward", "marker", "years"]
    values = [value for name in columns for value in private[name].unique().tolist()]
    assert found_in(pickle.dumps(result), values)
    assert not found_in(without_data(result), values)


def test_a_table_by_group_keeps_its_numbers_and_its_curves(df, tmp_path):
    table = time_lost("Surv(years, death) ~ chemo", df, t0=10, **DRAWS)
    text, contrasts = str(table), table.contrasts()
    half_way = time_lost("Surv(years, death) ~ chemo", df, t0=5, n_perturb=0)
    table.save(tmp_path / "table", remove_data=True)
    loaded = TimeLost.load(tmp_path / "table")
    assert str(loaded) == text and loaded.contrasts().equals(contrasts)
    times, risks = loaded.plot().axes[0].lines[0].get_data()
    assert_allclose(np.diff(times[:-1]), 0.2)
    expected = half_way.summary_frame()["estimate"].iloc[0]
    assert risks[25] == pytest.approx(expected, abs=risks[-1] / 200)


def test_a_warning_that_is_kept_quotes_no_subjects_value(private):
    private.loc[0, "name"] = "FAMILY-0"
    with pytest.warns(QuantInactWarning) as caught:
        model = quantinact("Surv(years, death) ~ 1", private, t0=25, groups="name")
        res = model.fit(n_perturb=0)
    last = f"{private['years'].max():.4g}"
    heard = " ".join(str(each.message) for each in caught)
    assert "FAMILY-0" in heard and last in heard
    raw = without_data(res)
    assert not found_in(raw, ["FAMILY-0", last])
    assert "ends at about 19" in said(pickle.loads(raw))
    assert "differ only by case" in said(pickle.loads(raw))


def test_saving_a_file_of_0_2_0_again_takes_out_its_ids(df, monkeypatch):
    data, score = make_version_2.families(df)
    old = (make_version_2.FOLDER / "families.pkl").read_bytes()
    assert len(found_in(old, score)) == 64
    assert not found_in(without_data(pickle.loads(old)), score)
    monkeypatch.setattr(sys.modules["__main__"], "score", score, raising=False)
    loaded = QuantInactResults.load(io.BytesIO(old))
    raw = without_data(loaded)
    assert not found_in(raw, score)
    expected = np.exp(
        loaded.params.iloc[0] + loaded.params.iloc[1] * data["family"].map(score)
    )
    assert_allclose(pickle.loads(raw).predict(data), expected)


def test_a_function_that_has_changed_since_the_fit_predicts_nothing(df):
    limits = {"age": 50, "size": ">50"}
    names = {name: lambda x, name=name: x >= limits[name] for name in limits}
    res = quantinact(
        "Surv(years, death) ~ age(age) + size(size)", df, t0=10, eval_env=names
    )
    res = res.fit(n_perturb=0)
    for name, changed in [("age", 60), ("size", "20-50")]:
        assert_allclose(res.predict(df), res.predict())
        fitted, limits[name] = limits[name], changed
        with pytest.raises(ValueError, match=f"{name}.* no longer gives"):
            res.predict(df)
        limits[name] = fitted


def test_an_error_in_saving_names_the_users_path(res, tmp_path):
    path = tmp_path / "absent" / "fit.pickle"
    with pytest.raises(FileNotFoundError) as caught:
        res.save(path)
    assert caught.value.filename == str(path) and ".part" not in str(caught.value)


def numbers_in(stored):
    """List every float of a saved state, from the bytes of its arrays too."""
    if isinstance(stored, tuple) and stored[0] == "array" and stored[2] == "<f8":
        return list(np.frombuffer(stored[3]))
    if isinstance(stored, list | tuple):
        return [number for part in stored for number in numbers_in(part)]
    return [stored] if isinstance(stored, float) else []


@pytest.mark.filterwarnings("ignore:All 2 fits are identical")
@pytest.mark.parametrize(
    ("q", "kind"), [([], "plain"), ([], "by cause"), ([], "pooled"), ([0.25], "plain")]
)
def test_only_a_quantile_that_was_asked_for_gives_away_a_time(private, q, kind):
    def make(seed):
        formula, options = "Surv(years, death) ~ chemo", {}
        if kind == "by cause":
            formula = "Surv(years, death * (1 + recur)) ~ chemo"
            options = {"by_cause": True}
        return time_lost(formula, private, t0=10, q=q, n_perturb=20, rng=seed, **options)

    def subjects_in(table):
        numbers = np.unique(numbers_in(persistence.state_of(table)["content"]))
        lost = 10 - private["years"][private["years"] < 10].to_numpy()
        near = numbers[numbers.searchsorted(lost - 1e-11).clip(max=len(numbers) - 1)]
        return set(lost[abs(near - lost) < 1e-11].round(8))

    table = pool([make(1), make(2)]) if kind == "pooled" else make(1)
    fits = [each for fit in table.estimates for each in fit.each]
    medians = {time for fit in fits for time in fit.medians.round(8)}
    assert medians <= subjects_in(table)
    loaded = pickle.loads(without_data(table))
    kept = subjects_in(loaded)
    assert not kept & medians and bool(kept) == bool(q)
    assert not any("Median" in text.get_text() for text in loaded.plot().axes[0].texts)


def test_a_median_that_was_asked_for_is_still_marked(df):
    table = time_lost("Surv(years, death) ~ 1", df, t0=10, q=0.5, **DRAWS)
    median = table.summary_frame()["estimate"].iloc[-1]
    panel = pickle.loads(without_data(table)).plot().axes[0]
    assert any(f"Median, if event {median:.2f}" in t.get_text() for t in panel.texts)
