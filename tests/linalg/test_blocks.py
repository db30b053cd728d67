import hashlib

import numpy as np
import pytest
from scipy import sparse

from scfdrpca._matrix import Matrix
from scfdrpca._matrix.blocks import Block
from scfdrpca._matrix.sums import hashes
from tests.linalg.support import loaded
from tests.support import assert_close, in_halves, reversed_rows, with_densities

pytestmark = pytest.mark.usefixtures("size")
STORES = [np.asarray, sparse.csr_array, reversed_rows, in_halves]


def block_of(x, first=0):
    return Block.of(x, first, None, np.arange(x.shape[1]), Matrix.of(x).source.is_compiled)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_vectors", [0, 1, 2, 32, 33, 70])
def test_products_are_those_of_the_dense_values(n_vectors, dtype):
    x, rng = with_densities(70, [0.1] * 500), np.random.default_rng(0)
    x[[0, 30, -1]] = 0
    right, left = (rng.normal(size=(n, n_vectors)).astype(dtype) for n in (500, 70))
    block, share = block_of(sparse.csr_array(x)), 30 * np.finfo(dtype).eps
    assert_close(block.times(right), x.astype(float) @ right, share)
    assert_close(block.transposed_times(left), x.T.astype(float) @ left, share)


@pytest.mark.parametrize("store", STORES)
def test_the_moments_are_those_of_the_dense_values(store):
    x = with_densities(3000, [0, 1, 1, 1, *[0.1, 0.6] * 20])
    x[:, 1], x[:, 2], x[:, 5] = 0.1, x[:, 2] + 1e5, -x[:, 5]
    summary = Matrix.of(store(x)).moments
    np.testing.assert_allclose(summary.mean, x.mean(axis=0, dtype=float), rtol=1e-12)
    np.testing.assert_allclose(summary.spread[2:], 3000 * x[:, 2:].astype(float).var(axis=0), rtol=1e-10)
    assert not summary.spread[:2].any()
    assert np.array_equal([summary.lowest, summary.highest], [x.min(axis=0), x.max(axis=0)])
    assert np.array_equal(summary.n_stored, np.count_nonzero(x if store is not np.asarray else x + 9, axis=0))


@pytest.mark.parametrize("store", STORES)
def test_hashes_are_those_that_saved_results_hold(store):
    """The digest is the one that release 0.2.8 gives."""
    x = (np.arange(600).reshape(20, 30) % 7 - 1).astype(np.float32) / 4
    x[x == 0.5] = -0.0
    both = np.concatenate(hashes(block_of(store(x), 5))).astype("<u8")
    assert hashlib.sha256(both.tobytes()).hexdigest()[:16] == "d168f83ca381415f"


@pytest.mark.parametrize("store", STORES)
def test_a_tile_keeps_its_precision_beside_a_large_mean(store):
    x = with_densities(300, [1, 0.3, 0.05])
    x[:, 0] += 1e5
    products = loaded(store(x))
    tile = products.centring.dense(block_of(store(x)))
    assert_close(tile * products.unit, x - x.mean(axis=0, dtype=float), 1e-6)


def test_a_small_block_of_a_large_matrix_is_no_copy():
    x = sparse.csr_array(with_densities(1000, [0.2] * 30))
    rows = block_of(Matrix.of(x).source.read(100, 200), 100).values
    assert np.shares_memory(rows.data, x.data)
    assert not rows.data.flags.writeable
    assert (rows != x[100:200]).nnz == 0


@pytest.mark.parametrize(
    ("rows", "is_copied"),
    [
        ([[], [1, 3], [], [0, 3], []], False),
        ([[0, 1], [3, 2]], True),
        ([[2, 2], [3]], True),
        ([[1, 0, 1]], True),
    ],
)
def test_only_rows_with_repeated_or_unsorted_entries_are_copied(rows, is_copied):
    indices = np.concatenate(rows).astype(np.int32)
    data = np.arange(1.0, len(indices) + 1)
    x = sparse.csr_array((data, indices, np.cumsum([0, *map(len, rows)])), shape=(len(rows), 4))
    taken = block_of(x).values
    assert np.shares_memory(taken.data, data) != is_copied
    assert np.array_equal(taken.toarray(), x.toarray())
    assert taken.nnz == np.count_nonzero(x.toarray())
