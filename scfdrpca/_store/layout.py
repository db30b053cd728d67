"""A result as the plain entries of ``uns``, and back. docs/slots.md describes them.

Saved results must open in every later release: a change of layout raises ``FORMAT_VERSION`` and adds a
step to ``_migrated``.
"""

import json
from collections.abc import Mapping
from dataclasses import MISSING, fields
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listed
from .._matrix.design import Term
from .._model.model import Covariates, Model
from .._model.normalisation import Normalisation
from .._model.options import Options
from .._model.traits import Traits
from .._stats.selection import Estimate, Outliers, Selection
from .._stats.spectrum import Spectrum
from .result import Place, Recipe, Result

FORMAT_VERSION = 4
#: The entry of ``uns`` with the recipe's settings.
RECIPE = "recipe_fdr"


def as_entry(result: Result) -> dict[str, Any]:
    model, selection = result.model, result.model.selection
    estimate, spectrum = selection.estimate, selection.estimate.spectrum
    return {
        "format_version": FORMAT_VERSION,
        **without_none({"version": result.version}),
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
        "variance": model.variance,
        "variance_ratio": model.variance_ratio,
        "verdict": selection.verdict,
        "solver": model.solver,
        **without_none({"n_fitted_cells": model.n_fitted_cells}),
        "params": _params_entry(result),
        "adata_shape": np.array(result.adata_shape),
        "basis": _basis_entry(result),
        **calibration_entry(result.calibration),
    }


def _params_entry(result: Result) -> dict[str, Any]:
    # Neither format can store a tuple.
    covariates = result.place.covariates and list(result.place.covariates)
    place = vars(result.place) | {"covariates": covariates, "holds_counts": result.place.holds_counts or None}
    return without_none(vars(result.model.options) | place)


def _basis_entry(result: Result) -> dict[str, Any]:
    model = result.model
    entry = {
        "loadings": model.loadings,
        "mean": model.mean,
        "scale": model.scale,
        "effects": model.effects,
        "terms": model.covariates and json.dumps([vars(term) for term in model.covariates.terms]),
        "is_signed": model.is_signed,
        "doubts": dict(model.selection.estimate.doubts),
        "mask": result.mask,
        # One string is stored alike by every anndata and pandas, unlike an array of them.
        "names": None if result.names is None else json.dumps(result.names),
        "fingerprint": result.fingerprint,
        "traits": result.traits and dict(vars(result.traits)),
        "recipe": result.recipe and recipe_entry(result.recipe),
    }
    return without_none(entry)


def recipe_entry(recipe: Recipe) -> dict[str, Any]:
    names = json.dumps(list(map(str, recipe.names.tolist())))
    return without_none(vars(recipe.normalisation) | {"names": names, "totals_key": recipe.totals_key})


def recipe_from(stored: Any) -> Recipe | None:
    entry = in_memory(stored)
    if not isinstance(entry, Mapping) or not {"modality", "means", "names"} <= entry.keys():
        return None
    # Release 0.3 stored no depth, and thinned no cell.
    depth = entry.get("depth", np.inf)
    normalisation = Normalisation(
        entry["modality"], depth, entry.get("target_sum"), entry["means"], entry.get("scaled_to")
    )
    return Recipe(normalisation, pd.Index(json.loads(entry["names"])), entry.get("totals_key"))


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


def without_none(entry: Mapping[str, Any]) -> dict[str, Any]:
    """anndata before 0.12 cannot read None."""
    return {name: value for name, value in entry.items() if value is not None}


def from_entry(stored: Mapping[str, Any], uns: Mapping[str, Any]) -> Result:
    entry = _migrated(in_memory(stored), uns)
    (options, place), basis = _settings_from(entry["params"]), entry["basis"]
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
        n_fitted_cells=entry.get("n_fitted_cells"),
        variance=entry["variance"],
        variance_ratio=entry["variance_ratio"],
        loadings=basis["loadings"],
        mean=basis.get("mean"),
        scale=basis.get("scale"),
        covariates=_covariates_from(basis),
        is_signed=basis.get("is_signed"),
    )
    return Result(
        model=model,
        place=place,
        mask=basis.get("mask"),
        names=json.loads(basis["names"]) if "names" in basis else None,
        fingerprint=basis["fingerprint"],
        adata_shape=tuple(entry["adata_shape"].tolist()),
        traits=Traits(**basis["traits"]) if "traits" in basis else None,
        recipe=recipe_from(basis.get("recipe")),
        calibration=pd.DataFrame(entry["calibration"]) if "calibration" in entry else None,
        version=entry.get("version"),
    )


def _covariates_from(basis: dict[str, Any]) -> Covariates | None:
    if "terms" not in basis:
        return None
    return Covariates(tuple(Term(**each) for each in json.loads(basis["terms"])), basis["effects"])


def _migrated(entry: dict[str, Any], uns: Mapping[str, Any]) -> dict[str, Any]:
    """Formats 2 and 3 added entries to ``basis`` that only the matrix can give, so readers do without."""
    if entry["format_version"] == 1:
        # Format 1 has the data's doubts only among those of the selection, which could add this one.
        doubts = {
            name: text for name, text in entry["verdict"].get("doubts", {}).items() if name != "unstable"
        }
        entry["basis"]["doubts"] = doubts
    if entry["format_version"] == 3 and isinstance(uns.get(RECIPE), Mapping):
        # Format 3 has the recipe beside the result, with a digest of the values that it made.
        recipe = in_memory(uns[RECIPE])
        if recipe.get("fingerprint") == entry["basis"]["fingerprint"]["values"]:
            entry["basis"]["recipe"] = recipe
    return entry


def in_memory(value: Any) -> Any:
    """A lazily read ``uns`` can hold Dask arrays, and a saved one NumPy scalars."""
    if isinstance(value, Mapping):
        return {name: in_memory(each) for name, each in value.items()}
    if hasattr(value, "shape"):
        return np.asarray(value) if value.shape else np.asarray(value).item()
    return value


def _settings_from(params: dict[str, Any]) -> tuple[Options, Place]:
    known = {each.name for kind in (Options, Place) for each in fields(kind)}
    if unknown := [name for name in params if name not in known]:
        raise ValueError(
            f"The stored result's params hold {listed(unknown)}, which this release does not know. If you "
            "added that, delete it; else upgrade scfdrpca, or run scfdrpca.tl.fdr_pca again."
        )

    if "covariates" in params:
        params = params | {"covariates": tuple(map(str, params["covariates"]))}

    def given(kind: type) -> dict[str, Any]:
        return {f.name: params[f.name] for f in fields(kind) if f.default is MISSING or f.name in params}

    return Options(**given(Options)), Place(**given(Place))


def _outliers_from(entry: dict[str, Any]) -> Outliers:
    overlaps = {side: entry[f"overlap_{side}"] for side in ("genes", "cells")}
    return Outliers(entry["gap_factor"], entry["threshold"], entry["n_outliers"], entry["rank"], overlaps)
