import subprocess
import sys

import pytest

import qinact


def test_every_public_name_is_listed_and_loads():
    names = {}
    exec("from qinact import *", names)
    assert set(qinact.__all__) <= set(names) & set(dir(qinact))
    modules = [name for name in qinact.__all__ if not callable(names[name])]
    assert modules == ["datasets", "simulation"]
    assert names["quantinact"] == qinact.QuantInact.from_formula


def test_an_unknown_name_is_an_attribute_error():
    assert not hasattr(qinact, "no.such")
    with pytest.raises(AttributeError, match="qinact.*'fit'"):
        _ = qinact.fit


def test_modules_are_attributes_after_a_plain_import():
    code = "import qinact; print(qinact.datasets.__name__, qinact.persistence.restore.__name__)"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output.split() == ["qinact.datasets", "restore"]
