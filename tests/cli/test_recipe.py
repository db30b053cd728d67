import json

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest

import scfdrpca
from tests.cli.support import refused, run
from tests.pp.support import dense, marked, unequal
from tests.support import assert_close, assert_same_pca, loaded, saved


@pytest.mark.parametrize(
    ("source", "target", "modality"),
    [("a.h5ad", "a.h5ad", "rna"), ("a.zarr", "a.zarr", "atac"), ("a.h5ad", "b.zarr", "protein")],
)
def test_the_output_is_that_of_the_function(source, target, modality, tmp_path, capsys):
    counts = marked()
    counts.layers["mine"], counts.uns["note"], counts.var["highly_variable_nbatches"] = (
        counts.X * 2,
        "mine",
        1,
    )
    path = saved(counts, tmp_path / source)
    assert run(path, "-o", tmp_path / target, "--recipe", modality, "--dtype", "float64", "--json") == 0
    found = loaded(tmp_path / target)
    expected = scfdrpca.pp.recipe_fdr(counts, modality=modality, dtype="float64", copy=True)
    assert_same_pca(found, expected)
    assert found.obsm["X_pca"].dtype == np.float64
    assert_close(dense(found.X), dense(expected.X))
    np.testing.assert_array_equal(dense(found.layers["counts"]), dense(counts.X))
    np.testing.assert_array_equal(dense(found.layers["mine"]), 2 * dense(counts.X))
    pd.testing.assert_frame_equal(found.obs, expected.obs, check_index_type=False)
    assert (set(found.var), set(found.uns)) == (set(expected.var), set(expected.uns))
    assert json.loads(capsys.readouterr().out)["n_genes"] == expected.var["highly_variable"].sum()


def test_later_runs_on_the_output(tmp_path):
    path = saved(unequal(), tmp_path / "a.h5ad")
    assert run(path, "-o", path, "--recipe", "rna", "--depth", 100) == 0
    first = loaded(path)
    assert first.uns["recipe_fdr"]["depth"] == 100
    assert run(path, "-o", path, "--alpha", 0.2, "--scale", "noise") == 0
    assert_same_pca(loaded(path), scfdrpca.tl.fdr_pca(first, scale="noise", copy=True))
    for flags in ([], ["--backed"]):
        assert run(path, "-o", path, "--recipe", "rna", *flags) == 0
        assert_same_pca(loaded(path), scfdrpca.pp.recipe_fdr(unequal(), copy=True))
        np.testing.assert_array_equal(dense(loaded(path).X), dense(first.X))


def test_a_new_mask_clears_what_described_the_earlier_one(tmp_path):
    path = saved(scfdrpca.pp.recipe_fdr(unequal(), copy=True), tmp_path / "a.h5ad")
    assert run(path, "-o", path, "--recipe", "protein") == 0
    assert "hvg" not in loaded(path).uns
    assert "dispersions_norm" not in loaded(path).var


def test_a_stored_layer_of_counts_is_compared(tmp_path, capsys):
    counts, out = marked(), tmp_path / "out.h5ad"
    counts.layers["counts"] = counts.X * 2
    path = saved(counts, tmp_path / "a.h5ad")
    refused(capsys, tmp_path, "differs", path, "-o", out, "--recipe", "rna")
    counts.layers["counts"] = counts.X.copy()
    assert run(saved(counts, path), "-o", out, "--recipe", "rna", "--n-top-genes", 150) == 0
    assert capsys.readouterr().out.startswith("Took 150 of 700 features. Kept")
    np.testing.assert_array_equal(dense(ad.read_h5ad(out).layers["counts"]), dense(counts.X))


def test_an_hdf5_link_to_the_counts_is_not_left_to_lead_elsewhere(tmp_path, capsys):
    path = saved(marked(), tmp_path / "a.h5ad")
    with h5py.File(path, "r+") as file:
        file["layers/counts"] = h5py.SoftLink("/X")
    refused(capsys, tmp_path, "is a link to X", path, "-o", path, "--recipe", "rna")


def test_a_symbolic_link_to_the_counts_becomes_the_counts(tmp_path):
    path = saved(marked(), tmp_path / "a.zarr")
    (path / "layers" / "mine").symlink_to("../X")
    assert run(path, "-o", path, "--recipe", "rna") == 0
    np.testing.assert_array_equal(dense(loaded(path).layers["mine"]), dense(marked().X))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--recipe rna --obsm X_pca", "cannot go with --obsm"),
        ("--recipe rna --cluster-table t.csv", "Add --clusters"),
        ("--recipe rna --clusters --cluster-table t.png", "ends in .csv"),
        ("--recipe rna --clusters --plot t.png --marker-plot t.png", "would overwrite"),
        ("--recipe rna --raw", "has no raw"),
        ("--n-top-genes 100", "Add --recipe"),
    ],
)
def test_flags_that_do_not_go_together(flags, message, tmp_path, capsys):
    refused(
        capsys,
        tmp_path,
        message,
        saved(marked(), tmp_path / "a.h5ad"),
        "-o",
        tmp_path / "b.h5ad",
        *flags.split(),
    )


@pytest.mark.parametrize("flags", ["--layer umis", "--layer umis --backed", "--raw"])
def test_counts_in_a_layer_or_in_raw(flags, tmp_path, capsys):
    counts = unequal()
    adata = counts.copy()
    adata.layers["umis"], adata.raw = counts.X, counts
    adata.X = scfdrpca.pp.normalize_depth(counts, copy=True).X
    path, out = saved(adata, tmp_path / "a.h5ad"), tmp_path / "b.h5ad"
    refused(capsys, tmp_path, "look log-transformed", path, "-o", out, "--recipe", "rna")
    refused(capsys, tmp_path, "another OUT", path, "-o", path, "--recipe", "rna", "--raw")
    assert run(path, "-o", out, "--recipe", "rna", *flags.split()) == 0
    assert_same_pca(loaded(out), scfdrpca.pp.recipe_fdr(counts, copy=True))
    if "layer" in flags:
        np.testing.assert_array_equal(dense(loaded(out).X), dense(adata.X))


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_backed_counts_stay_as_they_are(suffix, tmp_path):
    counts = unequal()
    path = saved(counts, tmp_path / f"a{suffix}")
    assert run(path, "-o", path, "--recipe", "rna", "--backed") == 0
    assert_same_pca(loaded(path), scfdrpca.pp.recipe_fdr(counts, copy=True))
    np.testing.assert_array_equal(dense(loaded(path).X), dense(counts.X))
    assert "counts" not in loaded(path).layers


@pytest.mark.parametrize(("source", "target"), [("a.h5ad", "a.h5ad"), ("a.h5ad", "b.zarr")])
def test_the_command_goes_all_the_way(source, target, tmp_path, capsys):
    counts = unequal()
    counts.var["allowed"] = np.arange(700) % 7 > 0
    files = {"--cluster-table": "t.tsv", "--cluster-plot": "tree.png", "--marker-plot": "dots.pdf"}
    flags = [each for flag, name in files.items() for each in (flag, tmp_path / name)]
    flags += ["--recipe", "rna", "--clusters", "--mask-var", "allowed", "--json"]
    assert run(saved(counts, tmp_path / source), "-o", tmp_path / target, *flags) == 0
    assert json.loads(capsys.readouterr().out)["n_clusters"] == 4
    expected = scfdrpca.tl.clusters(scfdrpca.pp.recipe_fdr(counts, mask_var="allowed", copy=True), copy=True)
    found = loaded(tmp_path / target)
    assert list(found.obs["fdr_clusters"].cat.categories) == ["0", "1", "2", "3"]
    assert list(found.obs["fdr_clusters"]) == list(expected.obs["fdr_clusters"])
    table = pd.read_csv(tmp_path / "t.tsv", sep="\t")
    assert table["markers"].tolist() == scfdrpca.get.clusters(expected)["markers"].tolist()
    assert all((tmp_path / name).stat().st_size for name in files.values())
    assert run(tmp_path / target, "-o", tmp_path / target, *flags) == 0


def test_the_clusters_can_take_another_name(tmp_path, capsys):
    counts = unequal()
    counts.obs["fdr_clusters"] = "mine"
    source = saved(counts, tmp_path / "a.h5ad")
    flags = ["--recipe", "rna", "--clusters", "--cluster-table", tmp_path / "t.csv"]
    assert run(source, "-o", source, *flags) != 0
    assert "Pass another name as --cluster-key" in capsys.readouterr().err
    assert run(source, "-o", source, *flags, "--cluster-key", "again") == 0
    assert loaded(source).obs[["fdr_clusters", "again"]].nunique().tolist() == [1, 4]
    assert len(pd.read_csv(tmp_path / "t.csv")) == 4


@pytest.mark.parametrize("flags", [[], ["--raw"]])
def test_the_new_matrices_keep_the_inputs_compression(flags, tmp_path):
    counts = unequal()
    counts.raw = counts
    counts.write_h5ad(tmp_path / "a.h5ad", compression="gzip")
    assert run(tmp_path / "a.h5ad", "-o", tmp_path / "b.h5ad", "--recipe", "rna", *flags) == 0
    with h5py.File(tmp_path / "b.h5ad") as root:
        assert [root[name].compression for name in ("X/data", "layers/counts/data")] == ["gzip"] * 2
