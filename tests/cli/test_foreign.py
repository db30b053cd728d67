"""Loom and 10x files as other tools and GEO leave them."""

import gzip
import os
import re
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import mmwrite

from scfdrpca._cli import foreign
from tests.cli.support import refused, run
from tests.support import counts, loaded

COUNTS = counts(60, 30)
BARCODES = [f"cell{a}-1" for a in range(60)]
IDS, SYMBOLS = [f"ENSG{j}" for j in range(30)], ["NA", "007", *(f"gene{j}" for j in range(28))]


def geo(folder, names="matrix.mtx barcodes.tsv features.tsv", *, columns=3, x=COUNTS.T):
    matrix, barcodes, features = names.split()
    with (gzip.open if matrix.endswith(".gz") else open)(folder / matrix, "wb") as file:
        mmwrite(file, sparse.coo_array(x))
    rows = [(*pair, "Gene Expression")[:columns] for pair in zip(IDS, SYMBOLS, strict=True)]
    for name, lines in {barcodes: BARCODES, features: map("\t".join, rows)}.items():
        text = "".join(f"{line}\n" for line in lines).encode()
        (folder / name).write_bytes(gzip.compress(text) if name.endswith(".gz") else text)
    return folder


def converted(source, folder, *flags, suffix=".h5ad"):
    assert run(source, "-o", folder / f"out{suffix}", "--no-check-values", *flags) == 0
    return loaded(folder / f"out{suffix}")


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        ("matrix.mtx.gz barcodes.tsv.gz genes.tsv.gz", 2),
        ("GSM1_a_matrix.mtx.gz GSM1_a_barcodes.tsv GSM1_a_features.tsv.gz", 2),
        ("GSM1.matrix.mtx GSM1.barcodes.tsv.gz GSM1.genes.tsv", 1),
        ("matrix.mtx barcodes.tsv features.tsv", 3),
        ("GSM1_a[1].mtx.gz GSM1_barcodes_a[1].txt.gz GSE9_features.tsv.gz", 3),
    ],
)
def test_a_folder_from_geo(names, columns, tmp_path):
    geo(tmp_path, names, columns=columns)
    for name in names.split():
        (tmp_path / f"._{name}").write_bytes(b"\0\5\26\7")
    adata = converted(tmp_path, tmp_path)
    np.testing.assert_array_equal(adata.X.toarray(), COUNTS)
    assert (list(adata.obs_names), list(adata.var_names)) == (BARCODES, IDS if columns == 1 else SYMBOLS)
    assert list(adata.var.get("gene_ids", IDS)) == IDS


def test_one_of_several_samples_is_named_by_its_matrix(tmp_path, capsys):
    geo(tmp_path, "a_matrix.mtx a_barcodes.tsv features.tsv")
    geo(tmp_path, "b_matrix.mtx b_barcodes.tsv features.tsv", x=2 * COUNTS.T)
    refused(capsys, tmp_path, "'a_matrix.mtx', 'b_matrix.mtx'", tmp_path, "-o", tmp_path / "out.h5ad")
    np.testing.assert_array_equal(converted(tmp_path / "b_matrix.mtx", tmp_path).X.toarray(), 2 * COUNTS)
    capsys.readouterr()
    (tmp_path / "b_barcodes.tsv").unlink()
    refused(capsys, tmp_path, "no barcodes.tsv", tmp_path / "b_matrix.mtx", "-o", tmp_path / "out.h5ad")


@pytest.mark.parametrize("name", ["matrix.mtx", "barcodes.tsv", "features.tsv"])
@pytest.mark.parametrize("fault", ["missing", "empty", "cut"])
def test_a_faulty_file_is_named(fault, name, tmp_path, capsys):
    path = geo(tmp_path) / name
    path.unlink() if fault == "missing" else os.truncate(path, 0 if fault == "empty" else 200)
    message = f"no {name}" if fault == "missing" else str(path)
    refused(capsys, tmp_path, message, tmp_path, "-o", tmp_path / "out.h5ad")


def test_the_lists_of_names_tell_that_the_cells_are_rows(tmp_path):
    np.testing.assert_array_equal(converted(geo(tmp_path, x=COUNTS), tmp_path).X.toarray(), COUNTS)


def test_a_folder_from_kb_python(tmp_path):
    geo(tmp_path, "cells_x_genes.mtx cells_x_genes.barcodes.txt cells_x_genes.genes.txt", columns=1, x=COUNTS)
    (tmp_path / "cells_x_genes.genes.names.txt").write_text("\n".join(SYMBOLS))
    adata = converted(tmp_path, tmp_path)
    np.testing.assert_array_equal(adata.X.toarray(), COUNTS)
    assert (list(adata.obs_names), list(adata.var_names), list(adata.var["gene_ids"])) == (
        BARCODES,
        SYMBOLS,
        IDS,
    )


def test_cellbenders_own_groups_are_no_genomes(tmp_path):
    x = sparse.csr_matrix(COUNTS)
    entries = {name: getattr(x, name) for name in ("data", "indices", "indptr")} | {"shape": x.shape[::-1]}
    entries |= {"genes": IDS, "gene_names": SYMBOLS, "barcodes": BARCODES}
    with h5py.File(tmp_path / "a.h5", "w") as root:
        for name, value in entries.items():
            root[f"matrix_v2/{name}"] = np.array(value, "S") if isinstance(value, list) else value
        root["droplet_latents/cell_probability"] = np.ones(60)
        root["metadata/barcodes_analyzed"] = np.array(BARCODES, "S")
    np.testing.assert_array_equal(converted(tmp_path / "a.h5", tmp_path).X.toarray(), COUNTS)


def test_a_header_is_named(tmp_path, capsys):
    (geo(tmp_path) / "barcodes.tsv").write_text("\n".join(["x", *BARCODES]))
    refused(capsys, tmp_path, "Remove its header line", tmp_path, "-o", tmp_path / "out.h5ad")


@pytest.mark.parametrize("separator", ",; ")
def test_features_without_tabs_are_named(separator, tmp_path, capsys):
    path = geo(tmp_path, columns=2) / "features.tsv"
    path.write_text(path.read_text().replace("\t", separator))
    refused(capsys, tmp_path, "with tabs", tmp_path, "-o", tmp_path / "out.h5ad")


def test_stray_spaces_and_windows_line_ends_drop_no_gene(tmp_path):
    path = geo(tmp_path) / "features.tsv"
    path.write_text(path.read_text().replace("\n", " \n", 1), encoding="utf-8-sig", newline="\r\n")
    assert list(converted(tmp_path, tmp_path).var["gene_ids"]) == IDS


@pytest.mark.parametrize("first_mouse_cell", [0, 20])
def test_two_genomes_are_joined_by_barcode(first_mouse_cell, tmp_path, capsys):
    expected = COUNTS.copy()
    expected[:first_mouse_cell, 12:] = 0
    with h5py.File(tmp_path / "a.h5", "w") as root:
        for genome, cells, genes in (
            ("hg19", np.s_[:], np.s_[:12]),
            ("mm10", np.s_[first_mouse_cell:], np.s_[12:]),
        ):
            x, names = sparse.csr_matrix(COUNTS[cells, genes]), np.array(IDS[genes], "S")
            entries = {name: getattr(x, name) for name in ("data", "indices", "indptr")}
            entries |= {"genes": names, "gene_names": names, "barcodes": np.array(BARCODES[cells], "S")}
            for name, value in {**entries, "shape": x.shape[::-1]}.items():
                root[f"{genome}/{name}"] = value
    adata = converted(tmp_path / "a.h5", tmp_path)
    np.testing.assert_array_equal(adata[BARCODES, IDS].X.toarray(), expected)
    assert list(adata.var["genome"]) == ["hg19"] * 12 + ["mm10"] * 18
    assert ("gets zeros" in capsys.readouterr().err) == (first_mouse_cell > 0)


def loom_from_r(path):
    with h5py.File(path, "w") as root:
        root.create_dataset("matrix", data=COUNTS.T.astype(float), chunks=(8, 8))
        root["layers/spliced"] = 2 * COUNTS.T
        root["row_attrs/Gene"], root["col_attrs/CellID"] = np.array(SYMBOLS, "S"), BARCODES
        root["col_attrs/type"] = np.array([b"&#945; cell", "β cell".encode()] * 30)
        root["col_attrs/Embedding"] = np.rec.fromarrays([np.arange(60.0), np.ones(60)], names="_X,_Y")
        root["row_attrs/loadings"] = np.eye(30, 2)
        root["col_graphs/KNN/a"], root.attrs["title"] = np.arange(3), "Islets"
        root.create_group("row_graphs")
    return path


@pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
def test_a_loom_file_from_r(suffix, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(foreign, "_BLOCK_ENTRIES", 500)
    adata = converted(loom_from_r(tmp_path / "a.loom"), tmp_path, suffix=suffix)
    np.testing.assert_array_equal(adata.X.toarray(), COUNTS)
    np.testing.assert_array_equal(adata.layers["spliced"].toarray(), 2 * COUNTS)
    np.testing.assert_array_equal(adata.varm["loadings"], np.eye(30, 2))
    assert (list(adata.obs_names), list(adata.var_names)) == (BARCODES, SYMBOLS)
    assert list(adata.obs["type"]) == ["α cell", "β cell"] * 30
    assert list(adata.obsm["Embedding"]["_X"]) == list(range(60))
    assert "left out: col_graphs/KNN, attrs/title." in capsys.readouterr().err


def test_a_loom_attribute_of_another_length_is_named(tmp_path, capsys):
    with h5py.File(loom_from_r(tmp_path / "a.loom"), "r+") as root:
        root["col_attrs/depth"] = np.arange(59)
    refused(capsys, tmp_path, "col_attrs/depth", tmp_path / "a.loom", "-o", tmp_path / "out.h5ad")


@pytest.mark.parametrize(
    ("name", "flags", "shape"),
    [
        ("written_by_r.loom", [], (100, 50)),
        ("two_genomes.h5", [], (12, 686)),
        ("from_seurat.h5ad", ["--mask-var", "vst.variable"], (80, 20)),
    ],
)
def test_files_that_other_tools_wrote(name, flags, shape, real_data, tmp_path):
    source = Path(os.environ[real_data.VARIABLE], "foreign", name)
    adata = converted(source, tmp_path, "--min-comps", 2, *flags)
    assert (adata.shape, adata.obsm["X_pca"].shape) == (shape, (shape[0], 2))


def test_a_lone_matrix_does_not_take_another_samples_barcodes(tmp_path, capsys):
    geo(tmp_path, "s1_matrix.mtx s2_barcodes.tsv features.tsv")
    refused(capsys, tmp_path, "no barcodes.tsv", tmp_path / "s1_matrix.mtx", "-o", tmp_path / "out.h5ad")


def test_samples_that_differ_in_a_sign(tmp_path):
    for sign, times in {"+": 1, "-": 2}.items():
        geo(
            tmp_path,
            f"CD45{sign}_matrix.mtx CD45{sign}_barcodes.tsv CD45{sign}_genes.tsv",
            x=times * COUNTS.T,
        )
    (tmp_path / "CD45-_barcodes.tsv").write_text("".join(f"neg{name}\n" for name in BARCODES))
    assert converted(tmp_path / "CD45+_matrix.mtx", tmp_path).obs_names[0] == BARCODES[0]
    assert converted(tmp_path / "CD45-_matrix.mtx", tmp_path).obs_names[0] == f"neg{BARCODES[0]}"


def test_starsolos_second_matrix(tmp_path):
    geo(geo(tmp_path), "UniqueAndMult-EM.mtx barcodes.tsv features.tsv", x=1.5 * COUNTS.T)
    np.testing.assert_array_equal(
        converted(tmp_path / "UniqueAndMult-EM.mtx", tmp_path).X.toarray(), 1.5 * COUNTS
    )


def test_peaks_from_cell_ranger_atac(tmp_path):
    (geo(tmp_path) / "features.tsv").unlink()
    (tmp_path / "peaks.bed").write_text("# id=x\n" + "".join(f"chr1\t{j}00\t{j}50\n" for j in range(1, 31)))
    assert converted(tmp_path, tmp_path, "--recipe", "atac").var_names[0] == "chr1:100-150"


def test_a_recipe_takes_its_own_features_of_a_mixed_folder(tmp_path, capsys):
    kinds = ["Gene Expression"] * 18 + ["Antibody Capture"] * 12
    lines = map("\t".join, zip(IDS, SYMBOLS, kinds, strict=True))
    (geo(tmp_path) / "features.tsv").write_text("\n".join(lines))
    adata = converted(tmp_path, tmp_path, "--recipe", "protein")
    assert list(adata.var["highly_variable"]) == [False] * 18 + [True] * 12
    capsys.readouterr()
    refused(
        capsys,
        tmp_path,
        "no feature of the modality",
        tmp_path,
        "-o",
        tmp_path / "b.h5ad",
        "--recipe",
        "atac",
    )


@pytest.mark.parametrize("kind", ["table", "Parse"])
def test_the_lines_that_convert_other_formats_work(kind, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if kind == "table":
        pd.DataFrame(COUNTS.T, IDS, BARCODES).to_csv(source := tmp_path / "counts.csv")
    else:
        mmwrite((source := tmp_path) / "count_matrix.mtx", sparse.coo_array(COUNTS))
        pd.DataFrame({"bc_wells": BARCODES, "sample": "a"}).to_csv("cell_metadata.csv", index=False)
        pd.DataFrame({"gene_id": IDS, "genome": "hg38"}).to_csv("all_genes.csv", index=False)
    assert run(source, "-o", "out.h5ad") == 1
    code = re.search(r"Python: (.*write_h5ad\('counts.h5ad'\))", capsys.readouterr().err)[1]
    with ad.settings.override(allow_write_nullable_strings=True):
        exec(code)
    np.testing.assert_array_equal(loaded(tmp_path / "counts.h5ad").to_df().loc[BARCODES, IDS], COUNTS)
