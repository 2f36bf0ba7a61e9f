"""Whatever a label holds, every format shows it as text."""

import csv
import io
import re
import sys
import unicodedata
import warnings
from xml.etree import ElementTree

import docx
import matplotlib
import pytest
from statsmodels.iolib.table import SimpleTable

from qinact import (
    QuantInactWarning,
    datasets,
    quantinact,
    ratio_table,
    subgroup_table,
    time_lost,
)
from qinact.common.doubts import warn
from qinact.common.visible import visible
from qinact.reporting.tables import Summary, Table

pytestmark = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
DRAWS = {"n_perturb": 20, "rng": 1}
RAW = "\x00\x1b\r\t\x9b\u202e\uffff"
SPELT = r"\x00\x1b\r\t\x9b\u202e\uffff"
NAME = "a\x1bb"
LABELS = {"age": f"Age{RAW}"}


def rows_of(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def word_text(table):
    table.to_docx(file := io.BytesIO())
    return " ".join(docx.Document(file).element.xpath("//w:t/text()"))


@pytest.fixture(scope="module")
def fits():
    """Fits with odd characters in their levels, column names, unit and causes."""
    df = datasets.load_rotterdam()[::3].copy()
    df["arm"] = [f"{level}{RAW}" for level in df["chemo"]]
    df[NAME] = df["meno"]
    df["state"] = [f"{state}\x1b" for state in df["death"] * (1 + df["recur"])]
    window = {"t0": 8, "unit": "y\x1br"}
    model = quantinact(
        f"Surv(years, death) ~ arm + age + Q({NAME!r})", df, censor_strata="arm", **window
    )
    causes = {"censored": "0\x1b", "by_cause": True}
    return (
        model.fit(**DRAWS),
        model.fit_grid([0.4, 0.5], **DRAWS),
        time_lost("Surv(years, death) ~ arm", df, **window, **DRAWS),
        time_lost("Surv(years, state) ~ arm", df, **causes, **window, **DRAWS),
    )


@pytest.fixture(scope="module")
def tables(fits):
    res, grid, groups, causes = fits
    made = [
        res.summary(title=RAW),
        res.summary2(title=RAW),
        grid.summary(title=RAW),
        groups.summary(title=RAW),
        causes.summary(),
        ratio_table(res, res, names=["a", RAW], labels=LABELS, title=RAW),
        subgroup_table(res, "arm", by=NAME),
    ]
    made[0].add_extra_txt([f"Note{RAW}\ud800"])
    made[1].add_text(f"Note{RAW}\ud800")
    made[2].tables.append(SimpleTable([[1.5]], [RAW], [RAW], title=RAW))
    return made


def test_only_what_is_not_text_is_spelt_out():
    every = "".join(map(chr, range(sys.maxunicode + 1)))
    shown = visible(every)
    kinds = {unicodedata.category(each) for each in shown.replace("\n", "")}
    assert not kinds & {"Cc", "Cs", "Zl", "Zp"}
    assert ElementTree.fromstring(f"<a><![CDATA[{shown}]]></a>").text == shown
    assert visible(RAW) == visible(SPELT) == SPELT
    ordinary = "β ≥ 5\u00a0μg\n年齢 می\u200cشود \\ $"
    assert visible(ordinary) == ordinary


@pytest.mark.parametrize("write", ["as_text", "as_html", "as_latex", "as_csv", word_text])
def test_no_table_passes_on_a_control_character(tables, write):
    for table in tables:
        shown = write(table) if callable(write) else getattr(table, write)()
        assert set(RAW + "\ud800") & set(shown) <= (
            {"\r"} if write == "as_csv" else set()
        )
        assert "x1b" in shown.replace(r"\allowbreak{}", "")


def test_a_label_is_spelt_as_python_spells_it(tables):
    table = tables[5]
    for shown in (table.as_html(), table.tables[0].as_html(), word_text(table)):
        assert f"Age{SPELT}" in shown
    assert f"1{RAW}" in table.to_frame().index.get_level_values("level")


@pytest.mark.parametrize("level", ["b\r=1+1", "c\r", "d\n=1+1", "e\r\n@A1", 'f",=1'])
def test_a_line_break_stays_within_its_csv_cell(df, level):
    df["arm"] = df["chemo"].map({0: "a", 1: level})
    res = quantinact("Surv(years, death) ~ arm", df, t0=10).fit(**DRAWS)
    table = ratio_table(res, title=level)
    title, *rows = rows_of(table.tables[0].as_csv())
    assert title == [level] and [row[1] for row in rows] == ["Level", "a", level]
    assert {len(row) for row in rows} == {6}
    table.add_extra_txt([level])
    assert not any(c.startswith(("=", "@")) for r in rows_of(table.as_csv()) for c in r)


@pytest.mark.parametrize("start", ["", " ", "\r", "\n", "\t", "\x00", "\x1f"])
def test_no_hidden_character_leads_a_formula_into_csv(start):
    ((cell, number),) = rows_of(Table([[f"{start}=1+1", "-1.5"]], "lr").as_csv())
    assert cell[0] in "'\\" and cell.endswith("=1+1") and number == "-1.5"


def test_a_table_that_the_user_adds_keeps_its_numbers_and_is_escaped():
    added = SimpleTable([[1 / 3]], ["<b>"], ["=1+1"], data_fmts=["%.2f"])
    summary = Summary([added], [])
    assert rows_of(summary.as_csv())[:2] == [["", "<b>"], ["'=1+1", "0.33"]]
    assert "<b>" not in summary.as_html() and "0.33" in word_text(summary).split()


def test_mathjax_finds_nothing_to_open_in_html():
    label = r"$a$ \(b\) \[c\] \begin{d}"
    cell = ElementTree.fromstring(Table([[label, "1"]], "lr").as_html()).find("tr/th")
    assert "".join(cell.itertext()) == label
    assert not any(re.search(r"\$.|\\[(\[b]", piece) for piece in cell.itertext())


PLOTS = {
    "forest": lambda res, *_: ratio_table(res, labels=LABELS, title="\ud800").plot(),
    "subgroups": lambda res, *_: subgroup_table(res, "arm", by=NAME).plot(),
    "effect": lambda res, *_: res.plot_effect("age", by="arm", labels=LABELS),
    "levels": lambda res, *_: res.plot_effect("arm", labels=LABELS),
    "fit": lambda res, *_: res.plot_fit(labels=LABELS),
    "censoring": lambda res, *_: res.plot_censoring(),
    "paths": lambda _, grid, *__: grid.plot(),
    "groups": lambda *fits: fits[2].plot(),
    "overlaid": lambda *fits: fits[2].plot(overlay=True),
    "causes": lambda *fits: fits[3].plot(),
}


@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_is_valid_svg_that_spells_its_labels(fits, name):
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none"}):
        warnings.filterwarnings("error", "Glyph")
        PLOTS[name](*fits).savefig(file := io.BytesIO(), format="svg")
    shown = "".join(ElementTree.fromstring(file.getvalue()).itertext())
    assert r"\x1b" in shown and not set(RAW) & set(shown)


def test_a_warning_sends_no_control_character_to_the_terminal():
    with pytest.warns(QuantInactWarning) as caught:
        warn("code", "subject", f"Level {RAW}.", example=RAW)
    assert str(caught[0].message) == f"Level {SPELT}. {SPELT}"
