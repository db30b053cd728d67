"""The files that people bring."""

import gzip
import shutil

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

from tests.cli.support import refused, run
from tests.support import assert_close, clustered, counts, expression, loaded, saved, svd_scores

COUNTS = sparse.csr_matrix(counts())
BARCODES, GENES = [f"cell{a}" for a in range(600)], [f"gene{j}" for j in range(200)]
TYPES = ["Gene Expression"] * 190 + ["Antibody Capture"] * 10


def loom(folder):
    import loompy

    layers = {"": COUNTS.T.toarray(), "spliced": np.ones((200, 600))}
    loompy.create(str(folder / "a.loom"), layers, {"Gene": np.array(GENES)}, {"CellID": np.array(BARCODES)})
    return folder / "a.loom"


def h5_10x(folder, *, legacy=False):
    genes = np.array(GENES, "S")
    entries = {name: getattr(COUNTS, name) for name in ("data", "indices", "indptr")}
    entries |= {"shape": [200, 600], "barcodes": np.array(BARCODES, "S")}
    features = {"id": genes, "name": genes, "genome": genes, "feature_type": np.array(TYPES, "S")}
    entries |= (
        {"genes": genes, "gene_names": genes} if legacy else {f"features/{k}": v for k, v in features.items()}
    )
    with h5py.File(folder / "a.h5", "w") as root:
        for name, value in entries.items():
            root[f"{'hg19' if legacy else 'matrix'}/{name}"] = value
    return folder / "a.h5"


def folder_10x(folder, *, legacy=False, prefix=""):
    mmwrite(folder / f"{prefix}matrix.mtx", COUNTS.T)
    (folder / f"{prefix}barcodes.tsv").write_text("\n".join(BARCODES))
    rows = ("\t".join(row[: 3 - legacy]) for row in zip(GENES, GENES, TYPES, strict=True))
    (folder / f"{prefix}{'genes' if legacy else 'features'}.tsv").write_text("\n".join(rows))
    for path in [] if legacy else list(folder.iterdir()):
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    return folder


@pytest.mark.parametrize(
    ("write", "options", "n_genes"),
    [
        (loom, {}, 200),
        (h5_10x, {}, 190),
        (h5_10x, {"legacy": True}, 200),
        (folder_10x, {"prefix": "GSM1_"}, 190),
        (folder_10x, {"legacy": True}, 200),
    ],
)
def test_loom_and_10x(write, options, n_genes, tmp_path, capsys):
    assert run(write(tmp_path, **options), "-o", tmp_path / "out.h5ad", "--no-check-values") == 0
    adata, said = loaded(tmp_path / "out.h5ad"), capsys.readouterr().err
    assert (list(adata.obs_names), list(adata.var_names)) == (BARCODES, GENES[:n_genes])
    assert_close(adata.obsm["X_pca"][:, :3], svd_scores(COUNTS[:, :n_genes], 3))
    assert "raw counts" in said
    assert ("left out: Antibody Capture" in said) == (n_genes < 200)


def test_a_zip_archive_is_named(tmp_path, capsys):
    zipped = shutil.make_archive(tmp_path / "a.zarr", "zip", saved(clustered(), tmp_path / "a.zarr"))
    refused(capsys, tmp_path, "unzip it", zipped, "-o", tmp_path / "out.zarr")


@pytest.mark.mudata
def test_a_mudata_is_named(tmp_path, capsys):
    import mudata

    mudata.MuData({"rna": clustered()}).write(tmp_path / "a.h5mu")
    capsys.readouterr()
    refused(capsys, tmp_path, "is a MuData", tmp_path / "a.h5mu", "-o", tmp_path / "out.h5ad")


@pytest.mark.parametrize("backed", [[], ["--backed"]])
@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
@pytest.mark.parametrize(("kind", "array"), [(np.asarray, "X"), (sparse.csr_matrix, "X/data")])
def test_a_corrupt_chunk_names_the_file(kind, array, suffix, backed, tmp_path, capsys):
    adata, path = clustered(kind(expression())), tmp_path / f"damaged{suffix}"
    if suffix == ".h5ad":
        adata.write_h5ad(path, compression="gzip")
        with h5py.File(path, "r+") as root:
            root[array].id.write_direct_chunk((0,) * root[array].ndim, b"nonsense")
    else:
        files = [each for each in (saved(adata, path) / array).rglob("*") if each.is_file()]
        max(files, key=lambda each: each.stat().st_size).write_bytes(b"nonsense")
    refused(capsys, tmp_path, path.name, path, "-o", path.with_stem("out"), *backed)


@pytest.mark.parametrize("key", ["a\\b", "..", "zarr.json", "k" * 300])
def test_a_key_that_zarr_cannot_store_is_refused(key, tmp_path, capsys):
    path = saved(clustered(), tmp_path / "a.h5ad")
    refused(capsys, tmp_path, "--key-added", path, "-o", tmp_path / "a.zarr", "--key-added", key)
