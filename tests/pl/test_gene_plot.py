import matplotlib.pyplot as plt
import numpy as np
import pytest

from scfdrpca import get, pl
from scfdrpca.pl import _figure
from tests.support import assert_close, fitted, no_doubts, spiked


def names(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_both_ends_are_drawn_without_a_test_as_the_table_ranks_them():
    adata = fitted(scale="noise")
    (ax,) = pl.genes(adata, 2, n_genes=6, show=False)
    weighted = adata.varm["PCs"][:, 1] * adata.var["fdr_pca_scale"].to_numpy()
    ends = np.argsort(weighted)[[0, 1, 2, -3, -2, -1]]
    assert names(ax) == list(adata.var_names[ends])
    assert_close([bar.get_width() for bar in ax.patches], weighted[ends])
    table = get.genes(adata, rank_by="weighted_loading").query("component == 2")
    assert names(ax)[:3] == list(table.query("loading < 0")["gene"][:3])
    assert "significant" not in ax.get_title()
    assert not ax.figure.legends


def test_a_weak_end_is_drawn_too_and_an_empty_one_gives_way():
    x, depth = spiked(600, 200, ())[0], np.random.default_rng(1).normal(size=(600, 1))
    for low, n_negative in ((-0.1, 2), (0.1, 0)):
        with no_doubts():
            adata = fitted(x + 0.1 * depth * np.r_[low, low, np.linspace(0.5, 1, 198)])
        widths = np.array([bar.get_width() for bar in pl.genes(adata, 1, show=False)[0].patches])
        assert (len(widths), (widths < 0).sum()) == (12, n_negative)


@pytest.mark.parametrize("pattern", ["ENSG00000{:06}", "chr10:100{0:06}-101{0:06}", "W" * 300 + "{}"])
def test_long_names_do_not_squeeze_the_bars(pattern):
    adata, widths = fitted(), []
    adata.var["long"] = [pattern.format(i) for i in range(adata.n_vars)]
    for column in (None, "long"):
        ax = pl.genes(adata, gene_symbols=column, show=False)[0]
        ax.figure.draw_without_rendering()
        widths.append(ax.bbox.width)
    assert widths[1] == pytest.approx(widths[0], rel=0.1)
    assert len(set(names(ax))) == 12
    assert ax.figure.get_figwidth() < 24


def test_names_stay_text(tmp_path):
    adata, odd = fitted(), ["$x$", "_a", r"$\nonsense{$"]
    adata.var["symbol"] = None
    adata.var.loc[adata.var_names[np.argsort(adata.varm["PCs"][:, 0])[:3]], "symbol"] = odd
    with plt.rc_context({"svg.fonttype": "none"}):
        (ax,) = pl.genes(adata, 1, gene_symbols="symbol", show=False)
        _figure.legend(ax, ax.patches[:3], odd)
        ax.figure.savefig(tmp_path / "a.svg")
    text = (tmp_path / "a.svg").read_text(encoding="utf-8")
    assert [text.count(f">{name}</text>") for name in odd] == [2, 2, 2]
