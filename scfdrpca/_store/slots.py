"""Write a result to an AnnData's slots, and read it back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._checks import listed
from .._scanpy import preset_pca_key
from .._types import Array
from . import layout
from .inputs import require_anndata
from .result import Keys, Place, Result

#: scanpy 1.12 prefers this key of ``obsm`` to ``"X_pca"``.
RIVAL_KEY = "pca"

#: New values by slot and key. None deletes the entry.
Changes = dict[tuple[str, str], Any]
#: The place of the main matrix among changes.
X = ("X", "")
_TABLES = ("obs", "var")


def read(adata: AnnData, key: str | None) -> Result:
    require_anndata(adata)
    name = Keys.of(key).result
    entry = adata.uns.get(name)
    if not isinstance(entry, Mapping) or "format_version" not in entry:
        others = [each.removeprefix("fdr_") for each in adata.uns if each.startswith("fdr_") and each != name]
        hint = f", or pass as key one of {listed(others)}" if others else ""
        raise ValueError(f"adata.uns[{name!r}] holds no result. Run scfdrpca.tl.fdr_pca first{hint}.")
    if entry["format_version"] > layout.FORMAT_VERSION:
        raise ValueError(
            f"adata.uns[{name!r}] has format version {entry['format_version']}, and this release reads up to "
            f"{layout.FORMAT_VERSION}. Upgrade scfdrpca."
        )
    try:
        return layout.from_entry(entry, adata.uns)
    except KeyError as error:
        raise ValueError(
            f"adata.uns[{name!r}] lacks its entry {error}. Run scfdrpca.tl.fdr_pca again."
        ) from None


def write(adata: AnnData, result: Result, scores: Array, others: Changes) -> None:
    place, keys, scale = result.place, result.keys, result.model.scale
    loadings = padded(result, result.model.components, 0)
    on_genes = loadings if place.obsm is None else None
    changes = score_changes(adata, place, scores, on_genes) | {
        ("varm", keys.varm): on_genes,
        ("var", keys.scale): None if scale is None or place.obsm else padded(result, scale, 1),
        **{("varm", name): None for name in keys.gene_tests},
        ("uns", keys.uns): _scanpy_entry(adata, result, loadings, others),
        ("uns", keys.result): layout.as_entry(result),
    }
    apply(adata, changes | others)


def write_calibration(adata: AnnData, key: str | None, table: pd.DataFrame) -> None:
    name = Keys.of(key).result
    adata.uns[name] = {**adata.uns[name], **layout.calibration_entry(table)}


def write_gene_tests(adata: AnnData, result: Result, *tests: Array) -> None:
    names = result.keys.gene_tests
    apply(
        adata, {("varm", name): padded(result, each, np.nan) for name, each in zip(names, tests, strict=True)}
    )


def score_changes(adata: AnnData, place: Place, scores: Array, loadings: Array | None) -> Changes:
    """Put the scores where scanpy will find them, and no others in their stead."""
    changes: Changes = {("obsm", Keys.of(place.key_added).obsm): scores}
    if aside := displaced_key(adata, place):
        for slot in ("obsm", "varm"):
            changes |= {(slot, aside): getattr(adata, slot).get(RIVAL_KEY), (slot, RIVAL_KEY): None}
    # scanpy's 2.0 preset looks in these slots, while parts of it still read the classic ones.
    wants_mirror = preset_pca_key() == RIVAL_KEY or _is_mirrored(adata)
    if wants_mirror and place.key_added is None and place.obsm != RIVAL_KEY:
        changes |= {("obsm", RIVAL_KEY): scores, ("varm", RIVAL_KEY): loadings}
    return changes


def _is_mirrored(adata: AnnData) -> bool:
    first, second = adata.obsm.get(RIVAL_KEY), adata.obsm.get("X_pca")
    return isinstance(first, np.ndarray) and isinstance(second, np.ndarray) and np.array_equal(first, second)


def has_rival(adata: AnnData, place: Place) -> bool:
    return place.key_added is None and RIVAL_KEY in adata.obsm and not _is_mirrored(adata)


def displaced_key(adata: AnnData, place: Place) -> str | None:
    """Where an earlier PCA goes that scanpy would use in place of ours."""
    if not has_rival(adata, place) or place.obsm == RIVAL_KEY:
        return None
    key = f"{RIVAL_KEY}_previous"
    while key in adata.obsm or key in adata.varm:
        key += "_"
    return key


def apply(adata: AnnData, changes: Changes) -> None:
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
    if (slot, key) == X:
        return adata.X
    return getattr(adata, slot)[key] if key in _keys(adata, slot) else None


def _assign(adata: AnnData, values: Changes) -> None:
    for (slot, key), value in values.items():
        if (slot, key) == X:
            adata.X = value
        elif value is not None:
            getattr(adata, slot)[key] = value
        elif key in _keys(adata, slot):
            if slot in _TABLES and not isinstance(getattr(adata, slot), pd.DataFrame):
                # A lazily read table cannot drop a column.
                setattr(adata, slot, getattr(adata, slot).to_memory())
            del getattr(adata, slot)[key]


def _keys(adata: AnnData, slot: str) -> Any:
    return getattr(adata, slot).columns if slot in _TABLES else getattr(adata, slot)


def padded(result: Result, per_gene: Array, fill: float) -> Array:
    """Values of the fitted genes, spread over all genes."""
    if result.mask is None:
        return per_gene.copy()
    spread = np.full((len(result.mask), *per_gene.shape[1:]), fill, float)
    spread[result.mask] = per_gene
    return spread


def _scanpy_entry(adata: AnnData, result: Result, loadings: Array, others: Changes) -> dict[str, Any]:
    model, place, n_comps = result.model, result.place, result.model.selection.n_comps
    mask = place.mask_var if ("var", place.mask_var) in others else _mask_for_ingest(adata, result)
    params = {
        "zero_center": model.options.zero_center,
        "use_highly_variable": isinstance(mask, str) and mask == "highly_variable",
        "mask_var": mask,
        "layer": place.layer,
        "obsm": place.obsm,
    }
    entry = {
        "params": layout.without_none(params),
        "variance": model.variance[:n_comps].copy(),
        "variance_ratio": model.variance_ratio[:n_comps].copy(),
        "components": None if place.obsm is None else loadings,
    }
    return layout.without_none(entry)


def _mask_for_ingest(adata: AnnData, result: Result) -> str | Array | None:
    """``sc.tl.ingest`` indexes the genes with this. It can do without, as the other loadings are zero."""
    if (name := result.place.mask_var) is not None:
        # It would take a column of 0s and 1s for positions, or refuse it.
        return name if name in adata.var.columns and adata.var[name].dtype == bool else None
    # An array no longer fits once genes are dropped, so one that selects all is left out.
    return None if result.mask is None or result.mask.all() else result.mask.copy()
