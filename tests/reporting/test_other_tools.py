"""The tools that people use with statsmodels, unmocked."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.imputation import mice
from statsmodels.iolib.summary2 import summary_col

from qinact import QuantInact, quantinact


def test_summary_col(res, grid):
    table = summary_col(
        [res, grid[5, 0.5]], info_dict={"Events": lambda r: r.n_events}
    ).tables[0]
    row = table.index.get_loc("node_positive")
    assert table.iloc[row, 1].startswith(f"{grid[5, 0.5].params['node_positive']:.4f}")
    assert table.iloc[row + 1, 0] == f"({res.bse['node_positive']:.4f})"
    assert list(table.loc["Events"]) == [1171, 753]


def test_stargazer(res):
    from stargazer.stargazer import Stargazer

    table = Stargazer([res])
    html = table.render_html()
    assert f"{res.params['node_positive']:.3f}" in html
    assert f"({res.bse['node_positive']:.3f})" in html
    assert "2982" in html
    assert "Residual Std" not in html
    table.show_confidence_intervals(True)
    assert (
        "({:.3f} , {:.3f})".format(*res.conf_int().loc["node_positive"])
        in table.render_html()
    )


def test_maketables(res):
    from maketables import ETable

    latex = ETable([res], coef_fmt="b:.4f (se:.4f)").make(type="tex")
    assert f"{res.params['node_positive']:.4f}" in latex
    assert f"({res.bse['node_positive']:.4f})" in latex
    assert "2,982" in latex
    assert res.params.index.name is None


def test_mice_pools_by_rubins_rules(df):
    data = df[["years", "death", "age", "nodes"]].astype(float)
    data.loc[::5, "age"] = np.nan
    options = {"init_kwds": {"t0": 10}, "fit_kwds": {"n_perturb": 50}}
    analysis = mice.MICE(
        "Surv(years, death) ~ age + nodes", QuantInact, mice.MICEData(data), 0, **options
    )
    pooled = analysis.fit(n_burnin=1, n_imputations=3)
    params = np.array([fit.params for fit in analysis.results_list])
    within = np.mean([fit.bse**2 for fit in analysis.results_list], axis=0)
    assert params.std(axis=0).min() > 0
    assert_allclose(pooled.params, params.mean(axis=0))
    assert_allclose(pooled.bse**2, within + (1 + 1 / 3) * params.var(axis=0, ddof=1))
    assert "nodes" in str(pooled.summary())


@pytest.fixture
def effects():
    module = pytest.importorskip("marginaleffects", reason="it needs newer dependencies")
    if pytest.importorskip("polars").Series([1]).is_in([1]) is None:
        pytest.skip("the polars that marginaleffects needs does not work on this Python")
    return module


def test_marginaleffects_predictions_and_comparisons(effects, res, df):
    from marginaleffects.statsmodels import ModelStatsmodels

    model, own = ModelStatsmodels(res), res.get_prediction().summary_frame()
    predictions = effects.predictions(model)
    assert_allclose(predictions["estimate"], own["predicted"])
    assert_allclose(
        predictions["std_error"], own["se"], rtol=1e-3
    )  # its derivative is numerical
    comparisons = effects.comparisons(model, variables="node_positive")
    own = res.compare(df.assign(node_positive=1), df.assign(node_positive=0))
    assert_allclose(comparisons["estimate"], own["difference"])
    assert_allclose(comparisons["std_error"], own["difference_se"], rtol=1e-3)
    average = effects.avg_comparisons(model, variables={"size": ["<=20", ">50"]})
    own = res.compare(df.assign(size=">50"), df.assign(size="<=20"))
    assert average["estimate"][0] == pytest.approx(own["difference"].mean())


def test_marginaleffects_relearns_transforms_as_the_manual_says(effects, df):
    from marginaleffects.statsmodels import ModelStatsmodels

    res = quantinact("Surv(years, death) ~ standardize(nodes)", df, t0=10).fit(rng=1)
    new = res.model.data.frame.tail(5)
    theirs = effects.predictions(ModelStatsmodels(res), newdata=new)["estimate"]
    assert not np.allclose(theirs, res.predict(new), rtol=0.01)
