import io

import numpy as np
import pytest
from helpers import FORMULA
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

from qinact import quantinact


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
    assert_allclose(panel.lines[0].get_xdata(), np.exp(res.params[1:]))
    assert [label.get_text() for label in panel.get_yticklabels()] == list(
        res.params.index[1:]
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
