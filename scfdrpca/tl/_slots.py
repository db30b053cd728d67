"""The layout of a result in an AnnData, for writing and for reading. docs/slots.md describes it.

Saved results must open in every later release: a change of layout raises ``FORMAT_VERSION`` and adds a
migration to ``read``.
"""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._scanpy import preset_pca_key
from .._stats.selection import Estimate, Outliers, Selection
from .._stats.spectrum import Spectrum
from .._types import Array
from ._inputs import listed, require_anndata
from ._settings import Settings

FORMAT_VERSION = 1
#: scanpy 1.12 prefers this key of ``obsm`` to ``"X_pca"``.
RIVAL_KEY = "pca"


@dataclass(frozen=True, eq=False)
class Result:
    selection: Selection
    settings: Settings
    solver: str
    #: Per computed singular value.
    variance: Array
    variance_ratio: Array
    #: The top loadings of the masked genes: more than were selected, for ``reselect``.
    loadings: Array
    mask: Array | None
    fingerprint: dict[str, str]
    adata_shape: tuple[int, int]
    calibration: pd.DataFrame | None = None


@dataclass(frozen=True)
class Keys:
    obsm: str
    varm: str
    uns: str

    @classmethod
    def of(cls, key_added: str | None) -> "Keys":
        return cls("X_pca", "PCs", "pca") if key_added is None else cls(key_added, key_added, key_added)

    @property
    def result(self) -> str:
        return f"fdr_{self.uns}"


def _is_mirrored(adata: AnnData) -> bool:
    first, second = adata.obsm.get(RIVAL_KEY), adata.obsm.get("X_pca")
    return isinstance(first, np.ndarray) and isinstance(second, np.ndarray) and np.array_equal(first, second)


def has_rival(adata: AnnData, settings: Settings) -> bool:
    return settings.key_added is None and RIVAL_KEY in adata.obsm and not _is_mirrored(adata)


def displaced_key(adata: AnnData, settings: Settings) -> str | None:
    """Where ``write`` moves an earlier PCA that scanpy would use in place of ours."""
    if not has_rival(adata, settings) or settings.obsm == RIVAL_KEY:
        return None
    key = f"{RIVAL_KEY}_previous"
    while key in adata.obsm or key in adata.varm:
        key += "_"
    return key


def write(adata: AnnData, result: Result, scores: Array) -> None:
    """Write every slot or, if interrupted, none."""
    settings, keys = result.settings, Keys.of(result.settings.key_added)
    loadings = _padded_loadings(result)
    changes = {
        ("obsm", keys.obsm): scores,
        ("varm", keys.varm): loadings if settings.obsm is None else None,
        ("uns", keys.uns): _scanpy_entry(result, loadings),
        ("uns", keys.result): _result_entry(result),
    }
    if aside := displaced_key(adata, settings):
        for slot in ("obsm", "varm"):
            changes |= {(slot, aside): getattr(adata, slot).get(RIVAL_KEY), (slot, RIVAL_KEY): None}
    # scanpy's 2.0 preset looks in these slots, while parts of it still read the classic ones.
    wants_mirror = preset_pca_key() == RIVAL_KEY or _is_mirrored(adata)
    if wants_mirror and settings.key_added is None and settings.obsm != RIVAL_KEY:
        changes |= {("obsm", RIVAL_KEY): scores, ("varm", RIVAL_KEY): changes["varm", keys.varm]}
    before = {(slot, key): getattr(adata, slot).get(key) for slot, key in changes}
    try:
        _assign(adata, changes)
    except BaseException:
        _assign(adata, before)
        raise


def write_calibration(adata: AnnData, key: str | None, table: pd.DataFrame) -> None:
    name = Keys.of(key).result
    adata.uns[name] = {**adata.uns[name], **_calibration_entry(table)}


def _calibration_entry(table: pd.DataFrame | None) -> dict[str, Any]:
    if table is None:
        return {}
    columns = {column: table[column].to_numpy(copy=True) for column in table}
    return {"calibration": {**columns, "side": str(table["side"].iloc[0])}}


def _assign(adata: AnnData, values: Mapping[tuple[str, str], Any]) -> None:
    for (slot, key), value in values.items():
        if value is not None:
            getattr(adata, slot)[key] = value
        elif key in getattr(adata, slot):
            del getattr(adata, slot)[key]


def _padded_loadings(result: Result) -> Array:
    selected = result.loadings[:, : result.selection.n_comps]
    if result.mask is None:
        return selected.copy()
    padded = np.zeros((len(result.mask), selected.shape[1]))
    padded[result.mask] = selected
    return padded


def _scanpy_entry(result: Result, loadings: Array) -> dict[str, Any]:
    settings, n_comps, n_genes = result.settings, result.selection.n_comps, result.adata_shape[1]
    params = {
        "zero_center": settings.zero_center,
        "use_highly_variable": settings.mask_var == "highly_variable",
        # scanpy writes None for no mask, which anndata before 0.12 cannot read, and indexes genes with it.
        "mask_var": settings.mask_var
        or (np.ones(n_genes, bool) if result.mask is None else result.mask.copy()),
        "layer": settings.layer,
        "obsm": settings.obsm,
    }
    entry = {
        "params": _without_none(params),
        "variance": result.variance[:n_comps].copy(),
        "variance_ratio": result.variance_ratio[:n_comps].copy(),
        "components": None if settings.obsm is None else loadings,
    }
    return _without_none(entry)


def _result_entry(result: Result) -> dict[str, Any]:
    selection, estimate = result.selection, result.selection.estimate
    spectrum = estimate.spectrum
    return {
        "format_version": FORMAT_VERSION,
        "n_comps": selection.n_comps,
        "alpha_exceeded": selection.alpha_exceeded,
        "fdr": selection.fdr,
        **{f"fdr_{side}": estimate.outliers.fdr(side, len(spectrum.values)) for side in ("genes", "cells")},
        **_outliers_entry(estimate.outliers),
        "other_gap_factors": {str(i): _outliers_entry(each) for i, each in enumerate(estimate.alternatives)},
        "singular_values": spectrum.values,
        "n_computed": spectrum.n_computed,
        "median_gap": spectrum.median_gap,
        "effective_shape": np.array(spectrum.shape),
        "variance": result.variance,
        "variance_ratio": result.variance_ratio,
        "verdict": {"ok": not selection.doubts, "doubts": dict(selection.doubts)},
        "solver": result.solver,
        "params": _without_none(vars(result.settings)),
        "adata_shape": np.array(result.adata_shape),
        "basis": _without_none(
            {"loadings": result.loadings, "mask": result.mask, "fingerprint": result.fingerprint}
        ),
        **_calibration_entry(result.calibration),
    }


def _outliers_entry(outliers: Outliers) -> dict[str, Any]:
    return {
        "rank": outliers.rank,
        "n_outliers": outliers.count,
        "gap_factor": outliers.gap_factor,
        "threshold": outliers.threshold,
        **{f"overlap_{side}": values for side, values in outliers.overlaps.items()},
    }


def _without_none(entry: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in entry.items() if value is not None}


def read(adata: AnnData, key: str | None) -> Result:
    require_anndata(adata)
    name = Keys.of(key).result
    entry = adata.uns.get(name)
    if not isinstance(entry, Mapping) or "format_version" not in entry:
        others = [each.removeprefix("fdr_") for each in adata.uns if each.startswith("fdr_") and each != name]
        hint = f", or pass as key one of {listed(others)}" if others else ""
        raise ValueError(f"adata.uns[{name!r}] holds no result. Run scfdrpca.tl.fdr_pca first{hint}.")
    if entry["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"adata.uns[{name!r}] has format version {entry['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade scfdrpca."
        )
    try:
        return _result_from(_in_memory(entry))
    except KeyError as error:
        raise ValueError(
            f"adata.uns[{name!r}] lacks its entry {error}. Run scfdrpca.tl.fdr_pca again."
        ) from None


def _in_memory(value: Any) -> Any:
    """A lazily read ``uns`` can hold Dask arrays, and a saved one NumPy scalars."""
    if isinstance(value, Mapping):
        return {name: _in_memory(each) for name, each in value.items()}
    if hasattr(value, "shape"):
        return np.asarray(value) if value.shape else np.asarray(value).item()
    return value


def _result_from(entry: dict[str, Any]) -> Result:
    settings, basis, doubts = _settings_from(entry["params"]), entry["basis"], entry["verdict"]["doubts"]
    shape = tuple(entry["effective_shape"].tolist())
    spectrum = Spectrum(entry["singular_values"], shape, entry["median_gap"], entry["n_computed"])
    others = tuple(_outliers_from(each) for _, each in sorted(entry["other_gap_factors"].items()))
    estimate = Estimate(spectrum, _outliers_from(entry), others, doubts)
    return Result(
        selection=Selection(estimate, settings.alpha, settings.side, entry["n_comps"], doubts),
        settings=settings,
        solver=entry["solver"],
        variance=entry["variance"],
        variance_ratio=entry["variance_ratio"],
        loadings=basis["loadings"],
        mask=basis.get("mask"),
        fingerprint=basis["fingerprint"],
        adata_shape=tuple(entry["adata_shape"].tolist()),
        calibration=pd.DataFrame(entry["calibration"]) if "calibration" in entry else None,
    )


def _settings_from(params: dict[str, Any]) -> Settings:
    known = {each.name: each.default is MISSING for each in fields(Settings)}
    if unknown := [name for name in params if name not in known]:
        raise ValueError(
            f"The stored result's params hold {listed(unknown)}, which this release does not know. If you "
            "added that, delete it; else upgrade scfdrpca, or run scfdrpca.tl.fdr_pca again."
        )
    return Settings(**{name: params[name] for name, needed in known.items() if needed or name in params})


def is_replaced(adata: AnnData, result: Result) -> bool:
    """Whether another PCA has since been written to the slots that scanpy reads."""
    keys, n_comps = Keys.of(result.settings.key_added), result.selection.n_comps
    entry, scores = adata.uns.get(keys.uns), adata.obsm.get(keys.obsm)
    variance = entry.get("variance") if isinstance(entry, Mapping) else None
    return (scores is not None and scores.shape[1:] != (n_comps,)) or (
        variance is not None and not np.array_equal(variance, result.variance[:n_comps])
    )


def _outliers_from(entry: dict[str, Any]) -> Outliers:
    overlaps = {side: entry[f"overlap_{side}"] for side in ("genes", "cells")}
    return Outliers(entry["gap_factor"], entry["threshold"], entry["rank"], overlaps)
