"""Stores as people have them, and ways to compare them."""

import anndata as ad
import h5py
import numpy as np
import pytest
import zarr

from scfdrpca._cli import main
from tests.support import clustered

FORMATS = pytest.mark.parametrize("form", ["h5ad", "zarr 2", "zarr 3"])
OUR_SLOTS = ("obsm/X_pca", "varm/PCs", "uns/pca", "uns/fdr_pca")


def run(*arguments):
    return main(["run", *map(str, arguments)])


def contents(folder):
    return {path: path.read_bytes() if path.is_file() else None for path in folder.rglob("*")}


def assert_one_error_line(text, message):
    assert len(text.splitlines()) == 1
    assert text.startswith("scfdrpca: error:")
    assert message in text


def refused(capsys, folder, message, *arguments):
    before = contents(folder)
    assert run(*arguments) == 1
    assert_one_error_line(capsys.readouterr().err, message)
    assert contents(folder) == before


def zarr_root(path, mode="r+", **options):
    return zarr.open_group(zarr.storage.LocalStore(path), mode=mode, use_consolidated=False, **options)


def lived_in(folder, form, name="in"):
    """A compressed store with attributes, entries and files that anndata does not know or cannot write."""
    adata = clustered()
    adata.raw, adata.uns["note"], adata.obsm["mine"] = adata, "mine", np.ones((600, 2))
    adata.raw.var["seurat"] = np.arange(200)
    adata.obs_names = adata.obs_names.astype("string")
    path = folder / f"{name}.{form.split()[0]}"
    with ad.settings.override(allow_write_nullable_strings=True):
        if form == "h5ad":
            adata.write_h5ad(path, compression="gzip")
            with h5py.File(path, "r+") as root:
                root.attrs["lab"] = "ours"
                _add_extras(root)
        else:
            ad.io.write_elem(zarr_root(path, "w", zarr_format=int(form[-1])), "/", adata)
            zarr_root(path).attrs["lab"] = "ours"
            zarr.consolidate_metadata(path)
            _add_extras(zarr_root(path))
            (path / "README.txt").write_text("Donor 3 was resequenced.")
    return path


def _add_extras(root):
    root["uns"].attrs["kept"] = 1
    ad.io.write_elem(root, "images", {"slide": np.arange(12)})
    ad.io.write_elem(root["uns"], "late", np.arange(3))
    ad.io.write_elem(root["raw/var"], "_index", np.arange(200).astype(str).astype(object))
    del root["raw/var/seurat"]
    root["raw/var"].attrs["column-order"] = ["_index"]


def all_but_our_slots(path):
    if path.is_dir():
        found = {str(each.relative_to(path)): value for each, value in contents(path).items()}
        # These two hold the list of entries too, so only their presence is compared.
        found |= {name: True for name in ("zarr.json", ".zmetadata") if name in found}
        found["/"] = dict(zarr_root(path, "r").attrs)
    else:
        with h5py.File(path) as root:
            found = {"/": _described(root)}
            root.visititems(lambda name, element: found.update({name: _described(element)}))
    return {name: value for name, value in found.items() if not name.startswith(OUR_SLOTS)}


def _described(element):
    described = {name: np.asarray(value).tolist() for name, value in element.attrs.items()}
    if isinstance(element, h5py.Dataset):
        layout = element.dtype, element.compression, element.chunks, element.id.get_storage_size()
        described["/"] = np.asarray(element[()]).tolist(), layout
    return described
