"""Sphinx settings."""

import doctest

import qinact

project = "qinact"
release = qinact.__version__
copyright = "2026, the qinact developers"
extensions = [
    "matplotlib.sphinxext.plot_directive",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
]
html_theme = "furo"
exclude_patterns = ["_build"]
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
# A figure's code may use what the top of its page has defined. Here is all of that.
plot_pre_code = """
from qinact import datasets, life_table, quantinact, subgroup_table, time_lost
df = datasets.load_rotterdam()
model = quantinact("Surv(years, death) ~ node_positive + age + size", df, t0=10)
res = model.fit(rng=1)
"""
plot_include_source = True
plot_formats = [("png", 110)]
plot_html_show_formats = plot_html_show_source_link = False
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
