"""The table of what the columns of ``obs`` explain."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._columns import BATCH, QUALITY, holds_labels, is_named
from .._messages import listed, warn
from .._method.associations import Predictor
from .._store.formats import read_result
from .._store.inputs import require_key
from .._store.staleness import REPLACED, is_replaced, stored_result


def associations(
    adata: AnnData, keys: str | Sequence[str] | None = None, *, key: str | None = None
) -> pd.DataFrame:
    """The share of each kept component's variance that each column of ``obs`` explains.

    It is the R² of a regression of the component's scores on that column alone, so the shares of related
    columns overlap. Numbers get one slope, and anything else a mean for each level. Whole numbers under a
    batch's name, such as ``batch`` or ``donor_id``, are levels too. Under another name, a few whole numbers
    could be either, which is an error. Cells with a missing or infinite value are left out for that column.

    A large share is no proof of an artefact: cell types differ in depth, and donors in their cell types.

    Parameters
    ----------
    adata
        Holds a result of :func:`scfdrpca.tl.fdr_pca`.
    keys
        Columns of ``obs``. By default those of quality and batches that vary, under the names that scanpy,
        Seurat and CELLxGENE give them, such as ``total_counts``, ``pct_counts_mt``, ``nCount_RNA``,
        ``percent.mt``, ``batch``, ``sample``, ``orig.ident``, ``donor_id`` and ``assay``; and the run's
        ``batch_key``.
    key
        The ``key_added`` of the run.

    Returns
    -------
    A row per ``component``, numbered from 1, and a column per key, with shares from 0 to 1. A constant
    column has 0, and one without any value has NaN. ``attrs["overall"]`` holds each key's share of all
    components together.

    Examples
    --------
    >>> import scanpy as sc, scfdrpca
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> scfdrpca.tl.fdr_pca(adata, alpha=0.2)
    >>> shares = scfdrpca.get.associations(adata)
    >>> list(shares)
    ['n_genes', 'percent_mito', 'n_counts', 'S_score', 'G2M_score', 'phase']

    To leave components out of the neighbour graph, give scanpy the others under a new name:

    >>> keep = (shares["n_counts"] < 0.3).to_numpy()  # Or, by number: shares.index != 3
    >>> adata.obsm["X_pca_kept"] = adata.obsm["X_pca"][:, keep]
    >>> sc.pp.neighbors(adata, use_rep="X_pca_kept")
    """
    return association_table(adata, keys, key)


#: A column is worth a warning if it would explain this share of a component by chance.
_MAX_CHANCE = 0.1


def association_table(adata: AnnData, keys: str | Sequence[str] | None, key: str | None) -> pd.DataFrame:
    result = read_result(adata, key)
    if is_replaced(adata, result):
        raise ValueError(REPLACED)
    if (slot := result.keys.obsm) not in adata.obsm:
        raise ValueError(f"The scores in obsm[{slot!r}] are gone. Run scfdrpca.tl.fdr_pca again.")
    batch_key = result.location.batch_key
    predictors = (
        _default_predictors(adata, batch_key) if keys is None else _named_predictors(adata, keys, batch_key)
    )
    stored_result(adata, key)  # Warns of a subset.
    warn(*(_about_chance(name, each) for name, each in predictors.items() if each.chance > _MAX_CHANCE))
    scores = np.asarray(adata.obsm[slot])
    shares = np.empty((scores.shape[1], len(predictors)))
    for row, component in zip(shares, scores.T, strict=True):
        # One component at a time, so that the scores of a million cells are never copied whole.
        values = component.astype(float)
        row[:] = [each.r_squared(values) for each in predictors.values()]
    table = pd.DataFrame(shares, pd.Index(np.arange(1, len(shares) + 1), name="component"), list(predictors))
    variances = scores.var(axis=0, dtype=float)
    overall = variances @ shares / variances.sum() if len(shares) else np.full(len(predictors), np.nan)
    table.attrs["overall"] = dict(zip(predictors, overall.tolist(), strict=True))
    return table


def _default_predictors(adata: AnnData, batch_key: str | None) -> dict[str, Predictor]:
    names = [name for kind in (QUALITY, BATCH) for name in adata.obs.columns if is_named(kind, name)]
    if batch_key is not None and batch_key in adata.obs.columns:
        names.append(batch_key)
    found = {name: _predictor(name, _obs_column(adata, name), batch_key) for name in names}
    # A constant explains nothing, and a label for each cell everything.
    if useful := {name: each for name, each in found.items() if 0 < each.chance < 1}:
        return useful
    raise ValueError(
        "adata.obs has no column of quality or batches that varies and has a usual name. Run "
        "sc.pp.calculate_qc_metrics(adata, inplace=True) on the counts, or pass as keys some of its "
        f"columns: {listed(adata.obs.columns)}."
    )


def _named_predictors(
    adata: AnnData, keys: str | Sequence[str], batch_key: str | None
) -> dict[str, Predictor]:
    names = list(keys) if pd.api.types.is_list_like(keys) else [str(keys)]
    if not names:
        raise ValueError("keys is empty. Name columns of adata.obs, or leave it out for the usual ones.")
    for name in names:
        require_key(adata.obs, name, "keys", "obs")
    return {name: _predictor(name, _obs_column(adata, name), batch_key) for name in names}


def _obs_column(adata: AnnData, name: str) -> pd.Series:
    obs = adata.obs if isinstance(adata.obs, pd.DataFrame) else adata.obs[[name]].to_memory()
    if isinstance(column := obs[name], pd.DataFrame):
        raise ValueError(f"adata.obs has several columns named {name!r}. Rename or drop all but one.")
    # Numbers with None among them are held as objects.
    return column.convert_dtypes() if column.dtype == object else column


def _predictor(name: str, column: pd.Series, batch_key: str | None) -> Predictor:
    if name == batch_key or holds_labels(name, column):
        return Predictor.of_labels(pd.factorize(column)[0])
    return Predictor.of_numbers(column.to_numpy(float, na_value=np.nan))


def _about_chance(name: str, predictor: Predictor) -> str:
    levels = "" if predictor.sizes is None else f"{len(predictor.sizes):,} levels in "
    return (
        f"adata.obs[{name!r}] has {levels}only {len(predictor.values):,} cells, so it explains "
        f"{predictor.chance:.0%} of a component by chance alone. Use a coarser or more complete column; "
        "if it holds numbers as text, convert it with pd.to_numeric."
    )
