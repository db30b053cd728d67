import shutil
import threading
from functools import partial

import anndata as ad
import dask.array as da
import h5py
import numpy as np
import pytest
import zarr
from scipy import sparse

import scfdrpca
from scfdrpca._matrix import Matrix, sources
from tests.support import (
    assert_close,
    assert_same_pca,
    clustered,
    expression,
    fitted,
    no_doubts,
    peak_bytes,
    result,
    saved,
    untouched,
)

X = expression()
MASK = np.arange(200) % 7 > 0


def csr_chunks(x, rows=70):
    return da.from_array(x, chunks=(rows, -1)).map_blocks(
        sparse.csr_matrix, meta=sparse.csr_matrix(x[:0, :0])
    )


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("solver", ["auto", "arpack"])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_backed(kind, solver, tmp_path):
    path = saved(clustered(kind(X)), tmp_path / "a.h5ad")
    before, options = path.read_bytes(), {"mask_var": MASK, "svd_solver": solver}
    adata = fitted(ad.read_h5ad(path, backed="r"), **options)
    assert_same_pca(adata, fitted(X, **options))
    assert adata.isbacked
    assert path.read_bytes() == before


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
def test_lazy_zarr(kind, tmp_path):
    adata = clustered(kind(X))
    adata.var["highly_variable"] = MASK
    lazy = ad.experimental.read_lazy(saved(adata, tmp_path / "a.zarr"))
    assert_same_pca(fitted(lazy), fitted(adata))
    assert isinstance(lazy.X, da.Array)
    assert len(scfdrpca.tl.calibrate(lazy, "type", n_draws=1, alphas=[0.1])) == 1

    stored = ad.experimental.read_lazy(saved(adata, tmp_path / "b.zarr"))
    assert scfdrpca.get.components(stored).equals(scfdrpca.get.components(adata))
    scfdrpca.tl.reselect(stored, 0.3)
    assert_same_pca(stored, fitted(adata, 0.3))


@pytest.mark.parametrize("shape", [(600, 200), (200, 600)])
@pytest.mark.parametrize(
    "chunked",
    [
        csr_chunks,
        partial(da.from_array, chunks=(7, -1)),
        partial(da.from_array, chunks=(90, 64)),
        lambda x: da.from_array(x, chunks=((1, 0, len(x) - 1, 0), -1)),
    ],
)
def test_dask(chunked, shape):
    x = expression(*shape)
    assert_same_pca(fitted(chunked(x)), fitted(x))


def test_sparse_chunks_that_split_genes_are_refused():
    adata = clustered(da.from_array(X, chunks=(-1, 50)).map_blocks(sparse.csc_matrix))
    with untouched(adata), pytest.raises(ValueError, match="rechunk"):
        fitted(adata)


@pytest.mark.parametrize(
    ("options", "passes"),
    [
        ({}, 3),
        ({"noise": "equal"}, 3),
        ({"scale": "noise", "covariates": "depth", "mask_var": MASK}, 3),
        ({"zero_center": False, "side": "cells", "alpha": 0.4}, 3),
        ({"min_comps": 20}, 3),
        ({"min_comps": 90}, 3),
    ],
)
@pytest.mark.parametrize("chunked", [csr_chunks, partial(da.from_array, chunks=(50, -1))])
def test_the_noise_pass_takes_the_scores_along(chunked, options, passes):
    x = np.column_stack([np.ones(len(X), X.dtype), X[:, 1:-1], X[:, 3]])  # A constant gene, and a copy.
    reads = []

    def read(chunk):
        reads.append(chunk.shape[0])
        return chunk

    adata = clustered(chunked(x).map_blocks(read, meta=chunked(x)._meta))
    adata.obs["depth"] = x.sum(axis=1)
    with no_doubts():
        fitted(adata, **options)
    assert sum(reads) == passes * len(x)

    design = np.column_stack([np.ones(len(x)), x.sum(axis=1)])[:, : 1 + ("covariates" in options)]
    residuals = x - options.get("zero_center", True) * design @ np.linalg.lstsq(design, x, rcond=None)[0]
    assert_close(adata.obsm["X_pca"], residuals @ adata.varm["PCs"], 1e-5)


@pytest.mark.parametrize("shape", [(60_000, 1000), (1000, 60_000)])
@pytest.mark.usefixtures("size")
def test_a_sparse_matrix_is_never_dense(shape):
    x = sparse.random(
        *shape, density=0.005, format="csr", dtype=np.float32, random_state=np.random.default_rng(0)
    )
    result(x, rank=3)  # Compiling takes memory too.
    peak = peak_bytes(lambda: result(x, rank=3))
    assert peak < 4 * shape[0] * shape[1]


def test_a_lazy_store_that_was_changed(tmp_path):
    lazy = ad.experimental.read_lazy(saved(clustered(), tmp_path / "a.zarr"))
    lazy.X = lazy.X.map_blocks(lambda rows: rows * 2, meta=lazy.X._meta)
    assert_same_pca(fitted(lazy), fitted(2 * X))


@pytest.fixture
def _three_workers(small_blocks, monkeypatch):
    monkeypatch.setattr(sources, "thread_count", lambda: 3)


@pytest.mark.usefixtures("_three_workers")
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("suffix", [".zarr", ".zip", ".h5ad"])
def test_workers_read_zarr_but_not_hdf5(suffix, kind, tmp_path, monkeypatch):
    adata, path = clustered(kind(X)), tmp_path / f"a{suffix}"
    if suffix == ".zip":
        shutil.make_archive(path.with_suffix(""), "zip", saved(adata, tmp_path / "a.zarr"))
        node = zarr.open_group(zarr.storage.ZipStore(path, mode="r"), mode="r")["X"]
    else:
        node = (h5py.File if suffix == ".h5ad" else zarr.open_group)(saved(adata, path), mode="r")["X"]
    stored = ad.AnnData(node if kind is np.asarray else ad.io.sparse_dataset(node))
    source, readers = type(Matrix.of(stored.X).source), set()
    read = source.read
    with monkeypatch.context() as patch:
        patch.setattr(source, "read", lambda *rows: readers.add(threading.get_ident()) or read(*rows))
        fitted(stored)
    assert_same_pca(stored, fitted(X))
    assert (threading.get_ident() in readers) == (suffix == ".h5ad")


@pytest.mark.usefixtures("_three_workers")
@pytest.mark.parametrize(
    "read",
    [ad.experimental.read_lazy, lambda path: ad.AnnData(ad.io.sparse_dataset(zarr.open_group(path)["X"]))],
)
def test_a_damaged_store_is_called_so(read, tmp_path):
    adata = read(path := saved(clustered(), tmp_path / "a.zarr"))
    for chunk in (path / "X" / "data").rglob("0"):
        chunk.write_bytes(chunk.read_bytes()[:-50])
    with pytest.raises(OSError, match=r"seems damaged"):
        fitted(adata)
    assert not adata.obsm


@pytest.mark.parametrize("chunks", [(100, -1), (100, 50)])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: da.ma.masked_greater(x, 2), "mask"),
        (lambda x: x.map_blocks(lambda block: block[1:], meta=x._meta), "declares"),
        (lambda x: x.map_blocks(lambda block: block[:, 1:], meta=x._meta), "declares"),
    ],
)
def test_dask_blocks_are_checked(spoil, message, chunks):
    adata = clustered(da.from_array(X, chunks=chunks))
    adata.X = spoil(adata.X)
    with untouched(adata), pytest.raises(ValueError, match=message):
        fitted(adata)
