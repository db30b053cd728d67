import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

from scfdrpca._linalg import gram
from tests.linalg.support import gram_of, loaded
from tests.support import assert_close, peak_bytes, reversed_rows, with_densities

#: The usual error of 1,000 terms summed in single precision.
ROUNDING = np.sqrt(1000) * np.finfo(np.float32).eps
both_sizes = pytest.mark.usefixtures("size")


def assert_gram_of(x, stored, share):
    centred = x - x.mean(axis=0, dtype=float)
    assert_close(gram_of(stored), centred.T @ centred, share)


@pytest.mark.parametrize("store", [sparse.csr_array, reversed_rows])
@pytest.mark.parametrize("n_rare", [0, 60, 900])
@pytest.mark.parametrize("frequent", [[0.4] * 5, [0.4] * 150, [0.4, 0.9, 1]], ids=["few", "many", "full"])
@both_sizes
def test_the_gram_matrix_is_that_of_the_dense_values(store, n_rare, frequent):
    x = with_densities(1000, np.random.default_rng(0).permutation([0.05] * n_rare + frequent + [0.3] * 20))
    assert_gram_of(x, store(x), ROUNDING)


@pytest.mark.parametrize("store", [sparse.csr_array, reversed_rows])
@both_sizes
def test_the_gram_matrix_in_double_precision(store):
    x = with_densities(1000, [0.1] * 60).astype(float)
    assert_gram_of(x, store(x), 1e-13)


@pytest.mark.parametrize("n_scarce", [0, 800])
@both_sizes
def test_many_equal_entries_add_up_without_drift(n_scarce):
    x = np.float32(1.1) * (with_densities(16_000, [0.45] * 30 + [0.002] * n_scarce) > 0)
    assert_gram_of(x, sparse.csr_array(x), 1e-6)


@both_sizes
def test_a_full_column_with_a_large_mean_keeps_its_spread():
    x = with_densities(1000, [1] + [0.05] * 30)
    x[:, 0] += 1e4
    assert_gram_of(x, sparse.csr_array(x), ROUNDING)


@pytest.mark.parametrize(
    ("store", "n_genes"), [(sparse.csr_array, 60), (np.asarray, 60), (sparse.csr_array, 200)]
)
@both_sizes
def test_centred_zeros_add_up_without_drift(store, n_genes):
    """They are all equal, so their rounding errors do not cancel."""
    x = with_densities(20_000, [0.3] * n_genes)
    assert_gram_of(x, store(x), 2 * np.finfo(np.float32).eps)


@pytest.mark.parametrize("n_rows", [700, 4096])
def test_the_gram_matrix_holds_each_tile_once(monkeypatch, n_rows):
    monkeypatch.setattr(gram, "TERM_ROWS", n_rows)
    x = np.random.default_rng(0).normal(3, size=(20_000, 100))
    assert_gram_of(x, x, 1e-12)


def test_a_chunk_of_many_tiles_adds_up_without_drift(monkeypatch):
    monkeypatch.setattr(gram, "TERM_ROWS", 640)
    x = np.tile(np.random.default_rng(0).normal(size=(20, 10)).astype(np.float32), (50_000, 1))
    assert_gram_of(x, da.from_array(x, chunks=-1), 5e-6)


def test_the_gram_matrix_takes_no_centred_copy_of_a_block():
    x = np.random.default_rng(0).normal(size=(20_000, 300))
    with threadpool_limits(1):
        assert peak_bytes(lambda: gram_of(x)) < x.nbytes / 2


@both_sizes
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, reversed_rows])
@pytest.mark.parametrize("n_frequent", [0, 90])
def test_the_gram_matrix_of_the_rows(store, n_frequent):
    x = with_densities(200, np.random.default_rng(0).permutation([0.015, 0.08] * 250 + [0.6] * n_frequent))
    products, centred = loaded(store(x)), x - x.mean(axis=0, dtype=float)
    assert_close(products.row_gram() * products.unit**2, centred @ centred.T, ROUNDING)
