import tracemalloc

import dask.array as da
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from threadpoolctl import threadpool_limits

from scfdrpca._matrix import gram
from scfdrpca._matrix.arrays import as_source
from scfdrpca._matrix.blocks import as_block
from scfdrpca._matrix.design import Design
from scfdrpca._matrix.prepared import prepare
from scfdrpca._matrix.residuals import Residuals, write_residuals
from scfdrpca._matrix.strips import STRIP, empty_strip
from scfdrpca._matrix.survey import survey
from scfdrpca._matrix.syrk import upper_gram
from scfdrpca._matrix.tall import inner_products, tall_product
from tests.support import assert_close


@numba.njit
def write_strip(residuals, top, count, scores, out):
    write_residuals(residuals, top, count, scores, out)


def all_residuals(residuals, block, scores):
    strip, out = (empty_strip(n, residuals.dtype) for n in (scores.shape[1], block.shape[1]))
    for top in range(0, len(scores), STRIP):
        part = scores[top : top + STRIP]
        strip[: len(part), : part.shape[1]] = part
        write_strip(residuals.of(block), top, len(part), strip, out)
        assert not out[:, block.shape[1] :].any()
        yield out[: len(part), : block.shape[1]].copy()


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_batches", [1, 3, 40])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e6, 1), (0, 1e-40), (0, 1e37)])
def test_residuals_are_those_of_a_dense_regression(store, n_batches, offset, unit):
    rng = np.random.default_rng(0)
    x = (unit * rng.poisson(0.5, (2000, 300)) * rng.uniform(1, 3, (2000, 300))).astype(np.float32)
    x[:, 0] += offset
    batches = np.arange(2000) % n_batches
    design = Design.of(pd.DataFrame({"batch": batches.astype(str)})) if n_batches > 1 else None
    matrix = prepare(survey(as_source(store(x)), design=design), centre=True)
    scores, loadings = rng.normal(size=(1900, 4)), rng.normal(size=(300, 4))

    block = as_block(store(x[100:]), 100, np.arange(300))
    found = np.vstack(list(all_residuals(Residuals(matrix, loadings), block, scores)))
    means = pd.DataFrame(x, dtype=float).groupby(batches).transform("mean").to_numpy()
    assert_close(found, scores @ loadings.T - (x - means)[100:] / matrix.unit, 1e-6)


@pytest.mark.parametrize("n_rows", [1, 2560, 9000])
def test_tall_products_do_not_depend_on_the_threads(n_rows):
    rng = np.random.default_rng(0)
    left, right, small = (rng.normal(size=shape) for shape in [(n_rows, 5), (n_rows, 3), (5, 2)])
    found = []
    for n_threads in (1, 3):
        with threadpool_limits(n_threads):
            found.append(inner_products(left, right))
            assert_close(tall_product(left, small), left @ small, 1e-12)
    assert_close(found[0], left.T @ right, 1e-12)
    assert np.array_equal(*found)


@pytest.mark.parametrize(("dtype", "share"), [(np.float32, 1e-6), (np.float64, 1e-13)])
def test_tiles_of_any_layout_add_up_to_the_upper_triangle(dtype, share):
    x = np.random.default_rng(0).normal(size=(90, 7)).astype(dtype)
    tiles = [x[:1], np.asfortranarray(x[1:30]), x[30::2], x[31::2].astype(float), x[:0]]
    assert_close(upper_gram(tiles, 7, x.dtype), np.triu(x.T.astype(float) @ x), share)
    with pytest.raises(ValueError, match="reshape"):
        upper_gram([x[:, :6]], 7, x.dtype)


@pytest.mark.parametrize("slab_entries", [1, 2**20, 2**24])
def test_the_gram_matrix_holds_each_tile_once(monkeypatch, slab_entries):
    monkeypatch.setattr(gram, "SLAB_ENTRIES", slab_entries)
    x = np.random.default_rng(0).normal(3, size=(20_000, 300))
    matrix = prepare(survey(as_source(x)), centre=True)
    centred = x - x.mean(axis=0)
    assert_close(gram.column_gram(matrix)[0] * matrix.unit**2, centred.T @ centred, 1e-12)


def test_a_chunk_of_many_slabs_adds_up_without_drift(monkeypatch):
    monkeypatch.setattr(gram, "SLAB_ENTRIES", 2**12)
    monkeypatch.setattr(gram, "_TILE_ENTRIES", 2**10)
    x = np.tile(np.random.default_rng(0).normal(size=(20, 10)).astype(np.float32), (50_000, 1))
    matrix = prepare(survey(as_source(da.from_array(x, chunks=-1))), centre=True)
    centred = x - x.mean(axis=0, dtype=float)
    assert_close(gram.column_gram(matrix)[0] * matrix.unit**2, centred.T @ centred, 5e-6)


def test_the_gram_matrix_takes_no_centred_copy_of_a_block():
    x = np.random.default_rng(0).normal(size=(20_000, 300))
    matrix = prepare(survey(as_source(x)), centre=True)
    tracemalloc.start()
    with threadpool_limits(1):
        gram.column_gram(matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
