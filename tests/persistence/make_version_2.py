"""Wrote the frozen files in version_2/. Never run it again: add a new version instead.

The expected values are those that the writing release gave, since the promise
is that later releases give the same.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import patsy

from qinact import datasets, quantinact, ratio_table, time_lost

FOLDER = Path(__file__).parent / "version_2"
TERMS = "C(size, reference) + bs(pgr, df=3) + I(meno + (nodes > 0)) + er.fillna(0)"
PATIENT = {"size": ">50", "pgr": 9, "meno": 1, "nodes": 3, "er": None, "bili": 2}


def write():
    df = datasets.load_rotterdam()[::6]
    df = df.assign(er=df["er"].where(df["pid"] % 5 > 0), whole=np.round(df["years"]))
    visits = pd.read_csv(FOLDER.parent.parent / "reference" / "pbcseq.csv").query(
        "id < 150"
    )
    drawn = {"n_perturb": 40, "rng": 1}
    options = {
        "t0": 8,
        "eval_env": {"reference": patsy.Treatment(">50")},
        "weights": "age",
    }
    model = quantinact(
        f"Surv(whole, death) ~ {TERMS}", df, resolution=1, rounding="up", **options
    )
    aged = quantinact("Surv(age, age + years, death) ~ nodes", df, start=50, t0=75)
    formula = "Surv(start, stop, status) ~ np.log(bili)"
    rows = quantinact(
        formula, visits, id="id", start=365, t0=3000, cause=2, censor_formula="albumin"
    )
    saved = {
        "rounded": model.fit(**drawn),
        "risk_no_data": model.fit_risk(**drawn),
        "entry_mean": aged.fit_mean(**drawn),
        "entry_grid": aged.fit_grid([0.4, 0.6], [70, 75], **drawn),
        "start_stop": rows.fit(**drawn),
        "time_lost": time_lost("Surv(years, death) ~ size", df, t0=[5, 8], **drawn),
    }
    saved["risk_no_data"].remove_data()
    FOLDER.mkdir()
    for name, fit in saved.items():
        pd.to_pickle(fit, FOLDER / f"{name}.pickle")
    expected = {name: figures(fit, name) for name, fit in saved.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected))


def write_prediction():
    """A prediction has no format of its own, but it could be pickled."""
    df = datasets.load_rotterdam()[::20]
    fit = quantinact("Surv(years, death) ~ nodes", df, t0=8).fit_risk(n_perturb=20, rng=1)
    # Written under the oldest NumPy, with no index, so that every supported NumPy and
    # pandas can read it.
    prediction = fit.get_prediction([[1, 0], [1, 5]], transform=False)
    pd.to_pickle(prediction, FOLDER / "prediction.pkl", protocol=4)
    np.savetxt(FOLDER / "prediction.txt", prediction.summary_frame())


def families(df):
    """Made-up IDs that six rows share, and a mapping of them."""
    data = df[:600].assign(family=[f"family-{i // 6}-" for i in range(600)])
    return data, {name: i % 3 for i, name in enumerate(data["family"].unique())}


def write_families():
    """Without its data, this file still held 64 of those IDs."""
    data, score = families(datasets.load_rotterdam())
    formula = "Surv(years, death) ~ I(family.map(score))"
    fit = quantinact(formula, data, t0=8, eval_env={"score": score}).fit(n_perturb=0)
    fit.save(FOLDER / "families.pkl", remove_data=True)


def figures(fit, name):
    if name == "time_lost":
        values = [fit.summary_frame(), fit.contrasts(), fit.counts]
    else:
        values = [
            fit.params,
            fit.bse,
            fit.predict(PATIENT),
            ratio_table(fit).to_frame().fillna(0),
        ]
    if name == "start_stop":  # these need the data, and the draws
        values += [fit.score_test().statistic, fit.fit_test().statistic]
    return np.concatenate([np.ravel(value) for value in values]).tolist()


if __name__ == "__main__":
    write()
    write_prediction()
    write_families()
