import copy
import sys
import warnings

import numpy as np
import pytest
from helpers import FORMULA
from numpy.testing import assert_allclose

from qinact import QuantInact
from qinact.estimation.solvers import irls


def test_labelled_coefficients_are_matched_by_name(res):
    assert_allclose(res.model.predict(res.params.sort_index()), res.predict())
    assert_allclose(res.model.predict(res.params[::-1].to_dict()), res.predict())
    age = (res.params.index == "age") + 0 * res.params
    assert np.squeeze(res.t_test(age[::-1]).tvalue) == pytest.approx(res.tvalues["age"])
    with pytest.raises(ValueError, match="Give each coefficient once"):
        res.model.predict(res.params[1:])


def test_parts_of_the_covariance(res):
    cov, r = res.perturbed_params.cov(), np.array([[0, 1, -1, 0, 0], [1, 0, 0, 0, 50]])
    assert res.cov_params(column=1) == pytest.approx(cov.iloc[1, 1])
    assert res.cov_params(column="age") == pytest.approx(cov.loc["age", "age"])
    part = res.cov_params(column=[1, 2])
    assert_allclose(part, cov.iloc[1:3, 1:3])
    assert list(part.index) == list(cov.index[1:3])
    assert_allclose(res.cov_params(r_matrix=r), r @ cov.to_numpy() @ r.T)


def test_extra_text_is_added_below_the_notes(res):
    summary = res.summary()
    summary.add_extra_txt(["Mine."])
    assert str(summary) == f"{res.summary()}\nMine."


def test_tools_that_would_rebuild_the_model_are_refused(res):
    with pytest.raises(ValueError, match="Mediation"):
        res.model._get_init_kwds()


def test_predictions_have_quantregs_names(res, df):
    prediction = res.get_prediction(df[5:8])
    assert_allclose(prediction.predicted_mean, prediction.predicted)
    assert_allclose(prediction.se_mean, prediction.se)
    assert list(prediction.row_labels) == [5, 6, 7]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_its_subclass_and_stands_alone(df, duplicate):
    class Mine(QuantInact):
        pass

    model = Mine.from_formula(FORMULA, df, t0=10)
    model.note = "mine"
    assert (type(duplicate(model)), duplicate(model).note) == (Mine, "mine")
    res = model.fit(n_perturb=0)
    other = duplicate(res)
    other.remove_data()
    assert type(other.model) is Mine
    assert hasattr(res, "ipcw") and not hasattr(other, "ipcw") and not hasattr(res, "bse")


def test_quantreg_runs_without_touching_the_warning_filters(res, monkeypatch):
    x, y = res.model.exog, res.model.endog
    with warnings.catch_warnings(record=True) as heard, monkeypatch.context() as patch:
        warnings.simplefilter("always")
        patch.setattr(
            warnings, "catch_warnings", lambda **_: pytest.fail("not thread-safe")
        )
        assert not irls.solve_irls(x, y, 0.5, np.ones(len(y)), max_iter=2)[1]
    assert not heard


def test_a_progress_bar_needs_no_stderr(res, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert_allclose(res.model.fit(rng=1, progress=True).bse, res.bse)
