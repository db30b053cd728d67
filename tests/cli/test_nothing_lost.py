"""What an output keeps of the input, and of what stood in its place."""

import errno
import fcntl
import os
import shutil
import stat

import anndata as ad
import h5py
import numpy as np
import pytest
import scanpy as sc

import scfdrpca
from scfdrpca._cli import writing
from tests.cli.support import FORMATS, all_but_our_slots, contents, lived_in, refused, run, zarr_root
from tests.support import assert_close, clustered, expression, loaded, saved, svd_scores

BACKED = pytest.mark.parametrize("backed", [[], ["--backed"]], ids=["in memory", "backed"])
SUFFIXES = pytest.mark.parametrize("suffix", [".h5ad", ".zarr"])
MUDATA = [pytest.param(kind, marks=pytest.mark.mudata) for kind in ("mudata", "mudata zarr")]
SCORES = svd_scores(expression(), 4)


def scores_in(path):
    if path.is_dir():
        return zarr_root(path, "r")["obsm/X_pca"][...]
    with h5py.File(path) as root:
        return root["obsm/X_pca"][...]


@pytest.fixture
def _no_pca(monkeypatch):
    monkeypatch.setattr(scfdrpca.tl, "fdr_pca", lambda *_, **__: pytest.fail("The PCA began."))


@FORMATS
@BACKED
@pytest.mark.parametrize("name", ["in", "out"])
def test_all_but_our_slots_is_unchanged(name, backed, form, tmp_path):
    source = lived_in(tmp_path, form)
    before, target = all_but_our_slots(source), source.with_stem(name)
    assert run(source, "-o", target, *backed) == 0
    assert all_but_our_slots(target) == all_but_our_slots(source) == before
    assert_close(scores_in(target), SCORES)
    assert set(tmp_path.iterdir()) == {source, target}
    if target.is_dir():
        assert {"late", "fdr_pca"} <= set(loaded(target).uns)


@pytest.mark.parametrize(("form", "name"), [("h5ad", "out.zarr"), ("zarr 3", "out.h5ad")])
def test_a_conversion_says_what_it_cannot_carry(form, name, tmp_path, capsys):
    assert run(lived_in(tmp_path, form), "-o", tmp_path / name) == 0
    again, said = loaded(tmp_path / name), capsys.readouterr().err
    assert {"late", "note", "fdr_pca"} <= set(again.uns)
    assert list(again.raw.var) == ["index_"]
    assert "left out: images" in said
    assert "'index_'" in said


@pytest.mark.filterwarnings("ignore::anndata.OldFormatWarning")
def test_a_file_of_anndata_0_6_in_place(tmp_path):
    path = tmp_path / "old.h5ad"
    with h5py.File(path, "w") as root:
        root["X"], root["obsm"] = expression(), np.ones(600, [("mine", "f4", 2)])
        for name, length in {"obs": 600, "var": 200}.items():
            root[name] = np.arange(length).astype("S3").astype([("index", "S3")])
    assert run(path, "-o", path) == 0
    assert_close(loaded(path).obsm["X_pca"], SCORES)
    assert loaded(path).obsm["mine"].shape == (600, 2)


# Only anndata 0.14 and later know this layout.
if hasattr(ad, "WriteCompat"):

    @SUFFIXES
    @BACKED
    def test_a_store_with_numbered_entries_in_place(backed, suffix, tmp_path):
        adata, path = clustered(), tmp_path / f"a{suffix}"
        adata.layers["half"], adata.layers["a/b"] = adata.X / 2, 2 * expression()
        adata.uns["c/d"], adata.obsm["mine"], adata.var["e/f"] = "mine", np.ones((600, 2)), np.arange(200)
        getattr(adata, f"write_{suffix[1:]}")(path, compat="0.14")
        assert run(path, "-o", path, "--scale", "noise", *backed) == 0
        assert list(loaded(path).var) == ["e/f", "fdr_pca_scale"]
        assert run(path, "-o", path, "--layer", "a/b", *backed) == 0
        again = loaded(path)
        assert_close(again.obsm["X_pca"], 2 * SCORES)
        assert (again.uns["c/d"], set(again.obsm), list(again.var)) == ("mine", {"mine", "X_pca"}, ["e/f"])


def other_store(kind, folder):
    if kind == "images":
        zarr_root(folder / "out.zarr", "w").create_array("0", shape=(4, 4), dtype="u1")[...] = 7
    elif kind.startswith("mudata"):
        import mudata

        mdata = mudata.MuData({"rna": clustered()})
        mdata.write_zarr(folder / "out.zarr") if kind == "mudata zarr" else mdata.write(folder / "out.h5ad")
    elif kind == "text":
        (folder / "out.h5ad").write_text("Chapter 1")
    else:
        with h5py.File(folder / "out.h5ad", "w") as root:
            root["obs"], root["var"] = np.arange(3), np.arange(3)
        if kind == "cut":
            os.truncate(folder / "out.h5ad", 900)
    return next(folder.glob("out.*"))


@pytest.mark.usefixtures("_no_pca")
@pytest.mark.parametrize("kind", ["images", *MUDATA, "text", "hdf5", "cut"])
def test_only_an_anndata_is_replaced(kind, tmp_path, capsys):
    source, target = saved(clustered(), tmp_path / "in.h5ad"), other_store(kind, tmp_path)
    capsys.readouterr()
    refused(capsys, tmp_path, "would destroy", source, "-o", target)


@SUFFIXES
def test_an_empty_placeholder_is_replaced(suffix, tmp_path):
    target = tmp_path / f"out{suffix}"
    target.mkdir() if suffix == ".zarr" else target.touch()
    assert run(saved(clustered(), tmp_path / "in.h5ad"), "-o", target) == 0
    assert_close(scores_in(target), SCORES)


def linked(folder, name):
    """An input whose entry of this name lies in other.h5ad."""
    saved(clustered(), folder / "other.h5ad")
    source = saved(clustered(), folder / "in.h5ad")
    with h5py.File(source, "r+") as root:
        del root[name]
        root[name] = h5py.ExternalLink("other.h5ad", name)
    return source


@pytest.mark.parametrize("slot", ["obsm", "uns", "obs"])
def test_no_write_goes_through_an_hdf5_link(slot, tmp_path, capsys):
    source = linked(tmp_path, slot)
    refused(capsys, tmp_path, "written through it", source, "-o", source)
    assert run(source, "-o", tmp_path / "out.zarr") == 0


@BACKED
def test_a_linked_matrix_stays_within_reach(backed, tmp_path, capsys):
    source = linked(tmp_path, "X")
    (tmp_path / "elsewhere").mkdir()
    refused(capsys, tmp_path, "same folder", source, "-o", tmp_path / "elsewhere/out.h5ad", *backed)
    before = (tmp_path / "other.h5ad").read_bytes()
    assert run(source, "-o", source, *backed) == 0
    assert (tmp_path / "other.h5ad").read_bytes() == before
    assert (loaded(source).X != clustered().X).nnz == 0


@SUFFIXES
def test_an_output_that_is_a_link_is_refused(suffix, tmp_path, capsys):
    source = saved(clustered(), tmp_path / f"in{suffix}")
    (tmp_path / f"out{suffix}").symlink_to(source)
    refused(capsys, tmp_path, "is a link", source, "-o", tmp_path / f"out{suffix}")


@pytest.mark.parametrize("target", ["in.zarr", "elsewhere/out.zarr"])
def test_no_write_goes_through_a_symbolic_link(target, tmp_path):
    other, source = (saved(clustered(), tmp_path / name) for name in ("other.zarr", "in.zarr"))
    for name in ("X", "obsm"):
        shutil.rmtree(source / name)
        (source / name).symlink_to(f"../other.zarr/{name}")
    (tmp_path / "elsewhere").mkdir()
    before = contents(other)
    assert run(source, "-o", tmp_path / target) == 0
    assert contents(other) == before
    assert (loaded(tmp_path / target).X != clustered().X).nnz == 0
    assert_close(loaded(tmp_path / target).obsm["X_pca"], SCORES)


def test_a_broken_link_in_a_store_is_named(tmp_path, capsys):
    source = saved(clustered(), tmp_path / "in.zarr")
    (source / "notes").symlink_to("gone")
    refused(capsys, tmp_path, "notes is a link to nothing", source, "-o", source)


def test_an_output_that_the_input_links_to_is_refused(tmp_path, capsys):
    target, source = (saved(clustered(), tmp_path / name) for name in ("out.h5ad", "in.h5ad"))
    with h5py.File(source, "r+") as root:
        del root["X"]
        root["X"] = h5py.ExternalLink("out.h5ad", "X")
    refused(capsys, tmp_path, "would be lost", source, "-o", target)


@BACKED
@pytest.mark.parametrize("name", ["a::b", "a#b?c", "50%25 [x]", "é" * 124])
def test_a_name_is_only_a_name(name, backed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(clustered(), tmp_path / "in.zarr").rename(f"{name}1.zarr")
    assert run(f"{name}1.zarr", "-o", f"{name}.zarr", *backed) == 0
    assert_close(scores_in(tmp_path / f"{name}.zarr"), SCORES)
    assert len(list(tmp_path.iterdir())) == 2


@SUFFIXES
@pytest.mark.parametrize("name", ["in", "out"])
def test_group_and_permissions_are_kept(name, suffix, tmp_path):
    source, target = (saved(clustered(), tmp_path / f"{each}{suffix}") for each in ("in", name))
    group = 4321 if os.geteuid() == 0 else os.getgroups()[-1]
    for path in [target, *target.rglob("*")]:
        os.chown(path, -1, group)
        path.chmod(0o2770 if path.is_dir() else 0o660)
        os.utime(path, (0, 0))
    assert run(source, "-o", target) == 0
    for path in [target, *target.rglob("*")]:
        expected = group, 0o2770 if path.is_dir() else 0o660
        assert (path.stat().st_gid, stat.S_IMODE(path.stat().st_mode)) == expected
        assert path.stat().st_mtime > 0


@SUFFIXES
@pytest.mark.usefixtures("_no_pca")
def test_an_unwritable_output_is_refused_before_the_pca(suffix, tmp_path, capsys, monkeypatch):
    source, target = (saved(clustered(), tmp_path / f"{name}{suffix}") for name in ("in", "out"))
    target.chmod(0o555)
    refused(capsys, tmp_path, "read-only", source, "-o", target)
    refused(capsys, tmp_path, "name too long", source, "-o", target.with_stem("a" * 300))
    usage = shutil.disk_usage(tmp_path)._replace(free=10)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    refused(capsys, tmp_path, "MB free", source, "-o", source)


@pytest.mark.usefixtures("_no_pca")
def test_a_folder_that_takes_no_file_is_refused_before_the_pca(tmp_path, capsys, monkeypatch):
    source = saved(clustered(), tmp_path / "in.h5ad")

    def deny(*arguments, **options):
        raise PermissionError(13, "denied")

    # The superuser passes any real mode.
    monkeypatch.setattr(type(source), "touch", deny)
    refused(capsys, tmp_path, "Permission denied", source, "-o", tmp_path / "out.h5ad")


def test_an_input_that_changes_during_the_run_is_not_overwritten(tmp_path, monkeypatch, capsys):
    source, write = saved(clustered(), tmp_path / "in.zarr"), writing.write_copy

    def write_while_another_does(*arguments):
        write(*arguments)
        ad.io.write_elem(zarr_root(source)["uns"], "theirs", np.arange(3))

    monkeypatch.setattr(writing, "write_copy", write_while_another_does)
    assert run(source, "-o", source) == 1
    assert "changed during the run" in capsys.readouterr().err
    assert list(zarr_root(source)["uns"]) == ["theirs"]


@SUFFIXES
def test_every_file_is_synced_before_the_rename(suffix, tmp_path, monkeypatch):
    source, target, synced = saved(clustered(), tmp_path / "in.h5ad"), tmp_path / f"out{suffix}", []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file.fileno()).st_ino, target.exists()))
    )
    assert run(source, "-o", target) == 0
    files = [path for path in (target, *target.rglob("*")) if path.is_file()]
    assert sorted(synced) == sorted((path.stat().st_ino, False) for path in files)


def test_scanpys_own_sample_in_place(tmp_path):
    path = saved(sc.datasets.pbmc68k_reduced(), tmp_path / "a.h5ad")
    assert run(path, "-o", path, "--no-check-values") == 0
    again = loaded(path)
    assert again.obsm["X_pca"].shape[1] == again.uns["fdr_pca"]["n_comps"] < 50


@pytest.mark.parametrize("name", ["notes.txt", "figures/0", "uns/umap.png"])
@pytest.mark.parametrize("source_suffix", [".h5ad", ".zarr"])
def test_an_output_with_other_files_in_it_is_refused(name, source_suffix, tmp_path, capsys):
    source, target = (saved(clustered(), tmp_path / each) for each in (f"in{source_suffix}", "out.zarr"))
    (target / name).parent.mkdir(exist_ok=True)
    (target / name).write_text("mine")
    refused(capsys, tmp_path, f"also holds '{name}'", source, "-o", target)


@FORMATS
def test_what_an_earlier_run_copied_may_be_replaced(form, tmp_path, capsys):
    source = lived_in(tmp_path, form)
    target = source.with_stem("out")
    assert run(source, "-o", target) == run(source, "-o", target) == 0
    capsys.readouterr()
    refused(capsys, tmp_path, "also holds", saved(clustered(), source.with_stem("plain")), "-o", target)


def test_an_output_that_another_program_has_open(tmp_path, capsys):
    source, target = (saved(clustered(), tmp_path / f"{name}.h5ad") for name in ("in", "out"))
    with target.open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        refused(capsys, tmp_path, "open in another program", source, "-o", target)


@pytest.fixture
def other_group():
    return 4321 if os.geteuid() == 0 else os.getgroups()[-1]


def test_a_group_that_cannot_be_kept_passes_its_rights_to_no_other(other_group, tmp_path, monkeypatch):
    source, target = (saved(clustered(), tmp_path / f"{name}.h5ad") for name in ("in", "out"))
    os.chown(target, -1, other_group)
    target.chmod(0o660)

    def deny(*arguments, **options):
        raise PermissionError(1, "not a member")

    # The superuser may give a file to any group.
    monkeypatch.setattr(shutil, "chown", deny)
    assert run(source, "-o", target) == 0
    assert stat.S_IMODE(target.stat().st_mode) == (0o660 if target.stat().st_gid == other_group else 0o600)


def test_a_zarr_copy_takes_a_shared_folders_group(other_group, tmp_path):
    source = saved(clustered(), tmp_path / "in.zarr")
    shared = tmp_path / "shared"
    shared.mkdir()
    os.chown(shared, -1, other_group)
    shared.chmod(0o2770)
    assert run(source, "-o", shared / "out.zarr") == 0
    assert {path.stat().st_gid for path in shared.rglob("*")} == {other_group}


def test_a_full_disk_gives_one_short_line_for_zarr(tmp_path, capsys, monkeypatch):
    source = saved(clustered(), tmp_path / "in.zarr")

    def fail(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(shutil, "copyfile", fail)
    assert run(source, "-o", tmp_path / "out.zarr") == 1
    assert capsys.readouterr().err.endswith(
        f"Cannot write {tmp_path / 'out.zarr'}: No space left on device\n"
    )


@pytest.mark.usefixtures("_no_pca")
def test_the_recipe_needs_room_for_the_counts_and_their_logarithms(tmp_path, capsys, monkeypatch):
    source = saved(clustered(), tmp_path / "in.h5ad")
    usage = shutil.disk_usage(tmp_path)._replace(free=1.5 * source.stat().st_size)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    refused(capsys, tmp_path, "MB free", source, "-o", tmp_path / "out.h5ad", "--recipe", "rna")
