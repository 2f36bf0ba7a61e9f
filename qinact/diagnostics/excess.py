"""Reasons to refuse or doubt a comparison with the general population."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array, GroupSums
from qinact.estimation.cohort import Cohort
from qinact.estimation.groups.death_rates import Rates
from qinact.estimation.groups.expected import Expected
from qinact.estimation.groups.figures import Figures
from qinact.estimation.weights.base import Observation, WeightModel
from qinact.inputs.population.faults import Harm, refuse, span_text
from qinact.inputs.population.table import READ_A_COHORT, LifeTable
from qinact.records import FOOTNOTE, GroupEstimate

# Less of the follow-up than this is rounding.
NOTHING = 1e-9
# Rates that stand in for others get only a footnote if they cover less of the follow-up than the
# first of these, and doubling them moves no expected figure by the second, as a share of itself.
SLIGHT_SHARE = 0.001
SLIGHT_MOVE = 0.01
# Adults' death rates double in no fewer years of age than this.
DOUBLING = 7
# Even censoring is doubted at most this often, and only for a gap in the expected risk of this
# many of the excess's standard errors. The bias is smaller than the gap.
FALSE_ALARMS = 0.005
SMALLEST_GAP = 0.75
NAME_A_MODEL = (
    "Put what follow-up depends on, such as age or the year of entry, in censor_formula=, or its "
    "bands in censor_strata=."
)
OTHER_MODEL = (
    "The Cox model does not allow for it. Put bands of age, or of the year of entry, in "
    "censor_strata=."
)


def check_weights(observation: Observation, n_groups: int) -> None:
    """Refuse weights that would make the observed figures describe another mix of subjects.

    Under delayed entry, the expected hazard is that of those at risk, as they are.
    """
    has_other_strata = len(np.unique(observation.subjects.strata)) > n_groups
    if observation.has_entry and (
        has_other_strata or observation.model is WeightModel.COX
    ):
        raise ValueError(
            "Under delayed entry, population= cannot be combined with censor_strata or "
            "censor_formula: they would reweight the observed deaths and not the expected ones, "
            "which biases the excess. Leave them out, so that both follow those at risk, or make "
            "those variables groups in the formula."
        )


class Drift:
    """Maps a block of a cohort's weights to each group's weighted mean of own expected risks.

    Weights that allow for censoring leave it at the mean over everyone.
    """

    def __init__(self, cohort: Cohort, own_risks: Array, groups: Array) -> None:
        codes, n_groups = groups[cohort.rows], groups.max() + 1
        self._risks = GroupSums(codes, n_groups, signs=own_risks[cohort.rows])
        self._totals = GroupSums(codes, n_groups, signs=np.ones(len(codes)))
        self._cohort = cohort
        self.weighting = cohort.weighting

    def __call__(self, weights: Array) -> Array:
        """Return the (B, groups) means."""
        return np.asarray(self._risks(weights) / self._totals(weights))

    def doubts(self, moved: Array, fit: GroupEstimate) -> Iterator[Doubt]:
        """Yield a doubt if censoring depends on the expected risk by enough to matter.

        ``moved`` has the replicates of these means, less those of the expected risks.
        """
        assert fit.expected is not None
        (values,) = self(self.weighting.fitted[None])
        expected = Figures.of(fit.expected).risk
        gap = self._cohort.subjects.scheme.uncertainty(values - expected.estimates, moved)
        excess = Figures.of(fit.uncertainty).risk - expected
        is_wide = np.abs(gap.estimates) > np.maximum(SMALLEST_GAP * excess.se, NOTHING)
        is_wide[is_wide] = gap[is_wide].pvalues < FALSE_ALARMS / len(values)
        if is_wide.any():
            j = np.argmax(np.abs(gap.estimates) * is_wide)
            where = f" in {fit.labels[j]}" if len(values) > 1 else ""
            is_cox = self.weighting.observation.model is WeightModel.COX
            yield Doubt(
                "censored by risk",
                "",
                f"Censoring before t0={fit.t0:g} depends on the expected risk, as it does if the "
                "old are followed for a shorter or longer time. That risk is "
                f"{expected.estimates[j]:.3g}{where}, but {values[j]:.3g} among the weighted "
                f"subjects whose state at {self._cohort.t0:g} is known. So the observed figures "
                f"and the excess may be biased. {OTHER_MODEL if is_cox else NAME_A_MODEL} If the "
                "latest entrants cannot be followed to t0, choose an earlier t0 or leave them out.",
                t0=fit.t0,
            )


def drifts(cohort: Cohort, expected: Expected, groups: Array) -> list[Drift]:
    """Return the checks of a cohort's weights, of which there are none under delayed entry.

    A Cox model whose hazards are not proportional can be right by t0 and wrong before it, so
    it is checked midway too.
    """
    if expected.own_risks is None:
        return []
    observation = cohort.weighting.observation
    cohorts = [cohort]
    if observation.model is WeightModel.COX:
        cohorts.append(Cohort(observation, (cohort.subjects.start + cohort.t0) / 2))
    return [Drift(each, expected.own_risks, groups) for each in cohorts]


def table_doubts(expected: Expected, table: LifeTable, t0: float) -> list[Doubt]:
    """Refuse a life table that has no rate where subjects go, and doubt the rest of their way."""
    return [*_of_rows(expected, table, t0), *_outside(expected, t0)]


def _of_rows(expected: Expected, table: LifeTable, t0: float) -> Iterator[Doubt]:
    if not table.faults:
        return
    exposure = expected.lives.exposure(expected.weighting.fitted, *expected.spans)
    reach = f"Up to t0={t0:g}, subjects reach"
    refuse(table.faults, exposure > 0, table.axes, f"{reach} that at")
    for fault in table.faults:
        if not (rows := fault.rows & (exposure > 0)).any():
            continue
        doubt = Doubt(
            fault.code,
            "life table",
            fault.told(f"{reach} that at {table.axes.span(rows)}."),
            rounded=fault.told(f"{reach} that."),  # the rows may give one subject's age
            t0=t0,
        )
        if fault.harm is Harm.STAND_IN:
            hazards = table.rates.hazards
            doubled = table.rates._replace(
                hazards=np.where(rows, _doubled(hazards), hazards)
            )
            if _is_slight(expected, exposure[rows].sum() / exposure.sum(), doubled):
                doubt = _footnote(fault.code, "in blank rows of the life table", t0)
        yield doubt


def _outside(expected: Expected, t0: float) -> Iterator[Doubt]:
    """Yield a doubt for ages, and one for years, at which the table's edge stands in."""
    lives = expected.lives
    begin, end = expected.spans
    weights = expected.weighting.fitted
    for what, axis, at_0, edges, fix in [
        (
            "ages",
            2,
            lives.age,
            lives.rates.ages,
            "If its last row is open, label it as in '85+', and give it an 'mx'.",
        ),
        (
            "years",
            1,
            lives.year,
            lives.rates.years,
            "Check that year= is the year at time 0, which on the age scale is that of birth. "
            + READ_A_COHORT,
        ),
    ]:
        inside = np.clip(at_0 + end, edges[0], edges[-1])
        inside -= np.clip(at_0 + begin, edges[0], edges[-1])
        if (share := 1 - weights @ inside / (weights @ (end - begin))) <= NOTHING:
            continue
        where = f"outside the life table's {what}, {span_text(edges)}"
        hazards, wider = _doubled_outside(lives.rates.hazards, edges, axis)
        doubled = lives.rates._replace(hazards=hazards, **{what: wider})
        if _is_slight(expected, share, doubled):
            yield _footnote(what, where, t0)
            continue
        amount = f"{share:.1%}" if share >= SLIGHT_SHARE else f"under {SLIGHT_SHARE:.1%}"
        yield Doubt(
            "outside life table",
            f"{t0:g}: {what}",
            f"Up to t0={t0:g}, {amount} of the follow-up that the expected figures rest on is "
            f"{where}. The rates at its edge are used there. {fix}",
        )


def _doubled_outside(hazards: Array, edges: Array, axis: int) -> tuple[Array, Array]:
    """Add bands at both ends of an axis, each with twice the hazards of the one within it."""
    steps = np.arange(1, 6)
    first, last = (_doubled(hazards.take([end], axis)) for end in (0, -1))
    bands = [first, hazards, *(last * 2 ** (step - 1) for step in steps)]
    wider = np.r_[edges[0] - DOUBLING, edges, edges[-1] + DOUBLING * steps]
    return np.concatenate(bands, axis), wider


def _doubled(hazards: Array) -> Array:
    """Double some hazards. One of 0 says nothing of its neighbours, so it becomes 1."""
    return np.where(hazards > 0, 2 * hazards, 1)


def _is_slight(expected: Expected, share: float, doubled: Rates) -> bool:
    """Say whether rates that stand in for others cannot matter.

    A small share of all follow-up may be much of a small group's, or all of a window's end.
    """
    if share >= SLIGHT_SHARE:
        return False
    moved = expected.values_at(doubled)
    return np.allclose(moved, expected.values, SLIGHT_MOVE, 0, equal_nan=True)


def _footnote(subject: str, where: str, t0: float) -> Doubt:
    return Doubt(
        FOOTNOTE,
        f"{t0:g}: {subject}",
        f"Up to t0={t0:g}, under {SLIGHT_SHARE:.1%} of the follow-up is {where}. The nearest rates "
        f"are used there, and doubling them would move no expected figure by {SLIGHT_MOVE:.0%}.",
        is_mild=True,
    )
