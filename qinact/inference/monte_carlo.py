"""Monte Carlo error, and the control variate that takes most of it out of a covariance.

A replicate is nearly linear in some perturbed scores, whose covariance is known exactly. So
that part of its spread needs no replicates. Everything here works on factors, as in
``Uncertainty``, with a row for each replicate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import EIGENVALUE_TOLERANCE, Array

# A standard error below this share of its estimate is rounding.
ROUNDING = 1e-11


class Spread(NamedTuple):
    """The factor of some estimates' covariance, and what is needed to judge its noise."""

    factor: Array
    plain: Array  # that of the replicates alone
    linear: Array  # the part of that which the scores predict
    curved: (
        Array  # a further part that is predicted, and is known not to go with the scores
    )
    n_slopes: int  # that were fitted for each estimate

    @classmethod
    def of_plain(cls, plain: Array) -> Spread:
        """Take the replicates as they are."""
        return cls(plain, plain, _zeros(plain), _zeros(plain), 0)

    @classmethod
    def stack(cls, parts: Sequence[Spread]) -> Spread:
        """Join the spreads of some estimates, along a new last axis."""
        *factors, n_slopes = zip(*parts, strict=True)
        factor, plain, linear, curved = (np.stack(each, axis=-1) for each in factors)
        return cls(factor, plain, linear, curved, max(n_slopes))

    def mapped(self, linear_map: Callable[[Array], Array]) -> Spread:
        """Return the spread of some linear functions of the estimates."""
        factor, plain, linear, curved = map(linear_map, self[:4])
        return Spread(factor, plain, linear, curved, self.n_slopes)

    def mc_errors(self, estimates: Array) -> Array:
        """Return how far each standard error varies over seeds, as a share of itself.

        It is 0 for an estimate that does not vary, and NaN if there are no replicates.
        """
        if not (size := len(self.plain)):
            return np.full(estimates.shape, np.nan)
        # The variance is the sum of these terms, and of one that is known exactly.
        terms = self.plain**2 - self.linear * (self.linear + 2 * self.curved)
        noise = size * terms.var(axis=0) + 2 * terms.sum(axis=0) ** 2 / size / (size - 1)
        return self._relative(np.sqrt(noise), estimates)

    def normal_errors(self, estimates: Array) -> Array:
        """Do as :meth:`mc_errors` for normal replicates, which no lucky run can make small."""
        rest = self.plain - self.linear
        linear, other, unforeseen = (
            np.sum(each**2, axis=0) for each in (self.linear, rest, rest - self.curved)
        )
        noise = (4 * linear * unforeseen + 2 * other**2) / len(self.plain)
        return self._relative(np.sqrt(noise), estimates)

    def _relative(self, of_variances: Array, estimates: Array) -> Array:
        variances = np.sum(self.factor**2, axis=0)
        is_fixed = variances <= (ROUNDING * estimates) ** 2
        # Fitted slopes hide some of the residuals, and have noise of their own.
        inflation = len(self.plain) / (len(self.plain) - self.n_slopes)
        return np.asarray(
            inflation * of_variances / np.where(is_fixed, np.inf, 2 * variances)
        )


def noise_pattern(factor: Array) -> Array:
    """Return how each replicate adds to the noise of a variance, scaled to a length of 1."""
    terms = factor**2 - np.mean(factor**2, axis=0)
    lengths = np.linalg.norm(terms, axis=0)
    even = np.full(terms.shape, len(terms) ** -0.5)
    return np.asarray(np.divide(terms, lengths, out=even, where=lengths > 0))


def _zeros(like: Array) -> Array:
    return np.broadcast_to(0.0, like.shape)


def on_all_scores(
    plain: Array, scores: Array, covariance: Array, curved: Array | None = None
) -> Spread:
    """Steady (B, k) errors by their regression on (B, p) scores of known covariance.

    A ``curved`` part of the errors has no slope on the scores, so it is kept out of that fit.
    """
    whitened, _ = _whitened(scores, covariance)
    basis, lengths, _ = np.linalg.svd(whitened, full_matrices=False)
    size, rank = basis.shape
    # Noise in the slopes adds this share of the residual covariance to the linear part.
    added = min(np.sum(lengths**-2.0) / (size - 1), 1) if curved is None else 0
    residuals = plain - basis @ (basis.T @ plain)
    residuals *= np.sqrt((1 - added) * (size - 1) / (size - 1 - rank))

    curved = _zeros(plain) if curved is None else curved
    fitted = basis.T @ (plain - curved)
    # Had the scores come out with exactly their covariance, every length would be 1.
    exact = basis @ (fitted / lengths[:, None])
    return Spread(exact + residuals, plain, basis @ fitted, curved, rank)


def on_own_scores(plain: Array, scores: Array, covariances: Array) -> Spread:
    """Steady (B, G, M) errors, each by its own score.

    ``covariances`` is (M, G, G), so that contrasts within a column are steadied too.
    """
    exact = np.stack(
        [_matched(scores[:, :, j], each) for j, each in enumerate(covariances)], axis=2
    )
    squares = np.sum(scores**2, axis=0)
    slopes = np.sum(plain * scores, axis=0) / np.where(squares > 0, squares, np.inf)
    factor = plain + slopes * (exact - scores)
    return Spread(factor, plain, slopes * scores, _zeros(plain), 1)


def _matched(scores: Array, covariance: Array) -> Array:
    """Move the rows of a factor as little as will give it this covariance."""
    whitened, root = _whitened(scores, covariance)
    basis, _, rotation = np.linalg.svd(whitened, full_matrices=False)
    return np.asarray(basis @ rotation @ root)


def _whitened(scores: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the independent combinations of unit variance, and the matrix that undoes them."""
    sd = np.sqrt(np.diag(covariance).clip(0))
    divisor = np.where(sd > 0, sd, np.inf)
    values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    kept = values > EIGENVALUE_TOLERANCE
    lengths, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return scores / divisor @ (vectors / lengths), (vectors * lengths).T * sd
