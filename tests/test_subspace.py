import dataclasses

import numpy as np
import pytest
from scipy import sparse

from scfdrpca import FDRWarning, select_eigenspace, select_subspace, simulate
from tests.support import assert_close, spiked


def projector(vectors):
    return vectors @ vectors.T


def test_wigner_overlaps_match_the_closed_form():
    strengths = np.array([5.0, 3.0, 2.0])
    found = select_eigenspace(simulate.sample("Wigner", strengths, 1000), alpha=0.2)
    assert (found.rank, found.n_comps) == (3, 3)
    np.testing.assert_allclose(found.fdr[:3], np.cumsum(strengths**-2) / [1, 2, 3], atol=0.01)


def test_eigenvectors_match_eigh():
    x = simulate.sample("Wishart", "well-separated", 200)
    found = select_eigenspace(x, alpha=0.05)
    values, vectors = np.linalg.eigh(x)
    assert_close(found.values, values[::-1], 1e-10)
    assert_close(projector(found.vectors), projector(vectors[:, -found.n_comps :]), 1e-8)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, np.ndarray.tolist])
@pytest.mark.parametrize("shape", [(300, 120), (120, 300)])
def test_singular_vectors_are_uncentred_and_match_svd(shape, kind):
    x = spiked(*shape)[0] + 0.1
    found = select_subspace(kind(x), alpha=0.1)
    u, s, vt = np.linalg.svd(x, full_matrices=False)
    assert found.n_comps == found.rank == 5
    assert_close(found.values, s, 1e-8)
    assert_close((found.left_vectors * s[:5]) @ found.right_vectors.T, (u * s)[:, :5] @ vt[:5], 1e-8)


def test_transposing_swaps_the_sides():
    x = spiked(100, 400)[0]
    left, right, both = (select_subspace(x, 0.1, side) for side in ("left", "right", "both"))
    assert_close(select_subspace(x.T, 0.1, "right").fdr, left.fdr, 1e-8)
    assert (len(left.vectors), len(right.vectors)) == (100, 400)
    assert left.fdr[0] < right.fdr[0] == both.fdr[0]


def test_a_covariance_of_few_samples_keeps_its_bulk():
    x = spiked(150, 400, strengths=(8, 6))[0]
    assert select_eigenspace(x.T @ x).rank == 2


@pytest.mark.parametrize("select", [select_eigenspace, select_subspace])
def test_options_reach_the_statistics(select):
    x = simulate.sample("Wigner", np.array([12.0, 9, 6]), 300)
    assert select(x, rank=7).rank == 7
    assert select(x, max_rank=2).rank == 2
    assert select(x, gap_factor=1e3, alpha=1e-3).rank == 0
    with pytest.warns(FDRWarning, match="min_comps=9"):
        assert select(x, min_comps=9).alpha_exceeded


def test_results_are_frozen():
    found = select_subspace(spiked(100, 200)[0])
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.n_comps = 1
    with pytest.raises(ValueError, match="read-only"):
        found.fdr[0] = 0


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (spiked(50, 50)[0], "not symmetric"),
        (spiked(50, 60)[0], "square"),
        (np.full((50, 50), np.nan), "NaN"),
        (np.zeros((50, 50)), "constant"),
        (np.eye(3), "too small"),
        (np.ones(50), "two dimensions"),
    ],
)
def test_bad_symmetric_input(x, message):
    with pytest.raises(ValueError, match=message):
        select_eigenspace(x)
