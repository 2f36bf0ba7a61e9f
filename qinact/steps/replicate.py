"""From replicates to standard errors: a set number of them, or enough for a precision."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np

from qinact.common.doubts import Doubt, tell
from qinact.common.linalg import Array
from qinact.diagnostics import precision
from qinact.estimation.controls import Control
from qinact.estimation.progress import Progress
from qinact.estimation.replication import (
    DEFAULT_SIZE,
    Plan,
    Run,
    Task,
    perturb,
    plain_size,
)
from qinact.inference.jumps import unseen_errors
from qinact.inference.monte_carlo import Spread
from qinact.inference.schemes import Scheme
from qinact.inference.uncertainty import Uncertainty

# Where replicates are cheap, the first look is at the default number: this many over the subjects.
FIRST_ELEMENTS = 10_000_000
REPLICATES_PER_SCORE = 4
# Each round aims this far past the number that seems needed, and at most at this multiple.
MARGIN, GROWTH = 1.15, 8
# From far away that number is rough, so the next look is short of it.
FAR, CAUTION = 2, 0.8
# A figure is given up once it seems to need this many times the limit, or is past the limit itself.
HOPELESS = 1.25
# But first it gets this many replicates, if they cost only so many multipliers for each fit.
PATIENCE, PATIENT_ELEMENTS = 20_000, 60_000_000
# Scores hold a value for each subject. Past this many values, several fits do without them.
MOST_INFLUENCES = 2**26


class Target(NamedTuple):
    """Some estimates that share a covariance."""

    estimates: Array
    replicates: Callable[[Sequence[Array]], Array]  # picks theirs from the tasks' outputs
    control: Callable[[], Control]
    names: Callable[[], Sequence[str]]  # of the figures that users see
    # A linear map from the estimates to those figures, along the last axes.
    shown: Callable[[Array], Array] = np.asarray


class Errors(NamedTuple):
    """What the replicates say of one target."""

    uncertainty: Uncertainty
    mc_error: Array  # of the figures that are shown


class Replicated(NamedTuple):
    """A finished run. Its doubts were told on the way, so its caller needs a ``recording``."""

    run: Run
    errors: list[Errors]
    doubts: list[Doubt]


def replicate(
    tasks: Sequence[Task], targets: Sequence[Target], plan: Plan, least: int = 0
) -> Replicated:
    """Run the tasks. To a precision, there are at ``least`` so many replicates."""
    if plan.precision is not None:
        return _to_precision(tasks, targets, plan, plan.precision, least)
    run = perturb(tasks, plan)
    scheme = tasks[0].weighting.subjects.scheme
    errors = []
    for target in targets:
        plain = scheme.uncertainty(target.estimates, target.replicates(run.outputs))
        shown = Spread.of_plain(target.shown(plain.factor))
        errors.append(Errors(plain, shown.mc_errors(target.shown(target.estimates))))
    return Replicated(run, errors, [])


def first_size(plan: Plan, n_subjects: int) -> int:
    """Return the fewest replicates that a run to a precision has."""
    return max(plan.n_perturb, min(FIRST_ELEMENTS // n_subjects, plan.first_look))


def _to_precision(
    tasks: Sequence[Task], targets: Sequence[Target], plan: Plan, goal: float, least: int
) -> Replicated:
    """Add rounds of replicates. Their sizes follow from the draws, and so from the seed alone."""
    weighting = tasks[0].weighting
    subjects = weighting.subjects
    size = first_size(plan, len(subjects))
    controls = []
    n_influences = len(subjects) * sum(target.estimates.shape[-1] for target in targets)
    if len(targets) == 1 or n_influences <= MOST_INFLUENCES:
        n_scores = max(len(target.estimates) for target in targets)
        size = max(size, REPLICATES_PER_SCORE * (n_scores + 1))
        controls = [target.control() for target in targets]
    run = Run([*tasks, *(Task(weighting, each, is_raw=True) for each in controls)], plan)

    patience = min(PATIENCE, PATIENT_ELEMENTS // len(subjects) // len(tasks), plan.most)
    with Progress(max(size, least), plan.progress) as progress:
        while True:
            run.extend(size, progress)
            errors, needs = _judge(subjects.scheme, targets, controls, run, goal)
            is_hopeless = needs > plan.most * (HOPELESS if size < plan.most else 1)
            if is_hopeless.any() and size < patience:
                progress.aim(patience)
                size = min(GROWTH * size, patience)
                continue
            if is_hopeless.any():  # at once, so that the user need not wait for the rest
                tell([_out_of_reach(targets, needs, is_hopeless, plan)])
            needed = needs[~is_hopeless].max(initial=0)
            if needed <= size and least <= size:
                break
            aim = max(ceil(MARGIN * needed) if needed > size else 0, least)
            progress.aim(min(aim, plan.most))
            is_far = needed > max(FAR * size, least)
            size = min(
                ceil(CAUTION * needed) if is_far else aim, GROWTH * size, plan.most
            )
    doubts = (
        [_out_of_reach(targets, needs, is_hopeless, plan)] if is_hopeless.any() else []
    )
    return Replicated(run, errors, doubts)


def _judge(
    scheme: Scheme,
    targets: Sequence[Target],
    controls: Sequence[Control],
    run: Run,
    goal: float,
) -> tuple[list[Errors], Array]:
    """Return each target's errors, and the replicates that each of their figures needs."""
    outputs = run.outputs
    errors = []
    needs = []
    for j, target in enumerate(targets):
        plain = scheme.uncertainty(target.estimates, target.replicates(outputs))
        spread = Spread.of_plain(plain.factor)
        if controls:
            drawn = outputs[j - len(targets)]
            scores = scheme.uncertainty(np.zeros(drawn.shape[1:]), drawn).factor
            spread = controls[j].steady(plain.factor, scores)
        shown, values = spread.mapped(target.shown), target.shown(target.estimates)
        mc_error = shown.mc_errors(values)
        if controls:
            unseen = unseen_errors(controls[j].jumps, target.shown, shown.factor, goal)
            mc_error = np.maximum(mc_error, unseen)
        errors.append(Errors(replace(plain, factor=spread.factor), mc_error))
        worst = np.maximum(mc_error, shown.normal_errors(values))
        need = spread.n_slopes + (run.size - spread.n_slopes) * (worst / goal) ** 2
        # A few replicates may all tie with an estimate, from which a rare one would move.
        if run.size < DEFAULT_SIZE:
            need[mc_error == 0] = min(DEFAULT_SIZE, plain_size(goal))
        needs.append(np.nan_to_num(need).ravel())
    return errors, np.concatenate(needs)


def _out_of_reach(
    targets: Sequence[Target], needs: Array, is_hopeless: Array, plan: Plan
) -> Doubt:
    names = np.array([name for target in targets for name in target.names()])
    return precision.out_of_reach(names, needs, is_hopeless, plan)
