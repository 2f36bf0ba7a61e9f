"""From subjects to weights: 1 / the chance of being under observation."""

from __future__ import annotations

import numpy as np

from qinact.estimation.censoring import CensoringModel, KaplanMeier, Paths
from qinact.estimation.cox import Cox
from qinact.estimation.linalg import Array, GroupSums, column_lengths, residuals
from qinact.estimation.risk_sets import RiskSets, Spans
from qinact.estimation.subjects import CENSORED, Subjects

# Beside a weight this large, the others are lost to rounding.
LARGEST_WEIGHT = 1e15
# A tie that censors everyone left, and holds over this share of all
# censorings, is the close of the study. It says nothing of the covariates, but
# Breslow's likelihood would read it as evidence that they have no effect.
CLOSING_SHARE = 0.05
# The points at which the chance of ever entering is integrated.
ENTRY_POINTS = 64


class Observation:
    """The models of censoring and of entry, fitted to what happens before ``until``.

    If anyone enters late and ``model_entry`` is set, both are Cox models of the design.
    """

    def __init__(
        self, subjects: Subjects, ties: str, until: float, model_entry: bool = False
    ) -> None:
        s = self.subjects = subjects
        late = s.late(until)
        self.z = s.exog() if model_entry and len(late) else s.censor_exog
        if (
            self.z is not None
            and len(late)
            and s.spells is None
            and _is_flat(self.z, s.strata)
        ):
            self.z = None  # the product limit is then exact
        spread_ties = self.z is not None and len(late) > 0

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
            sets, mass = (
                RiskSets(spans, late, s.entry[late], spread_ties),
                s.sampling_weights,
            )
            self.entry = (
                KaplanMeier(sets, mass)
                if self.z is None
                else Cox(sets, mass, self.z, sets.n_at_risk > sets.n_marked)
            )

    def _follow_up(self, ties: str) -> tuple[Spans, Array]:
        """Return the censoring model's rows, and which of them end in censoring."""
        s, is_lost = self.subjects, self.subjects.outcome == CENSORED
        stays = is_lost | (ties == "pooled")
        if s.spells is None:
            return Spans(s.strata, s.entry, s.time, stays), is_lost
        who = s.spells.subject
        is_first, is_last = np.diff(who, prepend=-1) != 0, np.diff(who, append=-1) != 0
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
        sets, strata = self.censoring.sets, self.subjects.strata[rows]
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

    def log_chance(self, rows: Array, times: Array | float) -> Array:
        """Return log K(t) / K(start) at the covariates with which subjects entered."""
        gained = 0 if self.entry is None else self.entry.hazard_before(rows, times)
        return np.asarray(
            gained - self.censoring.hazard_before(self.first_rows(rows), times)
        )

    def log_entrants(self, rows: Array) -> Array:
        """Return the log number who ever enter, for each one there at the start."""
        assert self.entry is not None
        entries = np.sort(self.entry.sets.times[self.entry.sets.slot_of_marked])
        points = np.linspace(0, len(entries) - 1, ENTRY_POINTS).astype(int)
        total, gained, previous = np.zeros(len(rows)), np.zeros(len(rows)), entries[0]
        for time in np.unique(entries[points]):
            after = np.nextafter(time, np.inf)
            rise = self.entry.hazard_before(rows, after) - gained
            gained += rise
            middle = np.nextafter((previous + time) / 2, np.inf)
            lost = self.censoring.hazard_before(self.first_rows(rows), middle)
            with np.errstate(divide="ignore"):
                joined = gained - lost + np.log(-np.expm1(-np.maximum(rise, 0)))
            total, previous = np.logaddexp(total, joined), time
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


class Weighting:
    """The weights of some subjects, each read just before its own time.

    Under delayed entry, any factor that depends on the design alone leaves a fit
    unbiased. So weights are relative to those at the stratum's median time, which
    keeps them even.
    """

    def __init__(
        self,
        observation: Observation,
        rows: Array,
        times: Array,
        shares: Array | None = None,
    ) -> None:
        s = self.subjects = observation.subjects
        self.observation, self.rows, self._factor = observation, rows, shares
        self._entry: Paths | None = None
        since = None
        if observation.entry is not None and len(rows):
            sets, strata = observation.entry.sets, s.strata[rows]
            since, x = _medians(times, strata), s.exog(rows)
            self._entry = Paths(rows, sets.slot(strata, since), sets.slot(strata, times))
            if not _describes(x, observation.z, rows, strata):
                # What the design can't absorb decides whom the fit describes: keep it.
                level = observation.log_entrants(rows) - observation.log_chance(
                    rows, since
                )
                kept = np.exp(residuals(level, np.column_stack([np.ones(len(x)), x])))
                self._factor = kept if shares is None else kept * shares
        self._censoring = observation.censoring_paths(rows, times, since)
        if self._entry is not None and len(observation.censoring.sets.starts) == 1:
            self._entry = _one_begin(self._entry)
            self._censoring = self._censoring if s.spells else _one_begin(self._censoring)
        self.is_plain = all(
            each is None for each in (observation.z, observation.entry, shares)
        )
        self.fitted = self(np.ones((1, len(s))))[0]

    def __call__(self, xi: Array, out: Array | None = None) -> Array:
        """Return the (B, m) weights for (B, n) multipliers."""
        observation, weights = self.observation, self.subjects.weights
        mass = xi if weights is None else xi * weights
        with np.errstate(all="ignore"):  # refused below
            inverse = observation.censoring.inverse_survival(
                observation.by_row(mass), self._censoring
            )
            if self._entry is not None and observation.entry is not None:
                inverse /= observation.entry.inverse_survival(mass, self._entry)
        if not inverse.max(initial=1) < LARGEST_WEIGHT:
            raise ValueError(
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

    def positions_in(self, other: Weighting) -> Array | None:
        """Return where a later horizon has these same weights in every replicate, if it does.

        A product-limit weight depends only on what happens before its own time.
        """
        if not (self.is_plain and other.is_plain):
            return None
        found = other.rows.searchsorted(self.rows)
        is_same = np.allclose(other.fitted[found], self.fitted, rtol=1e-10, atol=0)
        return found if is_same else None

    def influence(self, values: Array) -> Array:
        """Differentiate ``weights(xi) @ values`` in xi at 1: (m, k) gives (k, n)."""
        observation, terms = self.observation, values.T * self.fitted
        out = observation.by_subject(
            observation.censoring.influence(terms, self._censoring)
        )
        if self._entry is not None and observation.entry is not None:
            out -= observation.entry.influence(terms, self._entry)
        for row, own in zip(out, terms, strict=True):
            row[self.rows] += own
        return out


def _one_begin(paths: Paths) -> Paths:
    return paths._replace(begins=None if paths.begins is None else paths.begins[:1])


def _medians(times: Array, strata: Array) -> Array:
    """Give each row the median time of its stratum. Strata are in order."""
    first, last = strata.searchsorted(strata), strata.searchsorted(strata, "right") - 1
    return np.asarray(times[np.lexsort([times, strata])][(first + last) // 2])


def _describes(x: Array, z: Array | None, rows: Array, strata: Array) -> bool:
    """Say whether the design spans the censoring covariates and the strata."""
    # One uneven combination of the strata's dummies stands for them all.
    others = np.column_stack([np.exp(np.sin(strata)), *([] if z is None else [z[rows]])])
    left = residuals(others, np.column_stack([np.ones(len(x)), x]))
    return bool((np.linalg.norm(left, axis=0) < 1e-7 * column_lengths(others)).all())
