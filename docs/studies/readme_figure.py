"""Draw the README's figure.

Usage: python docs/studies/readme_figure.py
"""

from common import RESULTS

from qinact import datasets, time_lost

df = datasets.load_rotterdam()
figure = time_lost("Surv(years, death) ~ node_positive", df, t0=10, rng=1).plot()
figure.savefig(RESULTS / "incidence.png", dpi=110, metadata={"Software": None})
