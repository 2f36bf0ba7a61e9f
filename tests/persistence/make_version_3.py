"""Wrote the frozen files in version_3/. Never run it again: add a new version instead.

The expected values are those that the writing release gave, since the promise
is that later releases give the same.
"""

import json
from pathlib import Path

import numpy as np

from qinact import datasets, life_table, pool, quantinact, ratio_table, time_lost

FOLDER = Path(__file__).parent / "version_3"
FORMULA = "Surv(years, death) ~ node_positive + age"
PATIENT = {"node_positive": 1, "age": 50}


def write():
    df = datasets.load_rotterdam()[::6]
    df = df.assign(stratum=df["pid"] % 10, psu=df["pid"] // 60 % 3, w=1 + df["meno"])
    df["cause"] = df["death"] * (2 - df["recur"])
    drawn = {"n_perturb": 40, "rng": 1}
    model = quantinact(FORMULA, df, t0=8, unit="years")
    design = {"weights": "w", "groups": "psu", "survey_strata": "stratum"}
    survey = quantinact(FORMULA, df, t0=8, subset=df["age"] > 35, **design)
    aged = "Surv(age, age + years, death) ~ node_positive + np.log1p(pgr)"
    noise = np.random.default_rng(1).normal(0, 3, (3, len(df)))
    sets = [df.assign(age=df["age"] + each) for each in noise]
    rates = life_table(datasets.load_us_rates(), age="age", year="year", sex="female")
    table = {"t0": [5, 8], "q": 0.5, "unit": "years", "population": rates}
    by_cause = "Surv(years, cause) ~ node_positive"
    saved = {
        "precise": model.fit(precision=0.05, rng=1),
        "precise_grid_no_data": model.fit_grid([0.4, 0.6], precision=0.05, rng=1),
        "survey": survey.fit_risk(**drawn),
        "balanced": quantinact(aged, df, start=50, t0=75).fit(**drawn),
        "pooled": pool([quantinact(FORMULA, d, t0=8).fit_mean(**drawn) for d in sets]),
        "table": time_lost(by_cause, df, by_cause=True, precision=0.1, rng=1, **table),
        "table_pooled_no_data": pool(
            [time_lost("Surv(years, death) ~ meno", d, **table, **drawn) for d in sets]
        ),
    }
    FOLDER.mkdir()
    for name, fit in saved.items():
        fit.save(FOLDER / f"{name}.pickle", remove_data=name.endswith("no_data"))
    expected = {name: figures(fit, name) for name, fit in saved.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected))


def figures(fit, name):
    if name.startswith("table"):
        values = [fit.summary_frame(), fit.contrasts(), fit.counts]
    else:
        values = [fit.params, fit.cov_params(), fit.predict(PATIENT | {"pgr": 9})]
        values.append(ratio_table(fit).to_frame())
    if name in ("precise", "balanced"):  # these need the data, and the draws
        values += [fit.score_test().statistic, fit.fit_test().pvalue]
    if name == "survey":
        values.append(fit.compare_average({"node_positive": 1}, {"node_positive": 0}))
    if "grid" in name:
        values.append(fit.conf_band("age"))
    values.append(fit.mc_error)
    return np.concatenate([np.ravel(value).astype(float) for value in values]).tolist()


def write_rounded_entry():
    """Its test compares the weights that it holds with those that it makes again."""
    df = datasets.load_rotterdam()[::6]
    formula = "Surv(age // 5 * 5, (age + years) // 5 * 5, death) ~ node_positive"
    model = quantinact(formula, df, start=50, t0=75, resolution=5, rounding="down")
    model.fit(n_perturb=10, rng=1).save(FOLDER / "rounded_entry.pkl")


if __name__ == "__main__":
    write()
    write_rounded_entry()
