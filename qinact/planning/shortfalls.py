"""Where a trial is too small for the formula: its analysis has wider limits, or cannot be run."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
from scipy import special

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array
from qinact.estimation.groups import sizes
from qinact.inference.uncertainty import Uncertainty
from qinact.planning.curves import TINY, Curves
from qinact.planning.trial import Schedule, Trial
from qinact.records.measures import Measure, as_average
from qinact.reporting.numbers import expected_text

HOPEFUL = "hopeful plan"
# The formula may promise this much more power than the analysis is thought to have.
LARGEST_SHORTFALL = 0.025
# With fewer events in an arm, or on one side of its quantile, no normal curve describes it.
FEWEST_EVENTS = 10
# A smaller chance that the analysis cannot be run is not worth naming.
RARE = 0.01
# A size that makes up for a shortfall is sought up to this many times the planned one.
FARTHEST = 100


def doubts(trial: Trial, n: int, wanted: float | None) -> Iterator[Doubt]:
    """Yield a doubt if the formula is too hopeful, with the size that makes up for it."""
    counts, power = trial.split(n), float(trial.power(n))
    events, followed = counts * trial.event_shares, counts * trial.followed_shares
    q = trial.endpoint.q
    thin = events.min() * (min(q, 1 - q) if q else 1)
    likely = power_as_analysed(trial, n)
    is_short = likely < power - LARGEST_SHORTFALL
    if not (is_short or thin < FEWEST_EVENTS):
        return
    sentences = [
        f"The formula may be too hopeful for n={n:,}: the arms expect {_both(events)} events by "
        f"t0, and {_both(followed)} subjects at risk at t0."
    ]
    if (refused := 1 - _chance_of_reaching(trial, n)) > RARE:
        sentences.append(
            f"In {refused:.0%} of such trials, an arm's follow-up would end before t0, and "
            "time_lost would refuse it. Follow subjects for longer, or choose an earlier t0."
        )
    if q:
        sentences.append(
            f"Only {expected_text(thin)} events lie on one side of an arm's quantile."
        )
    if is_short:
        sentences.append(
            f"The analysis would have about {likely:.0%} power, and not {power:.0%}."
        )
        if enough := _size_as_analysed(trial, n, wanted or min(power, 1 - RARE)):
            sentences.append(f"About {enough:,} subjects would make up for that.")
    if thin < FEWEST_EVENTS:
        sentences.append(
            "With so few events any formula is rough, so simulate the trial, or enlarge it."
        )
    yield Doubt(HOPEFUL, "", " ".join(sentences))


def _both(counts: Array) -> str:
    return " and ".join(map(expected_text, counts))


def _size_as_analysed(trial: Trial, n: int, power: float) -> int | None:
    least = int(trial.split(n)[0])
    controls = range(least, FARTHEST * least)
    place = bisect_left(
        controls, power, key=lambda m: power_as_analysed(trial, trial.total(m))
    )
    return trial.total(controls[place]) if place < len(controls) else None


def power_as_analysed(trial: Trial, n: int) -> float:
    """Return about the power that ``time_lost`` has, with its default limits."""
    se = float(trial.se(n))
    if trial.endpoint.q is None:
        reach, unsteadiness = _reach_of_average(trial, n), 0.0
    else:
        reach, unsteadiness = _reach_of_quantile(trial, n, trial.endpoint.q)
    errors = (trial.distance() - reach) / np.hypot(se, reach * unsteadiness)
    # The formula also counts a difference that is found with the wrong sign.
    wrong_way = trial.power(n) - special.ndtr(trial.distance() / se - trial.critical)
    return float((special.ndtr(errors) + wrong_way) * _chance_of_reaching(trial, n))


def _chance_of_reaching(trial: Trial, n: int) -> float:
    """Return the chance that neither arm's last subject is censored before t0."""
    chance = 1.0
    for (curves, _), count in zip(trial.arms, trial.split(n), strict=True):
        uncensored = trial.schedule.uncensored(curves.times)
        gone = 1 - curves.survival * uncensored
        censored = -np.diff(uncensored) * curves.survival[1:]
        chance *= 1 - np.diff(gone**count) @ (
            censored / np.maximum(np.diff(gone), TINY)
        ).clip(0, 1)
    return chance


def _reach_of_quantile(trial: Trial, n: int, q: float) -> tuple[float, float]:
    """Return how far a limit lies from the estimate, and how that varies, as a share of itself.

    A resampled standard error of a quantile of m events has a relative variance of
    1 / (2 sqrt(π m q (1 - q))), by Hall and Martin (1988). It is too large by about as much.
    """
    counts = trial.split(n)
    noise = 1 / (2 * np.sqrt(np.pi * counts * trial.event_shares * q * (1 - q)))
    shares = trial.variances / counts / trial.se(n) ** 2
    reach = trial.critical * trial.se(n) * (1 + shares @ noise)
    return float(reach), float(np.sqrt(shares**2 @ noise))


def _reach_of_average(trial: Trial, n: int) -> float:
    """Return how far the limit that decides the trial lies from a typical sample's estimate."""
    counts, endpoint = trial.split(n), trial.endpoint
    figures = np.array([arm.figure for arm in trial.arms])
    if endpoint.name == "rmst":
        figures = trial.t0 - figures
    measure = Measure(
        name=endpoint.name,
        title=endpoint.title,
        is_time=endpoint.is_time,
        most=trial.most,
        each=[Uncertainty(figures, np.diag(np.sqrt(trial.variances / counts)))],
    )
    n_events = counts * trial.event_shares
    by_arm = [
        _sizes(arm.curves, trial.schedule, count, events)
        for arm, count, events in zip(trial.arms, counts, n_events, strict=True)
    ]
    worth = np.array([each.mean if endpoint.is_time else each.risk for each in by_arm])
    risks = np.array([arm.curves.risk for arm in trial.arms])
    gap = as_average(measure, worth, risks, n_events, None).against([1], 0).difference
    (lower,), (upper,) = gap.limits(trial.alpha)
    (estimate,) = gap.estimates
    return float(upper - estimate if trial.margin or estimate < 0 else estimate - lower)


def _sizes(curves: Curves, schedule: Schedule, n: float, n_events: float) -> sizes.Sizes:
    """Return the sizes that a typical sample of an arm would have."""
    first_event = np.interp(1 / n, curves.incidence, curves.times)
    times = sizes.times_to_try(0, curves.t0, first_event, n_events, has_entry=False)
    survival = np.interp(times, curves.times, curves.survival)
    at_risk = n * survival * schedule.uncensored(times)
    found = sizes.of_curve((0, curves.t0), curves.risk, times, survival, at_risk)
    mean_weight = 1 + curves.survival[1:] @ np.diff(1 / schedule.uncensored(curves.times))
    return found._replace(risk=max(found.risk, n / mean_weight))
