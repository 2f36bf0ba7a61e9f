"""The calibration study: every table on the validation page, from samples of known truth.

Usage: python docs/studies/calibration.py [table ...]
Each table's samples are described in the module that makes it.
"""

import sys

import balance
import coarse
import edges
import effect_curves
import entry
import fit_checks
import horizons
import means
import options
import population
import precision
import skewed_replicates
import small_samples
import surveys
import tails
import trials

TABLES = {
    "options": options.options_table,
    "bands": options.bands_table,
    "tails": tails.table,
    "few_events": small_samples.events_table,
    "small_sample_options": small_samples.options_table,
    "skewed_replicates": skewed_replicates.table,
    "horizons": horizons.table,
    "coarse": coarse.table,
    "visits": edges.visits_table,
    "contrasts": edges.contrasts_table,
    "trial_levels": trials.levels_table,
    "trial_power": trials.power_table,
    "trial_switches": trials.switches_table,
    "clusters": small_samples.clusters_tables,
    "surveys": surveys.tables,
    "population": population.table,
    "entry": entry.table,
    "rounded_entry": entry.rounded_table,
    "balance": balance.large_table,
    "balance_small": balance.small_table,
    "balance_strong": balance.strong_table,
    "balance_checks": balance.checks_table,
    "means": means.table,
    "fit_checks": fit_checks.table,
    "fit_checks_means": fit_checks.means_table,
    "links": small_samples.links_table,
    "effect_curves": effect_curves.table,
    "precision": precision.table,
    "precision_coverage": precision.coverage_table,
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
