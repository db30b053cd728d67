import numpy as np
import pytest
from scipy.stats import ortho_group

from scfdrpca._linalg.eigen import ritz_pairs
from scfdrpca._matrix.design import whitening


@pytest.mark.parametrize(("apart", "n_kept"), [(1, 6), (1e-3, 6), (1e-6, 5), (0, 5)])
def test_whitening_spans_all_but_a_direction_that_rounding_has_lost(apart, n_kept):
    vectors = np.random.default_rng(0).normal(size=(50, 6))
    vectors[:, 3] = vectors[:, 0] - vectors[:, 1] + apart * vectors[:, 3]
    scaled = vectors * np.geomspace(1e-8, 1e8, 6)
    basis = scaled @ whitening(scaled.T @ scaled)
    np.testing.assert_allclose(basis.T @ basis, np.eye(n_kept), atol=1e-8)
    np.testing.assert_allclose(basis @ (basis.T @ vectors), vectors, atol=1e-5)


def test_mixed_eigenvectors_are_taken_apart_again():
    eigenvectors, eigenvalues = ortho_group.rvs(20, random_state=0), np.arange(20.0)
    symmetric = eigenvectors * eigenvalues @ eigenvectors.T
    mixed = eigenvectors[:, [3, 17, 8]] @ np.random.default_rng(0).normal(size=(3, 3))
    values, turn = ritz_pairs(mixed.T @ symmetric @ mixed, whitening(mixed.T @ mixed))
    np.testing.assert_allclose(values, [17, 8, 3])
    np.testing.assert_allclose(np.abs(eigenvectors[:, [17, 8, 3]].T @ mixed @ turn), np.eye(3), atol=1e-10)
