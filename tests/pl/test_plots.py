import matplotlib.pyplot as plt
import numpy as np
import pytest
import scanpy as sc

import scfdrpca
from scfdrpca import FDRWarning, get, pl, simulate
from tests.support import assert_close, clustered, counts, fitted, no_doubts, spiked

PLOTS = [pl.singular_values, pl.fdr_curve, pl.spacings]


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def line(ax, start):
    return next(each for each in ax.lines if each.get_label().startswith(start))


@pytest.mark.parametrize("plot", [*PLOTS, pl.elbow])
def test_scanpy_habits(plot, monkeypatch):
    shown, adata, ax = [], fitted(key_added="k"), plt.subplots()[1]
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    assert plot(adata, key="k", ax=ax) is ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    assert plot(adata, key="k", show=False) is not ax
    assert not shown
    assert plot(adata, key="k", show=True) is None
    assert shown


def test_the_histogram_tells_three_kinds_apart_and_keeps_the_bulk_wide():
    ax = pl.singular_values(fitted(spiked(600, 200, (300, 9, 7, 2))[0], 0.01, noise="equal"), show=False)
    assert labels(ax) == ["noise (196)", "signal, not kept (1)", "kept (3)"]
    assert sum(bar.get_height() for bar in ax.patches) == 196
    edge = (ax.transData + ax.transAxes.inverted()).transform((ax.patches[-1].get_x(), 0))[0]
    assert 0.3 < edge < 0.7


def test_curves_match_runs_at_each_gap_factor():
    x = spiked(600, 200, (12, 9, 7, 2, 1.3, 1.1))[0]
    ax = pl.fdr_curve(adata := fitted(x, noise="equal"), show=False)
    for factor in (0.5, 1, 2):
        found = fitted(x, noise="equal", gap_factor=factor).uns["fdr_pca"]
        label = "estimate" if factor == 1 else f"gap factor {factor}: k = {found['n_comps']}"
        assert_close(line(ax, label).get_ydata(), found["fdr"][:20])
    assert line(ax, "alpha").get_ydata()[0] == 0.1
    assert line(ax, "selected").get_xdata()[0] == adata.uns["fdr_pca"]["n_comps"]


def test_spacings_show_the_papers_threshold():
    x = spiked(600, 200)[0]
    gaps = -np.diff(np.linalg.svd(x - x.mean(axis=0), compute_uv=False))
    ax = pl.spacings(fitted(x), show=False)
    assert ax.get_yscale() == "log"
    assert line(ax, "threshold").get_ydata()[0] == pytest.approx(0.6 * np.median(gaps) * np.sqrt(200))
    assert_close(line(ax, "outliers (4)").get_ydata(), gaps[:4])


def test_an_estimated_bulk_is_marked():
    adata = fitted(svd_solver="arpack")
    for plot in (pl.singular_values, pl.spacings):
        assert "estimated" in " ".join(labels(plot(adata, show=False)))


def test_the_summary_shows_the_verdict():
    assert "sound" in pl.summary(fitted(), show=False)[0].get_title()
    with no_doubts():
        assert "raw counts" in pl.summary(fitted(counts(), check_values=False), show=False)[0].get_title()
    with pytest.raises(ValueError, match="two axes"):
        pl.summary(fitted(), ax=plt.gca())


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.parametrize("x", [simulate.sample("Wigner", "well-separated", 200), np.diag([9.0] + [1] * 30)])
def test_results_on_plain_matrices(plot, x):
    with no_doubts():
        results = scfdrpca.select_eigenspace(x), scfdrpca.select_subspace(x)
    for each in results:
        ax = plot(each, show=False)
        ax.figure.canvas.draw()
        assert ax.has_data()
        assert get.components(each)["selected"].sum() == each.n_comps


@pytest.mark.parametrize("reader", [*PLOTS, pl.elbow, pl.genes, pl.summary, pl.calibration, get.components])
def test_never_run(reader):
    with pytest.raises(ValueError, match=r"Run scfdrpca.tl.fdr_pca first\."):
        reader(clustered())
    with pytest.raises(ValueError, match="key one of 'k'"):
        reader(fitted(key_added="k"))


@pytest.mark.parametrize("reader", [*PLOTS, pl.elbow, pl.summary, get.components])
def test_subset_after_the_run(reader):
    with pytest.warns(FDRWarning, match="describes 600 cells.*now has 100"):
        assert reader(fitted()[:100]) is not None


def test_calibration_plot():
    adata = fitted()
    with pytest.raises(ValueError, match="calibrate first"):
        pl.calibration(adata)
    table = scfdrpca.tl.calibrate(adata, "type", n_draws=2)
    points = pl.calibration(adata, show=False).containers[0].lines[0].get_xydata()
    np.testing.assert_array_equal(points, table[["alpha", "realised_fdr"]])


def test_noisy_genes_are_drawn_as_noise():
    x = spiked(1000, 300, ())[0] * np.where(np.arange(300) < 20, np.linspace(3, 30, 300), 1)
    with no_doubts():
        adata = fitted(x)
    assert adata.uns["fdr_pca"]["n_outliers"] >= 20
    left, right = pl.summary(adata, show=False)
    assert labels(left) == ["noise (300)"]
    assert not any(word in label for label in labels(right) for word in ("outlier", "gap_factor", "rank"))


def test_the_elbow_shows_variance_real_share_and_cut():
    x = spiked(600, 200, (12, 9, 7, 2))[0]
    ax = pl.elbow(adata := fitted(x, 0.015), n_comps=10, show=False)
    squares = np.linalg.svd(x - x.mean(axis=0), compute_uv=False) ** 2
    assert_close([bar.get_height() for bar in ax.patches], 100 * squares[:10] / squares.sum())
    assert labels(ax)[:3] == ["kept", "signal, not kept", "noise"]
    assert line(ax, "cut").get_xdata()[0] == 3.5
    assert_close(ax.figure.axes[1].lines[0].get_ydata(), 100 * get.components(adata)["overlap_genes"][:10])


def test_the_gene_plot_marks_the_significant():
    adata = scfdrpca.tl.significant_genes(fitted(), copy=True)
    (ax,) = pl.genes(adata, 2, n_genes=150, q=0.01, show=False)
    names = [label.get_text() for label in ax.get_yticklabels()]
    loadings, q = adata[:, names].varm["PCs"][:, 1], adata[:, names].varm["fdr_pca_qvalues"][:, 1]
    assert_close([bar.get_width() for bar in ax.patches], loadings)
    assert [bar.get_facecolor()[0] < 1 for bar in ax.patches] == (q <= 0.01).tolist()
    assert 0 < (q <= 0.01).sum() < 150
    assert len(pl.genes(adata, show=False)) == 4
    with pytest.raises(ValueError, match="from 1 to the 4"):
        pl.genes(adata, [0, 1])


@pytest.mark.parametrize("strengths", [(12, 9, 7, 2), ()])
def test_no_legend_covers_data_under_scanpys_settings(strengths):
    with no_doubts():
        adata = scfdrpca.tl.significant_genes(fitted(spiked(600, 200, strengths)[0]), copy=True)
    scfdrpca.tl.calibrate(adata, "type", n_draws=2)
    with plt.rc_context():
        sc.set_figure_params(dpi=40)
        for plot in (*PLOTS, pl.elbow, pl.genes, pl.calibration, pl.summary):
            figure = np.ravel(plot(adata, show=False))[0].figure
            figure.canvas.draw()
            for legend in filter(None, [*figure.legends, *(ax.get_legend() for ax in figure.axes)]):
                box = legend.get_window_extent()
                assert all(figure.bbox.contains(*corner) for corner in box.corners())
                for ax in figure.axes:
                    assert not box.overlaps(ax.bbox)
                    assert not box.overlaps(ax.xaxis.label.get_window_extent())


def test_the_elbow_colours_as_signal_the_components_that_are_most_real():
    """Some of those lie behind the last outlier."""
    scale = np.random.default_rng(0).uniform(0.4, 1.5, 400)
    with no_doubts():
        adata = fitted(spiked(1200, 400, (6, *np.linspace(1.4, 1, 8)), 0, scale)[0], 0.05)
    found, bars = adata.uns["fdr_pca"], pl.elbow(adata, show=False).containers
    blurred = next(each for each in bars if each.get_label().startswith("signal"))
    places = [round(bar.get_center()[0]) - 1 for bar in blurred]
    others = np.delete(found["overlap_genes"], [*range(found["n_comps"]), *places])
    assert found["overlap_genes"][places].min() > max(others.max(), 0.1)
