import warnings

import anndata as ad
import dask.array as da
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse, stats

import scfdrpca
from scfdrpca import FDRWarning
from scfdrpca._method.gene_choice import informative, joint_q_values
from scfdrpca.pp import informative_genes
from tests.pp.support import dense, logged, marked, unchanged
from tests.support import loaded, no_doubts, result, saved


@pytest.fixture(scope="module")
def chosen():
    return informative_genes(logged(marked()), copy=True)


def taken(adata, marks):
    return adata.var["highly_variable"][adata.var["marks"] == marks].mean()


def test_markers_are_taken_and_noise_is_left(chosen):
    assert chosen.var["highly_variable"].dtype == bool
    assert all(taken(chosen, each) == 1 for each in range(4))
    assert taken(chosen, -1) < 0.03


def test_share_is_the_r_squared_on_the_first_fit(chosen):
    first = chosen.copy()
    scfdrpca.tl.fdr_pca(first, 0.2, scale="noise", mask_var=None)
    x, scores = dense(chosen.X).astype(float), first.obsm["X_pca"][:, : chosen.uns["hvg"]["n_comps"]]
    x -= x.mean(axis=0)
    expected = 1 - np.linalg.lstsq(scores.astype(float), x, rcond=None)[1] / (x**2).sum(axis=0)
    assert chosen.uns["hvg"]["n_comps"] == 3
    np.testing.assert_allclose(chosen.var["signal_share"], expected, atol=1e-3)


def test_q_values_follow_their_formula_on_a_plain_svd(chosen):
    first = scfdrpca.tl.fdr_pca(chosen, 0.2, scale="noise", mask_var=None, copy=True)
    x = dense(chosen.X) / first.var["fdr_pca_scale"].to_numpy()
    x -= x.mean(axis=0)
    left, values, _ = np.linalg.svd(x, full_matrices=False)
    energies, squares = (x**2).sum(axis=0), 0
    for u, sigma in zip(left.T[:3], values, strict=False):
        noise = np.maximum(u**2 @ (x - np.outer(u, u @ x)) ** 2, energies / 599)
        squares += (u @ x * (1 - energies / sigma**2)) ** 2 / noise
    expected = stats.false_discovery_control(stats.chi2.sf(squares, 3))
    np.testing.assert_allclose(
        np.log(chosen.var["signal_qvalue"] + 1e-300), np.log(expected + 1e-300), 1e-2, 1e-2
    )


def test_q_values_have_their_closed_form():
    # With two degrees of freedom, the tail of chi-squared is exp(-x / 2).
    q = joint_q_values(np.array([[3.0, 4.0], [1.0, 1.0], [0.0, 2.0]]))
    np.testing.assert_allclose(q, [3 * np.exp(-12.5), np.exp(-1), 1.5 * np.exp(-2)])


@pytest.mark.parametrize(("n_genes", "expected"), [(6000, 2500), (4000, 2000), (1500, 1000), (800, 800)])
def test_small_shares_are_dropped_past_a_thousand_genes_and_all_past_2500(n_genes, expected):
    shares, q = np.linspace(1, 0, n_genes), np.zeros(n_genes)
    np.testing.assert_array_equal(np.flatnonzero(informative(shares, q)), np.arange(expected))
    assert not informative(shares, q + 0.06).any()


def test_n_top_genes_takes_the_highest_shares_in_order(chosen):
    var = informative_genes(chosen, n_top_genes=200, copy=True).var
    best = var["signal_share"].nlargest(200).index
    assert set(var.index[var["highly_variable"]]) == set(best)
    np.testing.assert_array_equal(var["highly_variable_rank"][best], np.arange(200))
    assert informative_genes(chosen, n_top_genes=5000, copy=True).var["highly_variable"].all()


@pytest.mark.parametrize("kind", ["batch", "depth"])
def test_genes_that_only_follow_a_covariate_are_left(kind):
    adata, rng = marked(), np.random.default_rng(1)
    values = rng.integers(2, size=600) if kind == "batch" else rng.random(600)
    adata = logged(adata)
    x = dense(adata.X)
    x[:, -100:] += 2 * values[:, None]
    adata.X, adata.obs[kind] = x, values.astype(str) if kind == "batch" else values
    assert informative_genes(adata, copy=True).var["highly_variable"][-100:].all()
    informative_genes(adata, covariates=kind)
    assert adata.var["highly_variable"][-100:].mean() < 0.05
    assert adata.var["signal_share"][-100:].max() < 0.1
    assert taken(adata, 0) == 1


def test_a_type_of_one_percent_keeps_its_markers():
    adata = informative_genes(logged(marked((500, 490, 10), fold=15)), copy=True)
    assert taken(adata, 2) == 1


def test_the_sample_holds_a_type_that_a_random_one_would_miss():
    adata = logged(marked((3000, 3000, 10), fold=40))
    informative_genes(adata, max_cells=300)
    assert adata.uns["hvg"]["n_cells"] == 300
    assert taken(adata, 2) == taken(adata, 0) == 1


def test_few_markers_among_many_genes_are_found():
    adata = logged(marked((100, 100), n_genes=3000, fold=6))
    with no_doubts():
        assert result(adata.copy(), 0.2, scale="noise", side="genes")["n_comps"] == 0
    informative_genes(adata)
    assert taken(adata, 0) > 0.9
    assert taken(adata, -1) < 0.01


def test_very_few_genes_are_filled_up_with_a_bulk():
    adata = logged(marked((300, 300))[:, 15:])[:, np.r_[0:30, 45:685]].copy()
    informative_genes(adata)
    assert adata.var["highly_variable"].sum() == 60
    assert adata.var["highly_variable"][:30].all()
    # The best of the noise would have 20 times the average share.
    assert adata.var.query("highly_variable and marks < 0")["signal_share"].median() < 2 / 600


def test_no_signal_warns_and_gives_no_components():
    adata = logged(marked(fold=1))
    with pytest.warns(FDRWarning, match="No signal"):
        informative_genes(adata)
    assert (adata.var["signal_qvalue"] == 1).all()
    for options in ({}, {"alpha": 0.2, "scale": "noise"}):
        with pytest.warns(FDRWarning, match="No component passes"):
            scfdrpca.tl.fdr_pca(adata, **options)
        assert adata.obsm["X_pca"].shape == (600, 0)


def test_a_panel_is_kept_whole():
    adata = informative_genes(logged(marked(n_genes=300)), copy=True)
    assert adata.var["highly_variable"].all()
    assert adata.var["signal_qvalue"][-100:].median() > 0.05


@pytest.mark.parametrize("max_cells", [None, 400])
@pytest.mark.parametrize("kind", ["dense", "csc", "layer", "backed", "dask", "lazy"])
def test_every_array_type_gives_the_same(kind, max_cells, tmp_path):
    adata, layer = logged(marked()), "logged" if kind == "layer" else None
    expected = informative_genes(adata, max_cells=max_cells, copy=True).var
    if kind in {"backed", "lazy"}:
        path = saved(adata, tmp_path / ("a.h5ad" if kind == "backed" else "a.zarr"))
        adata = ad.read_h5ad(path, backed="r") if kind == "backed" else ad.experimental.read_lazy(path)
    elif kind == "layer":
        adata.layers[layer], adata.X = adata.X, sparse.csr_matrix(adata.shape)
    else:
        x = dense(adata.X)
        adata.X = {"dense": x, "csc": sparse.csc_matrix(x), "dask": da.from_array(x, (170, 300))}[kind]
    informative_genes(adata, layer=layer, max_cells=max_cells)
    np.testing.assert_array_equal(adata.var["highly_variable"], expected["highly_variable"])
    np.testing.assert_allclose(np.asarray(adata.var["signal_share"]), expected["signal_share"], atol=1e-3)


def test_an_earlier_choice_is_ignored_and_leaves_nothing_that_contradicts(chosen):
    adata = logged(marked())
    adata.obs["half"] = (np.arange(600) % 2).astype(str)
    adata.strings_to_categoricals()
    sc.pp.highly_variable_genes(adata, n_top_genes=20, batch_key="half")
    informative_genes(adata)
    np.testing.assert_array_equal(adata.var["highly_variable"], chosen.var["highly_variable"])
    assert not {"highly_variable_nbatches", "highly_variable_intersection"} & set(adata.var)
    assert "dispersions" in adata.var
    sc.pp.pca(adata, n_comps=3)
    np.testing.assert_array_equal(adata.varm["PCs"].any(axis=1), adata.var["highly_variable"])


def test_counts_are_refused_or_warned_of_and_nothing_changes():
    adata = marked()
    with unchanged(adata), pytest.raises(ValueError, match=r"raw counts.*check_values=False"):
        informative_genes(adata)
    with unchanged(adata), warnings.catch_warnings():
        warnings.simplefilter("error", FDRWarning)
        with pytest.raises(FDRWarning, match="raw counts"):
            informative_genes(adata, check_values=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_top_genes": 0}, "n_top_genes"),
        ({"max_cells": 0.5}, "max_cells"),
        ({"layer": "none"}, "not in adata.layers"),
        ({"covariates": "none"}, "not in adata.obs"),
        ({"batch": "type"}, "as batch_key"),
    ],
)
def test_bad_arguments(options, message, chosen):
    with unchanged(chosen), pytest.raises((ValueError, TypeError), match=message):
        informative_genes(chosen, **options)


@pytest.mark.parametrize("name", ["a.h5ad", "a.zarr"])
def test_the_plot_shows_each_gene_once_also_after_a_reload(name, chosen, tmp_path):
    adata = chosen.copy()
    adata.var_names = ["$\\odd{$", *adata.var_names[1:]]
    ax = scfdrpca.pl.informative_genes(loaded(saved(adata, tmp_path / name)), "$\\odd{$", show=False)
    ax.figure.canvas.draw()
    dots = {line.get_label(): line.get_ydata() for line in ax.lines if line.get_label()[0] != "_"}
    shares = chosen.var["signal_share"][chosen.var["highly_variable"]]
    assert sum(map(len, dots.values())) == 700
    np.testing.assert_allclose(dots[f"taken ({len(shares)})"], shares)
    assert [text.get_text() for text in ax.texts] == ["$\\odd{$"]


def test_the_plot_takes_symbols_and_saves(chosen, tmp_path):
    adata = chosen.copy()
    adata.var["symbol"] = adata.var_names.str.upper()
    ax = scfdrpca.pl.informative_genes(
        adata, "G7", gene_symbols="symbol", show=False, save=tmp_path / "a.png"
    )
    assert [(text.get_text(), text.xy[1]) for text in ax.texts] == [("G7", adata.var["signal_share"]["g7"])]
    assert (tmp_path / "a.png").read_bytes()[1:4] == b"PNG"


def test_the_plot_refuses_unknown_genes_and_a_replaced_choice(chosen):
    with pytest.raises(ValueError, match="'CD4'"):
        scfdrpca.pl.informative_genes(chosen, "CD4")
    adata = chosen.copy()
    sc.pp.highly_variable_genes(adata, n_top_genes=50)
    with pytest.raises(ValueError, match="another choice has replaced"):
        scfdrpca.pl.informative_genes(adata)
