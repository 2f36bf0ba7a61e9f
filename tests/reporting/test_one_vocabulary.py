"""Every summary and every plot takes ``labels``, and plots of several terms take ``terms``."""

import inspect
import pickle

import pytest
from helpers import said
from matplotlib.text import Text

import qinact
from qinact import QuantInactWarning, quantinact, ratio_table, subgroup_table

LABELS = {
    "chemo": "Chemotherapy",
    ("chemo", 1): "Given",
    "age": "Age",
    "years": "Follow-up",
}
LABELS |= {"size": "Tumour", ("size", ">50"): "Large"}
FORMULA = "Surv(years, death) ~ chemo + size + age"
DRAWS = {"n_perturb": 40, "rng": 1}
pytestmark = pytest.mark.filterwarnings("ignore:Censoring before", "ignore:.*joint")


def texts(figure):
    figure.canvas.draw()
    return [text.get_text() for text in figure.findobj(Text) if text.get_text()]


@pytest.fixture
def model(df):
    return quantinact(FORMULA, df, t0=8, censor_strata="chemo")


@pytest.mark.parametrize(
    "kind",
    ["QuantInactResults", "CohortResults", "GridResults", "TimeLost", "RatioTable"],
)
def test_every_summary_and_plot_has_the_argument(kind):
    methods = inspect.getmembers(getattr(qinact, kind), inspect.isfunction)
    shown = [
        f
        for name, f in methods
        if name.startswith("plot") or name in ("summary", "summary2")
    ]
    assert shown and all("labels" in inspect.signature(f).parameters for f in shown)


@pytest.mark.parametrize("n_perturb", [0, 40])
def test_summaries_name_coefficients_as_the_table_names_its_rows(model, n_perturb):
    res = model.fit_risk(n_perturb=n_perturb)
    grid = model.fit_grid([0.4, 0.6], n_perturb=n_perturb)
    res.remove_data()
    for summary in (res.summary, res.summary2, grid.summary):
        text = said(summary(labels=LABELS))
        assert all(
            name in text for name in ("Chemotherapy: Given", "Tumour: Large", "Age")
        )
        assert "size[T.>50]" not in text and "size[T.>50]" in said(summary())
    assert "Variable: Follow-up" in said(res.summary(labels=LABELS))
    assert "Age" not in said(res.summary(xname=list("abcde"), labels=LABELS))
    with pytest.warns(QuantInactWarning, match="'agee', which names nothing"):
        grid.summary(labels={"agee": "Age"})


def test_the_plots_of_a_fit_show_labels(model):
    res = model.fit(**DRAWS)
    assert "Chemotherapy = Given" in texts(res.plot_censoring(labels=LABELS))
    assert "Age" in texts(res.plot_fit("age", labels=LABELS))
    by_size = quantinact(
        "Surv(years, death) ~ age + I(size == '>50')", model.data.frame, t0=8
    )
    assert {"Tumour", "Large"} <= set(
        texts(by_size.fit(**DRAWS).plot_fit("size", labels=LABELS))
    )


@pytest.mark.parametrize(
    "make", [ratio_table, lambda res, **k: subgroup_table(res, "chemo", "size", **k)]
)
def test_a_table_plots_with_labels_as_if_it_was_made_with_them(model, make):
    res = model.fit_mean(**DRAWS)
    table = make(res)
    assert texts(table.plot(labels=LABELS)) == texts(make(res, labels=LABELS).plot())
    saved = pickle.dumps(table)
    assert b"persistence" not in saved  # so it holds no fit, and no data
    assert texts(pickle.loads(saved).plot()) == texts(table.plot())
    with pytest.raises(ValueError, match="Make it again, with labels="):
        pickle.loads(saved).plot(labels=LABELS)


def test_in_an_interaction_each_level_stands_beside_its_own_variable(df):
    res = quantinact("Surv(years, death) ~ size + size:chemo", df, t0=5).fit_risk(**DRAWS)
    rows = {row[0]: row[1] for row in res.summary(labels=LABELS).tables[1].data}
    shown = rows["Tumour: Large \N{MULTIPLICATION SIGN} Chemotherapy"]
    assert float(shown) == pytest.approx(res.params["size[>50]:chemo"], abs=5e-5)


def test_strata_that_are_not_in_the_formula_are_labelled(df):
    res = quantinact(
        "Surv(years, death) ~ age", df, t0=5, censor_strata=["chemo", "size"]
    ).fit(n_perturb=0)
    assert "Chemotherapy = Given, Tumour = Large" in texts(
        res.plot_censoring(labels=LABELS)
    )


def test_a_grids_plot_takes_terms_as_a_fits_does(grid):
    assert texts(grid.plot(terms=["age", "size"])) == texts(grid.plot(["age", "size"]))
    assert "Dep. variable: Follow-up" in said(grid.summary(labels={"years": "Follow-up"}))
    with pytest.raises(ValueError, match="terms must hold one or more"):
        grid.plot(terms=[])
    with pytest.raises(ValueError, match="names and terms are one argument"):
        grid.plot("age", terms="size")
