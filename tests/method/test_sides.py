import warnings

import numpy as np
import pytest

import scfdrpca
from benchmarks.verdict import tf_idf
from scfdrpca import FDRWarning
from scfdrpca._linalg.spectrum import Spectrum
from scfdrpca._method.selection import Estimate, Outliers, select
from tests.support import fitted, spiked


def wide():
    """With c = 100 / 4000 and a strength of 1, the overlaps are (1 - c) / 2 and (1 - c) / (1 + c)."""
    return spiked(100, 4000, (1.3, 1.2, 1.1, 1))[0]


def test_the_other_side_is_offered_in_place_of_no_structure():
    with pytest.warns(FDRWarning) as caught:
        adata = fitted(wide(), side="genes")
    (message,) = (str(each.message) for each in caught)
    assert "keeps 0 of the 4 components that side='cells' would" in message
    scfdrpca.tl.reselect(adata, side="cells")
    assert adata.uns["fdr_pca"]["n_comps"] == 4
    with pytest.warns(FDRWarning, match="pass side='cells'"):
        scfdrpca.tl.reselect(adata, side="genes")


def test_the_default_is_the_side_with_fewer_entries():
    adata = fitted(wide())
    assert (adata.uns["fdr_pca"]["params"]["side"], adata.uns["fdr_pca"]["n_comps"]) == ("cells", 4)
    assert scfdrpca.FDRPCA(alpha=0.1).fit(wide()).n_components_ == 4
    adata = fitted(side="cells")
    scfdrpca.tl.reselect(adata, side="auto")
    assert adata.uns["fdr_pca"]["params"]["side"] == fitted().uns["fdr_pca"]["params"]["side"] == "genes"


def test_the_estimator_offers_it_too():
    with pytest.warns(FDRWarning) as caught:
        scfdrpca.FDRPCA(alpha=0.1, side="genes").fit(wide())
    assert any("pass side='cells'" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("n_genes", "n_cells", "options", "warns"),
    [
        (3, 6, {}, True),
        (1, 3, {}, False),
        (7, 13, {}, False),
        (3, 6, {"side": "both"}, False),
        (3, 6, {"min_comps": 5}, False),
    ],
)
def test_the_sides_must_differ_much(n_genes, n_cells, options, warns):
    outliers = Outliers(1, 1, n_cells, n_cells, {"genes": np.ones(n_genes), "cells": np.ones(n_cells)})
    estimate = Estimate(Spectrum.complete(np.linspace(2, 1, 100), (100, 200)), outliers)
    assert bool(select(estimate, 0.01, **{"side": "genes"} | options).side_notice()) == warns


def test_atac_peaks_are_told_of_the_cells_side(real_data):
    with pytest.warns(FDRWarning, match="pass side='cells'"):
        fitted(tf_idf(real_data.counts("buenrostro").X), alpha=0.2, side="genes")


def test_few_cells_on_variable_genes_stay_quiet(real_data):
    adata = real_data.prepare(real_data.counts("tian_5_lines"), "log-normalised", 2000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FDRWarning)
        fitted(adata, alpha=0.05)
    assert not [each for each in caught if "side=" in str(each.message)]
