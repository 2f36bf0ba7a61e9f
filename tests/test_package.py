import pickle
import subprocess
import sys
from collections import Counter
from dataclasses import fields
from importlib import import_module
from inspect import signature
from pathlib import Path

import pytest

import qinact
from qinact.inputs.options import FormulaOptions, Options


def test_every_public_name_is_listed_and_loads():
    names = {}
    exec("from qinact import *", names)
    assert set(qinact.__all__) <= set(names) & set(dir(qinact))
    modules = [name for name in qinact.__all__ if not callable(names[name])]
    assert modules == ["datasets", "simulation"]
    assert names["quantinact"] == qinact.QuantInact.from_formula


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("model", "QuantInact"),
        ("grid", "GridResults"),
        ("prediction", "PredictionResults"),
        ("results", "QuantInactResults"),
        ("results", "HypothesisTest"),
        ("exceptions", "QuantInactWarning"),
        # Pickles of tests and tables name these.
        ("records", "HypothesisTest"),
        ("reporting.ratios", "RatioTable"),
    ],
)
def test_released_modules_still_hold_their_classes(module, name):
    assert getattr(import_module(f"qinact.{module}"), name) is getattr(qinact, name)


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("reporting.ratios", "RatioTable Row RowKind"),
        ("reporting.effect_rows", "Sheet Column Row RowKind"),
        ("reporting.tables", "Summary Summary2 Table"),
        ("inputs.population.table", "LifeTable life_table"),
        ("estimation.population", "Rates"),
        ("estimation.solvers.links", "Log Logit"),
        ("inference.uncertainty", "Uncertainty"),
        ("inference.hypotheses", "HypothesisTest"),
        ("records", "QuantileEstimate RiskEstimate MeanEstimate"),
        ("ratio_tables", "ratio_table"),
        ("subgroup_tables", "subgroup_table"),
        ("time_lost_by_group", "time_lost"),
        ("pooling", "pool"),
    ],
)
def test_what_older_pickles_name_is_still_found(module, names):
    for name in names.split():
        assert pickle.loads(f"cqinact.{module}\n{name}\n.".encode()).__name__ == name


def test_no_folder_of_the_package_has_over_16_files():
    folders = Counter(path.parent for path in Path(qinact.__file__).parent.rglob("*.py"))
    assert max(folders.values()) <= 16


@pytest.mark.parametrize(
    ("call", "record"),
    [(qinact.QuantInact, Options), (qinact.quantinact, FormulaOptions)],
)
def test_a_record_of_options_has_the_defaults_of_its_call(call, record):
    defaults = {field.name: field.default for field in fields(record)}
    for name, parameter in signature(call).parameters.items():
        if parameter.default is not parameter.empty and name != "eval_env":
            assert defaults[name] == parameter.default, name


@pytest.mark.slow
def test_modules_are_attributes_after_a_plain_import():
    code = "import qinact; print(qinact.datasets.__name__, qinact.persistence.restore.__name__)"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == ["qinact.datasets", "restore"]
