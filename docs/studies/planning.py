"""Simulate the trials that sample_size plans, and analyse each with time_lost's defaults.

Usage: python docs/studies/planning.py [planned] [small] [pilots]
The trials are drawn by code that shares nothing with the formula.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import listening, percent, simulate, write_table
from scipy import stats
from statsmodels.duration.survfunc import CumIncidenceRight

from qinact import TimeLost, datasets, sample_size, time_lost
from qinact.exceptions import NotEstimableError

N_TRIALS = 2000
USUAL = {"t0": 5, "accrual": 3, "follow_up": 3, "dropout": 0.02, "power": 0.9}
PILOT = {"t0": 5, "accrual": 0, "follow_up": None, "dropout": 0.02}
PILOT_SIZES = [100, 400]
LATER = stats.weibull_min(2, scale=3), stats.weibull_min(2, scale=4.2)
FORMULA = "Surv(time, cause) ~ arm"
CAUSES = {"cause": 1, "censored": 0}
# These options are in other columns of the tables.
NOT_LISTED = ("measure", "hazard_ratio", "power")

# Draws some subjects' times and causes, of which 1 is the event.
Draw = Callable[[np.random.Generator, int], tuple[np.ndarray, np.ndarray]]


class Design(NamedTuple):
    """What sample_size is given, and the truth that the trials are drawn from."""

    name: str
    arms: Any
    truth: tuple[Draw, Draw]
    options: dict[str, Any]


def from_distribution(
    distribution: Any, ratio: float, rival: float, rng: np.random.Generator, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw with the hazard times ``ratio``, against a competing event of constant rate."""
    event = distribution.isf(rng.random(n) ** (1 / ratio))
    other = rng.exponential(1 / rival, n) if rival else np.inf
    return np.minimum(event, other), np.where(event < other, 1, 2)


def from_curves(rows: pd.DataFrame) -> Draw:
    """Draw from some subjects' Aalen-Johansen curves. What they leave is event-free for ever."""
    curves = CumIncidenceRight(rows["time"], rows["cause"])
    masses = np.nan_to_num(np.diff(curves.cinc, prepend=0)).clip(0)
    times = np.r_[np.tile(curves.times, len(masses)), 1e6]
    causes = np.r_[np.repeat(np.arange(len(masses)) + 1, len(curves.times)), 1]
    chances = np.r_[masses.ravel(), max(1 - masses.sum(), 0)]
    return partial(_chosen, times, causes, chances / chances.sum())


def _chosen(
    times: np.ndarray, causes: np.ndarray, p: np.ndarray, rng: np.random.Generator, n: int
) -> tuple[np.ndarray, np.ndarray]:
    chosen = rng.choice(len(p), n, p=p)
    return times[chosen], causes[chosen]


def draw_trial(
    rng: np.random.Generator, truth: tuple[Draw, Draw], sizes: Any, plan: dict[str, Any]
) -> pd.DataFrame:
    """Draw both arms, with even accrual and steady drop-out."""
    drawn = [draw(rng, n) for draw, n in zip(truth, sizes, strict=True)]
    time, cause = map(np.concatenate, zip(*drawn, strict=True))
    end = np.full(len(time), 2.0 * plan["t0"])
    if plan["follow_up"] is not None:
        end = plan["follow_up"] + rng.uniform(0, plan["accrual"], len(time))
    if plan["dropout"]:
        end = np.minimum(end, rng.exponential(-1 / np.log1p(-plan["dropout"]), len(time)))
    columns = {"time": np.minimum(time, end), "cause": np.where(time <= end, cause, 0)}
    return pd.DataFrame(columns | {"arm": np.repeat([0, 1], sizes)})


def analysed(data: pd.DataFrame, plan: dict[str, Any], **options: Any) -> TimeLost:
    """Make the table that has the plan's measure."""
    measure = plan["measure"]
    q = float(measure[1:]) if measure.startswith("q") else []
    causes = CAUSES if data["cause"].max() > 1 else {}
    return time_lost(FORMULA, data, t0=plan["t0"], q=q, **causes, **options)


def succeeds(
    rng: np.random.Generator, truth: tuple[Draw, Draw], sizes: Any, plan: dict[str, Any]
) -> bool:
    """Say whether one trial finds a difference or, with a margin, rules that harm out."""
    try:
        table = analysed(draw_trial(rng, truth, sizes, plan), plan, rng=rng)
    except NotEstimableError:  # nobody in an arm was followed to t0
        return False
    alpha, measure = plan.get("alpha", 0.05), plan["measure"]
    row = table.contrasts(alpha, measures=measure, test="difference").iloc[0]
    if margin := plan.get("margin"):
        harm = -row["difference_lower"] if measure == "rmst" else row["difference_upper"]
        return bool(harm < margin)
    return bool(row["pvalue"] < alpha)


def of_pair(name: str, control: Any, treated: Any, **options: Any) -> Design:
    """Plan on two distributions."""
    first, second = (
        partial(from_distribution, each, 1, 0) for each in (control, treated)
    )
    return Design(name, (control, treated), (first, second), USUAL | options)


def of_ratio(name: str, control: Any, ratio: float, **options: Any) -> Design:
    """Plan on one distribution and a hazard ratio."""
    first, second = (partial(from_distribution, control, each, 0) for each in (1, ratio))
    plan = USUAL | {"hazard_ratio": ratio} | options
    return Design(f"{name}, hazard ratio {ratio:g}", control, (first, second), plan)


def of_rotterdam(name: str, has_rival: bool, **options: Any) -> Design:
    """Plan on the node-positive women by chemotherapy, and draw from their curves."""
    df = datasets.load_rotterdam().query("nodes > 0")
    cause = df["death"] * (2 - df["recur"]) if has_rival else df["death"]
    data = pd.DataFrame({"time": df["years"], "cause": cause, "arm": df["chemo"]})
    first, second = (from_curves(rows) for _, rows in data.groupby("arm"))
    plan = USUAL | options
    return Design(name, analysed(data, plan, rng=1), (first, second), plan)


def of_large_pilot(name: str, ratio: float, has_both: bool, **options: Any) -> Design:
    """Plan on 400,000 simulated subjects, more of whom have a competing event than the event."""
    control = stats.weibull_min(1.5, scale=7)
    first, second = (partial(from_distribution, control, r, 0.15) for r in (1, ratio))
    plan = USUAL | options
    data = draw_trial(np.random.default_rng(1), (first, second), [200_000] * 2, USUAL)
    if not has_both:
        data, plan = data.query("arm == 0"), plan | {"hazard_ratio": ratio}
    return Design(name, analysed(data, plan, n_perturb=0), (first, second), plan)


def planned_designs() -> list[Design]:
    """Return designs that cover every measure and option."""
    exponential = stats.expon(scale=8), stats.expon(scale=8 / 0.7)
    weibull = stats.weibull_min(2, scale=3), stats.weibull_min(2, scale=3 * np.exp(0.22))
    crossing = stats.weibull_min(0.6, scale=9), stats.weibull_min(1.2, scale=7)
    lognormal = stats.lognorm(0.8, scale=2), stats.lognorm(0.8, scale=2.9)
    whole = {"accrual": 0, "follow_up": None}
    return [
        of_pair("Exponential", *exponential, measure="mean"),
        of_pair("Exponential", *exponential, measure="risk"),
        of_pair("Weibull", *weibull, measure="q0.5"),
        of_pair("Weibull", *LATER, measure="q0.25", power=0.8),
        of_pair("Lognormal", *lognormal, measure="q0.9", allocation=2),
        of_pair("Weibull", *LATER, measure="q0.1", alpha=0.1),
        of_pair("Hazards that cross", *crossing, measure="rmst", power=0.8, alpha=0.01),
        of_ratio("Exponential", exponential[0], 0.6, measure="mean", allocation=3),
        of_ratio("Exponential", exponential[0], 1.5, measure="risk", allocation=0.5),
        of_ratio("Weibull", weibull[0], 0.5, measure="q0.5", dropout=0, **whole),
        of_ratio(
            "Exponential", exponential[0], 0.65, measure="rmst", dropout=0.2, **whole
        ),
        of_ratio("Exponential", exponential[0], 0.7, measure="mean", follow_up=2.1),
        of_ratio("Exponential", exponential[0], 0.7, measure="mean", n=400, power=None),
        of_ratio("Exponential", exponential[0], 1, measure="risk", margin=0.1),
        of_ratio("Exponential", exponential[0], 1.1, measure="rmst", margin=0.45),
        of_ratio("Weibull", weibull[0], 0.9, measure="q0.5", margin=0.35, power=0.8),
        of_rotterdam("Rotterdam", False, measure="rmst"),
        of_rotterdam("Rotterdam, competing deaths", True, measure="risk", power=0.8),
        of_large_pilot("Large pilot, competing events", 0.6, True, measure="risk"),
        of_large_pilot(
            "Large pilot, competing events", 0.3, True, measure="q0.5", margin=0.4
        ),
        of_large_pilot("Its control, hazard ratio 0.6", 0.6, False, measure="mean"),
    ]


def small_designs() -> list[Design]:
    """Return designs with few events, few at risk at t0, or an uneven density."""
    rare, common = stats.expon(scale=25), stats.expon(scale=5)
    early = stats.weibull_min(2, scale=2.2)
    at_80 = {"power": 0.8}
    return [
        *(of_ratio("Rare", rare, r, measure="mean", **at_80) for r in (0.5, 0.35, 0.2)),
        *(of_ratio("Rare", rare, r, measure="risk") for r in (0.5, 0.35, 0.1)),
        *(of_ratio("Common", common, r, measure="mean") for r in (0.45, 0.3, 0.15)),
        *(of_ratio("Common", common, r, measure="risk", **at_80) for r in (0.5, 0.3)),
        of_ratio("Rare", rare, 0.3, measure="mean", allocation=4, **at_80),
        of_ratio("Rare", rare, 0.3, measure="mean", allocation=0.25, **at_80),
        of_ratio("Rare", rare, 1, measure="risk", margin=0.15, **at_80),
        *(
            of_ratio("Common", common, 0.6, measure="risk", follow_up=late, **at_80)
            for late in (2.05, 2.2, 2.5)
        ),
        of_ratio("Common", common, 0.5, measure="mean", follow_up=2.05, **at_80),
        *(of_ratio("Early", early, r, measure="q0.5", **at_80) for r in (0.45, 0.15)),
        of_ratio("Early", early, 0.3, measure="q0.9"),
        of_pair("A cliff near the median", *map(with_cliff, (0.5, 0.6)), measure="q0.5"),
        remedied(of_pair("Weibull", *LATER, measure="q0.25", **at_80)),
        remedied(of_ratio("Common", common, 0.3, measure="risk", **at_80)),
    ]


def with_cliff(time: float) -> Any:
    """Return a distribution with 31% of its events before this time, and few soon after."""
    return stats.rv_histogram(([0.31, 0.29, 0.4], [0, time, 5, 100]), density=False)


def remedied(design: Design) -> Design:
    """Give a design the size that its warning names."""
    with listening() as heard:
        sample_size(design.arms, **design.options)
    n = int(re.search(r"About (\S+) subjects", heard[0])[1].replace(",", ""))
    name = f"{design.name}, at the size named for {design.options['power']:.0%}"
    return design._replace(name=name, options=design.options | {"n": n, "power": None})


def described(design: Design) -> str:
    """List the options in which a design departs from the usual ones."""
    unusual = {k: v for k, v in design.options.items() if v != USUAL.get(k)}
    shown = (f"{k}={v}" for k, v in unusual.items() if k not in NOT_LISTED)
    return ", ".join(shown)


def power_table(name: str, seed: int, designs: list[Design]) -> None:
    """Write the formula's power beside the share of trials that succeed."""
    rows = []
    for j, design in enumerate(designs):
        with listening() as heard:
            plan = sample_size(design.arms, **design.options)
        sizes = plan.n_control, plan.n_treated
        run = simulate(succeeds, N_TRIALS, [seed, j], design.truth, sizes, design.options)
        foreseen = re.search(r"would have about (\d+)%", "".join(heard))
        warned = f"about {foreseen[1]}" if foreseen else "few events" if heard else ""
        about = design.name, design.options["measure"], described(design)
        rows.append([*about, plan.n, percent(plan.power), percent(run.mean()), warned])
    header = ["Arms", "Measure", "Options", "n", "Formula", "Simulated", "Warning"]
    write_table(f"planning_{name}", header, rows)


def one_pilot(rng: np.random.Generator, design: Design, n_each: int) -> float:
    """Return the size that a pilot's control arm gives, with the true hazard ratio."""
    data = draw_trial(rng, design.truth, [n_each, 0], PILOT)
    return sample_size(analysed(data, design.options, n_perturb=0), **design.options).n


def pilots() -> None:
    """Show how a size varies with its pilot, for a margin or an effect that is assumed."""
    rows = []
    control = stats.weibull_min(2, scale=4)
    for measure, margin in [("risk", 0.1), ("mean", 0.3), ("q0.5", 0.3), ("q0.25", 0.3)]:
        for effect in [{"ratio": 1, "margin": margin}, {"ratio": 0.6}]:
            design = of_ratio("Weibull", control, measure=measure, **effect)
            with listening():
                right = sample_size(design.arms, **design.options).n
            cells = []
            for n_each in PILOT_SIZES:
                sizes = simulate(one_pilot, 500, [3, n_each], design, n_each) / right
                middle, low, high = np.quantile(sizes, [0.5, 0.1, 0.9])
                cells.append(f"{middle:.2f} ({low:.2f} to {high:.2f})")
            assumed = "a margin" if "margin" in effect else "a hazard ratio of 0.6"
            rows.append([measure, assumed, *cells])
    header = ["Measure", "Planned for", *(f"Pilot of {n}" for n in PILOT_SIZES)]
    write_table("planning_pilots", header, rows)


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["planned", "small", "pilots"]
    if "planned" in wanted:
        power_table("planned", 1, planned_designs())
    if "small" in wanted:
        power_table("small", 2, small_designs())
    if "pilots" in wanted:
        pilots()
