"""The bootstrap of a stratified survey, which draws whole PSUs within each stratum."""

from __future__ import annotations

from math import ceil

import numpy as np
from scipy import sparse

from qinact.common.linalg import Array, GroupSums
from qinact.inference.schemes import Scheme, generators, streams, totals_of
from qinact.inference.uncertainty import Uncertainty

# Multipliers move by this share of Rao, Wu and Yue's. At 1, a PSU that is not drawn has no
# weight, which can empty a level or a risk set. Far below 1, quantiles move too little.
DAMPING = 0.9
# Multipliers that are spread by more than this would come too near to 0, or pass it.
WIDEST = 0.99 / DAMPING
# Multipliers are drawn about this many at a time.
BLOCK_ELEMENTS = 2**20


class SurveyBootstrap(Scheme):
    """Each stratum of n PSUs gets n - 1 picks, with replacement.

    ``sizes`` counts every stratum's PSUs in the whole design, whether or not they hold one of
    these subjects. ``strata`` has each subject's position in it, and ``psus`` numbers the
    subjects' PSUs from 0, in order of first appearance.
    """

    def __init__(self, sizes: Array, strata: Array, psus: Array) -> None:
        self._psus = psus
        stratum_of = np.empty(psus.max() + 1, np.intp)
        stratum_of[psus] = strata
        # Strata too go by first appearance, so that draws don't depend on labels.
        held, first, which = np.unique(stratum_of, return_index=True, return_inverse=True)
        order = np.argsort(first)
        self._strata = np.argsort(order)[which]  # of each PSU that holds a subject
        self._sizes = sizes[held[order]]
        # A domain counts only the PSUs and strata that hold its subjects.
        self.df = float(max(len(stratum_of) - len(held), 1))

        # Each stratum has a run of places: first its PSUs that hold a subject, then the rest.
        starts = np.cumsum(self._sizes) - self._sizes
        by_stratum = np.argsort(self._strata, kind="stable")
        in_order = self._strata[by_stratum]
        ranks = np.arange(len(in_order)) - in_order.searchsorted(in_order)
        self._places = np.empty_like(ranks)
        self._places[by_stratum] = starts[in_order] + ranks
        self._pick_starts = starts.repeat(self._sizes - 1)
        self._pick_sizes = self._sizes.repeat(self._sizes - 1)
        self._rescaling = (self._sizes / (self._sizes - 1))[self._strata]

    def multipliers(self, states: Array, out: Array | None = None) -> Array:
        """See :class:`Scheme`."""
        return self._of_psus(states).take(self._psus, axis=1, out=out, mode="clip")

    def _of_psus(self, states: Array) -> Array:
        n_places = self._sizes.sum()
        xi = np.empty((len(states), len(self._places)))
        for row, generator in zip(xi, generators(states), strict=True):
            within = generator.random(len(self._pick_sizes)) * self._pick_sizes
            picks = self._pick_starts + within.astype(np.intp)
            row[:] = np.bincount(picks, minlength=n_places)[self._places]
        xi *= DAMPING * self._rescaling
        xi += 1 - DAMPING
        return xi

    def factor_of(self, influence: Array, seed: int, n_replicates: int) -> Array:
        """Return the (B, k) rows that ``influence @ multipliers`` has in a fit's factor."""
        totals = GroupSums(self._psus, len(self._places))(influence).T
        n_blocks = ceil(n_replicates * len(totals) / BLOCK_ELEMENTS)
        blocks = np.array_split(streams(seed, n_replicates), n_blocks)
        moves = np.vstack([(self._of_psus(states) - 1) @ totals for states in blocks])
        return self.uncertainty(np.zeros(len(influence)), moves).factor

    def widened(self, xi: Array, factors: Array) -> Array:
        """See :class:`Scheme`."""
        return np.asarray(1 + (xi - 1) * np.minimum(factors, WIDEST))

    def uncertainty(self, estimates: Array, replicates: Array) -> Uncertainty:
        """See :class:`Scheme`. The covariance is the undamped mean square about the estimate."""
        errors = (replicates - estimates) / DAMPING
        factor = errors / np.sqrt(max(len(errors), 1))
        return Uncertainty(estimates, factor, self.df, estimates + errors)

    def score_covariance(self, influence: Array) -> Array:
        """See :class:`Scheme`. It is that of the PSUs' totals about their strata's means."""
        totals = GroupSums(self._psus, len(self._places))(influence)
        sizes = self._sizes
        means = GroupSums(self._strata, len(sizes))(totals) / sizes
        gaps = totals - means[:, self._strata]
        n_empty = sizes - np.bincount(self._strata)  # each has a total of 0
        of_empty = (means * n_empty * sizes / (sizes - 1)) @ means.T
        return np.asarray((gaps * self._rescaling) @ gaps.T + of_empty)

    def sparse_score_covariance(self, influence: sparse.csr_array) -> Array:
        """See :class:`Scheme`."""
        totals = totals_of(influence, self._psus, len(self._places))
        by_stratum = totals_of(totals, self._strata, len(self._sizes))
        squares = (totals.multiply(self._rescaling) @ totals.T).toarray()
        of_means = (by_stratum.multiply(1 / (self._sizes - 1)) @ by_stratum.T).toarray()
        return np.asarray(squares - of_means)

    def variances(self, sums: Array, squares: Array, size: int) -> Array:
        """See :class:`Scheme`."""
        return np.asarray(squares / size / DAMPING**2)
