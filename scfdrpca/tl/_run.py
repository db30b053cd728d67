"""The steps that ``fdr_pca`` and ``reselect`` share."""

from dataclasses import replace

import numpy as np
from anndata import AnnData

from .._scanpy import log_info
from .._solvers.matrix import Matrix
from .._stats.selection import Selection, count_within
from .._stats.verdict import RAW_COUNTS, select
from .._types import Array
from .._warnings import warn
from . import _notices, _slots
from ._inputs import fingerprint
from ._settings import Settings

#: The loadings that are stored for ``reselect``: at least this many, and enough for this alpha.
_STORED_COMPS = 50
_STORED_ALPHA = 0.5


def analyse(adata: AnnData, matrix: Matrix, settings: Settings, mask: Array | None) -> _slots.Result:
    decomposition, found = settings.fit(matrix)
    if matrix.looks_like_counts:
        found = found.with_doubts(RAW_COUNTS)
    selection = select(found, settings.alpha, settings.side, settings.min_comps)
    loadings = matrix.expand(decomposition.loadings(_count_to_store(selection)))
    # The truncated solver computes more values if the selection reaches into its estimated bulk.
    spectrum = decomposition.spectrum_in_units()
    variance, total = matrix.variances(spectrum.values[: spectrum.n_computed], loadings)
    return _slots.Result(
        selection=replace(selection, estimate=replace(found, spectrum=spectrum)),
        settings=settings,
        solver=decomposition.name,
        variance=variance,
        variance_ratio=variance / total,
        loadings=loadings,
        mask=mask,
        fingerprint=fingerprint(adata, settings, matrix),
        adata_shape=adata.shape,
    )


def _count_to_store(selection: Selection) -> int:
    outliers, spectrum = selection.estimate.outliers, selection.estimate.spectrum
    within = (
        count_within(outliers.fdr(side, len(selection.fdr)), _STORED_ALPHA) for side in outliers.overlaps
    )
    return max(min(max(_STORED_COMPS, *within), spectrum.n_computed), selection.n_comps)


def project(matrix: Matrix, result: _slots.Result) -> Array:
    dtype, selection = np.dtype(result.settings.dtype), result.selection
    largest, limits = selection.estimate.spectrum.values[0], np.finfo(dtype)
    if largest > float(limits.max) or largest / np.sqrt(matrix.n_rows) < float(limits.tiny):
        raise ValueError(
            f"Scores of size {largest / np.sqrt(matrix.n_rows):.1e} do not fit dtype={dtype.name!r}. "
            "Pass dtype='float64', or change the matrix's units."
        )
    return matrix.project(result.loadings[:, : selection.n_comps], dtype)


def store(adata: AnnData, result: _slots.Result, scores: Array, *, copy: bool) -> AnnData | None:
    selection = result.selection
    # Warnings come first: one that the user has made an error must leave the AnnData as it was.
    warn(*_notices.about_result(adata, selection, result.settings))
    target = adata.copy() if copy else adata
    _slots.write(target, result, scores)
    log_info(
        f"fdr_pca kept {selection.n_comps} components at alpha={selection.alpha:g} "
        f"(side={selection.side}, rank={selection.estimate.outliers.rank})"
    )
    return target if copy else None
