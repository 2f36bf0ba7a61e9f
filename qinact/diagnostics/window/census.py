"""Where in the window too few of some kind of subject are at risk."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array
from qinact.diagnostics.window.kinds_of_subject import Kinds, Subgroups
from qinact.estimation.subjects import CENSORED, Subjects

# A subgroup is thin where under this many are at risk, were none of it to have had an
# event yet. One subject then stands for over a tenth of it.
THIN = 10
# While subjects are still entering, a stratum is thin below this share of its largest too.
THIN_SHARE = 0.02
# A corner may be small throughout. It is thin only while it also has under this much of its share
# of those at risk, and only if its share times the stretch's share of the risk is this much.
CORNER_SHARE = 0.1
CORNER_EVENTS = 0.003
# Risk sets are counted at this many even steps, and at as many quantiles of the events.
CENSUS_POINTS = 400
CLUSTER_TIMES = 10


class Stretch(NamedTuple):
    """A part of the window in which too few of a subgroup are at risk."""

    who: str
    begin: float
    end: float
    fewest: int


class Census:
    """Counts those at risk in a window, on a fine grid of times.

    The window may be narrower than that of the subjects.
    """

    def __init__(self, s: Subjects, start: float, t0: float) -> None:
        assert s.entry is not None
        self._start = start
        self._t0 = t0
        self.inside = s.in_window(t0)
        if start > s.start:
            self.inside &= s.time > start
        has_event = self.inside & (s.outcome != CENSORED) & (s.time < s.before(t0))
        events = np.sort(s.time[has_event])
        even = np.linspace(start, t0, CENSUS_POINTS + 1)[1:-1]
        # Just before round times, so that ties with them don't turn on rounding.
        even -= 1e-6 * (t0 - start)
        picked = events[:: len(events) // CENSUS_POINTS + 1]
        self.times = np.unique(np.r_[even, picked, s.before(t0)])
        self._first = self.times.searchsorted(s.entry[self.inside], "right")
        self._stop = self.times.searchsorted(s.time[self.inside], "right")
        self._has_event = has_event[self.inside]

    def counts(self, groups: Subgroups) -> tuple[Array, Array, Array]:
        """Return each subgroup's number at risk, survival and entries to come, at each time."""
        shape = len(groups.names) + 1, len(self.times) + 1
        offsets = groups.codes[self.inside].astype(np.intp) * shape[1]

        def tally(places: Array, weights: Array | None = None) -> Array:
            counts = np.bincount(offsets + places, weights, shape[0] * shape[1])
            return counts.reshape(shape)[:-1, :-1]

        entered = tally(self._first).cumsum(axis=1)
        exits = tally(self._stop)
        at_risk = entered - exits.cumsum(axis=1)
        # With one more at risk, a lone event does not end the subgroup.
        hazard = tally(self._stop, self._has_event) / (at_risk + exits + 1)
        return at_risk, np.cumprod(1 - hazard, axis=1), entered[:, -1:] - entered

    def thin(self, groups: Subgroups) -> Iterator[Stretch]:
        """Yield each stretch in which a subgroup is thin."""
        at_risk, survival, waiting = self.counts(groups)
        is_thin = at_risk + 0.5 < THIN * survival
        if not groups.variables:
            least = np.maximum(THIN, THIN_SHARE * at_risk.max(axis=1, keepdims=True))
            is_thin |= (at_risk < least) & (waiting > 0)
        is_thin &= (at_risk + waiting).any(axis=1, keepdims=True)
        return self._stretches(groups, is_thin, at_risk)

    def thin_corners(
        self, corners: Iterable[Subgroups], most: float
    ) -> Iterator[Stretch]:
        """Yield each long stretch in which a subgroup is far thinner than the rest.

        It must also have at most this many at risk.
        """
        everyone = Subgroups((), [""], np.zeros(len(self.inside), np.int8))
        of_all, surviving, _ = self.counts(everyone)
        for groups in corners:
            at_risk, survival, _ = self.counts(groups)
            sizes = np.bincount(groups.codes[self.inside], minlength=len(at_risk) + 1)
            shares = sizes[:-1] / sizes.sum()
            expected = shares[:, None] * survival / surviving * of_all
            is_thin = at_risk + 1 < np.minimum(THIN * survival, CORNER_SHARE * expected)
            share_of = dict(zip(groups.names, shares, strict=True))
            for each in self._stretches(groups, is_thin & (at_risk <= most), at_risk):
                before, after = np.interp(
                    [each.begin, each.end], self.times, 1 - surviving[0]
                )
                if share_of[each.who] * (after - before) > CORNER_EVENTS * (
                    1 - surviving[0, -1]
                ):
                    yield each

    def unseen(self, groups: Subgroups) -> Iterator[Stretch]:
        """Yield each stretch in which nobody of a subgroup is at risk, though some survive."""
        at_risk, survival, waiting = self.counts(groups)
        is_unseen = (at_risk == 0) & (THIN * survival > 0.5)
        is_unseen &= (at_risk + waiting).any(axis=1, keepdims=True)
        return self._stretches(groups, is_unseen, at_risk)

    def _stretches(
        self, groups: Subgroups, flags: Array, at_risk: Array
    ) -> Iterator[Stretch]:
        """Yield each run of flags, from the last good time before it to the first after."""
        edges = np.r_[self._start, self.times[:-1], self._t0, self._t0]
        changes = np.diff(flags.astype(np.int8), prepend=0, append=0)
        stops = np.nonzero(changes < 0)[1]
        for group, first, stop in zip(*np.nonzero(changes > 0), stops, strict=True):
            fewest = int(at_risk[group, first:stop].min())
            yield Stretch(groups.names[group], edges[first], edges[stop + 1], fewest)


def thin_stretches(kinds: Kinds, start: float, t0: float) -> list[Stretch]:
    """List where in a window any kind of subject is thin."""
    census = Census(kinds.subjects, start, t0)
    every = chain([kinds.strata], kinds.of_design(census.inside))
    found = [stretch for groups in every for stretch in census.thin(groups)]
    return [*found, *census.thin_corners(kinds.corners(census.inside), THIN)]


def unseen_stretches(kinds: Kinds, t0: float) -> list[Stretch]:
    """List where in the window any kind of subject is not seen at all."""
    census = Census(kinds.subjects, kinds.subjects.start, t0)
    every = chain([kinds.strata], kinds.of_design(census.inside))
    found = [stretch for groups in every for stretch in census.unseen(groups)]
    return found or list(census.thin_corners(kinds.corners(census.inside), 0))


def concentration(s: Subjects, t0: float) -> tuple[float, float]:
    """Return the chance that two subjects at risk share a cluster: at one time, and at any two.

    The times are some quantiles of the events.
    """
    assert s.entry is not None and s.clusters is not None
    events = s.time[(s.outcome != CENSORED) & (s.time < s.before(t0))]
    if not len(events):
        return 1.0, 1.0
    at_once, shares = 0.0, np.zeros(s.clusters.max() + 1)
    for time in np.quantile(
        events, (np.arange(CLUSTER_TIMES) + 0.5) / CLUSTER_TIMES, method="lower"
    ):
        counts = np.bincount(s.clusters, (s.entry < time) & (s.time >= time))
        size = max(counts.sum(), 2)
        at_once += float(counts @ (counts - 1)) / (size * (size - 1)) / CLUSTER_TIMES
        shares += counts / size / CLUSTER_TIMES
    return float(at_once), float(shares @ shares)


def empty_stretches(s: Subjects, rows: Array, t0: float) -> Array:
    """Return the (stretches, 2) limits of the times before t0 when none of these is at risk."""
    assert s.entry is not None
    rows = rows[s.entry[rows] < s.before(t0)]
    rows = rows[np.argsort(s.entry[rows])]
    reach = np.maximum.accumulate(np.r_[s.start, s.time[rows]])
    entry = s.entry[rows]
    censored = s.time[rows][s.outcome[rows] == CENSORED]
    # If all leave just as others enter, only a censoring lets the curve of survival go on.
    is_ended = entry == reach[:-1]
    is_ended[is_ended] = ~np.isin(entry[is_ended], censored)
    is_empty = np.r_[(entry > reach[:-1]) | is_ended, reach[-1] < s.before(t0)]
    return np.asarray(np.column_stack([reach, np.r_[entry, t0]])[is_empty])


def smallest_risk_set(s: Subjects, t0: float) -> int:
    """Return the fewest subjects at risk in any stratum, at any time in the window."""
    return min(_fewest_at_risk(s, rows, t0) for rows in s.stratum_rows())


def _fewest_at_risk(s: Subjects, rows: Array, t0: float) -> int:
    time = np.sort(s.time[rows])
    entry = np.empty(0) if s.entry is None else np.sort(s.entry[rows])
    end = min(s.before(t0), time[-1])
    # A risk set is smallest just before an entry, or at the end.
    times = np.r_[entry[(entry > -np.inf) & (entry < end)], end]
    waiting = len(entry) - entry.searchsorted(times)
    return int(np.min(len(time) - time.searchsorted(times) - waiting))
