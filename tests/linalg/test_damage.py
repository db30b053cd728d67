"""A sparse matrix with broken indices is refused before anything follows them."""

import anndata as ad
import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import sparse

import scfdrpca
from tests.support import assert_same_pca, clustered, expression, fitted, saved, untouched

X = expression()


def damaged(kind, fault):
    x = kind(X)
    if fault == "counted from 1":
        x.indices += 1
    elif fault == "past 2**32":
        x.indices, x.indptr = x.indices.astype(np.int64), x.indptr.astype(np.int64)
        x.indices[50] += 2**32
    elif fault == "a lost chunk":
        x.indices[1000:1500] = 0
    elif fault == "a short lost chunk":
        x.indices[-3:] = 0
    elif fault == "pointers":
        x.indptr[10] = 10**8
    else:
        x.indices[50] = fault
    return x


FAULTS = ["counted from 1", 10**8, -1, "past 2**32", "a lost chunk", "a short lost chunk", "pointers"]
each_fault = pytest.mark.parametrize("fault", FAULTS)
each_kind = pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_matrix])


@each_fault
@each_kind
@pytest.mark.parametrize("place", ["memory", "backed", "dask"])
def test_the_tool_refuses(place, kind, fault, tmp_path):
    x = damaged(kind, fault)
    if place == "dask":
        x = da.from_delayed(dask.delayed(lambda: damaged(kind, fault))(), X.shape, meta=kind(X[:0, :0]))
    adata = clustered(x)
    if place == "backed":
        adata = ad.read_h5ad(saved(adata, tmp_path / "a.h5ad"), backed="r")
    with untouched(adata), pytest.raises((ValueError, OSError), match="damaged"):
        fitted(adata, mask_var=np.arange(200) > 4)


@each_fault
@each_kind
@pytest.mark.parametrize(
    "call", [scfdrpca.select_subspace, scfdrpca.simulate.shuffle_genes, lambda x: scfdrpca.FDRPCA().fit(x)]
)
def test_so_do_the_functions_for_plain_matrices(call, kind, fault):
    with pytest.raises(ValueError, match="damaged"):
        call(damaged(kind, fault))


@pytest.mark.parametrize("read", [ad.read_zarr, ad.experimental.read_lazy])
def test_a_zarr_store_that_has_lost_a_chunk(read, tmp_path):
    path = saved(clustered(), tmp_path / "a.zarr")
    group = zarr.open_group(path, mode="r+", use_consolidated=False)["X"]
    group.create_array("indices", data=group["indices"][:], chunks=(2000,), overwrite=True)
    zarr.consolidate_metadata(path)
    next((path / "X" / "indices").rglob("3")).unlink()
    with pytest.raises(ValueError, match=r"damaged.*lost a chunk"):
        fitted(read(path))


def test_one_repeat_of_the_first_column_is_no_damage():
    x = sparse.csr_array(X)
    row = np.flatnonzero(X[:, 0])[0]
    first, indptr = x.indptr[row], x.indptr + (np.arange(601) > row)
    x.data[first] /= 2
    split = sparse.csr_array(
        (np.insert(x.data, first, x.data[first]), np.insert(x.indices, first, 0), indptr)
    )
    assert_same_pca(fitted(split), fitted(X))
