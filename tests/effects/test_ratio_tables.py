import csv
import io
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qinact import QuantInact, quantinact, ratio_table

RATIO = ["ratio", "ratio_lower", "ratio_upper", "pvalue"]


def fit(terms, df):
    return quantinact(f"Surv(years, death) ~ {terms}", df, t0=10).fit(rng=1)


def cells(table):
    return list(csv.reader(io.StringIO(table.as_csv())))


def test_rows_are_variables_and_levels_with_their_counts(res, df):
    table = ratio_table(res, labels={"size": "Tumour size", ("node_positive", 1): "Yes"})
    frame = table.to_frame().droplevel("fit")
    assert list(frame.index[:4]) == [
        ("node_positive", "0"),
        ("node_positive", "Yes"),
        ("age", ""),
        ("Tumour size", "<=20"),
    ]
    size = frame.xs("Tumour size")
    assert size["subjects"].tolist() == df["size"].value_counts(sort=False).tolist()
    assert (
        size["events"].tolist()
        == df["size"][res.ipcw > 0].value_counts(sort=False).tolist()
    )
    assert_allclose(size.iloc[1:, 2:], res.summary_frame()[RATIO][1:3])
    assert cells(table)[4] == ["Tumour size", "<=20", "1387", "366", "Reference", ""]
    assert cells(table)[6][4:] == ["1.22 (1.09, 1.36)", "<0.001"]
    for words in ("t0 = 10", "q = 0.5", "Kaplan-Meier", "among those with the event"):
        assert words in " ".join(str(table).split())


@pytest.mark.parametrize("terms", ["C(size, Sum)", "0 + size", "C(size, Poly)"])
def test_any_coding_gives_ratios_against_a_reference(df, terms):
    df["years"] += df["pid"] * 1e-7  # with no ties, both designs get the same draws
    assert_allclose(
        *(ratio_table(fit(t, df)).to_frame() for t in (terms, "size")), rtol=1e-6
    )


def test_a_spline_is_one_row_and_bins_read_as_intervals(df):
    res = fit(
        "bs(nodes, df=3) + pd.cut(age, [0, 45.0, 60, 99]) + C(grade, Treatment(3))", df
    )
    frame = ratio_table(res).to_frame().droplevel("fit")
    wald = res.wald_test_terms(scalar=True).table.loc["bs(nodes, df=3)", "pvalue"]
    assert frame.index[0] == ("nodes", "spline, 3 df")
    assert frame["pvalue"].iloc[0] == pytest.approx(float(wald), rel=1e-6, abs=0)
    assert frame.index[2] == ("age", "(45, 60]")
    assert frame["ratio"].iloc[-1] == 1 and frame.index[-1] == ("grade", "3")


def test_fits_and_grid_cells_go_side_by_side(res, grid, df):
    risk, other = res.model.fit_risk(rng=1), fit("meno + age", df[df["age"] > 40])
    rows = cells(ratio_table(risk, res, other))
    assert rows[0].count("Subjects") == 2 and rows[0][4] == "Model 1 Odds ratio (95% CI)"
    assert [row[0] for row in rows[1:10] if row[0]] == [
        "node_positive",
        "age",
        "size",
        "meno",
    ]
    assert rows[8][4:8] == [""] * 4 and rows[8][10] == "Reference"
    table = ratio_table(grid)
    assert_allclose(
        table.to_frame().xs("age", level="variable")["ratio"], np.exp(grid.params["age"])
    )
    assert (
        max(map(len, str(table).splitlines())) <= 80 and "0.000" not in str(table).split()
    )


def test_labels_stay_text_in_every_format(res):
    table = ratio_table(res, labels={"size": "=<b>5% & $x_1$", ("size", ">50"): "@big"})
    assert "<b>" not in table.as_html() and "&lt;b&gt;" in table.as_html()
    assert r"5\% \& \$x\_1\$" in table.as_latex()
    assert {"'=<b>5% & $x_1$", "'@big"} <= {cell for row in cells(table) for cell in row}


def test_the_table_outlives_the_data_and_takes_arrays(df):
    res = fit("size + meno", df)
    stripped = pickle.loads(pickle.dumps(res))
    stripped.remove_data()
    assert str(ratio_table(pickle.loads(pickle.dumps(stripped)))) == str(ratio_table(res))
    exog = df[["meno", "age"]].assign(const=1)
    arrays = QuantInact(df["years"], exog, df["death"], t0=10).fit(rng=1)
    assert list(ratio_table(arrays).to_frame().index.get_level_values("level")) == [
        "0",
        "1",
        "",
    ]
    with pytest.raises(ValueError, match=r"ratio_table\(\*fits\)"):
        ratio_table([res])


def test_an_intercept_is_known_by_its_values_and_not_by_its_name(df):
    df = df.assign(const=df["nodes"], ones=1)
    res = quantinact("Surv(years, death) ~ 0 + ones + const", df, t0=10).fit(rng=1)
    frame = ratio_table(res).to_frame()
    assert list(frame.index.get_level_values("variable")) == ["const"]
    assert frame["ratio"].item() == pytest.approx(np.exp(res.params["const"]))
