"""Keeps importable the modules that users' pickles name, though their classes have moved."""

import sys

from qinact.effects import ratio_table, rows
from qinact.estimation.groups import death_rates

MOVED = {
    "qinact.reporting.ratios": ratio_table,
    "qinact.reporting.effect_rows": rows,
    "qinact.estimation.population": death_rates,
}

for old_name, module in MOVED.items():
    package, _, name = old_name.rpartition(".")
    sys.modules[old_name] = module
    setattr(sys.modules[package], name, module)
