"""How often input is refused, on data that were prepared well and badly."""

import warnings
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
from scfdrpca._method.doubts import FATAL
from scfdrpca._store.staleness import stored_selection

from . import data
from .report import print_machine, print_table
from .runs import in_parallel, run

SOUND, CORRECTED = "prepared well", "corrected for depth, rounded and logged"
_MAX_CELLS = 2000
_REFUSED = {*FATAL, "logged_counts", "empty_droplets", "mixed_features"}
PARTS = (
    dict.fromkeys((*data.WHOLE, *data.PANELS, "zheng_293t"), "further")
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


def imaging_panel() -> ad.AnnData:
    """Nine small cells with a median total of 30 for each large one with 400."""
    rng = np.random.default_rng(0)
    real = data.sampled(data.counts("baron"), _MAX_CELLS, rng)[:, -350:].X.toarray().astype(float) + 1e-9
    totals = rng.lognormal(np.log(np.where(np.arange(len(real)) % 10, 30, 400)), 0.3)
    return ad.AnnData(rng.multinomial(totals.astype(int), real / real.sum(axis=1, keepdims=True)))


def cytometry() -> ad.AnnData:
    """The usual ``arcsinh(x / 5)`` of the counts of 40 antibodies."""
    counts = data.counts("mimitou").X.toarray()
    return ad.AnnData(np.arcsinh(counts[:, np.argsort(-counts.mean(axis=0))[:40]] / 5))


def _related(profiles: np.ndarray, n_each: int, total: float, spread: float) -> ad.AnnData:
    """Each profile varies by itself, and is then counted several times."""
    rng = np.random.default_rng(0)
    rates = (
        profiles / profiles.sum(axis=1, keepdims=True) * rng.lognormal(0, spread, profiles.shape)
    ) * total
    return ad.AnnData(rng.poisson(rates.repeat(n_each, axis=0)).astype(np.float32))


def _type_profiles(name: str, n_profiles: int) -> np.ndarray:
    real = data.counts(name)
    means = real.to_df().groupby(real.obs["cell_type"], observed=True).mean().to_numpy()
    return means[np.arange(n_profiles) % len(means)]


def clones() -> ad.AnnData:
    return _related(_type_profiles("kang_donors", 400), 3, 5000, 0.6)


def replicates() -> ad.AnnData:
    """Bulk samples, each sequenced three times."""
    return _related(_type_profiles("kang_donors", 150), 3, 2e5, 0.3)


def other_inputs() -> pd.DataFrame:
    """Sound inputs of other kinds than droplet RNA."""
    volumes = data.sampled(data.counts("xenium"), _MAX_CELLS, np.random.default_rng(0))
    volumes.X = sparse.diags_array(1 / np.linspace(50, 900, volumes.n_obs)) @ volumes.X
    recipe = scfdrpca.pp.recipe_fdr
    cases = {
        "an imaging panel of small and large cells": (recipe, imaging_panel()),
        "counts over each cell's volume": (recipe, volumes),
        "arcsinh of cytometry": (scfdrpca.tl.fdr_pca, cytometry()),
        "small clones": (recipe, clones()),
        "bulk replicates": (recipe, replicates()),
    }
    rows = []
    for label, (function, adata) in cases.items():
        with warnings.catch_warnings(action="ignore"):
            function(adata, check_values=False)
        doubts = stored_selection(adata, None).doubts
        rows.append((label, not doubts.keys().isdisjoint(_REFUSED), ", ".join(doubts)))
    return pd.DataFrame(rows, columns=["input", "refused", "doubts"])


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
        yield label, expected, run(x, alpha=0.2, side="auto")
        if label == SOUND:
            yield label, expected, run(x, alpha=0.2, side="auto", scale="noise")
    yield "counts, through the recipe", None, scfdrpca.pp.recipe_fdr(raw, check_values=False, copy=True)


def one_data_set(name: str, share: float) -> list[dict]:
    rng = np.random.default_rng(0)
    raw = data.thinned(data.sampled(data.counts(name), _MAX_CELLS, rng), share, rng)
    adata, rows = data.prepare(raw, "log-normalised", 2000), []
    for label, expected, fitted in verdicts(raw, adata):
        doubts = stored_selection(fitted, None).doubts
        rows.append(
            {
                "preparation": label,
                "is sound": expected is None,
                "refused": not doubts.keys().isdisjoint(_REFUSED),
                "doubts": ", ".join(doubts),
            }
        )
    return [{"data": name, "depth": share} | row for row in rows]


def print_counts(title: str, rows: pd.DataFrame, kind: str, values: str = "refused") -> None:
    rows = rows.assign(part=rows["data"].map(PARTS))
    table = rows.pivot_table(values, kind, "part", lambda v: f"{v.sum()} of {len(v)}", sort=False)
    print_table(title, table.reset_index())


def main() -> None:
    data.folder()
    print_machine()
    rows = pd.DataFrame(in_parallel(one_data_set, product(PARTS, (1.0, 0.25))))
    print_counts("Runs that are refused", rows, "preparation")
    print_table("Mistakes", rows[rows["refused"] == rows["is sound"]])
    print_table("Other doubts about sound data", rows[rows["is sound"] & (rows["doubts"] != "")])
    print_table("Other sound inputs", other_inputs())


if __name__ == "__main__":
    main()
