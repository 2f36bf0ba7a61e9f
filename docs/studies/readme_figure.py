"""Draw the README's figure.

Usage: python docs/studies/readme_figure.py
"""

from common import RESULTS

from qinact import datasets, time_lost

df = datasets.load_rotterdam()
table = time_lost("Surv(years, death) ~ node_positive", df, t0=10, unit="years", rng=1)
figure = table.plot()
figure.savefig(RESULTS / "incidence.png", dpi=110, metadata={"Software": None})
