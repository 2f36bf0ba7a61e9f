"""The README's example."""

from qinact import datasets, quantinact

df = datasets.load_rotterdam()
model = quantinact("Surv(years, death) ~ node_positive + age + size", df, t0=10)
print(model.fit(q=0.5, rng=1).summary())
