"""The gap between a weighted risk set and the closed cohort that it stands for.

Right weights lose track of nobody. In any subgroup, the weight at risk at one time
equals the weight at risk at a later time, plus that of the events in between.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from qinact.common.doubts import Doubt
from qinact.common.linalg import Array, GroupSums
from qinact.diagnostics.window.census import THIN
from qinact.diagnostics.window.kinds_of_subject import Kinds, Subgroups
from qinact.diagnostics.window.narrowing import round_unit
from qinact.estimation.subjects import CENSORED
from qinact.estimation.weights.base import DEFAULTS, Observation, WeightModel
from qinact.inference.hypotheses import critical_value
from qinact.inputs.formula.covariates import Covariate

# The times that are compared, as shares of the window.
CHECKPOINTS = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
# A gap under this share of the later risk set is too small to matter.
SMALLEST_GAP = 0.03


class Standard(NamedTuple):
    """How strictly some subgroups are judged."""

    false_alarms: float  # right weights are doubted at most this often
    allowance: float  # the log ratio that a gap must clearly exceed


MODELLED = Standard(0.04, 0.0)
# Balance on the design cancels most of the bias that a gap elsewhere would cause.
BALANCED = Standard(0.02, 0.05)
# A gap within a pair of covariates biases their slopes far less than one within either.
PAIRED = Standard(0.01, 0.25)


class Gap(NamedTuple):
    """How far some weights are from accounting for a subgroup."""

    z: float
    variables: tuple[str, ...]
    who: str
    earlier: float
    later: float
    accounted: float  # at the later time, as a share of those at risk at the earlier
    of_survivors: float  # the gap, as a share of those at risk at the later time


class Ledger:
    """Each subject's weight at a few times: while at risk, and after its event."""

    def __init__(self, observation: Observation, t0: float) -> None:
        s = observation.subjects
        unit = round_unit(t0 - s.start, 100)
        shares = np.array(CHECKPOINTS[:-1])
        inner = np.round((s.start + shares * (t0 - s.start)) / unit) * unit
        size = len(CHECKPOINTS)
        self.times = np.empty(size)
        self._clusters = s.clusters
        # The first columns are for those at risk, and the others for earlier events.
        self._weights = np.zeros((len(s), 2 * size))
        events = np.flatnonzero((s.outcome != CENSORED) & (s.time < s.before(t0)))
        at_event = observation.standing(events, s.time[events], t0)
        for j, wanted in enumerate([*inner, t0]):
            time, rows, weights = observation.risk_set(wanted, t0)
            self.times[j] = round(time / unit) * unit
            self._weights[rows, j] = weights
            self._weights[events, size + j] = np.where(s.time[events] < time, at_event, 0)

    def widest(self, every: Iterable[Subgroups], standard: Standard) -> Gap | None:
        """Return the clearest gap in any subgroup, if it is too wide to be chance."""
        found = [gap for groups in every for gap in self._gaps(groups, standard)]
        if not found:
            return None
        # Every gap is a sum of those between neighbouring times.
        n_comparisons = len(found) * (len(self.times) - 1)
        critical = critical_value(standard.false_alarms / n_comparisons)
        widest = max(found, key=lambda gap: (gap.z, gap.who))
        return widest if widest.z > critical else None

    def _gaps(self, groups: Subgroups, standard: Standard) -> Iterator[Gap]:
        """Yield each subgroup's clearest gap between two times."""
        size = len(self.times)
        earlier, later = np.triu_indices(size, 1)
        columns = np.eye(2 * size)
        present = columns[earlier]
        accounted = columns[later] + columns[size + later] - columns[size + earlier]
        # Small integers are sorted by counting, which is much faster.
        small = groups.codes.astype(np.min_scalar_type(len(groups.names)))
        order = np.argsort(small, kind="stable")
        bounds = np.cumsum(np.bincount(groups.codes, minlength=len(groups.names) + 1))
        for who, rows in zip(groups.names, np.split(order, bounds), strict=False):
            weights = self._weights.take(rows, axis=0)
            is_counted = np.count_nonzero(weights[:, :size], axis=0) >= THIN
            pairs = np.flatnonzero(is_counted[earlier] & is_counted[later])
            if not len(pairs):
                continue
            totals = weights.sum(axis=0)
            before, after = present[pairs] @ totals, accounted[pairs] @ totals
            slopes = accounted[pairs] / after[:, None] - present[pairs] / before[:, None]
            # A few clusters can agree by chance, so the subjects' own variance is the least.
            squares = [weights.T @ weights, *self._cluster_squares(rows, weights)]
            variances = np.max(
                [np.sum(slopes @ each * slopes, axis=1) for each in squares], axis=0
            )
            of_survivors = np.abs(after - before) / totals[later[pairs]]
            is_large = of_survivors > SMALLEST_GAP
            excess = np.abs(np.log(after / before)) - standard.allowance
            z = np.where(is_large, excess / np.sqrt(variances.clip(1e-12)), 0)
            best = z.argmax()
            first, last = self.times[[earlier[pairs[best]], later[pairs[best]]]]
            ratio = after[best] / before[best]
            yield Gap(
                z[best], groups.variables, who, first, last, ratio, of_survivors[best]
            )

    def _cluster_squares(self, rows: Array, weights: Array) -> Iterator[Array]:
        """Yield the sum of any clusters' outer products.

        This takes the weights as known. Estimating them mostly narrows a gap, so it errs
        toward silence.
        """
        if self._clusters is not None:
            distinct, clusters = np.unique(self._clusters[rows], return_inverse=True)
            totals = GroupSums(clusters, len(distinct))(weights.T)
            yield totals @ totals.T


def doubts(
    kinds: Kinds, observation: Observation, others: list[Covariate], t0: float
) -> Iterator[Doubt]:
    """Yield a doubt if the weights lose track of a subgroup, of the design or of ``others``."""
    is_cox = observation.model is WeightModel.COX
    if not (is_cox or kinds.covariates):
        return  # a product limit accounts for its own strata exactly
    ledger = Ledger(observation, t0)
    inside = observation.subjects.in_window(t0)
    singles = chain(kinds.of_design(inside), (kinds.of(each, inside) for each in others))
    gap = ledger.widest(singles, BALANCED if observation.model in DEFAULTS else MODELLED)
    if gap is None and is_cox:
        gap = ledger.widest([kinds.strata], MODELLED._replace(false_alarms=0.01))
    if gap is None:
        gap = ledger.widest(kinds.of_pairs(inside), PAIRED)
    if gap is None:
        return
    remedy = _remedy(kinds, observation, gap)
    who = f"the subjects with {gap.who}" if gap.who else "the cohort"
    yield Doubt(
        "weights lose track",
        f"{t0:g}: {who}",
        f"The weights lose track of {who}. For every 100 at risk at {gap.earlier:g}, they "
        f"count {100 * gap.accounted:.0f} who have had an event or are still at risk by "
        f"{gap.later:g}. The gap is {gap.of_survivors:.0%} of those at risk then, so the "
        f"estimates may be biased. {remedy}",
    )


def _remedy(kinds: Kinds, observation: Observation, gap: Gap) -> str:
    if observation.model not in DEFAULTS:
        return (
            "Leave out censor_formula and censor_strata, to get weights that are balanced on "
            "the formula's terms, or put that variable in censor_strata."
        )
    if kinds.has_flexible_term(gap.variables):
        return "Narrow the window, or simplify the model."
    if len(gap.variables) > 1:
        term = f"the interaction {':'.join(gap.variables)}"
    else:
        term = f"a spline or groups of {gap.variables[0]}"
    return f"Add {term} to the formula, so that the weights balance it, or narrow the window."
