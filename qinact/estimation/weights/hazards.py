"""Weights from the hazards of censoring and entry: 1 / the chance of being observed."""

from __future__ import annotations

import numpy as np

from qinact.common.linalg import Array, GroupSums, column_lengths, row_key
from qinact.estimation.subjects import CENSORED, Subjects
from qinact.estimation.weights.base import (
    CURVE_PERCENTILES,
    Curves,
    Observation,
    Weighting,
    WeightModel,
    thinned,
)
from qinact.estimation.weights.censoring import CensoringModel, KaplanMeier, Paths
from qinact.estimation.weights.cox import Cox
from qinact.estimation.weights.risk_sets import RiskSets, Spans
from qinact.exceptions import NotEstimableError

# Beside a weight this large, the others are lost to rounding.
LARGEST_WEIGHT = 1e15
# A tie that censors everyone left, and holds over this share of all
# censorings, is the close of the study. It says nothing of the covariates, but
# Breslow's likelihood would read it as evidence that they have no effect.
CLOSING_SHARE = 0.05
# The points at which the chance of ever entering is integrated.
ENTRY_POINTS = 64
# A Cox model reads all its covariates for each chunk of replicates, so none is smaller.
COX_CHUNK = 4
# With no more kinds of subject than this, each has its own curve in a plot.
FEW_KINDS = 8


class HazardModels(Observation):
    """The models of censoring and of entry, fitted to what happens before ``until``.

    Both are product limits within strata or, with censoring covariates, Cox models.
    """

    def __init__(self, subjects: Subjects, ties: str, until: float) -> None:
        s = self.subjects = subjects
        late = s.late(until)
        self.has_entry = len(late) > 0
        self.z = s.censor_exog
        if (
            self.z is not None
            and len(late)
            and s.spells is None
            and _is_flat(self.z, s.strata)
        ):
            self.z = None  # the product limit is then exact
        self.model = WeightModel.PRODUCT_LIMIT if self.z is None else WeightModel.COX
        spread_ties = self.z is not None and self.has_entry

        # The censoring model's rows are spells, if covariates change, or else subjects.
        self.owners = None if s.spells is None else s.spells.subject
        spans, lost = self._follow_up(ties)
        lost = np.flatnonzero(lost & (spans.exit < s.before(until)))
        sets = RiskSets(spans, lost, spans.exit[lost], spread_ties)
        mass = self.by_row(s.sampling_weights)
        self.censoring: CensoringModel
        if self.z is None:
            self.censoring = KaplanMeier(sets, mass)
        else:
            z = self.z if s.spells is None else s.spells.exog
            self.censoring = Cox(sets, mass, z, ~_closing(sets, spans, mass))
        self._exits = None if s.spells is None else spans.exit

        self.entry: CensoringModel | None = None
        if len(late):
            assert s.entry is not None
            spans = Spans(s.strata, s.entry, s.time, False, includes_entry=True)
            sets = RiskSets(spans, late, s.entry[late], spread_ties)
            mass = s.sampling_weights
            self.entry = (
                KaplanMeier(sets, mass)
                if self.z is None
                else Cox(sets, mass, self.z, sets.n_at_risk > sets.n_marked)
            )

    def _follow_up(self, ties: str) -> tuple[Spans, Array]:
        """Return the censoring model's rows, and which of them end in censoring."""
        s = self.subjects
        is_lost = self.subjects.outcome == CENSORED
        stays = is_lost | (ties == "pooled")
        if s.spells is None:
            return Spans(s.strata, s.entry, s.time, stays), is_lost
        who = s.spells.subject
        is_first = np.diff(who, prepend=-1) != 0
        is_last = np.diff(who, append=-1) != 0
        entered = np.full(len(who), -np.inf) if s.entry is None else s.entry[who]
        begin = np.where(is_first, entered, np.clip(s.spells.begin, entered, s.time[who]))
        end = np.where(is_last, s.time[who], np.roll(begin, -1))
        spans = Spans(s.strata[who], begin, end, ~is_last | stays[who])
        return spans, is_last & is_lost[who]

    def by_row(self, values: Array) -> Array:
        """Repeat subjects' values for each row of the censoring model."""
        return values if self.owners is None else values.take(self.owners, axis=-1)

    def by_subject(self, values: Array) -> Array:
        """Sum the values of the censoring model's rows for each subject."""
        if self.owners is None:
            return values
        return GroupSums(self.owners, len(self.subjects))(values)

    def first_rows(self, subjects: Array) -> Array:
        """Return the censoring model's first row for some subjects."""
        return subjects if self.owners is None else self.owners.searchsorted(subjects)

    def censoring_paths(self, rows: Array, times: Array, since: Array | None) -> Paths:
        """Follow some subjects' hazard of censoring up to just before these times."""
        sets = self.censoring.sets
        strata = self.subjects.strata[rows]
        ends = sets.slot(strata, times)
        begins = None if since is None else sets.slot(strata, since)
        if self.owners is None or self._exits is None:
            return Paths(rows, begins, ends)
        spells = np.flatnonzero(np.isin(self.owners, rows))
        owners = rows.searchsorted(self.owners[spells])
        stops = sets.slot(strata[owners], self._exits[spells], "right")
        stops = np.minimum(stops, ends[owners])
        starts = np.roll(stops, 1)
        is_first = np.diff(owners, prepend=-1) != 0
        starts[is_first] = sets.starts[strata] if begins is None else begins
        return Paths(spells, starts, stops, owners, GroupSums(owners, len(rows)))

    def weighting(self, rows: Array, times: Array, shares: Array | None) -> Weighting:
        """See :class:`Observation`."""
        return HazardWeighting(self, rows, times, shares)

    def log_chance(self, rows: Array, times: Array | float) -> Array:
        """Return log K(t) / K(start) at the covariates with which subjects entered."""
        gained = 0 if self.entry is None else self.entry.hazard_before(rows, times)
        return np.asarray(
            gained - self.censoring.hazard_before(self.first_rows(rows), times)
        )

    def standing(self, rows: Array, times: Array, t0: float) -> Array:
        """See :class:`Observation`. They are relative to the middle of the window."""
        paths = self.censoring_paths(rows, times, None)
        curve = self.censoring.cumulative_hazard
        begun = 0 if paths.begins is None else curve[paths.begins]
        log_weights = (curve[paths.ends] - begun) * np.exp(
            self.censoring.log_risk[paths.rows]
        )
        if paths.by_owner is not None:
            log_weights = paths.by_owner(log_weights)
        if self.entry is not None:
            log_weights -= self.entry.hazard_before(rows, times)
        log_weights += self.log_chance(rows, (self.subjects.start + t0) / 2)
        with np.errstate(over="ignore"):
            inverse = np.minimum(np.exp(log_weights), LARGEST_WEIGHT)
        return np.asarray(self.subjects.sampling_weights[rows] * inverse)

    def curves(self, t0: float) -> Curves:
        """Return G or, under delayed entry, K relative to its highest value.

        There is a curve for each stratum or, under an unstratified Cox model, for three
        percentiles of the risk of censoring. A few kinds of subject each have their own.
        """
        s = self.subjects
        models = [each for each in (self.censoring, self.entry) if each is not None]
        times = np.unique(
            np.concatenate([[s.start, t0], *(m.sets.times for m in models)])
        )
        times = thinned(times[(times >= s.start) & (times <= t0)])

        risk = self.censoring.log_risk[self.first_rows(np.arange(len(s)))]
        bounds = np.flatnonzero(np.diff(np.sort(s.strata), prepend=-1, append=-1))
        percentiles = CURVE_PERCENTILES if len(bounds) == 2 and np.ptp(risk) else (50,)
        places = bounds[:-1, None] + np.outer(np.diff(bounds) - 1, percentiles) // 100
        rows = np.lexsort([risk, s.strata])[places.ravel()]
        kinds = None
        if self.z is not None and s.spells is None:
            _, first, which = np.unique(
                row_key(np.column_stack([self.z, s.strata])),
                return_index=True,
                return_inverse=True,
            )
            if len(first) <= FEW_KINDS:
                order = np.lexsort([*self.z[first].T, s.strata[first]])
                rows, kinds = first[order], np.argsort(order)[which]
        logs = self.log_chance(np.repeat(rows, len(times)), np.tile(times, len(rows)))
        logs = logs.reshape(len(rows), -1)
        chances = np.exp(logs - logs.max(axis=1, keepdims=True))
        is_ranked = np.ptp(risk) > 0 and kinds is None
        return Curves(
            times, chances, s.strata[rows], percentiles if is_ranked else (), kinds
        )

    def levels(self, rows: Array, since: Array) -> Array | None:
        """Return the factor to put on weights that are relative to those at ``since``.

        What the design can't absorb decides whom the fit describes, so that part of
        each weight's level is kept.
        """
        if _describes(self.subjects, self.z, rows):
            return None
        level = self._log_entrants(rows) - self.log_chance(rows, since)
        return np.asarray(np.exp(self.subjects.beyond_design(level[:, None], rows)[:, 0]))

    def _log_entrants(self, rows: Array) -> Array:
        """Return the log number who ever enter, for each one there at the start."""
        assert self.entry is not None
        entries = np.sort(self.entry.sets.times[self.entry.sets.slot_of_marked])
        points = np.linspace(0, len(entries) - 1, ENTRY_POINTS).astype(int)
        total = np.zeros(len(rows))
        gained = np.zeros(len(rows))
        previous = entries[0]
        for time in np.unique(entries[points]):
            after = np.nextafter(time, np.inf)
            rise = self.entry.hazard_before(rows, after) - gained
            gained += rise
            middle = np.nextafter((previous + time) / 2, np.inf)
            lost = self.censoring.hazard_before(self.first_rows(rows), middle)
            with np.errstate(divide="ignore"):
                joined = gained - lost + np.log(-np.expm1(-np.maximum(rise, 0)))
            total = np.logaddexp(total, joined)
            previous = time
        return total


def _is_flat(z: Array, strata: Array) -> bool:
    return bool((z == z[strata.searchsorted(strata)]).all())


def _closing(sets: RiskSets, spans: Spans, mass: Array) -> Array:
    last = np.zeros(len(sets.starts))
    np.maximum.at(last, spans.strata, spans.exit)
    slots = sets.slot(np.arange(len(last)), last, "right")
    closing = np.zeros(sets.size, bool)
    closing[slots] = (sets.times[slots] == last) & (sets.n_marked[slots] > 1)
    censored = sets.at_mark(mass)
    return np.asarray(closing & (censored @ closing > CLOSING_SHARE * censored.sum()))


class HazardWeighting(Weighting):
    """Some subjects' weights, from the hazards of censoring and entry.

    Under delayed entry, any factor that depends on the design alone leaves a fit
    unbiased. So weights are relative to those at the stratum's median time, which
    keeps them even.
    """

    observation: HazardModels

    def __init__(
        self, observation: HazardModels, rows: Array, times: Array, shares: Array | None
    ) -> None:
        s = observation.subjects
        self.observation = observation
        self.rows = rows
        self._factor = shares
        self._entry: Paths | None = None
        since = None
        if observation.entry is not None and len(rows):
            sets = observation.entry.sets
            strata = s.strata[rows]
            since = _medians(times, strata)
            self._entry = Paths(rows, sets.slot(strata, since), sets.slot(strata, times))
            levels = observation.levels(rows, since)
            if levels is not None:
                self._factor = levels if shares is None else levels * shares
        self._censoring = observation.censoring_paths(rows, times, since)
        if self._entry is not None and len(observation.censoring.sets.starts) == 1:
            self._entry = _one_begin(self._entry)
            self._censoring = self._censoring if s.spells else _one_begin(self._censoring)
        self.is_plain = all(
            each is None for each in (observation.z, observation.entry, shares)
        )
        if observation.z is not None:
            self.least_chunk = COX_CHUNK
        self.fitted = self(np.ones((1, len(s))))[0]

    def __call__(self, xi: Array, out: Array | None = None) -> Array:
        """See :class:`Weighting`."""
        observation = self.observation
        weights = self.subjects.weights
        mass = xi if weights is None else xi * weights
        with np.errstate(all="ignore"):  # refused below
            inverse = observation.censoring.inverse_survival(
                observation.by_row(mass), self._censoring
            )
            if self._entry is not None and observation.entry is not None:
                inverse /= observation.entry.inverse_survival(mass, self._entry)
        if not inverse.max(initial=1) < LARGEST_WEIGHT:
            raise NotEstimableError(
                "The probability of being under observation is all but 0 at some event, in "
                "the fit or in a replicate, so its weight is unbounded. Choose an earlier "
                "t0 or a simpler censoring model, or look for extreme covariates or weights."
            )
        if self._factor is not None:
            inverse *= self._factor
        # With mode="raise", take would write to a buffer first.
        out = mass.take(self.rows, axis=-1, out=out, mode="clip")
        out *= inverse
        return out

    def influence(self, values: Array) -> Array:
        """See :class:`Weighting`."""
        observation = self.observation
        terms = values.T * self.fitted
        out = observation.by_subject(
            observation.censoring.influence(terms, self._censoring)
        )
        if self._entry is not None and observation.entry is not None:
            out -= observation.entry.influence(terms, self._entry)
        for row, direct in zip(out, terms, strict=True):
            row[self.rows] += direct
        return out


def _one_begin(paths: Paths) -> Paths:
    return paths._replace(begins=None if paths.begins is None else paths.begins[:1])


def _medians(times: Array, strata: Array) -> Array:
    """Give each row the median time of its stratum."""
    sizes = np.bincount(strata)
    middles = np.cumsum(sizes) - sizes + (sizes - 1) // 2
    return np.asarray(times[np.lexsort([times, strata])][middles[strata]])


def _describes(s: Subjects, z: Array | None, rows: Array) -> bool:
    """Say whether the design spans the censoring covariates and the strata."""
    # One uneven combination of the strata's dummies stands for them all.
    mixed = np.exp(np.sin(s.strata[rows]))
    others = np.column_stack([mixed, *([] if z is None else [z[rows]])])
    left = s.beyond_design(others, rows)
    return bool((np.linalg.norm(left, axis=0) < 1e-7 * column_lengths(others)).all())
