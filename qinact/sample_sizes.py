"""The function ``sample_size``: the size or the power of a two-arm trial."""

from __future__ import annotations

import re
from numbers import Integral, Real
from typing import Any

import numpy as np

from qinact.common.doubts import recording, tell
from qinact.exceptions import ArgumentError
from qinact.inputs import arguments, times
from qinact.planning import shortfalls, sources
from qinact.planning.curves import Endpoint
from qinact.planning.protocol import Protocol
from qinact.planning.result import SampleSize
from qinact.planning.trial import Schedule, Trial
from qinact.reporting.value_labels import label
from qinact.results import TimeLost

QUANTILE = re.compile(r"q(0?\.\d*[1-9]\d*)")
# A plan in which drop-out leaves a smaller share does not reach t0.
LEAST_RETAINED = 0.01
# A difference under this share of the measure's range is rounding.
NO_DIFFERENCE = 1e-9
MOST_SUBJECTS = 10**12


def sample_size(
    arms: Any,
    *,
    t0: Any,
    measure: str = "mean",
    accrual: Any = 0,
    follow_up: Any = None,
    dropout: float = 0,
    hazard_ratio: float | None = None,
    power: float | None = None,
    n: int | None = None,
    alpha: float = 0.05,
    allocation: float = 1,
    margin: Any = 0,
    unit: str | None = None,
) -> SampleSize:
    """Find the size of a two-arm trial for a given power, or its power for a given size.

    The trial is to be analysed with :func:`time_lost`, by the difference between its arms.

    Parameters
    ----------
    arms : TimeLost, or a pair of SciPy distributions
        A pilot's table of two groups, whose reference is the control. It must have ``t0`` and
        the measure. With ``cause=``, its competing events are allowed for, and with ``by_cause``
        the endpoint is all causes together. Distributions are of the time to the event, with
        the control first.
    t0 : float or timedelta
        The horizon, counted from each subject's randomisation.
    measure : str
        ``"risk"``, ``"mean"``, ``"rmst"``, or a quantile of time lost such as ``"q0.5"``.
    accrual : float or timedelta
        The time over which subjects enter, at an even rate.
    follow_up : float or timedelta, optional
        The time from the last entry to the analysis. The default follows everyone to t0.
    dropout : float
        The share of those still followed that is lost in each unit of time.
    hazard_ratio : float, optional
        The treated arm's hazard of the event, over the control's. ``arms`` then gives the
        control alone: one distribution, or a pilot's reference group.
    power : float, optional
        The power that is wanted, such as 0.9. Give this or ``n``.
    n : int, optional
        The subjects in both arms together.
    alpha : float
        The two-sided level of the test. For a one-sided 2.5%, leave it at 0.05.
    allocation : float
        The treated subjects for each control.
    margin : float or timedelta
        For non-inferiority, the harm that the interval must rule out, as a positive difference
        in the measure. A harm is a higher risk or time lost, or a lower ``"rmst"``.
    unit : str, optional
        The unit of time, such as ``"years"``. The default is the pilot's.

    Returns
    -------
    SampleSize
    """
    scale = _scale(arms, unit)
    t0 = times.horizon(t0, scale)
    endpoint = _endpoint(measure)
    schedule = _schedule(t0, accrual, follow_up, dropout, scale)
    alpha = arguments.probability("alpha", alpha)
    allocation = _positive("allocation", allocation)
    margin = _margin(margin, endpoint, t0, scale)
    if hazard_ratio is not None:
        hazard_ratio = _positive("hazard_ratio", hazard_ratio)
    if (power is None) == (n is None):
        raise ArgumentError("Give either power= or n=, and sample_size finds the other.")

    with recording() as doubts:
        read = (
            sources.of_pilot if isinstance(arms, TimeLost) else sources.of_distributions
        )
        source = read(arms, t0, endpoint, 2 if hazard_ratio is None else 1)
        control, treated = source.arms[0], source.arms[-1]
        if hazard_ratio is not None:
            treated = sources.with_hazard_ratio(control, hazard_ratio, endpoint)
        trial = Trial(
            arms=(control, treated),
            endpoint=endpoint,
            schedule=schedule,
            alpha=alpha,
            allocation=allocation,
            margin=margin,
        )
        _check_effect(trial)
        n = _checked_size(n, trial) if power is None else _size_for(power, trial)
        tell(shortfalls.doubts(trial, n, power))
    protocol = Protocol(
        trial=trial,
        n=n,
        wanted=power,
        source=source,
        hazard_ratio=hazard_ratio,
        unit=scale.time_unit,
        doubts=doubts,
    )
    return SampleSize(protocol)


def _scale(arms: Any, unit: Any) -> times.Scale:
    if not isinstance(arms, TimeLost):
        return times.read_scale(unit, False)
    about = arms.about
    if unit is not None and about.time_unit not in (None, unit):
        raise ValueError(
            f"The pilot's times are in {about.time_unit}, but unit is {unit!r}. Leave unit out, or "
            "call time_lost again with times in that unit."
        )
    return times.read_scale(about.unit if unit is None else unit, about.in_days)


def _endpoint(measure: Any) -> Endpoint:
    if isinstance(measure, str):
        if measure in ("risk", "mean", "rmst"):
            return Endpoint(measure)
        if found := QUANTILE.fullmatch(measure):
            q = label(float(found[1]))
            return Endpoint(f"q{q}", q)
    raise ValueError(
        "measure must be 'risk', 'mean', 'rmst', or a quantile of time lost such as 'q0.5' for the "
        f"median, not {measure!r}."
    )


def _positive(name: str, value: Any) -> float:
    if not arguments.is_number(value, Real) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be one positive, finite number, not {value!r}.")
    return float(value)


def _length(name: str, value: Any, scale: times.Scale) -> float:
    """Check a time that may be 0, which is the same in every unit."""
    if arguments.is_number(value, Real) and value == 0:
        return 0.0
    return times.length(name, value, scale, may_be_zero=True)


def _schedule(
    t0: float, accrual: Any, follow_up: Any, dropout: Any, scale: times.Scale
) -> Schedule:
    """Check that some subjects are followed to t0."""
    if not arguments.is_number(dropout, Real) or not 0 <= dropout < 1:
        raise ValueError(
            "dropout is the share that is lost in each unit of time, such as 0.02 for 2%. It must "
            f"be from 0 to below 1, not {dropout!r}."
        )
    accrual = _length("accrual", accrual, scale)
    if follow_up is not None:
        follow_up = _length("follow_up", follow_up, scale)
        longest = label(accrual + follow_up)
        if label(follow_up) < label(t0) >= longest:
            raise ValueError(
                f"The plan does not reach t0={t0:g}: with accrual={accrual:g} and "
                f"follow_up={follow_up:g}, nobody is followed past {longest:g}. Lengthen "
                "follow_up, or choose an earlier t0."
            )
    schedule = Schedule(accrual, follow_up, float(dropout))
    if schedule.retained(t0) < LEAST_RETAINED:
        raise ValueError(
            f"The plan does not reach t0={t0:g}: dropout={dropout:g} in each unit of time loses "
            f"over {1 - LEAST_RETAINED:.0%} of subjects by then. If it is for a longer time, such "
            "as a year, convert it to the unit of t0."
        )
    return schedule


def _margin(given: Any, endpoint: Endpoint, t0: float, scale: times.Scale) -> float:
    if arguments.is_number(given, Real) and given < 0:
        raise ValueError(
            f"margin is the size of a harm, so it is positive for every measure, not {given!r}."
        )
    in_unit = scale if endpoint.is_time else times.Scale(False, None)
    margin, most = _length("margin", given, in_unit), t0 if endpoint.is_time else 1
    if margin >= most:
        raise ValueError(
            f"margin={margin:g} is a difference in the {endpoint.title}, so it must be below "
            f"{most:g}. It is not a ratio or a percentage."
        )
    return margin


def _check_effect(trial: Trial) -> None:
    title, most = trial.endpoint.title, trial.most
    if trial.distance() <= NO_DIFFERENCE * most:
        if trial.margin:
            raise ValueError(
                f"The treated arm's {title} is worse by {abs(trial.difference):.4g}, so no trial "
                f"can rule out a harm of margin={trial.margin:g}. Check that the control is first "
                "or is the pilot's reference. For arms that are alike, pass hazard_ratio=1."
            )
        raise ValueError(
            f"The arms do not differ in the {title} by t0={trial.t0:g}, so no trial can tell them "
            "apart. Assume an effect or, for non-inferiority, pass margin=."
        )
    is_certain = trial.variances <= (NO_DIFFERENCE * most) ** 2
    if is_certain.all() or (trial.endpoint.q and is_certain.any()):
        raise ValueError(
            f"The {title} does not vary from sample to sample, so the formula has no variance to "
            "go on. Choose another measure or t0. If a pilot's times are rounded, pass resolution= "
            "to time_lost."
        )


def _size_for(power: Any, trial: Trial) -> int:
    if arguments.probability("power", power) <= trial.alpha:
        raise ValueError(
            f"power={power:g} must be above alpha={trial.alpha:g}. For 90% power, pass 0.9."
        )
    if (n := trial.size(power)) > MOST_SUBJECTS:
        raise ValueError(
            f"The arms hardly differ: a difference of {trial.difference:.3g} in the "
            f"{trial.endpoint.title} would take {n:.1e} subjects. Assume a larger effect."
        )
    return n


def _checked_size(n: Any, trial: Trial) -> int:
    is_whole = arguments.is_number(n, Integral) or (
        isinstance(n, float) and n.is_integer()
    )
    if not is_whole or not n <= MOST_SUBJECTS or trial.split(n).min() < 1:
        raise ValueError(
            "n is the subjects in both arms together. It must be a whole number that gives each "
            f"arm at least one, and at most {MOST_SUBJECTS:.0e}, not {n!r}."
        )
    return int(n)
