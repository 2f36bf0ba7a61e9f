"""Saving neither loses nor leaks data."""

import copy
import os
import pickle
import sys
import threading
import uuid
from collections import Counter, namedtuple
from importlib import util

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from qinact import quantinact
from qinact.persistence import functions, values

pytestmark = pytest.mark.filterwarnings("ignore:Censoring before", "ignore:.*past follow")


def fit(terms, data, **names):
    model = quantinact(f"Surv(years, death) ~ {terms}", data, t0=10, eval_env=names)
    return model.fit(n_perturb=0)


def without_data(res):
    res = copy.copy(res)
    res.remove_data()
    return pickle.dumps(res)


class Unsavable:
    def __reduce__(self):
        raise RuntimeError("holds a lock")


@pytest.mark.parametrize("fault", ["disk", "pickling"])
def test_a_failed_save_changes_neither_the_file_nor_the_object(
    df, tmp_path, monkeypatch, fault
):
    def full(_):
        raise OSError("No space left on device")

    held = Unsavable() if fault == "pickling" else None
    res, path = fit("f(age)", df, f=lambda age: age + (held is None)), tmp_path / "fit"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises((OSError, RuntimeError)):
        res.save(path, remove_data=True)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"old", ["fit"])
    assert len(res.ipcw) == len(df)


def test_saving_keeps_a_files_permissions_and_links(df, tmp_path):
    lock = threading.Lock()
    res, path = fit("f(age)", df, f=lambda age: age + lock.locked()), tmp_path / "fit"
    path.touch(0o600)
    (tmp_path / "link").symlink_to(path)
    res.save(tmp_path / "link")
    assert path.stat().st_mode & 0o777 == 0o600
    assert_allclose(res.load(path).params, res.params)


def test_no_route_takes_subjects_into_a_file_without_data(df):
    df["name"] = pd.Categorical([f"patient-{i}" for i in df.index])
    df["marker"] = np.random.default_rng(0).uniform(1, 2, len(df))

    class Holder:
        frame = df

    class Keeps:
        def memorize_chunk(self, x):
            self.seen = np.array(x)

        def memorize_finish(self):
            pass

        def transform(self, x):
            return x - self.seen.mean()

    nested = [
        [list(df["marker"][i : i + 9]) for i in range(j, j + 90, 9)] for j in (0, 90)
    ]
    text = df.to_csv()
    names = {
        "by_class": lambda x: x - Holder.frame["age"].mean(),
        "by_pieces": lambda x: x - nested[0][0][0] // 1,
        "by_text": lambda x: x - len(text),
        "keeps": patsy.stateful_transform(Keeps),
    }
    for term in [
        *(f"{name}(marker)" for name in names),
        "I(name.cat.codes % 2)",
        "C(name.str[-1])",
    ]:
        res = fit(term, df, **names)
        raw = without_data(res)
        assert len(raw) < 6000 and b"patient-" not in raw
        for value in df["marker"][:20]:
            assert np.float64(value).tobytes() not in raw
            assert np.float64(value).byteswap().tobytes() not in raw
        if term.startswith("C("):
            assert_allclose(pickle.loads(raw).predict(df[:9]), res.predict()[:9])
        else:
            with pytest.raises(ValueError, match="could not be restored"):
                pickle.loads(raw).predict(df[:9])


@pytest.mark.parametrize("kind", ["dict", "series", "function"])
def test_a_value_left_out_is_verified_when_it_is_defined_again(df, monkeypatch, kind):
    def make(shift):
        table = {
            year: (year - 1985) / 9 + shift * (year == 1990) for year in range(1960, 2000)
        }
        return {
            "dict": table,
            "series": pd.Series(table),
            "function": lambda y: table[y],
        }[kind]

    res = fit("year.map(score)", df, score=make(0))
    raw = without_data(res)
    monkeypatch.setattr(sys.modules["__main__"], "score", make(0), raising=False)
    assert_allclose(pickle.loads(raw).predict(df), res.predict())
    monkeypatch.setattr(sys.modules["__main__"], "score", make(1))
    with pytest.raises(ValueError, match="'score', which could not be restored"):
        pickle.loads(raw).predict(df)


@pytest.mark.parametrize("names", [("A-DEC", "Y-DEC"), ("H", "h"), ("15T", "15min")])
def test_periods_open_under_the_names_of_either_pandas(names):
    found = [
        values.decode(("extension", [("period", "1990", n)], f"period[{n}]"))
        for n in names
    ]
    assert found[0].dtype == found[1].dtype and found[0][0] == found[1][0]
    assert found[0][0].year == 1990


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("pd.cut(age, given)", range(0, 101, 50)),
        ("grade.isin(given)", frozenset([3])),
        ("I(age > given.cut)", namedtuple("Limits", "cut")(50)),
        ("grade.map(given)", Counter({3: 1})),
    ],
)
def test_plain_python_values_survive_another_python(df, monkeypatch, term, value):
    df = df.set_axis([uuid.UUID(int=i) for i in df.index])
    res = fit(term, df, given=value)
    raw = pickle.dumps(res)
    monkeypatch.setattr(functions, "PYTHON", "another")
    for other in (pickle.loads(raw), copy.deepcopy(res)):
        assert other.ipcw.index.equals(df.index)
        assert_allclose(other.predict(df), res.predict())


def test_version_1_values_with_no_code_open_under_another_python():
    stored = {
        "module": None,
        "name": None,
        "python": "another",
        "pickle": pickle.dumps(range(3)),
    }
    assert functions.foreign_from_state(stored) == range(3)


@pytest.mark.parametrize(
    ("folder", "listed", "is_library"),
    [
        (".local/lib/python3/site-packages", None, True),
        ("usr/lib/python3/dist-packages", None, True),
        ("target", "banding.py", True),
        ("project", "other/banding.py", False),
    ],
)
def test_a_library_is_saved_by_name_wherever_it_is_installed(
    df, tmp_path, monkeypatch, folder, listed, is_library
):
    (folder := tmp_path / folder).mkdir(parents=True)
    code = "BANDS = list(range(200))\ndef band(age): return age // BANDS[10]"
    (folder / "banding.py").write_text(code)
    if listed:
        (folder / "banding-1.dist-info").mkdir()
        (folder / "banding-1.dist-info" / "RECORD").write_text(f"{listed},,\n")
    spec = util.spec_from_file_location("banding", folder / "banding.py")
    monkeypatch.setitem(sys.modules, "banding", module := util.module_from_spec(spec))
    spec.loader.exec_module(module)
    res = fit("band(age)", df, band=module.band)
    loaded = pickle.loads(without_data(res))
    if is_library:
        assert_allclose(loaded.predict(df), res.predict())
    else:  # the user's own code is inspected, and this holds a long list
        with pytest.raises(ValueError, match="'band', which could not be restored"):
            loaded.predict(df)
