"""Repeated and empty cells stay out of the fit, and are scored afterwards."""

import numpy as np
import pytest
from scipy import sparse

import scfdrpca
from scfdrpca import FDRWarning
from scfdrpca.simulate import shuffle_genes
from tests.support import assert_close, expression, fitted, no_doubts, result, spiked, svd_scores


def with_rows(x, rows):
    return x[np.r_[np.arange(x.shape[0]), rows]]


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("rows", [[0] * 100, np.arange(600), np.arange(0, 600, 5)])
def test_copies_change_nothing_and_get_their_originals_scores(rows, kind):
    x = spiked(600, 200, (5, 4.5, 4, 3.5))[0]
    with pytest.warns(FDRWarning, match=f"{len(rows)} of {600 + len(rows)} cells are exact duplicates"):
        adata = fitted(kind(with_rows(x, rows)))
    assert_close(adata.obsm["X_pca"], with_rows(svd_scores(x, 4), rows))
    assert_close(adata.uns["fdr_pca"]["fdr"], result(x)["fdr"])
    assert f"Of those cells, {len(rows)} repeated or nearly empty ones" in scfdrpca.get.report(
        adata, details=True
    )


def test_later_tools_leave_them_out_too():
    x, mask = expression(), np.arange(200) > 0
    with no_doubts():
        plain, repeated = (fitted(each, mask_var=mask) for each in (x, with_rows(x, [0] * 100)))
    for each in (plain, repeated):
        scfdrpca.tl.significant_genes(each)
    assert_close(repeated.varm["fdr_pca_zscores"][1:], plain.varm["fdr_pca_zscores"][1:])
    assert_close(scfdrpca.get.denoised(repeated, ["0", "1"])[:600], scfdrpca.get.denoised(plain, ["0", "1"]))


def test_monocytes_drawn_with_replacement_cost_no_component(real_data):
    raw = real_data.counts("zheng_sorted")
    rows = np.random.default_rng(0).choice(np.flatnonzero(raw.obs["cell_type"] == "CD14+ Monocyte"), 326)
    x = real_data.prepare(raw, "log-normalised", 1000).X
    assert (
        result(with_rows(x, rows), 0.2, scale="noise")["n_comps"] == result(x, 0.2, scale="noise")["n_comps"]
    )


@pytest.mark.parametrize("scale", [None, "noise"])
def test_chance_copies_among_shallow_cells(real_data, scale):
    raw = real_data.thinned(real_data.counts("xenium")[:20_000], 0.25, np.random.default_rng(0))
    x = real_data.prepare(raw, "log-normalised", None).X
    with pytest.warns(FDRWarning, match="cells are exact duplicates"):
        assert fitted(x, 0.2, scale=scale).uns["fdr_pca"]["verdict"]["ok"]
    # Leaving out the cells that are empty or equal by chance must not tie the genes together.
    assert result(shuffle_genes(x), 0.2, scale=scale)["n_comps"] == 0
