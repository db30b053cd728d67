"""Find the matrix of an earlier run again, under whatever names and in whatever order."""

from dataclasses import replace

import numpy as np
import pandas as pd
from anndata import AnnData

from .._matrix.arrays import Source
from .._matrix.survey import Survey
from .._progress import Progress
from .._types import Array
from . import recipes
from .batches import read_batches, with_batches
from .current import fingerprint, read_traits, value_digests
from .inputs import column_names, names_of, open_matrix, read_design, read_matrix
from .result import Result

_RUN_AGAIN = "Run scfdrpca.tl.fdr_pca again."
_TOTALS = "The cells' totals in obs have changed or gone"


class ChangedError(ValueError):
    """The cells, the genes or the values are no longer those of the run."""


def _changed(what: str, cure: str = _RUN_AGAIN) -> ChangedError:
    return ChangedError(f"{what} since fdr_pca ran, so its result no longer describes them. {cure}")


def reread(adata: AnnData, result: Result, progress: Progress) -> tuple[Result, Survey]:
    """Read the matrix of an earlier run, and refuse if its values are no longer the same.

    The result comes back for the genes' present names and order, and with what an earlier format lacks.
    """
    if adata.n_obs != result.adata_shape[0]:
        raise _changed(f"The cells have changed ({result.adata_shape[0]} have become {adata.n_obs})")
    place, design = result.place, read_design(adata, result.place, result.model)
    batches = read_batches(adata, place.batch_key)
    source, _ = open_matrix(adata, place, None)
    for columns in _possible_columns(adata, result, source.shape[1]):
        survey = with_batches(read_matrix(adata, place, source, columns, progress, design), batches)
        digests = value_digests(survey)
        if _agree(result, digests, "values", "covariates") or _agree(result, digests, "rows", "paired_rows"):
            break
        if _agree(result, digests, "values") or _agree(result, digests, "rows"):
            raise _changed("The covariates have changed")
    else:
        raise _refusal(adata, result)
    if not _agree(result, digests, "batches"):
        raise _changed("The batches have changed")
    totals = None
    if result.recipe is not None and "totals" in result.fingerprint:
        totals = recipes.cell_totals(adata, result.recipe)
        if not _agree(result, value_digests(survey, totals), "totals"):
            raise _changed(_TOTALS)
    if (np.diff(columns) < 0).any():
        order = np.argsort(columns)
        traits = result.traits and result.traits.of_genes(order)
        result = replace(result, model=result.model.of_genes(order), traits=traits)
        survey = with_batches(read_matrix(adata, place, source, np.sort(columns), progress, design), batches)
    return _updated(adata, result, survey, totals), _as_fitted(adata, result, survey, totals, progress)


def _as_fitted(
    adata: AnnData, result: Result, stored: Survey, totals: Array | None, progress: Progress
) -> Survey:
    """The values as the fit saw them: normalised if the matrix holds counts, and with the cells' weights."""
    values = stored
    if result.place.holds_counts:
        source = open_values(adata, result)
        values = read_matrix(adata, result.place, source, stored.columns, progress, stored.design)
        values = replace(values, batches=stored.batches)
    return recipes.with_weights(values, result.recipe, totals) if result.model.options.zero_center else values


def open_values(adata: AnnData, result: Result) -> Source:
    """The run's matrix, not yet read. Counts are normalised as they were then."""
    source, _ = open_matrix(adata, result.place, None)
    if result.recipe is None or not result.place.holds_counts:
        return source
    totals = recipes.cell_totals(adata, result.recipe)
    if totals is None:
        raise _changed(_TOTALS)
    return recipes.normalised(source, adata.var_names, result.recipe.renamed(adata.var_names), totals)


def _possible_columns(adata: AnnData, result: Result, n_columns: int) -> list[Array]:
    """Where the fitted genes may be: under their names if they were moved, or in place if renamed."""
    found, names = [], column_names(adata, result.place)
    if names is not None and result.names is not None:
        unique = np.flatnonzero(~names.duplicated(keep=False))
        places = pd.Index(names[unique].astype(str)).get_indexer(result.names)
        if (places >= 0).all():
            found.append(unique[places])
    mask = np.ones(len(result.model.loadings), bool) if result.mask is None else result.mask
    if len(mask) == n_columns and not any(np.array_equal(each, np.flatnonzero(mask)) for each in found):
        found.append(np.flatnonzero(mask))
    return found


def _agree(result: Result, digests: dict[str, str], *names: str) -> bool:
    return all(digests.get(name) == result.fingerprint.get(name) for name in names)


def _refusal(adata: AnnData, result: Result) -> ChangedError:
    names = fingerprint(adata, result.place)
    moved = "" if result.place.obsm else "If the matrix of that run is now elsewhere, pass it as layer. "
    if "genes" in names and not _agree(result, names, "genes"):
        return _changed(
            "The genes have changed (some are gone, have other values, or were both renamed and moved)",
            moved + _RUN_AGAIN,
        )
    if "rows" not in result.fingerprint and not _agree(result, names, "cells"):
        return _changed(
            "The cells have changed (in their order or their values)",
            f"This older result can be checked only with the cells in their first order. {_RUN_AGAIN}",
        )
    return _changed("The values in the matrix have changed", moved + _RUN_AGAIN)


def _updated(adata: AnnData, result: Result, survey: Survey, totals: Array | None) -> Result:
    model, mask = result.model, np.isin(np.arange(survey.source.shape[1]), survey.columns)
    if model.mean is None:
        mean = survey.summary.mean * model.options.zero_center
        model = replace(model, mean=mean, is_signed=survey.is_signed)
    return replace(
        result,
        model=model,
        mask=None if result.mask is None and mask.all() else mask,
        names=names_of(adata, result.place, survey.columns),
        fingerprint=fingerprint(adata, result.place, survey, totals),
        adata_shape=adata.shape,
        traits=result.traits
        or (None if result.place.holds_counts else read_traits(adata, result.place, survey)),
        recipe=result.recipe and result.recipe.renamed(adata.var_names),
    )
