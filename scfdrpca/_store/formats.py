"""A result as the plain entries of ``uns``, and back. docs/slots.md describes them.

Saved results must open in every later release: a change of layout raises ``FORMAT_VERSION`` and adds a
step to ``migrations.py``.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from .._linalg.spectrum import Spectrum
from .._matrix.design import Term
from .._messages import listed
from .._method.model import Covariates, Model, Options
from .._method.query import Preprocessing
from .._method.selection import Estimate, Outliers, Selection
from .inputs import require_anndata
from .migrations import upgraded_result
from .recipes import recipe_entry, recipe_from
from .result import Keys, Location, Result, in_memory, without_none

T = TypeVar("T")

FORMAT_VERSION = 5


def as_entry(result: Result) -> dict[str, Any]:
    model = result.model
    selection = result.model.selection
    estimate = selection.estimate
    spectrum = selection.estimate.spectrum
    return {
        "format_version": FORMAT_VERSION,
        **without_none({"version": result.version or None}),
        "n_comps": selection.n_comps,
        "alpha_exceeded": selection.alpha_exceeded,
        "fdr": selection.fdr,
        **{f"fdr_{side}": estimate.outliers.fdr(side, len(spectrum.values)) for side in ("genes", "cells")},
        **_outliers_entry(estimate.outliers),
        "other_gap_factors": {str(i): _outliers_entry(each) for i, each in enumerate(estimate.alternatives)},
        "singular_values": spectrum.values,
        "n_computed": spectrum.n_computed,
        "median_gap": spectrum.median_spacing,
        "effective_shape": np.array(spectrum.shape),
        "variance": model.variance,
        "variance_ratio": model.variance_ratio,
        "verdict": selection.verdict,
        "solver": model.solver,
        "n_fitted_cells": model.n_fitted_cells,
        "params": _params_entry(result),
        "adata_shape": np.array(result.adata_shape),
        "basis": _basis_entry(result),
        **calibration_entry(result.calibration),
    }


def _params_entry(result: Result) -> dict[str, Any]:
    # Neither format can store a tuple.
    covariates = result.location.covariates and list(result.location.covariates)
    location = vars(result.location) | {
        "covariates": covariates,
        "stays_counts": result.location.stays_counts or None,
    }
    return without_none(vars(result.model.options) | location)


def _basis_entry(result: Result) -> dict[str, Any]:
    model = result.model
    entry = {
        "loadings": model.loadings,
        "mean": model.mean,
        "scale": model.divisors if model.is_weighted else None,
        "effects": model.effects,
        "terms": model.covariates and json.dumps([vars(term) for term in model.covariates.terms]),
        "is_signed": model.is_signed,
        "doubts": dict(model.selection.estimate.doubts),
        "mask": result.mask,
        # One string is stored alike by every anndata and pandas, unlike an array of them.
        "names": None if result.names is None else json.dumps(result.names),
        "fingerprint": result.fingerprint,
        "traits": result.preprocessing and dict(vars(result.preprocessing)),
        "recipe": result.recipe and recipe_entry(result.recipe),
    }
    return without_none(entry)


def calibration_entry(table: pd.DataFrame | None) -> dict[str, Any]:
    if table is None:
        return {}
    columns = {column: table[column].to_numpy(copy=True) for column in table}
    return {"calibration": {**columns, "side": str(table["side"].iloc[0])}}


def _outliers_entry(outliers: Outliers) -> dict[str, Any]:
    return {
        "rank": outliers.rank,
        "n_outliers": outliers.count,
        "gap_factor": outliers.gap_factor,
        "threshold": outliers.threshold,
        **{f"overlap_{side}": values for side, values in outliers.overlaps.items()},
    }


def from_entry(stored: dict[str, Any], adata: AnnData) -> Result:
    entry = upgraded_result(stored, adata)
    options, location = _settings_from(entry["params"])
    basis = entry["basis"]
    shape = tuple(entry["effective_shape"].tolist())
    spectrum = Spectrum(entry["singular_values"], shape, entry["median_gap"], entry["n_computed"])
    # anndata.concat drops the mappings that are empty.
    others = tuple(_outliers_from(each) for _, each in sorted(entry.get("other_gap_factors", {}).items()))
    estimate = Estimate(
        spectrum, _outliers_from(entry), others, basis.get("doubts", {}), options.noise == "equal"
    )
    model = Model(
        options=options,
        selection=Selection(
            estimate, options.alpha, options.side, entry["n_comps"], entry["verdict"].get("doubts", {})
        ),
        solver=entry["solver"],
        n_fitted_cells=entry["n_fitted_cells"],
        variance=entry["variance"],
        variance_ratio=entry["variance_ratio"],
        loadings=basis["loadings"],
        mean=basis["mean"],
        divisors=basis.get("scale", np.ones(len(basis["loadings"]))),
        is_weighted="scale" in basis,
        covariates=_covariates_from(basis),
        is_signed=basis["is_signed"],
    )
    return Result(
        model=model,
        location=location,
        mask=basis.get("mask"),
        names=json.loads(basis["names"]) if "names" in basis else None,
        fingerprint=basis["fingerprint"],
        adata_shape=tuple(entry["adata_shape"].tolist()),
        preprocessing=Preprocessing(**basis["traits"]) if "traits" in basis else None,
        recipe=recipe_from(basis.get("recipe")),
        calibration=pd.DataFrame(entry["calibration"]) if "calibration" in entry else None,
        version=entry.get("version", ""),
    )


def _covariates_from(basis: dict[str, Any]) -> Covariates | None:
    if "terms" not in basis:
        return None
    return Covariates(tuple(Term(**each) for each in json.loads(basis["terms"])), basis["effects"])


def lacks_means(result: Result) -> bool:
    """Then only the matrix can give the genes' means, and whether it has negative values."""
    return bool(np.isnan(result.model.mean).any())


def _settings_from(params: dict[str, Any]) -> tuple[Options, Location]:
    known = {each.name for kind in (Options, Location) for each in fields(kind)}
    if unknown := [name for name in params if name not in known]:
        raise ValueError(
            f"The stored result's params hold {listed(unknown)}, which this release does not know. If you "
            "added that, delete it; else upgrade scfdrpca, or run scfdrpca.tl.fdr_pca again."
        )

    if "covariates" in params:
        params = params | {"covariates": tuple(map(str, params["covariates"]))}

    def given(kind: type) -> dict[str, Any]:
        return {f.name: params[f.name] for f in fields(kind) if f.default is MISSING or f.name in params}

    return Options(**given(Options)), Location(**given(Location))


def _outliers_from(entry: dict[str, Any]) -> Outliers:
    overlaps = {side: entry[f"overlap_{side}"] for side in ("genes", "cells")}
    return Outliers(entry["gap_factor"], entry["threshold"], entry["n_outliers"], entry["rank"], overlaps)


def read_result(adata: AnnData, key: str | None) -> Result:
    require_anndata(adata)
    name = Keys.of(key).result
    entry = adata.uns.get(name)
    if not isinstance(entry, Mapping) or "format_version" not in entry:
        others = [each.removeprefix("fdr_") for each in adata.uns if each.startswith("fdr_") and each != name]
        hint = f", or pass as key one of {listed(others)}" if others else ""
        raise ValueError(f"adata.uns[{name!r}] holds no result. Run scfdrpca.tl.fdr_pca first{hint}.")
    return parse_entry(adata, name, partial(from_entry, adata=adata), FORMAT_VERSION, "fdr_pca")


def parse_entry(adata: AnnData, name: str, parse: Callable[[dict[str, Any]], T], newest: int, tool: str) -> T:
    """Parse what this tool stored under this name in ``uns``, in a format up to ``newest``."""
    entry = in_memory(adata.uns[name])
    if entry["format_version"] > newest:
        raise ValueError(
            f"adata.uns[{name!r}] has format version {entry['format_version']}, and this release reads up to "
            f"{newest}. Upgrade scfdrpca."
        )
    try:
        return parse(entry)
    except KeyError as error:
        raise ValueError(
            f"adata.uns[{name!r}] lacks its entry {error}. Run scfdrpca.tl.{tool} again."
        ) from None
