"""The default weights under delayed entry, when censoring comes a set time after entry.

People enter at ages 40 to 70, if they are alive, and are followed for 12 to 14 years. The
window is from 45 to 80. ``x`` is 0 or 1, is more often 1 in those who enter late, and has
no effect. ``z`` is tied to the age at entry too, and changes the hazard. No regression is
then exactly right, so the truth is what it gives on a closed cohort with the sample's mix
of covariates. In the table of strong effects, ``x`` raises the hazard too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import patsy
from common import listening, percent, simulate, write_table
from scipy import optimize, special, stats

from qinact import QuantInact, quantinact
from qinact.estimation.weights.refinements import Refinements

START = 45
# Small samples are drawn more often, since only those that do not warn are counted.
N_SAMPLES, N_SMALL, N_CHECKS = 300, 1500, 500
# The samples for each number of subjects, in the table of strong effects.
N_STRONG = {7000: 400, 70_000: 200}
# The hazard of death sums to RATE * ((age - START) / SPAN) ** SHAPE * exp(effect * z).
RATE, SPAN, SHAPE = 0.7, 35, 2.5
COMPETING_RATE, CLUSTER_SIZE, CLUSTER_CORRELATION, N_LEVELS = 0.35, 5, 0.4, 20
SKEWED_SHAPE = 4  # of a gamma distribution, whose skewness is then 1
KINDS = ("fit_risk", "fit_mean", "fit")


@dataclass(frozen=True)
class Setting:
    """How a cohort is drawn, and how it is fitted."""

    terms: str = "x + z"
    n: int = 20_000
    effect: float = 0.3
    start: float = START
    t0: float = 80
    z: str = "normal"  # or "lognormal", "V", "crossed", "count", "skewed" or "hollow"
    whole_years: bool = False
    follow_up: tuple[float, float] = (12, 14)
    options: dict[str, Any] = field(default_factory=dict)
    x_effect: float = 0


LARGE = {
    "x alone": Setting("x", effect=0),
    "normal z": Setting(),
    # A mean that rose with a lognormal z would have no true log-linear slope, since
    # exp(slope * z) then has no expectation.
    "lognormal z": Setting(z="lognormal", effect=-0.3),
    "z is V-shaped in entry": Setting(z="V"),
    "entry in whole years": Setting(whole_years=True),
    # Nobody could be followed past 80.
    "exactly ten years, to age 78": Setting(follow_up=(10, 10), t0=78),
    "a competing cause": Setting(options={"cause": 1}),
    "clusters of five": Setting(options={"groups": "family"}),
    "sampling weights": Setting(options={"weights": "weight"}),
    "z rises with entry if x is 1, else falls": Setting(z="crossed"),
    "the middle half of z enters late": Setting(z="hollow"),
}
SMALL = {
    "500, x alone": Setting("x", 500, 0),
    "500": Setting(n=500),
    "500, ages 50 to 72": Setting(n=500, start=50, t0=72),
    "2,000": Setting(n=2000),
    "3,000, 20 levels": Setting("x + site", 3000, 0),
    "3,000, 20 levels, ages 50 to 75": Setting("x + site", 3000, 0, 50, 75),
    "8,000, 20 levels, to age 78": Setting("x + site", 8000, 0, t0=78),
    "6,000, z a count that rises with entry": Setting(n=6000, effect=0, z="count"),
}
STRONG = {
    "normal": Setting(effect=0.7, x_effect=1),
    "skewed": Setting(effect=0.7, x_effect=1, z="skewed"),
}
# The window that the warning about a V-shaped z names.
ADVISED = {"V-shaped z, from 62 as advised": Setting(z="V", start=62)}
SETTINGS = LARGE | SMALL | STRONG | ADVISED


def cohort(rng: np.random.Generator, setting: Setting, n: int) -> pd.DataFrame:
    """Invite n people, and follow those who are alive. ``rate`` scales each one's hazard."""
    size = CLUSTER_SIZE if "groups" in setting.options else 1
    family = np.arange(n) // size
    entry = rng.uniform(40, 70, n)[family]
    entry = np.round(entry) if setting.whole_years else entry
    late = entry - 55
    x = rng.uniform(size=n)[family] < special.expit(-1 + 0.08 * late)
    noise = rng.normal(size=n)
    z = noise + 0.04 * late
    if setting.z == "V":
        z = np.abs(late) / 7.5 - 1 + noise * (1 + late / 30)
    elif setting.z == "crossed":
        z = noise + np.where(x, 0.04, -0.04) * late
    elif setting.z == "count":
        z = rng.negative_binomial(1, special.expit(-late / 15))
    elif setting.z == "skewed":  # and not tied to entry
        z = (rng.gamma(SKEWED_SHAPE, size=n) - SKEWED_SHAPE) / SKEWED_SHAPE**0.5
    log_ratio = setting.effect * z + setting.x_effect * x
    if setting.z == "hollow":  # and its hazard is below a straight line's there
        is_delayed = (np.abs(z) < 0.7) & (rng.uniform(size=n) < 0.9)
        entry = np.where(is_delayed, rng.uniform(60, 70, n), entry)
        log_ratio += 0.25 * (z**2 - 1)
    rate = RATE * np.exp(log_ratio)
    other = COMPETING_RATE * ("cause" in setting.options)

    shared, own = rng.normal(size=(2, n))
    frailty = (
        CLUSTER_CORRELATION**0.5 * shared[family] + (1 - CLUSTER_CORRELATION) ** 0.5 * own
    )
    death = START + SPAN * (-stats.norm.logsf(frailty) / (rate + other)) ** (1 / SHAPE)
    cause = np.where(rng.uniform(size=n) * (rate + other) < rate, 1, 2)
    leaves = entry + rng.uniform(*setting.follow_up, n)
    data = pd.DataFrame(
        {
            "entry": entry,
            "time": np.minimum(death, leaves),
            "status": cause * (death <= leaves),
            "x": 1 * x,
            "z": np.exp(0.7 * z) if setting.z == "lognormal" else z,
            # Sites with higher numbers recruit older people.
            "site": pd.Categorical(
                (N_LEVELS * stats.norm.cdf(rng.normal(size=n) + 0.02 * late)).astype(int),
                range(N_LEVELS),
            ),
            "family": family,
            "rate": rate,
            "weight": 1,
        }
    )
    is_seen = death > entry
    if "weights" in setting.options:  # every death is kept, and half of the others
        data["weight"] = np.where(data["status"] > 0, 1, 2)
        is_seen &= rng.uniform(size=n) * data["weight"] < 1
    return data[is_seen]


@cache
def truth(name: str, size: int = 400_000) -> np.ndarray:
    """Return the slopes of each kind of fit, from the subjects' exact distributions."""
    setting = SETTINGS[name]
    data = cohort(np.random.default_rng(0), setting, size)
    data = data[data["time"] > setting.start]
    x = np.asarray(patsy.dmatrix(setting.terms, data))
    if not setting.effect:
        return np.zeros((len(KINDS), x.shape[1] - 1))
    rate, weight = data["rate"].to_numpy(), data["weight"].to_numpy()
    total = rate + COMPETING_RATE * ("cause" in setting.options)
    window = setting.t0 - setting.start

    def dead_by(age: Any) -> np.ndarray:
        scaled = [((a - START) / SPAN) ** SHAPE for a in (setting.start, age)]
        return rate / total * -np.expm1(total * (scaled[0] - scaled[1]))

    def losing_more(linear: np.ndarray) -> np.ndarray:
        return dead_by(setting.t0 - np.minimum(np.exp(linear), window))

    def solve(residual: Callable[[np.ndarray], np.ndarray], first: float) -> np.ndarray:
        guess = np.r_[first, np.zeros(x.shape[1] - 1)]
        found = optimize.root(lambda b: weight * residual(x @ b) @ x / len(x), guess)
        assert found.success
        return found.x[1:]

    risk = dead_by(setting.t0)
    nodes, shares = np.polynomial.legendre.leggauss(20)
    ages = setting.start + window * (nodes + 1) / 2
    mean = window / 2 * shares @ np.array([dead_by(age) for age in ages])
    return np.array(
        [
            solve(lambda linear: risk - special.expit(linear), 0),
            solve(lambda linear: mean - np.exp(linear), 1),
            solve(lambda linear: losing_more(linear) - risk / 2, np.log(window / 3)),
        ]
    )


def model_of(data: pd.DataFrame, setting: Setting, **options: Any) -> QuantInact:
    """Build a setting's model."""
    formula = f"Surv(entry, time, status) ~ {setting.terms}"
    window = {"start": setting.start, "t0": setting.t0}
    return quantinact(formula, data, **window, **setting.options, **options)


def one_sample(
    rng: np.random.Generator, setting: Setting, n_perturb: int = 200
) -> np.ndarray:
    """Return, for each kind of fit: slopes, errors, a warning, and the effective share.

    A refusal counts as a warning, and has no numbers. The advice to leave out
    ``small_sample=False`` does not count, since it is not about the weights.
    """
    model = model_of(cohort(rng, setting, setting.n), setting)
    out = np.full((4, len(KINDS), model.exog.shape[1] - 1), np.nan)
    out[2] = 1
    for j, kind in enumerate(KINDS):
        try:
            with listening() as heard:
                res = getattr(model, kind)(
                    n_perturb=n_perturb, small_sample=False, rng=rng, progress=False
                )
        except ValueError:
            continue
        out[0, j], out[1, j] = res.params.iloc[1:], res.bse.iloc[1:]
        out[2, j] = any("Leave out small_sample=False" not in each for each in heard)
        out[3, j] = res.estimate.effective_events / res.n_events
    return out


def largest_bias(error: np.ndarray) -> float:
    """Return the largest bias of any slope, in SDs."""
    return np.abs(error.mean(axis=0) / error.std(axis=0, ddof=1)).max()


def measures(error: np.ndarray, se: np.ndarray) -> str:
    """Write the largest bias of any slope, in SDs, and the range of their coverage."""
    if len(error) < 50:
        return "too few"
    covered = np.mean(np.abs(error) <= 1.959964 * se, axis=0)
    extremes = dict.fromkeys([percent(covered.min()), percent(covered.max())])
    return f"{largest_bias(error):.2f}; {' to '.join(extremes)}"


def run(name: str, seed: int) -> np.ndarray:
    """Return a setting's errors, standard errors, warnings and effective shares."""
    setting = SETTINGS[name]
    count = N_SMALL if setting.n <= 2000 else N_SAMPLES
    runs = simulate(one_sample, count, [seed, list(SETTINGS).index(name)], setting)
    runs[:, 0] -= truth(name)
    return runs.transpose(1, 2, 0, 3)


def large_table(seed: int = 19) -> None:
    """Every fit of 20,000 people, whether or not it warns."""
    rows = []
    for name in LARGE | ADVISED:
        error, se, warned, effective = run(name, seed)
        shares = [percent(each[-1].mean()) for each in (effective, warned)]
        rows.append([name, *map(measures, error, se), *shares])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Setting", "Risk", "Mean", "Median", "Effective events", "Warned"]
    write_table("balance", header, rows)


def small_table(seed: int = 19) -> None:
    """Small samples and small levels: the fits that don't warn."""
    rows = []
    for name in SMALL:
        error, se, warned, _ = run(name, seed)
        quiet = warned[:, :, 0] == 0
        cells = [measures(e[q], s[q]) for e, s, q in zip(error, se, quiet, strict=True)]
        rows.append([name, *cells, ", ".join(map(percent, 1 - quiet.mean(axis=1)))])
    write_table("balance_small", ["Sample", "Risk", "Mean", "Median", "Warned"], rows)


def one_pair(rng: np.random.Generator, setting: Setting, n: int) -> np.ndarray:
    """Return, for n subjects: the slopes, their errors, and the slopes of 0.3.0's weights."""
    data = cohort(rng, setting, 2 * n).query("time > @START").head(n)
    model = model_of(data, setting)
    fits = [
        getattr(model, kind)(n_perturb=100, small_sample=False, rng=rng, progress=False)
        for kind in KINDS
    ]
    with mock.patch.object(Refinements, "fine", return_value=[]):
        model = model_of(data, setting)
        coarse = [getattr(model, kind)(n_perturb=0).params for kind in KINDS]
    return np.array([[f.params for f in fits], [f.bse for f in fits], coarse])[..., 1:]


def strong_table(seed: int = 21) -> None:
    """Two covariates that both raise the hazard strongly, with and without fine refinements."""
    rows = []
    for i, (name, setting) in enumerate(STRONG.items()):
        true = truth(name, 3_000_000)
        for n, count in N_STRONG.items():
            runs = simulate(one_pair, count, [seed, i, n], setting, n)
            slopes, se, coarse = runs.transpose(1, 2, 0, 3)
            error, coarse_error = slopes - true[:, None], coarse - true[:, None]
            biases = [f"{largest_bias(each):.2f}" for each in coarse_error]
            noise = (error.std(axis=1) / coarse_error.std(axis=1)).max()
            cells = [*map(measures, error, se), ", ".join(biases), f"{noise:.2f}"]
            rows.append([name, f"{n:,}", *cells])
    header = [
        "z",
        "Subjects",
        "Risk",
        "Mean",
        "Median",
        "Coarse biases",
        "SD / coarse SD",
    ]
    write_table("balance_strong", header, rows)


def one_check(
    rng: np.random.Generator, setting: Setting, options: dict[str, Any]
) -> np.ndarray:
    """Return the log odds ratio of x, and whether the weights are said to lose track."""
    model = model_of(cohort(rng, setting, setting.n), setting, **options)
    with listening() as heard:
        slope = model.fit_risk(n_perturb=0).params["x"]
    return np.array([slope, any("lose track" in message for message in heard)])


def checks_table(seed: int = 20) -> None:
    """How often the check of the weights warns, when they are wrong and when right."""
    cases = [
        ("x alone", "Cox models of x", {"censor_formula": "x"}),
        ("x alone", "one product limit", {"censor_formula": "1"}),
        ("x alone", "strata of x", {"censor_strata": "x"}),
        ("normal z", "Cox models of x and z", {"censor_formula": "x + z"}),
        ("normal z", "balanced", {}),
        ("lognormal z", "balanced", {}),
        ("z is V-shaped in entry", "balanced", {}),
    ]
    rows = []
    for i, (name, weights, options) in enumerate(cases):
        runs = simulate(one_check, N_CHECKS, [seed, i], SETTINGS[name], options)
        error, warned = runs[:, 0] - truth(name)[0, 0], runs[:, 1]
        bias = error.mean() / error.std(ddof=1)
        rows.append([name, weights, f"{bias:.2f}", percent(warned.mean())])
    write_table("balance_checks", ["Setting", "Weights", "Bias / SD", "Warned"], rows)
