import io

import numpy as np
import pytest
from helpers import FORMULA
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from qinact import quantinact, time_lost


@pytest.mark.parametrize(("over", "by", "first"), [("q", "t0", 5), ("t0", "q", 0.25)])
def test_paths_show_the_estimate_and_both_bands(grid, over, by, first):
    figure = grid.plot(over=over)
    assert len(figure.axes) == 4 * 3
    panel, name = figure.axes[0], "size[T.20-50]"
    assert_allclose(panel.lines[0].get_ydata(), grid.params[name].xs(first, level=by))
    tops = [area.get_paths()[0].vertices[:, 1].max() for area in panel.collections]
    limits = [grid.conf_band(name), grid.summary_frame().xs(name, level="term")]
    assert_allclose(tops, [each["upper"].xs(first, level=by).max() for each in limits])
    assert name in panel.get_ylabel()
    assert over in figure.axes[-1].get_xlabel()


def test_predictions_draw_a_line_a_profile(grid, df):
    profiles = df[:2].set_axis(["$one", "two"])
    figure = grid.plot_predictions(profiles)
    assert_allclose(
        [line.get_ydata() for line in figure.axes[2].lines], grid.predict(profiles)[10]
    )
    figure.savefig(io.BytesIO())


def test_the_forest_plot_shows_ratios(res):
    panel = res.plot().axes[0]
    assert_allclose(panel.lines[0].get_xdata(), np.exp(res.params.iloc[[3, 4, 1, 2]]))
    names = [label.get_text() for label in panel.get_yticklabels()]
    assert (
        names[:3] == ["node_positive: 0", "node_positive: 1", "age"] and len(names) == 6
    )


def test_the_forest_plot_takes_labels_and_terms_and_draws_no_spline_basis(df):
    res = quantinact("Surv(years, death) ~ bs(age, df=4) + size + meno", df, t0=10).fit(
        rng=1
    )
    panel = res.plot(terms=["size", "age"], labels={"size": "Size", "age": "Age"}).axes[0]
    names = [label.get_text() for label in panel.get_yticklabels()]
    assert names == ["Size: <=20", "Size: 20-50", "Size: >50", "Age: spline, 4 df"]
    assert_allclose(panel.lines[0].get_xdata(), np.exp(res.params[1:3]))


def test_predictions_have_bands_and_are_named_by_how_they_differ(grid):
    one = {"node_positive": 0, "age": 50, "size": ">50"}
    figure = grid.plot_predictions([one, {**one, "age": 70}])
    assert [text.get_text() for text in figure.legends[0].texts] == ["age: 50", "age: 70"]
    top = figure.axes[2].collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(grid[10, 0.75].get_prediction(one).conf_int()[0, 1])


def test_paths_can_be_ratios_of_a_whole_term(grid):
    figure = grid.plot("size", ratio=True, labels={"size": "Size"})
    assert figure.axes[3].get_ylabel() == "Size: >50\n(ratio)"
    assert_allclose(
        figure.axes[3].lines[0].get_ydata(), np.exp(grid.params.loc[5, "size[T.>50]"])
    )


def test_an_effect_is_the_prediction_at_the_stated_values(df):
    res = quantinact("Surv(years, death) ~ bs(age, df=4) + size + nodes", df, t0=10).fit(
        rng=1
    )
    figure = res.plot_effect("age", by="size")
    nodes = int(
        figure.legends[0].get_title().get_text().removeprefix("Held at: nodes = ")
    )
    assert (
        res.ipcw[df["nodes"] < nodes].sum()
        < res.ipcw.sum() / 2
        <= res.ipcw[df["nodes"] <= nodes].sum()
    )
    panel = figure.axes[2]
    ages, drawn = panel.lines[0].get_data()
    expected = res.get_prediction(
        {"age": ages, "size": ">50", "nodes": nodes}
    ).summary_frame()
    assert_allclose(drawn, expected["predicted"])
    band, pointwise = (
        area.get_paths()[0].vertices[:, 1].max() for area in panel.collections
    )
    assert band > pointwise == pytest.approx(expected["upper"].max())
    assert (
        len(res.model.fit_risk(rng=1).plot_effect("size", by="nodes").axes[0].lines) == 3
    )
    with pytest.raises(ValueError, match="no variable 'agee'. Did you mean 'age'"):
        res.plot_effect("agee")


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"censor_formula": "age"}, "95th percentile"),
        ({"censor_strata": "site"}, "90% of 20 strata"),
    ],
)
def test_cox_models_and_many_strata_show_a_few_curves(df, options, key):
    res = quantinact(FORMULA, df.assign(site=df["pid"] % 20), t0=10, **options).fit(
        n_perturb=0
    )
    figure = res.plot_censoring()
    assert any(key in text.get_text() for text in figure.legends[0].texts)
    assert all(
        (np.diff(line.get_ydata()) <= 0).all() for line in figure.axes[0].lines[:-1]
    )


@pytest.mark.parametrize(
    "options", [{}, {"censor_strata": "hormon"}, {"censor_formula": "age"}]
)
@pytest.mark.filterwarnings("ignore:Censoring before t0")
def test_the_censoring_plot_shows_every_weight(df, options):
    res = quantinact(FORMULA, df, t0=10, **options).fit(n_perturb=0)
    panel = res.plot_censoring().axes[1]
    drawn = np.concatenate([line.get_ydata() for line in panel.lines[:-1]])
    assert_allclose(np.sort(drawn), np.sort(res.ipcw[res.ipcw > 0]))


def test_plots_draw_on_the_users_axes(res, grid, df):
    figure, axes = plt.subplots(4, 3)
    assert res.plot(ax=axes[0, 0]) is res.plot_censoring(ax=axes[0, 1:]) is figure
    assert (
        grid.plot("age", ax=axes[1])
        is grid.plot_predictions(df[:2], ax=axes[2])
        is figure
    )
    assert res.model.fit_grid(rng=1).plot("age", ax=axes[3, 0]) is figure
    assert len(plt.get_fignums()) == 1
    with pytest.raises(ValueError, match="needs 12 axes, not 3"):
        grid.plot(ax=axes[3])


def test_overlaid_causes_have_a_panel_each_with_every_groups_curve(df):
    df["cause"] = df["death"] * (2 - df["recur"])
    table = time_lost("Surv(years, cause) ~ meno", df, t0=8, by_cause=True, q=[], rng=1)
    figure = table.plot(overlay=True, labels={("cause", 2): "Other"})
    assert [panel.get_title() for panel in figure.axes] == ["1", "Other"]
    risks = table.summary_frame()["estimate"].xs("risk", level="measure")
    for cause, panel in enumerate(figure.axes, 1):
        ends = [line.get_ydata()[-1] for line in panel.lines[:2]]
        assert_allclose(ends, risks.xs(cause, level="cause"))
    assert table.plot(overlay=True, ax=plt.subplots(1, 2)[1]).axes[1].get_title() == "2"


@pytest.mark.parametrize("layout", [None, "constrained", "tight later"])
@pytest.mark.parametrize("overlay", [False, True])
def test_numbers_at_risk_in_the_users_grid_touch_nothing(df, layout, overlay):
    df["g"] = df["pid"] % (2 if overlay else 6)
    table = time_lost("Surv(years, death) ~ g", df, t0=10, n_perturb=20, rng=1)
    size = (11, 7) if overlay or layout else None
    figure, axes = plt.subplots(
        2, 3, figsize=size, layout=layout if layout == "constrained" else None
    )
    for ax in axes.flat if overlay else [axes]:
        table.plot(ax=ax)
    if layout == "tight later":
        figure.tight_layout()
    figure.canvas.draw()
    boxes = [
        text.get_window_extent()
        for panel in axes.flat
        for text in panel.texts
        if text.get_text().isdigit() or text.get_text().startswith("g: ")
    ]
    others = [panel.bbox for panel in axes.flat]
    others += [
        panel.title.get_window_extent() for panel in axes.flat if panel.get_title()
    ]
    assert len(boxes) >= 6 * 3
    for j, box in enumerate(boxes):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert not any(map(box.overlaps, [*others, *boxes[:j]]))


def test_the_label_of_the_time_names_its_axis(df):
    formula = "Surv(age, age + years, death) ~ node_positive"
    options = {"start": 45, "t0": 75, "unit": "years"}
    table = time_lost(formula, df, **options, n_perturb=20, rng=1)
    res = quantinact(formula, df, **options).fit(n_perturb=0)
    for plot in (table.plot, res.plot_censoring):
        assert plot().axes[0].get_xlabel() == "Time (years)"
        assert plot(labels={"age + years": "Age"}).axes[0].get_xlabel() == "Age (years)"
        assert (
            plot(labels={"age + years": "Years of age"}).axes[0].get_xlabel()
            == "Years of age"
        )


@pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
def test_a_later_plot_on_a_shared_axis_keeps_the_earlier_in_view(df):
    _, (first, second) = plt.subplots(1, 2, sharex=True, sharey=True)
    for t0, ax in [(10, first), (2, second)]:
        time_lost("Surv(years, death) ~ 1", df, t0=t0, n_perturb=20, rng=1).plot(ax=ax)
    assert (
        first.get_xlim()[1] >= 10 and first.get_ylim()[1] > first.lines[0].get_ydata()[-1]
    )
    _, (first, second) = plt.subplots(2, 1, sharex=True)
    fits = [
        quantinact(f"Surv(years, death) ~ {x}", df, t0=5).fit_risk(rng=1)
        for x in ("size", "age")
    ]
    fits[0].plot(ax=first)
    fits[1].plot(ax=second)
    assert first.get_xlim()[1] > np.exp(fits[0].params.max())
