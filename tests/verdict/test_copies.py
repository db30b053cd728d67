import numpy as np
import pytest

import scfdrpca
from scfdrpca import FDRWarning
from tests.support import expression, fitted, loaded, no_doubts, result, saved, spiked


def with_rows(x, rows):
    return x[np.r_[np.arange(x.shape[0]), rows]]


def is_doubted(x, **options):
    return "repeated_cells" in result(x, **options)["verdict"]["doubts"]


def test_one_cell_many_times_hides_the_signal(tmp_path):
    x = spiked(600, 200, (5, 4.5, 4, 3.5))[0]
    with pytest.warns(FDRWarning) as caught:
        adata = fitted(with_rows(x, [0] * 100))
    assert adata.uns["fdr_pca"]["n_comps"] < result(x)["n_comps"]
    message = adata.uns["fdr_pca"]["verdict"]["doubts"]["repeated_cells"]
    assert message in [str(each.message) for each in caught]
    assert "100 of 700 cells" in message

    adata = loaded(saved(adata, tmp_path / "copies.h5ad"))
    with no_doubts():
        scfdrpca.tl.reselect(adata, 0.3)
    assert "repeated_cells" in adata.uns["fdr_pca"]["verdict"]["doubts"]
    assert "repeated cells" in scfdrpca.pl.summary(adata, show=False)[0].get_title()


@pytest.mark.parametrize("rows", [np.arange(600), np.arange(60), np.arange(0, 600, 5), [0] * 10])
def test_copies_that_cost_no_component_are_not_doubted(rows):
    found = result(with_rows(expression(), rows))
    assert found["n_comps"] == 4
    assert found["verdict"]["ok"]


def test_monocytes_drawn_with_replacement(real_data):
    raw = real_data.counts("zheng_sorted")
    rng = np.random.default_rng(0)
    rows = rng.choice(np.flatnonzero(raw.obs["cell_type"] == "CD14+ Monocyte"), 326)
    x = real_data.prepare(raw, "log-normalised", 2000).X
    assert is_doubted(with_rows(x, rows), alpha=0.2, scale="noise")
    # Unweighted, noisy genes make components too, which are not the fault of a few copies.
    assert not is_doubted(with_rows(x, rng.choice(raw.n_obs, 40)), alpha=0.2)


def test_copies_that_also_lower_the_rank(real_data):
    """Genes that are chosen with the copies in place favour their noise."""
    raw = real_data.counts("zheng_sorted")
    rows = np.random.default_rng(1).choice(np.flatnonzero(raw.obs["cell_type"] == "CD14+ Monocyte"), 326)
    x = real_data.prepare(raw[np.append(np.arange(raw.n_obs), rows)], "log-normalised", 2000).X
    assert is_doubted(x, alpha=0.2, scale="noise")


@pytest.mark.parametrize("scale", [None, "noise"])
def test_chance_copies_among_shallow_cells(real_data, scale):
    raw = real_data.thinned(real_data.counts("xenium")[:20_000], 0.25, np.random.default_rng(0))
    x = real_data.prepare(raw, "log-normalised", None).X
    with pytest.warns(FDRWarning, match="cells are exact duplicates"):
        assert fitted(x, 0.2, scale=scale).uns["fdr_pca"]["verdict"]["ok"]
