"""Where a plan's arms come from: a pilot's table, or distributions of the time to the event."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from statsmodels.regression.quantile_regression import hall_sheather

from qinact.common.doubts import Doubt, warn
from qinact.common.linalg import Array
from qinact.diagnostics.follow_up import PAST_FOLLOW_UP
from qinact.estimation.groups.figures import POINTS
from qinact.exceptions import listing
from qinact.planning.curves import Curves, Endpoint
from qinact.planning.trial import Arm
from qinact.records import FOOTNOTE, Description, GroupEstimate
from qinact.records.measures import Measure, measures_of
from qinact.reporting.group_table import RESTS_ON, group_names, has_competing
from qinact.reporting.user_labels import Labels
from qinact.reporting.value_labels import label
from qinact.results import TimeLost

ROLES = ("control", "treated")
# A distribution may put this much before time 0, as a normal one that is far from it does.
NEGLIGIBLE = 1e-4
# A smaller risk is lost in the rounding of the survival.
LEAST_RISK = 1e-10
# A continuous distribution puts no more than this share of its events in one step of the curve.
LARGEST_STEP = 0.01
PILOT_ALPHA = 0.05
# A size that a pilot's densities leave this uncertain is warned of.
LARGEST_SIZE_ERROR = 0.25
# A curve without its data must have this many steps across a quantile's bandwidth.
FEWEST_STEPS = 4


class Pilot(NamedTuple):
    """What a summary says of the table that a plan rests on."""

    about: Description
    fit: GroupEstimate
    groups: list[int]  # the positions of the control and of any treated arm
    limits: Array | None  # of its difference, if that is the planned one
    size_error: float  # the relative error that a quantile's estimated densities give n
    doubts: list[Doubt]  # about the figures that are used


class Source(NamedTuple):
    """The arms as they were given: both, or the control alone."""

    arms: list[Arm]
    names: list[str]  # of the distributions
    pilot: Pilot | None = None


def with_hazard_ratio(control: Arm, ratio: float, endpoint: Endpoint) -> Arm:
    """Return the treated arm. It moves from the control's own figure as far as the curves do."""
    curves = control.curves.with_hazard_ratio(ratio)
    change = curves.figure(endpoint) - control.curves.figure(endpoint)
    return Arm(curves, control.figure + change)


def of_distributions(given: Any, t0: float, endpoint: Endpoint, n_arms: int) -> Source:
    """Read the distributions of the control and, if ``n_arms`` is 2, of the treated arm."""
    each = list(given) if isinstance(given, list | tuple) else [given]
    if not each or not all(callable(getattr(one, "cdf", None)) for one in each):
        held = ", ".join(dict.fromkeys(type(one).__name__ for one in each)) or "nothing"
        raise ValueError(
            "arms must be a table from time_lost, or SciPy distributions of the time to the event, "
            f"such as (stats.expon(scale=8), stats.expon(scale=11)). It holds {held}."
        )
    if len(each) != n_arms:
        raise ValueError(
            f"arms holds {len(each)} distribution{'s' * (len(each) > 1)}. Give two, with the "
            "control first, or give the control alone with hazard_ratio=."
        )
    curves = [_curves_of(one, role, t0) for one, role in zip(each, ROLES, strict=False)]
    return Source([Arm(c, c.figure(endpoint)) for c in curves], list(map(_name_of, each)))


def _curves_of(distribution: Any, role: str, t0: float) -> Curves:
    whose = f"The {role} arm's distribution"
    try:
        before, by_t0 = (float(distribution.cdf(np.array(t))) for t in (0.0, t0))
    except TypeError as error:
        raise ValueError(
            f"{whose} needs one number for each parameter, as in stats.weibull_min(2, scale=3)."
        ) from error
    whose += f", {_name_of(distribution)},"
    if np.isnan(by_t0):
        raise ValueError(
            f"{whose} has a parameter that SciPy does not allow. Check them."
        )
    if before > NEGLIGIBLE:
        raise ValueError(
            f"{whose} puts {before:.2%} of its events at or before time 0. Use a distribution of "
            "positive times, such as stats.weibull_min or stats.lognorm."
        )
    by_position = _by_position(distribution)
    is_shifted = by_position.get("loc") and "scale" not in _parameters(distribution)
    hint = " SciPy reads that argument as a shift, loc. For a scale, write scale=."
    if by_t0 - before < LEAST_RISK:
        raise ValueError(
            f"{whose} has no events by t0={t0:g}."
            + (hint if is_shifted else " Check that both are in one unit of time.")
        )
    if is_shifted:
        shift = f"{whose} has no events before {by_position['loc']:g}.{hint}"
        warn("shifted distribution", role, f"{shift} For a shift, write loc=.")
    curves = Curves.of(distribution.cdf, t0)
    if np.diff(curves.incidence).max() > LARGEST_STEP * curves.risk:
        raise ValueError(
            f"{whose} puts many events at a single time. Use a continuous distribution."
        )
    return curves


def _by_position(distribution: Any) -> dict[str, Any]:
    """Name the parameters that a frozen SciPy distribution was given by position."""
    shapes = getattr(getattr(distribution, "dist", None), "shapes", None) or ""
    names = [*shapes.replace(",", " ").split(), "loc", "scale"]
    return dict(zip(names, getattr(distribution, "args", ()), strict=False))


def _parameters(distribution: Any) -> dict[str, Any]:
    return _by_position(distribution) | getattr(distribution, "kwds", {})


def _name_of(distribution: Any) -> str:
    """Write a distribution as it would be made, with every parameter named."""
    family = getattr(distribution, "dist", distribution)
    name = getattr(family, "name", None)
    if name is None and type(family).__str__ is not object.__str__:
        return " ".join(str(family).split())  # SciPy's newer classes say it themselves
    if name in (None, "Distribution"):  # which is SciPy's name for one that has none
        name = type(family).__name__
    values = (f"{key}={float(v):.4g}" for key, v in _parameters(distribution).items())
    return f"{name}({', '.join(values)})"


def of_pilot(table: TimeLost, t0: float, endpoint: Endpoint, n_arms: int) -> Source:
    """Read a pilot's reference group and, if ``n_arms`` is 2, its other group."""
    about, fit = table.about, _at_horizon(table, t0)
    _check_design(about, fit)
    if n_arms == 2 and len(fit.groups) != 2:
        raise ValueError(
            f"The pilot must have two groups, but it has {len(fit.groups)}: {listing(fit.labels)}. "
            "Choose two with subset=, or pass hazard_ratio= to use its reference group alone."
        )
    groups = [fit.reference, *fit.others][:n_arms]
    measure = _measure(about, fit, endpoint)
    figures = measure.figures.estimates
    arms = [Arm(_pilot_curves(fit, j, endpoint), float(figures[j])) for j in groups]
    limits = None
    if n_arms == 2 and fit.uncertainty.is_known:
        contrast = measure.against(fit.others, fit.reference)
        limits = contrast.difference.limits(PILOT_ALPHA).ravel()
    places = [(fit.labels[j], RESTS_ON.get(measure.name, measure.name)) for j in groups]
    doubts = [d for d in fit.doubts if d.code != FOOTNOTE and d.bears_on(places)]
    size_error = 0.0 if endpoint.q is None else _size_error(fit, groups, arms, endpoint.q)
    return Source(arms, [], Pilot(about, fit, groups, limits, size_error, doubts))


def _size_error(
    fit: GroupEstimate, groups: list[int], arms: list[Arm], q: float
) -> float:
    """Return how far a size varies with the pilot, by the events that its slopes are read from."""
    counts = fit.n_events[groups] * [np.ptp(arm.curves.around(q)) for arm in arms]
    # A variance goes as the square of a slope, and the arms weigh about alike.
    error = float(np.linalg.norm(2 / np.sqrt(counts)) / len(arms))
    if error > LARGEST_SIZE_ERROR:
        warn(
            "rough density",
            "",
            "The size for a quantile rests on the density of the pilot's events near it, which is "
            f"read from only {' and '.join(f'{count:.0f}' for count in counts)} of them. So n has "
            f"a standard error of about {error:.0%}. Use a larger pilot or distributions, or plan "
            "on the mean.",
        )
    return error


def _at_horizon(table: TimeLost, t0: float) -> GroupEstimate:
    """Return the record at t0, which is that of all causes if the table has several."""
    by_horizon = {label(fit.t0): fit for fit in table.estimates if not fit.is_one_cause}
    if label(t0) not in by_horizon:
        raise ValueError(
            f"The pilot does not reach t0={t0:g}: its figures are for t0={listing(by_horizon)}. "
            f"Choose from those or, if its follow-up allows, call time_lost again with t0={t0:g}."
        )
    return by_horizon[label(t0)]


def _check_design(about: Description, fit: GroupEstimate) -> None:
    """Refuse a pilot whose subjects are unlike those of a trial, or that ends before t0."""
    simple = "The formula is for independent subjects who are followed from time 0."
    if about.is_survey:
        raise ValueError(
            f"The pilot is a survey, by {about.named('survey_strata')}. {simple} To borrow its "
            "curves for such a trial, make the table with weights= alone."
        )
    if about.named("groups"):
        raise ValueError(
            f"The pilot has clusters, by {about.named('groups')}. {simple} Leave groups= out, and "
            "if the trial will randomise clusters, multiply n by their design effect."
        )
    if fit.n_late or fit.start:
        fault = (
            "delayed entry" if fit.n_late else f"a window that starts at {fit.start:g}"
        )
        raise ValueError(
            f"The pilot has {fault}. {simple} Count its times from when each subject would have "
            "been randomised, with no entry or start."
        )
    for doubt in fit.doubts:
        if doubt.code == PAST_FOLLOW_UP:
            raise ValueError(f"The pilot does not reach t0. {doubt.message}")
    if has_competing(about, fit) and fit.competing_curves is None:
        raise ValueError(
            "The pilot was saved by an earlier qinact, which kept no curve of its competing "
            "events. Call time_lost again."
        )


def _measure(about: Description, fit: GroupEstimate, endpoint: Endpoint) -> Measure:
    measures = measures_of(fit, has_competing(about, fit))
    if endpoint.name in measures:
        return measures[endpoint.name]
    if endpoint.q is None:
        raise ValueError(
            "The pilot has competing events, so its time lost to one cause does not give the "
            "restricted mean survival time. Use measure='mean', or make every cause the event."
        )
    raise ValueError(
        f"The pilot has no measure {endpoint.name!r}. Call time_lost again with q={endpoint.q}."
    )


def _pilot_curves(fit: GroupEstimate, group: int, endpoint: Endpoint) -> Curves:
    n_events = fit.n_events[group]
    if n_events < (1 if endpoint.q is None else 2):
        name = group_names(fit, Labels(None))[group].replace("\n", ", ")
        raise ValueError(
            f"The pilot's group {name!r} has {n_events:.0f} events by t0={fit.t0:g}, "
            "which is too few to plan on. Choose a later t0, or give distributions."
        )
    if len(np.unique(fit.curve_times[group])) == POINTS:
        # The curve skips some events. Steps would put them late, where they weigh more.
        fit = replace(fit, in_steps=False)
    read = partial(fit.read_curve, group, fit.incidence.estimates[group])
    curves = Curves.of(read, fit.t0)
    if fit.competing_curves is not None:
        heights = fit.competing_curves[group]
        even_times = np.linspace(0, fit.t0, len(heights))
        competing = np.interp(curves.times, even_times, heights)
        curves = replace(curves, competing=competing)
    if endpoint.q is not None:
        curves = replace(curves, bandwidth=float(hall_sheather(n_events, endpoint.q)))
        _check_steps(fit, group, curves.around(endpoint.q))
    return curves


def _check_steps(fit: GroupEstimate, group: int, levels: Array) -> None:
    """Refuse a curve that ``remove_data`` left too coarse to show a density at these levels."""
    if all(each.follow_up is not None for each in fit.each):
        return
    heights = fit.incidence.estimates[group]
    at_steps = 1 - heights / heights[-1]
    if np.sum((levels[0] < at_steps) & (at_steps < levels[-1])) < FEWEST_STEPS:
        raise ValueError(
            "The pilot's data was removed, and the curve that it keeps is too coarse near that "
            "quantile. Call time_lost again, and plan before remove_data."
        )
