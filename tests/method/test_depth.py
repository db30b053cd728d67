"""Depth that was left in the values, and depth that was taken out in other ways than scanpy's."""

import anndata as ad
import numpy as np
import pytest

import scfdrpca
from benchmarks.verdict import corrected, deepened, scaled, tf_idf
from scfdrpca._method import missed_steps
from tests.support import no_doubts, result


def doubts(x):
    return result(x)["verdict"]["doubts"]


def uneven_counts(level=-1, n_genes=400):
    rng = np.random.default_rng(0)
    rates = rng.lognormal(level, 1, n_genes) * rng.lognormal(0, 0.7, (5, n_genes))[np.arange(800) % 5]
    return rng.poisson(rates * rng.lognormal(0, 0.5, (800, 1))).astype(np.float32)


def normalised(x):
    return x / x.sum(axis=1, keepdims=True) * np.median(x.sum(axis=1))


DEEP = {
    "reads": lambda: deepened(uneven_counts()),
    "estimated": lambda: uneven_counts(0) * np.random.default_rng(1).gamma(2, 15, (800, 400)),
    "never zero": lambda: uneven_counts(5),
}


@pytest.mark.parametrize("log", [np.log1p, lambda x: np.log2(1 + x)])
@pytest.mark.parametrize("kind", DEEP)
def test_deep_data_must_be_normalised(kind, log):
    x = DEEP[kind]()
    assert "not_normalised" in doubts(log(x))
    assert not set(doubts(log(normalised(x)))) & set(missed_steps.MISSED_STEPS)


def test_scaling_does_not_hide_the_step_that_deep_data_missed():
    x = DEEP["reads"]()
    assert list(doubts(scaled(np.log1p(x)))) == ["not_normalised"]
    assert list(doubts(scaled(x))) == ["scaled_counts"]


def test_rounding_normalised_values_raises_no_doubt():
    assert not doubts(np.log1p(normalised(uneven_counts())).round(2))


def test_depth_correlation_of_two_kinds_of_cell():
    """One kind has all genes, and the other half of them. The levels then decide the sign alone."""
    is_deep = np.arange(40)[:, None] < 20
    seen = is_deep | (np.arange(30) < 15)
    assert missed_steps.depth_correlation(seen * np.where(is_deep, 2.0, 1.0)) == pytest.approx(1)
    assert missed_steps.depth_correlation(seen * np.where(is_deep, 1.0, 2.0)) == pytest.approx(-1)
    assert missed_steps.depth_correlation(seen * 1.0) == 0


def variable_counts(real_data, name):
    raw = real_data.counts(name)
    adata = real_data.prepare(raw, "log-normalised", 2000)
    return raw[adata.obs_names, adata.var_names].X.toarray(), adata.obs["depth"].to_numpy()


def test_deep_cell_lines_that_were_only_logged(real_data):
    counts, _ = variable_counts(real_data, "tian_5_lines")
    assert "not_normalised" in doubts(np.log1p(deepened(counts)))


@pytest.mark.parametrize("name", ["pbmc3k", "kang_stimulated"])
def test_counts_that_were_corrected_for_depth_pass(real_data, name):
    counts, depth = variable_counts(real_data, name)
    assert not doubts(np.log1p(corrected(counts, depth)))
    assert not doubts(np.log1p(np.round(counts / depth[:, None] * np.median(depth))))
    assert list(doubts(np.log1p(counts))) == ["not_normalised"]


def test_tf_idf_of_peaks_passes(real_data):
    assert not doubts(ad.AnnData(tf_idf(real_data.counts("buenrostro").X[:, ::6])))


def clr(counts, axis, *, as_seurat):
    means = np.log1p(counts).mean(axis=axis, keepdims=True)
    return np.log1p(counts / np.exp(means)) if as_seurat else np.log1p(counts) - means


@pytest.mark.parametrize("as_seurat", [False, True])
def test_proteins_get_advice_for_proteins(real_data, as_seurat):
    counts = real_data.counts("mimitou").X.toarray()
    message = doubts(clr(counts, 0, as_seurat=as_seurat))["not_normalised"]
    assert "CLR within each cell" in message
    assert "normalize_total" not in message
    assert not doubts(clr(counts, 1, as_seurat=as_seurat))


def test_only_a_small_panel_is_offered_the_clr():
    counts = uneven_counts()
    assert "CLR" not in doubts(counts)["raw_counts"]
    assert "CLR" in doubts(counts[:, :200])["raw_counts"]
    assert "normalize_total" in doubts(np.log1p(counts[:, :200]))["not_normalised"]


def test_corrected_counts_whose_variable_genes_follow_the_depth_pass_by_their_totals(real_data):
    raw = real_data.sampled(real_data.counts("marques"), 2000, np.random.default_rng(0))
    mask = raw.var_names.isin(real_data.prepare(raw, "log-normalised", 2000).var_names)
    counts = raw.X.toarray()
    for x, expected in {"corrected": [], "plain": ["not_normalised"]}.items():
        values = np.log1p(counts if x == "plain" else corrected(counts, counts.sum(axis=1)))
        assert missed_steps.missed_step(values[::2, mask][:, ::3]) == "not_normalised"
        assert list(result(values, mask_var=mask)["verdict"]["doubts"]) == expected


def test_deep_reads_of_one_cell_line_that_were_only_logged(real_data):
    """Its depths vary little, and its genes hardly rise together."""
    raw = real_data.thinned(real_data.counts("zheng_293t"), 0.25, np.random.default_rng(0))
    adata = real_data.prepare(raw, "log-normalised", 2000)
    assert "not_normalised" in doubts(np.log1p(deepened(raw[:, adata.var_names].X.toarray())))


def test_cells_of_a_few_counts_are_not_taken_for_smoothed(real_data):
    adata = real_data.sampled(real_data.counts("young"), 2000, np.random.default_rng(0))
    with no_doubts():
        scfdrpca.pp.recipe_fdr(adata)
    assert adata.uns["fdr_pca"]["verdict"]["ok"]
