"""How often each doubt is raised, on data that were prepared well and badly."""

from collections.abc import Iterator
from itertools import product

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.neighbors import kneighbors_graph
from sklearn.utils.extmath import randomized_svd

import scfdrpca
from scfdrpca._store.current import stored_selection

from . import data
from .report import print_machine, print_table
from .runs import in_parallel, run

SOUND, CORRECTED = "prepared well", "corrected for depth, rounded and logged"
PARTS = (
    dict.fromkeys(data.RNA, "further")
    | dict.fromkeys(data.TUNING, "tuning")
    | dict.fromkeys(data.HELD_OUT, "held out")
)


def scaled(x: np.ndarray, limit: float | None = 10) -> np.ndarray:
    return sc.pp.scale(x.copy(), max_value=limit)


def smoothed(x: np.ndarray) -> np.ndarray:
    """Half of each cell replaced by the mean of its 5 neighbours."""
    left, values, _ = randomized_svd(x - x.mean(axis=0), 30, random_state=0)
    return ((x + kneighbors_graph(left * values, 5) @ x / 5) / 2).astype(np.float32)


def deepened(counts: np.ndarray) -> np.ndarray:
    """As reads without molecular barcodes: each count is amplified about 30 times."""
    return np.ceil(counts * np.random.default_rng(0).gamma(2, 15, counts.shape)).astype(np.float32)


def corrected(counts: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """In the manner of SCTransform: the counts that give the same Pearson residuals at the median depth."""
    shares = counts.sum(axis=0) / depth.sum()
    own, median = depth[:, None] * shares, np.median(depth) * shares
    ratio = (median + median**2 / 10) / np.maximum(own + own**2 / 10, 1e-12)
    return np.maximum(np.round(median + (counts - own) * np.sqrt(ratio)), 0).astype(np.float32)


def tf_idf(counts: sparse.csr_matrix) -> sparse.csr_matrix:
    """``log1p(TF × IDF × 10,000)``, the usual preparation of ATAC peaks."""
    terms = counts.multiply(1 / counts.sum(axis=1)).multiply(counts.shape[0] / counts.sum(axis=0).clip(1))
    return sparse.csr_matrix(terms * 1e4, dtype=np.float32).log1p()


def with_copies(adata: ad.AnnData) -> sparse.csr_matrix:
    """The type nearest to a twentieth of the cells is tripled, by draws with replacement."""
    sizes = adata.obs["cell_type"].value_counts()
    cells = np.flatnonzero(adata.obs["cell_type"] == (sizes - adata.n_obs / 20).abs().idxmin())
    return sparse.vstack([adata.X, adata.X[np.random.default_rng(0).choice(cells, 2 * len(cells))]], "csr")


def preparations(raw: ad.AnnData, adata: ad.AnnData) -> list[tuple[str, str | None, np.ndarray]]:
    """Each with the doubt that it should raise. ``adata`` is the log-normalised form of ``raw``."""
    logged, counts = adata.X.toarray(), raw[adata.obs_names, adata.var_names].X.toarray()
    depth = adata.obs["depth"].to_numpy()
    design = np.column_stack([np.ones(len(depth)), depth])

    def regressed(x: np.ndarray) -> np.ndarray:
        return scaled((x - design @ np.linalg.lstsq(design, x, rcond=None)[0]).astype(np.float32))

    pearson = data.prepare(raw, "pearson", 2000).X
    return [
        *(
            (SOUND, None, x)
            for x in (logged, scaled(logged), scaled(logged, None), regressed(logged), pearson)
        ),
        (CORRECTED, None, np.log1p(corrected(counts, depth))),
        *(("normalised, not logged", "not_logged", x) for x in (np.expm1(logged), scaled(np.expm1(logged)))),
        *(
            ("logged, not normalised", "not_normalised", x)
            for x in (np.log1p(counts), scaled(np.log1p(counts)))
        ),
        ("deep, logged, not normalised", "not_normalised", np.log1p(deepened(counts))),
        ("counts, scaled", "scaled_counts", scaled(counts)),
        ("counts, regressed and scaled", "scaled_counts", regressed(counts)),
        *(("lightly smoothed", "smoothed", smoothed(x)) for x in (logged, scaled(logged))),
    ]


def verdicts(raw: ad.AnnData, adata: ad.AnnData) -> Iterator[tuple[str, str | None, ad.AnnData]]:
    for label, expected, x in preparations(raw, adata):
        # The sparse form is quicker, and gives the same verdict.
        x = sparse.csr_matrix(x) if np.mean(x == 0) > 0.8 else x
        yield label, expected, (fitted := run(x))
        if label == SOUND:
            scfdrpca.tl.reselect(fitted, 0.2)
            yield label, expected, fitted
            yield label, expected, run(x, alpha=0.2, scale="noise")


def one_data_set(name: str, share: float) -> list[dict]:
    raw = data.thinned(data.counts(name), share, np.random.default_rng(0))
    adata, rows = data.prepare(raw, "log-normalised", 2000), []
    for label, expected, fitted in verdicts(raw, adata):
        selection = stored_selection(fitted, None)
        doubts = selection.doubts
        rows.append(
            {
                "preparation": label,
                "raised": expected in doubts if expected else bool(doubts),
                "doubts": ", ".join(doubts),
                "side": bool(selection.side_notice()),
                "k": selection.n_comps,
            }
        )
    return [{"data": name, "depth": share} | row for row in rows]


def copies(name: str) -> list[dict]:
    adata = data.prepare(data.counts(name), "log-normalised", 2000)
    rows = []
    for scale in (None, "noise"):
        before, after = (run(x, alpha=0.2, scale=scale).uns["fdr_pca"] for x in (adata.X, with_copies(adata)))
        is_harmed = after["n_comps"] <= 0.75 * before["n_comps"]
        is_raised = "repeated_cells" in after["verdict"]["doubts"]
        rows.append({"data": name, "copies cost a quarter of k": is_harmed, "raised": is_raised})
    return rows


def print_counts(title: str, rows: pd.DataFrame, kind: str, values: str = "raised") -> None:
    rows = rows.assign(part=rows["data"].map(PARTS))
    table = rows.pivot_table(values, kind, "part", lambda v: f"{v.sum()} of {len(v)}", sort=False)
    print_table(title, table.reset_index())


def main() -> None:
    data.folder()
    print_machine()
    rows = pd.DataFrame(in_parallel(one_data_set, product(data.RNA, (1.0, 0.25))))
    is_sound = rows["preparation"].isin([SOUND, CORRECTED])
    print_counts("Runs with the right doubt, or for sound data with any", rows, "preparation")
    print_table("Mistakes", rows[rows["raised"] == is_sound])
    print_counts("Sound runs that are told to use the cells' side", rows[is_sound], "preparation", "side")
    labelled = product((*data.LABELLED, *data.MORE_LABELLED))
    rows = pd.DataFrame(in_parallel(copies, labelled))
    print_counts("Runs with repeated cells that are doubted", rows, "copies cost a quarter of k")


if __name__ == "__main__":
    main()
