"""The recipe on counts that stay on disk, or on a cluster."""

import os
import sys

import anndata as ad
import dask.array as da
import numpy as np
import psutil
import pytest
import scanpy as sc
import zarr
from distributed import Client, LocalCluster

import scfdrpca
from scfdrpca import _progress
from scfdrpca._matrix.sources import SparseSource
from scfdrpca.pp import recipe_fdr
from tests.pp.support import unequal
from tests.support import assert_close, assert_same_pca, peak_bytes, saved, untouched

OPTIONS = {"batch_key": "batch", "max_cells": 400}


def study():
    adata = unequal()
    adata.obs["batch"] = np.arange(adata.n_obs) % 3
    return adata


@pytest.fixture(scope="module")
def expected():
    return recipe_fdr(study(), copy=True, **OPTIONS)


@pytest.fixture
def reads(monkeypatch):
    """The number of rows in each read from a file, which is cut into many blocks."""
    sizes = []
    read = SparseSource.read

    def counted(self, start, stop):
        if self.is_in_file:
            sizes.append(stop - start)
        return read(self, start, stop)

    monkeypatch.setattr(SparseSource, "read", counted)
    monkeypatch.setattr("scfdrpca._matrix.sources._SPARSE_ENTRIES", 2**12)
    return sizes


def opened(adata, path):
    saved(adata, path)
    if path.suffix == ".h5ad":
        return ad.read_h5ad(path, backed="r")
    x = ad.io.sparse_dataset(zarr.open_group(path, mode="r")["X"])
    return ad.AnnData(x, obs=adata.obs, var=adata.var)


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_a_file_gives_the_same_and_all_tools_go_on(name, expected, reads, tmp_path):
    adata = opened(study(), tmp_path / name)
    recipe_fdr(adata, **OPTIONS)
    np.testing.assert_array_equal(adata.var["highly_variable"], expected.var["highly_variable"])
    assert_same_pca(adata, expected)

    loaded = expected.copy()
    for each in (adata, loaded):
        sc.pp.neighbors(each, method="gauss", transformer="sklearn")
        each.obs["pieces"] = (each.obs["type"] * 2 + np.arange(600) % 2).astype(str)
        scfdrpca.tl.distinct_clusters(each, "pieces")
        scfdrpca.tl.significant_genes(each)
    assert adata.obs["pieces_distinct"].nunique() == 4
    assert scfdrpca.get.cluster_markers(adata, "pieces")["gene"].equals(
        scfdrpca.get.cluster_markers(loaded, "pieces")["gene"]
    )
    assert_close(*(np.nan_to_num(each.varm["fdr_pca_zscores"]) for each in (adata, loaded)), 1e-3)
    query = opened(study(), tmp_path / f"query_{name}")
    scfdrpca.tl.project(query, adata)
    assert_close(query.obsm["X_pca"], expected.obsm["X_pca"])
    assert max(reads) < 100


@pytest.mark.parametrize("has_copies", [False, True])
def test_a_file_is_read_five_times_and_once_more_for_copies(has_copies, reads, tmp_path):
    counts = study()
    counts = counts[[0, *range(600)]].copy() if has_copies else counts
    counts.obs_names_make_unique()
    adata = opened(counts, tmp_path / "a.h5ad")
    recipe_fdr(adata, **OPTIONS)
    assert sum(reads) == (5 + has_copies) * adata.n_obs
    assert_same_pca(adata, recipe_fdr(counts, copy=True, **OPTIONS))


def test_the_matrix_is_never_held(monkeypatch, tmp_path):
    monkeypatch.setattr("scfdrpca._matrix.sources._SPARSE_ENTRIES", 2**15)
    counts = unequal(sizes=(7000,) * 4)
    adata = opened(counts, tmp_path / "a.h5ad")
    assert peak_bytes(lambda: recipe_fdr(adata, max_cells=400)) < 8 * counts.X.nnz / 2


@pytest.mark.parametrize("passes_done", range(5))
def test_an_interrupt_in_any_pass_changes_nothing(passes_done, reads, monkeypatch, tmp_path):
    adata = opened(study(), tmp_path / "a.h5ad")
    before = (tmp_path / "a.h5ad").read_bytes()
    read = SparseSource.read

    def interrupted(self, start, stop):
        if sum(reads) > (passes_done + 0.5) * adata.n_obs:
            raise KeyboardInterrupt
        return read(self, start, stop)

    monkeypatch.setattr(SparseSource, "read", interrupted)
    with untouched(adata), pytest.raises(KeyboardInterrupt):
        recipe_fdr(adata, **OPTIONS)
    assert (list(adata.obs), list(adata.var)) == (["type", "batch"], ["marks"])
    assert (tmp_path / "a.h5ad").read_bytes() == before


def test_a_long_run_names_each_step(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(_progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    recipe_fdr(opened(study(), tmp_path / "a.h5ad"), **OPTIONS)
    shown = capsys.readouterr().err
    assert all(f"recipe_fdr: {step}" in shown for step in ("counting", "sampling", "covariance", "noise"))


def test_a_cluster_of_processes_survives_the_death_of_a_worker(expected, tmp_path):
    readers = tmp_path / "readers"
    killed = tmp_path / "killed"

    def read(chunk, block_id=None):
        """Kill this worker amid the covariance pass, which is the fourth."""
        if block_id[0] == 2:
            with readers.open("a") as file:
                file.write(f"{os.getpid()}\n")
            if len(readers.read_text().split()) == 4:
                killed.touch()
                psutil.Process().kill()
        return chunk

    adata = study()
    x = da.from_array(adata.X, (100, -1), asarray=False)
    adata.X = x.map_blocks(read, meta=x._meta)
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(processes=True, n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster):
        recipe_fdr(adata, **OPTIONS)
    assert killed.exists()
    assert str(os.getpid()) not in readers.read_text().split()
    assert isinstance(adata.X, da.Array)
    np.testing.assert_array_equal(adata.var["highly_variable"], expected.var["highly_variable"])
    assert_same_pca(adata, expected)
