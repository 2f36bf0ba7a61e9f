"""Wrote the frozen files in version_1/. Never run it again: add a new version instead.

The expected values are those that the writing release gave, since the promise
is that later releases give the same.
"""

import json
from pathlib import Path

import numpy as np

from qinact import QuantInact, datasets, quantinact

FOLDER = Path(__file__).parent / "version_1"
FORMULA = (
    "Surv(years, death) ~ size + bs(age, df=4) + center(np.log1p(nodes)) + C(grade, Sum)"
)
PATIENTS = {"size": [">50", "<=20"], "age": [40, 65], "nodes": [3, 0], "grade": [3, 2]}


def write():
    df = datasets.load_rotterdam()[::6].set_index(["year", "pid"], drop=False)
    options = {
        "censor_strata": "meno",
        "censor_formula": "age",
        "weights": "age",
        "groups": "pid",
    }
    model = quantinact(FORMULA, df, t0=8, cause=1, **options)
    exog = np.column_stack([np.ones(len(df)), df["age"]])
    saved = {
        "results": model.fit(n_perturb=40, rng=1),
        "grid": model.fit_grid([0.4, 0.6], [6, 8], n_perturb=40, rng=1),
        "no_data": model.fit(n_perturb=40, rng=1),
        "arrays": QuantInact(
            df["years"].to_numpy(), exog, df["death"].to_numpy(), t0=8
        ).fit(n_perturb=40, rng=1),
    }
    for name, fit in saved.items():
        fit.save(FOLDER / f"{name}.pickle", remove_data=name == "no_data")
    expected = {name: figures(fit, name) for name, fit in saved.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected))


def figures(fit, name):
    values = [
        fit.params,
        fit.bse,
        fit.predict([[1, 50]] if name == "arrays" else PATIENTS),
    ]
    if name == "grid":
        values.append(fit.conf_band("Intercept"))
    else:
        values += [fit.score_test().statistic, fit.censoring_test().statistic]
    return np.concatenate([np.ravel(value) for value in values]).tolist()


if __name__ == "__main__":
    write()
