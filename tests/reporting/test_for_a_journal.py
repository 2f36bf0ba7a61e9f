"""Brief notes, the user's own Word document, and tables that fit a journal's page."""

import ast
import io
import pickle
import re
import shutil
import subprocess
from pathlib import Path

import docx
import numpy as np
import pytest
from docx.shared import Pt
from helpers import said
from matplotlib.text import Text

import qinact
from qinact import (
    QuantInactWarning,
    datasets,
    pool,
    quantinact,
    ratio_table,
    subgroup_table,
    time_lost,
)
from qinact.reporting import cautions
from qinact.reporting.formats.layout import LETTERS

pytestmark = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
DRAWS = {"n_perturb": 37, "rng": 9876}
BRIEF = {"notes": "brief"}
A = LETTERS[0]
FOR_THE_ANALYST = (
    r"seed|9876|replicate|Monte Carlo|MC error|largest weight|Warning|\w=\W|merge"
)
LONG_LABELS = {
    "chemo": "Adjuvant chemotherapy",
    ("chemo", 0): "No adjuvant chemotherapy",
    ("chemo", 1): "Adjuvant chemotherapy given",
    "size": "Tumour size at diagnosis (mm)",
    "meno": "Menopausal status at surgery",
    ("meno", 0): "Premenopausal or perimenopausal",
    ("meno", 1): "Postmenopausal",
}


@pytest.fixture(scope="module")
def data():
    """Site "c" has three deaths by five years, and ten ages are missing."""
    df = datasets.load_rotterdam().query("nodes > 0").reset_index(drop=True)
    df["site"] = np.where(df["pid"] % 2, "a", "b")
    df.loc[df.query("death == 1 and years < 5").index[[20, 90, 200]], "site"] = "c"
    df.loc[df.query("years > 6").index[::40], "site"] = "c"
    df.loc[:9, "age"] = np.nan
    return df


def model_of(data, terms, **options):
    return quantinact(
        f"Surv(years, death) ~ {terms}", data, t0=5, unit="years", **options
    )


@pytest.fixture(scope="module")
def three(data):
    model = model_of(
        data, "chemo + size + C(grade) + meno + hormon + age + np.log1p(nodes)"
    )
    return model.fit_risk(**DRAWS), model.fit(**DRAWS), model.fit_mean(**DRAWS)


@pytest.fixture(scope="module")
def makers(data):
    model = model_of(data, "chemo + site + age + I(age ** 2)")
    mean = model.fit_mean(**DRAWS)
    groups = time_lost("Surv(years, death) ~ site + (age > 50)", data, t0=5, **DRAWS)
    return {
        "summary": model.fit(**DRAWS).summary,
        "summary2": mean.summary2,
        "pooled": pool([mean, model.fit_mean(**DRAWS | {"rng": 2})]).summary,
        "grid": model.fit_grid([0.4, 0.6], [4, 5], **DRAWS).summary,
        "groups": groups.summary,
        "ratios": lambda **notes: ratio_table(mean, **notes),
        "subgroups": lambda **notes: subgroup_table(mean, "chemo", "site", **notes),
    }


def marked(table, letter=A):
    """Return the rows that have a letter, each as its labels."""
    rows = table.tables[0].data
    return [tuple(row[:2]) for row in rows if any(letter in cell for cell in row)]


def test_brief_notes_keep_the_readers_facts_and_every_figure(makers):
    for name, make in makers.items():
        full, brief = said(make()), said(make(**BRIEF))
        assert re.search(FOR_THE_ANALYST, full, re.IGNORECASE), name
        assert not re.search(FOR_THE_ANALYST, brief, re.IGNORECASE), name
        for words in ["time lost", "t0", "perturbation resampling", "imits"]:
            assert words in brief, (name, words)
        assert re.search(r"10 rows were dropped|Rows dropped: 10", brief), name
        figures = [
            re.findall(r"\(-?[\d.]+, -?[\d.]+\)|-?\d\.\d{4}", t) for t in (full, brief)
        ]
        assert figures[0] and figures[0] == figures[1], name
        with pytest.raises(ValueError, match="notes must be one of 'full' and 'brief'"):
            make(notes="short")


@pytest.mark.parametrize(
    "coding", ["site", "C(site, Treatment('b'))", "C(site, Helmert)"]
)
def test_a_letter_is_on_the_rows_of_a_rare_level(data, coding):
    res = model_of(data, f"chemo + {coding}").fit_mean(**DRAWS)
    table = ratio_table(res, **BRIEF)
    assert (
        marked(table) == marked(ratio_table(res, average="ratio", **BRIEF)) == [("", "c")]
    )
    assert f"{A} A level has very few events" in said(table)
    assert any(A in text.get_text() for text in table.plot().findobj(Text))
    assert said(ratio_table(pickle.loads(pickle.dumps(res)), **BRIEF)) == said(table)
    hidden = said(ratio_table(res, terms="chemo", **BRIEF))
    assert "few events" not in hidden and "adjusted for site" in hidden


def test_a_rare_reference_puts_its_letter_on_every_contrast(data):
    res = model_of(data, "chemo + C(site, Treatment('c'))").fit_mean(**DRAWS)
    for average in (None, "difference"):
        table = ratio_table(res, average=average, **BRIEF)
        assert [level for _, level in marked(table)] == ["a", "b"]


def test_a_doubt_about_one_fit_is_on_its_column_and_one_about_all_is_a_caution(data):
    data = data.assign(death=data["death"].where(data["years"] < 1 + 9 * data["meno"], 0))
    data["years"] = data["years"].clip(upper=(1 + data["pid"] % 7 + 9 * data["meno"]))
    doubted = model_of(data, "meno").fit_mean(**DRAWS)
    sound = model_of(data, "meno", censor_strata="meno").fit_mean(**DRAWS)
    assert "Caution: Censoring or entry depends" in said(ratio_table(doubted, **BRIEF))
    *_, first, _, second, _ = ratio_table(sound, doubted, **BRIEF).tables[0].data[-1]
    assert second.endswith(A) and A not in first


def test_a_thin_group_has_a_letter_on_its_quantile_alone(data):
    table = time_lost("Surv(years, death) ~ site", data, t0=5, q=0.5, **DRAWS)
    by_group, contrasts = (each.data for each in table.summary(**BRIEF).tables)
    assert [[A in cell for cell in row] for row in by_group[-2:]] == [
        [False] * 4,
        [False, False, False, True],
    ]
    assert [row[1] for row in contrasts if A in "".join(row)] == ["site: c"]


@pytest.mark.parametrize("terms", ["chemo", "chemo + C(band)", "chemo + band"])
def test_a_subgroups_doubt_is_on_that_subgroup_alone(data, terms):
    data = data.assign(band=np.digitize(data["age"].fillna(50), [45, 58.5]))
    treated_deaths = data.query("band == 2 and chemo == 1 and death == 1 and years < 5")
    data = data.drop(treated_deaths.index[3:])
    res = model_of(data, terms).fit_mean(**DRAWS)
    table = subgroup_table(res, "chemo", ["size", "band"], **BRIEF)
    counts = table.to_frame()[["treated_events", "reference_events"]].min(axis=1)
    assert counts[counts < 5].index.get_level_values("level").tolist() == ["2"]
    assert marked(table) == [("", "2")]


def test_a_joint_tests_letter_is_on_its_p_and_very_few_replicates_are_a_caution(data):
    table = ratio_table(model_of(data, "size").fit_mean(n_perturb=12, rng=1), **BRIEF)
    assert marked(table) == [("", "Overall")]
    assert "Caution: The standard errors come from very little" in said(table)


def test_each_part_of_a_split_table_has_its_own_fits_counts(data):
    models = model_of(data, "chemo"), model_of(data, "chemo + age")
    fits = [model.fit_mean(n_perturb=20, rng=j) for model in models for j in range(5)]
    table = ratio_table(*fits, terms="chemo", names=list("ABCDEFGHIJ"))
    parts = table.tables[0].as_text().split("=" * 78)[1:-1]
    assert len(parts) > 2
    subjects = table.to_frame()["subjects"].xs("0", level="level").droplevel("variable")
    for part in parts:
        for name in re.findall(r"\b[A-J]\b", part):
            assert f"{subjects[name]:.0f}" in part


def test_word_keeps_a_minus_with_its_number(data):
    table = time_lost("Surv(years, death) ~ chemo", data, t0=5, q=[], **DRAWS)
    table.to_docx(document := docx.Document())
    cell = document.tables[0].cell(5, 3)
    assert cell.text.replace("\n", " ") == table.summary().tables[0].data[5][3]
    assert cell._tc.xml.count("<w:noBreakHyphen") == cell.text.count("-") == 3


def test_python_tells_again_what_brief_notes_leave_to_the_analyst(data):
    formula = "Surv(years, CNSR) ~ chemo"
    res = quantinact(formula, data.assign(CNSR=data["death"]), t0=5).fit_mean(**DRAWS)
    with pytest.warns(QuantInactWarning, match="CNSR") as heard:
        assert "CNSR" not in said(ratio_table(res, res, **BRIEF))
    assert len(heard) == 1


def test_every_doubt_about_a_fit_has_its_sentence_and_a_letter_to_spare():
    package = Path(qinact.__file__).parent
    source = "".join(path.read_text("utf-8") for path in package.rglob("*.py"))
    # Each code is listed here, and is made somewhere.
    assert all(
        source.count(f'"{c}"') > 1 for c in {*cautions.BY_CODE, *cautions.HARMLESS}
    )
    codes = {
        node.args[0].value
        for folder in ("diagnostics", "effects")
        for path in (package / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if getattr(getattr(node, "func", None), "id", "") in ("warn", "Doubt")
        and isinstance(node.args[0], ast.Constant)
    }
    of_input = {"identical fits", "outcomes differ"}
    assert codes - {*cautions.BY_CODE, *cautions.HARMLESS} == of_input
    assert len(cautions.SENTENCES) < len(LETTERS)


def test_tables_go_into_a_document_in_its_own_styles(data, three):
    document = docx.Document()
    document.styles["Normal"].font.name = "Arial"
    document.styles["Normal"].font.size = Pt(10)
    document.add_paragraph("Results")
    before = document.styles.element.xml, document.sections[0]._sectPr.xml
    ratio_table(three[0], title="Table 1", **BRIEF).to_docx(document)
    runs = [run for cell in document.tables[0]._cells for run in cell.paragraphs[0].runs]
    assert not any(run.font.name or run.font.size for run in runs)
    ratio_table(*three).to_docx(document)
    three[0].summary().tables[1].to_docx(document)
    time_lost("Surv(years, death) ~ 1", data, t0=5, **DRAWS).to_docx(document)
    assert before == (document.styles.element.xml, document.sections[0]._sectPr.xml)
    document.save(file := io.BytesIO())
    saved = docx.Document(file)
    assert len(saved.tables) == 4
    first, title = saved.paragraphs[:2]
    assert (first.text, title.text, title.style.name) == ("Results", "Table 1", "Caption")
    page = saved.sections[0]
    room = page.page_width - page.left_margin - page.right_margin
    assert all(sum(c.width for c in t.columns) <= 1.001 * room for t in saved.tables)


@pytest.mark.parametrize("target", [None, 3, docx.Document, io.StringIO(), ["a.docx"]])
def test_any_other_target_is_a_value_error(three, target):
    with pytest.raises(ValueError, match="open binary file|mode 'wb'"):
        three[0].summary().to_docx(target)


def pages(tmp_path, body, options=""):
    head = rf"\documentclass[{options}]{{article}}\usepackage{{booktabs,longtable}}"
    source = rf"{head}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout
    assert not re.search(rb"Overfull|Float too large", log)
    return int(re.search(rb"\((\d+) page", log)[1])


@pytest.mark.parametrize(
    "options", [{}, {"labels": LONG_LABELS}, {"average": "difference"}]
)
def test_three_measures_are_one_part_that_loses_no_figure(three, options):
    table = ratio_table(*three, **options)
    latex, text = table.as_latex().replace("$-$", "-"), table.tables[0].as_text()
    assert latex.count(r"\toprule") == 1
    for row in table.tables[0].data[1:]:
        for figure in re.findall(r"\d+\.?\d*", " ".join(row[2:])):
            assert figure in latex and figure in text


@needs_latex
def test_three_measures_fit_one_page(three, tmp_path):
    assert pages(tmp_path, ratio_table(*three, title="T").as_latex(label="t")) == 1


@needs_latex
def test_tables_compile_in_two_columns_and_in_the_users_own_float(data, three, tmp_path):
    long = time_lost(
        "Surv(years, death) ~ chemo", data, t0=range(2, 8), **DRAWS
    ).summary()
    short = ratio_table(*three).as_latex()
    assert "longtable" in long.as_latex()
    own = rf"\begin{{table*}}{short}\end{{table*}}"
    parts = [short, long.as_latex(label="t"), long.tables[0].as_latex_tabular(), own]
    assert pages(tmp_path, "Some text.\n\n".join(parts), "twocolumn") > 4


def test_subgroups_with_long_labels_are_one_part_with_whole_words(three):
    table = subgroup_table(three[2], "chemo", ["size", "meno"], labels=LONG_LABELS)
    text = table.tables[0].as_text()
    assert text.count("=" * 78) == 2 and max(map(len, text.splitlines())) == 78
    assert {word for label in LONG_LABELS.values() for word in label.split()} <= {
        word.rstrip(":") for word in text.split()
    }
