"""How often ``tl.project`` finds a fault, in queries that were prepared well and badly."""

import argparse
import warnings
from collections.abc import Iterator

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import scfdrpca

from . import data
from .report import print_machine, print_table

#: The rule for padded genes needed more kinds of cell than the usual tuning data have.
TUNING = (*data.TUNING, "baron", "zheng_sorted", "packer")
#: Each reference's form, how its variable genes are chosen, and the options of its run.
REFERENCES = {
    "sparse, mask": ("sparse", "mask", {"scale": "noise"}),
    "dense, subset": ("dense", "subset", {}),
    "sparse, all genes, covariate": ("sparse", "all", {"covariates": "log_depth"}),
    "scaled, subset": ("scaled", "subset", {}),
}
#: A few words of each warning.
CAUSES = {
    "target_sum": "another target_sum",
    "scaling": "by itself|negative values",
    "padding": "filled with zeros",
    "names": "only positions",
    "logarithm": "log-transformed",
}
_MAX_CELLS, _MAX_GENES = 2400, 4000


def logged(counts: ad.AnnData, target: float) -> ad.AnnData:
    adata = counts.copy()
    adata.obs["log_depth"] = np.log1p(np.asarray(adata.X.sum(axis=1)).ravel())
    sc.pp.normalize_total(adata, target_sum=target)
    sc.pp.log1p(adata)
    return adata


class Study:
    """A fitted reference, and the right way to prepare a query for it."""

    def __init__(self, counts: ad.AnnData, kind: str, target: float) -> None:
        (self.form, choice, options), self.target = REFERENCES[kind], target
        adata = logged(counts, target)
        n_genes = _MAX_GENES if choice == "all" else min(2000, adata.n_vars // 2)
        if n_genes < adata.n_vars:
            sc.pp.highly_variable_genes(adata, n_top_genes=n_genes, subset=choice != "mask")
        if self.form != "sparse":
            adata.X = adata.X.toarray()
        if self.form == "scaled":
            sc.pp.scale(adata, max_value=10)
        scfdrpca.tl.fdr_pca(adata, 0.2, **options)
        self.reference = adata

    def logged(self, counts: ad.AnnData, factor: float = 1) -> ad.AnnData:
        return logged(counts, self.target * factor)[:, self.reference.var_names].copy()

    def warnings(self, query: ad.AnnData, *, is_ready: bool = False, numbered: bool = False) -> str:
        reference, query = self.reference, query.copy()
        if self.form != "sparse" and not is_ready:
            query.X = query.X.toarray()
        if self.form == "scaled" and not is_ready:
            var = reference.var.iloc[: query.n_vars]
            query.X = np.clip((query.X - var["mean"].to_numpy()) / var["std"].to_numpy(), -10, 10)
        if numbered:
            reference = reference.copy()
            for each in (reference, query):
                each.var_names = np.arange(each.n_vars).astype(str)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", scfdrpca.FDRWarning)
            scfdrpca.tl.project(query, reference, check_values=False)
        return " ".join(str(each.message) for each in caught if each.category is scfdrpca.FDRWarning)


def groups(adata: ad.AnnData, column: str, most: int) -> list[np.ndarray]:
    """The cells of the largest, the smallest and some other groups."""
    if column not in adata.obs:
        return []
    sizes = adata.obs[column].value_counts().loc[lambda n: n >= 10]
    chosen = sizes.index[np.unique(np.linspace(0, len(sizes) - 1, most).astype(int))]
    return [(adata.obs[column] == name).to_numpy() for name in chosen]


def padded(query: ad.AnnData, share: float, rng: np.random.Generator) -> ad.AnnData:
    query = query.copy()
    query.X = sparse.csr_matrix(query.X.multiply(rng.random(query.n_vars) > share))
    return query


def outcomes(first: ad.AnnData, second: ad.AnnData, kind: str, target: float) -> Iterator[tuple[str, ...]]:
    """The query, the cause that should be named, if any, and the warnings."""
    rng, study = np.random.default_rng(0), Study(first, kind, target)
    whole, types = study.logged(second), groups(second, "cell_type", 8)
    few = [rng.choice(second.n_obs, n, replace=False) for n in (1, 1, 1, 1, 1, 3, 5, 10)]
    yield "all cell types", "", study.warnings(whole)
    for cells in types:
        yield "one cell type", "", study.warnings(whole[cells])
    for cells in few:
        yield "1 to 10 cells", "", study.warnings(whole[cells])
    shallow = data.thinned(second, 0.25, rng)
    for cells in (slice(None), *types[:2]):
        yield "a quarter of the depth", "", study.warnings(study.logged(shallow[cells]))
    shallow_study = Study(data.thinned(first, 0.25, rng), kind, target)
    for cells in (slice(None), *types[:2]):
        yield "four times the depth", "", shallow_study.warnings(shallow_study.logged(second[cells]))
    both = ad.concat([first, second])
    for column, label in (("batch", "a new batch, donor or condition"), ("cell_type", "a new cell type")):
        for cells in groups(both, column, 2):
            if (~cells).sum() >= 100:
                other = Study(both[~cells][: first.n_obs], kind, target)
                yield label, "", other.warnings(other.logged(both[cells]))

    for label, cells in (("", slice(None)), ("", types[0]), ("", types[-1]), (", 5 cells", few[-2])):
        query = whole[cells].copy()
        for factor in (0.25, 0.5, 2, 4):
            found = study.warnings(study.logged(second[cells], factor))
            yield f"target_sum off by {max(factor, 1 / factor):g} times{label}", "target_sum", found
        scaled = ad.AnnData(sc.pp.scale(query.X.toarray(), max_value=10), query.obs, query.var)
        yield f"scaled by itself{label}", "scaling", study.warnings(scaled, is_ready=True)
        for share in (0.1, 0.4):
            yield f"{share:.0%} of genes padded{label}", "padding", study.warnings(padded(query, share, rng))
        for genes in (rng.permutation(query.n_vars), np.flatnonzero(rng.random(query.n_vars) > 0.02)):
            yield f"positions as names{label}", "names", study.warnings(query[:, genes], numbered=True)
        query.X = query.X.expm1()
        yield f"no logarithm{label}", "logarithm", study.warnings(query)


def measure(name: str) -> pd.DataFrame:
    counts, rows = data.counts(name), []
    counts = counts[np.random.default_rng(0).permutation(counts.n_obs)[:_MAX_CELLS]].copy()
    counts.X = sparse.csr_matrix(counts.X, dtype=np.float32)
    sc.pp.filter_genes(counts, min_cells=3)
    first, second = counts[::2].copy(), counts[1::2].copy()
    for i, kind in enumerate(REFERENCES):
        target = 1e4 if i % 2 else float(np.median(np.asarray(first.X.sum(axis=1))))
        rows += [(name, kind, *each) for each in outcomes(first, second, kind, target)]
    return pd.DataFrame(rows, columns=["data", "reference", "query", "cause", "warnings"])


def tabulate(runs: pd.DataFrame) -> pd.DataFrame:
    """A well-prepared query counts with any warning, and another only if its cause is named."""
    is_hit = runs["warnings"] != ""
    for cause, words in CAUSES.items():
        is_hit &= (runs["cause"] != cause) | runs["warnings"].str.contains(words)
    part = np.where(runs["data"].isin(TUNING), "tuning", "held out")
    counts = is_hit.groupby([runs["query"], part], sort=False).agg(
        lambda hits: f"{hits.sum()} of {len(hits)}"
    )
    return counts.unstack(sort=False).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=(*data.LABELLED, *data.MORE_LABELLED))
    warnings.simplefilter("ignore")
    runs = pd.concat(map(measure, parser.parse_args().names), ignore_index=True)
    print_machine()
    print_table("False alarms", tabulate(runs[runs["cause"] == ""]))
    print_table("Faults that are named", tabulate(runs[runs["cause"] != ""]))


if __name__ == "__main__":
    main()
