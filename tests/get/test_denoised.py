import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scanpy as sc
from scipy import sparse

from scfdrpca import FDRWarning, get
from tests.support import assert_close, expression, fitted, loaded, no_doubts, spiked

STRENGTHS = np.array([4.0, 2.5, 1.6, 1.3])
X, CELLS, GENES = spiked(1600, 800, STRENGTHS)
X += np.linspace(-1, 1, 800)
TRUTH = (CELLS * STRENGTHS) @ GENES.T + np.linspace(-1, 1, 800)


def error(estimate, truth=TRUTH):
    return ((np.asarray(estimate) - truth) ** 2).sum()


def test_singular_values_are_shrunk_as_gavish_and_donoho_derive():
    adata = fitted(X, 0.3, noise="equal", dtype="float64")
    estimate = get.denoised(adata, adata.var_names).to_numpy()
    observed = np.linalg.svd(X - X.mean(axis=0), compute_uv=False)[:4]
    best = np.sqrt((observed**2 - 0.5 - 1) ** 2 - 4 * 0.5) / observed
    np.testing.assert_allclose(
        np.linalg.svd(estimate - X.mean(axis=0), compute_uv=False)[:4], best, rtol=0.02
    )


def test_it_beats_every_truncation_whatever_alpha():
    u, s, vt = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)
    best = min(error((u[:, :k] * s[:k]) @ vt[:k] + X.mean(axis=0)) for k in range(8))
    with no_doubts():
        adata = fitted(X, 0.01)
    assert error(get.denoised(adata, adata.var_names)) < 0.95 * best


def test_genes_outside_the_mask_are_estimated():
    adata = fitted(sparse.csr_matrix(X), 0.3, mask_var=np.arange(800) >= 100)
    table = get.denoised(adata, ["700", *map(str, range(99, -1, -1)), "5"])
    assert (table.index.equals(adata.obs_names), table.columns[0]) == (True, "700")
    truth = TRUTH[:, table.columns.astype(int)]
    assert error(table, truth) < 0.5 * error(truth.mean(axis=0), truth)
    assert_close(get.denoised(adata, "700"), table[["700"]])


def test_only_the_named_genes_are_built():
    x = sparse.random(40_000, 1000, density=0.005, format="csr", random_state=np.random.default_rng(0))
    with no_doubts():
        adata = fitted(x, rank=3, noise="equal")
    get.denoised(adata, "1")
    tracemalloc.start()
    get.denoised(adata, ["1", "2"])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 1000


def test_after_a_subset_the_stored_scores_serve():
    adata = fitted(mask_var=np.arange(200) > 9)
    expected = get.denoised(adata, ["30", "12"])[:50]
    with pytest.warns(FDRWarning, match="4 components"):
        assert_close(get.denoised(adata[:50, ::-1], ["30", "12"]), expected)
    with pytest.raises(ValueError, match=r"outside its mask.*'3'"):
        get.denoised(adata[:50], "3")
    sc.pp.pca(subset := adata[:100].copy())
    with pytest.raises(ValueError, match="scores are gone"):
        get.denoised(subset, "30")


def test_format_1():
    adata = loaded(Path(__file__).parents[1] / "store" / "saved" / "format_1.h5ad")
    assert_close(get.denoised(adata, adata.var_names).mean(), expression(150, 60).mean(axis=0))


def test_unknown_genes_are_named():
    with pytest.raises(ValueError, match=r"not in adata.var_names: 'CD3D'"):
        get.denoised(fitted(), ["1", "CD3D"])
