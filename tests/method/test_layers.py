import anndata as ad
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from scfdrpca import FDRWarning
from tests.support import counts, fitted, saved

COUNTS = counts().astype(np.float32)
DEPTH_FREE = COUNTS / COUNTS.sum(axis=1, keepdims=True) * 150
LOGGED = np.log1p(DEPTH_FREE)


def warning(adata, **options):
    with pytest.warns(FDRWarning) as caught:
        fitted(adata, check_values=False, **options)
    (message,) = (str(each.message) for each in caught if "raw counts" in str(each.message))
    return message


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_array, da.from_array])
def test_only_the_normalised_layer_is_named(kind):
    layers = {"spliced": COUNTS, "cpm": DEPTH_FREE, "seen": COUNTS > 0, "lost": LOGGED * np.nan, "it": LOGGED}
    message = warning(ad.AnnData(COUNTS, layers={name: kind(x) for name, x in layers.items()}))
    assert message.endswith("already: pass layer='it'.")


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_matrix])
def test_a_backed_x_is_named_beside_a_layer_of_counts(kind, tmp_path):
    path = saved(ad.AnnData(kind(LOGGED), layers={"counts": COUNTS}), tmp_path / "both.h5ad")
    assert "use adata.X" in warning(ad.read_h5ad(path, backed="r"), layer="counts")


def test_the_refusal_names_the_layer_too():
    with pytest.raises(ValueError, match=r"raw counts.*pass layer='logged'.*check_values=False"):
        fitted(ad.AnnData(COUNTS, layers={"logged": LOGGED}))


def test_nothing_is_named_if_there_is_nothing():
    assert "already" not in warning(ad.AnnData(layers={"counts": COUNTS}, shape=COUNTS.shape), layer="counts")


def test_only_a_corner_of_the_layer_is_read():
    read = []

    def note(chunk, block_id=None):
        read.append(block_id[0])
        return chunk

    layer = da.from_array(np.tile(LOGGED, (4, 1)), chunks=(600, 200)).map_blocks(note, meta=LOGGED[:0])
    assert "layer='it'" in warning(ad.AnnData(np.tile(COUNTS, (4, 1)), layers={"it": layer}))
    assert read == [0]
