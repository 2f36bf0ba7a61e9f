"""Files from SAS, Stata and SPSS, as pandas reads them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from qinact import quantinact

FORMULA = "Surv(years, death) ~ size + I(age**2) + I(nodes > 0) + C(meno)"


def through_sas(df, path):
    pyreadstat.write_xport(df, path, file_format_version=5)
    return pd.read_sas(path, format="xport")


def through_spss(df, path):
    pyreadstat.write_sav(df, path)
    return pd.read_spss(path)


def through_stata(df, path):
    df.astype({"years": "float32", "age": "int8"}).to_stata(path, write_index=False)
    return pd.read_stata(path)


@pytest.fixture
def data(df):
    return df[["years", "death", "size", "age", "nodes", "meno"]].astype({"size": object})


@pytest.mark.parametrize("route", [through_sas, through_spss, through_stata])
def test_a_file_gives_the_clean_result(data, route, tmp_path):
    a, b = (
        quantinact(FORMULA, d, t0=10).fit(n_perturb=0)
        for d in (data, route(data, str(tmp_path / "file")))
    )
    assert_allclose(b.params, a.params, atol=1e-6)  # Stata's float has 7 digits


@pytest.mark.parametrize("route", [through_sas, through_spss, through_stata])
def test_a_blank_label_is_refused_unless_it_is_the_code_of_censoring(
    data, route, tmp_path
):
    data["why"] = np.where(data["death"], "A", "")
    read = route(data, str(tmp_path / "file"))
    with pytest.raises(ValueError, match="'why' holds b?'', which looks like a missing"):
        quantinact("Surv(years, death) ~ why", read, t0=10)
    blank, cause = sorted(read["why"].unique())
    model = quantinact("Surv(years, why) ~ age", read, t0=10, cause=cause, censored=blank)
    assert model.fit(n_perturb=0).n_events == 1171


@pytest.mark.parametrize(
    ("steps", "t0"), [(10, 9.8), (10, np.float32(9.8)), (12, 118 / 12)]
)
@pytest.mark.parametrize("widened", [False, True])
def test_float32_times_tie_with_t0_at_their_own_precision(df, steps, t0, widened):
    exact = np.ceil(df["years"] * steps) / steps
    single = exact.astype("float32").astype(float if widened else "float32")
    res = quantinact("Surv(time, death) ~ 1", df.assign(time=single), t0=t0).fit(
        n_perturb=0
    )
    assert res.n_events == np.sum((df["death"] == 1) & (exact < t0 + 1e-4))


def test_a_float32_covariate_meets_a_cut_point_as_it_was_typed(df):
    dose = df["age"] / 10
    data = df.assign(dose=dose.astype("float32"))
    model = quantinact("Surv(years, death) ~ I(dose > 5.3)", data, t0=10)
    assert_allclose(model.exog[:, 1], df["age"] > 53)
