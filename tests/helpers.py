"""Data and oracles that several test files use. None calls the code under test."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

REFERENCE = Path(__file__).parent / "reference"
FORMULA = "Surv(years, death) ~ node_positive + age + size"


@cache
def _reference():
    return pd.read_csv(REFERENCE / "reference.csv")


def from_r(case):
    return _reference().query("case == @case")


def frozen(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def real_data(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def loss(x, y, q, weights, params):
    resid = y - x @ params
    return weights @ np.maximum(q * resid, (q - 1) * resid)


def highs_loss(x, y, q, weights):
    """The least loss, which is the optimum of the dual linear program."""
    m, k = x.shape
    x = np.linalg.qr(x / np.abs(x).max(axis=0))[0] * np.sqrt(m)
    result = optimize.linprog(
        -y,
        A_eq=x.T,
        b_eq=np.zeros(k),
        bounds=np.column_stack([(q - 1) * weights, q * weights]),
    )
    assert result.success
    return -result.fun


def kaplan_meier(time, event):
    """The distinct event times, and the curve's drop at each."""
    times, survival, drops = np.unique(time[event]), 1.0, []
    for t in times:
        drops.append(survival * np.sum(event & (time == t)) / np.sum(time >= t))
        survival -= drops[-1]
    return times, np.array(drops)


def kaplan_meier_time_lost(time, event, t0, q):
    """The least time lost whose conditional probability reaches q."""
    times, drops = kaplan_meier(np.asarray(time), np.asarray(event) == 1)
    lost, drops = (t0 - times[times <= t0])[::-1], drops[times <= t0][::-1]
    return lost[np.argmax(np.cumsum(drops) / drops.sum() >= q - 1e-12)]


def assert_rate(hits, expected):
    """Check a simulated rate to 3.3 binomial SEs, which is a 0.1% false alarm."""
    rate, n = np.mean(hits, axis=0), len(hits)
    assert np.all(
        np.abs(rate - expected) <= 3.3 * np.sqrt(expected * (1 - expected) / n)
    ), rate


def said(result):
    """The text of a summary or a table, on one line."""
    summary = result.summary() if hasattr(result, "summary") else result
    return " ".join(str(summary).split())


def landmark_rows(df):
    """Rotterdam, with a row before each recurrence and a row after it."""
    recurs = (df["recur"] == 1) & (df["rtime"] < df["dtime"])
    at = df["rtime"] / 365.25
    before = df.assign(
        begin=0.0,
        end=at.where(recurs, df["years"]),
        recurred=0,
        dead=df["death"] * ~recurs,
    )
    after = df.assign(begin=at, end=df["years"], recurred=1, dead=df["death"])[recurs]
    return pd.concat([before, after], ignore_index=True)
