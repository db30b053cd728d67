"""The figure, the verdict and the words agree."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc

from scfdrpca import get, pl, tl
from scfdrpca._cli.commands import _sentence
from scfdrpca._store.formats import read_result
from tests.support import counts, fitted, no_doubts, spiked

pytestmark = pytest.mark.xdist_group("summary")


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def donors(real_data):
    """These data have signal behind their last wide gap."""
    adata = real_data.counts("kang_donors")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return fitted(adata, 0.2, scale="noise")


def test_the_summary_draws_only_the_curves_that_the_verdict_compares(donors):
    left, right = pl.summary(donors, show=False)
    assert "sound" in left.get_title()
    k = donors.uns["fdr_pca"]["n_comps"]
    assert [label for label in labels(right) if label.startswith("gap")] == [f"gap factor 0.5: k = {k}"]
    curves = {line.get_label(): line.get_ydata() for line in pl.fdr_curve(donors, show=False).lines}
    excess = curves["gap factor 2: upper bound"] - curves["estimate (gap factor 1)"]
    assert excess.min() > -1e-9
    assert excess[k - 1] > 0.05


def test_under_equal_noise_the_verdict_compares_all_curves():
    x = spiked(2000, 400, (*np.linspace(9, 4, 8), *np.linspace(1.1, 0.85, 20)))[0]
    with no_doubts():
        adata = fitted(x, 0.2, noise="equal")
    left, right = pl.summary(adata, show=False)
    assert "doubtful" in left.get_title()
    drawn = re.findall(r"gap factor (\S+): k = (\d+)", " ".join(labels(right)))
    assert len(drawn) == 2
    doubt = adata.uns["fdr_pca"]["verdict"]["doubts"]["unstable"]
    assert all(f"{k} at {factor}" in doubt for factor, k in drawn)


def test_signal_behind_the_rank_is_not_drawn_as_noise(donors):
    adata = tl.reselect(donors, 0.05, copy=True)
    found = adata.uns["fdr_pca"]
    n_clear = (found["overlap_genes"] > 0.4).sum()
    assert n_clear > found["rank"] > found["n_comps"]
    assert f"signal, not kept ({n_clear - found['n_comps']})" in labels(pl.summary(adata, show=False)[0])


def test_the_summary_draws_each_component_at_its_singular_value():
    x = spiked(2000, 400, (9, 7, 5))[0]
    lines = {line.get_label(): line for line in pl.summary(fitted(x, 0.05), show=False)[0].lines}
    values = np.linalg.svd(x - x.mean(axis=0), compute_uv=False)
    np.testing.assert_allclose(lines["kept (3)"].get_xydata(), np.c_[1:4, values[:3]], rtol=1e-4)
    np.testing.assert_allclose(lines["noise (397)"].get_ydata(), values[3:30], rtol=1e-4)


def test_the_ticks_of_the_histogram_take_no_room_from_it():
    adata = fitted(spiked(2000, 400, (9, 7, 5))[0])
    axes = plt.figure(figsize=(12, 4), layout="constrained").subplots(1, 2)
    for ax in axes:
        pl.singular_values(adata, ax=ax)
    axes[0].figure.draw_without_rendering()
    assert all(ax.get_position().width > 0.4 for ax in axes)


def test_the_title_the_command_and_the_report_count_alike(donors):
    found = donors.uns["fdr_pca"]
    count, k = (found["overlap_genes"] > 0.5).sum(), found["n_comps"]
    assert found["rank"] < count < k
    assert f"{k} components kept ({count} mostly signal)" in pl.summary(donors, show=False)[1].get_title()
    assert _sentence(read_result(donors, None).model).endswith(f"; mostly signal: {count}).")
    assert f"{count} of {k} had" in get.report(donors, details=True)


def test_the_command_names_its_doubts():
    with no_doubts():
        assert "Doubts: raw counts" in _sentence(
            read_result(fitted(counts(), check_values=False), None).model
        )
