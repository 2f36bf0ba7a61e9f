"""The leverages of a fit's clusters, from which come its CR2 sandwich and degrees of freedom.

Without clusters, each subject is one. The rows z are scaled so that z'z is the identity, and a
cluster's leverage H is its own part of that sum. The fit takes the share H of a cluster's score
away, so CR2 multiplies what is left by (I - H)^(-1/2).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qinact.common.linalg import Array, GroupSums, orthogonaliser, triangle, weighted_gram
from qinact.inference.freedom import BoundedFreedom, ExactFreedom, Freedom

# A leverage this near to 1 is 1: the cluster alone informs that direction.
ALL_OF_IT = 1 - 1e-7
# CR2 takes a cluster's subjects as independent. If they are not, it misses most of the variance of
# a cluster that outweighs all the rest. So between these leverages it becomes CR3, the jackknife.
DOMINANT = (0.6, 0.8)
# Exact moments hold k^4 values, and take about k^4 steps for each cluster. These limit both.
MOST_COLUMNS, MOST_STEPS = 32, 2e9
# Past those, only the clusters that matter most to a coefficient are taken to be correlated.
HEAVIEST = 200
BATCH_ELEMENTS = 2**20


def adjustments(leverages: Array, are_clusters: bool) -> Array:
    """Return what multiplies a score with these leverages. It is 0 if the fit took all of it."""
    powers = np.interp(leverages, DOMINANT, [0.5, 1]) if are_clusters else 0.5
    return np.asarray(np.where(leverages >= ALL_OF_IT, np.inf, 1 - leverages) ** -powers)


class Rows(NamedTuple):
    """The rows of a fit, scaled by the root of their part in its Hessian."""

    z: Array  # (m, k)
    variances: Array  # of each row's score under the model, as a multiple of z z'
    transform: Array  # from z's coordinates to the coefficients

    @classmethod
    def of(cls, x: Array, curvatures: Array, variances: Array) -> Rows:
        """Scale a design, whose Hessian is the sum of ``curvatures`` times x x'."""
        z = x * np.sqrt(curvatures)[:, None]
        transform = orthogonaliser(z, n_rows=1)
        return cls(z @ transform, variances / variances.mean(), transform)

    def most_reciprocal(self, clusters: Array | None) -> float:
        """Return about the most that 1 over any contrast's degrees of freedom can be."""
        metric = np.linalg.inv(weighted_gram(self.z, self.variances))
        values, vectors = np.linalg.eigh(metric)
        z = self.z @ (vectors * np.sqrt(values))
        shares = self.variances * np.einsum("ij,ij->i", z, z)
        leverages = np.einsum("ij,ij->i", self.z, self.z)
        if clusters is not None:
            shares, leverages = (
                np.bincount(clusters, v)[clusters] for v in (shares, leverages)
            )
        if leverages.max() >= ALL_OF_IT:
            return np.inf
        spread = weighted_gram(z, self.variances * shares / (1 - leverages))
        return float(np.linalg.eigvalsh(spread)[-1])


class _Batch(NamedTuple):
    """Some clusters of about one size, padded with rows of zeros."""

    clusters: Array  # (b,)
    rows: Array  # (b, size); -1 for padding
    z: Array  # (b, size, k)
    directions: Array  # (b, d, k), orthonormal
    leverages: Array  # (b, d), in those directions

    def adjust(self, values: Array) -> Array:
        """Multiply (b, any, k) values by (I - H)^(-1/2), and by 0 where that is infinite."""
        factors = adjustments(self.leverages, are_clusters=self.z.shape[1] > 1)
        along = values @ self.directions.swapaxes(1, 2) * (factors - 1)[:, None]
        return np.asarray(values + along @ self.directions)


class Leverages:
    """A fit's rows, with the leverage of each cluster. Clusters are numbered from 0."""

    def __init__(self, rows: Rows, clusters: Array) -> None:
        self._rows = rows
        self._clusters = clusters
        self._batches = list(_batches(rows.z, clusters))
        self.n_clusters = sum(len(batch.clusters) for batch in self._batches)

    def lone(self) -> tuple[Array, Array]:
        """Return the directions that one cluster alone informs, and which share a cluster."""
        directions, owners = [], []
        for batch in self._batches:
            is_lone = batch.leverages >= ALL_OF_IT
            directions.append(batch.directions[is_lone])
            owners.append(batch.clusters[is_lone.nonzero()[0]])
        codes = np.unique(np.concatenate(owners), return_inverse=True)[1]
        return np.concatenate(directions), codes

    def cr2(self, scores: Array) -> Array:
        """Return a (k, k) factor of the CR2 covariance, from each cluster's row of scores."""
        scores = scores @ self._rows.transform
        for batch in self._batches:
            scores[batch.clusters] = batch.adjust(scores[batch.clusters, None])[:, 0]
        k = scores.shape[1]
        return triangle(np.vstack([scores, np.zeros((k, k))]))

    def inflation(self) -> Array:
        """Return the root of what CR2 multiplies the plain covariance by, on average."""
        left = np.eye(self._rows.z.shape[1])
        for batch in self._batches:
            shares = np.where(batch.leverages >= ALL_OF_IT, 0, batch.leverages)
            taken = (batch.directions * shares[..., None]).reshape(-1, len(left))
            left -= taken.T @ taken
        values, vectors = np.linalg.eigh(left)
        return np.asarray(vectors / np.sqrt(values) @ vectors.T)

    def freedom(self) -> Freedom:
        """Return the degrees of freedom of CR2, if the rows' scores were independent."""
        k = self._rows.z.shape[1]
        is_small = k <= MOST_COLUMNS and self.n_clusters * k**4 <= MOST_STEPS
        return self._exact() if is_small else self._bounded()

    def _coupling(self) -> Array:
        """Return J, by which the scores of two clusters have the covariance L J L' from the fit.

        A cluster's L is its adjusted Hessian, beside the adjusted variance of its score.
        """
        total = weighted_gram(self._rows.z, self._rows.variances)
        one = np.eye(len(total))
        return np.block([[total, -one], [-one, 0 * one]])

    def _exact(self) -> ExactFreedom:
        k = self._rows.z.shape[1]
        coupling = self._coupling()
        mean, squares = np.zeros((k, k)), np.zeros((k * k, k * k))
        sums = np.zeros((2 * k * k, 2 * k * k))
        for batch in self._batches:
            adjusted = batch.adjust(batch.z).swapaxes(1, 2)
            weighted = adjusted * self._rows.variances[batch.rows][:, None]
            loads = np.concatenate([adjusted @ batch.z, weighted @ batch.z], axis=2)
            coupled = (loads.reshape(-1, 2 * k) @ coupling).reshape(loads.shape)
            from_fit = (coupled @ loads.swapaxes(1, 2)).reshape(len(loads), -1)
            whole = from_fit + (weighted @ adjusted.swapaxes(1, 2)).reshape(
                from_fit.shape
            )
            mean += whole.sum(axis=0).reshape(k, k)
            squares += whole.T @ whole - from_fit.T @ from_fit
            loads = loads.reshape(len(loads), -1)
            sums += loads.T @ loads
        # The pairs of clusters need no loop, since the fit ties them through 2k columns alone.
        sums = (
            sums.reshape(k, 2 * k, k, 2 * k).swapaxes(1, 2).reshape(k * k, 2 * k, 2 * k)
        )
        coupled = (coupling @ sums @ coupling).reshape(k * k, -1)
        of_pairs = (coupled @ sums.reshape(k * k, -1).T).reshape(k, k, k, k)
        return ExactFreedom(mean, squares.reshape(k, k, k, k) + of_pairs.swapaxes(1, 2))

    def _bounded(self) -> BoundedFreedom:
        z, variances, transform = self._rows
        pulls = np.empty((len(transform), len(z)))
        for batch in self._batches:
            is_real = batch.rows >= 0
            pulls[:, batch.rows[is_real]] = transform @ batch.adjust(batch.z)[is_real].T
        coupling = self._coupling()
        reciprocals = []
        for pull in pulls:
            own = np.bincount(self._clusters, variances * pull**2)
            heavy = np.argsort(-own, kind="stable")[:HEAVIEST]
            place = np.full(len(own), -1)
            place[heavy] = np.arange(len(heavy))
            rows = np.flatnonzero(place[self._clusters] >= 0)
            groups = place[self._clusters[rows]], len(heavy), rows, len(z)
            loads = np.hstack(
                [
                    GroupSums(*groups, each[rows])(z.T).T
                    for each in (pull, variances * pull)
                ]
            )
            covariance = np.diag(own[heavy]) + loads @ coupling @ loads.T
            light = np.delete(own, heavy)
            mean = max(np.trace(covariance) + light.sum(), 1e-100)
            reciprocals.append((np.sum(covariance**2) + light @ light) / mean**2)
        total = weighted_gram(z, variances)
        errors = np.sqrt(np.sum(transform @ total * transform, axis=1))
        norms = errors * np.minimum(reciprocals, 1) ** 0.25
        parts = norms[:, None] * np.linalg.inv(transform.T)
        return BoundedFreedom(total, parts, self._spread(total))

    def _spread(self, total: Array) -> Array:
        """Sum each cluster's variance times its leverage, as matrices."""
        whitening = np.linalg.inv(np.linalg.cholesky(total)).T
        spread = np.zeros(total.shape)
        for batch in self._batches:
            roots = np.sqrt(self._rows.variances[batch.rows])[..., None]
            whitened, adjusted = (
                batch.z @ whitening * roots,
                batch.adjust(batch.z) * roots,
            )
            # Its triangle has as few rows as the cluster or the design, whichever is smaller.
            rows = np.linalg.qr(whitened.swapaxes(1, 2), mode="r") @ adjusted
            spread += rows.reshape(-1, len(total)).T @ rows.reshape(-1, len(total))
        return spread


def _batches(z: Array, clusters: Array) -> Iterator[_Batch]:
    k = z.shape[1]
    sizes = np.bincount(clusters)
    order = np.r_[np.argsort(clusters, kind="stable"), -1]
    starts = np.cumsum(sizes) - sizes
    classes = np.ceil(np.log2(np.maximum(sizes, 0.5)))
    for size_class in np.unique(classes[sizes > 0]):
        members = np.flatnonzero(classes == size_class)
        steps = np.arange(sizes[members].max())
        width = k * max(len(steps), 2 * min(k, MOST_COLUMNS))
        for some in np.array_split(members, len(members) * width // BATCH_ELEMENTS + 1):
            if not len(some):
                continue
            rows = order[
                np.where(steps < sizes[some, None], starts[some, None] + steps, -1)
            ]
            padded = z[rows] * (rows >= 0)[..., None]
            if len(steps) == 1:  # far quicker than an SVD of each row
                lengths = np.linalg.norm(padded, axis=2)
                directions = padded / np.where(lengths > 0, lengths, 1)[..., None]
            else:
                _, lengths, directions = np.linalg.svd(padded, full_matrices=False)
            yield _Batch(some, rows, padded, directions, lengths**2)
