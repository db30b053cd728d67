import re
from functools import partial
from pathlib import Path

import anndata as ad
import numpy as np
import pytest

import scfdrpca
from scfdrpca import tl
from tests.support import clustered, counts, expression, fitted, loaded, no_doubts, saved

ROOT = Path(__file__).parents[2]
report = partial(scfdrpca.get.report, details=True)


def test_the_numbers_are_those_of_the_run(tmp_path):
    adata = fitted(mask_var=np.arange(200) < 150)
    text, found = report(adata), adata.uns["fdr_pca"]
    squares = np.linalg.svd((x := expression()[:, :150]) - x.mean(axis=0), compute_uv=False) ** 2
    assert "600 cells and 150 of 200 genes." in text
    assert "alpha = 0.1, using the package's extension" in text
    assert f"kept 4 components, with {squares[:4].sum() / squares.sum():.1%} of the variance" in text
    assert f"FDR of the loadings of {found['fdr'][3]:.3f}" in text
    assert "may not hold" not in text
    assert not re.search("Before|rank|simulations|tested|singular", text)
    assert report(loaded(saved(adata, tmp_path / "a.h5ad"))) == text


def test_the_reference_is_that_of_the_citation_file():
    text = report(fitted())
    cited = (ROOT / "CITATION.cff").read_text(encoding="utf-8").split("preferred-citation")[1]
    parts = re.findall(r"(?:title:|family-names:|year:|preprint) (.+)", cited)
    assert len(parts) == 5
    assert all(part in text.split("Reference: ")[1] for part in parts)


def test_the_version_is_the_one_that_fitted_the_result():
    adata = fitted()
    assert f"scfdrpca {scfdrpca.__version__}," in report(adata)
    adata.uns["fdr_pca"]["version"] = "0.0.1"
    assert "scfdrpca 0.0.1," in report(adata)


@pytest.mark.parametrize("version", [1, 2])
def test_an_older_result_gets_no_version(version):
    adata = loaded(ROOT / f"tests/store/saved/format_{version}.h5ad")
    assert "with scfdrpca, which" in report(adata)
    tl.reselect(adata)
    assert "version" not in adata.uns["fdr_pca"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"scale": "noise", "covariates": "half"},
            "of half were removed by linear regression, and each gene",
        ),
        ({"noise": "equal", "side": "cells"}, r"alpha = 0\.1\. .*FDR of the scores"),
        ({"zero_center": False}, "200 genes, without centring"),
        ({"rank": 0}, "set to 0. No component passed"),
        ({"gap_factor": 2, "max_rank": 9}, "a gap factor of 2 and an upper limit of 9"),
        ({"min_comps": 9}, "minimum of 9 components overrode alpha.*4 of 9"),
        ({"svd_solver": "arpack"}, "others were estimated"),
        ({"obsm": "other"}, "the 120 columns of the representation 'other'"),
        ({"layer": "counts"}, r"assumptions \(raw counts.*may not hold"),
    ],
)
def test_settings_and_doubts_are_stated(options, words):
    adata = clustered()
    adata.obs["half"], adata.obsm["other"] = np.arange(600) < 300, expression()[:, :120]
    adata.layers["counts"] = counts()
    with no_doubts():
        fitted(adata, key_added="k", check_values=False, **options)
    assert re.search(words, report(adata, key="k"))


def test_later_steps_are_stated_while_they_hold():
    adata = fitted()
    table = tl.calibrate(adata, "type", alphas=[0.01], n_draws=2)
    tl.significant_genes(adata)
    assert re.search(rf"realised FDR was {table['realised_fdr'].iloc[1]:.3f}.*Hochberg", report(adata))
    tl.reselect(adata, 0.13)
    assert not re.search("realised|Hochberg", report(adata))


def from_counts(**options):
    rng = np.random.default_rng(0)
    rates = np.hstack([rng.lognormal(size=(5, 300)), np.ones((5, 500))])
    adata = clustered(rng.poisson(rates[np.arange(400) % 5]))
    with no_doubts():
        scfdrpca.pp.recipe_fdr(adata, **options)
    return adata


@pytest.mark.parametrize(
    ("options", "start", "features"),
    [
        (
            {"target_sum": 2500},
            "scaled to 2,500 per cell, and transformed by log(1 + x). The 800 genes detected",
            "genes",
        ),
        (
            {"target_sum": 1e4, "n_top_genes": 90},
            "scaled to 10,000 per cell, and transformed by log(1 + x). The 800 genes detected",
            "genes",
        ),
        ({"modality": "atac"}, "scaled to 10,000 per cell, divided by each peak's mean", "peaks"),
        (
            {"modality": "protein"},
            "transformed to centred log ratios within each cell. Principal",
            "proteins",
        ),
    ],
)
def test_the_recipes_steps_come_first(options, start, features, tmp_path):
    text = report(adata := from_counts(depth=np.inf, **options))
    assert text.startswith(f"Counts were {start}")
    assert f"800 {features}." in text
    assert ("The top 90 were taken." in text) == ("n_top_genes" in options)
    assert report(loaded(saved(adata, tmp_path / "a.h5ad"))) == text


def test_the_common_depth_and_the_weights_are_named():
    text = report(from_counts(depth=700, target_sum=2500))
    assert "binomial downsampling of its cell to 700 counts and scaling to 2,500. The " in text
    assert "cells with less than the median total were weighted down" in text


def test_genes_that_only_fill_up_are_counted():
    rng = np.random.default_rng(0)
    means = np.full((600, 800), 2.0)
    # Four types have 8 markers each.
    means[:, :32] += 18 * (np.arange(600)[:, None] % 4 == np.arange(32) % 4)
    adata = ad.AnnData(rng.poisson(means).astype(np.float32))
    scfdrpca.pp.recipe_fdr(adata)
    n_added = (adata.var["highly_variable"] & (adata.var["signal_qvalue"] > 0.05)).sum()
    assert n_added > 1
    assert f"all of them were taken, with {n_added} random other genes" in report(adata)


def test_the_genes_are_described_by_numbers_that_a_reader_can_check(real_data):
    adata = scfdrpca.pp.recipe_fdr(real_data.counts("pbmc3k"), copy=True)
    n_significant = (adata.var["signal_qvalue"] <= 0.05).sum()
    shares = adata.var.loc[adata.var["highly_variable"], "signal_share"]
    text = report(adata)
    assert f"significant for {n_significant:,} genes" in text
    assert f"the {len(shares):,} of them with the highest shares, down to {shares.min():.1%}," in text


def test_a_run_on_other_values_or_genes_is_not_credited_to_the_recipe():
    adata = from_counts()
    adata.X = 2 * adata.X
    assert report(fitted(adata)).startswith("The 800 genes detected")
    assert report(fitted(adata, mask_var=None)).startswith("Principal")


def test_the_distinct_clusters_are_counted(tmp_path):
    adata = fitted(fitted(), key_added="other")
    adata.obs["fine"] = (np.arange(600) % 10).astype(str)  # Each of the five types is cut in two at random.
    tl.distinct_clusters(adata, "fine", q=0.1)
    text = report(loaded(saved(adata, tmp_path / "a.h5ad")))
    assert "Of 10 clusters in 'fine', neighbouring pairs were tested on these components" in text
    assert "FDR of splits 0.1)" in text
    assert "This left 5 clusters. Of the 5 merged pairs, 5 differed only by noise." in text
    assert "clusters" not in report(adata, key="other")
    assert "batches" not in text
    tl.distinct_clusters(adata, "fine", merge="all", key_added="coarse")
    assert report(adata).count("Of 10 clusters") == 2
    assert report(adata, groupby="fine") == text
    assert "marker genes" not in report(adata, groupby="coarse")

    adata.obs["plate"] = (np.arange(600) // 300).astype(str)  # Each plate holds every type.
    adata.uns["fine"] = {"params": {"resolution": 3, "random_state": 0, "n_iterations": 2}}
    tl.distinct_clusters(adata, "fine", batch_key="plate")
    assert "Of 10 clusters from the Leiden algorithm (Traag et al., 2019) at resolution 3," in (
        text := report(adata)
    )
    assert "that remained, none mostly followed the batches in 'plate'." in text
    adata.obs["plate"] = (np.arange(600) % 5).astype(str)
    with pytest.warns(scfdrpca.FDRWarning, match="mostly follow"):
        tl.distinct_clusters(adata, "fine", batch_key="plate")
    assert re.search(r"Of the ([1-9]\d*) neighbouring pairs that remained, \1 mostly", report(adata))


def test_the_short_paragraph_keeps_the_outcome_and_the_doubts_and_leaves_the_constants():
    adata = from_counts(depth=700, min_comps=9)
    short = scfdrpca.get.report(adata)
    assert "minimum of 9 components overrode alpha" in short
    assert "700" in report(adata)
    assert not re.search("700|Benjamini", short)
    with no_doubts():
        fitted(adata, layer="counts", check_values=False)
    assert "may not hold" in scfdrpca.get.report(adata)
