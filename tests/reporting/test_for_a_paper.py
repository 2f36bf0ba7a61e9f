"""Tables and figures can go into a paper as they are."""

import io
import re
import shutil
import subprocess
import sys

import docx
import numpy as np
import pandas as pd
import pytest
from helpers import kaplan_meier, said
from matplotlib import pyplot as plt
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from numpy.testing import assert_allclose

from qinact import datasets, quantinact, ratio_table, subgroup_table, time_lost
from qinact.reporting.formats.latex import escape
from qinact.reporting.tables import Table

pytestmark = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
DRAWS = {"n_perturb": 30, "rng": 1}
LONG = "A label of ninety characters, " * 3
LABELS = {"age": "β in μg/L, ≥ 5 & <b>$x$", "size": LONG, "node_positive": "a_b" * 25}


@pytest.fixture(scope="module")
def wide(res):
    df = datasets.load_rotterdam()
    model = res.model
    horizons = model.fit_grid(t0=range(4, 11), **DRAWS)
    fits = model.fit_risk(**DRAWS), res, model.fit_mean(**DRAWS)
    return {
        "three fits": ratio_table(*fits, labels=LABELS, title=LONG),
        "seven horizons": ratio_table(horizons),
        "grid": horizons.summary(),
        "six groups": time_lost(
            "Surv(dtime, death) ~ size + meno", df, t0=3650, **DRAWS
        ).summary(),
        "subgroups": subgroup_table(fits[0], "node_positive", "size", labels=LABELS),
        "summary": res.summary(),
        "summary2": res.summary2(),
    }


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text) if text.get_visible()]


def by_group(terms, df, **options):
    return time_lost(f"Surv(years, death) ~ {terms}", df, **{"t0": 10} | DRAWS | options)


def test_latex_has_nothing_that_pdflatex_lacks():
    assert escape("β μ µ ≥ Δ m²") == r"$\beta$ $\mu$ $\mu$ $\ge$ $\Delta$ m$^{2}$"
    assert escape("é ą") == r"é \ifdefined\Umathchar ą\else a\fi{}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles_and_fits_an_article(wide, tmp_path):
    body = "\n".join(
        table.as_latex(label=f"t:{len(name)}") for name, table in wide.items()
    )
    head = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "t.tex").write_text(rf"{head}{body}\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    assert max(map(float, re.findall(rb"hbox \(([\d.]+)pt too wide", log)), default=0) < 5


def test_latex_breaks_no_ordinary_word(res):
    labels = {"size": "Bloom\N{EN DASH}Richardson classification"}
    latex = subgroup_table(res, "size", "meno", labels=labels).as_latex()
    assert not re.search(r"[a-z]\\allowbreak", latex)


def test_a_table_that_is_split_loses_no_figure(wide):
    for name in ("three fits", "seven horizons", "grid", "six groups"):
        latex = wide[name].as_latex().replace("$-$", "-")
        cells = (cell for row in wide[name].tables[0].data[1:] for cell in row)
        intervals = [
            found for cell in cells for found in re.findall(r"\([-\d.]+, [-\d.]+\)", cell)
        ]
        assert (latex.count(r"\begin{tabular}") > 1) == (name != "three fits")
        assert intervals and all(interval in latex for interval in intervals)


def test_no_interval_breaks_in_html(wide):
    cells = re.findall(r"<td ([^>]*)>(.*?)</td>", wide["three fits"].as_html())
    assert all("nowrap" in style for style, text in cells if "(" in text)
    assert not any(re.search(r"\([^)]*<br>", text) for _, text in cells)


def test_word_has_real_tables_with_the_text_and_the_footnote(wide):
    for table in wide.values():
        file = io.BytesIO()
        table.to_docx(file)
        document = docx.Document(file)
        assert document.tables
        assert " ".join(document.paragraphs[-1].text.split()) in said(table)
    file = io.BytesIO()
    wide["three fits"].to_docx(file)
    (written,) = docx.Document(file).tables
    found = [[cell.text for cell in row.cells] for row in written.rows]
    assert found == wide["three fits"].tables[0].data and found[3][0] == LABELS["age"]


def test_no_number_breaks_in_word_where_times_is_missing(wide):
    def points(text, is_bold):
        weight = "bold" if is_bold else "normal"
        font = FontProperties(family="DejaVu Serif", weight=weight, size=9)
        return text_to_path.get_text_width_height_descent(text, font, False)[0]

    rows = [["1000000", *[LONG] * 12, cell] for cell in ("Reference", "12.5 (0.125, ∞)")]
    squeezed = Table(rows, "l" * 13 + "r")
    years = Table([["a", "1", "2"]], "lrr", ["", "2010", "0.975]"])
    checked = 0
    for table in [*wide.values(), squeezed, years]:
        table.to_docx(file := io.BytesIO())
        written = docx.Document(file).tables
        for cell in (c for each in written for row in each.rows for c in row.cells):
            margins = sum(map(int, cell._tc.xpath(".//w:tcMar/*/@w:w"))) / 20 or 10.8
            is_bold = cell.paragraphs[0].runs[0].bold
            for number in re.findall(
                r"\([-\d.]+, [-\d.∞]+\)†?|[-<\[]?\d[\d./]*]?", cell.text
            ):
                assert points(number, is_bold) <= cell.width.pt - margins, cell.text
                checked += 1
    assert checked > 500


def test_the_table_by_arm_stays_upright_in_word(df):
    by_group("chemo", df, unit="years").to_docx(file := io.BytesIO())
    (page,) = docx.Document(file).sections
    assert page.page_width < page.page_height


def test_an_open_interval_is_kept_whole_as_any_other():
    table = Table([[LONG, *["12.5 (0.125, ∞)"] * 6]], "l" + "r" * 6, list("abcdefg"))
    assert table.as_text().count("(0.125, ∞)") == 6
    assert table.as_html().count('nowrap">12.5') == 6


def test_without_python_docx_the_error_gives_the_command(res, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(ImportError, match="pip install python-docx"):
        res.summary().to_docx(tmp_path / "table.docx")


def test_labels_name_the_unit_and_never_a_column(df):
    df["exit"] = pd.to_timedelta(df["dtime"] * 4, "D")
    dated = time_lost("Surv(exit, death) ~ 1", df, t0=pd.Timedelta(days=14_000), **DRAWS)
    assert "Time (days)" in texts(dated.plot()) and "e+0" not in " ".join(
        texts(dated.plot())
    )
    assert "Time" in texts(by_group("1", df).plot())
    res = quantinact("Surv(dtime / 365.25, death) ~ age", df, t0=10, unit="years").fit(
        **DRAWS
    )
    assert res.plot().axes[0].get_xlabel().replace("\n", " ").endswith("lost by 10 years")
    assert "t0 = 10 years;" in said(ratio_table(res)) and "dtime" not in said(
        ratio_table(res)
    )


def test_the_table_by_arm_has_the_contrasts_and_the_restricted_mean(df):
    table = by_group("chemo", df, unit="years")
    cells = (
        table.summary(labels={("chemo", 0): "None", ("chemo", 1): "Given"}).tables[0].data
    )
    assert cells[0][:3] == ["t0 = 10 years", "None", "Given"]
    lived = []
    for _, arm in df.groupby("chemo"):
        times, drops = kaplan_meier(arm["years"].to_numpy(), arm["death"].to_numpy() == 1)
        lived.append(10 - drops @ (10 - times).clip(0))
    rows = {row[0]: row[1:] for row in cells}
    first, second, difference, _, ratio, _ = rows["Restricted mean survival time (years)"]
    shown = [float(cell.split()[0]) for cell in (first, second, difference, ratio)]
    assert_allclose(shown, [*lived, lived[1] - lived[0], lived[1] / lived[0]], atol=0.005)
    risk = table.contrasts().iloc[0, [0, 2, 3]]
    assert rows["Risk"][2] == "{:.3f} ({:.3f}, {:.3f})".format(*risk)
    assert by_group("size", df).summary().tables[1].title == "Against size: <=20"


def test_with_competing_events_no_survival_time_is_claimed_and_the_cause_is_named(df):
    df["death"] = np.array(["alive", "other", "cancer"])[df["death"] * (1 + df["recur"])]
    table = by_group("chemo", df, cause="cancer", censored="alive")
    assert "Restricted mean" not in table.summary().tables[0].as_csv()
    assert "'cancer'" in table.plot().axes[0].get_ylabel()


def test_the_numbers_at_risk_are_those_under_observation(df):
    df["exit"] = df["age"] + df["years"]
    table = time_lost("Surv(age, exit, death) ~ 1", df, start=50, t0=80, **DRAWS)
    for at_risk, times in [(True, range(50, 81, 5)), ([51.5, 77], [51.5, 77])]:
        panel = table.plot(at_risk=at_risk).axes[0]
        shown = [
            int(text.get_text()) for text in panel.texts if text.get_text().isdigit()
        ]
        entered = [df["age"] <= 50 if time == 50 else df["age"] < time for time in times]
        expected = [
            ((df["exit"] >= t) & e).sum() for t, e in zip(times, entered, strict=True)
        ]
        assert shown == expected
    assert "Number at risk" not in texts(table.plot(at_risk=False))


@pytest.mark.parametrize("count", [2, 5, 7, 11, 12])
def test_any_number_of_groups_makes_a_figure_of_a_sensible_shape(df, count):
    figure = by_group(f"C(pid % {count})", df, n_perturb=2).plot()
    assert len(figure.axes) == count and figure.get_figheight() < 10


def test_overlaid_groups_have_a_legend_and_their_own_colours(df):
    _, panel = plt.subplots()
    by_group("_arm", df.assign(_arm=df["chemo"])).plot(ax=panel)
    assert [text.get_text() for text in panel.get_legend().texts] == [
        "_arm: 0",
        "_arm: 1",
    ]
    arrows = [text.arrow_patch for text in panel.texts if text.arrow_patch]
    assert len({arrow.get_edgecolor() for arrow in arrows}) == 2


def test_the_forest_plot_has_its_counts_and_cuts_off_no_text(wide):
    for name in ("three fits", "subgroups"):
        figure = wide[name].plot()
        figure.canvas.draw()
        for panel in figure.axes:
            for text in [*panel.texts, *panel.get_yticklabels()]:
                box = text.get_window_extent()
                assert (
                    box.x0 >= 0 and box.x1 <= figure.bbox.x1 and box.y1 <= figure.bbox.y1
                )
    assert "366/1387" in texts(wide["three fits"].plot())


def test_one_wild_interval_does_not_squeeze_the_rest(df):
    model = quantinact("Surv(years, death) ~ size + I(pgr / 1e5)", df, t0=10)
    panel = model.fit_risk(**DRAWS).plot().axes[0]
    assert panel.get_xlim()[0] > 0.3 and "<" in [
        line.get_marker() for line in panel.lines
    ]


def test_a_cox_model_of_few_kinds_shows_each_kind(df):
    model = quantinact("Surv(years, death) ~ age", df, t0=10, censor_formula="hormon")
    (legend,) = model.fit(n_perturb=0).plot_censoring().legends
    assert [text.get_text() for text in legend.texts] == ["hormon = 0", "hormon = 1"]


def test_a_saturated_variable_has_no_panel_of_fit_under_a_smooth_loss(df):
    options = {"t0": 120, "resolution": 1, "rounding": "up"}
    model = quantinact("Surv(np.ceil(12 * years), death) ~ meno + age", df, **options)
    assert "meno" not in [
        panel.get_xlabel() for panel in model.fit(**DRAWS).plot_fit().axes
    ]
