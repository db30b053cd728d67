"""Write a result and a choice of genes to an AnnData's slots: all of it, or nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._method.gene_choice import GeneChoice, GeneOptions, GeneScores
from .._scanpy import preset_pca_key
from .._types import Array
from .formats import as_entry, calibration_entry
from .inputs import require_anndata
from .result import MAIN_MATRIX, TABLES, Changes, Keys, Location, Result, in_memory, without_none

#: scanpy 1.12 prefers this key of ``obsm`` to ``"X_pca"``.
NEWER_KEY = "pca"
#: The column of ``obs`` that tells which run of the recipe gave a cell its ``X_pca``. It outlasts a join.
RUN = "fdr_pca_run"


def write_result(adata: AnnData, result: Result, scores: Array, others: Changes) -> None:
    location = result.location
    keys = result.keys
    has_divisors = result.model.is_weighted and location.obsm is None
    loadings = padded(result, result.model.components, 0)
    on_genes = loadings if location.obsm is None else None
    changes = score_changes(adata, location, scores, on_genes) | {
        ("varm", keys.varm): on_genes,
        ("var", keys.divisors): padded(result, result.model.divisors, 1) if has_divisors else None,
        **{("varm", name): None for name in keys.gene_tests},
        ("uns", keys.uns): _scanpy_entry(adata, result, loadings, others),
        ("uns", keys.result): as_entry(result),
    }
    if location.stays_counts and location.key_added is None:
        run = result.fingerprint["rows"][:8]
        changes["obs", RUN] = pd.Categorical.from_codes(np.zeros(adata.n_obs, np.int8), [run])
    apply_changes(adata, changes | others)


def write_calibration(adata: AnnData, key: str | None, table: pd.DataFrame) -> None:
    name = Keys.of(key).result
    adata.uns[name] = {**adata.uns[name], **calibration_entry(table)}


def write_gene_tests(adata: AnnData, result: Result, *tests: Array) -> None:
    names = result.keys.gene_tests
    apply_changes(
        adata, {("varm", name): padded(result, each, np.nan) for name, each in zip(names, tests, strict=True)}
    )


def score_changes(adata: AnnData, location: Location, scores: Array, loadings: Array | None) -> Changes:
    """Put the scores where scanpy will find them, and no others in their stead."""
    changes: Changes = {("obsm", Keys.of(location.key_added).obsm): scores}
    if location.key_added is None:
        changes["obs", RUN] = None
    if aside := displaced_key(adata, location):
        for slot in ("obsm", "varm"):
            changes |= {(slot, aside): getattr(adata, slot).get(NEWER_KEY), (slot, NEWER_KEY): None}
    # scanpy's 2.0 preset looks in these slots, while parts of it still read the classic ones.
    wants_mirror = preset_pca_key() == NEWER_KEY or _is_mirrored(adata)
    if wants_mirror and location.key_added is None and location.obsm != NEWER_KEY:
        changes |= {("obsm", NEWER_KEY): scores, ("varm", NEWER_KEY): loadings}
    return changes


def _is_mirrored(adata: AnnData) -> bool:
    first = adata.obsm.get(NEWER_KEY)
    second = adata.obsm.get("X_pca")
    return isinstance(first, np.ndarray) and isinstance(second, np.ndarray) and np.array_equal(first, second)


def is_shadowed(adata: AnnData, location: Location) -> bool:
    """Whether scanpy would use another PCA in place of this one."""
    return location.key_added is None and NEWER_KEY in adata.obsm and not _is_mirrored(adata)


def displaced_key(adata: AnnData, location: Location) -> str | None:
    """Where an earlier PCA goes that scanpy would use in place of ours."""
    if not is_shadowed(adata, location) or location.obsm == NEWER_KEY:
        return None
    key = f"{NEWER_KEY}_previous"
    while key in adata.obsm or key in adata.varm:
        key += "_"
    return key


def apply_changes(adata: AnnData, changes: Changes) -> None:
    """Make every change or, if interrupted, none."""
    if adata.is_view and any(slot in {"X", "layers"} for slot, _ in changes):
        # Any assignment gives a view its own data. Until then, a new matrix would be written into its parent.
        adata.obs = adata.obs.copy()
    before = {(slot, key): _value(adata, slot, key) for slot, key in changes}
    try:
        _assign(adata, changes)
    except BaseException:
        _assign(adata, before)
        raise


def _value(adata: AnnData, slot: str, key: str) -> Any:
    if (slot, key) == MAIN_MATRIX:
        return adata.X
    return getattr(adata, slot)[key] if key in _keys(adata, slot) else None


def _assign(adata: AnnData, values: Changes) -> None:
    for (slot, key), value in values.items():
        if (slot, key) == MAIN_MATRIX:
            adata.X = value
        elif value is not None:
            getattr(adata, slot)[key] = value
        elif key in _keys(adata, slot):
            if slot in TABLES and not isinstance(getattr(adata, slot), pd.DataFrame):
                # A lazily read table cannot drop a column.
                setattr(adata, slot, getattr(adata, slot).to_memory())
            del getattr(adata, slot)[key]


def _keys(adata: AnnData, slot: str) -> Any:
    return getattr(adata, slot).columns if slot in TABLES else getattr(adata, slot)


def padded(result: Result, per_gene: Array, fill: float) -> Array:
    """Values of the fitted genes, spread over all genes."""
    if result.mask is None:
        return per_gene.copy()
    spread = np.full((len(result.mask), *per_gene.shape[1:]), fill, float)
    spread[result.mask] = per_gene
    return spread


def _scanpy_entry(adata: AnnData, result: Result, loadings: Array, others: Changes) -> dict[str, Any]:
    model = result.model
    location = result.location
    n_comps = result.model.selection.n_comps
    mask = location.mask_var if ("var", location.mask_var) in others else _mask_for_ingest(adata, result)
    params = {
        "zero_center": model.options.zero_center,
        "use_highly_variable": isinstance(mask, str) and mask == "highly_variable",
        "mask_var": mask,
        "layer": location.layer,
        "obsm": location.obsm,
    }
    entry = {
        "params": without_none(params),
        "variance": model.variance[:n_comps].copy(),
        "variance_ratio": model.variance_ratio[:n_comps].copy(),
        "components": None if location.obsm is None else loadings,
    }
    return without_none(entry)


def _mask_for_ingest(adata: AnnData, result: Result) -> str | Array | None:
    """``sc.tl.ingest`` indexes the genes with this. It can do without, as the other loadings are zero."""
    if (name := result.location.mask_var) is not None:
        # It would take a column of 0s and 1s for positions, or refuse it.
        return name if name in adata.var.columns and adata.var[name].dtype == bool else None
    # An array no longer fits once genes are dropped, so one that selects all is left out.
    return None if result.mask is None or result.mask.all() else result.mask.copy()


# --- The choice of genes ---


MASK = "highly_variable"
RANK = "highly_variable_rank"
SHARE = "signal_share"
Q_VALUE = "signal_qvalue"
N_SEEN = "signal_n_cells"
ALLOWED = "signal_allowed"
_OF_A_CHOICE = (SHARE, Q_VALUE, N_SEEN, MASK)
#: Marks ``uns["hvg"]`` as ours.
FLAVOR = "informative_genes"
#: These columns describe an earlier mask, and would contradict a new one.
_OF_SCANPYS_MASK = ("highly_variable_nbatches", "highly_variable_intersection", "dispersions_norm")
_OF_A_MASK = (*_OF_SCANPYS_MASK, RANK, SHARE, Q_VALUE, N_SEEN, ALLOWED)


def choice_changes(
    adata: AnnData, choice: GeneChoice, gene_options: GeneOptions, location: Location
) -> Changes:
    mask = choice.mask(adata.n_vars)
    changes: Changes = {
        ("var", MASK): mask,
        **{("var", name): None for name in _OF_A_MASK},
        ("uns", "hvg"): None,
    }
    if choice.scores is None:
        return changes
    gene_scores = choice.scores.spread(choice.columns, len(mask))
    # As with scanpy's seurat_v3, the best gene has rank 0, and those that were left have none.
    ranks = np.full(len(mask), np.nan)
    best_first = gene_scores.order[mask[gene_scores.order]]
    ranks[best_first] = np.arange(len(best_first))
    entry = {"flavor": FLAVOR, "n_comps": gene_scores.n_comps, "n_cells": gene_scores.n_cells}
    if len(choice.excluded):
        examples = [str(name) for name in adata.var_names[choice.excluded[:3]]]
        entry |= {"n_excluded": len(choice.excluded), "commonest_excluded": examples}
    params = {
        "n_top_genes": gene_options.n_top_genes,
        "max_cells": gene_options.max_cells,
        "rng": gene_options.rng,
        "covariates": location.covariates and list(location.covariates),
        "layer": location.layer,
        "batch_key": location.batch_key,
    }
    means, variances = gene_scores.moments
    tested_shares = gene_scores.shares[gene_scores.is_tested]
    standardised = (gene_scores.shares - tested_shares.mean()) / (tested_shares.std() or 1)
    return changes | {
        ("var", RANK): ranks,
        ("var", SHARE): gene_scores.shares,
        ("var", Q_VALUE): gene_scores.q,
        ("var", N_SEEN): gene_scores.n_seen,
        ("var", ALLOWED): gene_options.allowed,
        # sc.pl.highly_variable_genes draws these three. Other tools cut the last at 0.
        ("var", "means"): means,
        ("var", "dispersions"): np.divide(variances, means, out=np.full(len(mask), np.nan), where=means > 0),
        ("var", "dispersions_norm"): np.where(gene_scores.is_tested, standardised, np.nan),
        ("uns", "hvg"): entry | {"params": without_none(params)},
    }


def has_choice(adata: AnnData) -> bool:
    entry = adata.uns.get("hvg")
    is_ours = isinstance(entry, Mapping) and in_memory(entry.get("flavor")) == FLAVOR
    return is_ours and all(name in adata.var.columns for name in _OF_A_CHOICE)


def choice_behind(adata: AnnData, result: Result) -> GeneOptions | None:
    """The settings of the choice that gave this result's genes, if ours did."""
    if not has_choice(adata) or list(map(str, adata.var_names[read_choice(adata)[1]])) != result.names:
        return None
    params = in_memory(adata.uns["hvg"]["params"])
    allowed = np.asarray(adata.var[ALLOWED], bool) if ALLOWED in adata.var.columns else None
    return GeneOptions(params.get("n_top_genes"), params.get("max_cells"), params["rng"], allowed)


def read_choice(adata: AnnData) -> tuple[GeneScores, Array]:
    """The evidence and the mask, for the genes that the AnnData still has."""
    require_anndata(adata)
    if not has_choice(adata):
        raise ValueError(
            "The genes were not chosen by scfdrpca, or another choice has replaced that one. Run "
            "scfdrpca.pp.informative_genes first."
        )
    entry = in_memory(adata.uns["hvg"])
    shares, q, n_seen, mask = (np.asarray(adata.var[name]) for name in _OF_A_CHOICE)
    gene_scores = GeneScores(shares, q, n_seen, entry["n_cells"], entry["n_comps"], np.empty((2, 0)))
    return gene_scores, mask.astype(bool)
