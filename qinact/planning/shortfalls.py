"""Where the formula misleads, since the analysis has other limits or cannot be run."""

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

ROUGH = "rough formula"
# The formula may promise this much more power than the analysis is thought to have, or this
# much less.
LARGEST_SHORTFALL = 0.025
LARGEST_SURPLUS = 0.05
# With fewer events in an arm, or on one side of its quantile, no normal curve describes it.
FEWEST_EVENTS = 10
# A smaller chance that the analysis cannot be run is not worth naming.
RARE = 0.01
# A size that makes up for a shortfall is sought up to this many times the planned one.
FARTHEST = 100
# Equally likely values of a standard normal, with a variance of exactly 1.
NORMAL = special.ndtri((np.arange(200) + 0.5) / 200)
NORMAL /= NORMAL.std()
# A variance that is off by this factor is put down to the shape of the density.
UNEVEN = 1.15


def doubts(trial: Trial, n: int, wanted: float | None) -> Iterator[Doubt]:
    """Yield a doubt if the formula misstates the power, with the size that has that power."""
    counts, power = trial.split(n), float(trial.power(n))
    events, followed = counts * trial.event_shares, counts * trial.followed_shares
    q = trial.endpoint.q
    thin = events.min() * (min(q, 1 - q) if q else 1)
    likely = other_power(trial, n)
    if likely is None and thin >= FEWEST_EVENTS:
        return
    fault = "cautious" if likely is not None and likely > power else "hopeful"
    sentences = [
        f"The formula may be too {fault} for n={n:,}: the arms expect {_both(events)} events by "
        f"t0, and {_both(followed)} subjects at risk at t0."
    ]
    if failing := failure_text(trial, n):
        sentences.append(
            f"{failing} Follow subjects for longer, or choose an earlier t0."
        )
    if q and _is_uneven(trial, n, q):
        sentences.append("The density of events changes sharply near the quantile.")
    elif q:
        sentences.append(
            f"About {expected_text(thin)} events lie on one side of an arm's quantile."
        )
    if likely is not None:
        sentences.append(f"The analysis would have about {likely:.0%} power.")
        target = wanted or min(power, 1 - RARE)
        if enough := _size_as_analysed(trial, n, target):
            sentences.append(f"About {enough:,} subjects would give {target:.0%}.")
    if thin < FEWEST_EVENTS:
        sentences.append(
            "With so few events any formula is rough, so simulate the trial, or enlarge it."
        )
    yield Doubt(ROUGH, "", " ".join(sentences))


def _both(counts: Array) -> str:
    return " and ".join(map(expected_text, counts))


def other_power(trial: Trial, n: int) -> float | None:
    """Return the power that the analysis would have, if that is far from the formula's."""
    likely = power_as_analysed(trial, n)
    return (
        None
        if -LARGEST_SHORTFALL <= likely - trial.power(n) <= LARGEST_SURPLUS
        else likely
    )


def failure_text(trial: Trial, n: int) -> str:
    """Say how often the analysis could not be run, unless that is rare."""
    if (chance := 1 - _chance_of_reaching(trial, n)) <= RARE:
        return ""
    return (
        f"In {chance:.0%} of such trials, an arm's follow-up would end before t0, so that the "
        "analysis could not be run."
    )


def _size_as_analysed(trial: Trial, n: int, power: float) -> int | None:
    def power_of(n_smaller: int) -> float:
        return power_as_analysed(trial, trial.total(n_smaller))

    planned = int(trial.split(n).min())
    is_short = power_of(planned) < power
    sizes = range(planned, FARTHEST * planned) if is_short else range(1, planned + 1)
    place = bisect_left(sizes, power, key=power_of)
    return trial.total(sizes[place]) if place < len(sizes) else None


def power_as_analysed(trial: Trial, n: int) -> float:
    """Return about the power that ``time_lost`` has, with its default limits."""
    se = float(trial.se(n))
    if trial.endpoint.q is None:
        found = special.ndtr((trial.distance() - _reach_of_average(trial, n)) / se)
    else:
        found = _power_of_quantile(trial, n, trial.endpoint.q)
    # The formula also counts a difference that is found with the wrong sign.
    wrong_way = trial.power(n) - special.ndtr(trial.distance() / se - trial.critical)
    return float((found + wrong_way) * _chance_of_reaching(trial, n))


def _chance_of_reaching(trial: Trial, n: int) -> float:
    """Return the chance that neither arm's last subject is censored before t0."""
    chance = 1.0
    for (curves, _), count in zip(trial.arms, trial.split(n), strict=True):
        uncensored = trial.schedule.uncensored(curves.times)
        gone = 1 - curves.survival * uncensored
        censored = -np.diff(uncensored) * curves.survival[1:]
        shares = (censored / np.maximum(np.diff(gone), TINY)).clip(0, 1)
        chance *= 1 - np.diff(gone**count) @ shares
    return chance


def _quantile_errors(trial: Trial, n: int, q: float) -> Iterator[tuple[Array, Array]]:
    """Yield each arm's errors in equally likely samples, and their standard errors.

    A sample's level of q is about normal, and its replicates' levels are as normal about that.
    """
    for (curves, _), se in zip(
        trial.arms, np.sqrt(trial.variances / trial.split(n)), strict=True
    ):
        if curves.bandwidth is not None:  # a pilot shows no finer shape than a slope
            yield se * NORMAL, np.full(len(NORMAL), se)
            continue
        moves = NORMAL * se / curves.slope(q)
        errors = curves.quantiles(q + moves) - curves.quantiles(np.array(q))
        yield errors, curves.quantiles(q + moves[:, None] + moves).std(axis=1)


def _is_uneven(trial: Trial, n: int, q: float) -> bool:
    """Say whether the quantiles vary much more, or less, than their own densities imply."""
    variance = sum(np.mean(errors**2) for errors, _ in _quantile_errors(trial, n, q))
    return bool(abs(np.log(variance / trial.se(n) ** 2)) > np.log(UNEVEN))


def _power_of_quantile(trial: Trial, n: int, q: float) -> float:
    """Return the chance of success, over all pairs of a control's sample and a treated one.

    A resampled standard error of a quantile of m events has a relative variance of
    1 / (2 sqrt(π m q (1 - q))) in large samples. It is too large by about as much.
    """
    (control, control_se), (treated, treated_se) = _quantile_errors(trial, n, q)
    variances = np.stack(np.meshgrid(control_se**2, treated_se**2), axis=-1) + TINY
    shares = variances / variances.sum(axis=-1, keepdims=True)
    noise = 1 / (2 * np.sqrt(np.pi * trial.split(n) * trial.event_shares * q * (1 - q)))
    reach = trial.critical * np.sqrt(variances.sum(axis=-1)) * (1 + shares @ noise)
    distances = trial.distance(trial.difference + treated[:, None] - control)
    unsteadiness = reach * np.sqrt(shares**2 @ noise)
    return float(special.ndtr((distances - reach) / unsteadiness).mean())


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
