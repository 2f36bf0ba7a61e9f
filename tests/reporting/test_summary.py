import csv
import io
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, said
from statsmodels.iolib import summary, summary2

from qinact import QuantInact, quantinact
from qinact.reporting.formats.latex import escape as escape_latex

LABELS = ["size[T.<=20]", "<b>", "a_b & c", "x,y", "=1+1", '-2+3"', "$a$ 5% {#} \\input"]


def words(text):
    return " ".join(str(text).split())


@pytest.fixture(params=["summary", "summary2", "grid"])
def hostile(request, df):
    exog = pd.DataFrame(
        np.random.default_rng(0).normal(size=(len(df), 7)), columns=LABELS
    )
    model = QuantInact(
        df["years"].rename("<i>_t"),
        exog,
        df["death"],
        t0=10,
        weights=df["age"].rename("<u>&"),
    )
    if request.param == "grid":
        return model.fit_grid(n_perturb=20, rng=1).summary(title="<s> & 5%")
    return getattr(model.fit(n_perturb=20, rng=1), request.param)(title="<s> & 5%")


def test_html_keeps_labels_as_text(hostile):
    tags, text = set(), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.handle_data = text.append
    parser.feed(hostile._repr_html_())
    assert tags <= {"table", "caption", "tr", "th", "td", "p", "span"}
    for label in [*LABELS, "<i>_t", "<u>&", "<s> & 5%"]:
        assert label in "".join(text)


def test_csv_keeps_labels_whole_and_inert(hostile):
    cells = {cell for row in csv.reader(io.StringIO(hostile.as_csv())) for cell in row}
    assert {"size[T.<=20]", "x,y", "'=1+1", "'-2+3\""} <= cells
    assert not any(cell.startswith("=") for cell in cells)


def test_latex_escapes_labels_titles_and_notes(hostile):
    latex = hostile.as_latex()
    for expected in [
        r"a\_b \& c",
        r"size{[}T.\textless{}=20{]}",
        r"\& 5\%",
        r"\textbackslash{}input",
    ]:
        assert expected in latex
    assert not set("<>|") & set(latex)
    assert escape_latex("20-50 (-1.5, -2)") == "20-50 ($-$1.5, $-$2)"


def test_the_summary_shows_what_a_reader_needs(res):
    text = words(res.summary())
    weights = res.ipcw
    for expected in [
        "(t0): 10",
        "(q): 0.5",
        "Subjects: 2982",
        "dropped: 0",
        "by t0: 1171",
        "Censored: 57.3%",
        "Kaplan-Meier",
        f"Largest weight: {weights.max():.2f}",
        f"Effective events: {weights.sum() ** 2 / (weights**2).sum():.1f}",
        "Replicates: 400",
        "Seed: 1",
        f"chi2(4): {res.score_test().statistic:.2f}",
        f"{res.censoring_test().pvalue:.3f}",
        f"node_positive {res.params['node_positive']:.4f} {res.bse['node_positive']:.4f}",
        "exp(coef) is the ratio",
    ]:
        assert expected in text
    assert isinstance(res.summary(), summary.Summary)
    assert isinstance(res.summary2(), summary2.Summary)
    assert res.summary2().tables[1]["Coef."].equals(res.params)


def test_numbers_in_csv_stay_numbers(res):
    table = pd.read_csv(io.StringIO(res.summary().tables[1].as_csv()), index_col=0)
    np.testing.assert_allclose(table["coef"], res.params, atol=5e-5)


def test_text_fits_80_columns_whatever_the_names(df):
    df["t" * 90] = df["years"]
    terms = "C(size, Treatment(reference='>50')):I(age * 1e9) + I(nodes / 1e9)"
    formula = f"Surv({'t' * 90}, death) ~ {terms}"
    model = quantinact(formula, df, t0=10)
    res, grid = (
        model.fit(rng=2**128),
        model.fit_grid(t0=range(3, 11), n_perturb=20, rng=1),
    )
    for shown in (res.summary(), res.summary2(), grid.summary()):
        assert max(map(len, str(shown).splitlines())) <= 80
    assert "0.0000" not in str(res.summary())
    assert all(f"t0 = {t0}" in str(grid.summary()) for t0 in range(3, 11))


def test_the_grid_is_laid_out_as_the_papers_tables(grid):
    rows = grid.summary().tables[0].data
    assert rows[0] == ["q", "", "t0 = 5", "t0 = 8", "t0 = 10"]
    assert [row[0] for row in rows if row[0]] == ["q", "0.25", "0.5", "0.75"]
    expected = grid.summary_frame().loc[
        (8, 0.5, "node_positive"), ["estimate", "lower", "upper"]
    ]
    assert rows[9][1:4:2] == [
        "node_positive",
        "{:.2f} ({:.2f}, {:.2f})".format(*expected),
    ]


def test_a_fit_without_replicates_prints_its_estimates_alone(df):
    model = quantinact(FORMULA, df, t0=10)
    for fit in (model.fit(n_perturb=0), model.fit_grid(n_perturb=0)):
        assert "n_perturb was 0" in words(fit.summary())
        assert "1.597" in str(fit.summary()) or "1.60" in str(fit.summary())
        assert "std err" not in str(fit.summary())


def test_a_latex_label_may_be_none_or_a_macro(res):
    assert res.summary().as_latex(label=None) == res.summary().as_latex()
    assert r"\label{\key}" in res.summary().as_latex(label=r"\key")


def test_rows_of_no_weight_are_left_out_of_the_censored_shares(df):
    df["w"] = 1 * ((df["death"] == 1) | (df["pid"] % 5 == 0))
    res = quantinact("Surv(years, death) ~ age", df, t0=10, weights="w").fit(n_perturb=0)
    is_censored = df.query("w > 0").eval("death == 0")
    assert f"Censored: {is_censored.mean():.1%}" in said(res)
    assert (
        f"before t0: {np.mean(is_censored & (df['years'] < 10)[df['w'] > 0]):.1%}"
        in said(res)
    )
