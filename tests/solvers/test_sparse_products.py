import tracemalloc

import numpy as np
import pytest
from scipy import sparse

from scfdrpca._matrix import gram
from scfdrpca._matrix.arrays import as_source
from scfdrpca._matrix.arrays.base import sparse_bounds
from scfdrpca._matrix.blocks import SparseBlock, WholeBlock, as_block, runs
from scfdrpca._matrix.blocks.csr import Rows
from scfdrpca._matrix.blocks.panels import Operand, as_panels
from scfdrpca._matrix.lanes import aligned
from scfdrpca._matrix.prepared import Copies, prepare
from scfdrpca._matrix.products import load, loaded_bytes
from scfdrpca._matrix.survey import survey
from tests.support import assert_close, fitted, no_doubts, reversed_rows

#: The usual error of 1,000 terms summed in single precision.
ROUNDING = np.sqrt(1000) * np.finfo(np.float32).eps


def with_densities(n_rows, densities):
    rng = np.random.default_rng(0)
    values = rng.uniform(1, 3, (n_rows, len(densities))) * (rng.random((n_rows, len(densities))) < densities)
    return values.astype(np.float32)


def assert_gram_of(x, stored, share):
    matrix = prepare(survey(as_source(stored)), centre=True)
    centred = x - x.mean(axis=0, dtype=float)
    assert_close(gram.column_gram(matrix)[0] * matrix.unit**2, centred.T @ centred, share)


@pytest.mark.parametrize("store", [sparse.csr_array, reversed_rows])
@pytest.mark.parametrize("n_rare", [0, 60, 900])
@pytest.mark.parametrize("frequent", [[0.4] * 5, [0.4] * 150, [0.4, 0.9, 1]], ids=["few", "many", "full"])
def test_the_gram_matrix_is_that_of_the_dense_values(store, n_rare, frequent):
    x = with_densities(1000, np.random.default_rng(0).permutation([0.05] * n_rare + frequent + [0.3] * 20))
    assert_gram_of(x, store(x), ROUNDING)


@pytest.mark.parametrize("store", [sparse.csr_array, reversed_rows])
def test_the_gram_matrix_in_double_precision(store):
    x = with_densities(1000, [0.1] * 60).astype(float)
    assert_gram_of(x, store(x), 1e-13)


@pytest.mark.parametrize("n_scarce", [0, 800])
def test_many_equal_entries_add_up_without_drift(n_scarce):
    x = np.float32(1.1) * (with_densities(16_000, [0.45] * 30 + [0.002] * n_scarce) > 0)
    assert_gram_of(x, sparse.csr_array(x), 1e-6)


def test_a_full_column_with_a_large_mean_keeps_its_spread():
    x = with_densities(1000, [1] + [0.05] * 30)
    x[:, 0] += 1e4
    assert_gram_of(x, sparse.csr_array(x), ROUNDING)


@pytest.mark.parametrize("per_row", [1, 200, 5000])
@pytest.mark.parametrize("n_rows", [16_385, 100_000])
def test_like_rows_make_like_blocks(n_rows, per_row):
    heights = np.diff(sparse_bounds(per_row * np.arange(n_rows + 1), 2000, 1))
    assert heights.sum() == n_rows
    assert np.ptp(heights) <= 2


def test_empty_rows_make_no_block_too_tall_for_single_precision():
    bounds = sparse_bounds(np.append(np.zeros(70_000, int), 2000 * np.arange(1000)), 2000, 1)
    assert (bounds[0], bounds[-1]) == (0, 70_999)
    assert 0 < np.diff(bounds).min() <= np.diff(bounds).max() <= gram._SINGLE_ROWS


@pytest.mark.parametrize(("n_columns", "n_blocks"), [(20, 4), (500, 8), (2000, 14)])
def test_narrow_rows_make_taller_blocks(n_columns, n_blocks):
    assert len(sparse_bounds(10 * np.arange(210_001), n_columns, 1)) - 1 == n_blocks


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_columns", [50, 5000])
@pytest.mark.parametrize("n_vectors", [2, 9, 16, 17, 33])
def test_products_are_those_of_the_dense_values(n_vectors, n_columns, dtype):
    x, rng = with_densities(70, [0.1] * n_columns), np.random.default_rng(0)
    right, left = (rng.normal(size=(n, n_vectors)).astype(dtype) for n in (n_columns, 70))
    rows, share = Rows.of(sparse.csr_array(x)), 30 * np.finfo(dtype).eps
    assert_close(
        rows.times(Operand.shifting(right, np.full(n_columns, 0.25))), (x - 0.25).astype(float) @ right, share
    )
    assert_close(rows.transposed_times(left), x.T.astype(float) @ left, share)


def test_only_what_is_laid_out_as_a_panel_takes_no_copy():
    room = aligned((10, 64), np.dtype(np.float32))
    room[:] = np.arange(640).reshape(10, 64)
    exact, strided, shifted = room.reshape(20, 32), room[:, :32], room.ravel()[1:33].reshape(1, 32)
    for values in exact, strided, shifted:
        panels = as_panels(values)
        assert np.array_equal(panels, values[None])
        assert np.shares_memory(panels, room) == (values is exact)


@pytest.mark.parametrize("n_columns", [3, 33, 63, 64])
def test_the_last_panel_is_filled_up_with_zeros(n_columns, monkeypatch):
    monkeypatch.setattr(
        "scfdrpca._matrix.blocks.panels.aligned", lambda shape, dtype, _: np.full(shape, np.nan, dtype)
    )
    values = np.ones((5, n_columns), np.float32)
    assert np.array_equal(np.hstack(as_panels(values)), np.pad(values, ((0, 0), (0, -n_columns % 32))))


@pytest.mark.parametrize("store", [sparse.csr_array, reversed_rows])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 3), (256, 1024), (257, 1025), (900, 2500)])
def test_runs_give_the_product_of_the_dense_values_with_any_threads(shape, dtype, store):
    rng = np.random.default_rng(0)
    x = with_densities(shape[0], np.append(1, rng.choice([0, 0.003, 0.1, 0.6, 1], shape[1] - 1)))
    x[512:768] = 0
    left = rng.normal(size=(len(x), 40)).astype(dtype)
    alone, *shared = (runs.Runs(Rows.of(store(x)), n).transposed_times(left) for n in (1, 2, 5))
    assert_close(alone, x.T.astype(float) @ left, 30 * np.finfo(dtype).eps)
    assert all(np.array_equal(each, alone) for each in shared)


@pytest.mark.parametrize(
    ("is_whole", "density", "n_vectors", "limit", "n_copies"),
    [
        (True, 0.1, 2, 10**6, 1),
        (False, 0.1, 2, 10**6, 0),
        (True, 0.005, 2, 10**6, 0),
        (True, 0.1, 1, 10**6, 0),
        (True, 0.1, 2, 1000, 0),
    ],
)
def test_runs_are_copied_once_and_only_where_they_pay(
    monkeypatch, is_whole, density, n_vectors, limit, n_copies
):
    copies, copy = [], runs.Runs.__init__
    monkeypatch.setattr(runs.Runs, "__init__", lambda *arguments: copies.append(copy(*arguments)))
    monkeypatch.setattr(runs, "_MAX_ENTRIES", limit)
    x, left = with_densities(600, [density] * 100), np.random.default_rng(0).normal(size=(600, n_vectors))
    rows = Rows.of(sparse.csr_array(x))
    block = WholeBlock(rows, np.arange(100)) if is_whole else SparseBlock(rows, 0)
    for _ in range(2):
        assert_close(block.transposed_times(left), x.T @ left, 1e-12)
    assert len(copies) == n_copies


@pytest.mark.parametrize("density", [0.02, 0.5])
def test_the_memory_guard_counts_what_a_loaded_matrix_holds(density):
    x = sparse.csr_array(with_densities(3000, [density] * 1000))
    matrix, left = prepare(survey(as_source(x), np.arange(1, 1000)), centre=True), np.ones((3000, 2))
    load(matrix).transposed_times(left)  # Compiling takes memory too.
    tracemalloc.start()
    (loaded := load(matrix)).transposed_times(left)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert loaded_bytes(loaded.matrix) == pytest.approx(held, rel=0.1)


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e4, 1), (0, 1e-39), (0, 1e35)])
def test_sparse_scores_keep_single_precision(offset, unit):
    x = unit * with_densities(500, [1] + [0.3] * 39)
    x[:, 0] += offset
    with no_doubts():
        adata = fitted(sparse.csr_array(x), scale="noise", min_comps=5)
    assert_close(adata.obsm["X_pca"], (x - x.mean(axis=0, dtype=float)) @ adata.varm["PCs"], 1e-6)


def test_hashes_that_only_end_alike_are_no_copies():
    copies = Copies.of(np.array([5, 7, 7 + 2**40, 9, 7, 5, 7, 5 + 2**16], np.uint64))
    assert copies.group_of.tolist() == [0, 1, 2, 3, 1, 0, 1, 4]
    assert (copies.firsts.tolist(), copies.sizes.tolist()) == ([0, 1, 2, 3, 7], [2, 3, 1, 1, 1])


def test_a_small_block_of_a_large_matrix_is_no_copy():
    x = sparse.csr_array(with_densities(1000, [0.2] * 30))
    rows = as_block(as_source(x).read(100, 200), 100, np.arange(30)).as_array()
    assert np.shares_memory(rows.data, x.data)
    assert not rows.data.flags.writeable
    assert (rows != x[100:200]).nnz == 0


@pytest.mark.parametrize(
    ("rows", "is_copied"),
    [
        ([[], [1, 3], [], [0, 3], [3], []], False),
        ([[0, 1], [3, 2]], True),
        ([[2, 2], [3]], True),
        ([[3], [], [1, 0, 2]], True),
    ],
)
def test_only_rows_out_of_order_are_copied(rows, is_copied):
    indices = np.concatenate(rows).astype(np.int32)
    data = np.arange(1.0, len(indices) + 1)
    x = sparse.csr_array((data, indices, np.cumsum([0, *map(len, rows)])), shape=(len(rows), 4))
    taken = Rows.of(x).take(np.arange(4))
    assert np.shares_memory(taken.data, data) != is_copied
    assert np.array_equal(taken.to_scipy().toarray(), x.toarray())


@pytest.mark.parametrize(
    ("store", "n_genes"), [(sparse.csr_array, 60), (np.asarray, 60), (sparse.csr_array, 200)]
)
def test_centred_zeros_add_up_without_drift(store, n_genes):
    """They are all equal, so their rounding errors do not cancel."""
    x = with_densities(20_000, [0.3] * n_genes)
    assert_gram_of(x, store(x), 2 * np.finfo(np.float32).eps)
