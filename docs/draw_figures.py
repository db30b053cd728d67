"""Draw the manual's pictures. Those of the evidence pages come from the page's tables.

Usage, from the project's root: python -m docs.draw_figures
"""

import io
import re
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from matplotlib.axes import Axes

import scfdrpca
from benchmarks import data
from benchmarks.depth import explained_by_leiden, half_thinned

DOCS = Path(__file__).parent
OURS, SECOND, OTHERS, LIMIT = "#0072B2", "#56B4E9", "#777777", "#D55E00"


def table_below_picture(page: str) -> pd.DataFrame:
    below = (DOCS / f"{page}.md").read_text(encoding="utf-8").partition(f"_static/{page}.png")[2]
    text = re.search(r"(^\|.*\n)+", below, re.MULTILINE)[0]
    rows = re.sub(r" *\| *", "|", text.replace("`", ""))
    return pd.read_csv(io.StringIO(rows), sep="|", skiprows=[1], quoting=3, index_col=1).iloc[:, 1:-1]


def calibration(table: pd.DataFrame, ax: Axes) -> None:
    alphas = [0.05, 0.1, 0.2]
    ax.plot(alphas, alphas, "--", color=LIMIT)
    ax.text(0.204, 0.2, "true = stated", color=LIMIT, va="center")
    for i, (rule, shares) in enumerate(table.iloc[:, :3].iterrows()):
        colour, nudge = {0: (OURS, -0.015), 1: (SECOND, 0.015), 2: ("black", 0.025)}.get(i, (OTHERS, 0))
        ax.plot(alphas, shares, "o-", color=colour, markersize=4)
        ax.text(0.204, shares.iloc[-1] + nudge, rule, color=colour, va="center")
    ax.set(xlabel="stated FDR (alpha)", ylabel="true share of noise in what is kept", xticks=alphas)
    ax.set(xlim=(0.04, 0.275), ylim=(0, 0.86))


def embedding(table: pd.DataFrame, ax: Axes) -> None:
    for role, colour in {"tuning": OTHERS, "held out": OURS}.items():
        leads = table.loc[table["Role"] == role].iloc[:, -1]
        ax.barh(leads.index, leads, color=colour, label=role)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel("lead over the best fixed count, in points of label recovery")
    ax.invert_yaxis()
    ax.legend(frameon=False, loc="lower right")


def performance(table: pd.DataFrame, ax: Axes) -> None:
    seconds = table.iloc[:, :2].set_axis(["recipe_fdr", "scanpy"], axis=1)
    seconds.plot.barh(ax=ax, color=[OURS, OTHERS], width=0.8)
    ax.set(xlabel="seconds from counts to scores", ylabel="")
    ax.invert_yaxis()
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)


def draw_clusters() -> None:
    """The README's picture is the output of the README's example."""
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    with patch("scanpy.datasets.pbmc3k", return_value=data.counts("pbmc3k", labelled=False)):
        exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {})
    plt.savefig(DOCS / "_static" / "clusters.png", dpi=90)


def draw_depth() -> None:
    counts = half_thinned(data.counts("pbmc3k"), np.random.default_rng(0))
    sc.pp.filter_genes(counts, min_cells=3)
    ours = scfdrpca.pp.recipe_fdr(counts, copy=True)
    logged = counts.copy()
    sc.pp.normalize_total(logged, target_sum=1e4)
    sc.pp.log1p(logged)
    residuals = counts.copy()
    sc.experimental.pp.normalize_pearson_residuals(residuals)
    shifted = counts.copy()
    sc.pp.normalize_shifted_clr(shifted)
    others = {"Logarithm": logged, "Pearson residuals": residuals, "Shifted CLR": shifted}
    for adata in others.values():
        scfdrpca.tl.fdr_pca(adata, 0.2, scale="noise", mask_var=ours.var["highly_variable"].to_numpy())

    figure, axes = plt.subplots(1, 4, figsize=(13, 3.9), layout="constrained")
    for ax, (title, adata) in zip(axes, (others | {"Common depth (ours)": ours}).items(), strict=True):
        explained = explained_by_leiden(adata)
        sc.tl.umap(adata)
        colours = np.where(adata.obs["thinned"], LIMIT, OURS)
        ax.scatter(*adata.obsm["X_umap"].T, c=colours, s=3, linewidths=0)
        ax.set_title(f"{title}\nclusters explain {explained:.0f}% of the thinning")
        ax.axis("off")
    for label, colour in {"as sequenced": OURS, "thinned to a third": LIMIT}.items():
        axes[0].scatter([], [], c=colour, label=label)
    figure.legend(frameon=False, loc="outside lower center", ncols=2)
    figure.savefig(DOCS / "_static" / "depth.png", dpi=80)


def main() -> None:
    for draw in (calibration, embedding, performance):
        figure, ax = plt.subplots(figsize=(7.5, 4.4), layout="constrained")
        draw(table_below_picture(draw.__name__), ax)
        ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(DOCS / "_static" / f"{draw.__name__}.png", dpi=90)
    draw_clusters()
    draw_depth()


if __name__ == "__main__":
    main()
