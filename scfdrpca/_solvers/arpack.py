"""The truncated solver that works one vector at a time, through SciPy's ARPACK."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, svds

from .._matrix.products import Loaded
from .._types import Array
from .quadrature import N_STEPS, bulk_quantiles, probe_count
from .truncated import Search

#: ``svds`` squares this. Only the last triplets are left that coarse; outliers converge far sooner.
_TOLERANCE = 1e-3


class Arpack(Search):
    name = "arpack"

    def __init__(self, products: Loaded, rng: np.random.Generator) -> None:
        super().__init__(products, rng)
        self._loadings = np.empty((products.shape[1], 0))

    def _deflated(self, vectors: Array) -> Array:
        return vectors - self._loadings @ (self._loadings.T @ vectors)

    def _times(self, vectors: Array) -> Array:
        """Multiply by what is left of the matrix without the known triplets."""
        self.matrix.source.progress.advance()
        return self.products.times(self._deflated(vectors.reshape(len(vectors), -1)))

    def _transposed_times(self, vectors: Array) -> Array:
        return self._deflated(self.products.transposed_times(vectors.reshape(len(vectors), -1)))

    def find(self, count: int, n_precise: int = 0) -> None:
        if count <= len(self.values):
            return
        shape, forth, back = self.products.shape, self._times, self._transposed_times
        rest = LinearOperator(shape, matvec=forth, rmatvec=back, matmat=forth, rmatmat=back, dtype=float)
        self.matrix.source.progress.stage(f"top {count} singular values")
        start = self.rng.standard_normal(min(shape))
        _, values, vectors = svds(rest, count - len(self.values), tol=_TOLERANCE, v0=start)
        values, loadings = np.concatenate([self.values, values]), np.hstack([self._loadings, vectors.T])
        order = np.argsort(-values, kind="stable")
        self.values, self._loadings = values[order], np.ascontiguousarray(loadings[:, order])

    def loadings(self) -> Array:
        return self._loadings

    def bulk(self, count: int) -> Array:
        known = self.products.times(self._loadings) / self.values if self.is_wide else self._loadings
        known = np.hstack([known, self.null_space()])

        def deflated(vectors: Array) -> Array:
            return vectors - known @ (known.T @ vectors)

        self.matrix.source.progress.stage("bulk", N_STEPS)
        probes = deflated(self.rng.choice([-1.0, 1.0], (len(known), probe_count(len(known)))))
        return bulk_quantiles(lambda vectors: deflated(self.short_gram_times(vectors)), probes, count)
