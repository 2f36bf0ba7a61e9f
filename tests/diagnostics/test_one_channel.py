"""Every warning is a doubt, which reaches each place once."""

import ast
import pickle
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from helpers import said
from matplotlib.text import Text

import qinact
from qinact import (
    QuantInactWarning,
    life_table,
    pool,
    quantinact,
    ratio_table,
    subgroup_table,
)
from qinact.effects.subgroups import refitting

DRAWS = {"n_perturb": 40, "rng": 1}
quietly = pytest.mark.filterwarnings("ignore::qinact.QuantInactWarning")


def heard(recwarn):
    return [str(w.message) for w in recwarn if w.category is QuantInactWarning]


def test_no_two_kinds_of_doubt_share_a_code_and_only_one_module_warns():
    codes = Counter()
    for path in Path(qinact.__file__).parent.rglob("*.py"):
        source = path.read_text("utf-8")
        assert path.name == "doubts.py" or "warnings.warn(" not in source
        assert path.name == "doubts.py" or '"Warning: ' not in source
        for node in ast.walk(ast.parse(source)):
            is_doubt = getattr(getattr(node, "func", None), "id", "") in ("warn", "Doubt")
            if is_doubt and isinstance(node.args[0], ast.Constant):
                codes[node.args[0].value] += 1
    assert len(codes) > 70
    assert max(codes.values()) == 1


def test_two_groupings_that_differ_only_in_their_numbers_each_get_their_warning(
    df, recwarn
):
    sets = [df.assign(nodes=df["nodes"] + df["pid"] % k) for k in (2, 3)]
    formula = "Surv(years, death) ~ chemo + nodes"
    res = pool([quantinact(formula, d, t0=5).fit_risk(**DRAWS) for d in sets])
    by = ["pd.cut(age, [30, 50, 80])", "pd.cut(age, [30, 45, 60])"]
    table = subgroup_table(res, "chemo", by)
    for code in by:
        assert sum(f"{code} puts" in message for message in heard(recwarn)) == 1
        assert said(table).count(f"Warning: {code} puts") == 1


def test_a_table_and_its_plot_say_once_that_predictions_pass_t0(df, recwarn):
    res = quantinact(
        "Surv(years, death) ~ size + nodes + grade + meno", df, t0=5
    ).fit_mean(**DRAWS)
    table = ratio_table(res, average="difference")
    assert sum("prediction exceeds" in message for message in heard(recwarn)) == 1
    assert said(table).count("prediction exceeds") == 1
    drawn = " ".join(" ".join(t.get_text() for t in table.plot().findobj(Text)).split())
    assert drawn.count("Warning: The prediction exceeds") == 1


@quietly
def test_a_doubt_that_horizons_share_names_those_that_are_shown(df):
    data = df.assign(rare=df["pid"].isin(df.query("death == 1 and years < 3")["pid"][:3]))
    grid = quantinact("Surv(years, death) ~ rare", data, t0=9).fit_grid(
        0.5, [4, 6, 9], **DRAWS
    )
    assert "by t0=4" in said(grid) and "fault is found at t0=6, 9." in said(grid)
    table = said(ratio_table(grid[6, 0.5], grid[4, 0.5]))
    assert table.count("Too few events") == 1
    assert "Too few events by t0=4" in table and "fault is found at t0=6." in table
    assert "fault is found at" not in said(ratio_table(grid[6, 0.5]))
    assert said(pickle.loads(pickle.dumps(grid))) == said(grid)


def test_a_doubt_about_a_subgroups_fit_says_whose_it_is_in_python_too(df, recwarn):
    res = quantinact("Surv(years, death) ~ chemo", df[::12], t0=5).fit_risk(**DRAWS)
    recwarn.clear()
    table = subgroup_table(res, "chemo", ["size", "grade"])
    assert heard(recwarn)
    for message in heard(recwarn):
        assert message.endswith(("subgroups of size.", "subgroups of grade."))
        assert said(table).count(message) == 1


def test_a_subgroups_graver_doubt_is_not_hidden_by_the_first_fits(df, recwarn):
    model = quantinact("Surv(years, death) ~ chemo", df, t0=5)
    res = model.fit_risk(n_perturb=2, rng=1)
    recwarn.clear()
    text = said(subgroup_table(res, "chemo", "meno"))
    assert (
        text.count("few for 2 coefficients") == text.count("few for 4 coefficients") == 1
    )
    assert any("few for 4 coefficients" in message for message in heard(recwarn))


@quietly
def test_horizons_share_one_doubt_about_few_clusters(df):
    options = {"groups": df["pid"] % 8, "t0": [3, 5, 7]}
    plain = DRAWS | {"small_sample": False}
    table = qinact.time_lost("Surv(years, death) ~ chemo", df, **options, **plain)
    model = quantinact("Surv(years, death) ~ chemo", df, **options | {"t0": 7})
    for result in (table, model.fit_grid(0.5, [3, 5, 7], **plain)):
        assert said(result).count("too few clusters") == 1
        assert "found at t0=5, 7." in said(result)
    assert "'chemo=0' and 'chemo=1'" in said(table)


@quietly
def test_a_table_that_0_3_0_pickled_plots_its_warnings(df):
    model = quantinact("Surv(years, death) ~ chemo", df, t0=5, groups=df["pid"] % 8)
    table = ratio_table(model.fit_risk(small_sample=False, **DRAWS))
    table._sheet = table._sheet._replace(warnings=())
    drawn = pickle.loads(pickle.dumps(table)).plot().findobj(Text)
    assert any("Warning: At t0=5" in text.get_text() for text in drawn)


def test_a_bug_in_a_subgroups_fit_is_not_passed_off_as_not_estimable(df, monkeypatch):
    def broken(*args, **options):
        raise ValueError("operands could not be broadcast")

    monkeypatch.setattr(refitting, "fit_cohort", broken)
    res = quantinact("Surv(years, death) ~ chemo", df, t0=5).fit_risk(**DRAWS)
    with pytest.raises(ValueError, match="broadcast"):
        subgroup_table(res, "chemo", "meno")


def test_a_life_table_that_0_3_0_pickled_keeps_its_warnings(df):
    table = life_table({"age": [0], "mx": 0.01}, age="age")
    del vars(table)["doubts"]
    vars(table)["warnings"] = ["As it was worded then."]
    options = {"t0": 5, "unit": "years", "population": pickle.loads(pickle.dumps(table))}
    with pytest.warns(QuantInactWarning, match="As it was worded then"):
        qinact.time_lost("Surv(years, death) ~ 1", df, n_perturb=0, **options)


SCRIPT = """
import sys, warnings
from statsmodels.tools.sm_exceptions import ModelWarning
import qinact
assert issubclass(qinact.QuantInactWarning, ModelWarning)
warnings.warn("theirs", ModelWarning)
qinact.time_lost("Surv(time) ~ 1", {"time": [5.0, 6.0]}, t0=1, n_perturb=0)
"""


@pytest.mark.parametrize(
    ("options", "fails", "is_shown"),
    [
        (["-Werror"], True, True),
        (["-Wignore"], False, False),
        (["-Werror", "-Wignore:Nobody"], False, False),
    ],
)
@pytest.mark.slow
def test_pythons_w_option_applies_to_our_warnings(options, fails, is_shown):
    run = subprocess.run(
        [sys.executable, *options, "-c", SCRIPT], capture_output=True, text=True
    )
    assert bool(run.returncode) == fails
    assert ("Nobody has the event" in run.stderr) == is_shown
    assert (
        "ModelWarning: theirs" in run.stderr
    )  # statsmodels' own are left as it sets them
