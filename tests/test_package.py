import subprocess
import sys
from dataclasses import fields
from importlib import import_module
from inspect import signature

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
    ("call", "record"),
    [(qinact.QuantInact, Options), (qinact.quantinact, FormulaOptions)],
)
def test_a_record_of_options_has_the_defaults_of_its_call(call, record):
    defaults = {field.name: field.default for field in fields(record)}
    for name, parameter in signature(call).parameters.items():
        if parameter.default is not parameter.empty and name != "eval_env":
            assert defaults[name] == parameter.default, name


def test_modules_are_attributes_after_a_plain_import():
    code = "import qinact; print(qinact.datasets.__name__, qinact.persistence.restore.__name__)"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == ["qinact.datasets", "restore"]
