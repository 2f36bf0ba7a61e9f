"""Wrote the frozen files in version_4/. Never run it again: add a new version instead.

The expected values are those that the writing release gave, since the promise
is that later releases give the same.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np

from qinact import (
    TimeLost,
    datasets,
    life_table,
    pool,
    quantinact,
    ratio_table,
    sample_size,
    time_lost,
)

FOLDER = Path(__file__).parent / "version_4"
FORMULA = "Surv(years, death) ~ node_positive + age"
BY_NODES = "Surv(years, death) ~ node_positive"
PATIENT = {"node_positive": 1, "age": 50, "pgr": 9, "hormon": 0}
PLAN = {"t0": 8, "accrual": 4, "follow_up": 6, "n": 600}


def write():
    df = datasets.load_rotterdam()[::6]
    df = df.assign(centre=df["pid"] // 250, w=1 + df["meno"])
    df["cause"] = df["death"] * (2 - df["recur"])
    drawn = {"n_perturb": 40, "rng": 1}
    model = quantinact(FORMULA, df, t0=8, unit="years")
    clustered = quantinact(FORMULA, df, t0=8, groups="centre", weights="w")
    curved = quantinact(f"{BY_NODES} + bs(age, df=4) + standardize(pgr)", df, t0=8)
    aged = "Surv(age // 1, (age + years) // 1, death) ~ node_positive + np.log1p(pgr)"
    rounded = {"start": 50, "t0": 75, "resolution": 1, "rounding": "down"}
    noise = np.random.default_rng(1).normal(0, 3, (3, len(df)))
    sets = [df.assign(age=df["age"] + each) for each in noise]
    rates = life_table(datasets.load_us_rates(), age="age", year="year", sex="female")
    causes = {"t0": 8, "q": 0.5, "cause": 1, "censored": 0, **drawn}
    by_cause = "Surv(years, cause) ~ node_positive"
    saved = {
        "score_limits": clustered.fit(q=0.2, **drawn),
        "score_limits_no_data": model.fit(q=0.1, small_sample=True, **drawn),
        "clustered_risk": clustered.fit_risk(**drawn),
        "identity": curved.fit_mean(link="identity", **drawn),
        "logit": model.fit_mean(link="logit", precision=0.05, rng=1),
        "mean_grid": model.fit_grid(measure="mean", link="identity", t0=[5, 8], **drawn),
        "balanced": quantinact(aged, df, subset=df["age"] > 35, **rounded).fit_mean(
            **drawn
        ),
        "rare_level": quantinact(f"{FORMULA} + hormon", df, t0=2).fit_risk(**drawn),
        "pooled": pool(
            [quantinact(FORMULA, d, t0=8, groups="centre").fit(**drawn) for d in sets]
        ),
        "table_clustered": time_lost(
            BY_NODES,
            df,
            t0=[5, 8],
            groups="centre",
            unit="years",
            population=rates,
            **drawn,
        ),
        "table_pilot": time_lost(by_cause, df, **causes),
        "table_pilot_pooled_no_data": pool(
            [time_lost(by_cause, d, subset=d["age"] > 40, **causes) for d in sets]
        ),
    }
    FOLDER.mkdir()
    for name, fit in saved.items():
        fit.save(FOLDER / f"{name}.pickle", remove_data=name.endswith("no_data"))
    expected = {name: figures(fit, name) for name, fit in saved.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected))


def write_plan():
    """Users pickle a plan as it is. This ran on the oldest NumPy, whose pickles all others read."""
    plan = sample_size(TimeLost.load(FOLDER / "table_pilot.pickle"), **PLAN)
    (FOLDER / "plan.pkl").write_bytes(pickle.dumps(plan, 4))


def figures(fit, name):
    if isinstance(fit, TimeLost):
        values = [fit.summary_frame(), fit.contrasts(), fit.counts, fit.conf_band("mean")]
    else:
        values = [fit.summary_frame(), fit.cov_params(), fit.predict(PATIENT)]
        values.append(ratio_table(fit).to_frame())
    if name in ("identity", "balanced"):  # this needs the data, and the draws
        values.append(fit.fit_test().pvalue)
    if name == "mean_grid":
        values.append(fit.conf_band("age"))
    if "pilot" in name:
        values.append(sample_size(fit, **PLAN).power)
    values.append(fit.mc_error)
    return np.concatenate([np.ravel(value).astype(float) for value in values]).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    write()
    write_plan()
