"""Sphinx settings."""

import doctest

import qinact

project = "qinact"
release = qinact.__version__
copyright = "2026, the qinact developers"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.doctest", "sphinx.ext.napoleon"]
html_theme = "furo"
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
doctest_default_flags = doctest.NORMALIZE_WHITESPACE
doctest_global_setup = """
import os, tempfile
import matplotlib, pandas
matplotlib.use("Agg")
pandas.set_option("display.width", 100, "display.max_columns", 20)
home, scratch = os.getcwd(), tempfile.TemporaryDirectory()
os.chdir(scratch.name)
"""
doctest_global_cleanup = "os.chdir(home); scratch.cleanup()"
