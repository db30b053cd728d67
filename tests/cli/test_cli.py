import json
import re

import numpy as np
import pytest

import scfdrpca
from scfdrpca._cli import main
from tests.cli.support import assert_one_error_line, contents, run
from tests.support import assert_close, assert_same_pca, clustered, expression, fitted, loaded, saved

SUFFIXES = pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])


def test_demo(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["demo"]) == 0
    assert re.search(
        r"Took \d{3} of 765 features.*Kept \d+ components at alpha=0.2", capsys.readouterr().out, re.S
    )
    assert [path.read_bytes()[1:4] for path in tmp_path.iterdir()] == [b"PNG"]


@pytest.mark.parametrize(("flag", "text"), [("--version", scfdrpca.__version__), ("--help", "--min-comps")])
def test_help_and_version(flag, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        run(flag)
    assert text in capsys.readouterr().out


@SUFFIXES
@pytest.mark.parametrize("target", ["out.h5ad", "out.zarr"])
def test_run(suffix, target, tmp_path, capsys):
    source = saved(clustered(), tmp_path / f"in{suffix}")
    assert run(source, "-o", tmp_path / target, "--alpha", 0.1, "--json", "--plot", tmp_path / "a.svg") == 0
    assert_same_pca(loaded(tmp_path / target), fitted())
    report = json.loads(capsys.readouterr().out)
    assert (report["n_comps"], report["alpha"], report["verdict"]["ok"]) == (4, 0.1, True)
    assert {path.name for path in tmp_path.iterdir()} == {source.name, target, "a.svg"}


@pytest.mark.parametrize("backed", [[], ["--backed"]])
def test_flags_reach_the_tool(backed, tmp_path):
    adata = clustered()
    adata.layers["dense"], adata.var["highly_variable"] = 2 * expression(), np.arange(200) < 20
    path = saved(adata, tmp_path / "a.h5ad")
    flags = "--side both --noise equal --rank 6 --max-rank 9 --gap-factor 2 --min-comps 3 --layer dense "
    flags += "--no-mask-var --no-zero-center --dtype float64 --key-added k --svd-solver arpack --rng 5"
    assert run(path, "-o", path, *flags.split(), *backed) == 0
    options = {"side": "both", "noise": "equal", "rank": 6, "max_rank": 9, "gap_factor": 2, "min_comps": 3}
    options |= {"layer": "dense", "zero_center": False, "dtype": "float64", "key_added": "k"}
    options |= {"svd_solver": "arpack", "rng": 5, "alpha": 0.2}
    assert loaded(path).uns["fdr_k"]["params"] == options
    assert_close(loaded(path).obsm["k"], fitted(adata, mask_var=None, **options).obsm["k"])


@SUFFIXES
@pytest.mark.parametrize("backed", [[], ["--backed"]])
def test_in_place_keeps_everything_else(backed, suffix, tmp_path, capsys):
    adata = clustered()
    adata.raw, adata.uns["note"], adata.obsm["pca"] = adata, "mine", np.ones((600, 2))
    path = saved(adata, tmp_path / f"a{suffix}")
    assert run(path, "-o", path, "--alpha", 0.1, *backed) == 0
    again = loaded(path)
    assert_same_pca(again, fitted())
    assert (again.uns["note"], set(again.obsm)) == ("mine", {"X_pca", "pca_previous"})
    assert (again.X != adata.X).nnz == (again.raw.X != adata.X).nnz == 0
    assert list(tmp_path.iterdir()) == [path]
    assert capsys.readouterr().err.startswith("scfdrpca: warning: scanpy would use")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.h5ad -o out.h5ad", "does not exist"),
        ("text.h5ad -o out.h5ad", "Cannot read text.h5ad"),
        ("mine.zarr/thesis.doc -o out.h5ad", "Cannot tell the format"),
        ("misnamed.h5 -o out.h5ad", "end its name in .h5ad"),
        (". -o out.h5ad", "end its name in .zarr"),
        ("cut.h5ad -o out.h5ad", "Cannot read cut.h5ad"),
        ("cut.h5ad -o out.h5ad --backed", "Cannot read cut.h5ad"),
        ("in.h5ad -o out.csv", ".h5ad or .zarr"),
        ("in.h5ad -o nowhere/out.h5ad", "folder"),
        ("in.h5ad -o mine.zarr", "would destroy"),
        ("in.h5ad -o out.zarr --backed", "cannot convert"),
        ("in.zarr -o in.zarr/X/out.zarr", "inside"),
        ("in.zarr -o out.zarr --plot in.zarr/a.png", "overwrite data"),
        ("in.h5ad -o out.h5ad --plot in.h5ad", "Cannot save a plot"),
        ("in.h5ad -o in.h5ad --alpha 5", "between 0 and 1"),
        ("in.h5ad -o in.h5ad --layer counts", "'counts'"),
    ],
)
def test_bad_calls_get_one_line_and_change_nothing(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    saved(clustered(), tmp_path / "in.zarr")
    (tmp_path / "cut.h5ad").write_bytes(saved(clustered(), tmp_path / "in.h5ad").read_bytes()[:5000])
    (tmp_path / "text.h5ad").write_text("a,b\n")
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "thesis.doc").write_text("Chapter 1")
    (tmp_path / "misnamed.h5").write_bytes((tmp_path / "in.h5ad").read_bytes())
    before = contents(tmp_path)
    assert run(*arguments.split()) == 1
    assert_one_error_line(capsys.readouterr().err, message)
    assert contents(tmp_path) == before
